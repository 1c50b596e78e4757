"""Averages over a horizon, such as a shift or a day, from a given start.

Each run is one replication, with no warm-up. Their number doubles until the interval is narrow.
"""

import math
import re
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation.estimate import BATCHES, Estimate, least_steps
from alp_gym.evaluation.leftovers import count_those_left
from alp_gym.evaluation.results import Evaluation, deadlock, half_width, summarise
from alp_gym.evaluation.settling import figures_of
from alp_gym.evaluation.waits import WaitTally, with_waits
from alp_gym.events.table import NONE
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import LOSS
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import check_states, start_of
from alp_gym.networks.clock import read_moment
from alp_gym.networks.model import NetworkModel, network_of, require_network
from alp_gym.networks.units import to_time
from alp_gym.simulate.by_job import wait_measures
from alp_gym.simulate.chains import Chains, Simulator, run
from alp_gym.simulate.job_runs import new_jobs
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints

MAX_STEPS = 2**27
"""The most steps of one replication."""
LONGEST_CYCLE = 2**17
"""A search cannot afford the long run of schedules whose cycle has more steps than this."""
_CLOCK = (Offer.NETWORK, Offer.JOBS)
"""With these, a horizon is a length of time. Otherwise it is a number of steps."""
_MOST_UNASKED_STEPS = 2**31
_FROM = re.compile(r"\s+from\s+", re.IGNORECASE)
_FIRST_RUNS, _MOST_RUNS, _RUNS_AT_ONCE = 256, 2**18, 1024


class Horizon(NamedTuple):
    """A stretch of time over which to average.

    Attributes:
        time, steps: Its length. A continuous time need not be whole steps.
        start: The state in which it begins, as a batch of one, or None for the model's own.
        begins: The time of the schedules at which it begins, within their first cycle.
        stands_in: Whether nobody asked for it, and it only stands in for the long run.
    """

    time: float
    steps: Any
    start: Ints | None = None
    begins: float = 0.0
    stands_in: bool = False

    @classmethod
    def of(cls, model: BaseModel, horizon: Any, start: Any = None) -> "Horizon | None":
        """The checked arguments of a user, or None for the long run.

        The start is an observation or a time such as "9:00". So is the end of "7 h from 9:00".
        """
        if horizon is None and start is not None:
            raise ValueError("start: it needs a horizon, since the long run forgets its start")
        if horizon is None or isinstance(horizon, Horizon):
            return horizon
        horizon, *clock = _FROM.split(horizon) if isinstance(horizon, str) else [horizon]
        if isinstance(start, str):
            clock, start = [*clock, start], None
        if len(clock) > 1:
            raise ValueError(f"start: the horizon already begins at {clock[0]}")
        if start is not None:
            start = check_states([start], model.bounds, "start", model.lows)
            model.require_state(start, "start")

        if model.lacks(*_CLOCK):
            if clock:
                raise ValueError(
                    f"start: a time such as {clock[0]!r} needs a network in continuous time"
                )
            steps = checks.whole("horizon", horizon, 1)
            return cls(steps, steps, start)._within_limit()
        model = require_network(model, "a horizon")
        time = checks.positive("horizon", to_time(horizon, model.network.unit, "horizon"))
        found = cls(time, time * model.step_rate, start)._within_limit()
        if clock:
            return found.beginning_at(model, read_moment(clock[0], model.network.unit, "start"))
        if start is None or model.timeline.variable == NONE:
            return found
        return found.beginning_at(model, model.timeline.edges[start[0, model.timeline.variable]])

    @classmethod
    def for_search(cls, model: BaseModel, horizon: Any) -> "Horizon | None":
        """`of`, but the first cycle of long schedules stands in for the long run."""
        if horizon is not None or model.cycle_steps <= LONGEST_CYCLE:
            return cls.of(model, horizon)
        timeline = require_network(model, "a schedule").timeline
        time = timeline.lead_in + timeline.cycle
        return cls(time, time * model.step_rate, stands_in=True)._within_limit()

    def _within_limit(self) -> "Horizon":
        if self.steps > MAX_STEPS:
            raise checks.TooLargeError(
                f"horizon: {self.time:g} is {self.steps:,.0f} steps, and the limit is "
                f"{MAX_STEPS:,}; leave it out for the long run"
            )
        return self

    def beginning_at(self, model: NetworkModel, time: float) -> "Horizon":
        """This horizon from a time of the schedules. Without any, all times are alike."""
        if model.timeline.variable == NONE:
            return self
        start = model.at_time(start_of(model) if self.start is None else self.start, time)
        return self._replace(start=start, begins=model.timeline.in_first_cycle(time))

    def begin(self, model: BaseModel, count: int, rng: np.random.Generator) -> Chains:
        """Runs at the start."""
        runs = Chains.begin(model, count, rng)
        if self.start is not None:
            runs.states[:] = self.start
        if self.begins:
            runs.jobs = new_jobs(require_network(model, "a schedule"), runs.states, self.begins)
        return runs


class ToTheEnd:
    """A `Simulator` whose runs last for one horizon. Its sums count the jobs that are then left,
    as the runs' tallies do, and take their shares of the jobs that the horizon brings."""

    def __init__(self, model: BaseModel, simulator: Simulator, horizon: Horizon) -> None:
        self._model, self._simulator, self._horizon = model, simulator, horizon
        self.parallel, self.outside = simulator.parallel, simulator.outside
        self.budget, self.whole_blocks = simulator.budget, getattr(simulator, "whole_blocks", False)

    def run(self, chains: Chains, steps: Any, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`. The steps are the horizon's."""
        model, (time, _, _, begins, _) = self._model, self._horizon
        sums, trace = self._simulator.run(chains, steps, samples)
        if model.targets is not None and (network := network_of(model)):
            left = count_those_left(network, self._simulator, chains, time)
            for name, more in wait_measures(network, left).items():
                model.measures.pick(name, sums)[:] += more
        model.measures.loss(sums)[:] += model.final_loss(chains.states)
        return sums * model.horizon_scales(begins, time), trace


def for_horizon(model: BaseModel) -> BaseModel:
    """The model to simulate over a horizon.

    In continuous time, only runs that follow their jobs can stop between two steps.
    """
    return model if model.lacks(*_CLOCK) or model.targets is not None else model.with_waits()


class HorizonEstimate:
    """One policy's replications, and what they show so far. It is used as an `Estimate` is."""

    drifting: Sequence[str] = ()
    doublings = 0

    def __init__(
        self,
        model: BaseModel,
        simulator: Simulator,
        seed: int,
        budget: int | None,
        executor: Executor | None,
        horizon: Horizon,
    ) -> None:
        self._model, self._executor = model, executor
        self._simulator = ToTheEnd(model, simulator, horizon)
        self._horizon, self._rng = horizon, np.random.default_rng(seed)
        affordable = (budget or simulator.budget) / max(horizon.steps, 1)
        self._limit, self._runs = min(max(affordable, BATCHES), _MOST_RUNS), 0
        self._totals = np.zeros((BATCHES, model.measures.size))
        self._tally: WaitTally | None = None
        self.deadlocked = self.flooded = False
        self._replicate(min(_FIRST_RUNS, 2 ** int(math.log2(self._limit))))

    def _replicate(self, count: int) -> None:
        model, horizon = self._model, self._horizon
        for _ in range(0, count, _RUNS_AT_ONCE):
            runs = horizon.begin(model, min(count, _RUNS_AT_ONCE), self._rng)
            runs, sums, _ = run(self._simulator, runs, horizon.steps, 0, self._executor)
            averages = sums / horizon.steps
            self._totals += averages.reshape(BATCHES, -1, averages.shape[1]).sum(axis=1)
            self.deadlocked |= bool(model.deadlocked(runs.states).any())
            self.flooded |= runs.flooded
            if tally := WaitTally.of(runs.jobs, BATCHES):
                self._tally = self._tally.plus(tally) if self._tally else tally
        self._runs += count

    def extend(self) -> None:
        """Double the number of replications."""
        self._replicate(self._runs)
        self.doublings += 1

    @property
    def can_extend(self) -> bool:
        """Whether another doubling is within the budget and could change the verdict."""
        return 2 * self._runs <= self._limit and not (self.deadlocked or self.flooded)

    @property
    def batches(self) -> Floats:
        """Each batch's averages of the measures."""
        return self._totals * BATCHES / self._runs

    @property
    def losses(self) -> Floats:
        """Each batch's average loss."""
        return self._model.measures.loss(self.batches)

    def _unsettled(self, precision: float) -> tuple[str, ...]:
        """The figures that are rough. A first cycle shows the start-up of the long run."""
        steps = self._runs * self._horizon.steps
        figures = figures_of(self._model, self.batches, self._tally, steps / BATCHES)
        rough = (one.name for one in figures if one.is_rough(steps, precision))
        return tuple(dict.fromkeys([*[LOSS] * self._horizon.stands_in, *rough]))

    def meets(self, precision: float) -> bool:
        """Whether the interval is within this share of the loss, and no figure is rough."""
        width, loss = half_width(self.losses, skewed=True), abs(float(self.losses.mean()))
        return width <= precision * loss and not self._unsettled(precision)

    def result(self, precision: float) -> Evaluation:
        """What the replications show."""
        model, (time, steps, _, begins, _) = self._model, self._horizon
        status: dict[str, Any] = {"method": "simulation", "steps": round(self._runs * steps)}
        status |= {"horizon": time, "horizon_start": begins}
        if self.deadlocked:
            return deadlock(model.measures, **status)
        if self.flooded:
            status |= {"converged": False, "stable": False, "flooded": True}
        else:
            status |= {"converged": self.meets(precision), "unsettled": self._unsettled(precision)}
        result = summarise(model.measures, self.batches, skewed=True, **status)
        if self._tally is None or self.flooded:
            return result
        runs = self._runs / BATCHES
        return with_waits(result, model, self._tally, time * runs, runs)


AnyEstimate = Estimate | HorizonEstimate


def begin_estimate(
    model: BaseModel,
    simulator: Simulator,
    seed: int,
    budget: int | None,
    executor: Executor | None,
    horizon: Horizon | None,
) -> AnyEstimate:
    """The first runs of an estimate: over the horizon if there is one, and else in the long run."""
    settings = model, simulator, seed, budget, executor
    return HorizonEstimate(*settings, horizon) if horizon else Estimate(*settings)


def require_steps(model: BaseModel, horizon: Horizon | None, budget: int | None = None) -> None:
    """Refuse a budget in which the runs cannot cover the horizon, or eight cycles of schedules."""
    needed = BATCHES * horizon.steps if horizon else least_steps(model)
    if needed > (budget or _MOST_UNASKED_STEPS):
        raise checks.TooLargeError(
            f"max_steps: runs that cover the horizon or the schedules need {needed:,.0f} steps; "
            "give a short horizon, or to an evaluation that many steps"
        )


def require_averages(model: BaseModel, horizon: Horizon | None) -> None:
    """Refuse the long run of a model that has none. A horizon needs no stability."""
    if horizon is None or horizon.stands_in:
        model.require_stable()
