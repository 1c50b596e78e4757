"""The compiled simulators: a policy decides, a kernel of `events` moves, and averages add up.

A policy is either a rule of scores, worked out in place, or a cache of its decisions. A lane that
meets a state which the cache lacks waits there, to be continued when the state has been added.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.events.clocks import Clocks, add_tick, count_steps, find_next, ring_all_due, run_down
from alp_gym.events.decisions import Decisions, draw_options
from alp_gym.events.rates import Lanes, commit
from alp_gym.events.scoring import ScoreRule, Workspace, decide
from alp_gym.events.slots import take_step
from alp_gym.events.table import NONE, POLICY_STREAM, EventTable, Instants
from alp_gym.events.timing import ClockLaws
from alp_gym.models.state_index import locate
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.references import references
from alp_gym.support.streams import uniform

LANES = 32
"""The runs that fill a kernel's vector instructions. Work is shared out in blocks of so many."""
ROW_BITS = 23
_MOST_MISSED_STEPS = 5_000
"""The steps that waiting lanes may miss before it pays to return to Python for their states."""


class Tally(NamedTuple):
    """Each lane's progress through its intervals of time, and what it has met.

    Attributes:
        taken: The intervals that are finished.
        left: The steps to the end of this interval.
        state, effort: Their sums over the steps.
        trace: The state at the end of each interval `(lanes, intervals, variables)`.
        rung: If every event ends an interval, the clock of each `(lanes, intervals)`.
        lookups: Working room, with a row for each lane's state.
        interval: The steps of an interval. In continuous time, 0 ends one at every event.
    """

    taken: Ints
    left: Floats
    state: Floats
    effort: Floats
    trace: Ints
    rung: Ints
    lookups: Ints
    interval: float


@inner
def _find_rows(cache: Decisions, run: Lanes, tally: Tally, keys: Floats, rows: Floats) -> None:
    """Fill `rows` with each lane's row of the table, or -1. `keys` is working room."""
    last = len(cache.recent) - 1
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
                tally.lookups[i, k] = run.state[k, i]
            place = cache.slots[locate(cache.slots, cache.rows, tally.lookups, i)]
            rows[i] = row = np.int64(cache.entries[place] if place >= 0 else -1)
            key = int(keys[i])
            cache.recent[key & last] = key << ROW_BITS | row  # a row of -1 leaves it vacant


@inner
def _look_up(
    instants: Instants | None, cache: Decisions, run: Lanes, tally: Tally, discrete: bool
) -> int:
    """Fill `run.effort` from the cache. Returns how many lanes now wait for it.

    Its loops over lanes are short, so that many reads of memory are under way at once. With
    instants, it leaves 1 in the second row of `run.scratch` where the policy randomises.
    """
    draws, rows, actions, waiting = run.scratch[0], run.scratch[1], run.scratch[2], 0
    _find_rows(cache, run, tally, draws, rows)
    for i in range(len(rows)):
        waiting += rows[i] < 0
        run.live[i] *= rows[i] >= 0
        draws[i] = uniform(run.streams, POLICY_STREAM, i, run.live[i] > 0)
        rows[i], actions[i] = max(rows[i], 0.0), 0.0
    if instants is not None:
        for i in range(len(rows)):
            row = int(rows[i])
            rows[i] = cache.table[row, 0] < 1
            while run.live[i] > 0 and cache.table[row, 0] <= draws[i]:
                row += 1
            for a in range(len(run.effort)):
                run.effort[a, i] = cache.table[row, 1 + a]
        return waiting
    for a in range(cache.table.shape[1] - 1 if discrete else 0):
        for i in range(len(rows)):
            actions[i] += cache.table[np.uint32(rows[i]), a] <= draws[i]
    for a in range(len(run.effort)):
        for i in range(len(rows)):
            if discrete:
                run.effort[a, i] = cache.allocations[np.uint32(actions[i]), a]
            else:
                run.effort[a, i] = cache.table[np.uint32(rows[i]), a]
    return waiting


@inner
def _add(total: Floats, terms: Floats, weights: Floats, lanes: int) -> None:
    for k in range(len(total)):
        for i in range(lanes):
            total[k, i] += terms[k, i] * weights[i]


@inner
def end_interval(run: Lanes, tally: Tally, clock: int, i: int) -> None:
    """Trace lane `i`, and begin its next interval if it has one."""
    if tally.rung.shape[1]:
        tally.rung[i, tally.taken[i]] = clock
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
    table: EventTable, rule: ScoreRule, cache: Decisions, run: Lanes, room: Workspace, tally: Tally
) -> None:
    """Continue the live lanes, step by step, to the end of their last interval."""
    table, rule, cache, run, room, tally = references(table, rule, cache, run, room, tally)
    missed, lanes = 0, len(run.live)
    while missed < _MOST_MISSED_STEPS and _any_live(run):
        if len(cache.slots):
            missed += _look_up(table.instants, cache, run, tally, True)
        else:
            decide(table, rule, run.state, room, run.effort, lanes)
            if table.simple:
                draw_options(table, run, lanes)
        commit(table, table.instants, run, lanes, False)
        _add(tally.state, run.state, run.live, lanes)
        take_step(table, table.instants, run, lanes)
        _add(tally.effort, run.effort, run.live, lanes)
        ended = 0
        for i in range(lanes):
            tally.left[i] -= run.live[i]
            ended += tally.left[i] == 0
        for i in range(len(run.live) if ended else 0):
            if tally.left[i] == 0:
                end_interval(run, tally, NONE, i)


@inner
def _find_next(
    table: EventTable,
    instants: Instants | None,
    laws: ClockLaws | None,
    cached: bool,
    run: Lanes,
    clocks: Clocks,
) -> None:
    """Grant the requests, and find what comes next in each lane."""
    lanes, randomises, changed = len(run.live), run.scratch[1], run.scratch[2]
    if instants is not None:
        commit(table, instants, run, lanes, not cached)
        for i in range(lanes):
            changed[i] += randomises[i] if cached else 0.0
    elif laws is not None:  # efforts that are split would share a server among jobs
        for i in range(lanes):
            changed[i] = 0.0
        for a in range(len(run.effort)):
            for i in range(lanes):
                changed[i] += run.effort[a, i] * (1 - run.effort[a, i])
        draw_options(table, run, lanes)
    find_next(table, run, clocks, lanes)
    if instants is not None or laws is not None:
        for i in range(lanes):
            if run.live[i] > 0 and changed[i] > 0:
                add_tick(table, laws, run, clocks, i)


@inner
def _pass_time(table: EventTable, run: Lanes, clocks: Clocks, tally: Tally, lanes: int) -> None:
    """Move each lane to its next event. If its interval ends sooner, no clock is next."""
    steps = run.scratch[0]
    for i in range(lanes):
        steps[i] = clocks.wait[i] * table.step_rate
        if tally.interval > 0:
            clocks.next[i] = clocks.next[i] if steps[i] < tally.left[i] else NONE
            steps[i] = min(steps[i], tally.left[i])
        steps[i] *= run.live[i]
        tally.left[i] -= steps[i]
    _add(tally.state, run.state, steps, lanes)
    _add(tally.effort, run.effort, steps, lanes)
    run_down(table, clocks, steps, lanes)
    count_steps(table, clocks.laws, run, clocks, steps)


@kernel
def run_clocks(
    table: EventTable,
    rule: ScoreRule,
    cache: Decisions,
    run: Lanes,
    room: Workspace,
    tally: Tally,
    clocks: Clocks,
) -> None:
    """Continuous time: continue the live lanes, event by event, to the end of their last interval.

    A policy that randomises splits its efforts, which gives the same long-run averages as drawing
    afresh at each tick of the uniformised chain. With instants or laws it does draw at each tick.
    """
    table, rule, cache, run, room, tally = references(table, rule, cache, run, room, tally)
    (clocks,) = references(clocks)
    missed, lanes = 0, len(run.live)
    while missed < _MOST_MISSED_STEPS and _any_live(run):
        if len(cache.slots):
            missed += _look_up(table.instants, cache, run, tally, False)
        else:
            decide(table, rule, run.state, room, run.effort, lanes)
        _find_next(table, table.instants, clocks.laws, len(cache.slots) > 0, run, clocks)
        _pass_time(table, run, clocks, tally, lanes)
        for i in range(len(run.live)):
            clock = int(clocks.next[i])
            if run.live[i] > 0:
                ring_all_due(table, clocks.laws, run, clocks, i)
                if clock == NONE or tally.interval == 0:
                    end_interval(run, tally, clock, i)
