"""From a rule's clauses to the scores under which the greedy fill follows them.

A clause's ranking is worth less than one `TIER`. Whole tiers then say which decider chooses first,
and how its exceptions move its queues. A skipped queue scores below 0, which is the score of idling
and of turning a job away.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.events.scoring import FIRM_FLOOR, RESERVE, TIER
from alp_gym.events.table import NONE
from alp_gym.events.tallies import BY_ARRIVAL, BY_DUE_DATE
from alp_gym.heuristics import scores as formulas
from alp_gym.heuristics import words
from alp_gym.heuristics.deciders import Decider, condition_of, deciders_of
from alp_gym.networks import derived, status
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rule_faults import read_rule
from alp_gym.networks.rules import (
    BY_DUE,
    BY_WAITS,
    DISPATCHES,
    FIRST,
    LAST,
    Clause,
    written,
)
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from alp_gym.resolve import as_network_model
from alp_gym.support.arrays import Floats


class Rule(ScorePolicy):
    """A policy that follows a rule in the written form.

    Args:
        env: A network, its file or its environment.
        rule: The name of one of the network's `rules` or of a standard rule, a clause as a mapping
            of its keys, or a list of clauses.
    """

    def __init__(self, env: Any, rule: Any) -> None:
        model = self._network = as_network_model(env, "a rule")
        own = model.network.rules.get(rule) if isinstance(rule, str) else None
        self.clauses = own or read_rule(model.network, rule)
        try:
            scores = to_scores(model, self.clauses)
        except ValueError as error:
            raise type(error)(f"rule {rule!r}, {error}" if own else f"rule, {error}") from None
        super().__init__(Domain.of(model), scores.to_rule())

    @property
    def written(self) -> list[dict[str, Any]]:
        """The clauses as plain values, as a network's key `rules` takes them."""
        return written(self.clauses)

    @property
    def instructions(self) -> list[tuple[str, str]]:
        """Whom each clause is for, and what it says."""
        return words.instructions(self._network, self.clauses)

    @property
    def conventions(self) -> str:
        """How to read the instructions."""
        return " ".join(words.conventions(self._network, self.clauses))

    @property
    def words(self) -> list[str]:
        """A line for each clause, and one on how to read them."""
        return [*map(": ".join, self.instructions), self.conventions]


def shifts(clause: Clause, queues: Sequence[str], skip: float) -> Floats:
    """`(exceptions, queues)`: the tiers by which each exception moves each of these queues.

    Each outweighs all later ones together, and the one tier of a server's set-up.
    """
    moved = np.zeros((len(clause.exceptions), len(queues)))
    for place, exception in enumerate(clause.exceptions):
        weight = 2 ** (len(clause.exceptions) - place)
        chosen = [exception.queue in (None, queue) for queue in queues]
        moved[place, chosen] = {FIRST: weight, LAST: -weight}.get(exception.move, -skip)
    return moved


def places(clause: Clause, queues: Sequence[str]) -> Floats:
    """What each of these queues scores by the clause's `order`: 1 for the last, and so on up. Where
    the order only breaks ties of length, all are below 1."""
    place = {queue: len(clause.order) - i for i, queue in enumerate(clause.order)}
    found = np.array([place.get(queue, 0) for queue in queues], float)
    return found / (len(clause.order) + 1) if clause.by == "length" else found


def to_scores(
    model: NetworkModel, clauses: Sequence[Clause], others: Scores | None = None
) -> Scores:
    """The scores of a rule. Deciders without a clause keep those of `others`, if it is given."""
    deciders = deciders_of(model)
    by_name, pools = {one.name: one for one in deciders}, [one for one in deciders if one.serves]
    general = next((clause for clause in clauses if clause.at is None), Clause())
    named = {clause.at: clause for clause in clauses if clause.at is not None}
    scores = _Scores(model, clauses, others or _dispatch_and_admission(model, general))
    if others is None:
        scores.rank(general if general.ranks else Clause(by="c_mu"), pools)

    own_pools = [by_name[name] for name in named if by_name[name].serves]
    members_left = sum(len(pool.stations) for pool in own_pools)
    rest = [pool for pool in pools if pool.name not in named]
    scores.amend(general, rest)
    if others is None and (own_pools or general.exceptions):
        for pool in rest:
            scores.lift(general, pool, [0] * len(pool.stations))
    for name, clause in named.items():
        decider, members = by_name[name], len(by_name[name].stations)
        if clause.ranks:
            scores.rank(clause, [decider])
        scores.amend(clause, [decider])
        if decider.serves and clause.min_batch is None:
            scores.lift(clause, decider, range(members_left, members_left - members, -1))
            members_left -= members
        elif clause.exceptions:
            scores.lift(clause, decider, [0])
    return scores.finished()


def _dispatch_and_admission(model: NetworkModel, general: Clause) -> Scores:
    return formulas.DISPATCHES[general.dispatch or DISPATCHES[0]](model) + formulas.admit_all(model)


class _Scores:
    """The scores of a rule while its clauses are applied, each to the options of its deciders."""

    def __init__(self, model: NetworkModel, clauses: Sequence[Clause], start: Scores) -> None:
        self._model, exceptions = model, [one for clause in clauses for one in clause.exceptions]
        self._conditions = {one: condition_of(model, one) for one in exceptions}
        levels = [len(condition.holds) for condition in self._conditions.values()]
        if any(clause.stay for clause in clauses):
            levels += map(len, status.setups(model).values())
        self._scores = start + Scores.zero(model.table, max(levels, default=0))
        options = len(start.base)
        self._by_wait = np.resize(start.by_wait, options)  # with none, all are 0
        self._reserves = (
            start.reserves.copy() if len(start.reserves) else np.zeros(options, RESERVE)
        )
        self._allowances = np.resize(start.allowances, options)
        self._waits_from = np.resize(start.waits_from, options)
        self._reads_waits = len(start.by_wait) > 0 or any(one.by in BY_WAITS for one in clauses)
        self._may_idle = start.may_idle
        self._span = 4 * 2 ** max((len(clause.exceptions) for clause in clauses), default=0)
        """The tiers between two members' scores, which leave room for all their exceptions."""

    def finished(self) -> Scores:
        return replace(
            self._scores,
            may_idle=self._may_idle,
            reserves=self._reserves[: None if self._reserves["units"].any() else 0],
            by_wait=self._by_wait[: None if self._reads_waits else 0],
            allowances=self._allowances[: None if self._reads_waits else 0],
            waits_from=self._waits_from[: None if self._waits_from.any() else 0],
        )

    def rank(self, clause: Clause, deciders: Sequence[Decider]) -> None:
        """Replace the deciders' scores by those of the clause's `by` and `order`."""
        scores, by = self._scores, clause.by
        index = formulas.INDICES.get("speed" if by in BY_WAITS and not clause.order else by or "")
        given = index and index(self._model)
        for decider in deciders:
            options = decider.options
            scores.by_level[..., options] = 0.0
            scores.base[options] = given.base[options] if given else places(clause, decider.queues)
            scores.slopes[options] = given.slopes[options] if given else 0.0
            if by == "length":
                scores.slopes[options, decider.variables] = 1 if decider.serves else -1
            self._weigh_waits(clause, decider)

    def _weigh_waits(self, clause: Clause, decider: Decider) -> None:
        queues = [self._model.network.queues[k] for k in decider.variables]
        targets = np.array([queue.target_wait or 1.0 for queue in queues])
        weights = np.array([clause.weights.get(queue.name, 1.0) for queue in queues])
        work = formulas.work_ahead(self._model)[decider.variables] if clause.by in BY_DUE else 1.0
        by, options = clause.by or "", decider.options
        weights /= {"share_of_target": targets, "critical_ratio": work}.get(by, 1.0)
        self._by_wait[options] = weights * (by in BY_WAITS)
        self._waits_from[options] = BY_ARRIVAL if by == "arrival" else BY_DUE_DATE * (by in BY_DUE)
        self._allowances[options] = {"deadline": targets, "slack": -work}.get(by, 0.0)

    def amend(self, clause: Clause, deciders: Sequence[Decider]) -> None:
        """Apply the keys of the clause that are neither its ranking nor its exceptions."""
        if clause.stay and deciders:
            self._stay(deciders)
        for decider in deciders:
            if clause.keep_free:
                self._keep_free(clause, decider)
            if clause.admit_below is not None:
                self._admit_below(clause, decider)
            if clause.min_batch is not None:
                self._wait_for_batch(clause.min_batch, decider)

    def lift(self, clause: Clause, decider: Decider, turns: Sequence[int]) -> None:
        """Add each member's tiers, of which those with a higher turn have more, and the moves of
        the clause's exceptions."""
        scores, levels = self._scores, np.arange(self._scores.by_level.shape[1])
        for turn, options in zip(turns, decider.options, strict=True):
            tier = self._span * (turn + 0.5)
            scores.base[options] += TIER * tier
            moves = shifts(clause, decider.queues, skip=tier + self._span)
            for exception, moved in zip(clause.exceptions, moves, strict=True):
                condition = self._conditions[exception]
                steps = TIER * np.outer(condition.at(levels), moved)
                scores.by_level[condition.variable][:, options] += steps
        if any(exception.skips for exception in clause.exceptions):
            self._may_idle |= decider.serves
            if decider.rejection != NONE:
                scores.base[decider.rejection] = 0.0

    def _stay(self, pools: Sequence[Decider]) -> None:
        """The queue that a server is set up for gets a bonus that outweighs any ranking."""
        scores, every = self._scores, np.concatenate([pool.options.ravel() for pool in pools])
        varies = self._reads_waits or scores.slopes[every].any()
        bonus = TIER if varies else scores.base[every].max()
        for pool in pools:
            for station, options in zip(pool.stations, pool.options, strict=True):
                if station.setting is not None:
                    scores.by_level[station.setting, np.arange(len(options)), options] += bonus

    def _keep_free(self, clause: Clause, pool: Decider) -> None:
        size = sum(station.size for station in pool.stations)
        for options, queue in zip(pool.options.T, pool.queues, strict=True):
            units = int(clause.keep_free.get(queue, 0))
            if units >= size:
                raise ValueError(
                    f"keep_free: {pool.name!r} has a count of {size}, so with {units} kept free it "
                    f"would never serve {queue!r}"
                )
            self._reserves[options] = units, pool.decisions[0], pool.decisions[-1] + 1, FIRM_FLOOR

    def _admit_below(self, clause: Clause, decider: Decider) -> None:
        """The score of a rejection grows with the jobs, and passes all others at the threshold."""
        stream: Any = decider.control.part
        counted = [*map(self._model.names.index, clause.counting or derived.entries(stream))]
        step = 4 * TIER  # half of it outweighs any score of the options that admit
        self._scores.base[decider.rejection] = step * (0.5 - (clause.admit_below or 0))
        self._scores.slopes[decider.rejection] = 0.0
        self._scores.slopes[decider.rejection, counted] = step

    def _wait_for_batch(self, least: int, pool: Decider) -> None:
        """A queue scores by its waiting jobs, and above 0 once they are enough or fill a batch."""
        server: Any = pool.control.part
        batches = [derived.batch_at(server, queue) for queue in pool.queues]
        states = np.eye(len(self._model.bounds), dtype=np.int64)
        waiting = status.waiting_jobs(self._model, states).T
        self._scores.base[pool.options] = 0.5 - np.minimum(least, batches)
        self._scores.slopes[pool.options] = waiting[pool.variables]
        self._by_wait[pool.options], self._may_idle = 0.0, True
