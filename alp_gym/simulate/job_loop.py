"""The compiled loop of runs that follow their jobs: a policy decides, `jobs.py` moves."""

from typing import Any, NamedTuple

from alp_gym.events import tokens as tk
from alp_gym.events.decisions import Decisions, draw_options
from alp_gym.events.jobs import (
    BY_SCORES,
    FIRM,
    MAY_CHANGE,
    NO_ANSWER,
    NOTHING,
    begin,
    end_step,
    follow_request,
    has_nothing_to_decide,
    next_time,
)
from alp_gym.events.rates import Lanes
from alp_gym.events.scoring import ScoreRule, Workspace, decide
from alp_gym.events.table import NONE, POLICY_STREAM, EventTable
from alp_gym.events.tallies import (
    BY_ARRIVAL,
    BY_DUE_DATE,
    BY_JOINING,
    Run,
    count_waiting_overdue,
    show_ages,
)
from alp_gym.events.timing import Timing
from alp_gym.events.tokens import Jobs
from alp_gym.events.waiting import fill_by_waits
from alp_gym.models.state_index import locate
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.references import references
from alp_gym.support.streams import uniform

BY_RULE, BY_CACHE, BY_REQUEST = range(3)
"""Who decides: a rule of scores, a cache of the policy's decisions, or the caller."""
FINISHED, UNDECIDED, CROWDED = range(3)
"""Why a run stopped: its last interval ended, it needs a decision, or it needs more tokens."""


class Decider(NamedTuple):
    """A policy. `requests` has a row of efforts for each run, for its next decision alone."""

    mode: int
    rule: ScoreRule
    room: Workspace
    cache: Decisions
    requests: Floats


class Progress(NamedTuple):
    """The runs of one call. Each array has a row for each run.

    Attributes:
        states, streams: Where it stands.
        status: Why it stopped. A finished one is not continued.
        began, taken: The time at which the call began, and the intervals that are finished.
        sums: The integrals over time of the variables and the efforts, and then the counts.
        trace: The state at the end of each interval `(runs, intervals, variables)`, if wanted.
        interval: The length of an interval, in units of time.
    """

    states: Ints
    streams: Array
    status: Ints
    began: Floats
    taken: Ints
    sums: Floats
    trace: Ints
    interval: float


@inner
def _look_up(cache: Decisions, lane: Lanes, lookups: Ints) -> int:
    """Fill the efforts from the cache, which has no answer in a new state."""
    for k in range(len(lane.state)):
        lookups[0, k] = lane.state[k, 0]
    place = cache.slots[locate(cache.slots, cache.rows, lookups, 0)]
    if place < 0:
        return NO_ANSWER
    row = cache.entries[place]
    randomises = cache.table[row, 0] < 1
    level = uniform(lane.streams, POLICY_STREAM, 0, True) if randomises else 0.0
    while cache.table[row, 0] <= level:
        row += 1
    for a in range(len(lane.effort)):
        lane.effort[a, 0] = cache.table[row, 1 + a]
    return MAY_CHANGE if randomises else FIRM


@inner
def _follow_rule(table: EventTable, timing: Timing, policy: Decider, run: Run, firsts: Ints) -> int:
    """Fill the efforts from the rule."""
    lane = run.lane
    decide(table, policy.rule, lane.state, policy.room, lane.effort, 1)
    randomises = False
    for a in range(len(lane.effort) if table.simple else 0):
        randomises |= 0 < lane.effort[a, 0] < 1
    if randomises:
        draw_options(table, lane, 1)
    if len(policy.rule.by_wait):
        fill_by_waits(table, timing, policy.rule, run, policy.room.score, firsts)
    return MAY_CHANGE if randomises else BY_SCORES


@inner
def _ask(
    table: EventTable, timing: Timing, policy: Decider, run: Run, request: int, room: Ints
) -> int:
    """Fill the efforts of the step that begins. `request` is the caller's row for it, or NONE."""
    if policy.mode == BY_RULE and has_nothing_to_decide(table, run):
        return NOTHING
    show_ages(table, timing, run)
    if policy.mode == BY_RULE:
        return _follow_rule(table, timing, policy, run, room[0])
    if policy.mode == BY_CACHE:
        return _look_up(policy.cache, run.lane, room)
    if request == NONE:
        return NO_ANSWER
    for a in range(len(run.lane.effort)):
        run.lane.effort[a, 0] = policy.requests[request, a]
    return MAY_CHANGE


@inner
def _pass_time(run: Run, until: float, sums: Floats) -> None:
    """Let the time pass until then, and add it to the integrals of the variables and efforts."""
    state, effort = run.lane.state, run.lane.effort
    time, run.head.now = until - run.head.now, until
    for k in range(len(state)):
        sums[k] += time * state.flat[k]
    for a in range(len(effort)):
        sums[len(state) + a] += time * effort.flat[a]


@inner
def _end_interval(run: Run, progress: Progress, r: int) -> bool:
    """Trace the state, if that is wanted. Returns whether the interval was the run's last."""
    traced = progress.trace.shape[1]
    for k in range(len(run.lane.state) if traced else 0):
        progress.trace[r, progress.taken[r], k] = run.lane.state[k, 0]
    progress.taken[r] += 1
    return bool(progress.taken[r] >= traced)


@inner
def _continue(
    table: EventTable,
    timing: Timing,
    policy: Decider,
    run: Run,
    progress: Progress,
    r: int,
    room: Ints,
) -> int:
    """Continue run `r` as far as it can go, and return why it stopped."""
    head, sums = run.head, progress.sums[r]
    request = NONE if head.decided else r  # a request is for the step that now waits for it
    while True:
        if not head.decided:
            if head.alive + timing.reserve > len(run.tokens):
                return CROWDED
            answer, request = _ask(table, timing, policy, run, request, room), NONE
            if answer == NO_ANSWER:
                return UNDECIDED
            follow_request(table, timing, run, answer)
        step_ends = next_time(run)
        interval_ends = progress.began[r] + (progress.taken[r] + 1) * progress.interval
        if step_ends * (1 + tk.SAME_TIME) < interval_ends:
            _pass_time(run, step_ends, sums)
            end_step(table, timing, run)
        else:
            _pass_time(run, interval_ends, sums)
            show_ages(table, timing, run)
            if _end_interval(run, progress, r):
                return FINISHED


@inner
def _load(policy: Decider, jobs: Jobs, progress: Progress, lane: Lanes, r: int) -> None:
    for k in range(len(lane.state)):
        lane.state[k, 0], policy.room.levels[k, 0] = progress.states[r, k], -1.0
    for a in range(len(lane.effort)):
        lane.effort[a, 0], policy.room.level_sums[0, a] = jobs.efforts[r, a], 0.0
    for j in range(len(lane.streams)):
        lane.streams[j, 0] = progress.streams[r, j]
    for j in range(len(lane.counts)):
        lane.counts[j, 0] = 0.0


@inner
def _store(
    table: EventTable, timing: Timing, jobs: Jobs, progress: Progress, lane: Lanes, r: int
) -> None:
    for k in range(len(lane.state)):
        progress.states[r, k] = lane.state[k, 0]
    for a in range(len(lane.effort)):
        jobs.efforts[r, a] = lane.effort[a, 0]
    for j in range(len(lane.streams)):
        progress.streams[r, j] = lane.streams[j, 0]
    queues = jobs.waits.shape[1] - len(timing.dues)
    for j in range(len(lane.counts)):
        progress.sums[r, len(lane.state) + len(lane.effort) + j] += lane.counts[j, 0]
        if j < queues:
            jobs.waits[r, j, tk.LOST] += lane.counts[j, 0]
        if j < table.lost:
            jobs.waits[r, -1, tk.LOST] += lane.counts[j, 0]


@inner
def _order(timing: Timing, rule: ScoreRule) -> int:
    """The order of a queue's jobs: that by which the rule counts waits, or else the network's."""
    if len(rule.by_wait):
        order = BY_JOINING
        for own in rule.waits_from:
            order = max(order, int(own))
        return order
    if len(timing.dues) > 1:
        return BY_DUE_DATE
    return BY_ARRIVAL if len(timing.splits.forks) else BY_JOINING


@kernel
def run_jobs(
    table: EventTable,
    timing: Timing,
    policy: Decider,
    jobs: Jobs,
    progress: Progress,
    work: tuple[Lanes, Ints, Floats],
) -> None:
    """Continue each unfinished run. `work` holds a lane, a row of room, and the targets."""
    lane, room, targets = work
    table, timing, policy, jobs, progress = references(table, timing, policy, jobs, progress)
    order = _order(timing, policy.rule)
    for r in range(len(jobs.heads)):
        if progress.status[r] == FINISHED:
            continue
        head: Any = jobs.heads[r]
        tallies = jobs.waits[r], jobs.bins[r], jobs.periods[r], jobs.extremes
        whole = Run(head, jobs.lists[r], jobs.tokens[r], *tallies, lane, targets, order)
        (run,) = references(whole)
        _load(policy, jobs, progress, run.lane, r)
        if not head.started:
            begin(table, timing, run)
            progress.began[r] = head.now
        count_waiting_overdue(timing, run, -1.0)
        progress.status[r] = _continue(table, timing, policy, run, progress, r, room)
        count_waiting_overdue(timing, run, 1.0)
        _store(table, timing, jobs, progress, run.lane, r)
