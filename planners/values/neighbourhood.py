"""The part of a model that lies within one step of some states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.events.box import Box
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import batch_size
from alp_gym.models.rows import mixing_matrix, sparse_rows, stack_rows
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import parallel_map

_POINTS_PER_PAIR = 64
"""A box with more points would take longer to scan, and more memory, than a hash table."""


class Neighbourhood:
    """Pairs of some distinct *inner* states, and where they lead.

    Args:
        model: The model.
        inner: The inner states.
        pair_state, pair_action: The pairs to take in, each with its position in `inner`.

    Attributes:
        states: The inner states, and then the *frontier*: their other successors.
        pair_state, pair_action, loss, transitions: As in a `TabularModel`, over `states`.
    """

    def __init__(self, model: BaseModel, inner: Ints, pair_state: Ints, pair_action: Ints) -> None:
        self.n_inner = len(inner)
        self.n_actions = model.n_actions
        self.pair_state, self.pair_action = pair_state, pair_action
        box = Box.around(model, inner, _POINTS_PER_PAIR * len(pair_state))
        numbering = _Hashed(model, inner) if box is None else _Direct(box, inner)

        def block(part: slice) -> tuple[Floats, Any]:
            pairs = inner[pair_state[part]], pair_action[part]
            return model.loss(*pairs), numbering.rows(*pairs)

        parts = chunks(len(pair_state), batch_size(model, 1))
        losses, blocks = zip(*model.map_batches(block, parts), strict=True)
        self.loss = np.concatenate(losses).astype(np.float64)
        self.states, self.transitions = numbering.join(blocks)

    def by_state(self, pair_values: Floats) -> Floats:
        """`(inner states, actions)`, with +inf where an action is not allowed."""
        table = np.full((self.n_inner, self.n_actions), np.inf)
        table[self.pair_state, self.pair_action] = pair_values
        return table

    def following(self, probabilities: Floats) -> sparse.csr_array:
        """The matrix that averages pairs into inner states, with a policy's probabilities."""
        weights = probabilities[self.pair_state, self.pair_action]
        matrix = mixing_matrix(self.pair_state, weights, self.n_inner)
        matrix.eliminate_zeros()
        return matrix


class _Hashed:
    """Numbers the successors of any model, through a hash table."""

    def __init__(self, model: BaseModel, inner: Ints) -> None:
        self._model, self._index = model, StateIndex.of(inner)

    def rows(self, states: Ints, actions: Ints) -> tuple[sparse.csr_array, Ints]:
        """Some pairs' rows, and the frontier that their extra columns stand for."""
        after, probabilities = self._model.successors(states, actions)
        after, n = after.reshape(-1, states.shape[1]), self._index.size
        frontier = StateIndex(states.shape[1])
        columns = self._index.find(after)
        outside = np.flatnonzero(columns < 0)
        columns[outside] = n + frontier.add(after[outside])
        rows = sparse_rows(columns.reshape(probabilities.shape), probabilities, n + frontier.size)
        return rows, frontier.states

    def join(self, blocks: Sequence[Any]) -> tuple[Ints, sparse.csr_array]:
        """All states and all rows. Each block's own numbers give way to common ones."""
        index, n = self._index, self._index.size
        for rows, frontier in blocks:
            outside = np.flatnonzero(rows.indices >= n)
            rows.indices[outside] = index.add(frontier)[rows.indices[outside] - n]
        return index.states, stack_rows([rows for rows, _ in blocks], index.size)


class _Direct:
    """The same through an array with an entry for each point of a box, which is quicker."""

    def __init__(self, box: Box, inner: Ints) -> None:
        self._box, self._inner = box, inner
        self._reached = np.zeros(box.size, bool)

    def rows(self, states: Ints, actions: Ints) -> tuple[Floats, Ints, Ints]:
        """Some pairs' rows over the points of the box."""
        rows = self._box.successors(states, actions)
        self._reached[rows[1]] = True
        return rows

    def join(self, blocks: Sequence[Any]) -> tuple[Ints, sparse.csr_array]:
        """All states and all rows."""
        known = self._box.numbers(self._inner)
        self._reached[known] = False
        (frontier,) = np.nonzero(self._reached)
        states = np.vstack([self._inner, self._box.points(frontier)])
        numbers = np.empty(self._box.size, np.int32)
        numbers[np.append(known, frontier)] = np.arange(len(states))
        starts = np.cumsum([0, *(len(block[0]) for block in blocks)])
        entries, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int32)

        def place(b: int) -> Ints:
            own, (chances, points, pointers) = slice(starts[b], starts[b + 1]), blocks[b]
            entries[own], columns[own] = chances, numbers.take(points)
            return np.asarray(pointers[1:] + own.start)

        ends = np.concatenate([[0], *parallel_map(place, range(len(blocks)))]).astype(np.int32)
        return states, sparse.csr_array((entries, columns, ends), (len(ends) - 1, len(states)))
