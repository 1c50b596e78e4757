"""The policy gradient of the average loss, as compiled sums along a path of events.

The notation is that of `alp_gym.events.table`. Each decision takes a softmax of its options'
logits, so ∂u_b / ∂z_a = u_b (1{a = b} − u_a). Let h be approximate values, g the average loss, and

    J_c(x) = Σ_{e of c} p_e (cost of e + h(x + Δ_e) − h(x))      the jump when clock c rings,
    ℓ̃(x)  = cost of x and u + Σ_c r_c J_c                       the loss plus the drift of h,
    τ(x)  = 1 / Σ_c r_c                                         the mean time spent in x.

The long-run average of ℓ̃ is g whatever h is, and ℓ̃ − g is h's Bellman residual. Along a path
x_0, x_1, ..., the residuals from event t on add up to

    R_t = τ_t (ℓ̃_t − g) + R'_t,     R'_t = R_{t+1} / (1 + τ_{t+1} / horizon),

where the horizon trades a little bias for less variance (Baxter and Bartlett 2001). The
likelihood-ratio estimate (Glynn 1990) of what the total loss gains from more effort on option a
at event t is

    G_ta = τ_t cost_a + Σ_c (∂r_c / ∂u_a) [τ_t (J_c − R_t) + 1{c rings next} R'_t / r_c],

and that of its logit is u_a (G_ta − Σ_b u_b G_tb), over the options b of the same decision. The
term in J is the gradient if h is exact. The terms in R then vanish, and otherwise they correct it,
so h acts only as a control variate.

h is a quadratic form in φ(x) = (1, curves of x_1, ..., curves of x_n). Variable k's curves stand at
`1 + k * CURVES`: its value over `UNIT`, and then the bounded curves.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.events.changes import cut
from alp_gym.events.table import NONE, EventTable
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import vector_inner, vector_kernel

LEVELS = 48
"""The bounded curves are level from here on."""
CURVES = 3
UNIT = 10.0
BOUNDED = np.exp(-np.arange(LEVELS)[:, None] / np.array([1.0, 6.0]))
"""The bounded curves: whether a variable is about to reach 0, and whether it is small."""

SENSITIVITY = np.dtype([("option", "i8"), ("clock", "i8"), ("slope", "f8")])
"""An entry ∂r_c / ∂u_a that is not 0."""


class Path(NamedTuple):
    """One run, with a row for each state that it enters.

    Attributes:
        states, efforts, rates: x, u and r.
        rung: The clock whose ring led into the state.
    """

    states: Ints
    efforts: Floats
    rates: Floats
    rung: Ints


class Values(NamedTuple):
    """h = φᵀ form φ, and what is kept of the current state to find its changes quickly.

    Attributes:
        form: The symmetric matrix.
        phi, form_phi: φ, and form @ φ.
        shifts: `(events, places, curves)`: the change δ in φ that each event would make.
        fixed: Each event's cost plus δᵀ form δ.
        moved: The last step at which each variable changed.
        known: The last step at which `shifts` and `fixed` were found for each event.
    """

    form: Floats
    phi: Floats
    form_phi: Floats
    shifts: Floats
    fixed: Floats
    moved: Ints
    known: Ints


def new_values(table: EventTable, form: Floats) -> Values:
    """The values with this form, before the first state of a path."""
    events, places = table.events["steps"].shape
    phi, form_phi = np.zeros((2, len(form)))
    shifts, moved = np.zeros((events, places, CURVES)), np.zeros(len(table.bounds), np.int64)
    unset = np.full(events, -1, np.int64)
    return Values(form, phi, form_phi, shifts, np.zeros(events), moved, unset)


@vector_inner
def _curve(c: int, value: int) -> float:
    return value / UNIT if c == 0 else float(BOUNDED[np.uint64(min(value, LEVELS - 1)), c - 1])


@vector_inner
def _set_variable(values: Values, k: int, value: int) -> None:
    for c in range(CURVES):
        at = 1 + k * CURVES + c
        change, row = _curve(c, value) - values.phi[at], values.form[at]
        for j in range(len(row)):
            values.form_phi[j] += change * row[j]
        values.phi[at] = _curve(c, value)


@vector_inner
def _find_shifts(table: EventTable, values: Values, state: Ints, e: int) -> None:
    """Fill the event's `shifts` and `fixed`, which depend only on the variables that it changes."""
    event, shifts = table.events[e], values.shifts[e]
    counter_costs = len(state) + len(table.options)
    total = table.costs[counter_costs + event.counter] if event.counter != NONE else 0.0
    for place in range(len(event.steps)):
        k = event.variables[place]
        value, overflow = cut(state[k] + int(event.steps[place]), int(table.bounds[k]))
        total, at = total + overflow * table.costs[counter_costs + k], np.uint64(1 + k * CURVES)
        for c in range(CURVES):
            shifts[place, c] = _curve(c, value) - values.phi[at + np.uint64(c)]
        for other in range(place + 1):
            across, twice = np.uint64(1 + event.variables[other] * CURVES), 1.0 + (other < place)
            for c in range(np.uint64(CURVES)):
                for d in range(np.uint64(CURVES)):
                    entry = values.form[at + c, across + d]
                    total += twice * shifts[place, c] * entry * shifts[other, d]
    values.fixed[e] = total


@vector_inner
def _event_jump(table: EventTable, values: Values, state: Ints, e: int, t: int) -> float:
    """The event's cost, plus its change in h: 2 δᵀ form φ + δᵀ form δ."""
    variables, stale, total = table.events[e].variables, False, 0.0
    for place in range(len(variables)):
        stale |= values.moved[np.uint64(variables[place])] > values.known[e]
    if stale:
        _find_shifts(table, values, state, e)
        values.known[e] = t
    for place in range(len(variables)):
        at = np.uint64(1 + variables[place] * CURVES)
        for c in range(np.uint64(CURVES)):
            total += values.shifts[np.uint64(e), place, c] * values.form_phi[at + c]
    return float(values.fixed[e] + 2 * total)


@vector_kernel
def find_jumps(
    table: EventTable, values: Values, path: Path, jumps: Floats, times: Floats, losses: Floats
) -> None:
    """For each state of the path, fill in J for the clocks that run, τ and ℓ̃."""
    values.phi[0] = 1.0
    for j in range(len(values.form)):
        values.form_phi[j] = values.form[0, j]
    for t in range(len(path.states)):
        state, loss, total_rate = path.states[t], 0.0, 0.0
        for k in range(len(state)):
            loss += table.costs[k] * state[k]
            if t == 0 or state[k] != path.states[t - 1, k]:
                _set_variable(values, k, state[k])
                values.moved[k] = t
        for a in range(len(table.options)):
            loss += table.costs[len(state) + a] * path.efforts[t, a]
        for c in range(len(table.clocks)):
            jump, rate = 0.0, path.rates[t, c]
            if rate > 0:
                for e in range(table.clocks[c].first, table.clocks[c].last):
                    jump += table.events[e].probability * _event_jump(table, values, state, e, t)
            jumps[t, c] = jump
            total_rate += rate
            loss += rate * jump
        times[t], losses[t] = 1 / total_rate, loss


@vector_kernel
def logit_gradients(
    table: EventTable,
    sensitivities: Array,
    path: Path,
    jumps: Floats,
    times: Floats,
    residuals: Floats,
    horizon: float,
    gradients: Floats,
) -> None:
    """Fill `gradients[t, a]` for every event but the last. `residuals` holds ℓ̃ − g."""
    later = 0.0  # R'
    for t in range(len(times) - 2, -1, -1):
        time, own = times[t], gradients[t]
        from_here = time * residuals[t] + later  # R
        for a in range(len(own)):
            own[a] = time * table.costs[len(table.bounds) + a]
        for entry in sensitivities:
            c = entry.clock
            own[entry.option] += entry.slope * time * (jumps[t, c] - from_here)
            if c == path.rung[t + 1]:
                own[entry.option] += entry.slope * later / path.rates[t, c]
        for decision in table.decisions:
            mean = 0.0
            for a in range(decision.first, decision.last):
                mean += path.efforts[t, a] * own[a]
            for a in range(decision.first, decision.last):
                own[a] = path.efforts[t, a] * (own[a] - mean)
        later = from_here / (1 + time / horizon)


@vector_kernel
def sum_by_level(
    states: Ints, gradients: Floats, running: Floats, since: Floats, by_level: Floats
) -> None:
    """Add the gradients to `by_level[variable, its value, option]`.

    `running` is their sum so far, and `since[k]` what that was when variable k last changed. So a
    variable costs nothing while it stays as it is. Both must begin at 0.
    """
    for t in range(len(states) + 1):
        for k in range(states.shape[1] if t else 0):
            if t == len(states) or states[t, k] != states[t - 1, k]:
                row = by_level[k, min(states[t - 1, k], by_level.shape[1] - 1)]
                for a in range(len(running)):
                    row[a] += running[a] - since[k, a]
                    since[k, a] = running[a]
        for a in range(len(running) if t < len(states) else 0):
            running[a] += gradients[t, a]
