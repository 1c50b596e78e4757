"""A value function: weighted features, plus a correction in each of some listed states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import parallel_map
from planners.values.basis import BATCH, Basis

MAX_CORRECTIONS = 600_000


class ValueFunction:
    """`Ψ(x) @ weights + corrections[x]`, where an unlisted state has no correction.

    Args:
        basis: The features Ψ.
        weights: The weight of each feature. By default all are 0.
        states, corrections: Distinct states, and what is added to the value of each.
    """

    def __init__(
        self,
        basis: Basis,
        weights: Floats | None = None,
        states: Ints | None = None,
        corrections: Floats | None = None,
    ) -> None:
        self.basis = basis
        self.weights = np.zeros(basis.size) if weights is None else np.array(weights, np.float64)
        self._index = StateIndex(len(basis.knots))
        if states is not None:
            if states.shape[1:] != (len(basis.knots),):
                raise ValueError("the corrected states do not fit the basis")
            self._index.add(states)
        # An unlisted state has the number -1, and so finds the 0 at the end.
        self._corrections = np.append([] if corrections is None else corrections, 0.0)
        if self.weights.shape != (basis.size,) or len(self._corrections) != self._index.size + 1:
            raise ValueError("the weights do not fit the basis")

    def __call__(self, states: Ints) -> Floats:
        """The value of each state."""
        return self.basis.values(states, self.weights) + self.corrections(states)

    def corrections(self, states: Ints) -> Floats:
        """What each state adds to its weighted features."""

        def look_up(part: slice) -> Floats:
            return np.asarray(self._corrections[self._index.find(states[part])])

        return np.concatenate(parallel_map(look_up, chunks(len(states), BATCH)))

    @classmethod
    def combine(cls, terms: Sequence[tuple[float, "ValueFunction"]]) -> "ValueFunction":
        """A weighted sum of functions on one basis, from pairs of a weight and a function.

        If that lists more than `MAX_CORRECTIONS` states, those of the earliest terms are dropped.
        """
        weight, first = terms[0]
        if len(terms) == 1 and weight == 1 and first._index.size <= MAX_CORRECTIONS:
            return first
        index = StateIndex(len(first.basis.knots))
        numbers = np.concatenate([index.add(f._index.stored) for _, f in reversed(terms)])
        entries = np.concatenate([share * f._corrections[:-1] for share, f in reversed(terms)])
        corrections = np.bincount(numbers, entries, index.size)[:MAX_CORRECTIONS]
        weights = np.sum([share * f.weights for share, f in terms], axis=0)
        return cls(first.basis, weights, index.stored[:MAX_CORRECTIONS], corrections)

    def to_record(self) -> dict[str, Any]:
        """The function as plain values and arrays."""
        return {
            "basis": self.basis.to_record(),
            "weights": self.weights,
            "states": self._index.stored,
            "corrections": self._corrections[:-1],
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "ValueFunction":
        """The inverse of `to_record`."""
        basis = Basis.from_record(record["basis"])
        return cls(basis, record["weights"], record["states"], record["corrections"])
