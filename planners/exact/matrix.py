"""The Bellman operator of an explicit model, as compiled sweeps over a sparse matrix.

The matrix has a row for each pair of a state and an action, so (Th)(x) is the least entry of
ℓ + γPh among the rows of x. A sweep under a fixed policy reads only one row of each state.
Following each greedy policy for a few such sweeps is modified policy iteration (Puterman 1994,
chapter 6).
"""

import numpy as np

from alp_gym.support.arrays import Floats, Ints, first_least
from alp_gym.support.compiled import vector_inner, vector_kernel
from alp_gym.support.parallel import parallel_map, spans
from alp_gym.tabular.model import TabularModel
from planners.exact.bellman import TUNING, BellmanOperator

CsrArrays = tuple[Ints, Ints, Floats]
"""A CSR matrix's pointers, columns and entries."""


def best_rows(table: TabularModel, values: Floats, tie: float = 0.0) -> Ints:
    """For each state, its first row within `tie` of the least of these values."""
    return first_least(values, table.first_row[:-1], tie)


class MatrixOperator(BellmanOperator):
    """T for the rows of an explicit model.

    Args:
        table: The model.
        discount: γ.
        loss: The loss of each of the model's rows.
    """

    def __init__(self, table: TabularModel, discount: float, loss: Floats) -> None:
        self._table, self.size = table, table.n_states
        self._discount = discount
        self._loss = loss
        staying = table.transitions[np.arange(len(loss)), table.pair_state]
        self.relaxation = TUNING.damping / max(1 - float(staying.min()), TUNING.least_moving)
        self._row_steps = TUNING.damping / np.maximum(1 - discount * staying, TUNING.least_moving)
        self._greedy_rows = np.zeros(table.n_states, np.int64)

    def sweep(self, h: Floats, out: Floats) -> None:
        """See `BellmanOperator`."""
        matrix = self._table.transitions
        model = (matrix.indptr, matrix.indices, matrix.data), self._table.first_row, self._loss

        def sweep_part(states: tuple[int, int]) -> None:
            _sweep(*model, states, self._discount, self.relaxation, h, out, self._greedy_rows)

        parallel_map(sweep_part, spans(len(h), matrix.nnz > TUNING.parallel_entries))

    def follow(self, h: Floats, change: Floats, sweeps: int) -> int:
        """See `BellmanOperator`.

        These are Gauss-Seidel sweeps, in which a change reaches across the whole model. Unlike a
        plain sweep they move states unevenly, so the estimated gain is taken off the loss.
        """
        sweeps, rise = min(sweeps, TUNING.policy_sweeps), float(change.mean())
        h -= rise  # With a discount, the gain belongs to the level before the last sweep.
        rows = self._greedy_rows
        matrix = self._table.transitions[rows]
        chain = matrix.indptr, matrix.indices, matrix.data
        loss = self._loss[rows] - rise / self.relaxation
        for _ in range(sweeps // 2):
            _sweep_there_and_back(chain, loss, self._discount, self._row_steps[rows], h)
        return sweeps

    def actions(self, h: Floats) -> Ints:
        """See `BellmanOperator`."""
        values = self._loss + self._discount * (self._table.transitions @ h)
        return self._table.pair_action[best_rows(self._table, values, TUNING.tie)]


@vector_inner
def _expected_value(matrix: CsrArrays, row: int, h: Floats) -> float:
    """One entry of Ph."""
    pointers, columns, entries = matrix
    total = 0.0
    for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        total += entries[j] * h[np.uint32(columns[j])]
    return total


@vector_kernel
def _sweep(
    matrix: CsrArrays,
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
            value = loss[row] + discount * _expected_value(matrix, row, h)
            if value < best:
                best, chosen = value, row
        out[x] = h[x] + relaxation * (best - h[x])
        greedy[x] = chosen


@vector_kernel
def _sweep_there_and_back(
    matrix: CsrArrays, loss: Floats, discount: float, steps: Floats, h: Floats
) -> None:
    """Two Gauss-Seidel sweeps in place, on a matrix with one row for each state."""
    for turn in range(2 * len(h)):
        x = turn if turn < len(h) else 2 * len(h) - 1 - turn
        h[x] += steps[x] * (loss[x] + discount * _expected_value(matrix, x, h) - h[x])
