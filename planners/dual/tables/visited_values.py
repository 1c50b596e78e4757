"""The differential values of a policy on the states that it visits.

The notation is that of `visited_states` and `lstd`. The values are h = Ψ w + u, where u is
a correction in each inner state. LSTD, with the occupancy μ₀ as its weights, gives the first w.
Each further pass refines w and u in three steps:

    δ = ℓ − g + P Ψ w − Ψ w      the Bellman residual of the smooth part,
    u = δ + λ P u                its λ-return, with u = 0 on the frontier,
    w ← w + v,  u ← u − Ψ v      for the ridge regression Ψ v of u on the test functions.

Since P is known on the inner states, the λ-returns need no sampling: Gauss-Seidel sweeps find them.
"""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest

import numpy as np
from scipy import linalg, sparse

from alp_gym.exact.kernels import gauss_seidel
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import meanwhile, parallel_map
from planners.dual.tables.constants import ITERATION
from planners.dual.tables.visited_states import VisitedStates
from planners.values import lstd
from planners.values.basis import BATCH, Basis
from planners.values.function import ValueFunction


class Regression:
    """The ridge regression on the test functions, in the inner states.

    Its Gram matrix is factored once for all passes and all costs, on any spare thread.

    Args:
        visited, basis: The inner states with their weights, and the test functions.
        stiffness: A factor on the ridge of the hats.
    """

    def __init__(self, visited: VisitedStates, basis: Basis, stiffness: float) -> None:
        is_polynomial = np.arange(basis.size) < basis.n_polynomial
        self.basis = basis
        self.ridge = np.where(is_polynomial, 1e-12, ITERATION.ridge * stiffness)
        self._states, self._weights = visited.inner, visited.emphasis
        self._factored = meanwhile(partial(_factor, basis, self._states, self._weights, self.ridge))

    def __call__(self, targets: Floats) -> Floats:
        """The weights that best fit a number for each inner state."""
        sums = self.basis.sums(self._states, self._weights * targets)
        (used, factor), weights = self._factored(), np.zeros(self.basis.size)
        weights[used] = linalg.cho_solve((factor, True), sums[used], check_finite=False)
        return weights


def _factor(basis: Basis, states: Ints, weights: Floats, ridge: Floats) -> tuple[Ints, Floats]:
    """The functions that some state touches, and the Cholesky factor of their Gram matrix."""
    gram = basis.gram(states, weights)
    used = np.flatnonzero(gram.diagonal())
    gram = gram.take(used, axis=0).take(used, axis=1)
    gram[np.diag_indices_from(gram)] += ridge[used]
    return used, linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)


def differential_values(
    visited: VisitedStates, regression: Regression, earlier: Sequence[ValueFunction]
) -> list[ValueFunction]:
    """The values of the loss, and then those of each constraint's cost.

    Args:
        visited: The policy and the model on the visited states.
        regression: That on the test functions, in those states.
        earlier: The last round's values, from which to go on. The first round has none.
    """
    values = []
    for loss, function in zip_longest((visited.following @ visited.costs).T, earlier):
        passes = 4 if function is None else 2
        function = function or _lstd_values(visited, regression.basis, regression.ridge / 10, loss)
        values.append(_refined(visited, function, loss, regression, passes))
    return values


def flow_imbalance(visited: VisitedStates, basis: Basis) -> float:
    """‖μ₀ᵀ (P − I) Ψ‖₁, over the hats."""
    flow = visited.shares @ visited.transitions
    flow[: len(visited.inner)] -= visited.shares * flow.sum()
    return float(np.abs(basis.sums(visited.graph.states, flow))[basis.n_polynomial :].sum())


def _lstd_values(
    visited: VisitedStates, basis: Basis, ridge: Floats, loss: Floats
) -> ValueFunction:
    """The LSTD solution, with no corrections."""
    inner, states, transitions = visited.inner, visited.graph.states, visited.transitions

    def tests_in(some: Ints) -> sparse.csr_array:
        return sparse.hstack([sparse.csr_array(np.ones((len(some), 1))), basis.matrix(some)], "csr")

    def rows(piece: slice) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        onward, tests = transitions[piece], tests_in(inner[piece])
        reached = np.flatnonzero(np.bincount(onward.indices))
        return tests, onward[:, reached] @ tests_in(states[reached]) - tests, loss[piece]

    equations = lstd.equations(rows, visited.shares, list(chunks(len(inner), BATCH)))
    return ValueFunction(basis, lstd.solve(equations.with_ridge(np.append(0.0, ridge)))[1:])


def _refined(
    visited: VisitedStates, function: ValueFunction, loss: Floats, regress: Regression, passes: int
) -> ValueFunction:
    """The values after some passes of the three steps above."""
    n, states, transitions = len(visited.inner), visited.graph.states, visited.transitions
    basis, weights = function.basis, function.weights
    smooth, corrections = visited.parts_of(function)
    returns = np.pad(corrections[:n], (0, len(states) - n))
    moves = transitions * _trace_decay(visited.shares, smooth[:n] + returns[:n], loss)
    leaving = 1 - moves.diagonal()
    on_diagonal = moves.indices == np.repeat(np.arange(n), np.diff(moves.indptr))
    moves.data[on_diagonal] = 0
    for _ in range(passes):
        residual = loss + transitions @ smooth - smooth[:n]
        residual -= visited.shares @ (residual + transitions @ returns - returns[:n])  # g
        _sweep(moves, leaving, residual, returns)
        centred = returns[:n] - visited.emphasis @ returns[:n]
        step = regress(centred)
        shift = basis.values(states, step)
        weights = weights + step
        smooth = smooth + shift
        returns[:n] = centred - shift[:n]
    return ValueFunction(basis, weights, visited.inner, returns[:n])


def _trace_decay(shares: Floats, values: Floats, loss: Floats) -> float:
    """λ, from the correlation time of the loss, which is cov(h, ℓ) / var(ℓ)."""
    deviations = shares * (loss - shares @ loss)
    correlation_time = deviations @ values / (deviations @ loss + 1e-300)
    return 1 - 1 / float(np.clip(lstd.LOOKAHEAD * correlation_time, 100, 1e6))


def _sweep(moves: sparse.csr_array, leaving: Floats, source: Floats, x: Floats) -> None:
    """Gauss-Seidel sweeps on `leaving * x = source + moves @ x`, in place.

    Each half of a large system works on its own copy of x, and sees the other half's last sweep.
    So two threads can share the work, and the result does not depend on their timing.
    """
    matrix, n = (moves.indptr, moves.indices, moves.data), len(leaving)
    halves = [(part, x.copy()) for part in chunks(n, max(BATCH, n // 2 + 1))]

    def sweep(half: tuple[slice, Floats]) -> None:
        part, own = half
        gauss_seidel(matrix, leaving, source, (part.start, part.stop), own)

    for _ in range(ITERATION.sweeps):
        parallel_map(sweep, halves)
        for (part, own), (_, other) in zip(halves, halves[::-1], strict=True):
            other[part] = own[part]
    x[:] = halves[0][1]
