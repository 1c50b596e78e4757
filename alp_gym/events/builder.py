"""Builds a table of events part by part. `table.py` defines the terms that are used here."""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.events import table as t
from alp_gym.events.table import (
    CONSTANT,
    COUNTER,
    EFFORT,
    NONE,
    ROOM,
    UNCLAIMED,
    VARIABLE,
    EventTable,
)
from alp_gym.events.timing import TermTiming, Timeline, Timing, build_timing
from alp_gym.models.measures import LOSS, STATE, Measures
from alp_gym.models.protocol import UNBOUNDED
from alp_gym.support.arrays import Array, Floats
from alp_gym.support.checks import TooLargeError


class Quantity(NamedTuple):
    """A variable, an effort, a counter or the like, as the builder hands it out."""

    kind: int
    number: int


ONE = Quantity(CONSTANT, 0)
"""The driver of a constant rate."""


def unclaimed(variable: Quantity) -> Quantity:
    """The variable, less the efforts that claim it and the variables that are tied to it."""
    return Quantity(UNCLAIMED, variable.number)


def room(variable: Quantity) -> Quantity:
    """The variable's bound, less the variable."""
    return Quantity(ROOM, variable.number)


class Event(NamedTuple):
    """What may happen when a clock rings: a step for each of some variables, and a count.

    Attributes:
        chosen: Up to two options of choices, without which it cannot occur. The probabilities of a
            clock's events sum to 1 for any choices.
        times: A variable by whose value the change is multiplied.
        counted: What it adds to its counter.
        to: The variable that its job joins, where jobs are followed one by one.
    """

    change: Mapping[Quantity, int]
    probability: float = 1.0
    counter: Quantity | None = None
    chosen: Sequence[Quantity] = ()
    times: Quantity | None = None
    counted: int = 1
    to: Quantity | None = None


class Turn(NamedTuple):
    """How a single unit turns to an option: `setting` becomes `value`, `counter` counts it, and
    `pause`, if there is one, becomes 1."""

    setting: Quantity
    value: int
    counter: Quantity
    pause: Quantity | None = None


class Guard(NamedTuple):
    """The condition that a variable is from `low` to `high`."""

    variable: Quantity
    low: float = 0.0
    high: float = math.inf


_MARKOV = TermTiming()


def _number(quantity: Quantity | None) -> int:
    return NONE if quantity is None else quantity.number


class TableBuilder:
    """Collects the parts of a process. The arguments are those of `EventTable`.

    Attributes:
        names, start: The name of each variable, and its value when a run begins.
        totals: Groups of variables, each with the sum that it always has.
        timeline: The slots of time. Without schedules there is one, which never ends.
    """

    def __init__(self, discrete: bool = False, idling: bool = True, literal: bool = False) -> None:
        self._flags = {"discrete": discrete, "idling": idling, "literal": literal}
        self.start: list[int] = []
        self._bounds: list[int] = []
        self.names: list[str] = []
        self.totals: list[tuple[list[int], int]] = []
        self._overflows: list[Quantity] = []
        self._lost: list[Quantity] = []
        self._holds: dict[int, tuple[Quantity, int]] = {}
        self._turns: dict[int, Turn] = {}
        self._fills: dict[int, Quantity] = {}
        self._ties: list[tuple[Quantity, Quantity, float, bool]] = []
        self._reflexes: list[Event] = []
        self._timings: list[TermTiming] = []
        self._settings: dict[int, Floats] = {}
        self.timeline = Timeline()
        self._counters = 0
        self._decisions: list[tuple[int, int, int]] = []
        self._options: list[tuple[int, int]] = []
        self._claims: dict[int, list[int]] = defaultdict(list)
        self._clocks: list[Sequence[Event]] = []
        self._terms: list[tuple[float, ...]] = []
        self._measures: dict[str, dict[str | None, list[tuple[Quantity, float]]]] = {
            LOSS: {None: []},
            STATE: {},
        }

    def add_variable(
        self, name: str, bound: int | None, start: int = 0, *, measured: bool = True
    ) -> Quantity:
        """A whole number from 0 to `bound`, or with None from 0 up. Add the measured ones first."""
        variable = Quantity(VARIABLE, len(self._bounds))
        self._bounds.append(UNBOUNDED if bound is None else bound)
        self.start.append(int(start))
        self._overflows.append(self.add_counter())
        self.names.append(name)
        if measured:
            self.add_to_measure(STATE, variable, label=name)
        return variable

    def add_timeline(self, name: str, edges: Floats, repeats_from: int) -> None:
        """A variable that numbers the slots of time with these edges. See `Timeline`."""
        slot = self.add_variable(name, len(edges) - 2, measured=False)
        self.timeline = Timeline(edges, repeats_from, slot.number)

    def add_scheduled(self, name: str, levels: Floats) -> Quantity:
        """A variable that has the given value in each slot of the timeline."""
        variable = self.add_variable(name, int(levels.max()), int(levels[0]), measured=False)
        self._settings[variable.number] = levels
        return variable

    def fix_total(self, variables: Sequence[Quantity]) -> None:
        """Declare that no event changes the sum of these variables, so that it keeps its start."""
        numbers = [variable.number for variable in variables]
        self.totals.append((numbers, sum(self.start[k] for k in numbers)))

    def bound(self, variable: Quantity) -> int:
        """The variable's largest value."""
        return self._bounds[variable.number]

    def overflow(self, variable: Quantity) -> Quantity:
        """The counter of what is cut off at the variable's bound."""
        return self._overflows[variable.number]

    def add_counter(self, *, lost: bool = False) -> Quantity:
        """A counter for events to add to. What is `lost` is reported together with overflows."""
        counter = Quantity(COUNTER, self._counters)
        self._counters += 1
        self._lost += [counter] * lost
        return counter

    def add_decision(self, size: int, variables: Sequence[Quantity]) -> list[Quantity]:
        """`size` units, with an option for each of the variables. Returns the options' efforts."""
        first = len(self._options)
        for variable in variables:
            self._claims[variable.number].append(len(self._options))
            self._options.append((variable.number, len(self._decisions)))
        self._decisions.append((size, first, len(self._options)))
        return [Quantity(EFFORT, a) for a in range(first, len(self._options))]

    def add_choice(self, fills: Sequence[Quantity | None]) -> list[Quantity]:
        """A choice, with an option for each entry: the variable that it adds to, if any."""
        options = self.add_decision(1, [Quantity(VARIABLE, NONE)] * len(fills))
        self._fills |= {a.number: k for a, k in zip(options, fills, strict=True) if k is not None}
        return options

    def tie(
        self, variable: Quantity, to: Quantity, *, most: float = math.inf, overlaps: bool = False
    ) -> None:
        """Take the variable from what can be claimed of another, or if `to` is an effort, from the
        units of its decision. See `TIE` for `most` and `overlaps`."""
        self._ties.append((variable, to, most, overlaps))

    def hold(self, effort: Quantity, variable: Quantity, takes: int = 1) -> None:
        """Keep in `variable` what the option claims, and tie both that and the units that claim it.

        Only a decision's single unit may claim more than 1, and then as much as it can up to
        `takes`.
        """
        self._holds[effort.number] = variable, takes
        self.tie(variable, Quantity(VARIABLE, self._options[effort.number][0]))
        self.tie(variable, effort, most=math.inf if takes == 1 else 1.0)

    def add_turn(self, effort: Quantity, turn: Turn) -> None:
        """Make a decision's single unit turn to this option before it claims anything."""
        self._turns[effort.number] = turn

    def add_reflex(self, change: Mapping[Quantity, int]) -> None:
        """A change that happens at once, whenever it keeps all variables within their ranges.

        Its first entry takes 1 from the variable that waits for it, and its third is where a job
        goes.
        """
        self._reflexes.append(Event(change))

    def add_clock(self, events: Sequence[Event]) -> int:
        """A clock whose events have probabilities that sum to 1. `add_rate` makes it run."""
        if len(self._clocks) == t.MAX_CLOCKS:
            raise TooLargeError(f"a model may have at most {t.MAX_CLOCKS:,} kinds of event")
        self._clocks.append(events)
        return len(self._clocks) - 1

    def add_rate(
        self,
        clock: int,
        coefficient: float,
        driver: Quantity = ONE,
        *,
        most: float = math.inf,
        guard: Guard | None = None,
        timing: TermTiming = _MARKOV,
    ) -> None:
        """Add `coefficient * min(driver, most)` to the clock's rate, while the guard holds.

        If `timing` has levels, the coefficient is the largest of them.
        """
        self._timings.append(timing)
        if driver.kind in (VARIABLE, UNCLAIMED, ROOM):
            most = min(most, self._bounds[driver.number])
            if most >= UNBOUNDED:
                raise ValueError("a rate that an unbounded variable drives needs `most`")
        condition = (NONE, -math.inf, math.inf)
        if guard is not None:
            condition = (guard.variable.number, guard.low, guard.high)
        self._terms.append((clock, coefficient, *driver, most, *condition))

    def add_to_measure(
        self, name: str, quantity: Quantity, weight: float = 1.0, label: str | None = None
    ) -> None:
        """Add a weighted quantity to a measure, or to the entry of it that has this label."""
        self._measures.setdefault(name, {}).setdefault(label, []).append((quantity, weight))

    def add_cost(self, quantity: Quantity, cost: float) -> None:
        """Add to the loss: for each unit and unit of time, or for each count of a counter."""
        self.add_to_measure(LOSS, quantity, cost)

    def in_continuous_time(self) -> "TableBuilder":
        """The same parts, with the probabilities of a slot read as rates."""
        twin = copy.copy(self)
        twin._flags = self._flags | {"discrete": False, "literal": False}
        return twin

    def build(self) -> tuple[EventTable, Measures, sparse.csr_array]:
        """The table, its measures, and the matrix that maps quantities to measures."""
        terms = np.array(self._terms, t.TERM)[self._term_order()]
        decisions, options = (
            np.array(self._decisions, t.DECISION),
            np.array(self._options, t.OPTION),
        )
        instants = self._instants()
        state_driven = bool(((terms["driver"] > EFFORT) | (terms["guard"] != NONE)).any())
        state_driven |= instants is not None
        single = bool((decisions["size"] == 1).all()) and len(self._claims) == len(options)
        if state_driven and self._flags["discrete"]:
            raise ValueError("a rate that depends on the state needs continuous time")
        measures = Measures({name: list(entries) for name, entries in self._measures.items()})
        matrix = self._measure_matrix()
        table = EventTable(
            bounds=np.array(self._bounds, float),
            decisions=decisions,
            options=options,
            terms=terms,
            clocks=self._clock_records(terms),
            events=self._event_records(list(enumerate(self._clocks)), 2 + (instants is not None)),
            draws=self._draw_records(terms),
            costs=measures.weights(LOSS) @ matrix,
            step_rate=1.0 if self._flags["discrete"] else self._step_rate(terms),
            simple=single and instants is None,
            state_driven=state_driven,
            lost=len(self._overflows) + len(self._lost),
            instants=instants,
            **self._flags,
        )
        return table, measures, matrix

    def build_timed(self, table: EventTable) -> tuple[EventTable, Timing]:
        """The table that `build` gave, with instants even if they are trivial, and its timing."""
        events = self._event_records(list(enumerate(self._clocks)), 3)
        table = table._replace(events=events, instants=self._instant_records())
        terms = [self._timings[j] for j in self._term_order()]
        destinations = [_number(event.to) for own in self._clocks for event in own]
        measured = len(self._measures[STATE])
        timing = build_timing(table, measured, terms, destinations, self.timeline, self._settings)
        return table, timing

    def _term_order(self) -> Array:
        terms = np.array(self._terms, t.TERM)
        return np.lexsort([terms["index"], terms["driver"]])

    def _step_rate(self, terms: Array) -> float:
        """The highest rate of events. A cycle of slots adds its own, and lasts whole steps."""
        rate, (edges, first, _), cycle = (
            self._highest_rate(terms),
            self.timeline,
            self.timeline.cycle,
        )
        return float(math.ceil(rate * cycle + len(edges) - first) / cycle) if cycle else rate or 1.0

    def _counter_places(self) -> dict[Quantity, int]:
        """Where each counter stands in the table: overflows first, and then other losses."""
        lost = [*self._overflows, *self._lost]
        others = {Quantity(COUNTER, j) for j in range(self._counters)} - set(lost)
        return {counter: j for j, counter in enumerate([*lost, *sorted(others)])}

    def _instants(self) -> t.Instants | None:
        events = [event for own in self._clocks for event in own]
        conditioned = any(event.chosen or event.times or event.counted != 1 for event in events)
        if not (conditioned or self._ties or self._turns or self._reflexes or NONE in self._claims):
            return None
        return self._instant_records()

    def _instant_records(self) -> t.Instants:
        events = [event for own in self._clocks for event in own]
        counters, effects = self._counter_places(), []
        for a in range(len(self._options)):
            (holds, takes), turn = self._holds.get(a, (None, 1)), self._turns.get(a)
            turning = (NONE, 0, NONE, NONE)
            if turn is not None:
                setting, value, counter, pause = turn
                turning = setting.number, value, _number(pause), counters[counter]
            effects.append((takes, _number(holds), *turning, _number(self._fills.get(a))))
        ties = [
            (variable.number, self._row(to), most, overlaps)
            for variable, to, most, overlaps in self._ties
        ]
        conditions = [
            ([*map(_number, event.chosen), NONE, NONE][:2], _number(event.times), event.counted)
            for event in events
        ]
        return t.Instants(
            np.array(effects, t.EFFECT),
            np.array(ties, t.TIE),
            np.array(conditions, t.CONDITION),
            self._event_records([(NONE, self._reflexes)], 3),
        )

    def _row(self, to: Quantity) -> int:
        """The row of a tie: a variable's number, or past the variables an effort's decision."""
        return to.number if to.kind == VARIABLE else len(self._bounds) + self._options[to.number][1]

    def _measure_matrix(self) -> sparse.csr_array:
        n, m, counters = len(self._bounds), len(self._options), self._counter_places()
        tied = defaultdict(list)
        for variable, to, _, _ in self._ties:
            tied[self._row(to)].append(variable.number)

        def columns(quantity: Quantity) -> list[tuple[int, float]]:
            if quantity.kind == COUNTER:
                return [(n + m + counters[quantity], 1.0)]
            if quantity.kind == EFFORT:
                return [(n + quantity.number, 1.0)]
            if quantity.kind == VARIABLE:
                return [(quantity.number, 1.0)]
            taken = [n + a for a in self._claims.get(quantity.number, [])] + tied[quantity.number]
            return [(quantity.number, 1.0), *((column, -1.0) for column in taken)]

        entries = [terms for measure in self._measures.values() for terms in measure.values()]
        rows, places, weights = zip(
            *(
                (row, column, sign * weight)
                for row, terms in enumerate(entries)
                for quantity, weight in terms
                for column, sign in columns(quantity)
            ),
            strict=True,
        )
        matrix = sparse.csr_array((weights, (rows, places)), (len(entries), n + m + len(counters)))
        matrix.eliminate_zeros()
        return matrix

    def _clock_records(self, terms: Array) -> Array:
        clocks = np.zeros(len(self._clocks), t.CLOCK)
        sizes = np.array([len(events) for events in self._clocks])
        clocks["first"], clocks["last"] = sizes.cumsum() - sizes, sizes.cumsum()
        running, first_terms = np.unique(terms["clock"], return_index=True)
        clocks["first_term"] = NONE
        clocks["first_term"][running] = first_terms
        # A controlled clock has a stream for its choice even if it has one event, so that giving
        # it a second one leaves the random numbers of all other clocks as they are.
        chooses = sizes > 1
        chooses[terms["clock"][terms["driver"] == EFFORT]] = True
        first_stream = t.FIRST_CLOCK_STREAM + len(clocks)
        clocks["stream"] = np.where(chooses, first_stream + chooses.cumsum() - 1, NONE)
        return clocks

    def _event_records(self, by_clock: Sequence[tuple[int, Sequence[Event]]], least: int) -> Array:
        """Kernels are compiled for each width of a record, so most tables share the `least`."""
        counters = self._counter_places()
        events = [(clock, event) for clock, own in by_clock for event in own]
        width = max([least, *(len(event.change) for _, event in events)])
        records = []
        for clock, (change, probability, counter, *_) in events:
            spare = [0] * (width - len(change))
            variables, steps = [variable.number for variable in change], list(change.values())
            place = NONE if counter is None else counters[counter]
            records.append((clock, probability, place, variables + spare, steps + spare))
        return np.array(records, t.event_type(width))

    def _draw_records(self, terms: Array) -> Array:
        if not self._flags["discrete"]:
            return np.array([(0, len(terms), 1)], t.DRAW)
        constants = int((terms["driver"] == CONSTANT).sum())
        draws = [(j, j + 1, 1) for j in range(constants)]
        for size, *span in self._decisions:
            first, last = constants + np.searchsorted(terms["index"][constants:], span)
            if size == 1:  # only one of its options has the unit, so they can share a draw
                draws.append((first, last, 1))
            else:
                draws += [(j, j + 1, size) for j in range(first, last)]
        return np.array(draws, t.DRAW)

    def _highest_rate(self, terms: Array) -> float:
        """A bound on the sum of all rates, in any state and under any efforts."""
        constant, controlled, others = (
            terms[chosen]
            for chosen in (
                terms["driver"] == CONSTANT,
                terms["driver"] == EFFORT,
                terms["driver"] > EFFORT,
            )
        )
        by_option = np.bincount(controlled["index"], controlled["coefficient"], len(self._options))
        by_option = by_option.astype(float)
        # A unit that a variable ties runs that variable's clock in place of an option's.
        for variable, to, _, overlaps in self._ties:
            own = (others["driver"] == VARIABLE) & (others["index"] == variable.number)
            if to.kind == EFFORT and not overlaps:
                by_option[to.number] = max(by_option[to.number], others["coefficient"][own].sum())
                others = others[~own]
        return float(
            sum(constant["coefficient"].tolist())
            + sum(size * by_option[first:last].max() for size, first, last in self._decisions)
            + others["coefficient"] @ others["most"]
        )
