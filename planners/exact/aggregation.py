"""A coarse correction for value iteration on a large grid, in the notation of `bellman`.

A sweep carries news one step, so values take as many sweeps to settle as a full network takes steps
to drain. The error e of values h, whose greedy policy has the transitions P, solves

    e = r + γ P e, up to a constant,     where r = Th − h.

This is solved on *blocks* of the grid (Bertsekas and Castañon 1989). A block's r is its mean. It
moves to the next block along an axis at the mean rate at which its states move that way, divided by
the distance between the two centres. The result is interpolated linearly, since steps between the
blocks would mislead the policy.

The correction only proposes values. The bounds come from a sweep, and hold whatever it proposes.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Floats, Ints
from planners.exact.bellman import TUNING


class Blocks:
    """A partition of a grid into boxes, which are narrower near 0, where values bend most.

    Attributes:
        samples: `(blocks, samples, variables)`: states that stand for each block, as a Latin
            hypercube.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        size = max(math.prod(shape) / TUNING.blocks, TUNING.block_states)
        width = size ** (1 / len(shape))
        spreads = (np.linspace(0, 1, max(round(n / width), 1 + (n > 2)) + 1) for n in shape)
        edges = [
            as_ints(np.unique(np.round(n * spread**TUNING.grading)))
            for n, spread in zip(shape, spreads, strict=True)
        ]
        self._edges, self._shape = edges, [len(own) - 1 for own in edges]
        self._centres = [(own[1:] + own[:-1] - 1) / 2 for own in edges]
        self._places = np.indices(self._shape).reshape(len(shape), -1)
        rng, count, columns = np.random.default_rng(0), TUNING.block_samples, []
        for own, place in zip(edges, self._places, strict=True):
            levels = rng.permuted(np.tile(np.arange(count) + 0.5, (len(place), 1)), axis=1) / count
            columns.append(own[place, None] + levels * np.diff(own)[place, None])
        self.samples: Ints = as_ints(np.floor(np.dstack(columns)))

    def means(self, values: Floats) -> Floats:
        """The mean over each block, of values in the shape of the grid."""
        for edges in self._edges:
            members = np.repeat(np.diag(1 / np.diff(edges)), np.diff(edges), axis=0)
            values = np.tensordot(values, members, (0, 0))
        return values.ravel()

    def errors(self, residuals: Floats, rises: Floats, falls: Floats, leak: float) -> Floats:
        """e for each block, less its mean.

        Args:
            residuals: r for each block.
            rises, falls: `(blocks, variables)`: the mean rise and the mean fall in a step.
            leak: The chance that a step ends the look-ahead, which is at least 1 − γ.
        """
        strides = [math.prod(self._shape[k + 1 :]) for k in range(len(self._shape))]
        reach = max([s for s, n in zip(strides, self._shape, strict=True) if n > 1], default=0)
        bands = np.zeros((2 * reach + 1, len(residuals)))
        bands[reach] = leak
        for k, stride in enumerate(strides):
            (low,) = np.nonzero(self._places[k] < self._shape[k] - 1)
            distances = np.diff(self._centres[k])[self._places[k, low]]
            for rates, here, there in ((rises, low, low + stride), (falls, low + stride, low)):
                bands[reach + here - there, there] -= rates[here, k] / distances
                bands[reach, here] += rates[here, k] / distances
        errors = linalg.solve_banded((reach, reach), bands, residuals, check_finite=False)
        return np.asarray(errors - errors.mean())

    def spread(self, values: Floats, points: Sequence[Ints]) -> Floats:
        """Values by block, interpolated on the grid that has these points along each axis."""
        values = values.reshape(self._shape)
        for centres, own in zip(self._centres, points, strict=True):
            values = np.tensordot(values, _interpolation(centres, own), (0, 1))
        return values


def _interpolation(centres: Floats, points: Ints) -> Floats:
    """`(points, centres)`: the weights of linear interpolation, which goes on past both ends."""
    if len(centres) == 1:
        return np.ones((len(points), 1))
    left = np.clip(np.searchsorted(centres, points) - 1, 0, len(centres) - 2)
    share = ((points - centres[left]) / np.diff(centres)[left])[:, None]
    unit = np.eye(len(centres))
    return np.asarray((1 - share) * unit[left] + share * unit[left + 1])
