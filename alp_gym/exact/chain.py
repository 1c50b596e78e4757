"""A Markov chain's long run, periodic and multichain ones included.

Everything works from the probabilities of *moving*. The chance of leaving a state is their sum,
never one minus the chance of staying, which would lose crossings as rare as 1e-12.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from alp_gym.exact import kernels
from alp_gym.exact.anderson import Anderson
from alp_gym.support.arrays import Floats, Ints

_DENSE_STATES = 600
_MAX_SWEEPS = 20_000


def factoring_work(matrix: sparse.csr_array) -> float:
    """A bound on the operations of a sparse LU, from the profile after reordering."""
    n = matrix.shape[0]
    degree = np.bincount(matrix.indices, minlength=n) + np.diff(matrix.indptr)
    hubs = degree > 10 * np.sqrt(n)
    if hubs.any():
        matrix = matrix[~hubs][:, ~hubs]
    if matrix.nnz == 0:
        return float(n * hubs.sum() ** 2)
    if n > 100_000 and matrix.nnz > 8 * n:  # too many dimensions, unless it is already a band
        place = np.arange(matrix.shape[0], dtype=np.int32)
    else:
        place = csgraph.reverse_cuthill_mckee(matrix).argsort().astype(np.int32)
    rows = np.flatnonzero(np.diff(matrix.indptr))
    reach = place[matrix.indices]
    ends = (f.reduceat(reach, matrix.indptr[rows]) - place[rows] for f in (np.minimum, np.maximum))
    width = np.maximum(*map(np.abs, ends)) + float(hubs.sum())
    return float((width * width).sum())


def cheap_to_factor(matrix: sparse.csr_array) -> bool:
    """Whether a sparse LU costs no more than a few hundred products."""
    return bool(factoring_work(matrix) <= 1e8 + 300 * matrix.nnz)


def _factor(matrix: Any) -> linalg.SuperLU:
    return linalg.splu(sparse.csc_array(matrix))


def _iterate(moves: sparse.csr_array, out: Floats, source: Floats) -> Floats:
    """Solve `out * x = source + moves @ x`; with no source, for the `x` that sums to 1."""
    x, matrix = np.full(len(out), 1 / len(out)), (moves.indptr, moves.indices, moves.data)
    mixer, homogeneous = Anderson(len(x), 12), not source.any()
    for _ in range(_MAX_SWEEPS // 3):
        image = x.copy()
        for _ in range(3):
            kernels.gauss_seidel(matrix, out, source, (0, len(x)), image)
        if homogeneous:
            image /= image.sum()
        residual = image - x
        if np.abs(residual).sum() <= 1e-11 * np.abs(image).sum():
            return image
        x = mixer.propose(image, residual)
    warnings.warn(
        "the chain mixes too slowly for exact values to reach full accuracy", stacklevel=2
    )
    return x


class Chain:
    """The chain with these transitions, which it takes over and changes."""

    def __init__(self, transitions: sparse.csr_array) -> None:
        rows = np.repeat(
            np.arange(transitions.shape[0], dtype=np.int32), np.diff(transitions.indptr)
        )
        transitions.data[transitions.indices == rows] = 0
        transitions.eliminate_zeros()
        self._moves = transitions
        self._out = transitions.sum(axis=1)

    @cached_property
    def classes(self) -> Ints:
        """Each state's closed class, or -1 for a transient state."""
        count, labels = csgraph.connected_components(self._moves, connection="strong")
        origin = np.repeat(labels, np.diff(self._moves.indptr))
        closed = np.ones(count, bool)
        closed[origin[origin != labels[self._moves.indices]]] = False
        return np.where(closed, closed.cumsum() - 1, -1)[labels]

    def _generator(self, states: Ints) -> sparse.csr_array:
        return sparse.diags_array(self._out[states]) - self._moves[states][:, states]

    def _bordered(self, states: Ints, classes: Ints) -> tuple[linalg.SuperLU, Ints]:
        """I - P on closed classes, with a column of each replaced by the class's indicator."""
        n = len(states)
        _, pins, members = np.unique(classes, return_index=True, return_inverse=True)
        keep = np.ones(n)
        keep[pins] = 0
        indicators = sparse.csr_array((np.ones(n), (np.arange(n), pins[members])), (n, n))
        return _factor(self._generator(states) @ sparse.diags_array(keep) + indicators), pins

    def _stationary(self, states: Ints) -> Floats:
        """The stationary distribution of one closed class."""
        moves = self._moves if len(states) == len(self._out) else self._moves[states][:, states]
        weights = np.zeros(len(states))
        if len(states) <= _DENSE_STATES:
            kernels.eliminate(moves.toarray(), weights)
        elif cheap_to_factor(moves):
            factors, pins = self._bordered(states, self.classes[states])
            weights[pins] = 1
            weights = factors.solve(weights, "T")
        else:
            weights = _iterate(moves.T.tocsr(), self._out[states], weights)
        weights = np.maximum(weights, 0)
        return np.asarray(weights / weights.sum())

    def long_run(self, start: int) -> Floats:
        """The share of time in each state, for a run that begins in `start`."""
        reached = np.sort(
            csgraph.breadth_first_order(self._moves, start, return_predecessors=False)
        )
        transient, recurrent = (reached[(self.classes[reached] < 0) == side] for side in (1, 0))
        classes = self.classes[recurrent]
        shares = 1.0 * (np.bincount(classes) > 0)
        if shares.sum() > 1:
            visits = self._visits(transient, 1.0 * (transient == start), 0.0)
            shares = 1.0 * np.bincount(classes, (visits @ self._moves[transient])[recurrent])
        distribution = np.zeros(len(self._out))
        distribution[recurrent] = shares[classes]
        sizes = np.bincount(classes)
        members = np.split(recurrent[classes.argsort(kind="stable")], sizes.cumsum()[:-1])
        for states in (members[c] for c in np.flatnonzero(sizes > 1)):
            distribution[states] *= self._stationary(states)
        return np.asarray(distribution / distribution.sum())

    def _visits(self, states: Ints, entering: Floats, leak: float) -> Floats:
        """The expected visits to states that a run also leaves at the rate `leak`."""
        moves, out = self._moves[states][:, states], self._out[states] + leak
        if cheap_to_factor(moves):
            return np.asarray(_factor(sparse.diags_array(out) - moves).solve(entering, "T"))
        return _iterate(moves.T.tocsr(), out, entering)

    def discounted_visits(self, start: Floats, discount: float) -> Floats:
        """The discounted share of time in each state, from a distribution of start states."""
        leak = (1 - discount) / discount
        return np.maximum(self._visits(np.arange(len(start)), leak * start, leak), 0)

    def discounted_values(self, loss: Floats, discount: float) -> Floats:
        """The expected discounted loss from each state, by a sparse LU."""
        matrix = sparse.diags_array(1 - discount + discount * self._out) - discount * self._moves
        return np.asarray(_factor(matrix).solve(loss))

    def gain_and_bias(self, loss: Floats) -> tuple[Floats, Floats]:
        """Each state's average loss and differential value, by sparse LUs.

        The differential value is 0 in the first state of each closed class.
        """
        recurrent, transient = np.flatnonzero(self.classes >= 0), np.flatnonzero(self.classes < 0)
        gain, bias = np.zeros((2, len(loss)))
        factors, pins = self._bordered(recurrent, self.classes[recurrent])
        solution = factors.solve(loss[recurrent])
        gain[recurrent] = solution[pins][self.classes[recurrent]]
        solution[pins] = 0
        bias[recurrent] = solution
        if len(transient):
            factors, exits = _factor(self._generator(transient)), self._moves[transient]
            gain[transient] = solution_gain = (
                factors.solve(exits @ gain) if len(pins) > 1 else gain[recurrent[0]]
            )
            bias[transient] = factors.solve(loss[transient] - solution_gain + exits @ bias)
        return gain, bias
