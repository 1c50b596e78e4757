"""Compiled Bellman sweeps: `out = h + relaxation * (Th - h)`, on a grid or from a sparse matrix."""

from typing import NamedTuple

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import kernel, vector_inner, vector_kernel

BLOCK = 1024
"""The longest run, so that a run's partial sums stay in the first-level cache."""
_HUGE = 1e300
_SET, _ADD, _LEAST, _LEAST_SUM = range(4)


class Stencils(NamedTuple):
    """Nested spans. A kind of state has groups of servers, a group has options, and an option has
    terms, four at a time.

    `Th = loss + Σ_groups min_options (price + Σ_terms weight * h[offset])`.
    """

    groups: Ints
    options: Ints
    terms: Ints
    prices: Floats
    actions: Ints  # what each option adds to the number of the joint action
    offsets: Ints
    weights: Floats


class Grid(NamedTuple):
    """The padded grid as slabs, each with its runs of like states and the pads that copy it."""

    slabs: Ints  # start, first kind
    slab_loss: Floats
    runs: Ints  # within a slab: start, length, stride, kind; a later run overwrites an earlier one
    loss: Floats  # within a slab
    slab_pads: Ints
    pads: Ints  # place, source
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


@vector_kernel
def mix(h: Floats, start: int, offsets: Ints, weights: Floats, out: Floats) -> None:
    """`out = Σ weights * h[start + offsets :]`."""
    _terms(h, start, 1, offsets[0], weights[0], _SET, 0.0, out, out)
    for term in range(1, len(offsets)):
        _terms(h, start, 1, offsets[term], weights[term], _ADD, 0.0, out, out)


@vector_inner
def _run(
    rules: Stencils, kind: int, mixed: Floats, start: int, stride: int, room: tuple[Floats, ...]
) -> None:
    """Put the expected next values of a run of states in `room[0]`."""
    total, best, value = room
    for group in range(rules.groups[kind], rules.groups[kind + 1]):
        least = total if group == rules.groups[kind] else best
        for i in range(len(least)):
            least[i] = _HUGE
        for option in range(rules.options[group], rules.options[group + 1]):
            first, last, price = (
                rules.terms[option],
                rules.terms[option + 1] - 1,
                rules.prices[option],
            )
            at, weights = rules.offsets, rules.weights
            if first == last:
                _terms(mixed, start, stride, at[last], weights[last], _LEAST, price, value, least)
                continue
            _terms(mixed, start, stride, at[first], weights[first], _SET, 0.0, value, value)
            for term in range(first + 1, last):
                _terms(mixed, start, stride, at[term], weights[term], _ADD, 0.0, value, value)
            _terms(mixed, start, stride, at[last], weights[last], _LEAST_SUM, price, value, least)
        if group > rules.groups[kind]:
            for i in range(len(total)):
                total[i] += best[i]


@vector_kernel
def _best_action(rules: Stencils, kind: int, mixed: Floats, at: int) -> int:
    action = 0
    for group in range(rules.groups[kind], rules.groups[kind + 1]):
        best, chosen = _HUGE, 0
        for option in range(rules.options[group], rules.options[group + 1]):
            value = rules.prices[option]
            for term in range(rules.terms[option], rules.terms[option + 1]):
                for j in range(4):
                    value += rules.weights[term, j] * mixed[np.uint64(at + rules.offsets[term, j])]
            best, chosen = min(value, best), option if value < best else chosen
        action += rules.actions[chosen]
    return action


@vector_kernel
def sweep_slabs(
    rules: Stencils,
    grid: Grid,
    slabs: tuple[int, int],
    relaxation: float,
    h: Floats,
    mixed: Floats,
    out: Floats,
    room: Floats,
) -> None:
    """Sweep a range of slabs. `mixed` is `h` averaged over the arrivals of a slot."""
    for slab in range(slabs[0], slabs[1]):
        corner, first_kind = grid.slabs[slab, 0], grid.slabs[slab, 1]
        level = grid.slab_loss[slab]
        for run in grid.runs:
            start, length, stride, kind = corner + run[0], run[1], run[2], first_kind + run[3]
            new, old, loss, ahead = out[start:], h[start:], grid.loss[run[0] :], room[0]
            work = room[0, :length], room[1, :length], room[2, :length]
            if stride == 1:  # the same steps, but compiled for neighbours
                _run(rules, kind, mixed, start, 1, work)
                for i in range(length):
                    new[i] = old[i] + relaxation * (level + loss[i] + ahead[i] - old[i])
            else:
                _run(rules, kind, mixed, start, stride, work)
                for i in range(length):
                    j = i * stride
                    new[j] = old[j] + relaxation * (level + loss[j] + ahead[i] - old[j])
        for p in range(grid.slab_pads[slab], grid.slab_pads[slab + 1]):
            out[np.uint64(grid.pads[p, 0])] = out[np.uint64(grid.pads[p, 1])] + grid.penalties[p]


@kernel
def best_actions(rules: Stencils, grid: Grid, mixed: Floats, actions: Ints) -> None:
    """Fill `actions`, on the padded grid."""
    for slab in grid.slabs:
        for run in grid.runs:
            for i in range(run[1]):
                at = slab[0] + run[0] + i * run[2]
                actions[at] = _best_action(rules, slab[1] + run[3], mixed, at)


@vector_kernel
def sweep_rows(
    matrix: tuple[Ints, Ints, Floats],
    first_row: Ints,
    loss: Floats,
    states: tuple[int, int],
    discount: float,
    relaxation: float,
    h: Floats,
    out: Floats,
) -> None:
    """Sweep a range of the states of an explicit model."""
    pointers, columns, entries = matrix
    for x in range(states[0], states[1]):
        best = _HUGE
        for row in range(np.uint64(first_row[x]), np.uint64(first_row[x + 1])):
            ahead = 0.0
            for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + np.uint64(1)])):
                ahead += entries[j] * h[np.uint32(columns[j])]
            best = min(best, loss[row] + discount * ahead)
        out[x] = h[x] + relaxation * (best - h[x])
