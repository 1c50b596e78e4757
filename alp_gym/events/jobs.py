"""The job kernel: the steps of one run whose jobs are followed one by one. See `timing.py`.

An event changes the variables as in the other kernels, and the jobs make the moves that it states.

A step lasts from one decision until the next event, or until a *tick* if that comes first. With Λ
steps in a unit of time, step n ticks at the time n / Λ. Events come at a mean rate of at most Λ, so
in the long run there are Λ steps in a unit of time under any policy. A Markov table keeps the ticks
of its uniformised chain instead. Ticks at which the policy would decide the same again are skipped.

A job has a seed, from which come its work, its patience and its route at each queue that it visits.
It is therefore the same job under every policy.
"""

import math
from typing import Any

import numpy as np

from alp_gym.events import holders, lines, splits
from alp_gym.events import tokens as tk
from alp_gym.events.changes import apply_event, next_reflex, pick_event, scale_of
from alp_gym.events.instants import can_claim, commit_lane, find_free
from alp_gym.events.laws import draw, gamma
from alp_gym.events.table import (
    CONSTANT,
    EFFORT,
    FIRST_CLOCK_STREAM,
    NONE,
    ROOM,
    STEP_STREAM,
    UNCLAIMED,
    EventTable,
)
from alp_gym.events.tallies import (
    Run,
    count_overdue,
    due_row,
    first_waiting,
    note_departure,
    note_drops,
    note_in_period,
    note_wait,
)
from alp_gym.events.timing import ARRIVAL_RANK, PATIENCE_RANK, SLOT_RANK, Timing
from alp_gym.support.compiled import inner
from alp_gym.support.streams import advanced, number_at, scrambled, uniform

NO_ANSWER, NOTHING, BY_SCORES, FIRM, MAY_CHANGE = range(5)
"""What comes of asking for a decision: none; that there is nothing to decide; a rule's, which needs
no tick once no free unit has a job to take; another that holds until the state changes; or one that
may be different at the next tick."""


@inner
def _new_seed(run: Run, stream: int) -> Any:
    streams = run.lane.streams
    streams[stream, 0] = advanced(streams[stream, 0], 1)
    return scrambled(streams[stream, 0])


@inner
def _rate(table: EventTable, timing: Timing, run: Run, j: int) -> float:
    row = timing.timers[j].levels
    if row == NONE:
        return float(table.terms[j].coefficient)
    slot = int(run.lane.state[timing.timeline.variable, 0])
    return float(run.head.busyness * timing.levels[row, slot])


@inner
def _send(table: EventTable, timing: Timing, run: Run, t: int, target: int) -> None:
    """Send a job that is in no list to a line, or with NONE out, as one that is done."""
    if target != NONE:
        lines.join(table, timing, run, t, target)
    elif run.tokens[t].parent == NONE:
        holders.give_back(table, run, t, 0)
        note_departure(timing, run, t, True)
    else:
        splits.end_part(table, timing, run, t)


@inner
def _lose(table: EventTable, timing: Timing, run: Run, t: int, abandons: bool) -> None:
    """Take a job that is in no list out, as one that is dropped or that abandons."""
    run.waits[len(run.waits) - 1, tk.LOST] += abandons  # an overflow has been counted
    note_in_period(run, len(run.waits) - 1, run.tokens[t].arrived, tk.ABANDONED, 1.0 * abandons)
    if run.tokens[t].parent == NONE:
        holders.give_back(table, run, t, 0)
        note_departure(timing, run, t, False)
    else:
        splits.mark_lost(timing, run, t, abandons)
        splits.end_part(table, timing, run, t)


@inner
def _new_job(timing: Timing, run: Run, seed: Any, stream: int) -> int:
    t = tk.new_token(run.head, run.tokens, seed)
    run.tokens[t].stream = stream
    if timing.splits.jobs != NONE:
        run.lane.state[timing.splits.jobs, 0] += 1
    return t


@inner
def _move_first(table: EventTable, timing: Timing, run: Run, line: int, target: int) -> None:
    """Send the first job that waits in a line."""
    run.lists[line].owned -= 1
    _send(table, timing, run, lines.call(table, timing, run, line), target)


@inner
def _wanted(table: EventTable, timing: Timing, run: Run, j: int) -> float:
    """How many tokens term `j` is to time."""
    term, state = table.terms[j], run.lane.state
    if term.guard != NONE and not term.low <= state[term.guard, 0] <= term.high:
        return 0.0
    if term.driver == EFFORT:
        return float(run.lane.effort[term.index, 0])
    if term.driver == CONSTANT:
        return 1.0
    if timing.timers[j].waits:
        return 0.0
    if term.driver == UNCLAIMED:
        return float(run.lists[term.index].owned)
    if term.driver == ROOM:
        return float(table.bounds[term.index] - state[term.index, 0])
    return float(min(state[term.index, 0], timing.timers[j].most))


@inner
def _pause(run: Run, t: int, rate: float) -> None:
    if rate > 0:
        run.tokens[t].work = max(run.tokens[t].due - run.head.now, 0.0) * rate
    tk.stop_timer(run.head, run.tokens, t)


@inner
def _release(table: EventTable, timing: Timing, run: Run, j: int) -> None:
    """Send the last token that term `j` took back to its place in its line."""
    own, line, tokens = run.lists[len(table.bounds) + j], timing.timers[j].line, run.tokens
    t, after = own.last, run.lists[line].first
    _pause(run, t, table.terms[j].coefficient)
    tk.remove(own, tokens, t)
    while after != NONE and lines.precedes(timing, run, after, t):
        after = tokens[after].after
    lines.stand(table, timing, run, t, line, after)


@inner
def _take(table: EventTable, timing: Timing, run: Run, j: int) -> None:
    """Let term `j` time the first token of its line, or a new one if it has none."""
    timer = timing.timers[j]
    if timer.line != NONE and run.lists[timer.line].size:
        t = lines.call(table, timing, run, timer.line)
    else:
        seed = _new_seed(run, FIRST_CLOCK_STREAM + table.terms[j].clock)
        t = tk.new_token(run.head, run.tokens, seed)
    token = run.tokens[t]
    if token.work < 0:
        token.work = draw(timer, timing.points, token.seed)
    tk.insert(run.lists[len(table.bounds) + j], run.tokens, t, NONE)
    tk.start_timer(run.head, run.tokens, t, j, token.work, _rate(table, timing, run, j))


@inner
def _instant_goes_on(timing: Timing, run: Run) -> bool:
    """Whether another event is due now, before which no unit takes a job."""
    head, tokens = run.head, run.tokens
    if (
        tk.is_due(head, tokens, 0)
        and timing.timers[tokens[tokens[0].heap].term].rank != PATIENCE_RANK
    ):
        return True
    return tk.has_come(head, head.change)


@inner
def has_nothing_to_decide(table: EventTable, run: Run) -> bool:
    """Whether no rule of scores would do anything now, since no free unit has a job to take."""
    instants: Any = table.instants
    if not instants.only_holds:
        return False
    find_free(table, instants, run.lane.state, run.lane.free, 0)
    return not can_claim(table, instants, run.lane.free)


@inner
def follow_request(table: EventTable, timing: Timing, run: Run, answer: int) -> None:
    """Grant the request in `run.lane.effort`, give each term its tokens, and set the step's tick.

    In a step that takes no time, only the request's choices count.
    """
    instants: Any = table.instants
    lane, head, n = run.lane, run.head, len(table.bounds)
    head.decided, head.tick = True, np.inf
    if _instant_goes_on(timing, run):
        for a in range(len(lane.effort) if instants.only_holds else 0):
            lane.effort[a, 0] = 0.0  # the next step may have nothing to decide
        return
    lanes = lane.state, lane.effort, lane.counts
    changed = answer != NOTHING and commit_lane(table, instants, lanes, lane.free, 0, False)
    shared = changed and len(instants.stocks) > 0 and lines.follow_gates(table, timing, run)
    for j in range(len(table.terms)):
        run.lists[n + j].owned = int(_wanted(table, timing, run, j))
        while run.lists[n + j].size > run.lists[n + j].owned:
            _release(table, timing, run, j)
    for a in range(len(table.options) if changed else 0):
        held = instants.effects[a].holds
        while held != NONE and run.lists[held].owned < lane.state[held, 0]:
            lines.hold(table, timing, run, table.options[a].variable, held)
    for j in range(len(table.terms)):
        while run.lists[n + j].size < run.lists[n + j].owned:
            _take(table, timing, run, j)

    may_change = answer == MAY_CHANGE
    for line in timing.shown:  # the state shows a job growing older
        grows = timing.lines[line].age != NONE or timing.lines[line].urgency != NONE
        may_change |= grows and first_waiting(table, run, line) != NONE
    if (answer == NOTHING or answer == BY_SCORES) and instants.only_holds:  # noqa: SIM109
        is_done = answer == NOTHING or not can_claim(table, instants, lane.free)
        changed, may_change = changed and not is_done, may_change and not is_done
    if shared:  # the policy has not yet seen the parts that now lack nothing
        head.tick = head.now
    elif (changed or may_change) and not timing.markov:
        head.tick = head.origin + (head.steps + 1) / table.step_rate
    elif changed or may_change:
        spare = table.step_rate
        for j in range(len(table.terms)):
            timed = run.lists[timing.timers[j].line if timing.timers[j].waits else n + j].size
            spare -= timed * table.terms[j].coefficient
        if spare > 1e-12 * table.step_rate:
            head.tick = head.now - math.log(1 - uniform(lane.streams, STEP_STREAM, 0, True)) / spare


@inner
def _end_stay(timing: Timing, run: Run, t: int, line: int, gives_up: bool) -> None:
    """Note that a job leaves a line: it has been served, or it gives up waiting."""
    token, queue = run.tokens[t], timing.lines[line].queue
    run.lists[line].owned -= 1
    run.waits[queue, tk.LOST if gives_up else tk.FINISHED] += 1
    if gives_up:
        note_in_period(run, queue, token.entered, tk.ABANDONED, 1.0)
    if gives_up and not token.begun:
        token.waited += run.head.now - token.entered
        count_overdue(timing, run, queue, t, 1.0)
    elif not gives_up and timing.lines[queue].may_lose_begun:
        note_wait(timing, run, queue, token.entered, token.wait)


@inner
def _apply(table: EventTable, timing: Timing, run: Run, e: int, t: int, timer: Any) -> None:
    """Apply event `e`, with which the time of token `t` has ended, and make its moves.

    The jobs of a move that overflow its target are lost.
    """
    instants: Any = table.instants
    gives_up, stream = timer.waits, timer.stream
    head, tokens, lane, seed = run.head, run.tokens, run.lane, run.tokens[t].seed
    records, first = timing.moves
    moves, scale = records[first[e] : first[e + 1]], scale_of(table.instants, lane.state, e, 0)
    earlier = lane.free  # working room, for what each target had lost before
    for move in moves:
        if move.target != NONE:
            earlier[move.target] = lane.counts[move.target, 0]
    apply_event(table, table.events[e], scale, lane.state, lane.counts, 0)
    if tokens[t].queue == NONE:  # what was timed is no job, as the wait for an arrival is none
        tk.free_token(head, tokens, t)
    made, offered = 0, 0.0 if len(moves) else instants.conditions[e].counted
    for move in moves:
        jobs, leaves = int(move.jobs * scale[0]), move.target == NONE
        fitting = jobs if leaves else int(jobs + earlier[move.target] - lane.counts[move.target, 0])
        offered += jobs
        for place in range(fitting if move.source == NONE else jobs):
            if move.source == NONE:
                job = _new_job(timing, run, scrambled(advanced(seed, lines.VISIT + made)), stream)
                made += 1
            else:
                job = t if place == 0 else lines.call(table, timing, run, move.source)
                _end_stay(timing, run, job, move.source, gives_up)
            if move.fork != NONE:
                splits.split(table, timing, run, job, move.fork)
            elif place < fitting and not (gives_up and leaves):
                _send(table, timing, run, job, move.target)
            else:
                _lose(table, timing, run, job, leaves)
    if timer.rank == ARRIVAL_RANK:
        note_in_period(run, len(run.waits) - 1, head.now, tk.CAME, offered)
    if stream != NONE:
        run.waits[due_row(timing, run, stream), tk.LOST] += offered - made
        note_in_period(run, due_row(timing, run, stream), head.now, tk.CAME, offered)


@inner
def _ring(table: EventTable, timing: Timing, run: Run, instants: Any) -> None:
    """Apply the event of the first timer, and then the reflexes that it sets off."""
    tokens, lane, (records, first) = run.tokens, run.lane, timing.moves
    t = tokens[0].heap
    j = tokens[t].term
    timer, clock = timing.timers[j], table.terms[j].clock
    tk.stop_timer(run.head, tokens, t)
    tk.remove(run.lists[timer.line if timer.waits else len(table.bounds) + j], tokens, t)

    e = table.clocks[clock].first
    if e + 1 < table.clocks[clock].last:
        e = pick_event(
            table, instants, lane.effort, clock, number_at(tokens[t].seed, lines.ROUTE), 0
        )
    _apply(table, timing, run, e, t, timer)
    while True:
        r = next_reflex(table, instants, lane.state, 0)
        if r == NONE:
            return
        apply_event(table, instants.reflexes[r], (1.0, 1.0), lane.state, lane.counts, 0)
        e = len(table.events) + r
        for move in records[first[e] : first[e + 1]]:
            for _ in range(move.jobs):
                _move_first(table, timing, run, move.source, move.target)


@inner
def _enter_slot(table: EventTable, timing: Timing, run: Run, slot: int) -> None:
    """Set what the slot sets. An arrival keeps the share of its wait that it has left."""
    (edges, _, variable), state, n = timing.timeline, run.lane.state, len(table.bounds)
    (shape, drawn), busyness = timing.busyness, run.head.busyness or 1.0
    if shape and (drawn[slot] or not run.head.busyness):
        busyness = max(gamma(shape, _new_seed(run, STEP_STREAM)) / shape, 1e-300)
    for j in range(len(table.terms)):
        t, row = run.lists[n + j].first, timing.timers[j].levels
        if row != NONE and t != NONE:
            _pause(run, t, _rate(table, timing, run, j))
            rate = busyness * timing.levels[row, slot]
            tk.start_timer(run.head, run.tokens, t, j, run.tokens[t].work, rate)
    run.head.busyness = busyness
    for k in range(n):
        if timing.lines[k].levels != NONE:
            state[k, 0] = timing.levels[timing.lines[k].levels, slot]
    if variable != NONE:
        state[variable, 0] = slot
    run.head.change = run.head.now + edges[slot + 1] - edges[slot]


@inner
def begin(table: EventTable, timing: Timing, run: Run) -> None:
    """Start a run in its state's slot, with new, whole jobs for those in the state.

    It starts at `head.now`, or at the slot's beginning if that is later.
    """
    instants: Any = table.instants
    head, state, (edges, _, variable) = run.head, run.lane.state, timing.timeline
    slot = 0 if variable == NONE else int(state[variable, 0])
    head.now = head.origin = max(head.now, edges[slot])
    head.started = True
    for own in run.lists:
        own.first = own.last = NONE
    _enter_slot(table, timing, run, slot)
    head.change = edges[slot + 1]
    if timing.splits.jobs != NONE:
        state[timing.splits.jobs, 0] = 0.0
    for k in instants.stocks:
        state[k, 0] = 0.0
    for line in range(len(state) - 1, -1, -1):  # those that are tied to a queue come first
        queue, jobs = timing.lines[line].queue, state[line, 0]
        for other in range(len(state) if queue == line else 0):
            jobs -= state[other, 0] * (other != line and timing.lines[other].queue == line)
        if queue == NONE:
            continue
        gate = instants.gates[queue]
        in_gate = gate.line == line
        state[line, 0] -= jobs * in_gate  # they are counted again as they join
        for _ in range(int(jobs)):
            t = _new_job(timing, run, _new_seed(run, STEP_STREAM), timing.lines[queue].stream)
            run.tokens[t].holds = gate.holds & ~(gate.lacks * in_gate)
            holders.count_in_use(table, run, run.tokens[t].holds, 1.0)
            lines.join(table, timing, run, t, queue if in_gate else line)
            run.tokens[t].begun, run.tokens[t].wait = queue != line and not in_gate, 0.0


@inner
def next_time(run: Run) -> float:
    """When the present step ends."""
    head = run.head
    due = run.tokens[run.tokens[0].heap].due if head.timers else np.inf
    time = min(due, min(head.change, head.tick))
    return float(head.now if tk.has_come(head, time) else time)


@inner
def end_step(table: EventTable, timing: Timing, run: Run) -> None:
    """Apply what ends the present step, now that its time has come."""
    head, tokens, (edges, repeats_from, variable) = run.head, run.tokens, timing.timeline
    head.decided, rings, changes = False, tk.is_due(head, tokens, 0), tk.has_come(head, head.change)
    ties = tk.is_due(head, tokens, 1) or tk.is_due(head, tokens, 2)
    if ties and tokens[tokens[0].heap].due >= 0:
        tk.order_ties(head, tokens, timing.timers)
    if rings and not (changes and timing.timers[tokens[tokens[0].heap].term].rank > SLOT_RANK):
        note_drops(table, timing, run, -1.0)
        _ring(table, timing, run, table.instants)
        note_drops(table, timing, run, 1.0)
    elif changes:
        slot = int(run.lane.state[variable, 0]) + 1
        _enter_slot(table, timing, run, slot if slot < len(edges) - 1 else repeats_from)
    if head.tick == np.inf:  # the ticks that were skipped count as steps too
        passed = head.now * (1 + tk.SAME_TIME) - head.origin
        head.steps = max(head.steps, math.floor(passed * table.step_rate))
    head.steps += 1
