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
from alp_gym.support.arrays import Floats, Ints
from planners.values.basis import Basis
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
        self._features = basis.matrix(states)
        self._inner = self._features[: self._n]
        self._weights = emphasis / emphasis.sum()
        self._tests = (sparse.diags_array(self._weights) @ self._inner).T.tocsr()
        self._ridge = np.where(
            np.arange(basis.size) < basis.n_polynomial, 1e-12, _RIDGE * stiffness
        )

    @cached_property
    def _gram(self) -> tuple[Floats, bool]:
        gram = (self._tests @ self._inner).toarray() + np.diag(self._ridge)
        return linalg.cho_factor(gram, overwrite_a=True, check_finite=False)

    def flow_imbalance(self) -> float:
        """‖μ₀ᵀ(P − B)Ψ‖₁ over the hats."""
        flow = self._shares @ self._transitions
        flow[: self._n] -= self._shares * flow.sum()
        return float(np.abs(flow @ self._features)[self._basis.n_polynomial :].sum())

    def _first_values(self, loss: Floats) -> ValueFunction:
        """The LSTD solution."""
        tests = (sparse.diags_array(self._shares) @ self._inner).T
        change = self._inner - self._transitions @ self._features
        system = (tests @ change).toarray() + np.diag(self._ridge / 10)
        system -= np.outer(self._shares @ self._inner, self._shares @ change)  # g is unknown too
        target = tests @ (loss - self._shares @ loss)
        return ValueFunction(self._basis, np.linalg.solve(system, target))

    def values(self, loss: Floats, function: ValueFunction | None) -> ValueFunction:
        """The values of this loss, refined from earlier ones if there are any."""
        passes = 4 if function is None else 2
        function = function or self._first_values(loss)
        n, weights = self._n, function.weights.copy()
        returns = np.zeros(len(self._states))
        earlier = function(self._states[:n])
        returns[:n] = earlier - self._inner @ weights
        moves = self._transitions * self._decay(earlier, loss)
        leaving = 1 - moves.diagonal()
        moves.data[moves.indices == np.repeat(np.arange(n), np.diff(moves.indptr))] = 0
        for _ in range(passes):
            smooth = self._features @ weights
            residual = loss + self._transitions @ smooth - smooth[:n]
            residual -= self._shares @ (residual + self._transitions @ returns - returns[:n])
            for _ in range(_SWEEPS):
                gauss_seidel(moves.indptr, moves.indices, moves.data, leaving, residual, returns)
            centred = returns[:n] - self._weights @ returns[:n]
            step = linalg.cho_solve(self._gram, self._tests @ centred, check_finite=False)
            weights += step
            returns[:n] = centred - self._inner @ step
        return ValueFunction(self._basis, weights, self._states[:n], returns[:n])

    def _decay(self, values: Floats, loss: Floats) -> float:
        """λ. The correlation time of the loss is cov(values, loss) / var(loss)."""
        spread = self._shares * (loss - self._shares @ loss)
        time = spread @ values / (spread @ loss + 1e-300)
        return 1 - 1 / float(np.clip(_HORIZON * time, 100, 1e6))
