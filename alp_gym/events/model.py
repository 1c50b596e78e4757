"""A table of events as a `Model`."""

import math
from functools import cached_property
from typing import Any, cast

import numpy as np

from alp_gym.events import masks, matrices
from alp_gym.events.actions import JointActions
from alp_gym.events.builder import TableBuilder
from alp_gym.events.clocks import first_work
from alp_gym.events.outcomes import Outcomes, apply_changes
from alp_gym.events.predecessors import Predecessors
from alp_gym.events.rates import claimable, claimed_efforts, clock_rates, committed
from alp_gym.events.states import MAX_ENTRIES, Rule, are_states, list_states, state_rules, too_many
from alp_gym.events.table import NONE, EventTable, count_counters, count_streams, split_quantities
from alp_gym.events.ticks import Tick
from alp_gym.events.timing import ClockLaws, Timing, clock_laws
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import UNBOUNDED, as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Bools, Floats, Ints
from alp_gym.support.streams import new_streams

_LISTING = "a method that lists transitions"


class EventModel(BaseModel):
    """The decision problem of a table. Its loss and its measures are per unit of time.

    Args:
        parts: The process.
        numbered: Whether the environment's action is one number, and not a row of choices.

    Attributes:
        table: The table of events.
        outcomes: What one step of it can do, if it has no instants.
        actions: Its decisions and their options, and the forms of an action.
        names: The name of each variable.
    """

    actions: JointActions

    def __init__(self, parts: TableBuilder, numbered: bool = False) -> None:
        self.table, self.measures, self._measure_weights = parts.build()
        self.actions = JointActions(self.table, numbered)
        self.outcomes = Outcomes(self.table)
        self.bounds = tuple(map(int, self.table.bounds))
        self.start = tuple(parts.start)
        self.n_actions = self.actions.count
        self.step_rate = self.table.step_rate
        self.n_streams = count_streams(self.table)
        self.names = tuple(parts.names)
        self.timeline = parts.timeline
        self.cycle_steps = round(self.timeline.cycle * self.table.step_rate)
        self.lead_in_steps = math.ceil(self.timeline.lead_in * self.table.step_rate)
        self._parts, self.not_markov = parts, parts.not_markov

    def __reduce__(self) -> tuple[Any, ...]:
        return EventModel, (self._parts, self.actions.numbered)

    def _offers(self) -> dict[Offer, object]:
        table = self.table
        return {
            Offer.EVENTS: True,
            Offer.JOBS: not table.discrete,
            Offer.IDLING: table.idling and not table.literal,
            Offer.LINEAR_DRIFT: table.instants is None,
            Offer.SINGLE_UNITS: table.simple,
            Offer.UNGUARDED_RATES: not matrices.has_guards(table),
            Offer.CONTROLLED_RATES: not table.state_driven,
            Offer.PROPORTIONAL_RATES: matrices.has_proportional_rates(table),
            Offer.UNBOUNDED: min(self.bounds) >= UNBOUNDED,
            Offer.FULL_GRID: not self._rules,
            Offer.ARRIVALS: self.inflow > 0,
        }

    @cached_property
    def timed(self) -> tuple[EventTable, Timing]:
        """The table and the timing with which jobs are followed one by one."""
        if self.table.discrete:
            raise ValueError("time: waits and the ages of jobs need continuous time")
        return self._parts.build_timed(self.table)

    @cached_property
    def clock_laws(self) -> ClockLaws | None:
        """The laws with which the clock kernel runs a model that is not Markov, where it can.

        That kernel draws a policy's choices only in a simple table, or in one with instants.
        """
        can_draw = self.table.simple or self.table.instants is not None
        return clock_laws(*self.timed) if self.not_markov and can_draw else None

    @property
    def follows_jobs(self) -> bool:
        """See `BaseModel`."""
        return self.targets is not None or bool(self.not_markov and self.clock_laws is None)

    def first_clocks(self, count: int, rng: np.random.Generator) -> Floats:
        """See `BaseModel`."""
        if self.clock_laws is None:
            return rng.exponential(size=(count, len(self.table.clocks)))
        work = np.empty((len(self.table.clocks) + 1, count))
        first_work(self.clock_laws, new_streams(rng, self.n_streams, count), work)
        return work.T.copy()

    def at_time(self, states: Ints, time: float) -> Ints:
        """The states, with the slot of this time and the staff who are then off duty."""
        if self.timeline.variable == NONE:
            return states
        timing, slot, states = self.timed[1], self.timeline.slot_at(time), states.copy()
        rows = timing.lines["levels"]
        states[:, rows != NONE] = timing.levels[rows[rows != NONE], slot]
        states[:, self.timeline.variable] = slot
        return states

    def timeless(self, states: Ints) -> Ints:
        """The states with 0 for the time, and for what the schedules set."""
        is_time = np.arange(len(self.bounds)) == self.timeline.variable
        return np.where(is_time | (self.timed[1].lines["levels"] != NONE), 0, states)

    def in_slot(self, slot: int) -> "EventModel":
        """The Markov model in which the schedules keep the levels of one slot of time for ever."""
        frozen, timing, terms = object.__new__(EventModel), self.timed[1], self.table.terms.copy()
        rows = timing.timers["levels"]
        terms["coefficient"][rows != NONE] = timing.levels[rows[rows != NONE], slot]
        vars(frozen).update(vars(self), table=self.table._replace(terms=terms), not_markov=None)
        vars(frozen).pop("offers", None)
        frozen.outcomes = Outcomes(frozen.table)
        return frozen

    def states_of_a_slot(self) -> Ints:
        """The `timeless` states of a finite model."""
        values = [np.arange(bound + 1) for bound in self.timeless(as_ints(self.bounds))]
        measured = math.prod(map(len, values[: len(self.measures.labels(STATE))]))
        if measured * len(values) > MAX_ENTRIES and not self._parts.totals:
            raise too_many(len(values))
        return list_states(self._rules, values)

    def commitments(self, states: Ints, requests: Ints) -> tuple[Ints, Floats]:
        """The states to which these requests lead in no time, and what that costs."""
        if self.table.instants is None:
            return states, np.zeros(len(states))
        run = committed(self.table, states, requests)
        return as_ints(run.state.T), self.cost_parts()[2] @ run.counts

    def in_continuous_time(self) -> "EventModel":
        """This model, or if its time is discrete, the one that reads its probabilities as rates."""
        return EventModel(self._parts.in_continuous_time()) if self.table.discrete else self

    @cached_property
    def inflow(self) -> float:
        """The total rate of the events that nothing drives, such as arrivals."""
        return float(matrices.constant_rates(self.table).sum())

    def allowed(self, states: Ints) -> Bools:
        """Every action is allowed everywhere."""
        self.actions.require_listable()
        return np.ones((len(states), self.n_actions), bool)

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """The cost of the state and the efforts, plus the expected cost of what is counted."""
        self.require(_LISTING, Offer.MARKOV)
        if self.table.instants is not None:
            return self.measures.loss(self.expected_measures(states, actions))
        by_variable, by_effort, by_counter = split_quantities(self.table, self.table.costs)
        loss = states @ by_variable
        if by_effort.any():
            loss = loss + self.efforts(states, actions) @ by_effort
        if by_counter.any():
            loss = loss + self.counts(states, actions) @ by_counter
        return np.asarray(loss)

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """The next states and their probabilities."""
        self.require(_LISTING, Offer.MARKOV)
        if self.table.instants is not None:
            return self._tick(states, actions).successors()
        lists, changes, probabilities = self.outcomes(states, self.efforts(states, actions))
        return apply_changes(self.table, states, changes, lists), probabilities[lists]

    def describe(self, states: Ints, requests: Ints) -> tuple[Ints, Floats, Floats]:
        """The table's next states, their probabilities and the expected measures, for actions that
        are allocations, and so need no numbers."""
        if self.table.instants is not None:
            tick = Tick(self.table, states, requests)
            return *tick.successors(), self.to_measures(tick.states, tick.efforts, tick.counts)
        efforts = as_ints(claimed_efforts(self.table, states, requests))
        lists, changes, probabilities = self.outcomes(states, efforts)
        measures = self.to_measures(states, efforts, self._counts_under(states, efforts))
        return apply_changes(self.table, states, changes, lists), probabilities[lists], measures

    def efforts(self, states: Ints, actions: Ints) -> Ints:
        """`(n, options)`: the units of each action that take effect."""
        return as_ints(claimed_efforts(self.table, states, self.actions.allocations_of(actions)))

    def _tick(self, states: Ints, actions: Ints) -> Tick:
        return Tick(self.table, states, self.actions.allocations_of(actions))

    @cached_property
    def _rules(self) -> list[Rule]:
        return state_rules(self.table, self._parts.totals, self._parts.has_forks)

    def are_states(self, points: Ints) -> Bools:
        """See `BaseModel`."""
        return are_states(self._rules, points)

    @cached_property
    def listed_states(self) -> StateIndex | None:  # type: ignore[override]
        """See `BaseModel`."""
        if not self._rules:
            return None
        measured = np.array(self.bounds[: len(self.measures.labels(STATE))], float)
        at_least = measured.max() if self._parts.totals else np.prod(measured + 1)
        if at_least * len(self.bounds) > MAX_ENTRIES or max(self.bounds) >= UNBOUNDED:
            raise too_many(len(self.bounds))
        return StateIndex.of(list_states(self._rules, [np.arange(b + 1) for b in self.bounds]))

    def free(self, states: Ints) -> Floats:
        """What can be claimed of each variable, and then what no tie takes of each decision."""
        if self.table.instants is None:
            sizes = np.tile(self.table.decisions["size"], (len(states), 1))
            return np.hstack([states, sizes], dtype=float)
        return claimable(self.table, states)

    def counts(self, states: Ints, actions: Ints) -> Floats:
        """`(n, counters)`: the expected counts per unit of time."""
        return self._counts_under(states, self.efforts(states, actions))

    def _counts_under(self, states: Ints, efforts: Ints) -> Floats:
        table, n = self.table, len(self.bounds)
        counts = np.zeros((len(states), count_counters(table)))
        if counts.shape[1] > n:
            counts += clock_rates(table, states, efforts) @ self._counts_per_ring
        near = np.flatnonzero((states + self.outcomes.reach[1] > self.bounds).any(axis=1))
        states = states[near]
        lists, changes, probabilities = self.outcomes(states, efforts[near])
        overflow = np.maximum((states - self.bounds)[:, None] + changes[lists], 0)
        counts[near, :n] += table.step_rate * np.einsum(
            "nk,nkd->nd", probabilities[lists], overflow
        )
        return counts

    @cached_property
    def _counts_per_ring(self) -> Floats:
        return matrices.counts_per_ring(self.table)

    def to_measures(self, states: Floats, efforts: Floats, counts: Floats) -> Floats:
        """`(n, measures)`, from `n` rows of each kind of quantity, or of their sums."""
        quantities = np.vstack([states.T, efforts.T, counts.T], dtype=np.float64)
        return np.ascontiguousarray((self._measure_weights @ quantities).T)

    def expected_measures(self, states: Ints, actions: Ints) -> Floats:
        """See `BaseModel`."""
        self.require(_LISTING, Offer.MARKOV)
        if self.table.instants is not None:
            tick = self._tick(states, actions)
            return self.to_measures(tick.states, tick.efforts, tick.counts)
        return self.to_measures(states, self.efforts(states, actions), self.counts(states, actions))

    def costs_of(self, weights: Floats | None = None) -> Floats:
        """The weight of each quantity in this weighted sum of the measures, or else in the loss."""
        return self.table.costs if weights is None else np.asarray(weights @ self._measure_weights)

    def cost_parts(self, costs: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """The weights of the variables, the efforts and the counters: these, or the loss's."""
        return split_quantities(self.table, self.table.costs if costs is None else costs)

    def linear_costs(self, costs: Floats | None = None) -> tuple[float, Floats, Floats]:
        """With controlled rates, the loss or these costs apart from overflows: a constant, a weight
        for each variable, and a weight for each effort."""
        return matrices.linear_costs(
            self.table._replace(costs=self.costs_of() if costs is None else costs)
        )

    def linear_rates(self) -> tuple[Floats, Floats]:
        """With controlled rates: each event's constant rate and then its rate for a unit of each
        effort `(1 + options, events)`, and its change `(events, variables)`."""
        table = self.table
        by_clock = [matrices.constant_rates(table), matrices.rates_per_effort(table).toarray()]
        rates = np.vstack(by_clock) @ matrices.event_probabilities(table)
        return rates, matrices.event_changes(table).toarray()

    @cached_property
    def driven_outcomes(self) -> Outcomes:
        """`outcomes`, without what occurs at a constant rate."""
        return Outcomes(matrices.without_constant_rates(self.table))

    def serving_pays(self, costs: Floats) -> bool:
        """Whether, at these costs, a free unit should take any work that it can."""
        return matrices.serving_pays(self.table, costs)

    @cached_property
    def claims(self) -> Floats:
        """`(options, variables)`: 1 where an option claims a variable."""
        return np.asarray(matrices.claims(self.table).toarray())

    def option_effects(self) -> tuple[Floats, Floats]:
        """For a unit of effort on each option: the rate of its events, and their mean change."""
        return matrices.option_effects(self.table)

    def option_instants(self) -> matrices.OptionInstants:
        """What each option does at once, in a model whose drift is not linear."""
        return matrices.option_instants(self.table)

    @property
    def schedule_levels(self) -> Floats:
        """`(schedules, slots)`: the level of each schedule in each slot of time."""
        return np.asarray(self.timed[1].levels)

    @property
    def literal(self) -> bool:
        """Whether an effort needs no job, as in the paper's equations read literally."""
        return self.table.literal

    def action_masks(self, states: Ints) -> Bools:
        """See `BaseModel`. `masks.by_unit` says what is offered."""
        by_unit = masks.by_unit(self.table, states, self.free(states))
        return (
            masks.joint(self.actions.choices, by_unit)
            if self.actions.numbered
            else np.hstack(by_unit)
        )

    def work_conserving(self, states: Ints) -> Bools:
        """The actions under which no unit is free while it could claim something."""
        if self.table.instants is not None:
            by_unit = masks.by_unit(self.table, states, self.free(states))
            return masks.joint(self.actions.choices, by_unit)
        kinds = StateIndex(len(self.bounds))  # beyond the capacities, all states are alike in this
        numbers, states = kinds.add(np.minimum(states, self.capacities + 1)), kinds.states
        rows, actions = np.nonzero(self.allowed(states))
        wasted = masks.wasteful(self.table, states[rows], self.efforts(states[rows], actions))
        return ~wasted.reshape(len(states), self.n_actions)[numbers]

    @cached_property
    def idling_can_help(self) -> bool:  # type: ignore[override]
        """False when nothing can be lost, no effort has a cost, and none raises the state's."""
        if self.table.state_driven or min(self.bounds) < UNBOUNDED:
            return True
        _, by_variable, by_effort = matrices.linear_costs(self.table)
        rise = matrices.option_effects(self.table)[1] @ by_variable
        rounding = 1e-12 * np.abs(by_variable[self.table.options["variable"]])
        return bool((rise > rounding).any() or (by_effort > 0).any())

    @cached_property
    def capacities(self) -> Ints:
        """The most units that can claim each variable."""
        return matrices.capacities(self.table)

    def predecessors(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """The pairs that lead to each state."""
        self.require(_LISTING, Offer.MARKOV)
        return self._predecessors(states)

    @cached_property
    def _predecessors(self) -> Predecessors:
        return Predecessors(self, self.table, self.outcomes, self.actions)


def events_of(model: BaseModel | None) -> EventModel | None:
    """The model with the members of a table of events, or None if it offers none."""
    return cast(EventModel, model) if model and Offer.EVENTS in model.offers else None
