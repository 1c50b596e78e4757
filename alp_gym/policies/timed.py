"""Between the policies of a model, and those of the same model `over_horizon`."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from alp_gym.models.ending import at_step, over_horizon
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints


class TimedPolicy(Policy):
    """A policy for a fixed number of steps, which is called as `policy(observation, step)`.

    Asked without a step, it acts as at step 0, which is how a rolling horizon is followed.

    Args:
        domain: The problem that the policy is for.
        clocked: A policy for that problem `over_horizon`.
        step: The step that it takes for the present one, if it is given none.
    """

    kind = "timed"

    def __init__(self, domain: Domain, clocked: Policy, step: int = 0) -> None:
        super().__init__(domain)
        self._clocked, self._steps = clocked, int(clocked.domain.bounds[-1])
        self._step, self.outside = checks.whole("step", step, 0, self._steps - 1), clocked.outside

    def at(self, step: int) -> Policy:
        """The policy of one step, counted from 0."""
        return TimedPolicy(self.domain, self._clocked, step)

    def __call__(self, observation: Any, step: int | None = None) -> Any:
        """The action at a step, counted from 0."""
        return super().__call__(observation) if step is None else self.at(step)(observation)

    def policies_by_step(self, steps: Any) -> list[tuple[Policy, int]]:
        """See `Policy`."""
        if steps > self._steps - self._step:
            raise checks.wrong("horizon", steps, f"at most the policy's {self._steps} steps")
        return [(self.at(self._step + step), 1) for step in range(steps)]

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        return self._clocked.act(at_step(states, self._step), rng)

    def _probabilities(self, states: Ints) -> Floats:
        return self._clocked.probabilities(at_step(states, self._step))

    def _fields(self) -> dict[str, Any]:
        return {"clocked": self._clocked.to_record(), "steps": self._steps, "step": self._step}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        steps = checks.whole("steps", record["steps"], 1)
        own = Domain.of(over_horizon(domain.require_model(), steps))
        return cls(domain, cls.restore(own, record["clocked"]), record["step"])


class Lifted(Policy):
    """A model's policy, as one for that model `over_horizon`, whose domain this has."""

    def __init__(self, domain: Domain, policy: Policy) -> None:
        super().__init__(domain)
        self._policy, self.outside = policy, policy.outside
        stretches = policy.policies_by_step(int(domain.bounds[-1]))
        self._by_step = [one for one, steps in stretches for _ in range(steps)]

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        states = self.domain.require_model().stand_ins(states)
        inner, steps = np.ascontiguousarray(states[:, :-1]), states[:, -1].astype(np.int64)
        if not self._by_step:
            return self._policy.act(inner, rng)
        actions = [self._by_step[step].act(inner[steps == step], rng) for step in np.unique(steps)]
        return np.concatenate(actions)[steps.argsort(kind="stable").argsort()]

    def _probabilities(self, states: Ints) -> Floats:
        actions = self.domain.actions
        return actions.certain(actions.to_numbers(self.act(states, self._rng), len(states)))
