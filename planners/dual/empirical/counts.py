"""An explicit model that is estimated from draws: a sample average approximation.

All the actions of a state meet the same random numbers, so the differences between them have little
noise. A state that has been seen, but has had no draws, stands for the nearest that has had some.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from alp_gym.models.base import BaseModel
from alp_gym.models.rows import stack_rows
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks
from planners.dual.empirical.constants import EMPIRICAL
from planners.dual.empirical.even_draws import EvenDraws


@dataclass(frozen=True)
class Counts:
    """What the draws have shown.

    Attributes:
        states: Those that have been seen, in the order of their first sight. The first `size` are
            *listed*, and have a pair for each allowed action.
        pair_state, pair_action: The pairs, by state.
        moves, losses: For each pair, how often each next state was drawn, and its summed loss.
        offset: Where the `EvenDraws` begin. Each state has 2³² of them to itself.
    """

    states: Ints
    pair_state: Ints
    pair_action: Ints
    moves: sparse.csr_array
    losses: Floats
    offset: int

    @classmethod
    def begin(cls, starts: Ints, rng: np.random.Generator) -> "Counts":
        """With these distinct states seen, and none listed."""
        none = np.zeros(0, np.int64)
        moves, offset = sparse.csr_array((0, len(starts))), int(rng.integers(2**52))
        return cls(starts, none, none, moves, np.zeros(0), offset)

    @property
    def size(self) -> int:
        """The number of listed states."""
        return int(self.pair_state[-1]) + 1 if len(self.pair_state) else 0

    def grown(
        self, model: BaseModel, reach: int, most_pairs: int, rng: np.random.Generator
    ) -> tuple["Counts", bool]:
        """With the states listed that lie up to `reach` steps further, and whether all had room."""
        index, size, fits = StateIndex.of(self.states), self.size, True
        layers = [(self.pair_state, self.pair_action, self.moves, self.losses)]
        room = most_pairs - len(self.pair_state)
        while len(layers) <= reach and size < index.size:
            if not (fits := index.size - size <= room):
                break
            states = index.stored[size:].astype(np.int64)
            rows, actions = _pairs_of(model, states, room)
            if not (fits := (room := room - len(rows)) >= 0):
                break
            each = np.clip(EMPIRICAL.layer_draws // len(rows), *EMPIRICAL.first_draws)
            draws, places = np.full(len(states), each), self._places(size, index.size)
            drawn = _drawn(model, index, states, rows, actions, draws, places, rng)
            layers.append((rows + size, actions, *drawn))
            size += len(states)
        owners, numbers, moves, losses = zip(*layers, strict=True)
        pairs = np.concatenate(owners), np.concatenate(numbers)
        drawn = stack_rows(moves, index.size), np.hstack(losses)
        return Counts(index.states, *pairs, *drawn, self.offset), fits

    def _places(self, first: int, end: int) -> Ints:
        return self.offset + (np.arange(first, end) << 32)

    def with_draws(self, model: BaseModel, draws: Ints, rng: np.random.Generator) -> "Counts":
        """With so many more draws for each action of each listed state."""
        index, pairs = StateIndex.of(self.states), (self.pair_state, self.pair_action)
        taken = self.moves.sum(axis=1)[np.searchsorted(self.pair_state, np.arange(self.size))]
        places = self._places(0, self.size) + taken.astype(np.int64)
        moves, losses = _drawn(model, index, self.states[: self.size], *pairs, draws, places, rng)
        moves += stack_rows([self.moves], index.size)
        return replace(self, states=index.states, moves=moves, losses=self.losses + losses)

    def estimate(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """For each pair: its chances of the listed states, its mean loss, and the chance of a next
        state that is not listed."""
        size, moves, draws = self.size, self.moves, self.moves.sum(axis=1)
        nearest = KDTree(self.states[:size]).query(self.states[size:])[1]
        columns = np.append(np.arange(size), nearest)[moves.indices].astype(np.int32)
        chances = moves.data / draws.repeat(np.diff(moves.indptr))
        matrix = sparse.csr_array((chances, columns, moves.indptr), (len(draws), size))
        return matrix, self.losses / draws, moves @ (np.arange(moves.shape[1]) >= size) / draws

    def to_record(self) -> dict[str, Any]:
        """As arrays."""
        return vars(self) | {"moves": [self.moves.data, self.moves.indices, self.moves.indptr]}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Counts":
        """The inverse of `to_record`."""
        shape = len(record["losses"]), len(record["states"])
        moves = sparse.csr_array(tuple(record["moves"]), shape)
        moves.check_format()
        return cls(**record | {"moves": moves})


def _pairs_of(model: BaseModel, states: Ints, room: int) -> tuple[Ints, Ints]:
    """The row and the number of each allowed action. It stops once there are more than `room`."""
    found = [np.zeros((2, 0), np.int64)]
    for part in chunks(len(states), 1 + 2**20 // model.n_actions):
        if not (allowed := model.allowed(states[part])).any(axis=1).all():
            stuck = states[part][allowed.any(axis=1).argmin()]
            raise ValueError(f"state {stuck.tolist()} has no allowed action")
        found.append(np.add(np.nonzero(allowed), [[part.start], [0]]))
        if (room := room - found[-1].shape[1]) < 0:
            break
    rows, actions = np.hstack(found)
    return rows, actions


def _drawn(
    model: BaseModel,
    index: StateIndex,
    states: Ints,
    rows: Ints,
    actions: Ints,
    draws: Ints,
    places: Ints,
    rng: np.random.Generator,
) -> tuple[sparse.csr_array, Floats]:
    """The moves and the losses of the pairs `(states[rows], actions)`. New states join the index.

    Each state has so many `draws`, from its place in the sequence of `EvenDraws`. Call k has each
    state's k-th action in the same row. A state with fewer repeats its last.
    """
    firsts, sizes = np.searchsorted(rows, np.arange(len(states))), np.bincount(rows)
    owners, losses, found = np.arange(len(states)).repeat(draws), np.zeros(len(rows)), []
    places = (places + draws - draws.cumsum())[owners] + np.arange(len(owners))
    for part in chunks(len(owners), EMPIRICAL.batch):
        own, luck = owners[part], (int(rng.integers(2**62)), places[part])
        for k in range(sizes[own].max()):
            pairs, real = firsts[own] + np.minimum(k, sizes[own] - 1), k < sizes[own]
            after, loss = model.draw(states[own], actions[pairs], EvenDraws(*luck))
            losses += np.bincount(pairs[real], loss[real], len(rows))
            found.append((pairs[real], index.add(after[real])))
    pairs, numbers = map(np.concatenate, zip(*found, strict=True))
    moves = sparse.csr_array((np.ones(len(pairs)), (pairs, numbers)), (len(rows), index.size))
    return moves, losses
