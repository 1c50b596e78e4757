"""The actions of a table of events that leave no unit idle beside work."""

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.table import NONE, EventTable
from alp_gym.support.arrays import Bools, Floats, Ints


def by_unit(table: EventTable, states: Ints, free: Floats) -> list[Bools]:
    """The choices by which no free unit idles while it could claim something.

    A tied unit can only idle. A unit that turns, or that claims several at once, has good
    reason to wait, and may do anything. A choice may take any option whose variable has room.
    `free` is as `EventModel.free` gives it.
    """
    found, n = [], len(table.bounds)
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
        if effects is not None and (effects["setting"][0] != NONE or effects["takes"].max() > 1):
            nothing = np.ones((len(states), 1), bool)
        mask = np.hstack([offered | nothing, *[nothing] * table.idling])
        if effects is None:
            found += units * [mask]
            continue
        idle = np.arange(mask.shape[1]) == last - first
        found += [np.where(free[:, [n + d]] > j, mask, idle) for j in range(units)]
    return found


def joint(choices: Ints, masks: list[Bools]) -> Bools:
    """Of the joint actions with these choices, those that each unit's mask offers."""
    parts = [mask[:, column] for mask, column in zip(masks, choices.T, strict=True)]
    return np.asarray(np.logical_and.reduce(parts))


def wasteful(table: EventTable, states: Ints, efforts: Ints) -> Bools:
    """Whether these efforts leave a unit free that could claim something, without instants."""
    unclaimed = states > efforts @ matrices.claims(table)
    free = table.decisions["size"] > np.add.reduceat(efforts, table.decisions["first"], axis=1)
    options = table.options
    return np.asarray(
        (unclaimed[:, options["variable"]] & free[:, options["decision"]]).any(axis=1)
    )
