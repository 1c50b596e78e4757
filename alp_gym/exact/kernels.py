"""Compiled steps of the Markov chain solvers."""

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import vector_kernel


@vector_kernel
def gauss_seidel(
    matrix: tuple[Ints, Ints, Floats],
    diagonal: Floats,
    source: Floats,
    rows: tuple[int, int],
    x: Floats,
) -> None:
    """A sweep over some rows of `diagonal * x = source + matrix @ x`, and one back, in place."""
    (pointers, columns, entries), (first, stop) = matrix, rows
    for turn in range(first, 2 * stop - first):
        i = np.uint64(turn if turn < stop else 2 * stop - 1 - turn)
        total = source[i]
        for j in range(np.uint64(pointers[i]), np.uint64(pointers[i + np.uint64(1)])):
            total += entries[j] * x[np.uint32(columns[j])]
        x[i] = total / diagonal[i]


@vector_kernel
def eliminate(rates: Floats, weights: Floats) -> None:
    """Stationary weights of an irreducible chain, with no subtraction and so no cancellation.

    The method of Grassmann, Taksar and Heyman (1985). Overwrites `rates`.
    """
    n = len(rates)
    for k in range(n - 1, 0, -1):
        out = 0.0
        for j in range(k):
            out += rates[k, j]
        for i in range(k):
            rates[i, k] /= out
            if rates[i, k] > 0:
                for j in range(k):
                    rates[i, j] += rates[i, k] * rates[k, j]
    weights[0] = 1.0
    for k in range(1, n):
        weights[k] = 0.0
        for i in range(k):
            weights[k] += weights[i] * rates[i, k]
        if weights[k] > 1e100:
            for i in range(k + 1):
                weights[i] /= weights[k]
