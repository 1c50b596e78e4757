"""A network as a `Model`."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from alp_gym.models.protocol import UNBOUNDED, as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.networks import events
from alp_gym.networks.actions import Actions
from alp_gym.networks.description import Network
from alp_gym.networks.layout import lay_out, routing_matrix
from alp_gym.networks.load import require_stable
from alp_gym.support.arrays import Array, Bools, Floats, Ints, by_lane


class NetworkModel:
    """The decision problem of a network. Losses and drops are per unit of time.

    `numbered` says that the environment's action is one number, not an entry for each server.
    """

    def __init__(self, network: Network, numbered: bool = False) -> None:
        require_stable(network)
        self.network = network
        self.numbered = numbered
        self.layout = lay_out(network)
        self.actions = Actions(self.layout)
        self.bounds = tuple(self.layout.queues["buffer"].tolist())
        self.start = tuple(int(queue.start) for queue in network.queues)
        self.n_actions = self.actions.count
        self.arrival_rate = float(self.layout.queues["arrival"].sum())
        self._outcomes: dict[bytes, tuple[Ints, Floats]] = {}
        self._inflows: dict[bytes, tuple[Ints, Ints, Floats]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkModel, (self.network, self.numbered)

    def allowed(self, states: Ints) -> Bools:
        """Every action is allowed everywhere."""
        self.actions.require_listable()
        return np.ones((len(states), self.n_actions), bool)

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """Holding costs, plus the expected cost of rejections."""
        loss = states @ self.layout.queues["cost"]
        if self.layout.queues["reject"].any():
            loss = loss + self.drops(states, actions) @ self.layout.queues["reject"]
        return np.asarray(loss)

    def busy(self, states: Ints, actions: Ints) -> Ints:
        """`(n, activities)`: the servers that have a job to work on."""
        busy, state = by_lane(self.actions.allocations[actions]), by_lane(states)
        events.engage_lanes(self.layout, state, busy, np.empty_like(state))
        return as_ints(busy.T)

    def conserving(self, states: Ints) -> Bools:
        """`(n, actions)`: whether no server is left idle beside a job that it can serve."""
        kinds = StateIndex(len(self.bounds))  # longer queues are all alike in this
        numbers, states = kinds.add(np.minimum(states, self.capacity + 1)), kinds.states
        rows, actions = np.nonzero(self.allowed(states))
        net, busy = self.layout, self.busy(states[rows], actions)
        queue, pool = net.activities["queue"], net.activities["pool"]
        waiting = states[rows] > busy @ np.eye(len(net.queues), dtype=int)[queue]
        free = net.pools["count"] > np.add.reduceat(busy, net.pools["first"], axis=1)
        idle = (waiting[:, queue] & free[:, pool]).any(axis=1)
        return ~idle.reshape(len(states), self.n_actions)[numbers]

    @cached_property
    def idling_can_help(self) -> bool:
        """False when nothing is ever dropped and no service raises a job's expected cost."""
        cost = self.layout.queues["cost"]
        dearer = routing_matrix(self.layout) @ cost > cost * (1 + 1e-12)
        return bool(min(self.bounds) < UNBOUNDED or dearer.any())

    def drops(self, states: Ints, actions: Ints) -> Floats:
        """`(n, queues)`: the expected jobs dropped per unit of time."""
        drops = np.zeros(states.shape)
        near = np.flatnonzero((states + self.reach[1] > self.bounds).any(axis=1))
        if len(near):
            patterns, changes, probabilities = self._patterns(states[near], actions[near])
            excess = np.maximum((states[near] - self.bounds)[:, None] + changes[patterns], 0)
            drops[near] = np.einsum("nk,nkq->nq", probabilities[patterns], excess)
        return drops * self.layout.rate

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """The next states and their probabilities."""
        patterns, changes, probabilities = self._patterns(states, actions)
        after = np.empty((len(states), *changes.shape[1:]), np.int64)
        events.apply_changes(self.layout, as_ints(states), changes, patterns, after)
        return after, probabilities[patterns]

    def predecessors(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """The pairs that lead to each state. They depend only on which boundaries are near."""
        down, up = self.reach
        near = [np.minimum(states, self.capacity + up), np.minimum(self.bounds - states, down + 1)]
        kinds = StateIndex(2 * len(self.bounds))
        patterns = kinds.add(np.hstack(near))
        example = np.empty(kinds.size, np.int64)
        example[patterns] = np.arange(len(states))
        lists = []
        for kind, i in zip(kinds.states, example, strict=True):
            if (key := kind.tobytes()) not in self._inflows:
                self._inflows[key] = self._inflow(states[i])
            lists.append(self._inflows[key])
        offsets, actions, probabilities = (_stack(part) for part in zip(*lists, strict=True))
        before = np.empty((len(states), *offsets.shape[1:]), np.int64)
        events.apply_changes(self.layout, as_ints(states), offsets, patterns, before)
        return before, actions[patterns], probabilities[patterns]

    @cached_property
    def capacity(self) -> Ints:
        """How many servers may work on each queue."""
        net = self.layout
        counts = net.pools["count"][net.activities["pool"]]
        return as_ints(np.bincount(net.activities["queue"], counts, len(self.bounds)))

    @cached_property
    def reach(self) -> tuple[Ints, Ints]:
        """The most that each queue can fall and rise in one step."""
        rise = (self.layout.queues["arrival"] > 0) + self.capacity @ (
            routing_matrix(self.layout) > 0
        )
        if self.layout.discrete:
            return self.capacity, rise
        return np.minimum(self.capacity, 1), np.minimum(rise, 1)

    def _patterns(self, states: Ints, actions: Ints) -> tuple[Ints, Ints, Floats]:
        """Each pair's pattern of busy servers, and the outcomes of each pattern."""
        seen = StateIndex(len(self.layout.activities))
        patterns = seen.add(self.busy(states, actions))
        lists = []
        for busy in seen.states if len(states) else self.actions.allocations[:1]:
            if (key := busy.tobytes()) not in self._outcomes:
                self._outcomes[key] = events.outcomes(self.layout, busy.tolist())
            lists.append(self._outcomes[key])
        changes, probabilities = (_stack(part) for part in zip(*lists, strict=True))
        return patterns, changes, probabilities

    @cached_property
    def _moves(self) -> Ints:
        """Every change that a step can make, clipped ones included."""
        allocations = self.actions.allocations.tolist()
        changes = {
            tuple(c) for b in allocations for c in events.outcomes(self.layout, b)[0].tolist()
        }
        moves: set[tuple[int, ...]] = set()
        for change in changes:
            moves.update(itertools.product(*(range(min(c, 0), max(c, 0) + 1) for c in change)))
        return as_ints(sorted(moves))

    def _inflow(self, state: Ints) -> tuple[Ints, Ints, Floats]:
        """The offsets, actions and probabilities of one state's predecessors."""
        before = state - self._moves
        before = before[((before >= 0) & (before <= self.bounds)).all(axis=1)]
        rows, actions = np.nonzero(self.allowed(before))
        after, probabilities = self.successors(before[rows], actions)
        inflow = (probabilities * (after == state).all(axis=2)).sum(axis=1)
        keep = inflow > 0
        return before[rows[keep]] - state, actions[keep], inflow[keep]


def _stack(lists: tuple[Array, ...]) -> Array:
    """Arrays of different lengths as one, padded with zeros."""
    shape = (len(lists), max(1, *map(len, lists)), *lists[0].shape[1:])
    stacked = np.zeros(shape, lists[0].dtype)
    for row, entries in zip(stacked, lists, strict=True):
        row[: len(entries)] = entries
    return stacked
