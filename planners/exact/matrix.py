"""The Bellman operator of an explicit model."""

import copy

import numpy as np

from alp_gym.models.tabular import TabularModel
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.parallel import parallel_map, spans
from planners.exact import kernels

_PARALLEL_ENTRIES = 400_000


def best_rows(table: TabularModel, values: Floats) -> Ints:
    """For each state, its first row with the least of these values."""
    least = np.minimum.reduceat(values, table.first_row[:-1])
    ties = np.flatnonzero(values == least[table.pair_state])
    return ties[np.searchsorted(ties, table.first_row[:-1])]


class MatrixOperator:
    """Minimises `loss`, which has an entry for each row."""

    cells = slice(None)

    def __init__(self, table: TabularModel, discount: float, loss: Floats) -> None:
        self._table, self._discount, self._loss = table, discount, loss
        self.size = table.n_states
        staying = table.transitions[np.arange(len(loss)), table.pair_state]
        self.relaxation = 0.95 / max(1 - float(staying.min()), 0.01)
        self._rows = table.transitions, table.first_row, loss

    def by_state(self, cells: Array) -> Array:
        """The cells are the states."""
        return cells

    def lift(self, values: Floats | float) -> Floats:
        """A copy of values by state."""
        return np.zeros(self.size) + values

    def sweep(self, h: Floats, out: Floats) -> None:
        """`out = h + relaxation * (Th - h)`."""
        matrix, first_row, loss = self._rows
        model = (matrix.indptr, matrix.indices, matrix.data), first_row, loss
        parallel_map(
            lambda part: kernels.sweep_rows(*model, part, self._discount, self.relaxation, h, out),
            spans(self.size, matrix.nnz > _PARALLEL_ENTRIES),
        )

    def following(self, h: Floats) -> "MatrixOperator":
        """The operator of the greedy policy alone, whose sweeps read one row of each state."""
        operator, rows = copy.copy(self), self._greedy_rows(h)
        operator._rows = self._table.transitions[rows], np.arange(self.size + 1), self._loss[rows]
        return operator

    def _greedy_rows(self, h: Floats) -> Ints:
        return best_rows(self._table, self._loss + self._discount * (self._table.transitions @ h))

    def actions(self, h: Floats) -> Ints:
        """Each state's greedy action."""
        return self._table.pair_action[self._greedy_rows(h)]
