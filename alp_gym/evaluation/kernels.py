"""The compiled simulators of a network.

A policy is either a rule of scores, worked out in place, or a cache of its decisions. A lane
that meets a state which the cache lacks waits there, to be continued when it has been added.
"""

import math
from typing import NamedTuple

import numpy as np

from alp_gym.models.state_index import locate
from alp_gym.networks.events import Lanes, advance, destination, engage
from alp_gym.networks.layout import LEAVE, Layout
from alp_gym.networks.scoring import Desk, Scores, decide
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.streams import uniform

LANES = 32
ROW_BITS = 23
_TAG = 2047
_PATIENCE = 5_000
"""The steps that waiting lanes may miss before it pays to return to Python for their states."""


class Decisions(NamedTuple):
    """A `StateIndex` and, for each of its states, the row of `table` that `entries` names.

    In discrete time the row holds the cumulative probabilities of the rows of `allocations`.
    In continuous time it holds the efforts. Without `slots`, the rule of scores decides.
    On a grid, `strides` number the states, and `recent` holds numbers and rows packed together,
    which is quicker to read than the index.
    """

    slots: Array
    rows: Ints
    entries: Ints
    table: Floats
    allocations: Ints
    strides: Floats
    recent: Ints


class Tally(NamedTuple):
    """For each lane: its progress, its sums over steps, and its sampled states."""

    taken: Ints  # finished intervals
    left: Floats  # steps to the end of this interval
    lengths: Floats
    busy: Floats
    trace: Ints  # lanes by samples by queues
    states: Ints  # working room: a row for each lane
    interval: float  # in continuous time, 0 ends an interval at every event


@inner
def _find_rows(cache: Decisions, run: Lanes, tally: Tally) -> None:
    """Put each lane's row of the table, or -1, in `level[1]`."""
    keys, rows, last = run.level[0], run.level[1], len(cache.recent) - 1
    for i in range(len(keys)):
        keys[i] = 0.0
    for k in range(len(cache.strides)):
        stride = cache.strides[k]
        for i in range(len(keys)):
            keys[i] += stride * run.state[k, i]
    absent = 0
    for i in range(len(keys)):
        key = int(keys[i])
        entry = cache.recent[np.uint64(key & last)]
        found = (entry >> ROW_BITS == key) & (len(cache.strides) > 0)
        rows[i] = entry & (2**ROW_BITS - 1) if found else -1
        absent += not found
    for i in range(len(keys) if absent else 0):
        if rows[i] < 0:
            for k in range(len(run.state)):
                tally.states[i, k] = run.state[k, i]
            place = cache.slots[locate(cache.slots, cache.rows, tally.states, i)]
            rows[i] = row = np.int64(cache.entries[place] if place >= 0 else -1)
            key = int(keys[i])
            cache.recent[key & last] = key << ROW_BITS | row  # a row of -1 leaves it vacant


@inner
def _look_up(cache: Decisions, run: Lanes, tally: Tally, discrete: bool) -> int:
    """Fill `run.busy` from the cache. Returns how many lanes now wait for it.

    Its loops over lanes are short, so that many reads of memory are under way at once.
    """
    _find_rows(cache, run, tally)
    draws, rows, actions, waiting = run.level[0], run.level[1], run.jobs[0], 0
    for i in range(len(rows)):
        waiting += rows[i] < 0
        run.live[i] *= rows[i] >= 0
        draws[i] = uniform(run.streams, 1, i, run.live[i] > 0)
        rows[i], actions[i] = max(rows[i], 0.0), 0.0
    for a in range(cache.table.shape[1] - 1 if discrete else 0):
        for i in range(len(rows)):
            actions[i] += cache.table[np.uint32(rows[i]), a] <= draws[i]
    for a in range(len(run.busy)):
        for i in range(len(rows)):
            if discrete:
                run.busy[a, i] = cache.allocations[np.uint32(actions[i]), a]
            else:
                run.busy[a, i] = cache.table[np.uint32(rows[i]), a]
    return waiting


@inner
def _draw_servers(net: Layout, run: Lanes) -> None:
    """Turn the efforts of lone servers into choices."""
    for s in range(len(net.pools)):
        for i in range(len(run.live)):
            run.level[0, i] = uniform(run.streams, 1, i, True)
        for a in range(net.pools[s].first, net.pools[s].last):
            for i in range(len(run.live)):
                level, effort = run.level[0, i], run.busy[a, i]
                run.busy[a, i] = 1.0 if (level >= 0) & (level < effort) else 0.0
                run.level[0, i] = level - effort


@inner
def _add(total: Floats, terms: Floats, weights: Floats) -> None:
    for k in range(len(total)):
        for i in range(len(weights)):
            total[k, i] += terms[k, i] * weights[i]


@inner
def _end_interval(run: Lanes, tally: Tally, i: int) -> None:
    if tally.trace.shape[1]:
        for k in range(len(run.state)):
            tally.trace[i, tally.taken[i], k] = run.state[k, i]
    tally.taken[i] += 1
    tally.left[i] = tally.interval
    run.live[i] = tally.taken[i] < tally.trace.shape[1]


@inner
def _any_live(run: Lanes) -> bool:
    count = 0
    for i in range(len(run.live)):
        count += run.live[i] > 0
    return count > 0


@kernel
def run_slots(
    net: Layout, rule: Scores, cache: Decisions, run: Lanes, desk: Desk, tally: Tally
) -> None:
    """Discrete time: continue the live lanes, slot by slot, to the end of their last interval."""
    missed = 0
    while missed < _PATIENCE and _any_live(run):
        if len(cache.slots):
            missed += _look_up(cache, run, tally, True)
        else:
            decide(net, rule, run.state, desk, run.busy, len(run.live))
            if net.simple:
                _draw_servers(net, run)
        _add(tally.lengths, run.state, run.live)
        advance(net, run, len(run.live))
        _add(tally.busy, run.busy, run.live)
        ended = 0
        for i in range(len(run.live)):
            tally.left[i] -= run.live[i]
            ended += tally.left[i] == 0
        for i in range(len(run.live) if ended else 0):
            if tally.left[i] == 0:
                _end_interval(run, tally, i)


@inner
def _tagged(wait: float, event: int) -> float:
    """A time whose last bits name its event, so that one minimum finds both."""
    bits = np.float64(wait if wait < 1e200 else 1e200).view(np.int64)
    return float(np.int64(bits & ~_TAG | event).view(np.float64))


@inner
def _next_events(net: Layout, run: Lanes, clocks: Floats) -> None:
    """Put the service rates in `jobs`, and in `level` each lane's first clock to run out and the
    time until then. Arrivals come first in `clocks`, then services."""
    n, lanes, rates, wait = len(run.state), len(run.live), run.jobs, run.level[1]
    for k in range(n):
        for i in range(lanes):
            rates[k, i] = 0.0
    if not net.idling:
        engage(net, run.state, run.busy, run.jobs, lanes)
    for a in range(len(run.busy)):
        k, rate = net.activities[a].queue, net.activities[a].rate
        for i in range(lanes):
            rates[k, i] += run.busy[a, i] * rate
    for i in range(lanes):
        wait[i] = 1e300
    for k in range(n):
        arrival = net.queues[k].arrival
        if arrival > 0:
            for i in range(lanes):
                wait[i] = min(wait[i], _tagged(clocks[k, i] / arrival, k))
        for i in range(lanes):
            wait[i] = min(wait[i], _tagged(clocks[n + k, i] / rates[k, i], n + k))
    for i in range(lanes):
        run.level[0, i] = np.float64(wait[i]).view(np.int64) & _TAG if wait[i] < 1e199 else -1


@inner
def _pass_time(net: Layout, run: Lanes, clocks: Floats, tally: Tally) -> None:
    """Move each lane to its next event or to the end of its interval."""
    n, steps = len(run.state), run.level[1]
    for i in range(len(run.live)):
        steps[i] *= net.rate
        if tally.interval > 0:
            run.level[0, i] = run.level[0, i] if steps[i] < tally.left[i] else -1.0
            steps[i] = min(steps[i], tally.left[i])
        steps[i] *= run.live[i]
        tally.left[i] -= steps[i]
    _add(tally.lengths, run.state, steps)
    _add(tally.busy, run.busy, steps)
    tick = 1 / net.rate
    for k in range(n):
        arrival = net.queues[k].arrival * tick
        if arrival > 0:
            for i in range(len(run.live)):
                clocks[k, i] -= arrival * steps[i]
        for i in range(len(run.live)):
            clocks[n + k, i] = max(clocks[n + k, i] - run.jobs[k, i] * tick * steps[i], 1e-300)


@inner
def _fire(net: Layout, run: Lanes, clocks: Floats, i: int, event: int) -> None:
    n, target = len(run.state), event
    clocks[event, i] = -math.log(1.0 - uniform(run.streams, 2 + event, i, True))
    if event >= n:
        run.state[event - n, i] -= 1
        target = destination(net, event - n, uniform(run.streams, 2 + n + event, i, True))
    if target != LEAVE:
        if run.state[target, i] < net.queues[target].buffer:
            run.state[target, i] += 1
        else:
            run.drops[target, i] += 1


@kernel
def run_events(
    net: Layout,
    rule: Scores,
    cache: Decisions,
    run: Lanes,
    desk: Desk,
    tally: Tally,
    clocks: Floats,
) -> None:
    """Continuous time: continue the live lanes, event by event, to the end of their last interval.

    Each queue has its own streams of arrivals, job sizes and routes, so two policies see the
    same jobs. A server that randomises splits its effort, which gives the same long-run averages
    as drawing afresh at each tick of the uniformised chain.
    """
    missed = 0
    while missed < _PATIENCE and _any_live(run):
        if len(cache.slots):
            missed += _look_up(cache, run, tally, False)
        else:
            decide(net, rule, run.state, desk, run.busy, len(run.live))
        _next_events(net, run, clocks)
        _pass_time(net, run, clocks, tally)
        for i in range(len(run.live)):
            event = int(run.level[0, i])
            if run.live[i] > 0:
                if event >= 0:
                    _fire(net, run, clocks, i, event)
                if event < 0 or tally.interval == 0:
                    _end_interval(run, tally, i)
