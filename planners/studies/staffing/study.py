"""`staff`: from the usual practice to the cheapest roster that fresh runs confirm."""

import logging
import math
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from alp_gym.evaluation.estimate import MIN_STEPS
from alp_gym.events import tokens as tk
from alp_gym.files.loading import load_network
from alp_gym.heuristics import Rule
from alp_gym.models.measures import due_name
from alp_gym.networks.description import Network, day_of, due_streams, streams
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import MAX_RULES, Clauses
from alp_gym.networks.shifts import Cover, lacks_count
from alp_gym.networks.units import to_time
from alp_gym.resolve import as_network_model
from alp_gym.support import checks, storage
from alp_gym.support.arrays import Floats
from planners.common.constraints import Constrained
from planners.common.fitting import Streams
from planners.reporting import roster_files, roster_words
from planners.reporting.roster import (
    FITTED,
    RULE_NAME,
    STANDARD,
    TODAY,
    USUAL,
    Findings,
    Outcome,
    Target,
)
from planners.studies.levels import read_levels
from planners.studies.staffing import erlang, rules
from planners.studies.staffing.search import CLOSE, FINE, ROUGH, Search
from planners.studies.staffing.trials import Bench, Trial, fitted_to

logger = logging.getLogger(__name__)

_STEPS, _CYCLES = (2**25, 2**26), 600
"""By default a last check has so many cycles, as far as that takes from the one number of steps to
the other."""
_FEWEST_CYCLES, _MOST_CYCLES = 32, 2**15
_KEPT_UP = 0.9
"""An unbounded queue with no target must begin this share of its jobs within a cycle."""
_FITTED = "the fitted rule"


class Staffing(Findings):
    """What `staff` returns. See `planners.reporting.roster.Findings` for its attributes."""

    @property
    def summary(self) -> str:
        """The decision in a sentence or two."""
        return roster_words.decision(self)

    def save(self, path: storage.PathLike) -> None:
        """Write the staffed network as `.yaml`, the roster as `.csv`, or the results as `.json`."""
        ending = checks.one_of("the file's ending", Path(path).suffix.lower(), roster_files.FILES)
        storage.write_text(path, roster_files.FILES[ending](self))


def staff(
    env: Any,
    *,
    service_level: Mapping[str, Any] | None = None,
    max_abandon: float | None = None,
    max_drop: float | None = None,
    per: float | str | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> Staffing:
    """How many should work each shift, and by which rule, at the least wages that meet the targets.

    If no roster can meet them, the result has the closest, and `passes` is false. Ctrl-C returns
    the best so far, which no fresh runs have confirmed.

    Args:
        env: A network whose servers have `shifts`, its file or its environment.
        service_level, max_abandon, max_drop: The targets, as in `compare`.
        per: They must be met in each period of this length, such as "1 h", and not only over the
            whole cycle. A job belongs to the period in which it comes.
        max_steps: About how many events the last check may simulate. The search takes five to
            fifteen times as many. With more, a roster needs less of a margin.
        seed, executor: For the simulations.
    """
    network = load_network(env) if isinstance(env, str | os.PathLike) else env
    network = network if isinstance(network, Network) else as_network_model(env, "staff").network
    network, shares = read_levels(network, service_level)
    period = None if per is None else checks.positive("per", to_time(per, network.unit, "per"))
    caps = Constrained(max_drop=max_drop, max_abandon=max_abandon).caps
    if not (shares or caps):
        raise ValueError("service_level: a roster needs a target, such as calls=80%, or a cap")
    if max_steps is not None:
        checks.whole("max_steps", max_steps, MIN_STEPS)
    _require_work(network)
    cover = Cover(network, period)
    slots = round((period or cover.cycle) / cover.step)
    cover.network, targets = _targets(cover, shares, caps, slots)
    jobs = int(Streams(checks.whole("seed", seed))("staffing").integers(2**62))
    return _Study(Bench(cover, targets, jobs, executor), network, max_steps).run(period)


def _require_work(network: Network) -> None:
    if not streams(network):
        raise ValueError("arrival: a roster is for jobs that come from outside, and none does")
    for server in network.servers:
        if any(not shift.get("wage", server.wage) for shift in server.shifts):
            raise ValueError(f"server {server.name!r}, wage: give it one, or one to each shift")


def _targets(
    cover: Cover, shares: Mapping[str, float], caps: Mapping[str, Any], slots: int
) -> tuple[Network, list[Target]]:
    """The targets, and the network to simulate, in which those that are implied have their time."""
    network = cover.network
    times = {queue.name: queue.target_wait for queue in network.queues}
    times |= {due_name(stream.name): stream.due for stream in due_streams(network)}
    rows = {name: row for row, name in enumerate(times)}
    found = [Target(name, rows[name], share, slots, times[name]) for name, share in shares.items()]
    for name, cap in caps.items():
        lost = tk.DROPPED if name == "max_drop" else tk.ABANDONED
        found.append(Target(name, -1, 1 - checks.positive(name, cap), slots, lost=lost))
    queues, rostered = list(network.queues), {name for pool in cover.pools for name in pool.serves}
    for k, queue in enumerate(queues):
        if queue.name in rostered - set(shares) and queue.buffer is queue.patience is None:
            queues[k] = replace(queue, target_wait=cover.cycle)
            found.append(Target(queue.name, k, _KEPT_UP, cover.slots, cover.cycle, is_implied=True))
    return replace(network, queues=queues, rules={}), found


def _usual_slots(cover: Cover) -> int:
    """The slots of the periods for Erlang C and for a table: about an hour, or a 24th of the
    cycle."""
    hour = min(day_of(cover.network), cover.cycle) / 24
    fitting = [n for n in range(1, cover.slots + 1) if cover.slots % n == 0]
    return min(fitting, key=lambda slots: abs(math.log(slots * cover.step / hour)))


class _Study:
    """One call of `staff`. `network` is the user's, with the times of the levels."""

    def __init__(self, bench: Bench, network: Network, steps: int | None) -> None:
        self._bench, self._network, self._steps = bench, network, steps
        self._done: dict[str, Trial] = {}  # by the name of its rule, each roster that was checked

    def run(self, period: float | None) -> Staffing:
        bench, cover = self._bench, self._bench.cover
        shown = min(bench.targets[0].slots, _usual_slots(cover)) if period else _usual_slots(cover)
        needed = erlang.needs(cover, bench.targets, shown)
        usual = erlang.cheapest_cover(cover, needed)
        ample = erlang.cheapest_cover(cover, 2 * np.maximum(needed, np.roll(needed, 1, 1)) + 3)
        events = (2 * erlang.flows(cover).sum() * cover.step) + cover.slots
        fewest, most = ((self._steps or steps) / events for steps in _STEPS)
        cycles = int(np.clip(np.clip(_CYCLES, fewest, most), _FEWEST_CYCLES, _MOST_CYCLES))
        search = Search(bench, cycles, ample)
        standard = rules.standard_rules(
            replace(cover.staffed(cover.on_duty(ample)), rules=self._rules)
        )
        try:
            self._search(search, usual, standard)
            others = self._others(search, usual, standard)
        except KeyboardInterrupt:
            if search.best is None:
                raise
            return self._result(search, standard, [], shown, interrupted=True)
        return self._result(search, standard, others, shown, interrupted=False)

    @property
    def _rules(self) -> Mapping[str, Clauses]:
        return self._network.rules

    def _search(self, search: Search, usual: Floats, standard: dict[str, Clauses]) -> None:
        """First under the best standard rule, and then with a rule that is fitted along the way."""
        search.program.measure_slopes(search.trial(usual, standard["FCFS"]))
        name = rules.best_of(search, usual, standard)
        trial = search.improve(usual, standard[name], ROUGH)
        name = rules.best_of(search, trial.people, standard)
        for stage in (CLOSE, FINE):
            trial = search.improve(trial.people, standard[name], stage)
        trial = self._done[name] = search.confirm(trial)
        if not rules.has_choices(self._network):
            return
        rule = rules.first_guess(self._network, standard[name])
        for _ in range(2):
            rule = rules.fitted(search, trial.people, rule)
            trial = search.improve(trial.people, rule, CLOSE)
        self._done[_FITTED] = search.confirm(search.improve(trial.people, rule, FINE))

    def _others(self, search: Search, usual: Floats, standard: dict[str, Clauses]) -> list[Outcome]:
        """The usual practice and today's `count`, under the network's first rule or else FCFS."""
        logger.info("Simulating the usual practice")
        (name, rule), cycles = next(iter(standard.items())), max(search.cycles // 4, _FEWEST_CYCLES)
        trial = self._bench.roster(usual, rule, cycles, jobs=-1)
        found = [Outcome(USUAL, name, trial.cost, trial.levels)]
        if not lacks_count(self._network):
            levels = self._bench.levels(self._bench.cover.network, rule, cycles, jobs=-1)
            found.append(Outcome(TODAY, name, self._bench.cover.cost_of_count(), levels))
        return found

    def _result(
        self,
        search: Search,
        standard: dict[str, Clauses],
        others: list[Outcome],
        shown: int,
        interrupted: bool,
    ) -> Staffing:
        def rank(trial: Trial) -> tuple[bool, int, float]:
            return not trial.passes, sum(int(one.short().sum()) for one in trial.levels), trial.cost

        names = {clauses: name for name, clauses in reversed(standard.items())}
        trial = min(self._done.values(), key=rank, default=search.best)
        assert trial is not None
        rivals = [
            Outcome(FITTED if name == _FITTED else STANDARD, name, one.cost, one.levels)
            for name, one in self._done.items()
            if one is not trial
        ]
        cover = self._bench.cover
        servers = cover.staffed(trial.on_duty).servers
        network = replace(self._network, servers=servers, rules={})
        rule = fitted_to(network, trial.rule if trial.rule in names else rules.plainly(trial.rule))
        earlier = [(k, fitted_to(network, one)) for k, one in self._rules.items() if k != RULE_NAME]
        network = replace(network, rules=dict([(RULE_NAME, rule), *earlier][:MAX_RULES]))
        return Staffing(
            network=network,
            rule=Rule(NetworkModel(network, long_run=False), RULE_NAME),
            cover=cover,
            people=trial.people.astype(np.int64),
            work=erlang.work(cover),
            chosen=Outcome("this roster", names.get(trial.rule, _FITTED), trial.cost, trial.levels),
            others=[*rivals, *others],
            cycles=trial.cycles,
            shown_slots=shown,
            is_checked=bool(self._done),
            interrupted=interrupted,
        )
