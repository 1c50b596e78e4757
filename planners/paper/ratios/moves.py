"""Where some pairs of a state and a request lead in one step."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.events.model import events_of
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import as_ints, with_restarts
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks
from planners.common.constraints import Limits
from planners.paper.ratios.menus import Pairs

_BATCH = 2**10
_FEW_QUEUES = 6
"""With more, a step of discrete time has too many outcomes, and its probabilities count as
rates."""


class Moves(NamedTuple):
    """The moves of `Pairs`. With a discount they are those of the runs that restart.

    Attributes:
        states, own: The distinct states that occur, and the position of each pair's among them.
        drift: P − I for the usual requests, with a column for each of those states.
        costs: `(n, 1 + constraints)`: their loss and their costs.
        further_drift, further_costs: What the other requests add to these two.
    """

    states: Ints
    own: Ints
    drift: sparse.csr_array
    costs: Floats
    further_drift: sparse.csr_array
    further_costs: Floats


def looked_into(model: BaseModel) -> BaseModel:
    """The model whose moves stand for this one's."""
    events = events_of(model)
    return events.in_continuous_time() if events and len(model.bounds) > _FEW_QUEUES else model


def moves_of(
    model: BaseModel,
    limits: Limits,
    states: Ints,
    pairs: Pairs,
    discount: float | None,
    rng: np.random.Generator,
) -> Moves:
    """Those of these pairs. A state's two requests share one draw of where a restart leads."""
    index, n, gamma = StateIndex(states.shape[1]), len(states), discount or 1.0
    own, differing = index.add(states), np.flatnonzero(pairs.changes.any(axis=1))
    sources = np.append(np.arange(n), differing)
    requests, found = as_ints(np.vstack([pairs.usual, pairs.other[differing]])), []
    for part in chunks(len(sources), _BATCH):
        after, chances, costs = _describe(model, limits, states[sources[part]], requests[part])
        reached, open_ways = after[chances > 0], np.nonzero(chances)[0]
        found.append((part.start + open_ways, index.add(reached), chances[chances > 0], costs))
    rows, columns, chances, costs = map(np.concatenate, zip(*found, strict=True))
    restarts = index.add(with_restarts(model, states, 0.0, rng)) if discount else own

    def certain(columns: Ints) -> sparse.csr_array:
        return sparse.csr_array((np.ones(n), (np.arange(n), columns)), (n, index.size))

    onward = sparse.csr_array((gamma * chances, (rows, columns)), (len(sources), index.size))
    others = np.arange(n)
    others[differing] = np.arange(n, len(sources))
    drift = onward[:n] + (1 - gamma) * certain(restarts) - certain(own)
    further = onward[others] - onward[:n], costs[others] - costs[:n]
    return Moves(index.states, own, drift, costs[:n], *further)


def _describe(
    model: BaseModel, limits: Limits, states: Ints, requests: Ints
) -> tuple[Ints, Floats, Floats]:
    """The next states, their probabilities, and the loss and the costs."""
    if (events := events_of(model)) is None:
        loss, after, chances = model.describe_pairs(states, requests[:, 0])
        return after, chances, np.column_stack([loss, limits.costs(states, requests[:, 0])])
    after, chances, measures = events.describe(states, requests)
    if limits.weights is None:
        costs = limits.costs(states, events.actions.number(requests))
    else:
        costs = measures @ limits.weight_matrix.T
    return after, chances, np.column_stack([events.measures.loss(measures), costs])
