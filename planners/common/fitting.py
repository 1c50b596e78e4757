"""Running fits: what each has (random numbers, a clock, a history, an ending), and many at once."""

import copy
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from alp_gym.models.protocol import Model, states_at
from alp_gym.policies.base import Policy
from alp_gym.policies.table import TablePolicy, table_of
from alp_gym.resolve import as_model, lacks_model
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.compiled import working_time
from alp_gym.support.parallel import parallel_map
from alp_gym.tabular.model import matrix_of
from planners.common.report import Report, Round, scores_of

Key = TypeVar("Key")
Result = TypeVar("Result")

_FITTING = 0xF17
"""Keeps a fit's streams apart from those of an evaluation with the same seed."""


class Streams:
    """Independent generators by purpose and number, the same whenever they are asked for."""

    def __init__(self, seed: Seed) -> None:
        self.entropy = int(checks.generator(seed).integers(2**63))

    def __call__(self, purpose: str, number: int = 0) -> np.random.Generator:
        """The generator for one use."""
        return np.random.default_rng([_FITTING, self.entropy, number, *purpose.encode()])


@dataclass
class Clock:
    """The time since a fit began, and how much it may take. Compiling does not count, so a first
    run gives as good a policy as a later one."""

    budget: float | None = None
    began: float = field(default_factory=working_time)

    @property
    def seconds(self) -> float:
        """The time so far."""
        return working_time() - self.began

    def allows(self, seconds: float = 0.0, share: float = 1.0) -> bool:
        """Whether that much more work would end within a share of the budget."""
        return self.budget is None or self.seconds + seconds <= share * self.budget

    def longest(
        self, simulate: Callable[[int], Result], steps: int, fewest: int, share: float = 1.0
    ) -> Result:
        """The result for these steps, or for as many as end within a share of the budget.

        Shorter simulations first show how long a step takes. None has fewer steps than `fewest`.
        """
        if self.budget is None:
            return simulate(steps)
        tried = min(steps, fewest)
        while True:
            began = self.seconds
            result = simulate(tried)
            affordable = tried * (share * self.budget - self.seconds) / (self.seconds - began)
            if tried == steps or affordable < 1.5 * tried:
                return result
            tried = int(min(steps, affordable if affordable < 64 * tried else 8 * tried))


class Fit:
    """One run of a planner, from the start of its clock to the policy with its report.

    Args:
        name: The planner's name in the report.
        seed: The source of all the fit's random numbers.
        time_budget: The seconds that the fit may take, or None for no limit.

    Attributes:
        clock, streams: The fit's time and its random numbers.
        history: A line for each round so far. A fit that resumes may replace the list.
    """

    def __init__(self, name: str, seed: Seed = 0, time_budget: float | None = None) -> None:
        self.name = name
        self.clock = Clock(time_budget)
        self.streams = Streams(seed)
        self.history: list[Round] = []

    def record(self, result: Any = None, **measured: Any) -> Round:
        """Add a line to the history, and return it.

        Args:
            result: The evaluation of the round's policy, if there is one: anything that has
                `average_loss`, `half_width` and `drop_share`.
            **measured: Other fields of `Round`.
        """
        line = Round(self.clock.seconds, **scores_of(result), **measured)
        self.history.append(line)
        return line

    def finish(self, policy: Policy, result: Any = None, **found: Any) -> Policy:
        """A copy of the policy with the fit's report.

        Args:
            policy: The policy to return. For an explicit model it becomes a complete table, which
                loads without the model.
            result: Its evaluation, as for `record`.
            **found: The fields of `Report` beyond the name, the time, the history and the result.
        """
        if getattr(result, "deadlocked", False):
            message = (
                f"every policy that {self.name} tried deadlocks, and so does the one it returns"
            )
            warnings.warn(message, stacklevel=3)
        policy = copy.copy(_self_contained(policy))
        policy.report = self.report(result, **found)
        return policy

    def report(self, result: Any = None, **found: Any) -> Report:
        """The report so far. The arguments are those of `finish`."""
        if not getattr(result, "settled", True):
            found["converged"] = False
        figures = scores_of(result) | found
        return Report(self.name, self.clock.seconds, history=tuple(self.history), **figures)


def _self_contained(policy: Policy) -> Policy:
    """The policy as a complete table if its model is explicit, and otherwise as it is."""
    model, table = matrix_of(policy.domain.model), table_of(policy)
    if model is None or (table and table.elsewhere is None) or policy.policies_by_step(1):
        return policy
    return TablePolicy(
        policy.domain, policy.probabilities(states_at(model, np.arange(model.n_states)))
    )


def sweep(
    env: Any, planners: Mapping[Key, Any], executor: Executor | None = None
) -> dict[Key, Policy]:
    """Fit several planners to one problem.

    Args:
        env: An environment, a network or a model.
        planners: The planners, under keys of your choice.
        executor: Where to run the fits, as one job each. By default they run here, in turn.

    Returns:
        Each planner's policy, under its key.
    """
    problem = env if lacks_model(env) else as_model(env).given
    jobs = [(planner, problem) for planner in planners.values()]
    policies = map(_fit_one, jobs) if executor is None else parallel_map(_fit_one, jobs, executor)
    return dict(zip(planners, policies, strict=True))


def _fit_one(job: tuple[Any, Model]) -> Policy:
    planner, model = job
    return planner.fit(model)
