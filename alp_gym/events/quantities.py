"""The terms in which the parts of a table are stated. `table.py` defines them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from alp_gym.events.table import CONSTANT, NONE, ROOM, UNCLAIMED


class Quantity(NamedTuple):
    """A variable, an effort, a counter or the like, as the builder hands it out."""

    kind: int
    number: int


ONE = Quantity(CONSTANT, 0)
"""The driver of a constant rate."""


def number_of(quantity: Quantity | None) -> int:
    """The number by which a table's records name a quantity, or NONE."""
    return NONE if quantity is None else quantity.number


def unclaimed(variable: Quantity) -> Quantity:
    """The variable, less the efforts that claim it and the variables that are tied to it."""
    return Quantity(UNCLAIMED, variable.number)


def room(variable: Quantity) -> Quantity:
    """The variable's bound, less the variable."""
    return Quantity(ROOM, variable.number)


class Move(NamedTuple):
    """So many jobs go from one line to another. None is the outside. See `moves.py`."""

    source: Quantity | None
    target: Quantity | None
    jobs: int = 1


class Event(NamedTuple):
    """What may happen when a clock rings: moves of jobs, steps of other variables, and a count.

    Attributes:
        change: A step for each of some variables. One that counts jobs may take a step too, but
            the jobs of such a table cannot be followed one by one.
        chosen: Up to two options of choices, without which it cannot occur. The probabilities of a
            clock's events sum to 1 for any choices.
        times: A variable by whose value the moves and the change are multiplied.
        counted: What it adds to its counter.
        fork: The number of the fork at which the jobs that it sends out split, and do not leave.
    """

    change: Mapping[Quantity, int] = {}
    probability: float = 1.0
    counter: Quantity | None = None
    chosen: Sequence[Quantity] = ()
    times: Quantity | None = None
    counted: int = 1
    moves: Sequence[Move] = ()
    fork: int = NONE


class Turn(NamedTuple):
    """How a single unit turns to an option: `setting` becomes `value`.

    For each value that the setting may have had, `counters` has the counter of such turns, and
    `pauses` the variable that they set to 1, if any.
    """

    setting: Quantity
    value: int
    counters: Sequence[Quantity]
    pauses: Sequence[Quantity | None]


class Guard(NamedTuple):
    """The condition that a variable is from `low` to `high`."""

    variable: Quantity
    low: float = 0.0
    high: float = math.inf
