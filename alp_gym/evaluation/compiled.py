"""The compiled simulator, for the project's policies on networks."""

import threading
from typing import Any

import numpy as np

from alp_gym.evaluation import kernels
from alp_gym.evaluation.chains import Chains
from alp_gym.evaluation.measures import network_measures
from alp_gym.models.state_index import StateIndex
from alp_gym.networks import scoring
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints

MAX_CACHED_QUEUES = 6
"""With more queues, states seldom recur and a cache is of no use."""
_TILE_STATES = 100
_CACHE_BYTES = 60e6


class _Cache:
    """A policy's decisions in the states seen so far, filled a tile of the grid at a time."""

    def __init__(self, model: NetworkModel, policy: Policy) -> None:
        self._model, self._policy = model, policy
        n = len(model.bounds)
        self._side = int(_TILE_STATES ** (1 / n))
        self._tile = np.indices((self._side,) * n).reshape(n, -1).T
        self._width = model.n_actions if model.layout.discrete else len(model.layout.activities)
        self._clear()
        if len(usual := policy.usual_states()):
            self._add(usual)

    def _clear(self) -> None:
        self._index = StateIndex(len(self._model.bounds))
        self._table = np.empty((0, self._width), np.float32)

    @property
    def decisions(self) -> kernels.Decisions:
        allocations = self._model.actions.allocations
        return kernels.Decisions(self._index.slots, self._index.rows, self._table, allocations)

    def add_around(self, states: Ints) -> None:
        if self._table.nbytes + self._index.rows.nbytes > _CACHE_BYTES:
            self._clear()
        corners = StateIndex.of(states - states % self._side).states
        states = (corners[:, None] + self._tile).reshape(-1, states.shape[1])
        self._add(
            states[(states <= self._model.bounds).all(axis=1) & (self._index.find(states) < 0)]
        )

    def _add(self, states: Ints) -> None:
        rows = self._index.add(states)
        if len(self._table) < len(self._index.rows):
            self._table = np.resize(self._table, (len(self._index.rows), self._width))
        self._table[rows] = self._decide(states)

    def _decide(self, states: Ints) -> Floats:
        probabilities = self._policy.probabilities(states)
        if self._model.layout.discrete:
            return probabilities.cumsum(axis=1)
        rows, actions = np.nonzero(probabilities)
        busy = self._model.busy(states[rows], actions) * probabilities[rows, actions, None]
        return np.add.reduceat(busy, np.searchsorted(rows, np.arange(len(states))))


class CompiledSimulator:
    """A `Simulator` that leaves compiled code only to ask a policy about new states."""

    parallel = True
    lanes = 1
    budget = 2**29

    def __init__(self, model: NetworkModel, policy: Policy) -> None:
        self.model, self.policy = model, policy
        self._caches: dict[int, _Cache] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledSimulator, (self.model, self.policy)

    def run(self, chains: Chains, steps: int, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`."""
        net, count = self.model.layout, len(chains)
        n, m = len(net.queues), len(net.activities)
        intervals = max(samples, 1)
        tally = kernels.Tally(
            np.zeros(count, np.int64),
            np.full(count, float(steps // intervals)),
            np.zeros((count, n)),
            np.zeros((count, n)),
            np.zeros((count, m)),
            np.empty((count, samples, n), np.int32),
        )
        room = kernels.Room(
            np.empty(m),
            np.empty(m),
            np.empty(m, np.int64),
            np.empty(n, np.int64),
            scoring.new_spare(net),
            np.empty(2 * n),
        )

        def go_on(rule: scoring.Scores, decisions: kernels.Decisions) -> None:
            head = net, rule, decisions, chains.states, chains.streams
            if net.discrete:
                kernels.run_slots(*head, tally, room, steps // intervals)
            else:
                kernels.run_events(*head, chains.clocks, tally, room, steps // intervals)

        if isinstance(self.policy, ScorePolicy):
            go_on(self.policy.rule, _NO_DECISIONS)
        else:
            cache = self._cache()
            go_on(_NO_RULE, cache.decisions)
            while (stopped := tally.taken < intervals).any():
                cache.add_around(chains.states[stopped])
                go_on(_NO_RULE, cache.decisions)
        return network_measures(self.model, tally.lengths, tally.drops, tally.busy), tally.trace

    def _cache(self) -> _Cache:
        """This thread's cache."""
        if (thread := threading.get_ident()) not in self._caches:
            self._caches[thread] = _Cache(self.model, self.policy)
        return self._caches[thread]


_NO_RULE = scoring.linear_scores(np.zeros(0), np.zeros((0, 0)))
_NO_DECISIONS = kernels.Decisions(
    np.zeros(0, np.int32),
    np.zeros((0, 0), np.int32),
    np.zeros((0, 0), np.float32),
    np.zeros((0, 0), np.int64),
)
