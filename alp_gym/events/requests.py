"""The actions of a table of events that are worth weighing, without a list of joint actions.

The notation is that of `alp_gym.events.table`. In continuous time the drift and the loss are linear
in the efforts of most decisions, whatever the other decisions do. Such a decision is *assigned*:
its best efforts solve a transport problem (`alp_gym.events.transport`). The other decisions are
*listed*, as the requests that take effect in full, since any other request acts as one of those.
"""

import math
from typing import NamedTuple

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.model import EventModel
from alp_gym.events.rates import claimed_efforts, committed
from alp_gym.events.table import EFFORT, NONE, UNCLAIMED, EventTable, is_choice
from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Bools, Ints
from alp_gym.support.checks import require_memory

ADVICE = "use DualALP, or smaller buffers or pools"


class Offers(NamedTuple):
    """The distinct requests of some states, a *row* each, and what assigned units may add to them.

    Attributes:
        states, actions: The position of each row's state, and the number of its request.
        limits: For each row, the units of each decision, and then the supply of each variable.
        more: `(rows, assigned)`: the row's action with one unit on that option, or else NONE.
    """

    states: Ints
    actions: Ints
    limits: Ints
    more: Ints


def offers(model: EventModel, states: Ints, assigned: Bools) -> Offers:
    """Those of some states."""
    rows, requests = distinct_requests(model, states, assigned)
    steps, ends = assigned_options(model, assigned)
    more = np.full((len(rows), len(steps)), NONE, np.int64)
    limits = np.zeros((len(rows), 0), np.int32)
    if len(steps):
        limits = _limits(model, states[rows], requests)
        row, option = np.nonzero(limits[:, ends].min(axis=2) > 0)
        more[row, option] = model.actions.number(requests[row] + steps[option])
    return Offers(rows, model.actions.number(requests), limits, more)


def assigned_decisions(model: EventModel, listed_ways: int) -> Bools:
    """Whether each decision is assigned. None is if they have at most so many joint allocations."""
    table = model.table
    if table.discrete or table.literal or not table.idling:
        return np.zeros(len(table.decisions), bool)
    choices = is_choice(table)
    assigned = ~choices & ~np.logical_or.reduceat(_nonlinear(table), table.decisions["first"])
    if not model.may_deadlock:  # To avoid a deadlock, any option of a choice may have to be barred.
        for d in np.flatnonzero(choices).tolist():
            assigned[d] = not _multiplies(table, d, assigned)
    ways = [
        math.comb(size + last - first - choice, size)
        for (size, first, last), choice in zip(
            table.decisions[assigned].tolist(), choices[assigned].tolist(), strict=True
        )
    ]
    return assigned & (math.prod(ways) > listed_ways)


def assigned_options(model: EventModel, assigned: Bools) -> tuple[Ints, Ints]:
    """For each assigned option, what a unit on it adds to an allocation, and its two nodes.

    The unit of a choice comes from its first option, and draws on a last supply that has no limit.
    """
    table = model.table
    decision, variable = table.options["decision"], table.options["variable"]
    steps, of_choice = np.eye(len(decision), dtype=np.int64), is_choice(table)[decision]
    steps[of_choice, table.decisions["first"][decision[of_choice]]] -= 1
    supply = len(table.decisions) + np.where(of_choice, len(table.bounds), variable)
    kept = assigned[decision] & steps.any(axis=1)
    return steps[kept], as_ints(np.column_stack([decision, supply])[kept])


def _limits(model: EventModel, states: Ints, requests: Ints) -> Ints:
    """The `limits` of `Offers`: what ties and the listed decisions leave free."""
    table, n = model.table, len(model.bounds)
    if table.instants is None:
        efforts = claimed_efforts(table, states, requests)
    else:
        run = committed(table, states, requests)
        states, efforts = as_ints(run.state.T), run.effort.T
    free = model.free(states)
    unlimited = np.full(len(states), len(table.decisions))
    supplies = free[:, :n] - efforts @ matrices.claims(table)
    return np.column_stack([free[:, n:], supplies, unlimited]).astype(np.int32)


def _nonlinear(table: EventTable) -> Bools:
    """Whether a unit on each option does more than add a fixed amount to some rates.

    A rate that the unclaimed part of a variable drives may have a cap far above what units can
    claim, which only keeps the rates bounded. In the remote states where more than that is free, a
    first unit leaves the rate at its cap, and the menu takes all further units to do the same.
    """
    variable, terms, capacities = table.options["variable"], table.terms, matrices.capacities(table)
    units = table.decisions["size"][table.options["decision"]]
    nonlinear = np.zeros(len(variable), bool)
    for term in terms[terms["driver"] == EFFORT]:
        nonlinear[term["index"]] |= term["most"] < units[term["index"]]
    for term in terms[terms["driver"] == UNCLAIMED]:
        if term["most"] < min(table.bounds[term["index"]], capacities[term["index"]]):
            nonlinear |= variable == term["index"]
    if table.instants is not None:
        effects = table.instants.effects
        gated = (table.instants.gates["line"][variable] != NONE) & (variable != NONE)
        nonlinear |= (effects["holds"] != NONE) | gated
        # These options take what the earlier ones leave, so the earlier ones decide what they do.
        for a in np.flatnonzero((effects["setting"] != NONE) | (effects["takes"] > 1)):
            nonlinear[: a + 1] |= variable[: a + 1] == variable[a]
    return nonlinear


def _multiplies(table: EventTable, choice: int, assigned: Bools) -> bool:
    """Whether some event's rate is a product of a choice and of an assigned decision."""
    assert table.instants is not None
    decision, terms = table.options["decision"], table.terms
    conditions = table.instants.conditions["options"]
    depends = np.isin(conditions, np.flatnonzero(decision == choice)).any(axis=1)
    options = np.flatnonzero(assigned[decision])
    terms = terms[np.isin(terms["clock"], table.events["clock"][depends])]
    efforts, slowed = (terms["index"][terms["driver"] == kind] for kind in (EFFORT, UNCLAIMED))
    return bool(
        np.isin(conditions[depends], options).any()
        or np.isin(efforts, options).any()
        or np.isin(slowed, table.options["variable"][options]).any()
    )


def distinct_requests(model: EventModel, states: Ints, assigned: Bools) -> tuple[Ints, Ints]:
    """The row of the state and the allocation of each request, in the order of the states.

    The units of an assigned decision idle, and an assigned choice takes its first option. The first
    request of a state wins a tie, so those with more units at work come first.
    """
    if not model.table.idling:  # A unit then idles only by asking for what is not there.
        rows, actions = np.nonzero(model.allowed(states))
        return rows, model.actions.allocations_of(actions)
    rows, requests = _grown_requests(model.table, states, assigned)
    order = np.lexsort([*-requests.T[::-1], -requests.sum(axis=1), rows])
    return rows[order], requests[order]


def _grown_requests(table: EventTable, states: Ints, assigned: Bools) -> tuple[Ints, Ints]:
    """Add units to one option after another, for as long as they take effect."""
    choices, firsts = is_choice(table), table.decisions["first"]
    rows = np.arange(len(states))
    requests = np.zeros((len(states), len(table.options)), np.int64)
    requests[:, firsts[choices]] = 1
    for a, d in enumerate(table.options["decision"].tolist()):
        if assigned[d] or (choices[d] and a == firsts[d]):
            continue
        size, first, last = table.decisions[d].tolist()
        found = [(rows, requests)]
        while len(rows):
            if choices[d]:  # Its unit moves here from the first option.
                grows = requests[:, first] == 1
            else:
                grows = requests[:, first:last].sum(axis=1) < size
            rows, requests = rows[grows], requests[grows]
            requests[:, a] += 1
            requests[:, first] -= choices[d]
            granted = claimed_efforts(table, states[rows], requests)[:, a] == requests[:, a]
            rows, requests = rows[granted], requests[granted]
            found.append((rows, requests))
            count = sum(len(part) for part, _ in found)
            _require_few(count, len(states), len(table.options))
        rows, requests = map(np.concatenate, zip(*found, strict=True))
    return as_ints(rows), requests


def _require_few(requests: int, states: int, options: int) -> None:
    what = f"a list of over {requests:,} actions in {states:,} states"
    require_memory(what, 200 * requests * options, ADVICE)
