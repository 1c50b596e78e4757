"""The terms in which the parts of a table are stated. `table.py` defines them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from alp_gym.events.table import (
    CONSTANT,
    ROOM,
    UNCLAIMED,
)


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
