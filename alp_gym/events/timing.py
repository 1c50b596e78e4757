"""What a table needs beyond its rates in order to be simulated job by job.

The table is read as a timed Petri net. Each unit of a variable is a *token*. The tokens in the
lines of `moves.py` are jobs, and stand there in order of arrival or of their due dates.

A term of a rate times as many tokens as its driver says, each with an amount of work that is drawn
from the term's law and runs down at the term's coefficient. A token that loses its place keeps the
work that it has left. With exponential laws this is the table's own Markov process.

A *timeline* cuts the time into slots. One variable holds the slot's number, and on entering a slot
some coefficients and some variables take that slot's *levels*.

A *busyness* is a factor on all the coefficients that have levels. It is drawn from a gamma law with
mean 1 when a run begins, and again on entering some of the slots.

A *deadline* allows the jobs of a queue a time to wait. A counter adds up their waiting beyond it,
and a variable shows the *age* of the first that waits, in sixteenths of that time.

A *due date* allows the jobs of a stream a time in the whole network, and a counter adds up their
time beyond it. A queue's *urgency* shows how near the jobs that can be claimed are to a due date.
It rises from 0 to 16 over a *span* of time before that date, and then goes on at the same pace.

At a *fork* a job splits into parts, and later goes on as one (`splits.py`).

Events at the same time come in this order, which is the same in any unit of time:

1. Services end, the last stations first, so that a job finds the room that another leaves.
2. Set-ups and repairs end, and units fail.
3. The slot changes.
4. Jobs abandon, unless a free unit takes them.
5. Jobs arrive.

Units take jobs before the abandonments and after the last event, and not in between. So a service
is never interrupted at the moment when it ends. A choice is made anew for each event.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from alp_gym.events.laws import DETERMINISTIC, EMPIRICAL, EXPONENTIAL, Law
from alp_gym.events.moves import Moves, obstacles, reach
from alp_gym.events.quantities import Event
from alp_gym.events.table import (
    CONSTANT,
    EFFORT,
    NONE,
    ROOM,
    UNCLAIMED,
    VARIABLE,
    EventTable,
    is_choice,
)
from alp_gym.support.arrays import Array, Bools, Floats, Ints

UNIT_RANK, SLOT_RANK, PATIENCE_RANK, ARRIVAL_RANK = range(2**15, 2**15 + 4)
"""The ranks of events at the same time, after those of the services."""

AGES_PER_ALLOWANCE = 16

TIMER = np.dtype(
    [
        ("law", "i8"),
        ("first", "i8"),  # the span of the law's points
        ("last", "i8"),
        ("line", "i8"),  # the variable whose tokens it times, or NONE if it makes its own
        ("most", "f8"),  # the most tokens that it times at once
        ("levels", "i8"),  # the row of levels that takes the place of its coefficient, or NONE
        ("rank", "i8"),  # its turn among events at the same time
        ("stream", "i8"),  # the due date of the jobs that it brings in, or NONE
        ("waits", "?"),  # whether it times the jobs that wait in the line, as patience does
    ]
)

LINE = np.dtype(
    [
        ("queue", "i8"),  # the measured variable whose jobs it holds, or NONE
        ("patience", "i8"),  # the term that times those that wait in it, or NONE
        ("levels", "i8"),  # the row of levels that sets it, or NONE
        ("allowance", "f8"),  # the time that its deadline allows, if it has one
        ("overdue", "i8"),  # the counter of the waiting beyond that, or NONE
        ("age", "i8"),  # the variable that shows the age of its first job, or NONE
        ("stream", "i8"),  # the due date of the jobs that it has at the start, or NONE
        ("urgency", "i8"),  # the variable that shows its urgency, or NONE
        ("span", "f8"),  # the span of that
        ("awaited", "i8"),  # the variable that shows if its first part is its job's last, or NONE
        ("may_lose_begun", "?"),  # whether a job may be interrupted here, and then abandon
        ("last_wait", "?"),  # whether a job that is served here never waits again
    ]
)


DUE = np.dtype([("allowance", "f8"), ("overdue", "i8")])
"""A due date: the time that it allows, and the counter of the time beyond that."""
NEVER_DUE = 1e200
"""The time that a job without a due date is allowed."""


FORK = np.dtype([("first", "i8"), ("join", "i8"), ("common", "i8")])
"""The clocks from `first` up to `join` are a fork's branches. None of them has a rate: a branch
rings when a job splits, and brings in a part, and `join` when the last has left. `holders.py`
explains the mask of the `common` stocks."""


class Splits(NamedTuple):
    """A `FORK` for each fork; the variable that counts the whole `jobs`; and the counters of the
    parts that are dropped, and that abandon, when their job has lost one already."""

    forks: Array = np.zeros(0, FORK)
    jobs: int = NONE
    dropped_again: int = NONE
    abandoned_again: int = NONE


class Busyness(NamedTuple):
    """The shape of its gamma law, or 0 if there is none; and the slots in which it is drawn."""

    shape: float = 0.0
    drawn: Bools = np.zeros(0, bool)


class TermTiming(NamedTuple):
    """A term's law, its coefficient by slot if it varies, and two further fields of a `TIMER`."""

    law: Law = Law()
    waits: bool = False
    levels: Floats | None = None
    stream: int = NONE


class Timeline(NamedTuple):
    """The slots' `edges`, the slot that follows the last, and the `variable` that numbers them."""

    edges: Floats = np.array([0.0, math.inf])
    repeats_from: int = NONE
    variable: int = NONE

    @property
    def cycle(self) -> float:
        """The time after which the slots repeat, or 0 if they never do."""
        return 0.0 if self.repeats_from == NONE else self.edges[-1] - self.edges[self.repeats_from]

    @property
    def lead_in(self) -> float:
        """The time that passes before the cycle, or before the last slot."""
        return float(self.edges[-2 if self.repeats_from == NONE else self.repeats_from])

    @property
    def middles(self) -> Floats:
        """A time well within each slot."""
        starts = self.edges[:-1]
        return np.asarray(
            np.minimum((starts + self.edges[1:]) / 2, starts + starts[-1] + self.cycle + 1)
        )

    def time_in_slots(self, until: float) -> Floats:
        """The time that is spent in each slot, from 0 to `until`."""
        cycles, lengths = 0.0, np.diff(self.edges)
        if self.cycle and until > self.lead_in:
            cycles, rest = divmod(until - self.lead_in, self.cycle)
            until = self.lead_in + rest
        spent = np.diff(np.minimum(self.edges, until))
        if cycles:
            spent[self.repeats_from :] += cycles * lengths[self.repeats_from :]
        return spent

    def slot_at(self, time: float) -> int:
        """The slot in which a time falls."""
        return int(np.searchsorted(self.edges, self.in_first_cycle(time), side="right")) - 1

    def in_first_cycle(self, time: float) -> float:
        """The same moment of the first cycle. One that is an edge but for rounding becomes it."""
        rounding = 1e-11 * time
        if self.cycle and time + rounding >= self.edges[-1]:
            time -= self.cycle * ((time + rounding - self.lead_in) // self.cycle)
        nearest = self.edges[np.abs(self.edges[:-1] - time).argmin()]
        return float(nearest if abs(nearest - time) <= rounding else time)


class Timing(NamedTuple):
    """The arrays that `jobs.py` reads beside the table.

    Attributes:
        timers, points: A `TIMER` for each term, and the points of their laws.
        lines: A `LINE` for each variable.
        moves: Those of the events and the reflexes.
        timeline, levels: The slots, and a row of values by slot for each thing that they set.
        dues: A `DUE` for each due date, and a last one that NONE picks.
        splits, busyness: The forks, and the factor on the levels.
        shown: The queues that have an age, an urgency or an awaited part.
        interrupts: Whether an effort drives a term, so that a decision can take a job from a unit.
        single_jobs: Whether there are deadlines, due dates or parts, and so single jobs matter. It
            is None if there are no stocks either, and the kernel is then compiled without all four.
        markov: Whether all laws are exponential and nothing depends on the time.
        scale: A time midway between the shortest mean and the longest, by their logarithms. Waits
            are sorted into bins around it.
        reserve: The most tokens that one step can make.
    """

    timers: Array
    points: Floats
    lines: Array
    moves: Moves
    timeline: Timeline
    levels: Floats
    dues: Array
    splits: Splits
    busyness: Busyness
    shown: Ints
    interrupts: bool
    single_jobs: bool | None
    markov: bool
    scale: float
    reserve: int


def build_timing(
    table: EventTable,
    queues: Ints,
    terms: Sequence[TermTiming],
    events: Sequence[Event],
    timeline: Timeline,
    settings: Mapping[int, Floats],
    deadlines: Mapping[int, Mapping[str, float]],
    dues: Sequence[tuple[float, int]],
    splits: Splits,
) -> Timing:
    """The timing of a table that has instants, be they trivial. One whose jobs cannot be followed
    is refused.

    Args:
        table: The table.
        queues: For each variable, the measured one whose jobs it counts, or NONE.
        terms, events: Its terms' timings, and its events and then its reflexes as they were stated.
        timeline, settings: The slots, and for some variables their value in each.
        deadlines: For some queues, the fields of a `LINE` on deadlines, due dates and parts.
        dues, splits: The fields of each `DUE`, and the forks.
    """
    lines = np.full(len(table.bounds), NONE, LINE)
    lines["queue"] = queues
    for queue, fields in deadlines.items():
        lines[list(fields)][queue] = tuple(fields.values())
    levels = list(settings.values())
    lines["levels"][list(settings)] = np.arange(len(levels))

    points: list[float] = []
    timers, spans = [], {}
    for j, (term, (law, patient, by_slot, stream)) in enumerate(
        zip(table.terms, terms, strict=True)
    ):
        if law not in spans:
            spans[law] = len(points), len(points) + len(law.points)
            points += law.points
        line = (
            table.options["variable"][term["index"]] if term["driver"] == EFFORT else term["index"]
        )
        line = NONE if term["driver"] in (CONSTANT, ROOM) else line
        most = term["most"] if term["driver"] == VARIABLE else math.inf
        row = NONE if by_slot is None else len(levels)
        levels += [] if by_slot is None else [by_slot]
        timers.append((law.kind, *spans[law], line, most, row, 0, stream, patient))
        if patient:
            lines["patience"][line] = j

    records, moves = np.array(timers, TIMER), Moves.of(events)
    drivers, rates = table.terms["driver"], table.terms["coefficient"]
    timed = np.append(queues, NONE)[records["line"]]  # the queue of the jobs that each term times
    serves, numbers = (timed != NONE) & ~records["waits"], np.arange(len(lines))
    timed_lines = np.where(timed == NONE, NONE, records["line"])
    _require_moves(table, events, queues, timed_lines, np.isin(numbers, timed_lines[serves]))

    gives_up = np.isin(table.events["clock"], table.terms["clock"][records["waits"]])
    onward = Moves.of([_through_fork(table, splits, events, event) for event in events])
    ahead = reach(onward, queues, np.pad(gives_up, (0, len(events) - len(gives_up))))
    records["rank"] = np.select(
        [serves, records["waits"], drivers == CONSTANT],
        [(ahead | np.eye(len(lines), dtype=bool)).sum(axis=1)[timed], PATIENCE_RANK, ARRIVAL_RANK],
        UNIT_RANK,
    )
    interrupted = np.isin(numbers, timed[serves & (drivers == EFFORT)])
    lines["may_lose_begun"] = interrupted & (lines["patience"] != NONE)
    assert table.instants is not None
    waits = np.isin(numbers, [*table.options["variable"], *table.instants.open_gates])
    lines["last_wait"] = ~ahead[:, waits].any(axis=1)

    rates = rates[(drivers != CONSTANT) & (rates > 0)]
    tokens = np.where(drivers == CONSTANT, 1, table.terms["most"])[timed == NONE].sum()
    arriving = (sum(move.jobs for move in event.moves if not move.source) for event in events)
    made, branches = max(1, *arriving), splits.forks["join"] - splits.forks["first"]
    for fork, jobs, source in moves.records[["fork", "jobs", "source"]].tolist():
        if fork != NONE:  # a batch is as large as the line that holds it
            together = jobs if source in (NONE, queues[source]) else table.bounds[source]
            made = max(made, int(together * (1 + branches[fork])))
    single_jobs = bool(deadlines or dues or len(splits.forks))
    return Timing(
        records,
        np.array(points, float),
        lines,
        moves,
        timeline,
        np.array(levels, float).reshape(len(levels), len(timeline.edges) - 1),
        dues=np.array([*dues, (NEVER_DUE, NONE)], DUE),
        splits=splits,
        busyness=Busyness(),
        shown=np.flatnonzero(
            np.max([lines[key] for key in ("age", "urgency", "awaited")], 0) != NONE
        ),
        interrupts=bool((drivers == EFFORT).any()),
        single_jobs=single_jobs if single_jobs or len(table.instants.stocks) else None,
        markov=not (levels or single_jobs) and all(one.law == Law() for one in terms),
        scale=1 / math.sqrt(rates.min() * rates.max()) if len(rates) else 1.0,
        reserve=int(tokens) + made + 1,
    )


def _through_fork(
    table: EventTable, splits: Splits, events: Sequence[Event], event: Event
) -> Event:
    """The event, as if the job that splits went straight to all queues that its fork leads to."""
    if event.fork == NONE:
        return event
    first, join, _ = splits.forks[event.fork].tolist()
    ways = events[table.clocks["first"][first] : table.clocks["last"][join]]
    source = event.moves[0].source
    return event._replace(moves=[m._replace(source=source) for way in ways for m in way.moves])


def _require_moves(
    table: EventTable, events: Sequence[Event], queues: Ints, timed: Ints, served: Bools
) -> None:
    """Refuse a table with any of the `obstacles`. `timed` has the line of each term's jobs."""
    stated: list[tuple[str, Event, int | None]] = [
        (f"an event of clock {clock}", event, line)
        for clock, line in sorted(
            set(zip(table.terms["clock"].tolist(), timed.tolist(), strict=True))
        )
        for event in events[table.clocks["first"][clock] : table.clocks["last"][clock]]
    ]
    stated += [(f"reflex {r}", event, None) for r, event in enumerate(events[len(table.events) :])]
    for name, event, line in stated:
        for obstacle in obstacles(event, queues, line, served):
            raise ValueError(
                f"the jobs of this table cannot be followed through {name}: {obstacle}"
            )


class ClockLaws(NamedTuple):
    """A `TIMER` for each clock, and the points of their laws. `may_tie` has, in the order of their
    ranks, the clocks whose laws give some times exactly, and that may thus ring together."""

    timers: Array
    points: Floats
    may_tie: Ints


def clock_laws(table: EventTable, timing: Timing) -> ClockLaws | None:
    """The clocks' laws, if the clock kernel can run this timing, and otherwise None.

    A clock whose law is not exponential must time one token at most. If that is a job, no other
    clock may take it once it is begun, since the work that it has left stays with the clock. That
    kernel applies events at the same time with no decision between them, which a choice would need.
    """
    assert table.instants is not None
    if timing.timeline.variable != NONE or timing.single_jobs:
        return None
    timers, holds = np.zeros(len(table.clocks), TIMER), table.instants.effects["holds"] != NONE
    units = table.decisions["size"][table.options["decision"]]
    for term, timer in zip(table.terms, timing.timers, strict=True):
        if timer["law"] == EXPONENTIAL:
            continue
        line = timing.lines[timer["line"]]
        rivals = (table.options["variable"] == line["queue"]) & (timer["line"] != NONE)
        rivals &= line["queue"] != NONE
        if term["driver"] == EFFORT:
            alone = units[rivals].sum() == 1 and line["patience"] == NONE
        else:
            one = term["driver"] == CONSTANT or (term["driver"] != UNCLAIMED and term["most"] <= 1)
            alone = one and holds[rivals].all()
        if not alone:
            return None
        timers[term["clock"]] = timer
    may_tie = np.flatnonzero(np.isin(timers["law"], (DETERMINISTIC, EMPIRICAL)))
    if len(may_tie) > 1 and is_choice(table).any():
        return None
    return ClockLaws(
        timers, timing.points, may_tie[np.argsort(timers["rank"][may_tie], kind="stable")]
    )
