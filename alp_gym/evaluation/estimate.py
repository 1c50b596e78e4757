"""Long-run averages from independent runs whose length doubles.

The runs are independent of each other, so an interval over their means allows for any
autocorrelation within them. The first eighth of each run is warm-up, and is discarded.

With schedules, every stretch of a run is a whole number of cycles, and the warm-up covers all that
comes before them. With general times, a few long jobs can make the means skewed. The interval then
allows for that, and the runs go on while it is strong. Runs that have yet to meet the longest jobs
show no sign of them, so the interval is also never narrower than the known tails imply.

The runs go on until the loss is as precise as was asked, and every figure has settled (`settling`).
"""

import math
from concurrent.futures import Executor

import numpy as np

from alp_gym.evaluation.results import Evaluation, deadlock, half_width, skewness, summarise
from alp_gym.evaluation.settling import Figure, figures_of
from alp_gym.evaluation.waits import WaitTally, with_waits
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.models.protocol import unbounded
from alp_gym.simulate import chains
from alp_gym.support.arrays import Floats

BATCHES = 32
MIN_STEPS = 4096
_FIRST_LENGTH = 2**15
_LONGEST_CALL = 2**20
"""Steps of a run between two returns to Python, where Ctrl-C is heard."""
_SOJOURNS = 32
"""There are fewer runs where each would otherwise last less than so many stays of a job. At a load
of 0.9, that is about the relaxation time of M/M/1."""
_MEMORIES = 8
"""A figure has not settled in runs that are shorter than so many times its memory. Their warm-up is
then shorter than the memory."""
_MOST_SKEWNESS = 1.0
_GROWTH = 1.75
"""Queues that grow in proportion to time double with it; at the edge of stability it is √2."""


def least_steps(model: BaseModel) -> int:
    """The fewest steps in which the runs can cover the model's schedules."""
    return 8 * BATCHES * (model.lead_in_steps + max(model.cycle_steps, 1))


def settling_steps(model: BaseModel) -> int:
    """The fewest steps in which the runs outlast their warm-up, where jobs stay for long."""
    return _SOJOURNS * BATCHES * model.sojourn_steps


def forgetting_steps(model: BaseModel) -> int:
    """The steps in which the slowest figure is likely to settle."""
    return math.ceil(8 * _MEMORIES * BATCHES * model.memory_steps)


def warm_up_steps(model: BaseModel, least: int, most: int) -> int:
    """The steps after which a run has forgotten its start: whole cycles, after what comes before
    them. They are at least `least`, and the model's memory asks for no more than `most`."""
    steps, cycle = max(least, min(4 * model.memory_steps, most), 1), model.cycle_steps or 1
    return model.lead_in_steps + cycle * math.ceil(steps / cycle)


def _runs_for(budget: int) -> int:
    """More runs keep more cores busy, but only a large budget can afford their warm-ups."""
    return BATCHES * (1 if budget <= 2**20 else 2 if budget < 2**26 else 4 if budget < 2**31 else 8)


class Estimate:
    """One policy's runs, and what they show so far."""

    def __init__(
        self,
        model: BaseModel,
        simulator: chains.Simulator,
        seed: int,
        budget: int | None = None,
        executor: Executor | None = None,
    ) -> None:
        self._model, self._simulator, self._executor = model, simulator, executor
        budget = budget or simulator.budget
        runs = _runs_for(budget)
        slowest = max(model.sojourn_steps, 4 * model.memory_steps)
        shortest = max(least_steps(model) // BATCHES, _SOJOURNS * slowest)
        while runs > BATCHES and runs * shortest > budget:
            runs //= 2
        self._chains = chains.Chains.begin(model, runs, np.random.default_rng(seed))
        self._skewed = bool(model.not_markov)
        length = self._limit = budget // runs
        while length > (_FIRST_LENGTH if simulator.parallel else _FIRST_LENGTH // 8):
            length //= 2
        self._lengths: list[int] = []
        self._means: list[Floats] = []  # the batches' averages over each doubling
        self._tallies: list[WaitTally | None] = []  # the waits up to the last four doublings
        cycle = model.cycle_steps or 1
        self._run(math.ceil(max(length // 8, model.lead_in_steps + cycle) / cycle) * cycle)
        for _ in range(3):
            self.extend()

    def _run(self, steps: int) -> None:
        total: Floats | float = 0.0
        for done in range(0, steps, _LONGEST_CALL):
            self._chains, sums, _ = chains.run(
                self._simulator, self._chains, min(_LONGEST_CALL, steps - done), 0, self._executor
            )
            total += sums.reshape(BATCHES, -1, sums.shape[1]).mean(axis=1)
        self._lengths.append(steps)
        self._means.append(np.asarray(total / steps))
        self._tallies = [*self._tallies[-3:], WaitTally.of(self._chains.jobs, BATCHES)]

    def extend(self) -> None:
        """Double the length of the runs."""
        self._run(sum(self._lengths))

    @property
    def doublings(self) -> int:
        """How often that has been done."""
        return len(self._lengths) - 1

    @property
    def can_extend(self) -> bool:
        """Whether another doubling is within the budget and could change the verdict."""
        hopeless = self.deadlocked or self.flooded or self._runs_away(4, 10_000)
        return 2 * sum(self._lengths) <= self._limit and not hopeless

    @property
    def deadlocked(self) -> bool:
        """Whether some run has deadlocked. It then stays so, and its present state shows it."""
        return bool(self._model.deadlocked(self._chains.states).any())

    @property
    def flooded(self) -> bool:
        """Whether some run was stopped for holding too many jobs."""
        return self._chains.flooded

    @property
    def batches(self) -> Floats:
        """Each batch's averages of the measures after the warm-up."""
        return self._stretch(3, 0)[0]

    def _stretch(self, first: int, last: int) -> tuple[Floats, WaitTally | None, int]:
        """Each batch's averages, waits and steps, from so many doublings ago until so many."""
        span = slice(-first, -last or None)
        before, after = self._tallies[-1 - first], self._tallies[-1 - last]
        means = np.average(self._means[span], axis=0, weights=self._lengths[span])
        tally = after.plus(before, -1) if before and after else None
        return means, tally, sum(self._lengths[span]) * len(self._chains) // BATCHES

    def _figures(self, first: int, last: int) -> list[Figure]:
        return figures_of(self._model, *self._stretch(first, last))

    @property
    def losses(self) -> Floats:
        """Each batch's average loss after the warm-up."""
        return self._model.measures.loss(self.batches)

    @property
    def drifting(self) -> list[str]:
        """The figures that drift, or for which the runs are too short."""
        pairs, length = (
            zip(self._figures(1, 0), self._figures(3, 2), strict=True),
            sum(self._lengths),
        )
        found = (
            late.name
            for late, early in pairs
            if length < _MEMORIES * late.memory or late.drifts_since(early)
        )
        return list(dict.fromkeys(found))

    def _unsettled(self, precision: float) -> tuple[str, ...]:
        steps = sum(self._lengths[-3:]) * len(self._chains)
        runs = len(self._chains) / BATCHES
        rough = (one.name for one in self._figures(3, 0) if one.is_rough(steps, precision, runs))
        return tuple(dict.fromkeys([*self.drifting, *rough]))

    @property
    def _least_error(self) -> float:
        """The relative error that the tails of the times leave in a mean length or wait."""
        steps = sum(self._lengths[-3:]) * len(self._chains)
        return math.sqrt(self._model.tail_steps / steps) if self._skewed else 0.0

    def meets(self, precision: float) -> bool:
        """Whether the interval is within this share of the loss, and every figure has settled."""
        loss = self.losses
        precise = half_width(loss, skewed=self._skewed) <= precision * abs(loss.mean())
        if self._skewed:
            precise &= abs(skewness(loss)) <= _MOST_SKEWNESS and self._least_error <= precision
        return bool(precise and not self._unsettled(precision) and not self._runs_away(1, 0))

    def result(self, precision: float) -> Evaluation:
        """What the runs show."""
        model, steps = self._model, sum(self._lengths) * len(self._chains)
        if self.deadlocked:
            return deadlock(model.measures, method="simulation", steps=steps)
        stable = not (self._runs_away(2, 50) or self.flooded)
        batches, tally, counted = self._stretch(3, 0)
        result = summarise(
            model.measures,
            batches,
            method="simulation",
            steps=steps,
            converged=stable and self.meets(precision),
            stable=stable,
            unsettled=self._unsettled(precision) if stable else (),
            flooded=self.flooded,
            skewed=self._skewed,
            least_error=self._least_error,
        )
        if not (tally and stable):
            return result
        time, runs = counted / model.step_rate, len(self._chains) / BATCHES
        return with_waits(result, model, tally, time, runs, self._least_error)

    def _runs_away(self, doublings: int, jobs: float) -> bool:
        """Whether an unbounded queue is above `jobs` and grew in step with the last doublings.

        Any queue does so at first, until jobs have had the time to leave it.
        """
        if len(self._means) <= doublings or sum(self._lengths) < 4 * self._model.memory_steps:
            return False
        lengths = self._model.measures.pick(STATE, np.mean(self._means[-doublings - 1 :], axis=1))
        lengths, endless = np.abs(lengths), unbounded(self._model)[: lengths.shape[1]]
        growing = (lengths[1:] > _GROWTH * lengths[:-1]).all(axis=0) & (lengths[-1] > jobs)
        return bool((growing & endless).any())
