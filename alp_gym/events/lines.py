"""How the job kernel's tokens join a line, stand in it, and are called from it."""

from typing import Any

from alp_gym.events import holders
from alp_gym.events import tokens as tk
from alp_gym.events.laws import draw
from alp_gym.events.table import NONE, EventTable
from alp_gym.events.tallies import (
    BY_JOINING,
    Run,
    count_overdue,
    for_single_jobs,
    note_in_period,
    note_wait,
    time_by,
)
from alp_gym.events.timing import Timing
from alp_gym.support.compiled import inner
from alp_gym.support.streams import advanced

PATIENCE, ROUTE, BRANCH, VISIT = 256, 512, 768, 1024
"""Where a job's numbers for its patience, its route and its parts begin in its stream, after those
for its work, and where those for its next visit do."""


@inner
def precedes(timing: Timing, run: Run, t: int, other: int) -> bool:
    """Whether one job stands before another: in the run's order, and then by joining."""
    one, two = run.tokens[t], run.tokens[other]
    mine, theirs = time_by(timing, one, run.order), time_by(timing, two, run.order)
    return mine < theirs if mine != theirs else bool(one.entered < two.entered)


@inner
def stand(table: EventTable, timing: Timing, run: Run, t: int, line: int, after: int) -> None:
    """Put a token into a line, where its patience runs."""
    tk.insert(run.lists[line], run.tokens, t, after)
    j = timing.lines[line].patience
    if j != NONE:
        patience = run.tokens[t].patience
        tk.start_timer(run.head, run.tokens, t, j, patience, table.terms[j].coefficient)


@inner
def join(table: EventTable, timing: Timing, run: Run, t: int, line: int) -> None:
    """Let a job join a line. At a queue, that begins a new visit, which may be in its gate."""
    instants: Any = table.instants
    token, after = run.tokens[t], NONE
    token.queue = timing.lines[line].queue
    if token.queue == line:
        token.seed, token.entered = advanced(token.seed, VISIT), run.head.now
        token.work, token.begun = NONE, False
        note_in_period(run, line, run.head.now, tk.CAME, 1.0)
        if len(instants.stocks):
            holders.give_back(table, run, t, instants.gates[line].holds)
            if holders.lacking(table, run, t):
                line = instants.gates[line].line
                run.lane.state[line, 0] += 1
        j, before = timing.lines[line].patience, run.lists[line].last
        if j != NONE:
            token.patience = draw(timing.timers[j], timing.points, advanced(token.seed, PATIENCE))
        while run.order != BY_JOINING and before != NONE and precedes(timing, run, t, before):
            before, after = run.tokens[before].before, before
    run.lists[line].owned += 1
    stand(table, timing, run, t, line, after)


@inner
def _step_out(table: EventTable, run: Run, t: int, line: int) -> None:
    """Take a token out of a line. It keeps the patience that it has left."""
    token = run.tokens[t]
    tk.remove(run.lists[line], run.tokens, t)
    if token.term != NONE:
        token.patience = max(token.due - run.head.now, 0.0) * table.terms[token.term].coefficient
        tk.stop_timer(run.head, run.tokens, t)


@inner
def _leave_gate(table: EventTable, timing: Timing, run: Run, t: int, gate: int) -> None:
    """Move a job that lacks nothing from a gate to the end of its queue's own line."""
    _step_out(table, run, t, gate)
    run.lists[gate].owned -= 1
    run.lists[run.tokens[t].queue].owned += 1
    stand(table, timing, run, t, run.tokens[t].queue, NONE)


@for_single_jobs
def follow_gates(table: EventTable, timing: Timing, run: Run) -> bool:
    """Move the jobs that a commitment has let through the gates. Returns whether parts took
    something for their siblings too, which then follow them, so that the state has changed again.
    """
    instants: Any = table.instants
    state, shared = run.lane.state, False
    for gate in instants.gates:
        while gate.line != NONE and run.lists[gate.line].owned > state[gate.line, 0]:
            t = run.lists[gate.line].first
            shared |= holders.receive(table, timing, run, t, gate.lacks)
            _leave_gate(table, timing, run, t, gate.line)
    for gate in instants.gates:
        following = run.lists[gate.line].first if shared and gate.line != NONE else NONE
        while following != NONE:
            t, following = following, run.tokens[following].after
            if not holders.lacking(table, run, t):
                state[gate.line, 0] -= 1
                _leave_gate(table, timing, run, t, gate.line)
    return shared


@inner
def call(table: EventTable, timing: Timing, run: Run, line: int) -> int:
    """Take the first token out of a line. That ends a job's wait, if it is the first time.

    Where the job may yet abandon, its wait is noted only when its service ends.
    """
    t = run.lists[line].first
    token = run.tokens[t]
    _step_out(table, run, t, line)
    if timing.lines[line].queue == line and not token.begun:
        token.begun, token.wait = True, run.head.now - token.entered
        token.waited += token.wait
        count_overdue(timing, run, line, t, 1.0)
        if not timing.lines[line].may_lose_begun:
            note_wait(timing, run, line, token.entered, token.wait)
    return int(t)


@inner
def hold(table: EventTable, timing: Timing, run: Run, queue: int, line: int) -> None:
    """Move a queue's first job to the end of a line that holds it for a unit."""
    t = call(table, timing, run, queue)
    run.lists[queue].owned -= 1
    run.lists[line].owned += 1
    stand(table, timing, run, t, line, NONE)
