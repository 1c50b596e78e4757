"""Compiled Bellman sweeps on a grid: `out = h + relaxation * (Th - h)`.

The terms are those of `grid` and `stencils`. The innermost loops go over a run of states that share
a stencil, so that they compile to vector instructions.
"""

from typing import Any, NamedTuple

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import vector_inner, vector_kernel

BLOCK = 1024
"""The longest run, so that a run's partial sums stay in the first-level cache."""
_HUGE = 1e300
_SET, _ADD, _LEAST, _LEAST_SUM = range(4)


class Stencils(NamedTuple):
    """The stencils of all kinds of state, as nested spans.

    A kind has groups of decisions, a group has options, and an option has terms, in rows of four.
    An option's last term has the offset 0. In a state x,

        (Th)(x) = loss(x) + Σ_groups min_options (price + Σ_terms weight * h[x + offset]).

    Attributes:
        groups, options, terms: Where each kind's groups, each group's options and each option's
            rows of terms begin.
        prices: The loss of each option's efforts.
        actions: What each option adds to the number of the joint action.
        offsets, weights: The rows of terms.
    """

    groups: Ints
    options: Ints
    terms: Ints
    prices: Floats
    actions: Ints
    offsets: Ints
    weights: Floats


class SweepOrder(NamedTuple):
    """The padded grid in the order of a sweep: slab by slab, and within a slab run by run.

    Attributes:
        slabs: Each slab's first cell and its first kind.
        slab_loss: The loss that all of a slab's states share.
        runs: The start, length, stride and kind of each run, counted from those of its slab. A
            later run overwrites an earlier one.
        loss: The rest of the loss, for each cell of a slab.
        slab_pads: Where the pads that copy each slab's states begin.
        pads: Each pad's cell, and the cell that it copies.
        penalties: The cost of each pad's overflow.
    """

    slabs: Ints
    slab_loss: Floats
    runs: Ints
    loss: Floats
    slab_pads: Ints
    pads: Ints
    penalties: Floats


@vector_inner
def _terms(
    h: Floats,
    start: int,
    stride: int,
    at: Ints,
    weights: Floats,
    mode: int,
    price: float,
    extra: Floats,
    out: Floats,
) -> None:
    """With `v = price + Σ weights[j] * h[start + at[j] :: stride]`, by `mode`: `out = v`,
    `out += v`, `out = min(out, v)` or `out = min(out, v + extra)`."""
    a, b, c, d = h[start + at[0] :], h[start + at[1] :], h[start + at[2] :], h[start + at[3] :]
    p, q, r, s = weights[0], weights[1], weights[2], weights[3]
    for i in range(len(out)):
        j = np.uint64(i * stride)
        v = price + p * a[j] + q * b[j] + r * c[j] + s * d[j]
        if mode == _SET:
            out[i] = v
        elif mode == _ADD:
            out[i] += v
        else:
            v += extra[i] if mode == _LEAST_SUM else 0.0
            out[i] = v if v < out[i] else out[i]


@vector_inner
def _moves(stencils: Stencils, option: int, h: Floats, start: int) -> tuple[Any, ...]:
    """An option with one row of terms: its price, its weights, and where its three moves lead."""
    at, w = stencils.offsets[stencils.terms[option]], stencils.weights[stencils.terms[option]]
    a, b, c = h[start + at[0] :], h[start + at[1] :], h[start + at[2] :]
    return stencils.prices[option], w[0], a, w[1], b, w[2], c, w[3]


@vector_inner
def _value(moves: tuple[Any, ...], j: Any, here: float) -> float:
    price, p, a, q, b, r, c, staying = moves
    return float(price + p * a[j] + q * b[j] + r * c[j] + staying * here)


@vector_inner
def _least_of_four(
    stencils: Stencils, first: int, last: int, h: Floats, start: int, stride: int, out: Floats
) -> None:
    """The best of up to four short options in one pass. Reading memory is what takes the time."""
    one, two = _moves(stencils, first, h, start), _moves(stencils, min(first + 1, last), h, start)
    three, four = _moves(stencils, min(first + 2, last), h, start), _moves(stencils, last, h, start)
    here = h[start:]
    for i in range(len(out)):
        j = np.uint64(i * stride)
        v, w = _value(one, j, here[j]), _value(two, j, here[j])
        x, y = _value(three, j, here[j]), _value(four, j, here[j])
        v, x = v if v < w else w, x if x < y else y
        out[i] = v if v < x else x


@vector_inner
def _least_of_any(
    stencils: Stencils,
    first: int,
    stop: int,
    h: Floats,
    start: int,
    stride: int,
    room: Floats,
    out: Floats,
) -> None:
    """The best of any options, with a pass for each row of terms."""
    at, weights = stencils.offsets, stencils.weights
    for i in range(len(out)):
        out[i] = _HUGE
    for option in range(first, stop):
        top, end, price = (
            stencils.terms[option],
            stencils.terms[option + 1] - 1,
            stencils.prices[option],
        )
        if top == end:
            _terms(h, start, stride, at[end], weights[end], _LEAST, price, room, out)
            continue
        _terms(h, start, stride, at[top], weights[top], _SET, 0.0, room, room)
        for term in range(top + 1, end):
            _terms(h, start, stride, at[term], weights[term], _ADD, 0.0, room, room)
        _terms(h, start, stride, at[end], weights[end], _LEAST_SUM, price, room, out)


@vector_kernel
def mix(h: Floats, start: int, offsets: Ints, weights: Floats, out: Floats) -> None:
    """`out = Σ weights * h[start + offsets :]`."""
    _terms(h, start, 1, offsets[0], weights[0], _SET, 0.0, out, out)
    for term in range(1, len(offsets)):
        _terms(h, start, 1, offsets[term], weights[term], _ADD, 0.0, out, out)


@vector_inner
def _run(
    stencils: Stencils, kind: int, mixed: Floats, start: int, stride: int, room: tuple[Floats, ...]
) -> None:
    """Put the expected next values of a run of states in `room[0]`."""
    total, best, value = room
    for group in range(stencils.groups[kind], stencils.groups[kind + 1]):
        least = total if group == stencils.groups[kind] else best
        first, stop = stencils.options[group], stencils.options[group + 1]
        if 2 <= stop - first <= 4 and stencils.terms[stop] - stencils.terms[first] == stop - first:
            _least_of_four(stencils, first, stop - 1, mixed, start, stride, least)
        else:
            _least_of_any(stencils, first, stop, mixed, start, stride, value, least)
        if group > stencils.groups[kind]:
            for i in range(len(total)):
                total[i] += best[i]


@vector_inner
def _best_action(stencils: Stencils, kind: int, mixed: Floats, at: int, tie: float) -> int:
    """The greedy joint action in the cell `at`. Within `tie`, the earlier option wins."""
    action = 0
    for group in range(stencils.groups[kind], stencils.groups[kind + 1]):
        best, chosen = _HUGE, 0
        for option in range(stencils.options[group], stencils.options[group + 1]):
            value = stencils.prices[option]
            for term in range(stencils.terms[option], stencils.terms[option + 1]):
                for j in range(4):
                    value += (
                        stencils.weights[term, j] * mixed[np.uint64(at + stencils.offsets[term, j])]
                    )
            if value < best - tie:
                chosen = option
            best = min(value, best)
        action += stencils.actions[chosen]
    return action


@vector_kernel
def sweep_slabs(
    stencils: Stencils,
    grid: SweepOrder,
    slabs: tuple[int, int],
    relaxation: float,
    h: Floats,
    mixed: Floats,
    out: Floats,
    room: Floats,
) -> None:
    """Sweep a range of slabs. `mixed` is `h` averaged over the constant draws of a slot."""
    for slab in range(slabs[0], slabs[1]):
        corner, first_kind = grid.slabs[slab, 0], grid.slabs[slab, 1]
        level = grid.slab_loss[slab]
        for run in grid.runs:
            start, length, stride = corner + run[0], run[1], run[2]
            kind = first_kind + run[3]
            new, old = out[start:], h[start:]
            loss, ahead = grid.loss[run[0] :], room[0]
            work = room[0, :length], room[1, :length], room[2, :length]
            if stride == 1:  # The same steps, compiled for cells that are neighbours.
                _run(stencils, kind, mixed, start, 1, work)
                for i in range(length):
                    new[i] = old[i] + relaxation * (level + loss[i] + ahead[i] - old[i])
            else:
                _run(stencils, kind, mixed, start, stride, work)
                for i in range(length):
                    j = i * stride
                    new[j] = old[j] + relaxation * (level + loss[j] + ahead[i] - old[j])
        for p in range(grid.slab_pads[slab], grid.slab_pads[slab + 1]):
            out[np.uint64(grid.pads[p, 0])] = out[np.uint64(grid.pads[p, 1])] + grid.penalties[p]


@vector_kernel
def best_actions(
    stencils: Stencils, mixed: Floats, cells: Ints, kinds: Ints, tie: float, actions: Ints
) -> None:
    """Fill `actions`, for cells of these kinds."""
    for i in range(len(cells)):
        actions[i] = _best_action(stencils, kinds[i], mixed, cells[i], tie)
