"""From the parts of a process to the arrays of its table. `builder.py` collects the parts."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse

from alp_gym.events import table as t
from alp_gym.events.moves import change_of
from alp_gym.events.quantities import Event, Quantity, Turn, number_of
from alp_gym.events.stocks import entries_of
from alp_gym.events.table import (
    CONSTANT,
    COUNTER,
    EFFORT,
    NONE,
    VARIABLE,
    EventTable,
)
from alp_gym.events.timing import FORK, Busyness, Splits, TermTiming, Timeline, Timing, build_timing
from alp_gym.models.measures import LOSS, STATE, Measures
from alp_gym.support.arrays import Array, Floats, Ints


class TableParts:
    """The parts of a process. The arguments are those of `EventTable`.

    Attributes:
        names, start: The name of each variable, and its value when a run begins.
        totals: Groups of variables, each with the sum that it always has.
        timeline: The slots of time. Without schedules there is one, which never ends.
        busyness: The random factor on the rates that change with the slots.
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
        self._deadlines: dict[int, dict[str, float | Quantity]] = defaultdict(dict)
        self._dues: list[tuple[float, Quantity]] = []
        self._forks: list[tuple[int, int, int]] = []
        self._stocks: dict[Quantity, Sequence[Quantity]] = {}
        self._gates: dict[int, tuple[Quantity, Sequence[Quantity]]] = {}
        self._census: list[Quantity] = []
        self.timeline, self.busyness = Timeline(), Busyness()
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

    def in_continuous_time(self) -> Self:
        """The same parts, with the probabilities of a slot read as rates."""
        same = copy.copy(self)
        same._flags = self._flags | {"discrete": False, "literal": False}
        return same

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
        stated = [*(event for own in self._clocks for event in own), *self._reflexes]
        counters = self._counter_places()
        deadlines = {
            queue: {key: counters[v] if isinstance(v, Quantity) else v for key, v in own.items()}
            for queue, own in self._deadlines.items()
        }
        dues = [(allowance, counters[overdue]) for allowance, overdue in self._dues]
        in_time = self.timeline, self._settings, deadlines, dues
        census = (counters.get(quantity, quantity.number) for quantity in self._census)
        splits = Splits(np.array(self._forks, FORK), *census)
        timing = build_timing(table, self._queues(), terms, stated, *in_time, splits)
        return table, timing._replace(busyness=self.busyness)

    @property
    def has_forks(self) -> bool:
        """Whether jobs split, and so are not all in some line."""
        return bool(self._forks)

    @property
    def not_markov(self) -> str | None:
        """What the table alone does not say of the process, or None."""
        if self.timeline.variable != NONE:
            return "its timeline"
        if self._forks:
            return "its forks"
        if self._deadlines or self._dues:
            return "its deadlines"
        general = (j for j, timing in enumerate(self._timings) if timing.law != TermTiming().law)
        return next((f"the law of clock {self._terms[j][0]}" for j in general), None)

    def _queues(self) -> Ints:
        """For each variable, the measured one whose jobs it counts, or NONE."""
        queues, measured = np.full(len(self._bounds), NONE, np.int64), len(self._measures[STATE])
        queues[:measured] = range(measured)
        for variable, to, _, _ in self._ties:
            if to.kind == VARIABLE:
                queues[variable.number] = queues[to.number]
        return queues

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
        at_once = self._ties or self._turns or self._reflexes or self._stocks
        if not (conditioned or at_once or NONE in self._claims):
            return None
        return self._instant_records()

    def _instant_records(self) -> t.Instants:
        events = [event for own in self._clocks for event in own]
        counters, effects = self._counter_places(), []
        turns: list[tuple[int, int]] = []
        for a in range(len(self._options)):
            (holds, takes), turn = self._holds.get(a, (None, 1)), self._turns.get(a)
            turning = (turn.setting.number, turn.value, len(turns)) if turn else (NONE, 0, NONE)
            if turn is not None:
                ways = zip(turn.counters, turn.pauses, strict=True)
                turns += [(counters[counter], number_of(pause)) for counter, pause in ways]
            effects.append((takes, number_of(holds), *turning, number_of(self._fills.get(a))))
        ties = [
            (variable.number, self._row(to), most, overlaps)
            for variable, to, most, overlaps in self._ties
        ]
        conditions = [
            ([*map(number_of, event.chosen), NONE, NONE][:2], number_of(event.times), event.counted)
            for event in events
        ]
        return t.Instants(
            np.array(effects, t.EFFECT),
            np.array(ties, t.TIE),
            np.array(conditions, t.CONDITION),
            self._event_records([(NONE, self._reflexes)], 3),
            np.array(turns, t.TURN),
            np.array([stock.number for stock in self._stocks], np.int64),
            gates := self._gate_records(),
            entries_of([*events, *self._reflexes], gates, self._queues()),
            np.array([k for k in self._gates if k not in self._claims], np.int64),
            only_holds=all(holds != NONE for _, holds, *_ in effects),
        )

    def _mask(self, stocks: Sequence[Quantity]) -> int:
        return sum(1 << s for s, stock in enumerate(self._stocks) if stock in stocks)

    def _gate_records(self) -> Array:
        gates = np.zeros(len(self._bounds), t.GATE)
        gates["line"] = NONE
        for stock, queues in self._stocks.items():
            gates["holds"][[queue.number for queue in queues]] |= self._mask([stock])
        for k, (line, lacks) in self._gates.items():
            gates[k] = gates[k]["holds"], line.number, self._mask(lacks)
        return gates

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
        counters, queues = self._counter_places(), self._queues()
        events = [(clock, one, change_of(one, queues)) for clock, own in by_clock for one in own]
        width = max([least, *(len(change) for *_, change in events)])
        records = []
        for clock, event, change in events:
            spare = [0] * (width - len(change))
            variables, steps = [*change, *spare], [*change.values(), *spare]
            place = NONE if event.counter is None else counters[event.counter]
            records.append((clock, event.probability, place, variables, steps))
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
