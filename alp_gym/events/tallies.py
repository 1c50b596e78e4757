"""What the job kernel notes of its jobs: their waits, their lateness, and the ages that a state
shows.

The tallies have a row for each queue, then one for each due date, and a last one from end to end.
In the row of a due date, a job's "wait" is its whole time in the network.
"""

from typing import Any, NamedTuple

import numpy as np

from alp_gym.events import tokens as tk
from alp_gym.events.rates import Lanes
from alp_gym.events.table import EFFORT, NONE, EventTable
from alp_gym.events.timing import AGES_PER_ALLOWANCE, NEVER_DUE, Timing
from alp_gym.support.arrays import Array, Floats
from alp_gym.support.compiled import inner, only_with

BY_JOINING, BY_DUE_DATE, BY_ARRIVAL = range(3)
"""The orders in which a queue's jobs may stand. The last is by arrival at the network."""

for_single_jobs = only_with("single_jobs")
"""Marks a step that is left out of the kernel where `Timing.single_jobs` is None."""


class Run(NamedTuple):
    """One run: its rows of `Jobs`, its variables and streams as a single lane, the targets, and
    the order in which a queue's jobs stand."""

    head: Any
    lists: Array
    tokens: Array
    waits: Floats
    bins: Array
    periods: Floats
    extremes: Floats
    lane: Lanes
    targets: Floats
    order: int


@inner
def note_in_period(run: Run, row: int, came: float, column: int, amount: float) -> None:
    """Add to a tally of the period in which a job came."""
    if len(run.periods):
        period = int(came * (1 + tk.SAME_TIME) / run.head.period) % len(run.periods)
        run.periods[period, row, column] += amount


@inner
def note_drops(table: EventTable, timing: Timing, run: Run, sign: float) -> None:
    """Count the run's drops so far for the present period. An event needs this with −1 before it,
    and with 1 after it."""
    whole, now = len(run.waits) - 1, run.head.now
    for j in range(table.lost if len(run.periods) else 0):
        note_in_period(run, whole, now, tk.DROPPED, sign * run.lane.counts[j, 0])
        if j <= whole - len(timing.dues):
            note_in_period(run, j, now, tk.DROPPED, sign * run.lane.counts[j, 0])
            note_in_period(run, j, now, tk.CAME, sign * run.lane.counts[j, 0])


@inner
def note_wait(timing: Timing, run: Run, row: int, began: float, wait: float) -> None:
    """Add a wait that is over, and that `began` at this time, to a row of the tallies."""
    run.waits[row, tk.BEGUN] += 1
    run.waits[row, tk.WAIT] += wait
    least = wait - tk.SAME_TIME * run.head.now  # that it may be, but for rounding
    run.waits[row, tk.ON_TIME] += least <= run.targets[row] and began < run.head.closes
    note_in_period(run, row, began, tk.BEGUN, 1.0)
    note_in_period(run, row, began, tk.WAIT, wait)
    note_in_period(run, row, began, tk.ON_TIME, 1.0 * (least <= run.targets[row]))
    if run.bins.shape[1]:
        place = tk.bin_of(least, timing.scale)
        run.bins[row, place] += 1
        run.extremes[row, place, 0] = min(run.extremes[row, place, 0], wait)
        run.extremes[row, place, 1] = max(run.extremes[row, place, 1], wait)


@for_single_jobs
def count_overdue(timing: Timing, run: Run, line: int, t: int, sign: float) -> None:
    """Add to a deadline's counter, or take from it, what a job has so far waited beyond it."""
    if timing.lines[line].overdue != NONE:
        beyond = run.head.now - run.tokens[t].entered - timing.lines[line].allowance
        run.lane.counts[timing.lines[line].overdue, 0] += sign * max(beyond, 0.0)


@inner
def due_date(timing: Timing, token: Any) -> float:
    """When a job should have left the network."""
    return float(token.arrived + timing.dues[token.stream].allowance)


@inner
def time_by(timing: Timing, token: Any, order: int) -> float:
    """The time by which a job stands in one of the orders."""
    if order == BY_DUE_DATE:
        return due_date(timing, token)
    return float(token.arrived if order == BY_ARRIVAL else token.entered)


@inner
def due_row(timing: Timing, run: Run, stream: int) -> int:
    """The row of the tallies for the due date with this number."""
    return len(run.waits) - len(timing.dues) + stream


@for_single_jobs
def _count_tardiness(timing: Timing, run: Run, t: int, sign: float) -> None:
    """The same for the time for which a job has stayed beyond its due date."""
    beyond = run.head.now - due_date(timing, run.tokens[t])
    run.lane.counts[timing.dues[run.tokens[t].stream].overdue, 0] += sign * max(beyond, 0.0)


@inner
def note_departure(timing: Timing, run: Run, t: int, served: bool) -> None:
    """Note that a whole job leaves the network, and give up its token."""
    token = run.tokens[t]
    if served:
        note_wait(timing, run, len(run.waits) - 1, token.arrived, token.waited)
        run.waits[len(run.waits) - 1, tk.FINISHED] += 1
    if token.stream != NONE:
        row = due_row(timing, run, token.stream)
        _count_tardiness(timing, run, t, 1.0)
        run.waits[row, tk.FINISHED if served else tk.LOST] += 1
        if served:
            note_wait(timing, run, row, token.arrived, run.head.now - token.arrived)
    if timing.splits.jobs != NONE:
        run.lane.state[timing.splits.jobs, 0] -= 1
    tk.free_token(run.head, run.tokens, t)


@for_single_jobs
def count_waiting_overdue(timing: Timing, run: Run, sign: float) -> None:
    """Count all jobs that are late now. Lateness is counted whole when it ends, so the counts of a
    stretch of time need this with −1 at its beginning, and with 1 at its end."""
    for t in range(run.head.used if len(timing.dues) > 1 else 0):
        token = run.tokens[t]
        if (token.queue != NONE or token.parts) and token.parent == NONE and token.stream != NONE:
            _count_tardiness(timing, run, t, sign)
    for line in range(len(timing.lines)):
        queue = timing.lines[line].queue
        t = run.lists[line].first if timing.lines[queue].overdue != NONE and queue != NONE else NONE
        while t != NONE:
            count_overdue(timing, run, queue, t, 0.0 if run.tokens[t].begun else sign)
            t = run.tokens[t].after


@inner
def _or_in_gate(table: EventTable, run: Run, line: int, t: int) -> int:
    """Token `t`, or if that is NONE the first in the queue's gate, which comes after all others."""
    instants: Any = table.instants
    gate = instants.gates[line].line
    return int(run.lists[gate].first if t == NONE and gate != NONE else t)


@inner
def first_waiting(table: EventTable, run: Run, line: int) -> int:
    """The first job that waits at a queue, or NONE."""
    return _or_in_gate(table, run, line, run.lists[line].first)


@inner
def _next_due(table: EventTable, timing: Timing, run: Run, line: int) -> float:
    """The earliest due date of a queue's first waiting job and those that may be interrupted."""
    t = first_waiting(table, run, line)
    earliest = due_date(timing, run.tokens[t]) if t != NONE else NEVER_DUE
    for j in range(len(table.terms) if timing.interrupts else 0):
        is_served = table.terms[j].driver == EFFORT and timing.timers[j].line == line
        t = run.lists[len(table.bounds) + j].first if is_served else NONE
        while t != NONE:
            earliest, t = min(earliest, due_date(timing, run.tokens[t])), run.tokens[t].after
    return earliest


@inner
def _show_awaited(timing: Timing, run: Run, line: int, t: int) -> None:
    if timing.lines[line].awaited != NONE:
        parent = NONE if t == NONE else run.tokens[t].parent
        is_last = parent != NONE and run.tokens[parent].parts == 1
        run.lane.state[timing.lines[line].awaited, 0] = is_last


@for_single_jobs
def show_ages(table: EventTable, timing: Timing, run: Run) -> None:
    """Set each queue's age and urgency, and whether its first part is awaited.

    A job whose service was interrupted waits no more. A part whose service may be interrupted is
    still its queue's first.
    """
    now, state = run.head.now * (1 + tk.SAME_TIME), run.lane.state
    for line in timing.shown:
        own, t = timing.lines[line], run.lists[line].first
        _show_awaited(timing, run, line, _or_in_gate(table, run, line, t))
        if own.urgency != NONE:
            used = 1 + (now - _next_due(table, timing, run, line)) / own.span
            shown = np.floor(AGES_PER_ALLOWANCE * max(used, 0.0))
            state[own.urgency, 0] = min(shown, table.bounds[own.urgency])
        if own.age != NONE:
            while t != NONE and run.tokens[t].begun:
                t = run.tokens[t].after
            t = _or_in_gate(table, run, line, t)
            wait = now - run.tokens[t].entered if t != NONE else 0.0
            shown = np.floor(AGES_PER_ALLOWANCE * wait / own.allowance)
            state[own.age, 0] = min(shown, table.bounds[own.age])
    for j in range(len(table.terms) if len(timing.splits.forks) and timing.interrupts else 0):
        t = run.lists[len(table.bounds) + j].first
        if table.terms[j].driver == EFFORT and t != NONE:
            _show_awaited(timing, run, timing.timers[j].line, t)
