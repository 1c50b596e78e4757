"""Jobs that split into parts, and go on as one when the last part has left.

A part is a token with a `parent`, and has its job's arrival and due date. The parent waits in no
list, and counts its `parts`. Its wait from end to end is that along the part which leaves last.

A job that loses a part is lost. Its other parts go on, and it leaves with the last of them.
"""

from typing import Any

from alp_gym.events import holders, lines
from alp_gym.events import tokens as tk
from alp_gym.events.changes import apply_event, pick_event
from alp_gym.events.table import NONE, EventTable
from alp_gym.events.tallies import Run, for_single_jobs, note_departure
from alp_gym.events.timing import Timing
from alp_gym.support.compiled import inner
from alp_gym.support.streams import advanced, number_at, scrambled


@for_single_jobs
def mark_lost(timing: Timing, run: Run, t: int, abandons: bool) -> None:
    """Mark a token, and all of which it is a part. The tallies count a whole job's loss once."""
    tokens, counters = run.tokens, timing.splits
    while tokens[t].parent != NONE:
        tokens[t].lost, t = True, tokens[t].parent
    if tokens[t].lost:
        run.lane.counts[counters.abandoned_again if abandons else counters.dropped_again, 0] += 1
        run.waits[len(run.waits) - 1, tk.LOST] -= 1
    tokens[t].lost = True


@inner
def _enter(table: EventTable, timing: Timing, run: Run, t: int, clock: int) -> bool:
    """Let a branch or a join bring a token to a queue. Returns whether it now stands in one."""
    instants: Any = table.instants
    lane, (records, first) = run.lane, timing.moves
    level = number_at(run.tokens[t].seed, lines.ROUTE)
    e = pick_event(table, instants, lane.effort, clock, level, 0)
    if first[e] == first[e + 1]:
        return False
    queue = records[first[e]].target
    fits = lane.state[queue, 0] < table.bounds[queue]
    apply_event(table, table.events[e], (1.0, 1.0), lane.state, lane.counts, 0)
    if fits:
        lines.join(table, timing, run, t, queue)
    else:
        mark_lost(timing, run, t, False)
    return bool(fits)


@inner
def _goes_on(table: EventTable, timing: Timing, run: Run, t: int) -> bool:
    """Join a token whose parts have all left. Returns whether it now stands in a queue."""
    token = run.tokens[t]
    return not token.lost and _enter(table, timing, run, t, timing.splits.forks[token.fork].join)


@for_single_jobs
def end_part(table: EventTable, timing: Timing, run: Run, t: int) -> None:
    """Let a token that is in no list leave. If it is the last part of another, that one joins."""
    tokens = run.tokens
    holders.give_back(table, run, t, 0)
    while tokens[t].parent != NONE:
        parent = tokens[t].parent
        tokens[parent].waited = tokens[t].waited
        tokens[parent].parts -= 1
        tk.free_token(run.head, tokens, t)
        if tokens[parent].parts or _goes_on(table, timing, run, parent):
            return
        t = parent
        holders.give_back(table, run, t, 0)
    note_departure(timing, run, t, not tokens[t].lost)


@for_single_jobs
def split(table: EventTable, timing: Timing, run: Run, t: int, fork: int) -> None:
    """Split a job that is in no list."""
    job, first = run.tokens[t], timing.splits.forks[fork].first
    job.queue, job.fork, job.begun = NONE, fork, True
    for branch in range(timing.splits.forks[fork].join - first):
        seed = scrambled(advanced(job.seed, lines.BRANCH + branch))
        p = tk.new_token(run.head, run.tokens, seed)
        part = run.tokens[p]
        part.parent, part.stream, part.arrived, part.waited = t, job.stream, job.arrived, job.waited
        if _enter(table, timing, run, p, first + branch):
            job.parts += 1
        else:
            tk.free_token(run.head, run.tokens, p)
    if not (job.parts or _goes_on(table, timing, run, t)):
        end_part(table, timing, run, t)
