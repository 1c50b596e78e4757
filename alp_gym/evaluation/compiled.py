"""The compiled simulator, for the project's policies on networks."""

import threading
from typing import Any

import numpy as np

from alp_gym.evaluation import kernels
from alp_gym.evaluation.chains import Chains
from alp_gym.evaluation.measures import network_measures
from alp_gym.models.protocol import as_ints, count_states, grid_numbers, grid_shape
from alp_gym.models.state_index import StateIndex
from alp_gym.networks import scoring
from alp_gym.networks.events import new_lanes
from alp_gym.networks.layout import Layout
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints, by_lane, chunks

MAX_CACHED_QUEUES = 6
"""With more queues, states seldom recur and a cache is of no use."""
_TILE_STATES = 100
_RECENT = 2**19
_CACHE_BYTES = 60e6


class _Cache:
    """A policy's decisions in the states seen so far, filled a tile of the grid at a time."""

    def __init__(self, model: NetworkModel, policy: Policy) -> None:
        self._model, self._policy = model, policy
        n = len(model.bounds)
        self._side = int(_TILE_STATES ** (1 / n))
        self._tile = np.indices((self._side,) * n).reshape(n, -1).T
        self._width = model.n_actions if model.layout.discrete else len(model.layout.activities)
        numbered = count_states(model) < 2.0 ** (62 - kernels.ROW_BITS)
        self._strides = (
            1.0 * grid_numbers(grid_shape(model), np.eye(n)) if numbered else np.zeros(0)
        )
        self._clear()
        self._add(policy.usual_states())

    def _clear(self) -> None:
        self._index = StateIndex(len(self._model.bounds))
        self._recent = np.full(_RECENT, -1)
        self._table = np.empty((0, self._width), np.float32)

    @property
    def decisions(self) -> kernels.Decisions:
        allocations = self._model.actions.allocations
        return kernels.Decisions(
            self._index.slots,
            self._index.rows,
            self._table,
            allocations,
            self._strides,
            self._recent,
        )

    def add_around(self, states: Ints) -> None:
        if self._table.nbytes + self._index.rows.nbytes > _CACHE_BYTES:
            self._clear()
        states = states[self._index.find(states) < 0]
        corners = StateIndex.of(states - states % self._side).states
        states = (corners[:, None] + self._tile).reshape(-1, states.shape[1])
        self._add(
            states[(states <= self._model.bounds).all(axis=1) & (self._index.find(states) < 0)]
        )

    def _add(self, states: Ints) -> None:
        if not len(states):
            return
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


class _Block:
    """Some of the runs, as the lanes of one kernel. Spare lanes repeat the first runs."""

    def __init__(self, net: Layout, chains: Chains, part: slice, steps: int, samples: int) -> None:
        self._net, self._chains, self._part = net, chains, part
        rows = np.resize(np.arange(part.start, part.stop), kernels.LANES)
        self._run = new_lanes(net, kernels.LANES, chains.streams.shape[1])
        self._run.state[:], self._run.streams[:] = chains.states[rows].T, chains.streams[rows].T
        self._clocks = by_lane(chains.clocks[rows])
        self._desk = scoring.new_desk(net, kernels.LANES)
        self._intervals = max(samples, 1)
        interval = float(steps // self._intervals)
        self._tally = kernels.Tally(
            np.zeros(kernels.LANES, np.int64),
            np.full(kernels.LANES, interval),
            np.zeros_like(self._run.state),
            np.zeros_like(self._run.busy),
            np.empty((kernels.LANES, samples, len(net.queues)), np.int32),
            chains.states[rows],
            interval,
        )

    @property
    def waiting(self) -> Ints:
        """The states of the lanes that have not finished."""
        return as_ints(self._run.state.T[self._tally.taken < self._intervals])

    def go_on(self, rule: scoring.Scores, decisions: kernels.Decisions) -> None:
        self._run.live[:] = self._tally.taken < self._intervals
        arguments = self._net, rule, decisions, self._run, self._desk, self._tally
        if self._net.discrete:
            kernels.run_slots(*arguments)
        else:
            kernels.run_events(*arguments, self._clocks)

    def finish(self) -> tuple[Floats, Floats, Floats, Ints]:
        """Update the runs. Returns their sums of lengths, drops and busy servers, and the trace."""
        chains, part, real = self._chains, self._part, slice(self._part.stop - self._part.start)
        chains.states[part], chains.streams[part] = (
            self._run.state.T[real],
            self._run.streams.T[real],
        )
        chains.clocks[part] = self._clocks.T[real]
        tally = self._tally
        return tally.lengths.T[real], self._run.drops.T[real], tally.busy.T[real], tally.trace[real]


class CompiledSimulator:
    """A `Simulator` that leaves compiled code only to ask a policy about new states."""

    parallel = True

    def __init__(self, model: NetworkModel, policy: Policy) -> None:
        self.model, self.policy = model, policy
        self.budget = 2**29 if model.layout.simple else 2**27  # sharing out servers is slower
        self._caches: dict[int, _Cache] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledSimulator, (self.model, self.policy)

    def run(self, chains: Chains, steps: int, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`. In continuous time, `steps=0` samples after every event."""
        parts = chunks(len(chains), kernels.LANES)
        blocks = [_Block(self.model.layout, chains, part, steps, samples) for part in parts]
        if isinstance(self.policy, ScorePolicy):
            for block in blocks:
                block.go_on(self.policy.rule, _NO_DECISIONS)
        else:
            cache, unfinished = self._cache(), blocks
            while unfinished:
                cache.add_around(np.concatenate([block.waiting for block in unfinished]))
                for block in unfinished:
                    block.go_on(_NO_RULE, cache.decisions)
                unfinished = [block for block in unfinished if len(block.waiting)]
        *sums, trace = map(np.concatenate, zip(*(b.finish() for b in blocks), strict=True))
        return network_measures(self.model, *sums), trace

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
    np.zeros(0),
    np.zeros(0, np.int64),
)
