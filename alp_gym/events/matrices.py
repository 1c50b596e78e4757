"""The table of events as matrices, for planners that reason about drifts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.events.table import (
    CONSTANT,
    EFFORT,
    NONE,
    UNCLAIMED,
    VARIABLE,
    EventTable,
    Instants,
    count_counters,
    split_quantities,
)
from alp_gym.models.protocol import UNBOUNDED, as_ints
from alp_gym.support.arrays import Array, Bools, Floats, Ints


def _matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((values, (rows, columns)), shape, float)
    matrix.eliminate_zeros()
    return matrix


def event_changes(table: EventTable) -> sparse.csr_array:
    """`(events, variables)`: Δ."""
    variables, steps = table.events["variables"], table.events["steps"]
    rows = np.repeat(np.arange(len(steps)), steps.shape[1])
    return _matrix(rows, variables.ravel(), steps.ravel(), (len(steps), len(table.bounds)))


def event_probabilities(table: EventTable) -> sparse.csr_array:
    """`(clocks, events)`: the probability of each event when a clock rings."""
    events, shape = table.events, (len(table.clocks), len(table.events))
    return _matrix(events["clock"], np.arange(len(events)), events["probability"], shape)


def can_occur(table: EventTable) -> Array:
    """Whether the clock of each event ever rings."""
    return np.asarray(table.clocks["first_term"][table.events["clock"]] != NONE)


def counts_per_ring(table: EventTable) -> sparse.csr_array:
    """`(clocks, counters)`: what a ring adds to each counter on average, overflow aside."""
    counted = table.events[table.events["counter"] != NONE]
    shape = len(table.clocks), count_counters(table)
    return _matrix(counted["clock"], counted["counter"], counted["probability"], shape)


def claims(table: EventTable) -> sparse.csr_array:
    """`(options, variables)`: 1 where an option claims a variable."""
    variables = table.options["variable"]
    (claiming,), shape = np.nonzero(variables != NONE), (len(variables), len(table.bounds))
    return _matrix(claiming, variables[claiming], np.ones(len(claiming)), shape)


def capacities(table: EventTable) -> Ints:
    """The most units that can claim each variable."""
    return as_ints(table.decisions["size"][table.options["decision"]] @ claims(table))


def _coefficients(table: EventTable, driver: int, count: int) -> sparse.csr_array:
    terms = table.terms[table.terms["driver"] == driver]
    return _matrix(terms["index"], terms["clock"], terms["coefficient"], (count, len(table.clocks)))


def constant_rates(table: EventTable) -> Floats:
    """`(clocks,)`: the part of each rate that nothing drives."""
    return np.asarray(_coefficients(table, CONSTANT, 1).toarray()[0])


def rates_per_effort(table: EventTable) -> sparse.csr_array:
    """`(options, clocks)`: ∂r_c / ∂u_a, in a table without guards.

    An effort speeds up the clocks that it drives, and slows those that the unclaimed part of its
    variable drives.
    """
    slowed = claims(table) @ _coefficients(table, UNCLAIMED, len(table.bounds))
    return _coefficients(table, EFFORT, len(table.options)) - slowed


def has_guards(table: EventTable) -> bool:
    """Whether some rate has a guard."""
    return bool((table.terms["guard"] != NONE).any())


def has_proportional_rates(table: EventTable) -> bool:
    """Whether every unit of an effort adds as much to a rate as the first, and needs a job."""
    driven = table.terms[table.terms["driver"] == EFFORT]
    units = table.decisions["size"][table.options["decision"][driven["index"]]]
    return not (table.literal or (driven["most"] < units).any())


def without_constant_rates(table: EventTable) -> EventTable:
    """The table in which only what is driven occurs."""
    terms = table.terms.copy()
    terms["coefficient"] *= terms["driver"] != CONSTANT
    return table._replace(terms=terms)


class OptionInstants(NamedTuple):
    """What each option does at once, for rules that weigh it.

    Attributes:
        setting, value: The variable that it must first turn, or NONE; and the value that it needs.
        batches, holds: Whether it takes several at once, and whether it keeps what it takes.
        tied: `(options, variables)`: 1 where a variable ties units of its decision.
        releases: The same shape: whether the variable is a stock that all its jobs already hold.
    """

    setting: Ints
    value: Ints
    batches: Bools
    holds: Bools
    tied: Floats
    releases: Bools


def option_instants(table: EventTable) -> OptionInstants:
    """Those of a table that has instants."""
    assert table.instants is not None
    effects, ties, n = table.instants.effects, table.instants.ties, len(table.bounds)
    option, tie = np.nonzero(n + table.options["decision"][:, None] == ties["row"])
    tied = np.zeros((len(effects), n))
    tied[option, ties["variable"][tie]] = 1
    setting, value = as_ints(effects["setting"]), effects["value"].astype(np.int64)
    gates, releases = table.instants.gates[table.options["variable"]], np.zeros(tied.shape, bool)
    held = (gates["holds"] & ~gates["lacks"]) * (table.options["variable"] != NONE)
    releases[:, table.instants.stocks] = held[:, None] >> np.arange(len(table.instants.stocks)) & 1
    batches, holds = effects["takes"] > 1, effects["holds"] != NONE
    return OptionInstants(setting, value, batches, holds, tied, releases)


def option_effects(table: EventTable) -> tuple[Floats, Floats]:
    """For a unit of effort on each option: the rate of the events that it drives `(options,)`,
    and their mean change `(options, variables)`.

    With instants both are a guide for rules, and no more. They take an option that holds as full, a
    choice as uniform, and a reflex as sure to follow.
    """
    terms, m = table.terms[table.terms["driver"] == EFFORT], len(table.options)
    probabilities, changes = event_probabilities(table), event_changes(table)
    if table.instants is not None:
        terms, probabilities, changes = _without_instants(table, table.instants)
    rates = np.bincount(terms["index"], terms["coefficient"], m).astype(float)
    total = rates[terms["index"]]
    shares = np.divide(terms["coefficient"], total, np.ones(len(terms)), where=total > 0)
    by_clock = _matrix(terms["index"], terms["clock"], shares, (m, len(table.clocks)))
    return rates, (by_clock @ probabilities @ changes).toarray()


def _without_instants(
    table: EventTable, instants: Instants
) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
    """The terms that the efforts drive, the events' probabilities and their changes, as
    `option_effects` takes them."""
    terms, n = table.terms.copy(), len(table.bounds)
    holder = np.full(n + 1, NONE, np.int64)  # the last entry takes the options that hold nothing
    holder[instants.effects["holds"]] = np.arange(len(table.options))
    held = np.flatnonzero(terms["driver"] == VARIABLE)
    held = held[holder[terms["index"][held]] != NONE]
    terms["driver"][held], terms["index"][held] = EFFORT, holder[terms["index"][held]]
    terms["coefficient"][held] *= instants.effects["takes"][terms["index"][held]]

    probabilities = event_probabilities(table)
    probabilities = sparse.diags_array(1 / probabilities.sum(axis=1)) @ probabilities
    changes = event_changes(table)
    reflexes = event_changes(table._replace(events=instants.reflexes))
    lasting = np.ones(n)
    lasting[instants.ties["variable"]] = 0
    changes += changes @ sparse.diags_array(1 - lasting) @ (reflexes < 0).T @ reflexes
    return terms[terms["driver"] == EFFORT], probabilities, changes @ sparse.diags_array(lasting)


def linear_costs(table: EventTable) -> tuple[float, Floats, Floats]:
    """The expected loss apart from overflows, in a table that is not state driven: a constant, a
    weight for each variable, and a weight for each effort."""
    by_variable, by_effort, by_counter = split_quantities(table, table.costs)
    by_ring = counts_per_ring(table) @ by_counter
    constant = float(constant_rates(table) @ by_ring)
    return constant, by_variable, by_effort + rates_per_effort(table) @ by_ring


def serving_pays(table: EventTable, costs: Floats) -> bool:
    """Whether, for these weights of the quantities, a free unit should take any work that it can.

    That is so where an effort can be taken back, has no cost, and sends nothing on. It must also
    drain its variable faster than neglect does, or else end the cost of an unbounded one. It is
    taken to hold among choices and ties too, where to idle gains only if jobs are then lost
    cheaply.
    """
    if instants := table.instants:
        commits = (instants.effects["holds"] != NONE) | (instants.effects["setting"] != NONE)
        if len(instants.reflexes) or len(instants.stocks) or commits.any():
            return False
    serves = table.options["variable"] != NONE
    own, claimed = claims(table).toarray(), table.options["variable"]
    drifts = (rates_per_effort(table) @ event_probabilities(table) @ event_changes(table)).toarray()
    by_variable, by_effort, _ = split_quantities(table, costs)
    ends_cost = (by_variable[claimed] + by_effort <= 0) & (table.bounds[claimed] >= UNBOUNDED)
    drains = (drifts * own).sum(axis=1) <= 0
    free = (linear_costs(table._replace(costs=costs))[2] <= 0) & (by_variable[claimed] >= 0)
    return bool((free & (drains | ends_cost))[serves].all() and not (drifts * (1 - own)).any())
