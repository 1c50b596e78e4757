"""How an event changes the variables. `table.py` gives the notation.

`apply_event` is the one routine by which an event occurs. Two kinds of kernel cannot call it: those
that add up the events of a slot, and those that work out all outcomes of a step at once. They add
the same changes, and `cut` says for them too what happens at a bound.
"""

from typing import Any

import numpy as np

from alp_gym.events.stocks import recount
from alp_gym.events.table import NONE, EventTable, Instants
from alp_gym.support.arrays import Floats
from alp_gym.support.compiled import inner


@inner
def cut(value: Any, bound: Any) -> tuple[Any, Any]:
    """What a variable keeps of a value that events have given it, and its overflow."""
    return min(max(value, 0), bound), max(value - bound, 0)


@inner
def apply_event(
    table: EventTable, event: Any, scale: tuple[float, float], state: Floats, counts: Floats, i: int
) -> None:
    """In lane `i`, apply the record of an event or a reflex. `scale` is as in `scale_of`."""
    times, counted = scale
    for place in range(len(event.steps)):
        k = np.uint64(event.variables[place])
        state[k, i], overflow = cut(state[k, i] + times * event.steps[place], table.bounds[k])
        counts[k, i] += overflow
    if event.counter != NONE:
        counts[event.counter, i] += counted


@inner
def scale_of(instants: Instants | None, state: Floats, e: int, i: int) -> tuple[float, float]:
    """In lane `i`, how many times event `e` makes its change, and what it adds to its counter."""
    if instants is None:
        return 1.0, 1.0
    condition = instants.conditions[e]
    return 1.0 if condition.times == NONE else state[condition.times, i], condition.counted


@inner
def next_reflex(table: EventTable, instants: Instants, state: Floats, i: int) -> int:
    """The first reflex that keeps all variables of lane `i` within their ranges, or NONE."""
    for r in range(len(instants.reflexes)):
        reflex, fits = instants.reflexes[r], True
        for place in range(len(reflex.steps)):
            k = reflex.variables[place]
            fits = fits and 0 <= state[k, i] + reflex.steps[place] <= table.bounds[k]
        if fits:
            return r
    return NONE


@inner
def occurs(
    table: EventTable, instants: Instants | None, state: Floats, counts: Floats, e: int, i: int
) -> None:
    """In lane `i`, apply event `e`, and then the reflexes that it sets off."""
    scale = scale_of(instants, state, e, i)
    if instants is None:
        apply_event(table, table.events[e], scale, state, counts, i)
    else:
        _apply_at_gates(table, instants, table.events[e], e, scale, (state, counts), i)
        while True:
            r = next_reflex(table, instants, state, i)
            if r == NONE:
                break
            e = len(table.events) + r
            _apply_at_gates(
                table, instants, instants.reflexes[r], e, (1.0, 1.0), (state, counts), i
            )
        recount(instants, state, i)


@inner
def _apply_at_gates(
    table: EventTable,
    instants: Instants,
    event: Any,
    e: int,
    scale: tuple[float, float],
    lanes: tuple[Floats, Floats],
    i: int,
) -> None:
    """`apply_event`, after which the jobs that have found room and lack a stock are in its gate."""
    (state, counts), k = lanes, instants.entries[e].queue
    lost = counts[k, i] if k != NONE else 0.0
    apply_event(table, event, scale, state, counts, i)
    if k != NONE:
        jobs = scale[0] * instants.entries[e].jobs
        state[instants.gates[k].line, i] += jobs - (counts[k, i] - lost)


@inner
def chance(table: EventTable, instants: Instants | None, effort: Floats, e: int, i: int) -> float:
    """The probability of event `e` when its clock rings in lane `i`."""
    probability = table.events[e].probability
    if instants is not None:
        for a in instants.conditions[e].options:
            if a != NONE:
                probability *= effort[a, i]
    return float(probability)


@inner
def pick_event(
    table: EventTable, instants: Instants | None, effort: Floats, clock: int, level: float, i: int
) -> int:
    """The clock's event in lane `i`, for a uniform `level` in [0, 1)."""
    picked = table.clocks[clock].first
    for e in range(table.clocks[clock].first, table.clocks[clock].last):
        probability = chance(table, instants, effort, e, i)
        if probability > 0:
            picked, level = e, level - probability
            if level < 0:
                break
    return int(picked)
