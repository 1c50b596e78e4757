"""The part of a model that lies within one step of some states."""

import numpy as np
from scipy import sparse

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import batch_size
from alp_gym.models.rows import mixing_matrix, sparse_rows, stack_rows
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks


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
        index = StateIndex.of(inner)
        self.n_inner = len(inner)
        self.n_actions = model.n_actions
        self.pair_state, self.pair_action = pair_state, pair_action

        def block(part: slice) -> tuple[Floats, sparse.csr_array, Ints]:
            """Some pairs' losses and rows, and the frontier that their extra columns stand for."""
            pairs = inner[self.pair_state[part]], self.pair_action[part]
            after, probabilities = model.successors(*pairs)
            after = after.reshape(-1, inner.shape[1])
            frontier = StateIndex(inner.shape[1])
            columns = index.find(after)
            outside = np.flatnonzero(columns < 0)
            columns[outside] = len(inner) + frontier.add(after[outside])
            width = len(inner) + frontier.size
            rows = sparse_rows(columns.reshape(probabilities.shape), probabilities, width)
            return model.loss(*pairs), rows, frontier.states

        parts = chunks(len(self.pair_state), batch_size(model, 1))
        losses, blocks, frontiers = zip(*model.map_batches(block, parts), strict=True)
        # Each block numbered its own frontier. These numbers now give way to common ones.
        for rows, frontier in zip(blocks, frontiers, strict=True):
            outside = np.flatnonzero(rows.indices >= len(inner))
            rows.indices[outside] = index.add(frontier)[rows.indices[outside] - len(inner)]
        self.states = index.states
        self.loss = np.concatenate(losses).astype(np.float64)
        self.transitions = stack_rows(blocks, index.size)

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
