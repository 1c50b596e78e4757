"""The named averages that an evaluation finds. They travel together as one vector."""

from collections.abc import Mapping, Sequence

import numpy as np

from alp_gym.support import checks
from alp_gym.support.arrays import Floats

LOSS = "loss"
STATE = "state"
"""Every model has these two measures. The second has an entry for each coordinate."""


def due_name(stream: str) -> str:
    """What a stream's share of jobs on time is called among the service levels."""
    return f"{stream}: due"


class Measures:
    """Where each measure stands in the vector.

    Args:
        labels: For each measure, in order, the names of its entries. A measure that is a single
            number has the one label None.
    """

    def __init__(self, labels: Mapping[str, Sequence[str | None]]) -> None:
        self._labels = labels
        self._places: dict[str, int | slice] = {}
        self.size = 0
        for name, entries in labels.items():
            first, self.size = self.size, self.size + len(entries)
            self._places[name] = first if list(entries) == [None] else slice(first, self.size)

    def extended(self, labels: Mapping[str, Sequence[str | None]]) -> "Measures":
        """These measures, and then some more."""
        return Measures({**self._labels, **labels})

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def labels(self, name: str) -> list[str]:
        """The names of a measure's entries."""
        return [label for label in self._labels[name] if label is not None]

    def pick(self, name: str, vectors: Floats) -> Floats:
        """One measure, from vectors that lie along the last axis."""
        return vectors[..., self._places[name]]

    def loss(self, vectors: Floats) -> Floats:
        """The loss, from vectors that lie along the last axis."""
        return self.pick(LOSS, vectors)

    def weights(self, name: str, label: str | None = None, called: str = "label") -> Floats:
        """The weights that pick a measure, or its entry with this label, out of a vector.

        An error about a wrong label calls it `called`.
        """
        weights = np.zeros(self.size)
        if label is None:
            weights[self._places[name]] = 1.0
        else:
            labels = self.labels(name)
            self.pick(name, weights)[labels.index(checks.one_of(called, label, labels))] = 1.0
        return weights
