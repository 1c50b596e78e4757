"""From states and efforts to the rates of the clocks. Both simulators and all lists start here.

Kernels hold many runs side by side. The last axis of their arrays is the *lane*, one for each run.
"""

from typing import Any, NamedTuple

import numpy as np

from alp_gym.events.instants import can_claim, commit_lane, find_free
from alp_gym.events.stocks import passable
from alp_gym.events.table import (
    CONSTANT,
    EFFORT,
    NONE,
    ROOM,
    UNCLAIMED,
    EventTable,
    Instants,
    count_counters,
)
from alp_gym.support.arrays import Array, Floats, Ints, by_lane
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.references import references


class Lanes(NamedTuple):
    """Runs side by side.

    Attributes:
        state, effort, unclaimed: A row for each variable, each option, and each variable.
        counts: A row for each counter. Events add to it.
        streams: A row for each random stream.
        live: 1 for a lane that takes steps, and 0 for one that waits.
        scratch: Three rows of working room.
        free: Working room, with an entry for each variable and each decision.
    """

    state: Floats
    effort: Floats
    unclaimed: Floats
    counts: Floats
    streams: Array
    live: Floats
    scratch: Floats
    free: Floats


def new_lanes(table: EventTable, lanes: int, streams: int = 1) -> Lanes:
    """Runs in which every variable is 0."""
    return Lanes(
        state=np.zeros((len(table.bounds), lanes)),
        effort=np.zeros((len(table.options), lanes)),
        unclaimed=np.zeros((len(table.bounds), lanes)),
        counts=np.zeros((count_counters(table), lanes)),
        streams=np.zeros((streams, lanes), np.uint64),
        live=np.ones(lanes),
        scratch=np.zeros((3, lanes)),
        free=np.zeros(len(table.bounds) + len(table.decisions)),
    )


@inner
def claim(table: EventTable, state: Floats, effort: Floats, left: Floats, lanes: int) -> None:
    """Cut each effort down to what it can claim of its variable. Earlier options claim first.

    `left` is working room, with a row for each variable.
    """
    if table.literal:
        return
    if not table.simple:
        for k in range(len(state)):
            for i in range(lanes):
                left[k, i] = state[k, i]
    for a in range(len(effort)):
        k = table.options[a].variable
        if table.simple:
            for i in range(lanes):
                effort[a, i] = min(effort[a, i], state[k, i])
        else:
            for i in range(lanes):
                effort[a, i] = min(effort[a, i], left[k, i])
                left[k, i] -= effort[a, i]


@inner
def commit(
    table: EventTable, instants: Instants | None, run: Lanes, lanes: int, by_rule: bool
) -> None:
    """Grant the requests of the live lanes, if the table has instants.

    The last row of `run.scratch` is left with 1 where the policy may now decide otherwise. That is
    where the state has changed, unless the requests come `by_rule`, all options hold, and no free
    unit has a job to take.
    """
    if instants is not None:
        for i in range(lanes):
            if run.live[i] > 0:
                quantities = run.state, run.effort, run.counts
                changed = commit_lane(table, instants, quantities, run.free, i, False)
                may_rest = changed and by_rule and instants.only_holds
                run.scratch[2, i] = can_claim(table, instants, run.free) if may_rest else changed


@inner
def find_unclaimed(table: EventTable, instants: Instants | None, run: Lanes, lanes: int) -> None:
    """Fill `run.unclaimed`, if a rate may depend on it."""
    if not table.state_driven:
        return
    state, effort, unclaimed = run.state, run.effort, run.unclaimed
    for k in range(len(state)):
        for i in range(lanes):
            unclaimed[k, i] = state[k, i]
    for a in range(len(effort)):
        k = table.options[a].variable
        for i in range(lanes if k != NONE else 0):
            unclaimed[k, i] -= effort[a, i]
    if instants is not None:
        for tie in instants.ties:
            for i in range(lanes if tie.row < len(state) else 0):
                unclaimed[tie.row, i] -= state[tie.variable, i]


@inner
def term_rate(
    table: EventTable,
    j: int,
    drivers: tuple[Floats, Floats, Floats],
    units: tuple[float, float],
    out: Floats,
    lanes: int,
) -> None:
    """Fill `out` with the rate of term `j`.

    `drivers` holds the state, the efforts and what is unclaimed. `units` says how many units of
    the driver to pass over, and how many of the next to count.
    """
    term, (state, effort, unclaimed), (passed, most) = table.terms[j], drivers, units
    coefficient = term.coefficient
    if term.driver == CONSTANT:
        for i in range(lanes):
            out[i] = coefficient
    elif term.driver == ROOM:
        for i in range(lanes):
            out[i] = coefficient * (table.bounds[term.index] - state[term.index, i])
    else:
        rows = effort if term.driver == EFFORT else unclaimed if term.driver == UNCLAIMED else state
        driver = rows[term.index]
        for i in range(lanes):
            out[i] = coefficient * min(max(driver[i] - passed, 0.0), most)
    if term.guard != NONE:
        guarded, low, high = state[term.guard], term.low, term.high
        for i in range(lanes):
            out[i] *= (guarded[i] >= low) & (guarded[i] <= high)


@inner
def find_rates(
    table: EventTable, instants: Instants | None, run: Lanes, rates: Floats, lanes: int
) -> None:
    """Fill the row of `rates` of each clock that can ring, for efforts that are claimed."""
    find_unclaimed(table, instants, run, lanes)
    drivers, further = (run.state, run.effort, run.unclaimed), run.scratch[0]
    for j in range(len(table.terms)):
        clock, units = table.terms[j].clock, (0.0, table.terms[j].most)
        first, total = j == table.clocks[clock].first_term, rates[clock]
        term_rate(table, j, drivers, units, total if first else further, lanes)
        for i in range(0 if first else lanes):
            total[i] += further[i]


@inner
def can_ring(table: EventTable, clock: int) -> bool:
    """Whether the clock has a rate at all."""
    return bool(table.clocks[clock].first_term != NONE)


@kernel
def _claim(table: EventTable, state: Floats, effort: Floats, left: Floats) -> None:
    (table,) = references(table)
    claim(table, state, effort, left, state.shape[1])


@kernel
def _commit(table: EventTable, instants: Any, run: Lanes, keep: bool) -> None:
    table, instants = references(table, instants)
    for i in range(len(run.live)):
        commit_lane(table, instants, (run.state, run.effort, run.counts), run.free, i, keep)


@kernel
def _find_claimable(table: EventTable, instants: Any, state: Floats, free: Floats) -> None:
    table, instants = references(table, instants)
    for i in range(len(free)):
        find_free(table, instants, state, free[i], i)
        for k in range(len(state)):
            free[i, k] += passable(instants, free[i], k)


@kernel
def _find_rates(table: EventTable, run: Lanes, rates: Floats) -> None:
    table, run = references(table, run)
    find_rates(table, table.instants, run, rates, rates.shape[1])


def claimed_efforts(table: EventTable, states: Ints, efforts: Array) -> Floats:
    """`(n, options)`: the efforts, cut down to what takes effect in each of `n` states."""
    if table.instants is not None:
        return committed(table, states, efforts, keep=True).effort.T
    state, effort = by_lane(states), by_lane(efforts)
    _claim(table, state, effort, np.empty_like(state))
    return effort.T


def claimable(table: EventTable, states: Ints) -> Floats:
    """`find_free` in each of `n` states, with the jobs that could pass each queue's gate."""
    free = np.empty((len(states), len(table.bounds) + len(table.decisions)))
    _find_claimable(table, table.instants, by_lane(states), free)
    return free


def committed(table: EventTable, states: Ints, requests: Array, *, keep: bool = False) -> Lanes:
    """A lane for each of `n` states, in which its request has been granted. See `commit_lane`."""
    run = new_lanes(table, len(states), 0)
    run.state[:], run.effort[:] = states.T, requests.T
    _commit(table, table.instants, run, keep)
    return run


def clock_rates(table: EventTable, states: Ints, efforts: Array) -> Floats:
    """`(n, clocks)`: the rates in each of `n` states, for efforts that are claimed."""
    state, effort = by_lane(states), np.ascontiguousarray(efforts.T, np.float64)
    room = {"unclaimed": np.empty_like(state), "scratch": np.empty((1, len(states)))}
    run = new_lanes(table, 0)._replace(state=state, effort=effort, **room)
    rates = np.zeros((len(table.clocks), len(states)))
    _find_rates(table, run, rates)
    return rates.T
