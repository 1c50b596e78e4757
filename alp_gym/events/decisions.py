"""What kernels need of a policy that is not a rule of scores, or that randomises."""

from typing import NamedTuple

import numpy as np

from alp_gym.events.rates import Lanes
from alp_gym.events.scoring import linear_rule
from alp_gym.events.table import POLICY_STREAM, EventTable
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner
from alp_gym.support.streams import uniform


class Decisions(NamedTuple):
    """A policy's decisions in some states. Without `slots`, the rule of scores decides instead.

    Attributes:
        slots, rows: The arrays of the states' `StateIndex`.
        entries: For each of those states, its row of `table`.
        table: In discrete time, a row holds the cumulative probabilities of the joint actions. In
            continuous time it holds the efforts. Where choices are drawn, a state has a row for
            each of its choices, which holds their cumulative probability and then the request.
        allocations: The efforts of each joint action.
        strides: On a finite grid, they number the states.
        recent: A direct-mapped cache in front of the index, which is quicker to read. An entry is
            a state's number, followed by its row in the last bits.
    """

    slots: Array
    rows: Ints
    entries: Ints
    table: Floats
    allocations: Ints
    strides: Floats
    recent: Ints


NO_RULE = linear_rule(np.zeros(0), np.zeros((0, 0)))
NO_DECISIONS = Decisions(
    np.zeros(0, np.int32),
    np.zeros((0, 0), np.int32),
    np.zeros(0, np.int32),
    np.zeros((0, 0), np.float32),
    np.zeros((0, 0), np.int64),
    np.zeros(0),
    np.zeros(0, np.int64),
)

EMPTY_CACHE = NO_DECISIONS._replace(slots=np.full(1, -1, np.int32))
"""A cache in which every state is new."""


@inner
def draw_options(table: EventTable, run: Lanes, lanes: int) -> None:
    """In a simple table the efforts are probabilities: give each unit to one option by them."""
    level = run.scratch[0]
    for decision in table.decisions:
        for i in range(lanes):
            level[i] = uniform(run.streams, POLICY_STREAM, i, True)
        for a in range(decision.first, decision.last):
            for i in range(lanes):
                left, chance = level[i], run.effort[a, i]
                run.effort[a, i] = 1.0 if (left >= 0) & (left < chance) else 0.0
                level[i] = left - chance
