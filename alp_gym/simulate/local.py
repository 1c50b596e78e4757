"""The simulator for large networks, in which an event touches few of the variables and clocks.

`lane_loops.run_clocks` looks at the whole table after each event, for many runs at once. This
kernel takes one run, and after an event looks only at what that event can change, as in the next
reaction method of Gibson and Bruck (2000). A tree holds the times at which the clocks are due, and
each sum over time is brought up to date only when its term changes. Both kernels draw the same
random numbers for the same purposes, so their paths agree up to rounding.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.events import matrices
from alp_gym.events.clocks import LEAST_WORK, NEVER, Clocks, clock_of, ring, tagged
from alp_gym.events.model import EventModel
from alp_gym.events.rates import Lanes, term_rate
from alp_gym.events.scoring import ScoreRule, Workspace, decide_one
from alp_gym.events.table import EFFORT, NONE, EventTable
from alp_gym.simulate.lane_loops import Tally, end_interval
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.references import references

_FEWEST_VARIABLES = 48
"""With fewer, it is quicker to look at the whole table with vector instructions."""
_MOST_REACH = 1 / 3
"""So it is if the average event reaches more than this share of the decisions."""


class Lists(NamedTuple):
    """A list of numbers for each row: those of row i are `members[first[i] : first[i + 1]]`."""

    first: Array
    members: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Lists":
        """The columns in which each row of a matrix has an entry."""
        rows = sparse.csr_array(matrix)
        return cls(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32))


class Reach(NamedTuple):
    """For each clock: the terms of its rate, the variables that its events may change, and the
    decisions that look at those variables. For each option: the clocks that it drives."""

    terms: Lists
    variables: Lists
    decisions: Lists
    clocks: Lists


class Agenda(NamedTuple):
    """When things are due, and when they were last brought up to date, in steps.

    Attributes:
        tree: Its second half holds each clock's `tagged` time, and entry i is the least of the
            entries 2i and 2i + 1. So entry 1 is the next event.
        variables, options, clocks: The times up to which their sums, or their work, are counted.
        efforts: Each option's effort since its time.
    """

    tree: Floats
    variables: Floats
    options: Floats
    clocks: Floats
    efforts: Floats


def reach_of(model: EventModel, rule: ScoreRule) -> Reach | None:
    """What each event reaches under a rule; or None if this kernel does not suit them."""
    table = model.table
    plain = table.simple and table.idling and not (table.state_driven or table.literal)
    exponential = not table.discrete and model.clock_laws is None
    if not (plain and exponential) or len(rule.by_level) or len(table.bounds) < _FEWEST_VARIABLES:
        return None

    def members(groups: Ints, count: int) -> sparse.csr_array:
        entries = np.ones(len(groups)), (groups, np.arange(len(groups)))
        return sparse.csr_array(entries, (count, len(groups)))

    n, m, clocks = len(table.bounds), len(table.options), len(table.clocks)
    options = members(table.options["decision"], len(table.decisions))
    slopes = sparse.csr_array((np.ones(len(rule.column)), rule.column, rule.first), (m, n))
    variables = members(table.events["clock"], clocks) @ abs(matrices.event_changes(table))
    decisions = variables @ (options @ (slopes + matrices.claims(table))).T
    if decisions.nnz > _MOST_REACH * clocks * len(table.decisions):
        return None
    by_effort = table.terms[table.terms["driver"] == EFFORT]
    driven = members(by_effort["index"], m) @ members(by_effort["clock"], clocks).T
    terms = members(table.terms["clock"], clocks)
    return Reach(*map(Lists.of, (terms, variables, decisions, driven)))


def new_agenda(table: EventTable) -> Agenda:
    """That of a run at time 0, in which no clock is due yet."""
    leaves = 2 ** len(table.clocks).bit_length()
    sizes = len(table.bounds), len(table.options), len(table.clocks), len(table.options)
    return Agenda(np.full(2 * leaves, NEVER), *map(np.zeros, sizes))


@inner
def _count_variable(run: Lanes, tally: Tally, agenda: Agenda, k: int, now: float) -> None:
    tally.state[k, 0] += run.state[k, 0] * (now - agenda.variables[k])
    agenda.variables[k] = now


@inner
def _count_effort(run: Lanes, tally: Tally, agenda: Agenda, a: int, now: float) -> None:
    tally.effort[a, 0] += agenda.efforts[a] * (now - agenda.options[a])
    agenda.options[a], agenda.efforts[a] = now, run.effort[a, 0]


@inner
def _count_work(table: EventTable, clocks: Clocks, agenda: Agenda, c: int, now: float) -> None:
    done = clocks.rates[c, 0] * (now - agenda.clocks[c]) / table.step_rate
    clocks.work[c, 0] = max(clocks.work[c, 0] - done, LEAST_WORK)
    agenda.clocks[c] = now


@inner
def _set_clock(
    table: EventTable, reach: Reach, run: Lanes, clocks: Clocks, agenda: Agenda, c: int, now: float
) -> None:
    """Find the clock's rate, and if that has changed, when it is due."""
    rate, drivers, out = 0.0, (run.state, run.effort, run.unclaimed), clocks.wait
    for place in range(reach.terms.first[c], reach.terms.first[c + 1]):
        j = reach.terms.members[place]
        term_rate(table, j, drivers, (0.0, table.terms[j].most), out, 1)
        rate += out[0]
    if rate != clocks.rates[c, 0]:
        _count_work(table, clocks, agenda, c, now)
        clocks.rates[c, 0] = rate
        due = tagged(now + clocks.work[c, 0] / rate * table.step_rate, c)
        one = np.uint64(1)
        node = np.uint64(len(agenda.tree) // 2 + c)
        while node > 0:
            agenda.tree[node] = due
            due = min(due, agenda.tree[node ^ one])
            node >>= one


@kernel
def run_locally(
    table: EventTable,
    rule: ScoreRule,
    reach: Reach,
    run: Lanes,
    room: Workspace,
    tally: Tally,
    clocks: Clocks,
    agenda: Agenda,
) -> None:
    """Continue a single lane, event by event, to the end of its last interval."""
    table, rule, reach, run, room = references(table, rule, reach, run, room)
    tally, clocks, agenda = references(tally, clocks, agenda)
    for d in range(len(table.decisions)):
        decide_one(table, rule, d, run.state, room, run.effort)
    for a in range(len(table.options)):
        _count_effort(run, tally, agenda, a, 0.0)
    for c in range(len(table.clocks)):
        _set_clock(table, reach, run, clocks, agenda, c, 0.0)
    end = 0.0
    while run.live[0] > 0:
        end += tally.interval
        while agenda.tree[1] < end:
            now = agenda.tree[1]
            c = clock_of(now)
            for place in range(reach.variables.first[c], reach.variables.first[c + 1]):
                _count_variable(run, tally, agenda, reach.variables.members[place], now)
            ring(table, None, run, clocks, c, 0)
            clocks.rates[c, 0], agenda.clocks[c] = -1.0, now  # its new work gives it a new time
            for place in range(reach.decisions.first[c], reach.decisions.first[c + 1]):
                d = reach.decisions.members[place]
                decide_one(table, rule, d, run.state, room, run.effort)
                for a in range(table.decisions[d].first, table.decisions[d].last):
                    if run.effort[a, 0] != agenda.efforts[a]:
                        _count_effort(run, tally, agenda, a, now)
                        for own in range(reach.clocks.first[a], reach.clocks.first[a + 1]):
                            driven = reach.clocks.members[own]
                            _set_clock(table, reach, run, clocks, agenda, driven, now)
            _set_clock(table, reach, run, clocks, agenda, c, now)
        end_interval(run, tally, NONE, 0)
    for k in range(len(table.bounds)):
        _count_variable(run, tally, agenda, k, end)
    for a in range(len(table.options)):
        _count_effort(run, tally, agenda, a, end)
    for c in range(len(table.clocks)):
        _count_work(table, clocks, agenda, c, end)
