"""What happens in one step: as a distribution (`outcomes`) and as a draw (`advance`).

In discrete time every arrival and every busy server draws independently, the changes are
added up, and each queue is then clipped to its buffer. In continuous time a step is one tick of
the uniformised chain, in which at most one of the same events occurs.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from alp_gym.networks.layout import LEAVE, Layout
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.checks import TooLargeError
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.streams import uniform

MAX_OUTCOMES = 20_000
Change = tuple[int, ...]


def _change(net: Layout, source: int, target: int) -> Change:
    return tuple((k == target) - (k == source) for k in range(len(net.queues)))


def _sources(net: Layout, busy: Sequence[int], arrivals: bool) -> list[dict[Change, float]]:
    """For each arrival stream and each busy server, its events and their chances in a step."""
    sources = [
        {_change(net, LEAVE, k): rate / net.rate}
        for k, rate in enumerate(net.queues["arrival"].tolist())
        if arrivals and rate > 0
    ]
    for (k, _, rate), count in zip(net.activities.tolist(), busy, strict=True):
        routes = net.routes[net.queues[k]["first"] : net.queues[k]["last"]].tolist()
        sources += count * [{_change(net, k, to): p * rate / net.rate for to, p in routes}]
    return sources


def outcomes(net: Layout, busy: Sequence[int], arrivals: bool = True) -> tuple[Ints, Floats]:
    """The changes `(k, queues)` of one step before clipping, and their probabilities."""
    still = _change(net, LEAVE, LEAVE)
    total: dict[Change, float] = defaultdict(float, {still: 1.0})
    for events in _sources(net, busy, arrivals):
        if net.discrete:
            total = _convolve(total, [(still, 1 - sum(events.values())), *events.items()])
            continue
        for change, probability in events.items():
            total[change] += probability
            total[still] -= probability
    if total[still] < 1e-15:  # what rounding left of a step in which something must happen
        del total[still]
    possible = {change: p for change, p in total.items() if p > 0}
    return np.array(list(possible), np.int64), np.array(list(possible.values()))


def _convolve(
    total: dict[Change, float], events: list[tuple[Change, float]]
) -> dict[Change, float]:
    result: dict[Change, float] = defaultdict(float)
    for before, p in total.items():
        for change, q in events:
            result[tuple(a + b for a, b in zip(before, change, strict=True))] += p * max(q, 0.0)
    if len(result) > MAX_OUTCOMES:
        raise TooLargeError(
            f"one slot of this network has over {MAX_OUTCOMES:,} outcomes, too many to list; "
            "describe it in continuous time"
        )
    return result


class Lanes(NamedTuple):
    """Runs side by side: arrays of queues, or of activities, by lanes."""

    state: Floats
    busy: Floats
    drops: Floats  # added to at each step
    streams: Array
    live: Floats  # 1 for a lane that takes steps, 0 for one that waits
    jobs: Floats  # working room, by queue
    level: Floats  # working room: two rows


def new_lanes(net: Layout, count: int, streams: int = 1) -> Lanes:
    """Empty networks."""
    state, drops, jobs = np.zeros((3, len(net.queues), count))
    busy, random = np.zeros((len(net.activities), count)), np.zeros((streams, count), np.uint64)
    return Lanes(state, busy, drops, random, np.ones(count), jobs, np.zeros((2, count)))


@inner
def engage(net: Layout, state: Floats, busy: Floats, jobs: Floats, lanes: int) -> None:
    """Reduce `busy` to the servers that find a job. Earlier servers get the jobs first."""
    if net.literal:
        return
    if not net.simple:
        for k in range(len(state)):
            for i in range(lanes):
                jobs[k, i] = state[k, i]
    for a in range(len(busy)):
        k = net.activities[a].queue
        if net.simple:
            for i in range(lanes):
                busy[a, i] = min(busy[a, i], state[k, i])
        else:
            for i in range(lanes):
                busy[a, i] = min(busy[a, i], jobs[k, i])
                jobs[k, i] -= busy[a, i]


@inner
def destination(net: Layout, k: int, level: float) -> int:
    """Where a job served at queue `k` goes, for a uniform `level`."""
    for r in range(net.queues[k].first, net.queues[k].last - 1):
        level -= net.routes[r].probability
        if level < 0:
            return int(net.routes[r].to)
    return int(net.routes[net.queues[k].last - 1].to)


@inner
def _complete(net: Layout, run: Lanes, a: int, lanes: int) -> None:
    """Finish a job of activity `a` in the lanes whose `level[0]` is within `level[1]` of 0."""
    k, level, state = net.activities[a].queue, run.level, run.state
    for r in range(net.queues[k].first, net.queues[k].last):
        to, share = net.routes[r].to, net.routes[r].probability
        for i in range(lanes):
            width = level[1, i] * share
            run.jobs[0, i] = 1.0 if (level[0, i] >= 0) & (level[0, i] < width) else 0.0
            level[0, i] -= width
            state[k, i] -= run.jobs[0, i]
        if to != LEAVE:
            for i in range(lanes):
                state[to, i] += run.jobs[0, i]


@inner
def _draw_slot(net: Layout, run: Lanes, lanes: int) -> None:
    """Every server draws, busy or not, so that two policies see the same random numbers."""
    for k in range(len(net.queues)):
        chance = net.queues[k].arrival
        if chance > 0:
            for i in range(lanes):
                run.state[k, i] += uniform(run.streams, 0, i, run.live[i] > 0) < chance
    for s in range(len(net.pools)):
        pool = net.pools[s]
        for server in range(pool.count):
            for i in range(lanes):
                run.level[0, i] = uniform(run.streams, 0, i, run.live[i] > 0)
            for a in range(pool.first, pool.last):
                rate = net.activities[a].rate
                if pool.count == 1:
                    for i in range(lanes):
                        run.level[1, i] = run.busy[a, i] * rate
                else:
                    for i in range(lanes):
                        place = 1.0 * server
                        for earlier in range(pool.first, a):
                            place -= run.busy[earlier, i]
                        run.level[1, i] = rate * (0 <= place < run.busy[a, i])
                _complete(net, run, a, lanes)


@inner
def _draw_tick(net: Layout, run: Lanes, lanes: int) -> None:
    for i in range(lanes):
        run.level[0, i] = uniform(run.streams, 0, i, run.live[i] > 0) * net.rate
    for k in range(len(net.queues)):
        rate = net.queues[k].arrival
        for i in range(lanes):
            run.state[k, i] += (run.level[0, i] >= 0) & (run.level[0, i] < rate)
            run.level[0, i] -= rate
    for a in range(len(net.activities)):
        rate = net.activities[a].rate
        for i in range(lanes):
            run.level[1, i] = run.busy[a, i] * rate
        _complete(net, run, a, lanes)


@inner
def advance(net: Layout, run: Lanes, lanes: int) -> None:
    """Draw one step in place, for the servers that `run.busy` sends to each activity."""
    engage(net, run.state, run.busy, run.jobs, lanes)
    if net.discrete:
        _draw_slot(net, run, lanes)
    else:
        _draw_tick(net, run, lanes)
    for k in range(len(net.queues)):
        buffer = float(net.queues[k].buffer)
        for i in range(lanes):
            run.drops[k, i] += max(run.state[k, i] - buffer, 0.0)
            run.state[k, i] = min(max(run.state[k, i], 0.0), buffer)


@kernel
def step_lanes(net: Layout, run: Lanes, choices: Ints, states: Ints, totals: Floats) -> None:
    """Step each lane by a row of its servers' `choices`.

    `states` receives a row for each lane, and `totals` two rows: the loss and the jobs dropped.
    """
    lanes, server = len(choices), 0
    for pool in net.pools:
        for a in range(pool.first, pool.last):
            for i in range(lanes):
                run.busy[a, i] = 0.0
            for j in range(server, server + pool.count):
                for i in range(lanes):
                    run.busy[a, i] += choices[i, j] == a - pool.first
        server += pool.count
    for i in range(lanes):
        totals[0, i] = totals[1, i] = 0.0
    for k in range(len(net.queues)):
        cost = net.queues[k].cost
        for i in range(lanes):
            totals[0, i] += cost * run.state[k, i]
            run.drops[k, i] = 0.0
    advance(net, run, lanes)
    for k in range(len(net.queues)):
        penalty = net.queues[k].reject * net.rate
        for i in range(lanes):
            totals[0, i] += penalty * run.drops[k, i]
            totals[1, i] += run.drops[k, i]
            states[i, k] = run.state[k, i]


@kernel
def engage_lanes(net: Layout, state: Floats, busy: Floats, jobs: Floats) -> None:
    """`engage`, from Python."""
    engage(net, state, busy, jobs, state.shape[1])


@kernel
def apply_changes(net: Layout, states: Ints, changes: Ints, patterns: Ints, after: Ints) -> None:
    """`after[i, j]` becomes `states[i] + changes[patterns[i], j]`, clipped."""
    for i in range(len(states)):
        for j in range(changes.shape[1]):
            for k in range(states.shape[1]):
                moved = states[i, k] + changes[patterns[i], j, k]
                after[i, j, k] = min(max(moved, 0), net.queues[k].buffer)
