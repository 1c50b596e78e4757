"""The Bellman operator of an explicit model."""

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
        self._parts = spans(self.size, table.transitions.nnz > _PARALLEL_ENTRIES)

    def by_state(self, cells: Array) -> Array:
        """The cells are the states."""
        return cells

    def lift(self, values: Floats | float) -> Floats:
        """A copy of values by state."""
        return np.zeros(self.size) + values

    def sweep(self, h: Floats, out: Floats) -> None:
        """`out = h + relaxation * (Th - h)`."""
        matrix = self._table.transitions
        model = (matrix.indptr, matrix.indices, matrix.data), self._table.first_row, self._loss
        parallel_map(
            lambda part: kernels.sweep_rows(*model, part, self._discount, self.relaxation, h, out),
            self._parts,
        )

    def actions(self, h: Floats) -> Ints:
        """Each state's greedy action."""
        values = self._loss + self._discount * (self._table.transitions @ h)
        return self._table.pair_action[best_rows(self._table, values)]
