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
from functools import partial

import numpy as np
from scipy.linalg import lapack

from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Floats, Ints
from planners.exact.bellman import TUNING


class Blocks:
    """A partition of a grid into boxes, which are narrower near 0, where values bend most.

    Args:
        shape: The number of values of each variable.
        levels: For each axis of the padded grid, the value of its variable at each place. That of a
            pad is out of range.

    Attributes:
        samples: `(blocks, samples, variables)`: states that stand for each block, as a Latin
            hypercube.
    """

    def __init__(self, shape: Sequence[int], levels: Sequence[Ints]) -> None:
        size = max(math.prod(shape) / TUNING.blocks, TUNING.block_states)
        width = size ** (1 / len(shape))
        self._centres, self._means, self._interpolations, all_edges = [], [], [], []
        for n, own in zip(shape, levels, strict=True):
            spread = np.linspace(0, 1, max(round(n / width), 1 + (n > 2)) + 1)
            edges = np.unique(np.round(n * spread**TUNING.grading))
            centres = (edges[1:] + edges[:-1] - 1) / 2
            inside = (edges[:-1, None] <= own) & (own < edges[1:, None])
            all_edges.append(edges)
            self._centres.append(centres)
            self._means.append(inside / np.diff(edges)[:, None])
            # A pad gets the correction of the state that it copies.
            self._interpolations.append(_interpolation(centres, own.clip(0, n - 1)))
        self._shape = [len(centres) for centres in self._centres]
        self._places = np.indices(self._shape).reshape(len(shape), -1)
        self.samples = _samples(all_edges, self._places)

    def set_moves(self, rises: Floats, falls: Floats, leak: float) -> None:
        """Factor the blocks' chain, for the corrections that follow.

        Args:
            rises, falls: `(blocks, variables)`: the mean rise and the mean fall in a step.
            leak: The chance that a step ends the look-ahead, which is at least 1 − γ.
        """
        strides = [math.prod(self._shape[k + 1 :]) for k in range(len(self._shape))]
        reach = max([s for s, n in zip(strides, self._shape, strict=True) if n > 1], default=0)
        bands, diagonal = np.zeros((3 * reach + 1, len(rises)), order="F"), 2 * reach
        bands[diagonal] = leak
        for k, stride in enumerate(strides):
            (low,) = np.nonzero(self._places[k] < self._shape[k] - 1)
            distances = np.diff(self._centres[k])[self._places[k, low]]
            for rates, here, there in ((rises, low, low + stride), (falls, low + stride, low)):
                bands[diagonal + here - there, there] -= rates[here, k] / distances
                bands[diagonal, here] += rates[here, k] / distances
        factors, pivots, _ = lapack.dgbtrf(bands, reach, reach, overwrite_ab=True)
        self._solve = partial(lapack.dgbtrs, factors, reach, reach, ipiv=pivots)

    def correction(self, residuals: Floats, scale: float) -> Floats:
        """e on the flat, padded grid, where r is `scale` times these residuals."""
        errors, _ = self._solve(scale * _along_axes(self._means, residuals))
        return _along_axes(self._interpolations, errors - errors.mean())


def _samples(edges: Sequence[Floats], places: Ints) -> Ints:
    rng, count, columns = np.random.default_rng(0), TUNING.block_samples, []
    for own, place in zip(edges, places, strict=True):
        levels = rng.permuted(np.tile(np.arange(count) + 0.5, (len(place), 1)), axis=1) / count
        columns.append(own[place, None] + levels * np.diff(own)[place, None])
    return as_ints(np.floor(np.dstack(columns)))


def _along_axes(matrices: Sequence[Floats], values: Floats) -> Floats:
    """Apply a matrix along each axis of a flat grid, with no copy of the grid."""
    for matrix in matrices:
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return values.ravel()


def _interpolation(centres: Floats, points: Ints) -> Floats:
    """`(points, centres)`: the weights of linear interpolation, which goes on past both ends."""
    if len(centres) == 1:
        return np.ones((len(points), 1))
    left = np.clip(np.searchsorted(centres, points) - 1, 0, len(centres) - 2)
    share = ((points - centres[left]) / np.diff(centres)[left])[:, None]
    unit = np.eye(len(centres))
    return np.asarray((1 - share) * unit[left] + share * unit[left + 1])
