"""The inputs b(x) of a learned score: 1, and a few curves of each variable.

Weights θ have a row for each input and a column for each option, and add θᵀb(x) to the scores. A
curve is a table by level, whose last entry stands for all higher levels. So what θ adds is bounded,
and kernels can run it as a rule's `by_level`.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.support.arrays import Floats, Ints


class Inputs(NamedTuple):
    """`curves` has the shape `(variables, levels, curves)`."""

    curves: Floats

    @property
    def size(self) -> int:
        """The number of inputs."""
        return 1 + self.curves.shape[0] * self.curves.shape[2]

    def at(self, states: Ints) -> Floats:
        """`(n, inputs)`: b in each state."""
        levels = np.minimum(states, self.curves.shape[1] - 1)
        own = self.curves[np.arange(states.shape[1]), levels].reshape(len(states), self.size - 1)
        return np.column_stack([np.ones(len(states)), own])

    def by_level(self, weights: Floats) -> Floats:
        """`(variables, levels, options)`: what θ adds, apart from its constants."""
        n, _, count = self.curves.shape
        return np.asarray(self.curves @ weights[1:].reshape(n, count, -1))

    def gradient(self, by_level: Floats) -> Floats:
        """A gradient in θ, from that in the entries of `by_level`."""
        return np.vstack([by_level[0].sum(axis=0), *(self.curves.transpose(0, 2, 1) @ by_level)])
