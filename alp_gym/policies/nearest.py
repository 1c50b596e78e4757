"""A table of actions that also decides in the states that it does not list."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from alp_gym.models.protocol import as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import are_actions
from alp_gym.support.arrays import Floats, Ints


class NearestPolicy(Policy):
    """Takes the action of the nearest listed state, or the allowed one whose number is closest.

    Args:
        domain: The problem, with its model.
        states, numbers: Distinct states, and the number of an action for each.
    """

    kind = "nearest"

    def __init__(self, domain: Domain, states: Ints, numbers: Ints) -> None:
        super().__init__(domain)
        self._model, self._index = domain.require_model(), StateIndex.of(states)
        fits = states.shape == (len(numbers), len(domain.bounds)) and numbers.ndim == 1
        if not (fits and self._index.size == len(states) and are_actions(numbers, domain)):
            raise ValueError(f"a table of shape {numbers.shape} is no policy for {domain}")
        self._numbers = as_ints(numbers)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._index.states)

    def _chosen(self, states: Ints) -> Ints:
        numbers = self._numbers[rows := self._index.find(states)]
        if (unlisted := rows < 0).any():
            wanted = self._numbers[self._tree.query(states[unlisted])[1]]
            distances = np.abs(np.arange(self.domain.n_actions) - wanted[:, None])
            allowed = self._model.allowed(states[unlisted])
            numbers[unlisted] = np.where(allowed, distances, np.inf).argmin(axis=1)
        return numbers

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        return self.domain.actions.from_numbers(self._chosen(states))

    def _probabilities(self, states: Ints) -> Floats:
        return self.domain.actions.certain(self._chosen(states))

    def _fields(self) -> dict[str, Any]:
        return {"states": self._index.stored, "numbers": self._numbers}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        return cls(domain, record["states"], record["numbers"])
