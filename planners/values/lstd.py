"""Differential values, as the multipliers of the dual program's balance of flow.

Notation
    ω    A weight for each sampled state.
    ℓ    The loss of each state under the current policy, whose long-run average is g.
    Ψ    The test functions, with a row for each state. The differential values are h = Ψ w.
    A    The drift under the policy: P − I in discrete time, and the generator in continuous time.

The program asks flow to balance against each test function, and w holds the multipliers of those
constraints. They make the Bellman residual ℓ − g + A h orthogonal to the test functions:

    Ψᵀ diag(ω) (ℓ − g + A Ψ w) = 0.

This is least-squares temporal-difference learning, or LSTD (Bradtke and Barto 1996), with the
model's expected drift in place of sampled transitions. The first test function is the constant 1.
Its weight does not matter, so g takes its place among the unknowns.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.parallel import parallel_map

LOOKAHEAD = 0.2
"""Where λ-returns refine the values, they look ahead for this share of the correlation time. Longer
ones rely less on the test functions, but have more noise and converge more slowly."""
PIECE = 256
"""The dense rows of so many states, and of their successors, stay in the cache."""
_JOBS = 4
"""The sums are taken in a fixed number of parts, so that they are the same on any cores."""

Rows = Callable[[slice], tuple[Any, Any, Floats]]
"""Gives Ψ, A Ψ and ℓ in a piece of the sample. The first two may be dense or sparse, and the
last may have a column for each of several losses."""


class Equations(NamedTuple):
    """The LSTD equations of a sample.

    Attributes:
        system: `[matrix | right side]`. Those of several samples may be added.
        squares: Each test function's sum of squares.
        imbalance: The net flow against the test functions, as a share of the gross flow.
    """

    system: Floats
    squares: Floats
    imbalance: float

    def with_ridge(self, ridge: Floats) -> Floats:
        """The system, with an amount for each test function added to the diagonal. g gets none."""
        system, diagonal = self.system.copy(), np.arange(1, len(ridge))
        system[diagonal, diagonal] += ridge[1:]
        return system


def equations(rows: Rows, weights: Floats, pieces: Sequence[slice]) -> Equations:
    """The equations with the weights ω, summed over these pieces of a sample."""

    def sums_over(some: Sequence[slice]) -> tuple[Floats, Floats]:
        matrix: Any = 0
        vectors: Any = 0
        for piece in some:
            tests, drifts, loss = rows(piece)
            weighted = tests.T * weights[piece]
            matrix = matrix - weighted @ drifts
            totals = [part.sum(axis=0) for part in (tests * tests, drifts, abs(drifts))]
            vectors = vectors + np.vstack([weighted.sum(axis=1), *totals, (weighted @ loss).T])
        return matrix, vectors

    jobs = [pieces[first::_JOBS] for first in range(min(_JOBS, len(pieces)))]
    matrices, vectors = zip(*parallel_map(sums_over, jobs), strict=True)
    means, squares, net_flow, gross_flow, *targets = np.sum(vectors, axis=0)
    matrix = sum(matrices, np.zeros(matrices[0].shape))
    imbalance = np.abs(net_flow[1:]).sum() / (gross_flow[1:].sum() + 1e-300)
    return Equations(np.column_stack([means, matrix[:, 1:], *targets]), squares, float(imbalance))


def solve(system: Floats) -> Floats:
    """w, with a weight of 0 for the constant. Several losses give a row for each."""
    weights = np.linalg.solve(*np.hsplit(system, [len(system)])).T
    weights[:, 0] = 0.0
    return np.asarray(weights[0] if len(weights) == 1 else weights)


def weights_by_size(states: Ints) -> Floats:
    """An ω for test functions that grow with the state, whose large rows would rule the fit."""
    totals = states.sum(axis=1)
    return np.asarray(1 / (1 + totals / (totals.mean() + 1)))
