"""Stocks: things of which a job must hold one while it is served at some queues.

A variable counts the units of a stock that are in use. The jobs that come to a queue without all
that it takes stand in its *gate*, a line that is tied to the queue. An option claims those that
hold everything first. It then claims from the gate, for as long as a unit of each stock that they
lack is free, and so they take it. A set of stocks is written as a mask, with a bit for each.

Where jobs are only counted, what is in use follows from the lines (`recount`). The job kernel keeps
a mask for each job instead (`holders.py`), since a job that has split stands in no line.
"""

from collections.abc import Sequence

import numpy as np

from alp_gym.events.quantities import Event, number_of
from alp_gym.events.table import ENTRY, NONE, Instants
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner

MAX_STOCKS = 16


@inner
def passable(instants: Instants, free: Floats, k: int) -> float:
    """How many jobs in the gate of queue `k` can have what they lack. See `find_free`."""
    if not len(instants.stocks) or instants.gates[k].line == NONE:
        return 0.0
    jobs = free[instants.gates[k].line]
    for s in range(len(instants.stocks)):
        if instants.gates[k].lacks >> s & 1:
            jobs = min(jobs, free[instants.stocks[s]])
    return float(jobs)


@inner
def pass_gate(instants: Instants, free: Floats, k: int, jobs: float) -> None:
    """Take so many jobs in the gate of queue `k` from what is free, with what they lack."""
    if jobs > 0:
        free[instants.gates[k].line] -= jobs
        for s in range(len(instants.stocks)):
            free[instants.stocks[s]] -= jobs * (instants.gates[k].lacks >> s & 1)


@inner
def take_jobs(instants: Instants, free: Floats, k: int, wanted: float) -> tuple[float, float]:
    """Take up to so many jobs of queue `k` from what is free. Returns how many there were, and how
    many of those were in its gate."""
    holders = min(wanted, free[k])
    entering = min(wanted - holders, passable(instants, free, k))
    free[k] -= holders
    pass_gate(instants, free, k, entering)
    return holders + entering, entering


@inner
def hand_out(instants: Instants, state: Floats, k: int, jobs: float, i: int) -> None:
    """In lane `i`, let so many jobs leave the gate of queue `k` with what they lacked."""
    if jobs > 0:
        state[instants.gates[k].line, i] -= jobs
        for s in range(len(instants.stocks)):
            state[instants.stocks[s], i] += jobs * (instants.gates[k].lacks >> s & 1)


@inner
def recount(instants: Instants, state: Floats, i: int) -> None:
    """Set what is in use of each stock in lane `i`."""
    for s in range(len(instants.stocks)):
        holders = 0.0
        for k in range(len(instants.gates)):
            gate = instants.gates[k]
            holders += state[k, i] * (gate.holds >> s & 1)
            if gate.lacks >> s & 1:
                holders -= state[gate.line, i]
        state[instants.stocks[s], i] = holders


def holder_weights(instants: Instants) -> Ints:
    """`(stocks, variables)`: the same sums, as a matrix."""
    gates, bits = instants.gates, np.arange(len(instants.stocks))[:, None]
    weights, gated = gates["holds"] >> bits & 1, gates["line"] != NONE
    weights[:, gates["line"][gated]] = -(gates["lacks"][gated] >> bits & 1)
    return np.asarray(weights)


def entries_of(events: Sequence[Event], gates: Array, queues: Ints) -> Array:
    """An `ENTRY` for each event. `queues` has for each variable the queue of its jobs, or NONE."""
    entries = np.full(len(events), NONE, ENTRY)
    for e, event in enumerate(events):
        for source, target, jobs in event.moves:
            origin, k, has = number_of(source), number_of(target), 0
            if origin != NONE:
                left = gates[queues[origin]]
                has = left["holds"] & ~(left["lacks"] * (left["line"] == origin))
            if k != NONE and gates[k]["line"] != NONE and gates[k]["holds"] & ~has:
                entries[e] = k, jobs
    return entries
