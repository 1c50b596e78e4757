"""Compiled steps of the Markov chain solvers."""

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import vector_kernel


@vector_kernel
def gauss_seidel(
    pointers: Ints, columns: Ints, entries: Floats, diagonal: Floats, source: Floats, x: Floats
) -> None:
    """A sweep forwards and one back on `diagonal * x = source + matrix @ x`, in place."""
    n = len(diagonal)
    for turn in range(2 * n):
        i = turn if turn < n else 2 * n - 1 - turn
        total = source[i]
        for j in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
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
