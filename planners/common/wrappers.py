"""Policies made of other policies: one that explores, and one that runs a user's code."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from alp_gym.envs.spaces import allowed_numbers
from alp_gym.evaluation.actors import actor, check_policy
from alp_gym.models.protocol import Model
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support.arrays import Floats, Ints
from planners.values.policy import Lookahead


class Exploring(Policy):
    """With probability `share` any allowed action, and otherwise the action of another policy.

    On a network it explores among the work-conserving actions.
    """

    kind = "exploring"

    def __init__(self, domain: Domain, usual: Policy | None = None, share: float = 1.0) -> None:
        super().__init__(domain)
        self._model, self._usual, self._share = domain.require_model(), usual, share

    def _probabilities(self, states: Ints) -> Floats:
        allowed = Lookahead(conserving=True).allowed(self._model, states)
        uniform = allowed / allowed.sum(axis=1, keepdims=True)
        if self._usual is None:
            return uniform
        return self._share * uniform + (1 - self._share) * self._usual.probabilities(states)

    def _fields(self) -> dict[str, Any]:
        return {"usual": self._usual and self._usual.to_record(), "share": self._share}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        usual = record["usual"] and cls.restore(domain, record["usual"])
        return cls(domain, usual, float(record["share"]))


class OutsidePolicy(Policy):
    """A user's callable, or object with `predict`, taken to be deterministic."""

    def __init__(self, model: Model, policy: Any) -> None:
        super().__init__(Domain.of(model))
        self._model, self._policy = model, policy

    def _probabilities(self, states: Ints) -> Floats:
        actions = actor(self._model, self._policy, deterministic=True)(states, self._rng)
        numbers = allowed_numbers(self._model, states, actions)
        return 1.0 * (numbers[:, None] == np.arange(self.domain.n_actions))

    def to_record(self) -> dict[str, Any]:
        """Code is never stored."""
        raise ValueError("this policy runs a function that you supplied, which cannot be stored")

    _fields = to_record

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """Code is never loaded."""
        raise ValueError("a function cannot be loaded")


def as_policy(model: Model, policy: Any) -> Policy:
    """Anything that `evaluate` takes, as a `Policy`."""
    check_policy(model, policy)
    return policy if isinstance(policy, Policy) else OutsidePolicy(model, policy)
