"""The actions of a table of events that are worth weighing, without a list of joint actions.

The notation is that of `alp_gym.events.table`. In continuous time the drift and the loss are linear
in the efforts of most decisions, whatever the other decisions do. Such a decision is *assigned*:
its best efforts solve a transport problem (see `assignment`). The other decisions are *listed*, as
the requests that take effect in full, since any other request acts as one of those does.
"""

import math

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.model import EventModel
from alp_gym.events.rates import claimed_efforts
from alp_gym.events.table import EFFORT, NONE, UNCLAIMED, EventTable, is_choice
from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Bools, Ints
from alp_gym.support.checks import require_memory
from planners.exact.bellman import TUNING

ADVICE = "use DualALP, or smaller buffers or pools"


def assigned_decisions(model: EventModel) -> Bools:
    """Whether each decision is assigned. None is if listing them would cost about as little."""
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
    return assigned & (math.prod(ways) > TUNING.listed_ways)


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
        nonlinear |= effects["holds"] != NONE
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
