"""The state features Ψ: linear and quadratic terms, and tensor products of hat functions.

Notation
    x_k   Variable k of the state, with the rising *knots* 0 = t_0 < t_1 < … < t_m.
    z_k   x_k / t_m, which is near 1 at the edge of the region that matters.
    h_ki  The *hat* of variable k at knot i. It is 1 at t_i, 0 at the other knots, linear between
          knots, and constant past the last.

The features are, in this order: every z_k; every z_j z_k with j ≤ k; and for each *group* of
variables, every product of one hat for each of its variables. In any state at most two hats of a
variable are above 0, so a group of g variables has at most 2^g nonzero features there.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.models.protocol import as_ints
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.parallel import parallel_map

MAX_FEATURES = 10_000
BATCH = 2**14
_LANES = 96
_KNOT_POWER = 1.8
"""Knots crowd towards 0, where values bend most."""
_FULL_PRODUCT = 4
"""Up to this many coordinates, one tensor product spans them all."""


class HatArrays(NamedTuple):
    """A basis as arrays. Features are numbered: linear, quadratic, then each group's hats."""

    scale: Floats  # by coordinate
    knots: Floats  # by coordinate, padded
    counts: Ints  # the knots of each coordinate
    groups: Ints  # the coordinates of each tensor product


class Room(NamedTuple):
    """The features that may be nonzero in some states, with a lane for each state.

    The columns are unsigned, which spares the test for a negative index.
    """

    columns: Ints  # by feature
    entries: Floats  # by feature
    cells: Ints  # for one coordinate: the offset of the hat below each value
    uppers: Floats  # for the same: the height of the hat above
    values: Floats  # by coordinate


class Basis:
    """Features of states, with hats on the given knots over each group of variables.

    Args:
        knots: For each variable, rising numbers from 0.
        groups: The variables of each tensor product. All groups have the same size.
    """

    def __init__(self, knots: Sequence[Sequence[float]], groups: Sequence[Sequence[int]]) -> None:
        self.knots = [[float(knot) for knot in row] for row in knots]
        self.groups = [[checks.whole("groups", k, 0, len(knots) - 1) for k in g] for g in groups]
        if any(len(row) < 2 or row[0] != 0 or (np.diff(row) <= 0).any() for row in self.knots):
            raise checks.wrong("knots", knots, "rising numbers from 0 for each coordinate")
        counts = [len(row) for row in knots]
        self.n_polynomial = len(knots) * (len(knots) + 3) // 2
        self.size = self.n_polynomial + sum(math.prod(counts[k] for k in g) for g in self.groups)
        if self.size > MAX_FEATURES:
            raise checks.TooLargeError(
                f"{len(knots)} coordinates give {self.size:,} state features, "
                f"and the limit is {MAX_FEATURES:,}"
            )
        self._width = self.n_polynomial + sum(2 ** len(group) for group in groups)
        padded = np.array([row + row[-1:] * (max(counts) - len(row)) for row in self.knots])
        self._arrays = HatArrays(1 / padded[:, -1], padded, as_ints(counts), as_ints(self.groups))

    @classmethod
    def covering(cls, extent: Sequence[int] | Ints, hats: int) -> "Basis":
        """A basis with about `hats` hats between 0 and the extent of each coordinate."""
        d = len(extent)
        if d <= _FULL_PRODUCT:
            group_size = d
        elif 9 * math.comb(d, 2) <= hats:  # every pair of variables can have three knots each
            group_size = 2
        else:
            group_size = 1
        groups = list(itertools.combinations(range(d), group_size))
        n_knots = int(np.clip((hats / len(groups)) ** (1 / group_size) + 1e-9, 2, 40))
        spread = np.linspace(0, 1, n_knots) ** _KNOT_POWER
        knots = [np.unique(np.round(spread * max(top, 1))).tolist() for top in extent]
        return cls(knots, groups)

    def matrix(self, states: Ints) -> sparse.csr_array:
        """Ψ: a row for each state."""
        columns = np.empty((len(states), self._width), np.int32)
        entries = np.empty(columns.shape)
        feature_rows(self._arrays, as_ints(states), self._room(), columns, entries)
        pointers = np.arange(len(states) + 1, dtype=np.int32) * self._width
        return sparse.csr_array(
            (entries.ravel(), columns.ravel(), pointers), (len(states), self.size)
        )

    def values(self, states: Ints, weights: Floats) -> Floats:
        """Ψw in each state."""
        states = as_ints(states)
        values = np.zeros(len(states))

        def fill(part: slice) -> None:
            weighted_sums(self._arrays, weights, states[part], self._room(), values[part])

        parallel_map(fill, chunks(len(states), BATCH))
        return values

    def sums(self, states: Ints, weights: Floats) -> Floats:
        """Ψᵀw, for a weight of each state."""

        def total(part: slice) -> Floats:
            sums = np.zeros(self.size)
            add_rows(self._arrays, weights[part], as_ints(states[part]), self._room(), sums)
            return sums

        return np.sum(parallel_map(total, chunks(len(states), BATCH)), axis=0)

    def gram(self, states: Ints, weights: Floats) -> Floats:
        """The upper triangle of Ψᵀ diag(w) Ψ."""
        gram = np.zeros((self.size, self.size))
        add_products(self._arrays, weights, as_ints(states), self._room(), gram)
        return gram

    def _room(self) -> Room:
        """Scratch space, in which the polynomial terms already have their columns."""
        columns = np.arange(self._width, dtype=np.uint32)[:, None].repeat(_LANES, axis=1)
        by_lane = np.empty(_LANES, np.uint32), np.empty(_LANES)
        return Room(columns, np.empty(columns.shape), *by_lane, np.empty((len(self.knots), _LANES)))

    def to_record(self) -> dict[str, Any]:
        """The basis as plain values."""
        return {"knots": self.knots, "groups": self.groups}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Basis":
        """The inverse of `to_record`."""
        return cls(record["knots"], record["groups"])


@inner
def _features(hats: HatArrays, states: Ints, first: int, room: Room) -> int:
    """Fill the room for the states from `first` on, and return how many lanes they take.

    Hats stay level past their last knot.
    """
    columns, entries, cells, uppers, values = room
    d, lanes = states.shape[1], min(len(cells), len(states) - first)
    for k in range(d):
        for n in range(lanes):
            values[k, n] = states[first + n, k]
            entries[k, n] = values[k, n] * hats.scale[k]
    at = d  # the next free row of `columns` and `entries`
    for i in range(d):
        for j in range(i, d):
            for n in range(lanes):
                entries[at, n] = entries[i, n] * entries[j, n]
            at += 1
    offset = at  # the number of the group's first feature
    for group in hats.groups:
        for n in range(lanes):
            columns[at, n], entries[at, n] = offset, 1.0
        corners = stride = 1
        for k in group:
            for cell in range(hats.counts[k] - 1):
                low, width = hats.knots[k, cell], hats.knots[k, cell + 1] - hats.knots[k, cell]
                for n in range(lanes):
                    inside = (values[k, n] >= low) | (cell == 0)
                    cells[n] = cell * stride if inside else cells[n]
                    uppers[n] = min((values[k, n] - low) / width, 1.0) if inside else uppers[n]
            # Each product so far splits in two, between the hats at the ends of the cell.
            for c in range(at, at + corners):
                lower, upper = entries[c], entries[c + corners]
                for n in range(lanes):
                    upper[n] = lower[n] * uppers[n]
                    lower[n] -= upper[n]
                left, right = columns[c], columns[c + corners]
                for n in range(lanes):
                    left[n] += cells[n]
                    right[n] = left[n] + stride
            corners *= 2
            stride *= hats.counts[k]
        at += corners
        offset += stride
    return lanes


@kernel
def feature_rows(hats: HatArrays, states: Ints, room: Room, columns: Ints, entries: Floats) -> None:
    """Fill a row of `columns` and `entries` for each state."""
    for first in range(0, len(states), _LANES):
        for n in range(_features(hats, states, first, room)):
            for j in range(len(room.columns)):
                columns[first + n, j], entries[first + n, j] = (
                    room.columns[j, n],
                    room.entries[j, n],
                )


@kernel
def weighted_sums(hats: HatArrays, weights: Floats, states: Ints, room: Room, sums: Floats) -> None:
    """Add each state's weighted features to its entry of `sums`."""
    for first in range(0, len(states), _LANES):
        lanes, own = _features(hats, states, first, room), sums[first:]
        for j in range(len(room.columns)):
            for n in range(lanes):
                own[n] += weights[room.columns[j, n]] * room.entries[j, n]


@kernel
def add_rows(hats: HatArrays, weights: Floats, states: Ints, room: Room, sums: Floats) -> None:
    """Add each state's features to `sums`, with its weight."""
    for first in range(0, len(states), _LANES):
        for n in range(_features(hats, states, first, room)):
            weight = weights[first + n]
            for j in range(len(room.columns)):
                sums[room.columns[j, n]] += weight * room.entries[j, n]


@kernel
def add_products(hats: HatArrays, weights: Floats, states: Ints, room: Room, gram: Floats) -> None:
    """Add each state's weighted products of two features to the upper triangle of `gram`."""
    columns, entries = room.columns, room.entries
    for first in range(0, len(states), _LANES):
        for n in range(_features(hats, states, first, room)):
            for j in range(len(columns)):
                row, factor = gram[columns[j, n]], weights[first + n] * entries[j, n]
                for k in range(np.uint64(j), np.uint64(len(columns))):
                    row[columns[k, n]] += factor * entries[k, n]
