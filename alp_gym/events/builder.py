"""Builds a table of events part by part. `table.py` defines the terms that are used here."""

import math
from collections.abc import Sequence

from alp_gym.events import table as t
from alp_gym.events.assembly import TableParts
from alp_gym.events.quantities import ONE, Event, Guard, Quantity, Turn
from alp_gym.events.table import (
    COUNTER,
    EFFORT,
    NONE,
    ROOM,
    UNCLAIMED,
    VARIABLE,
)
from alp_gym.events.timing import AGES_PER_ALLOWANCE, TermTiming, Timeline
from alp_gym.models.measures import LOSS, STATE
from alp_gym.models.protocol import UNBOUNDED
from alp_gym.support.arrays import Floats
from alp_gym.support.checks import TooLargeError

_MARKOV = TermTiming()


class TableBuilder(TableParts):
    """Collects the parts of a process, one call for each."""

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

    def add_deadline(
        self, name: str, queue: Quantity, allowance: float
    ) -> tuple[Quantity, Quantity]:
        """Allow a queue's jobs so long to wait. Returns the counter of their waiting beyond that,
        and the variable with this name that shows the first one's age, up to four times as long."""
        age = self.add_variable(name, 4 * AGES_PER_ALLOWANCE, measured=False)
        overdue = self.add_counter()
        fields: dict[str, float | Quantity] = {"allowance": allowance, "overdue": overdue}
        self._deadlines[queue.number] |= fields | {"age": age.number}
        return overdue, age

    def add_due_date(self, allowance: float, start: Quantity | None) -> tuple[int, Quantity]:
        """Allow some jobs so long in the network: those of a `TermTiming` with the number that this
        returns, and those that `start` has at first. Also returns the counter of their
        tardiness."""
        self._dues.append((allowance, self.add_counter()))
        if start is not None:
            self._deadlines[start.number]["stream"] = len(self._dues) - 1
        return len(self._dues) - 1, self._dues[-1][1]

    def add_urgency(self, name: str, queue: Quantity, span: float) -> Quantity:
        """A variable that shows a queue's urgency, up to three spans past a due date."""
        urgency = self.add_variable(name, 4 * AGES_PER_ALLOWANCE, measured=False)
        self._deadlines[queue.number] |= {"urgency": urgency.number, "span": span}
        return urgency

    def add_stock(self, name: str, count: int, queues: Sequence[Quantity]) -> Quantity:
        """So many units, of which a job needs one at these queues. Returns the variable that counts
        those in use. What is tied to that cannot be taken."""
        self._stocks[stock := self.add_variable(name, count, measured=False)] = queues
        return stock

    def add_gate(self, name: str, queue: Quantity, lacks: Sequence[Quantity]) -> Quantity:
        """The line of a queue's jobs that lack these stocks, as those at the start do."""
        gate = self.add_variable(name, self.bound(queue), self.start[queue.number], measured=False)
        self.tie(gate, queue)
        self._gates[queue.number] = gate, lacks
        return gate

    def add_fork(
        self,
        branches: Sequence[Sequence[Event]],
        join: Sequence[Event],
        common: Sequence[Quantity] = (),
    ) -> int:
        """A fork, with the events that bring in each part, and those that bring the job back when
        the last part has left. One that makes no move lets it leave. It needs `add_census`.
        A part takes the `common` stocks for the whole job."""
        clocks = [self.add_clock(events) for events in (*branches, join)]
        self._forks.append((clocks[0], clocks[-1], self._mask(common)))
        return len(self._forks) - 1

    def add_census(self, name: str, bound: int | None, start: int) -> list[Quantity]:
        """The variable and the two counters of `Splits`."""
        jobs = self.add_variable(name, bound, start, measured=False)
        self._census = [jobs, self.add_counter(), self.add_counter()]
        return self._census

    def add_awaited(self, name: str, queue: Quantity) -> Quantity:
        """A variable that is 1 while a queue's first part is the last that its job waits for."""
        awaited = self.add_variable(name, 1, measured=False)
        self._deadlines[queue.number]["awaited"] = awaited.number
        return awaited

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

    def add_reflex(self, event: Event) -> None:
        """An event that occurs at once, whenever it keeps all variables within their ranges."""
        self._reflexes.append(event)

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
