"""The actions of a table of events that leave no unit idle beside work."""

from typing import TYPE_CHECKING

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.table import NONE
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Bools, Ints

if TYPE_CHECKING:
    from alp_gym.events.model import EventModel


def by_unit(model: "EventModel", states: Ints) -> list[Bools]:
    """The choices by which no free unit idles while it could claim something.

    A tied unit can only idle. A unit that turns, or that claims several at once, has good
    reason to wait, and may do anything. A choice may take any option whose variable has room.
    """
    table, free, n = model.table, model.free(states), len(model.bounds)
    found = []
    for d, (units, first, last) in enumerate(table.decisions.tolist()):
        variables = table.options["variable"][first:last]
        effects = table.instants.effects[first:last] if table.instants else None
        if effects is not None and variables[0] == NONE:
            fills = effects["fills"]
            offered = (fills == NONE) | (states[:, fills] < table.bounds[fills])
            found.append(offered | ~offered.any(axis=1, keepdims=True))
            continue
        offered = free[:, variables] > 0
        nothing = ~offered.any(axis=1, keepdims=True)
        if effects is not None and (effects["setting"][0] != NONE or effects["takes"][0] > 1):
            nothing = np.ones((len(states), 1), bool)
        mask = np.hstack([offered | nothing, *[nothing] * table.idling])
        if effects is None:
            found += units * [mask]
            continue
        idle = np.arange(mask.shape[1]) == last - first
        found += [np.where(free[:, [n + d]] > j, mask, idle) for j in range(units)]
    return found


def joint(model: "EventModel", states: Ints) -> Bools:
    """The joint actions in which each unit has such a choice."""
    found, columns = by_unit(model, states), model.actions.choices.T
    parts = [mask[:, column] for mask, column in zip(found, columns, strict=True)]
    return np.asarray(np.logical_and.reduce(parts))


def work_conserving(model: "EventModel", states: Ints) -> Bools:
    """The actions under which no unit is free while it could claim something."""
    if model.table.instants is not None:
        return joint(model, states)
    kinds = StateIndex(len(model.bounds))  # beyond the capacities, all states are alike in this
    numbers, states = kinds.add(np.minimum(states, model.capacities + 1)), kinds.states
    rows, actions = np.nonzero(model.allowed(states))
    options, decisions = model.table.options, model.table.decisions
    efforts = model.efforts(states[rows], actions)
    unclaimed = states[rows] > efforts @ matrices.claims(model.table)
    free = decisions["size"] > np.add.reduceat(efforts, decisions["first"], axis=1)
    wasted = (unclaimed[:, options["variable"]] & free[:, options["decision"]]).any(axis=1)
    return ~wasted.reshape(len(states), model.n_actions)[numbers]
