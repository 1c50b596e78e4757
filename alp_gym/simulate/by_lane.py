"""The compiled simulator, for the project's policies in a table of events."""

import threading
from typing import Any

import numpy as np

from alp_gym.events import scoring
from alp_gym.events.clocks import new_clocks
from alp_gym.events.decisions import NO_DECISIONS, NO_RULE, Decisions
from alp_gym.events.model import EventModel
from alp_gym.events.rates import new_lanes
from alp_gym.models.protocol import as_ints
from alp_gym.policies.base import Policy
from alp_gym.simulate import lane_loops, local
from alp_gym.simulate.cache import DecisionCache
from alp_gym.simulate.chains import Chains
from alp_gym.support.arrays import Floats, Ints, by_lane, chunks

_MOST_LANES = 2 * lane_loops.LANES
"""Where a thread has so many runs, a kernel takes them all at once, which saves an eighth."""


class _Block:
    """Some of the runs, as the lanes of one kernel."""

    def __init__(
        self, model: EventModel, chains: Chains, rows: slice, steps: int, samples: int
    ) -> None:
        table, lanes = model.table, rows.stop - rows.start
        self._table, self._chains, self._part = table, chains, rows
        self._run = new_lanes(table, lanes, chains.streams.shape[1])
        self._run.state[:], self._run.streams[:] = chains.states[rows].T, chains.streams[rows].T
        self._clocks = new_clocks(by_lane(chains.clocks[rows]), model.clock_laws)
        self._room = scoring.new_workspace(table, lanes)
        self._intervals = max(samples, 1)
        interval = float(steps // self._intervals)
        self._tally = lane_loops.Tally(
            taken=np.zeros(lanes, np.int64),
            left=np.full(lanes, interval),
            state=np.zeros_like(self._run.state),
            effort=np.zeros_like(self._run.effort),
            trace=np.empty((lanes, samples, len(table.bounds)), np.int32),
            rung=np.empty((lanes, samples if interval == 0 else 0), np.int32),
            lookups=chains.states[rows].copy(),
            interval=interval,
        )

    @property
    def waiting(self) -> Ints:
        """The states of the lanes that have not finished."""
        return as_ints(self._run.state.T[self._tally.taken < self._intervals])

    def go_on(self, rule: scoring.ScoreRule, decisions: Decisions) -> None:
        self._run.live[:] = self._tally.taken < self._intervals
        arguments = self._table, rule, decisions, self._run, self._room, self._tally
        # Only steps show the states in which a policy decides, before their commitments.
        traces_commitments = self._table.instants is not None and self._tally.trace.shape[1] > 0
        if self._table.discrete or (traces_commitments and self._clocks.laws is None):
            lane_loops.run_slots(*arguments)
        else:
            lane_loops.run_clocks(*arguments, self._clocks)

    def go_on_locally(self, rule: scoring.ScoreRule, reach: local.Reach) -> None:
        arguments = self._run, self._room, self._tally, self._clocks, local.new_agenda(self._table)
        local.run_locally(self._table, rule, reach, *arguments)

    def finish(self) -> tuple[Floats, Floats, Floats, Ints, Ints]:
        """Update the runs. Returns their sums of each kind of quantity, and their two traces."""
        chains, run, tally, part = self._chains, self._run, self._tally, self._part
        chains.states[part], chains.streams[part] = run.state.T, run.streams.T
        chains.clocks[part] = self._clocks.work.T
        counts = run.counts.T * self._table.step_rate
        return tally.state.T, tally.effort.T, counts, tally.trace, tally.rung


class CompiledSimulator:
    """A `Simulator` that leaves compiled code only to ask a policy about new states."""

    parallel = True

    def __init__(self, model: EventModel, policy: Policy) -> None:
        self.model, self.policy, self.outside = model, policy, policy.outside
        self.budget = 2**29 if model.table.simple else 2**27  # sharing out units is slower
        self._caches: dict[int, DecisionCache] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledSimulator, (self.model, self.policy)

    def run(self, chains: Chains, steps: int, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`."""
        return self._simulate(chains, steps, samples)[:2]

    def follow_events(self, chains: Chains, events: int) -> tuple[Floats, Ints, Ints]:
        """In continuous time, continue each run in place for so many events.

        Returns the sums of the measures, the state after each event `(runs, events, d)`, and the
        clock that rang for it `(runs, events)`.
        """
        return self._simulate(chains, 0, events)

    def _simulate(self, chains: Chains, steps: int, samples: int) -> tuple[Floats, Ints, Ints]:
        rule = self.policy.score_rule
        reach = local.reach_of(self.model, rule) if rule and steps >= max(samples, 1) else None
        parts = chunks(len(chains), 1 if reach else _MOST_LANES)
        blocks = [_Block(self.model, chains, part, steps, samples) for part in parts]
        if rule and reach:
            for block in blocks:
                block.go_on_locally(rule, reach)
        elif rule:
            for block in blocks:
                block.go_on(rule, NO_DECISIONS)
        else:
            cache, unfinished = self._cache(), blocks
            while unfinished:
                cache.add_around(np.concatenate([block.waiting for block in unfinished]))
                for block in unfinished:
                    block.go_on(NO_RULE, cache.decisions)
                unfinished = [block for block in unfinished if len(block.waiting)]
        *sums, trace, rung = map(np.concatenate, zip(*(b.finish() for b in blocks), strict=True))
        return self.model.to_measures(*sums), trace, rung

    def _cache(self) -> DecisionCache:
        """This thread's cache."""
        if (thread := threading.get_ident()) not in self._caches:
            draws = self.model.table.instants is not None
            self._caches[thread] = DecisionCache(self.model, self.policy, draws)
        return self._caches[thread]
