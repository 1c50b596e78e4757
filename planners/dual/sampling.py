"""What methods share whose rounds and validation are plain runs of the system itself."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation.horizon import ToTheEnd
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import as_ints
from alp_gym.policies.base import Policy
from alp_gym.simulate import chains
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.choice import simulator_for
from alp_gym.simulate.lane_loops import LANES
from alp_gym.support.arrays import Floats, Ints
from planners.common.validation import Validator
from planners.common.visits import revived
from planners.dual.needs import Task
from planners.dual.search import Candidate, LossEstimate, Method, Position
from planners.dual.verdict import validate_rules

RUNS = 2 * LANES
"""The runs of a round. Their number is fixed, so that the result is the same on any cores."""
MOST_RUNS = 32 * LANES
"""A short horizon has more runs, up to so many."""
_STEPS, _UNCOMPILED_STEPS = 2**14, 2**11
"""The steps of each run in a round, and the same with a discount, whose simulator is slow."""


class Sample(NamedTuple):
    """Where some runs ended, each one's averages, and states along them, run after run."""

    runs: Chains
    averages: Floats
    states: Ints


class SimulatedMethod(Method[Position]):
    """A `Method` whose runs go on from round to round, or begin anew for each horizon.

    Args:
        task, model: The task, and the model to simulate, with the measures that the task needs.
    """

    def __init__(self, task: Task, model: BaseModel) -> None:
        self.task, self.model = task, model
        self._validator = Validator(model, task.streams, task.discount, task.executor, task.horizon)

    def new_runs(self) -> Chains:
        """The runs of the first round."""
        return Chains.begin(self.model, RUNS, self.task.streams("rounds"))

    def sample(self, policy: Policy, runs: Chains, number: int, samples: int = 128) -> Sample:
        """Continue the runs for round `number`, and take so many states from each of `RUNS`."""
        task, model, cycle = self.task, self.model, self.model.cycle_steps or 1
        simulator, runs = simulator_for(model, policy, task.discount), revived(model, runs)
        steps = cycle * math.ceil((_UNCOMPILED_STEPS if task.discount else _STEPS) / cycle)
        if horizon := task.horizon:
            count = LANES * int(np.clip(RUNS * _STEPS / horizon.steps, LANES, MOST_RUNS) / LANES)
            runs = horizon.begin(model, count, task.streams("rounds", number))
            simulator, steps = ToTheEnd(model, simulator, horizon), horizon.steps
            samples = max(samples * RUNS // count, 8)
        runs, sums, trace = chains.run(simulator, runs, steps, samples, task.executor)
        return Sample(runs, sums / steps, as_ints(np.concatenate(trace)))

    def estimate(self, sample: Sample, prices: Floats) -> LossEstimate:
        """What a sample says of its policy, which was made with these prices."""
        found = LossEstimate.of(self.model, sample.averages, self.task.limits, prices)
        return found.in_deadlock() if self.model.deadlocked(sample.runs.states).any() else found

    def validation_steps(self, rounds: int) -> int:
        """See `Method`."""
        return 2**20 * int(np.clip(rounds, 4, 64))

    def validate(
        self, candidates: Sequence[Candidate], position: Position, steps: int
    ) -> list[LossEstimate]:
        """See `Method`."""
        return validate_rules(candidates, self._validator, self.task.limits, steps)

    def record_of(self, runs: Chains) -> dict[str, Any]:
        """Runs as plain values. Those of a horizon begin anew in each round, and need no jobs."""
        return vars(replace(runs, jobs=None) if self.task.horizon else runs)
