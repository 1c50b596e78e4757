"""From a score for each activity to the servers' efforts.

An activity's *effort* is the number of servers on it; for a lone server that randomises, it is
the probability. Scores are linear in functions of the queue lengths.
"""

import math
from typing import NamedTuple

import numpy as np

from alp_gym.networks.layout import Layout
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import inner, kernel

_NEGLIGIBLE = -8.0
"""An activity whose logit is this far below the best gets no effort."""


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


@inner
def score_state(rule: Scores, state: Ints, score: Floats) -> None:
    """Fill `score`."""
    for a in range(len(score)):
        total = rule.base[a]
        for j in range(rule.first[a], rule.first[a + 1]):
            total += rule.slope[j] * state[rule.column[j]]
        score[a] = total
    for k in range(len(rule.bends)):
        bend = rule.bends[k, min(state[k], rule.bends.shape[1] - 1)]
        for a in range(len(score)):
            score[a] += bend[a]


@inner
def _lone_servers(net: Layout, rule: Scores, state: Ints, score: Floats, effort: Floats) -> None:
    """Each server takes its best waiting queue, and shares its effort in a tie."""
    for pool in net.pools:
        best = 0.0 if rule.may_idle else -np.inf
        for a in range(pool.first, pool.last):
            best = max(best, score[a] if state[net.activities[a].queue] > 0 else -np.inf)
        total = 0.0
        if rule.temperature > 0:
            total = math.exp(-best / rule.temperature) if rule.may_idle else 0.0
            for a in range(pool.first, pool.last):
                logit = (score[a] - best) / rule.temperature
                effort[a] = 0.0
                if state[net.activities[a].queue] > 0 and logit > _NEGLIGIBLE:
                    effort[a] = math.exp(logit) if logit < 0 else 1.0
                total += effort[a]
        else:
            for a in range(pool.first, pool.last):
                effort[a] = (score[a] == best) & (state[net.activities[a].queue] > 0)
                total += effort[a]
        if total == 0 and not net.idling:  # it must face some empty queue: the lowest scored
            best = np.inf
            for a in range(pool.first, pool.last):
                best = min(best, score[a])
            for a in range(pool.first, pool.last):
                effort[a] = score[a] == best
                total += effort[a]
        if total > 1:
            for a in range(pool.first, pool.last):
                effort[a] /= total


@inner
def _precedes(net: Layout, score: Floats, a: int, b: int) -> bool:
    """Higher scores come first, and in a tie the server that has fewer other queues."""
    if score[a] != score[b]:
        return bool(score[a] > score[b])
    mine, theirs = net.pools[net.activities[a].pool], net.pools[net.activities[b].pool]
    return bool((mine.last - mine.first, a) < (theirs.last - theirs.first, b))


@inner
def _shared_servers(
    net: Layout, rule: Scores, state: Ints, score: Floats, effort: Floats, spare: Ints
) -> None:
    """In order of score, each activity takes as many free servers and jobs as it can."""
    m, n = len(score), len(state)
    order, jobs, free = spare[:m], spare[m : m + n], spare[m + n :]
    for i in range(1, m):  # insertion sort, quick because the last call left the order close
        a, j = order[i], i
        while j > 0 and _precedes(net, score, a, order[j - 1]):
            order[j] = order[j - 1]
            j -= 1
        order[j] = a
    for k in range(n):
        jobs[k] = state[k]
    for s in range(len(net.pools)):
        free[s] = net.pools[s].count
    for a in order:
        k, s = net.activities[a].queue, net.activities[a].pool
        taken = 0 if rule.may_idle and score[a] < 0 else min(jobs[k], free[s])
        effort[a] = taken
        jobs[k] -= taken
        free[s] -= taken


@inner
def assign(
    net: Layout, rule: Scores, state: Ints, score: Floats, effort: Floats, spare: Ints
) -> None:
    """Fill `effort` from `score`. `spare` comes from `new_spare`."""
    if net.simple:
        _lone_servers(net, rule, state, score, effort)
    else:
        _shared_servers(net, rule, state, score, effort, spare)


def new_spare(net: Layout) -> Ints:
    """Working room for `assign`."""
    return np.arange(len(net.activities) + len(net.queues) + len(net.pools))


@kernel
def assign_batch(
    net: Layout, rule: Scores, states: Ints, scores: Floats, efforts: Floats, spare: Ints
) -> None:
    """`assign` for each row."""
    for i in range(len(states)):
        assign(net, rule, states[i], scores[i], efforts[i], spare)


@kernel
def score_batch(rule: Scores, states: Ints, scores: Floats) -> None:
    """`score_state` for each row."""
    for i in range(len(states)):
        score_state(rule, states[i], scores[i])
