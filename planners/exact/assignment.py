"""The Bellman operator of a menu with assigned options, in the notation of `menu` and `bellman`.

For the values h, a unit on option a changes a row's value by the price g_a = ℓ_a + γ P_a h. The
best efforts solve the transport problem

    minimise Σ_a g_a u_a  over whole numbers u ≥ 0,
    such that each decision uses at most its units, and each variable gives at most its supply.

Filling the cheapest option first is not optimal, since it may take the only variable that another
decision can claim. So the problem is solved as a flow of least cost, by successive shortest paths:

    repeat:
        find the cheapest path from a decision with a spare unit to a variable with spare supply,
            forwards along any options, and backwards, at the price −g_a, along those in use
        stop unless its price is negative
        move as many units along it as it can take
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.events.actions import JointActions
from alp_gym.events.table import NONE
from alp_gym.models.rows import sparse_rows
from alp_gym.support.arrays import Array, Bools, Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.parallel import parallel_map, spans
from planners.exact.bellman import ROUNDING, TUNING
from planners.exact.matrix import CsrArrays
from planners.exact.menu import Menu, without_staying

_NO_OPTION = -1


class _Problem(NamedTuple):
    """A menu as kernels read it. `loss` is as `Menu.costs` gives it, and the rest as in `Units`."""

    first_row: Ints
    row_moves: CsrArrays
    unit_moves: CsrArrays
    loss: Floats
    ends: Ints
    limits: Ints
    usable: Bools
    discount: float


class _Room(NamedTuple):
    """Working room for one transport problem. A *node* is a decision or a variable.

    Attributes:
        prices, efforts: g and u, by option.
        spare: What is left of each node's limit.
        distance, via: The price of the cheapest path to each node, and its last option.
    """

    prices: Floats
    efforts: Ints
    spare: Ints
    distance: Floats
    via: Ints


def _arrays(matrix: sparse.csr_array) -> CsrArrays:
    matrix.sum_duplicates()  # Otherwise SciPy may later reorder the entries, which are shared.
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data


class AssignmentOperator:
    """A `BellmanOperator` whose vectors have an entry for each state, and no padding.

    Args:
        menu: A menu with assigned options.
        actions: The model's actions.
        discount: γ.
        loss: The loss, as `Menu.costs` gives it.
    """

    cells = slice(None)
    relaxation = TUNING.damping
    follows_safely = True

    def __init__(self, menu: Menu, actions: JointActions, discount: float, loss: Floats) -> None:
        assert menu.units is not None
        self._table, self._units, self._actions = menu.table, menu.units, actions
        self.discount = discount
        moves = without_staying(menu.table.transitions, menu.table.pair_state)
        self._problem = _Problem(
            menu.table.first_row,
            _arrays(moves),
            _arrays(menu.units.moves),
            np.ascontiguousarray(loss),
            menu.units.ends,
            menu.units.limits,
            menu.units.actions != NONE,
            discount,
        )
        self._moves = sparse.vstack([moves, menu.units.moves], format="csr")
        self._rows = np.zeros(menu.table.n_states, np.int64)
        self._efforts = np.zeros((menu.table.n_states, len(menu.units.ends)), np.int64)

    def lift(self, values: Floats | float) -> Floats:
        """See `BellmanOperator`."""
        return np.zeros(self._table.n_states) + values

    def by_state(self, cells: Array) -> Array:
        """See `BellmanOperator`."""
        return cells

    def sweep(self, h: Floats, out: Floats, tie: float = 0.0) -> None:
        """See `BellmanOperator`. Within `tie`, earlier rows and more units at work are chosen."""
        options, nodes = len(self._units.ends), self._units.limits.shape[1]
        working = self._units.steps.sum(axis=1)  # The unit of a choice only moves.
        favour = tie * working / max(int(self._units.limits.max()), 1)

        def sweep_part(states: tuple[int, int]) -> None:
            room = _Room(
                prices=np.zeros(options),
                efforts=np.zeros(options, np.int64),
                spare=np.zeros(nodes, np.int64),
                distance=np.zeros(nodes),
                via=np.zeros(nodes, np.int64),
            )
            greedy = self._rows, self._efforts
            _residuals(self._problem, states, (tie, favour), h, out, greedy, room)

        parallel_map(sweep_part, spans(len(h), self._moves.nnz > TUNING.parallel_entries))
        out *= self.relaxation
        out += h

    def follow(self, h: Floats, change: Floats, sweeps: int) -> int:
        """See `BellmanOperator`.

        These are plain sweeps. Those of Gauss and Seidel can diverge under a policy that seldom
        leaves some states.
        """
        moves, loss = self.greedy_chain()
        leaving = 1 - self.discount + self.discount * moves.sum(axis=1)
        step = sparse.diags_array(1 - self.relaxation * leaving, format="csr")
        step += self.relaxation * self.discount * moves
        loss *= self.relaxation
        for _ in range(sweeps):
            np.add(step @ h, loss, out=h)
        return sweeps

    def greedy_chain(self) -> tuple[sparse.csr_array, Floats]:
        """The moves and the loss of the last sweep's policy."""
        (n_states, options), rows = self._efforts.shape, self._rows
        weights = np.column_stack([np.ones(n_states), self._efforts])
        of_units = len(self._problem.loss) + options * rows[:, None] + np.arange(options)
        mix = sparse_rows(np.column_stack([rows, of_units]), weights, self._moves.shape[0])
        moves = mix @ self._moves
        moves.data[moves.data < ROUNDING] = 0  # This is what is left of a rate that efforts cancel.
        return moves, np.einsum("xa,xa->x", weights, self._problem.loss[rows])

    def actions(self, h: Floats) -> Ints:
        """See `BellmanOperator`."""
        self.sweep(h, np.zeros_like(h), TUNING.tie)
        listed = self._actions.allocations_of(self._table.pair_action[self._rows])
        return self._actions.number(listed + self._efforts @ self._units.steps)


@inner
def _drift(moves: CsrArrays, row: int, h: Floats, x: int) -> float:
    """One entry of Ph − h, in which a level that neighbours share costs no digits."""
    pointers, columns, entries = moves
    total, here = 0.0, h[x]
    for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        total += entries[j] * (h[columns[j]] - here)
    return total


@inner
def _cheapest_path(ends: Ints, room: _Room) -> int:
    """The variable at which the cheapest path ends, by Bellman and Ford's method; or −1 if no path
    has a negative price."""
    prices, efforts, spare, distance, via = room
    for a in range(len(ends)):
        d, k = ends[a, 0], ends[a, 1]
        distance[d], via[d] = 0.0 if spare[d] > 0 else np.inf, _NO_OPTION
        distance[k] = np.inf
    changed = True
    while changed:
        changed = False
        for a in range(len(ends)):
            d, k = ends[a, 0], ends[a, 1]
            if prices[a] < 0 and distance[d] + prices[a] < distance[k]:
                distance[k], via[k], changed = distance[d] + prices[a], a, True
            elif efforts[a] > 0 and distance[k] - prices[a] < distance[d]:
                distance[d], via[d], changed = distance[k] - prices[a], a, True
    end, least = -1, 0.0
    for a in range(len(ends)):
        k = ends[a, 1]
        if spare[k] > 0 and distance[k] < least:
            end, least = k, distance[k]
    return end


@inner
def _move_units(ends: Ints, room: _Room, end: int) -> None:
    """Move as many units as can go along the path to `end`."""
    _, efforts, spare, _, via = room
    units, d = spare[end], ends[via[end], 0]
    while via[d] != _NO_OPTION:
        units = min(units, efforts[via[d]])
        d = ends[via[ends[via[d], 1]], 0]
    units = min(units, spare[d])
    spare[d] -= units
    spare[end] -= units
    forwards = via[end]
    while True:
        efforts[forwards] += units
        backwards = via[ends[forwards, 0]]
        if backwards == _NO_OPTION:
            return
        efforts[backwards] -= units
        forwards = via[ends[backwards, 1]]


@inner
def _assign(ends: Ints, limits: Ints, room: _Room) -> float:
    """Solve the transport problem for `room.prices` into `room.efforts`, and return its price.

    The prices first lose their last bits, so that the price of every path is an exact sum.
    Otherwise rounding could give a cycle a negative price, and the search would never end.
    """
    total = large = 0.0
    for node in range(len(limits)):
        room.spare[node] = limits[node]
    for a in range(len(ends)):
        room.efforts[a] = 0
        large -= 4 * min(room.prices[a], 0.0)
    for a in range(len(ends)):
        room.prices[a] = (room.prices[a] + large) - large
    while True:
        end = _cheapest_path(ends, room)
        if end < 0:
            break
        _move_units(ends, room, end)
    for a in range(len(ends)):
        total += room.efforts[a] * room.prices[a]
    return total


@kernel
def _residuals(
    problem: _Problem,
    states: tuple[int, int],
    ties: tuple[float, Floats],
    h: Floats,
    out: Floats,
    greedy: tuple[Ints, Ints],
    room: _Room,
) -> None:
    """`out = Th − h` in a range of states, and each one's `greedy` row and efforts.

    `ties` holds by how much a later row must be better, and what is taken off each option's price.
    """
    loss, discount, options = problem.loss, problem.discount, len(problem.ends)
    (tie, favour), (rows, efforts) = ties, greedy
    for x in range(states[0], states[1]):
        best = np.inf
        for row in range(problem.first_row[x], problem.first_row[x + 1]):
            for a in range(options):
                drift = _drift(problem.unit_moves, row * options + a, h, x)
                room.prices[a] = loss[row, 1 + a] + discount * drift
                room.prices[a] -= favour[a] * problem.usable[row, a]
            value = loss[row, 0] + discount * _drift(problem.row_moves, row, h, x)
            value += _assign(problem.ends, problem.limits[row], room)
            if value < best - tie:
                best, rows[x] = value, row
                for a in range(options):
                    efforts[x, a] = room.efforts[a]
        out[x] = best - (1 - discount) * h[x]
