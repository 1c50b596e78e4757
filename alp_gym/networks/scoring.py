"""From a score for each activity to the servers' efforts.

An activity's *effort* is the number of servers on it; for a lone server that randomises, it is
the probability. Scores are linear in functions of the queue lengths.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.networks.layout import Layout
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import inner, kernel

_EMPTY, _SPAN = 1e100, 1e9
"""Puts empty queues below all waiting ones, in reverse order of their scores."""


class Scores(NamedTuple):
    """`score = base + slopes @ state + Σ_k bends[k, state[k]]`, with `slopes` in CSR form.

    `bends` is empty for a linear rule. Its last level stands for all longer queues.
    """

    base: Floats
    first: Ints
    column: Ints
    slope: Floats
    bends: Floats
    temperature: float  # 0 takes the best score; above 0, lone servers take a softmax
    may_idle: bool  # whether idling competes, with a score of 0


def linear_scores(
    base: Floats, slopes: Floats, temperature: float = 0.0, may_idle: bool = False
) -> Scores:
    """The scores `base + slopes @ state`."""
    rows, columns = np.nonzero(slopes)
    first = np.searchsorted(rows, np.arange(len(base) + 1))
    slope = np.array(slopes[rows, columns], float)
    flat = np.zeros((0, 1, len(base)))
    return Scores(
        np.array(base, float), first, columns.copy(), slope, flat, float(temperature), may_idle
    )


class Desk(NamedTuple):
    """The scores of each lane's activities, and the room in which they are worked out."""

    score: Floats
    best: Floats  # two rows
    bent: Floats  # lanes by activities: the sum of the bends, kept up to date
    levels: Floats  # the queue lengths that `bent` stands for, or -1
    order: Ints  # lanes by activities: their order at the last decision
    free: Floats  # by queue, then by pool


def new_desk(net: Layout, lanes: int) -> Desk:
    """Room for `decide`."""
    n, m = len(net.queues), len(net.activities)
    return Desk(
        np.empty((m, lanes)),
        np.empty((2, lanes)),
        np.zeros((lanes, m)),
        np.full((n, lanes), -1.0),
        np.tile(np.arange(m), (0 if net.simple else lanes, 1)),
        np.empty(n + len(net.pools)),
    )


@inner
def _score(rule: Scores, state: Floats, desk: Desk, lanes: int) -> None:
    top = rule.bends.shape[1] - 1
    for k in range(len(rule.bends)):
        for i in range(lanes):
            if state[k, i] != desk.levels[k, i]:
                old, new = min(int(desk.levels[k, i]), top), min(int(state[k, i]), top)
                known = 1.0 * (old >= 0)
                for a in range(len(rule.base)):
                    desk.bent[i, a] += rule.bends[k, new, a] - known * rule.bends[k, old, a]
                desk.levels[k, i] = state[k, i]
    for a in range(len(rule.base)):
        base = rule.base[a]
        if len(rule.bends):
            for i in range(lanes):
                desk.score[a, i] = base + desk.bent[i, a]
        else:
            for i in range(lanes):
                desk.score[a, i] = base
        for j in range(rule.first[a], rule.first[a + 1]):
            slope, k = rule.slope[j], rule.column[j]
            for i in range(lanes):
                desk.score[a, i] += slope * state[k, i]


@inner
def _soft(logit: float) -> float:
    """Close to exp(logit) for logits up to 0, and 0 below -8. Unlike exp, it vectorises."""
    power = 1 + logit / 256 if logit > -8 else 0.0
    for _ in range(8):
        power *= power
    return power


@inner
def _lone_server(
    net: Layout, rule: Scores, s: int, state: Floats, desk: Desk, effort: Floats, lanes: int
) -> None:
    """The server takes its best waiting queue, and shares its effort in a tie."""
    first, last, score, best = net.pools[s].first, net.pools[s].last, desk.score, desk.best
    for i in range(lanes):
        best[0, i] = 0.0 if rule.may_idle else -1e300
    for a in range(first, last):
        k = net.activities[a].queue
        if net.idling:
            for i in range(lanes):
                waiting = score[a, i]
                effort[a, i] = waiting if state[k, i] > 0 else -np.inf
        else:  # it must face some queue, even if all are empty: it takes the lowest scored
            for i in range(lanes):
                waiting = score[a, i]
                effort[a, i] = waiting if state[k, i] > 0 else -_EMPTY * (_SPAN + waiting)
        for i in range(lanes):
            best[0, i] = max(best[0, i], effort[a, i])
    if rule.temperature > 0:
        sharpness = 1 / rule.temperature
        for i in range(lanes):
            best[1, i] = _soft(-best[0, i] * sharpness) if rule.may_idle else 0.0
        for a in range(first, last):
            for i in range(lanes):
                effort[a, i] = _soft((effort[a, i] - best[0, i]) * sharpness)
                best[1, i] += effort[a, i]
    else:
        for i in range(lanes):
            best[1, i] = 0.0
        for a in range(first, last):
            for i in range(lanes):
                effort[a, i] = 1.0 if effort[a, i] == best[0, i] else 0.0
                best[1, i] += effort[a, i]
    for a in range(first, last):
        for i in range(lanes):
            effort[a, i] /= max(best[1, i], 1.0)


@inner
def _precedes(net: Layout, score: Floats, i: int, a: int, b: int) -> bool:
    """Higher scores come first, and in a tie the server that has fewer other queues."""
    if score[a, i] != score[b, i]:
        return bool(score[a, i] > score[b, i])
    mine, theirs = net.pools[net.activities[a].pool], net.pools[net.activities[b].pool]
    return bool((mine.last - mine.first, a) < (theirs.last - theirs.first, b))


@kernel
def _shared_servers(
    net: Layout, may_idle: bool, state: Floats, desk: Desk, effort: Floats, lanes: int
) -> None:
    """In order of score, each activity takes as many free servers and jobs as it can."""
    n, free = len(state), desk.free
    for i in range(lanes):
        order = desk.order[i]
        for place in range(1, len(order)):  # insertion sort: the last order is nearly right
            a, j = order[place], place
            while j > 0 and _precedes(net, desk.score, i, a, order[j - 1]):
                order[j] = order[j - 1]
                j -= 1
            order[j] = a
        for k in range(n):
            free[k] = state[k, i]
        for s in range(len(net.pools)):
            free[n + s] = net.pools[s].count
        for a in order:
            k, s = net.activities[a].queue, n + net.activities[a].pool
            effort[a, i] = 0.0 if may_idle and desk.score[a, i] < 0 else min(free[k], free[s])
            free[k] -= effort[a, i]
            free[s] -= effort[a, i]


@inner
def decide(
    net: Layout, rule: Scores, state: Floats, desk: Desk, effort: Floats, lanes: int
) -> None:
    """Fill `desk.score` and `effort`."""
    _score(rule, state, desk, lanes)
    if net.simple:
        for s in range(len(net.pools)):
            _lone_server(net, rule, s, state, desk, effort, lanes)
    else:
        _shared_servers(net, rule.may_idle, state, desk, effort, lanes)


@kernel
def decide_lanes(net: Layout, rule: Scores, state: Floats, desk: Desk, effort: Floats) -> None:
    """`decide`, from Python."""
    decide(net, rule, state, desk, effort, state.shape[1])
