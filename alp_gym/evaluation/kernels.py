"""The compiled simulators of a network.

A policy is either a rule of scores, worked out in place, or a cache of its decisions. A run
that meets a state which the cache lacks stops there, to be continued when it has been added.
"""

import math
from typing import NamedTuple

import numpy as np

from alp_gym.models.state_index import locate
from alp_gym.networks.events import advance, destination, engage
from alp_gym.networks.layout import LEAVE, Layout
from alp_gym.networks.scoring import Scores, assign, score_state
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel, uniform


class Decisions(NamedTuple):
    """A `StateIndex` and, for each of its states, a row of `table`.

    In discrete time the row holds the cumulative probabilities of the rows of `allocations`.
    In continuous time it holds the efforts. Without `slots`, the rule of scores decides.
    """

    slots: Array
    rows: Ints
    table: Floats
    allocations: Ints


class Tally(NamedTuple):
    """For each run: its progress, its sums over steps, and its sampled states."""

    taken: Ints  # finished intervals
    left: Floats  # steps to the end of this interval
    lengths: Floats
    drops: Floats
    busy: Floats
    trace: Ints


class Room(NamedTuple):
    """Working arrays."""

    score: Floats
    effort: Floats
    busy: Ints
    jobs: Ints
    spare: Ints
    rates: Floats


@inner
def _draw_servers(net: Layout, effort: Floats, busy: Ints, streams: Array) -> None:
    """Turn efforts into servers, with a draw for each lone server that randomises."""
    split = False
    for a in range(len(busy)):
        busy[a] = int(effort[a])
        split |= busy[a] != effort[a]
    if split:
        for pool in net.pools:
            level = uniform(streams, 1)
            for a in range(pool.first, pool.last):
                busy[a] = 0 <= level < effort[a]
                level -= effort[a]


@inner
def _end_interval(tally: Tally, c: int, state: Ints, interval: int) -> None:
    if tally.trace.shape[1]:
        for k in range(len(state)):
            tally.trace[c, tally.taken[c], k] = state[k]
    tally.taken[c] += 1
    tally.left[c] = interval


@kernel
def run_slots(
    net: Layout,
    rule: Scores,
    cache: Decisions,
    states: Ints,
    streams: Array,
    tally: Tally,
    room: Room,
    interval: int,
) -> None:
    """Discrete time: continue each run, slot by slot, to the end of its last interval."""
    busy = room.busy
    for c in range(len(states)):
        state, stream = states[c], streams[c]
        lengths, drops, worked = tally.lengths[c], tally.drops[c], tally.busy[c]
        while tally.taken[c] < max(tally.trace.shape[1], 1):
            if len(cache.slots):
                row = cache.slots[locate(cache.slots, cache.rows, states, c)]
                if row < 0:
                    break
                level, action = uniform(stream, 1), 0
                for a in range(cache.table.shape[1] - 1):
                    action += cache.table[row, a] <= level
                for a in range(len(busy)):
                    busy[a] = cache.allocations[action, a]
            else:
                score_state(rule, state, room.score)
                assign(net, rule, state, room.score, room.effort, room.spare)
                _draw_servers(net, room.effort, busy, stream)
            engage(net, state, busy, room.jobs)
            for k in range(len(state)):
                lengths[k] += state[k]
            for a in range(len(busy)):
                worked[a] += busy[a]
            advance(net, state, busy, stream, drops)
            tally.left[c] -= 1
            if tally.left[c] == 0:
                _end_interval(tally, c, state, interval)


@inner
def _next_event(net: Layout, state: Ints, room: Room, clocks: Floats) -> tuple[int, float]:
    """The first clock to run out, and when. Arrivals come first in `clocks`, then services."""
    n = len(state)
    for k in range(n):
        room.rates[k] = net.queues[k].arrival
        room.rates[n + k] = 0.0
    for a in range(len(room.effort)):
        k = net.activities[a].queue
        room.effort[a] *= state[k] > 0
        room.rates[n + k] += room.effort[a] * net.activities[a].rate
    event, wait = -1, np.inf
    for e in range(2 * n):
        due = clocks[e] / room.rates[e]
        event = e if due < wait else event
        wait = due if due < wait else wait
    return event, wait


@inner
def _fire(net: Layout, event: int, state: Ints, streams: Array, drops: Floats) -> None:
    n = len(state)
    target = event
    if event >= n:
        state[event - n] -= 1
        target = destination(net, event - n, uniform(streams, 2 + n + event))
    if target != LEAVE:
        if state[target] < net.queues[target].buffer:
            state[target] += 1
        else:
            drops[target] += 1


@kernel
def run_events(
    net: Layout,
    rule: Scores,
    cache: Decisions,
    states: Ints,
    streams: Array,
    clocks: Floats,
    tally: Tally,
    room: Room,
    interval: int,
) -> None:
    """Continuous time: continue each run, event by event, to the end of its last interval.

    Each queue has its own streams of arrivals, job sizes and routes, so two policies see the
    same jobs. A server that randomises splits its effort, which gives the same long-run averages
    as drawing afresh at each tick of the uniformised chain.
    """
    for c in range(len(states)):
        state, clock, lengths, worked = states[c], clocks[c], tally.lengths[c], tally.busy[c]
        while tally.taken[c] < max(tally.trace.shape[1], 1):
            if len(cache.slots):
                row = cache.slots[locate(cache.slots, cache.rows, states, c)]
                if row < 0:
                    break
                for a in range(len(room.effort)):
                    room.effort[a] = cache.table[row, a]
            else:
                score_state(rule, state, room.score)
                assign(net, rule, state, room.score, room.effort, room.spare)
            event, wait = _next_event(net, state, room, clock)
            ends = wait * net.rate >= tally.left[c]
            steps = tally.left[c] if ends else wait * net.rate
            wait = steps / net.rate
            for e in range(len(clock)):
                clock[e] = max(clock[e] - room.rates[e] * wait, 1e-300)
            for k in range(len(state)):
                lengths[k] += state[k] * steps
            for a in range(len(worked)):
                worked[a] += room.effort[a] * steps
            tally.left[c] -= steps
            if ends:
                _end_interval(tally, c, state, interval)
            else:
                _fire(net, event, state, streams[c], tally.drops[c])
                clock[event] = -math.log(1.0 - uniform(streams[c], 2 + event))
