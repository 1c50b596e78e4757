"""What happens in one step: as a distribution (`outcomes`) and as a draw (`advance`).

In discrete time every arrival and every busy server draws independently, the changes are
added up, and each queue is then clipped to its buffer. In continuous time a step is one tick of
the uniformised chain, in which at most one of the same events occurs.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from alp_gym.networks.layout import LEAVE, Layout
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.checks import TooLargeError
from alp_gym.support.compiled import inner, kernel, uniform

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


@inner
def engage(net: Layout, state: Ints, busy: Ints, spare: Ints) -> None:
    """Reduce `busy` to the servers that find a job. Earlier servers get the jobs first."""
    if net.literal:
        return
    for k in range(len(state)):
        spare[k] = state[k]
    for a in range(len(busy)):
        k = net.activities[a].queue
        busy[a] = min(busy[a], spare[k])
        spare[k] -= busy[a]


@inner
def destination(net: Layout, k: int, level: float) -> int:
    """Where a job served at queue `k` goes, for a uniform `level`."""
    for r in range(net.queues[k].first, net.queues[k].last - 1):
        level -= net.routes[r].probability
        if level < 0:
            return int(net.routes[r].to)
    return int(net.routes[net.queues[k].last - 1].to)


@inner
def _complete(net: Layout, state: Ints, k: int, level: float) -> None:
    state[k] -= 1
    to = destination(net, k, level)
    if to != LEAVE:
        state[to] += 1


@inner
def _draw_slot(net: Layout, state: Ints, busy: Ints, streams: Array) -> None:
    """Every server draws, busy or not, so that two policies see the same random numbers."""
    for k in range(len(state)):
        if net.queues[k].arrival > 0:
            state[k] += uniform(streams, 0) < net.queues[k].arrival
    for pool in net.pools:
        unused = pool.count
        for a in range(pool.first, pool.last):
            rate = net.activities[a].rate
            unused -= busy[a]
            for _ in range(busy[a]):
                level = uniform(streams, 0)
                if level < rate:
                    _complete(net, state, net.activities[a].queue, level / rate)
        for _ in range(unused):
            uniform(streams, 0)


@inner
def _draw_tick(net: Layout, state: Ints, busy: Ints, streams: Array) -> None:
    level = uniform(streams, 0) * net.rate
    for k in range(len(state)):
        if level < net.queues[k].arrival:
            state[k] += 1
            return
        level -= net.queues[k].arrival
    for a in range(len(busy)):
        rate = busy[a] * net.activities[a].rate
        if level < rate:
            _complete(net, state, net.activities[a].queue, level / rate)
            return
        level -= rate


@inner
def advance(net: Layout, state: Ints, busy: Ints, streams: Array, dropped: Floats) -> None:
    """Draw one step in place, and add the jobs that each queue drops to `dropped`."""
    if net.discrete:
        _draw_slot(net, state, busy, streams)
    else:
        _draw_tick(net, state, busy, streams)
    for k in range(len(state)):
        if state[k] > net.queues[k].buffer:
            dropped[k] += state[k] - net.queues[k].buffer
        state[k] = min(max(state[k], 0), net.queues[k].buffer)


@inner
def _count_choices(net: Layout, choices: Ints, busy: Ints) -> None:
    for a in range(len(busy)):
        busy[a] = 0
    server = 0
    for pool in net.pools:
        for _ in range(pool.count):
            if pool.first + choices[server] < pool.last:
                busy[pool.first + choices[server]] += 1
            server += 1


@kernel
def step_batch(
    net: Layout, states: Ints, choices: Ints, streams: Array, busy: Ints, work: Floats
) -> None:
    """Step each state by its servers' choices.

    A row of `work` receives each queue's drops, their sum and the loss. A row of `busy` receives
    the busy servers on each activity, and has room after them for one number a queue.
    """
    n, m = len(net.queues), len(net.activities)
    for i in range(len(states)):
        state, row = states[i], work[i]
        _count_choices(net, choices[i], busy[i, :m])
        engage(net, state, busy[i, :m], busy[i, m:])
        loss = drops = 0.0
        for k in range(n):
            loss += net.queues[k].cost * state[k]
            row[k] = 0.0
        advance(net, state, busy[i, :m], streams[i], row)
        for k in range(n):
            drops += row[k]
            loss += net.queues[k].reject * row[k] * net.rate
        row[n], row[n + 1] = drops, loss


@kernel
def engage_batch(net: Layout, states: Ints, busy: Ints, spare: Ints) -> None:
    """`engage` for each row."""
    for i in range(len(states)):
        engage(net, states[i], busy[i], spare)


@kernel
def apply_changes(net: Layout, states: Ints, changes: Ints, patterns: Ints, after: Ints) -> None:
    """`after[i, j]` becomes `states[i] + changes[patterns[i], j]`, clipped."""
    for i in range(len(states)):
        for j in range(changes.shape[1]):
            for k in range(states.shape[1]):
                moved = states[i, k] + changes[patterns[i], j, k]
                after[i, j, k] = min(max(moved, 0), net.queues[k].buffer)
