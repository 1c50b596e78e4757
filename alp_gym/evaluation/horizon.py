"""Averages over a horizon, such as a shift or a day, from a given start.

Each run is one replication, with no warm-up. Their number doubles until the interval is narrow.
"""

import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation import chains
from alp_gym.evaluation.by_job import count_overdue
from alp_gym.evaluation.estimate import BATCHES, Estimate, least_steps
from alp_gym.evaluation.results import Evaluation, deadlock, half_width, summarise
from alp_gym.evaluation.waits import WaitTally, summarise_waits
from alp_gym.events import tokens as tk
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import check_states, start_of
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.units import to_time
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints

MAX_STEPS = 2**27
"""The most steps of one replication."""
_MOST_UNASKED_STEPS = 2**31
_FIRST_RUNS, _MOST_RUNS, _RUNS_AT_ONCE = 256, 2**18, 1024


class Horizon(NamedTuple):
    """A length of time, its steps, and the start as a batch of one, or None for the model's own."""

    time: float
    steps: Any
    start: Ints | None

    @classmethod
    def of(cls, model: BaseModel, horizon: Any, start: Any = None) -> "Horizon":
        """The checked arguments of a user. A continuous time need not be whole steps."""
        if isinstance(model, NetworkModel) and not model.table.discrete:
            time = checks.positive("horizon", to_time(horizon, model.network.unit, "horizon"))
            steps = time * model.table.step_rate
        else:
            time = steps = checks.whole("horizon", horizon, 1)
        if steps > MAX_STEPS:
            raise checks.TooLargeError(
                f"horizon: {time:g} is {steps:,.0f} steps, and the limit is {MAX_STEPS:,}; leave "
                "it out for the long run"
            )
        if start is not None:
            start = check_states([start], model.bounds, "start", model.lows)
            model.require_state(start, "start")
        return cls(time, steps, start)

    def begin(self, model: BaseModel, count: int, rng: np.random.Generator) -> chains.Chains:
        """Runs at the start."""
        runs = chains.Chains.begin(model, count, rng)
        if self.start is not None:
            runs.states[:] = self.start
        return runs

    def averages(self, model: BaseModel, sums: Floats, runs: chains.Chains) -> Floats:
        """Each run's averages of the measures, from its sums over the horizon.

        A job that still waits at the end has missed its target, if it is past it.
        """
        averages = sums / self.steps
        if isinstance(model, NetworkModel) and model.targets is not None and runs.jobs:
            overdue = count_overdue(model, runs.jobs)
            runs.jobs.waits[:, :-1, tk.LOST] += overdue
            for name in ("missed", "ended"):
                model.measures.pick(name, averages)[:] += overdue / (self.time * model.offered)
        start = start_of(model) if self.start is None else self.start
        return np.asarray(averages * model.horizon_scales(start, self.time))


def for_horizon(model: BaseModel) -> BaseModel:
    """The model to simulate over a horizon.

    In continuous time, only runs that follow their jobs can stop between two steps.
    """
    if isinstance(model, NetworkModel) and not model.table.discrete and model.targets is None:
        return model.with_waits()
    return model


class HorizonEstimate:
    """One policy's replications, and what they show so far. It is used as an `Estimate` is."""

    settled = True

    def __init__(
        self,
        model: BaseModel,
        simulator: chains.Simulator,
        seed: int,
        budget: int | None,
        executor: Executor | None,
        horizon: Horizon,
    ) -> None:
        self._model, self._simulator, self._executor = model, simulator, executor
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
            runs, sums, _ = chains.run(self._simulator, runs, horizon.steps, 0, self._executor)
            averages = horizon.averages(model, sums, runs)
            self._totals += averages.reshape(BATCHES, -1, averages.shape[1]).sum(axis=1)
            self.deadlocked |= bool(model.deadlocked(runs.states).any())
            self.flooded |= runs.flooded
            if runs.jobs and runs.jobs.bins.size:
                tally = WaitTally.of(runs.jobs, BATCHES)
                self._tally = self._tally.plus(tally) if self._tally else tally
        self._runs += count

    def extend(self) -> None:
        """Double the number of replications."""
        self._replicate(self._runs)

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

    def meets(self, precision: float) -> bool:
        """Whether the interval is within this share of the loss."""
        return half_width(self.losses, skewed=True) <= precision * abs(float(self.losses.mean()))

    def result(self, precision: float) -> Evaluation:
        """What the replications show."""
        model, time = self._model, self._horizon.time
        steps = round(self._runs * self._horizon.steps)
        status: dict[str, Any] = {"method": "simulation", "steps": steps, "horizon": time}
        if self.deadlocked:
            return deadlock(model.measures, **status)
        status |= {"converged": self.meets(precision), "stable": not self.flooded}
        result = summarise(model.measures, self.batches, skewed=True, **status)
        if self._tally is None or self.flooded or not isinstance(model, NetworkModel):
            return result
        waits, whole = summarise_waits(model, self._tally, time * self._runs / BATCHES)
        return replace(result, waits=waits, end_to_end=whole)


AnyEstimate = Estimate | HorizonEstimate


def begin_estimate(
    model: BaseModel,
    simulator: chains.Simulator,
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
