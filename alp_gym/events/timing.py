"""What a table needs beyond its rates in order to be simulated job by job.

The table is read as a timed Petri net. Each unit of a variable is a *token*. The tokens of a
measured variable are jobs, and so are those of the variables that are tied to it. They stand in the
variable's *line* in order of arrival.

A term of a rate times as many tokens as its driver says, each with an amount of work that is drawn
from the term's law and runs down at the term's coefficient. A token that loses its place keeps the
work that it has left. With exponential laws this is the table's own Markov process.

A *timeline* cuts the time into slots. One variable holds the slot's number, and on entering a slot
some coefficients and some variables take that slot's *levels*.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from alp_gym.events.laws import EXPONENTIAL, Law
from alp_gym.events.table import CONSTANT, EFFORT, NONE, ROOM, UNCLAIMED, VARIABLE, EventTable
from alp_gym.support.arrays import Array, Floats, Ints

TIMER = np.dtype(
    [
        ("law", "i8"),
        ("first", "i8"),  # the span of the law's points
        ("last", "i8"),
        ("line", "i8"),  # the variable whose tokens it times, or NONE if it makes its own
        ("most", "f8"),  # the most tokens that it times at once
        ("levels", "i8"),  # the row of levels that takes the place of its coefficient, or NONE
        ("waits", "?"),  # whether it times the jobs that wait in the line, as patience does
    ]
)

LINE = np.dtype([("queue", "i8"), ("patience", "i8"), ("levels", "i8")])
"""For each variable: the measured one whose jobs it holds, the term that times those that wait in
it, and the row of levels that sets it. Each may be NONE."""


class TermTiming(NamedTuple):
    """A term's law, whether it `waits` as in `TIMER`, and its coefficient by slot if it varies."""

    law: Law = Law()
    waits: bool = False
    levels: Floats | None = None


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
        if self.cycle and time >= self.lead_in:
            time = self.lead_in + (time - self.lead_in) % self.cycle
        return min(int(np.searchsorted(self.edges, time, side="right")), len(self.edges) - 1) - 1


class Timing(NamedTuple):
    """The arrays that `jobs.py` reads beside the table.

    Attributes:
        timers, points: A `TIMER` for each term, and the points of their laws.
        lines: A `LINE` for each variable.
        destinations: The line that each event's job joins, or NONE if it leaves.
        timeline, levels: The slots, and a row of values by slot for each thing that they set.
        markov: Whether all laws are exponential and nothing depends on the time.
        scale: A typical time, around which waits are sorted into bins.
        reserve: The most tokens that one step can make.
    """

    timers: Array
    points: Floats
    lines: Array
    destinations: Ints
    timeline: Timeline
    levels: Floats
    markov: bool
    scale: float
    reserve: int


def build_timing(
    table: EventTable,
    measured: int,
    terms: Sequence[TermTiming],
    destinations: Sequence[int],
    timeline: Timeline,
    settings: Mapping[int, Floats],
) -> Timing:
    """The timing of a table that has instants, be they trivial.

    Args:
        table: The table.
        measured: The number of its measured variables.
        terms, destinations: Those of each of its terms and events.
        timeline, settings: The slots, and for some variables their value in each.
    """
    assert table.instants is not None
    lines = np.full(len(table.bounds), NONE, LINE)
    lines["queue"][:measured] = np.arange(measured)
    ties = table.instants.ties[table.instants.ties["row"] < len(lines)]
    lines["queue"][ties["variable"]] = ties["row"]
    levels = list(settings.values())
    lines["levels"][list(settings)] = np.arange(len(levels))

    points: list[float] = []
    timers, spans = [], {}
    for j, (term, (law, waits, by_slot)) in enumerate(zip(table.terms, terms, strict=True)):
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
        timers.append((law.kind, *spans[law], line, most, row, waits))
        if waits:
            lines["patience"][line] = j

    serving = table.terms["coefficient"][table.terms["driver"] != CONSTANT]
    own = [timer[3] == NONE or lines["queue"][timer[3]] == NONE for timer in timers]
    tokens = np.where(table.terms["driver"] == CONSTANT, 1, table.terms["most"])[own].sum()
    return Timing(
        np.array(timers, TIMER),
        np.array(points, float),
        lines,
        np.array(destinations, np.int64),
        timeline,
        np.array(levels, float).reshape(len(levels), len(timeline.edges) - 1),
        markov=not levels and all(term.law.kind == EXPONENTIAL for term in terms),
        scale=float(1 / np.median(serving[serving > 0])) if serving.any() else 1.0,
        reserve=int(tokens + table.events["steps"].max()) + 1,
    )


class ClockLaws(NamedTuple):
    """A `TIMER` for each clock, and the points of their laws."""

    timers: Array
    points: Floats


def clock_laws(table: EventTable, timing: Timing) -> ClockLaws | None:
    """The clocks' laws, if the clock kernel can run this timing, and otherwise None.

    A clock whose law is not exponential must time one token at most. If that is a job, no other
    clock may take it once it is begun, since the work that it has left stays with the clock.
    """
    assert table.instants is not None
    if timing.timeline.variable != NONE:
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
    return ClockLaws(timers, timing.points)
