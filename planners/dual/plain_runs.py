"""Judging the policies of a model in code, by plain draws from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.evaluation.results import half_width
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import draw_starts, restart_distribution, with_restarts
from alp_gym.policies.base import Policy
from alp_gym.simulate.batched import play_to_the_end
from alp_gym.support.arrays import Ints
from alp_gym.support.parallel import parallel_map
from planners.common.constraints import Limits
from planners.dual.needs import Task
from planners.dual.search import Candidate, LossEstimate, Method, Position

_BATCHES = 16
_JUDGING_RUNS, _JUDGING_STEPS = 64, 2**17
"""The runs and the steps that judge a round. They need only show a setback."""
_VALIDATION_RUNS, _VALIDATION_STEPS = 128, 2**16
"""The runs of the validation, and its steps for each round taken."""
_EPISODES, _SHORTEST = 512, 32
"""So many episodes are played at once. None counts for fewer steps than the second number."""
_DRIFT = 0.1
"""A loss that clearly rises by this share from the first half of the runs to the second has not
settled."""


@dataclass(frozen=True)
class PlainRuns:
    """Runs that meet the same random numbers under every policy. A worker can simulate them.

    Attributes:
        model, limits, discount: The problem.
        starts: The state in which each run begins. Their number is a multiple of 16.
        steps, seed: The steps of each run, of which the first quarter is warm-up, and their seed.
        totals: Whether to play as many steps in whole episodes, and take the mean of their totals.
    """

    model: BaseModel
    limits: Limits
    discount: float | None
    starts: Ints
    steps: int
    seed: int
    totals: bool

    @classmethod
    def of(cls, task: Task, count: int, steps: int, rng: np.random.Generator) -> "PlainRuns":
        """The runs begin at the start, from which a policy might never get away."""
        problem, runs = (task.model, task.limits, task.discount), fresh_runs(task, count, rng)
        return cls(*problem, runs, steps // count, int(rng.integers(2**62)), task.totals)

    def __call__(self, candidate: Candidate) -> LossEstimate:
        """The averages under a candidate's policy."""
        (policy, _, prices), model, limits = candidate, self.model, self.limits
        if self.totals:
            return self._of_episodes(policy)
        events, decisions = np.random.default_rng(self.seed), np.random.default_rng(self.seed + 1)
        runs, warm_up = self.starts, self.steps // 4
        sums, rises = np.zeros((len(runs), 1 + len(limits))), np.zeros(len(runs))
        for step in range(self.steps):
            actions = policy.act(runs, decisions)
            if policy.outside:
                model.allowed_numbers(runs, actions)
            after, loss = model.draw(runs, actions, events)
            if step >= warm_up:
                sums += np.column_stack([loss, limits.costs(runs, actions)])
                rises += np.sign(2 * step + 1 - warm_up - self.steps) * 2 * loss
            runs = with_restarts(model, after, self.discount, events) if self.discount else after
        batches = sums.reshape(_BATCHES, -1, sums.shape[1]).mean(axis=1) / (self.steps - warm_up)
        rises = rises.reshape(_BATCHES, -1).mean(axis=1) / (self.steps - warm_up)
        average, *values = batches.mean(axis=0).tolist()
        settled = bool(rises.mean() - half_width(rises) <= _DRIFT * abs(average))
        width, excess = half_width(batches[:, 0]), limits.excess(values)
        prices = np.asarray(prices).tolist()
        return LossEstimate(average, width, 0.0, values, prices, excess, settled=settled)

    def _of_episodes(self, policy: Policy) -> LossEstimate:
        outcomes = np.zeros((0, 3))
        while outcomes[:, 1].clip(_SHORTEST).sum() < self.steps * len(self.starts):
            more = play_to_the_end(self.model, policy, _EPISODES, self.seed + len(outcomes))
            outcomes = np.vstack([outcomes, more])
        totals, _, cut = outcomes.T
        return LossEstimate(float(totals.mean()), half_width(totals), 0.0, settled=not cut.any())


def fresh_runs(task: Task, count: int, rng: np.random.Generator) -> Ints:
    """The states in which so many runs begin."""
    if task.discount is None:
        return draw_starts(task.model, count, rng)
    states, chances = restart_distribution(task.model)
    return states[rng.choice(len(states), count, p=chances)]


def judged(task: Task, candidate: Candidate) -> LossEstimate:
    """A short estimate. All of a fit's meet the same random numbers."""
    return PlainRuns.of(task, _JUDGING_RUNS, _JUDGING_STEPS, task.streams("rounds"))(candidate)


class MethodOfDraws(Method[Position]):
    """A `Method` that asks its model only for draws."""

    may_settle = False

    def __init__(self, task: Task) -> None:
        self._task, self._model, self._streams = task, task.model, task.streams

    def _map(self, function: Any, jobs: Sequence[Any]) -> list[Any]:
        """The jobs stay on this thread, unless the user gave an executor.

        A user's code may not expect threads. Nor would they gain: a job is many small calls, and
        threads that take turns at the interpreter's lock are slower than one.
        """
        if self._task.executor is None:
            return list(map(function, jobs))
        return parallel_map(function, jobs, self._task.executor)

    def validation_steps(self, rounds: int) -> int:
        """See `Method`."""
        return _VALIDATION_STEPS * min(rounds, Method.rounds)

    def validate(
        self, candidates: Sequence[Candidate], position: Position, steps: int
    ) -> list[LossEstimate]:
        """See `Method`."""
        judge = PlainRuns.of(self._task, _VALIDATION_RUNS, steps, self._streams("validation"))
        return self._map(judge, candidates)
