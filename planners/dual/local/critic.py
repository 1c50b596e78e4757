"""The multipliers of flow balance, which are the current policy's differential values.

With occupancy μ₀ and test functions Ψ, balance makes the weights solve the LSTD system
Ψᵀ diag(μ₀) (ℓ − g + (P − B) Ψ w) = 0. That gives first weights. They are refined by regression
on λ-returns of the expected Bellman residuals. On the visited states those returns need no
sampling: they solve u = δ + λ P u, with u = 0 on the frontier. What the regression leaves of u is
kept as a correction in each visited state.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from alp_gym.exact.kernels import gauss_seidel
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import parallel_map
from planners.values.basis import BATCH, Basis
from planners.values.function import ValueFunction

_RIDGE = 1e-5
_SWEEPS = 20
_HORIZON = 0.2
"""The returns look ahead for this share of the loss's correlation time."""


class Critic:
    """Evaluates one policy on the inner states, which come first in `states`.

    `shares` is its occupancy of them. `emphasis` weighs them in the regression, and
    `stiffness` multiplies its ridge.
    """

    def __init__(
        self,
        basis: Basis,
        states: Ints,
        transitions: sparse.csr_array,
        shares: Floats,
        emphasis: Floats,
        stiffness: float,
    ) -> None:
        self._basis, self._states = basis, states
        self._transitions, self._shares, self._n = transitions, shares, len(shares)
        self._inner, self._weights = states[: self._n], emphasis / emphasis.sum()
        self._ridge = np.where(
            np.arange(basis.size) < basis.n_polynomial, 1e-12, _RIDGE * stiffness
        )

    @cached_property
    def _gram(self) -> tuple[Ints, tuple[Floats, bool]]:
        """The features that some inner state touches, and the factors of their Gram matrix."""
        gram = self._basis.gram(self._inner, self._weights)
        used = np.flatnonzero(gram.diagonal())
        gram = gram[np.ix_(used, used)]
        gram[np.diag_indices_from(gram)] += self._ridge[used]
        return used, linalg.cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)

    def _regress(self, targets: Floats) -> Floats:
        """The weights that best fit a value of each inner state."""
        (used, factors), weights = self._gram, np.zeros(self._basis.size)
        sums = self._basis.sums(self._inner, self._weights * targets)
        weights[used] = linalg.cho_solve(factors, sums[used], check_finite=False)
        return weights

    def flow_imbalance(self) -> float:
        """‖μ₀ᵀ(P − B)Ψ‖₁ over the hats."""
        flow = self._shares @ self._transitions
        flow[: self._n] -= self._shares * flow.sum()
        return float(np.abs(self._basis.sums(self._states, flow))[self._basis.n_polynomial :].sum())

    def _first_values(self, loss: Floats) -> ValueFunction:
        """The LSTD solution."""
        basis, shares = self._basis, self._shares
        system = basis.gram(self._inner, shares)
        system += np.triu(system, 1).T + np.diag(self._ridge / 10)
        for block in parallel_map(self._onward, chunks(self._n, BATCH)):
            system -= block.toarray()
        here = basis.sums(self._inner, shares)
        change = here - basis.sums(self._states, shares @ self._transitions)
        system -= np.outer(here, change)  # g is unknown too
        target = basis.sums(self._inner, shares * (loss - shares @ loss))
        return ValueFunction(basis, np.linalg.solve(system, target))

    def _onward(self, part: slice) -> sparse.csr_array:
        """Some inner states' terms of Ψᵀ diag(μ₀) P Ψ."""
        rows = sparse.diags_array(self._shares[part]) @ self._transitions[part]
        reached = np.flatnonzero(np.bincount(rows.indices))
        ahead = rows[:, reached] @ self._basis.matrix(self._states[reached])
        return self._basis.matrix(self._inner[part]).T @ ahead

    def values(self, loss: Floats, function: ValueFunction | None) -> ValueFunction:
        """The values of this loss, refined from earlier ones if there are any."""
        passes = 4 if function is None else 2
        function = function or self._first_values(loss)
        n, basis, weights = self._n, self._basis, function.weights.copy()
        earlier, smooth = function(self._inner), basis.values(self._states, weights)
        returns = np.pad(earlier - smooth[:n], (0, len(smooth) - n))
        moves = self._transitions * self._decay(earlier, loss)
        leaving = 1 - moves.diagonal()
        moves.data[moves.indices == np.repeat(np.arange(n), np.diff(moves.indptr))] = 0
        for _ in range(passes):
            residual = loss + self._transitions @ smooth - smooth[:n]
            residual -= self._shares @ (residual + self._transitions @ returns - returns[:n])
            _sweep(moves, leaving, residual, returns)
            centred = returns[:n] - self._weights @ returns[:n]
            step = self._regress(centred)
            shift = basis.values(self._states, step)
            weights, smooth, returns[:n] = weights + step, smooth + shift, centred - shift[:n]
        return ValueFunction(basis, weights, self._inner, returns[:n])

    def _decay(self, values: Floats, loss: Floats) -> float:
        """λ. The correlation time of the loss is cov(values, loss) / var(loss)."""
        spread = self._shares * (loss - self._shares @ loss)
        time = spread @ values / (spread @ loss + 1e-300)
        return 1 - 1 / float(np.clip(_HORIZON * time, 100, 1e6))


def _sweep(moves: sparse.csr_array, leaving: Floats, source: Floats, x: Floats) -> None:
    """Sweeps on `leaving * x = source + moves @ x`. Each half of a large system works on a copy,
    and sees the other's last sweep, so the result does not depend on the threads."""
    matrix, n = (moves.indptr, moves.indices, moves.data), len(leaving)
    halves = [(part, x.copy()) for part in chunks(n, max(BATCH, n // 2 + 1))]

    def sweep(half: tuple[slice, Floats]) -> None:
        gauss_seidel(matrix, leaving, source, (half[0].start, half[0].stop), half[1])

    for _ in range(_SWEEPS):
        parallel_map(sweep, halves)
        for (part, own), (_, other) in zip(halves, halves[::-1], strict=True):
            other[part] = own[part]
    x[:] = halves[0][1]
