"""Compiled sums along a path, for the steps of `GradientLearner`.

Values are a quadratic form in `φ(x) = (1, curves of x_1, ..., curves of x_n)`. Queue k's curves are
at `1 + k * CURVES`: its scaled length, and then the bounded curves, which level off at `LEVELS`.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.networks.layout import LEAVE, Layout
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import vector_inner, vector_kernel

LEVELS = 48
CURVES = 3
UNIT = 10.0
BOUNDED = np.exp(-np.arange(LEVELS)[:, None] / np.array([1.0, 6.0]))
"""Whether a queue is about to run dry, and whether it is short."""


class Local(NamedTuple):
    """The current state's curves, and what the values do around it."""

    phi: Floats
    rise: Floats  # the change in φ with one more job in each queue
    fall: Floats
    pull: Floats  # form @ φ


@vector_inner
def _curve(c: int, length: int) -> float:
    return length / UNIT if c == 0 else float(BOUNDED[min(length, LEVELS - 1), c - 1])


@vector_inner
def _place(net: Layout, form: Floats, local: Local, k: int, length: int) -> None:
    """Set queue k's length."""
    for c in range(CURVES):
        at, here = 1 + k * CURVES + c, _curve(c, length)
        change, row = here - local.phi[at], form[at]
        for j in range(len(row)):
            local.pull[j] += change * row[j]
        local.phi[at] = here
        local.rise[at] = _curve(c, min(length + 1, net.queues[k].buffer)) - here
        local.fall[at] = _curve(c, max(length - 1, 0)) - here


@vector_inner
def _between(form: Floats, left: Floats, k: int, right: Floats, j: int) -> float:
    total, a, b = 0.0, np.uint64(1 + k * CURVES), np.uint64(1 + j * CURVES)
    for c in range(np.uint64(CURVES)):
        for d in range(np.uint64(CURVES)):
            total += left[a + c] * form[a + c, b + d] * right[b + d]
    return total


@vector_inner
def _shift(form: Floats, local: Local, change: Floats, k: int) -> float:
    """The change in value when only queue k's curves change."""
    total, a = _between(form, change, k, change, k), np.uint64(1 + k * CURVES)
    for c in range(np.uint64(CURVES)):
        total += 2 * change[a + c] * local.pull[a + c]
    return total


@vector_inner
def _entering(net: Layout, form: Floats, local: Local, state: Ints, k: int) -> float:
    full = state[k] >= net.queues[k].buffer
    return float(net.queues[k].reject) if full else _shift(form, local, local.rise, k)


@vector_inner
def _completing(
    net: Layout, form: Floats, local: Local, state: Ints, k: int
) -> tuple[float, float]:
    """The expected change in value when queue k finishes a job, and the chance that it leaves k."""
    total, leaves = 0.0, 0.0
    for r in range(net.queues[k].first, net.queues[k].last):
        to, share = net.routes[r].to, net.routes[r].probability
        if to != k:
            leaves += share
        if to != k and to != LEAVE:
            cross = 2 * _between(form, local.fall, k, local.rise, to)
            total += share * (_entering(net, form, local, state, to) + cross)
    return total + leaves * _shift(form, local, local.fall, k), leaves


@vector_kernel
def path_terms(
    net: Layout, form: Floats, path: Ints, effort: Floats, local: Local, out: Floats, terms: Floats
) -> None:
    """For each state of a path of events, fill a row of `out` and of `terms`.

    `out` gets the mean time spent there, the loss, and the loss plus the drift of the values.
    `terms[t, 0]` gets each activity's rate times its change in value, and `terms[t, 1]` its rate of
    completions that move a job.
    """
    local.phi[0] = 1.0
    for j in range(len(form)):
        local.pull[j] = form[0, j]
    for t in range(len(path)):
        state = path[t]
        rate = loss = drift = 0.0
        for k in range(len(state)):
            if t == 0 or state[k] != path[t - 1, k]:
                _place(net, form, local, k, state[k])
        for k in range(len(state)):
            loss += net.queues[k].cost * state[k]
            if net.queues[k].arrival > 0:
                rate += net.queues[k].arrival
                drift += net.queues[k].arrival * _entering(net, form, local, state, k)
        for a in range(effort.shape[1]):
            if effort[t, a] > 0:
                speed = net.activities[a].rate
                change, leaves = _completing(net, form, local, state, net.activities[a].queue)
                terms[t, 0, a], terms[t, 1, a] = speed * change, speed * leaves
                rate += effort[t, a] * speed
                drift += effort[t, a] * speed * change
        out[t, 0], out[t, 1], out[t, 2] = 1 / rate, loss, loss + drift


@vector_kernel
def logit_gradients(
    net: Layout,
    path: Ints,
    effort: Floats,
    out: Floats,
    terms: Floats,
    gain: float,
    horizon: float,
    slopes: Floats,
) -> None:
    """Fill `slopes[t, a]`: what the loss gains from a higher logit of activity a at event t.

    One part takes the values at their word. The other corrects it by the later Bellman residuals,
    times the surprise in which job finished, so that it needs no accuracy from the values.
    """
    later = 0.0
    for t in range(len(path) - 2, -1, -1):
        time = out[t, 0]
        here = time * (out[t, 2] - gain) + later
        for pool in net.pools:
            usual_change = usual_rate = finished = 0.0
            for a in range(pool.first, pool.last):
                k = net.activities[a].queue
                usual_change += effort[t, a] * terms[t, 0, a]
                usual_rate += effort[t, a] * terms[t, 1, a]
                finished += path[t + 1, k] < path[t, k]
            for a in range(pool.first, pool.last):
                k, share = net.activities[a].queue, effort[t, a]
                faster = time * share * (terms[t, 1, a] - usual_rate)
                slopes[t, a] = time * share * (terms[t, 0, a] - usual_change) - faster * here
                slopes[t, a] += ((path[t + 1, k] < path[t, k]) - share * finished) * later
        later = here / (1 + time / horizon)


@vector_kernel
def gather(path: Ints, slopes: Floats, running: Floats, since: Floats, by_level: Floats) -> None:
    """Sum `slopes` by each queue's length, into `by_level[queue, length, activity]`."""
    for t in range(len(path) + 1):
        for k in range(path.shape[1] if t else 0):
            if t == len(path) or path[t, k] != path[t - 1, k]:
                row = by_level[k, min(path[t - 1, k], LEVELS - 1)]
                for a in range(len(running)):
                    row[a] += running[a] - since[k, a]
                    since[k, a] = running[a]
        for a in range(len(running) if t < len(path) else 0):
            running[a] += slopes[t, a]
