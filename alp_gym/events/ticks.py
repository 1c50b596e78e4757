"""What one tick can do in a table with instants, as a list of next states with their chances.

It runs the steps that the simulators run, once for each event that can occur.
"""

from functools import cached_property

import numpy as np

from alp_gym.events.changes import chance, occurs
from alp_gym.events.rates import clock_rates, committed
from alp_gym.events.table import EventTable, Instants, count_counters
from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import kernel
from alp_gym.support.references import references

_ROUNDING = 1e-15
"""A probability of no event below this is what rounding left of 1 − 1."""


@kernel
def _weigh(table: EventTable, instants: Instants, effort: Floats, rates: Floats) -> None:
    table, instants = references(table, instants)
    for i in range(len(rates)):
        for e in range(len(table.events)):
            rates[i, e] *= chance(table, instants, effort, e, i)


@kernel
def _apply(
    table: EventTable, instants: Instants, events: Ints, state: Floats, counts: Floats
) -> None:
    table, instants = references(table, instants)
    for i in range(len(events)):
        occurs(table, instants, state, counts, events[i], i)


class Tick:
    """One tick from each of `n` states, under the requests `(n, options)`.

    Attributes:
        states, efforts: Those after the commitment.
    """

    def __init__(self, table: EventTable, states: Ints, requests: Array) -> None:
        assert table.instants is not None
        self._table, self._instants = table, table.instants
        self._run = committed(table, states, requests)
        self.states, self.efforts = as_ints(self._run.state.T), self._run.effort.T

    @cached_property
    def _events(self) -> tuple[Ints, Floats, Floats, Floats]:
        """For each event that can occur in each state: the state's row, the event's rate, and by
        lane the state that it leads to and what it counts."""
        table = self._table
        by_clock = clock_rates(table, self.states, self.efforts)
        rates = np.ascontiguousarray(by_clock[:, table.events["clock"]])
        _weigh(table, self._instants, self._run.effort, rates)
        rows, events = np.nonzero(rates)
        after, counts = self._run.state.take(rows, 1), np.zeros((count_counters(table), len(rows)))
        _apply(table, self._instants, as_ints(events), after, counts)
        return rows, rates[rows, events], after, counts

    @property
    def counts(self) -> Floats:
        """`(n, counters)`: the expected counts per unit of time."""
        rows, rates, _, by_event = self._events
        counts = self._run.counts * self._table.step_rate
        for j in np.flatnonzero(by_event.any(axis=1)):
            counts[j] += np.bincount(rows, rates * by_event[j], len(self.states))
        return counts.T

    def successors(self) -> tuple[Ints, Floats]:
        """The next states `(n, k, variables)` and their probabilities. The first has no event."""
        rows, rates, reached, _ = self._events
        places = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
        after = self.states[:, None].repeat(1 + places.max(initial=0), axis=1)
        chances = np.zeros(after.shape[:2])
        after[rows, places], chances[rows, places] = reached.T, rates / self._table.step_rate
        staying = 1 - chances.sum(axis=1)
        chances[:, 0] = staying * (staying >= _ROUNDING)
        return after, chances
