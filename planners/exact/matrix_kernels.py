"""Compiled Bellman sweeps over the rows of a sparse matrix."""

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import vector_inner, vector_kernel

Rows = tuple[Ints, Ints, Floats]
"""A CSR matrix's pointers, columns and entries."""


@vector_inner
def _ahead(matrix: Rows, row: int, h: Floats) -> float:
    pointers, columns, entries = matrix
    total = 0.0
    for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        total += entries[j] * h[np.uint32(columns[j])]
    return total


@vector_kernel
def sweep(
    matrix: Rows,
    first_row: Ints,
    loss: Floats,
    states: tuple[int, int],
    discount: float,
    relaxation: float,
    h: Floats,
    out: Floats,
    greedy: Ints,
) -> None:
    """`out = h + relaxation * (Th - h)` in a range of states, and each one's `greedy` row."""
    for x in range(states[0], states[1]):
        best, chosen = 1e300, first_row[x]
        for row in range(first_row[x], first_row[x + 1]):
            value = loss[row] + discount * _ahead(matrix, row, h)
            if value < best:
                best, chosen = value, row
        out[x], greedy[x] = h[x] + relaxation * (best - h[x]), chosen


@vector_kernel
def there_and_back(matrix: Rows, loss: Floats, discount: float, steps: Floats, h: Floats) -> None:
    """Two sweeps in place, with one row for each state."""
    for turn in range(2 * len(h)):
        x = turn if turn < len(h) else 2 * len(h) - 1 - turn
        h[x] += steps[x] * (loss[x] + discount * _ahead(matrix, x, h) - h[x])
