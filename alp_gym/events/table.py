"""The table of events: a controlled Markov process, stated once, as arrays that kernels can read.

Notation
    x    The *variables*: whole numbers, each from 0 to its bound. Together they are the state.
    u    The *efforts*. A *decision* shares out a number of identical units among its *options*,
         and u_a is the number of units on option a. Each unit claims one unit of the option's
         variable, so the efforts on a variable's options add up to at most that variable.
    r_c  The rate of *clock* c: a sum of terms, each a coefficient times a *driver*. A driver is 1,
         an effort, a variable, what is left unclaimed of a variable, or its room below its bound.
         A term with a *guard* counts only while some variable is within a range.
    p_e  When a clock rings, one of its *events* occurs, and p_e is the probability of event e.
    Δ_e  The event's change of the variables, which follows from its moves of jobs (`moves.py`).
         What would take a variable past its bound is cut off, and is called its overflow.
    N    The *counters*: one for each variable's overflow, and then any that events add to.

The drift of a function h of the state is

    (A h)(x, u) = Σ_c r_c(x, u) Σ_{e of c} p_e (h(x + Δ_e) − h(x)),

which is linear in u. This one expression is the Bellman backup, the balance of flow, the advantage
in the policy gradient and the constraint of the lower bound.

A table may also have *instants*: changes that take no time, such as a unit's turn to another
option. `instants.py` defines them. The drift of such a table is not linear in u.

The *quantities* are x, u and the counts N per unit of time, in this order. The loss and every other
measure is a weighted sum of them.

Time passes in *steps*, of which a unit of time has `step_rate`. A step consists of independent
*draws*, and each draw rings at most one clock. In discrete time a step is a slot, the rates are
probabilities, and each constant term and each unit of a decision has a draw of its own. In
continuous time a step is one tick of the uniformised chain (Puterman 1994, section 11.5), with a
single draw for all terms.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.support.arrays import Array, Floats, Ints

NONE = -1
"""In place of the number of a guard's variable, of a counter or of a random stream."""

CONSTANT, EFFORT, VARIABLE, UNCLAIMED, ROOM, COUNTER = range(6)
"""The kinds of quantity. All but counters can drive a rate."""

STEP_STREAM, POLICY_STREAM, FIRST_CLOCK_STREAM = range(3)
"""A run has a random stream for the draws of steps, one for the policy, and one for each clock's
times. The streams that choose among a clock's events come last."""

MAX_CLOCKS = 2**13

DECISION = np.dtype([("size", "i8"), ("first", "i8"), ("last", "i8")])
"""How many units it shares out, and the span `first:last` of its options."""

OPTION = np.dtype([("variable", "i8"), ("decision", "i8")])
"""The variable that it claims, and its decision. The options of a *choice* claim nothing, and have
NONE: its single unit always takes one of them, which decides what some events do."""

TERM = np.dtype(
    [
        ("clock", "i8"),
        ("coefficient", "f8"),
        ("driver", "i8"),  # the kind of quantity
        ("index", "i8"),  # which option or variable
        ("most", "f8"),  # the driver counts up to this value, so that the rates have a bound
        ("guard", "i8"),  # the term counts while this variable is from `low` to `high`
        ("low", "f8"),
        ("high", "f8"),
    ]
)

CLOCK = np.dtype([("first", "i8"), ("last", "i8"), ("first_term", "i8"), ("stream", "i8")])
"""The span of its events, its first term (NONE if it never rings), and the random stream that
chooses among its events."""

DRAW = np.dtype([("first", "i8"), ("last", "i8"), ("repeats", "i8")])
"""A span of terms. The draw is made `repeats` times, each time for the next unit of the driver."""


def event_type(width: int) -> np.dtype[np.void]:
    """The record of an event that adds `steps` to `variables`. Spare places have a step of 0."""
    change = [("variables", "i8", (width,)), ("steps", "f8", (width,))]
    return np.dtype([("clock", "i8"), ("probability", "f8"), ("counter", "i8"), *change])


EFFECT = np.dtype(
    [
        ("takes", "f8"),  # the most that one unit claims
        ("holds", "i8"),  # the variable that keeps what is claimed, in place of an effort
        ("setting", "i8"),  # the variable that must have `value` before a unit can claim
        ("value", "f8"),
        ("turns", "i8"),  # the `TURN` from the setting 0, which those from the others follow
        ("fills", "i8"),  # in a choice, the variable that the option adds to
    ]
)
"""What an option does at once. A field that names a variable may be NONE."""

TURN = np.dtype([("counter", "i8"), ("pause", "i8")])
"""The counter of the turns from one setting to another, and the variable that they set to 1."""

TIE = np.dtype([("variable", "i8"), ("row", "i8"), ("most", "f8"), ("overlaps", "?")])
"""The variable, up to `most`, is taken from what can be claimed of the variable `row`, or past the
variables from the units of a decision. With `overlaps`, other ties may take the same unit."""

CONDITION = np.dtype([("options", "i8", (2,)), ("times", "i8"), ("counted", "f8")])
"""An event can occur only while these options are chosen. Its change is multiplied by the variable
`times`, and it adds `counted` to its counter."""


GATE = np.dtype([("holds", "i8"), ("line", "i8"), ("lacks", "i8")])
"""The stocks that a queue's jobs hold in service; the variable that is its gate, or NONE; and the
stocks that the jobs there lack."""

ENTRY = np.dtype([("queue", "i8"), ("jobs", "f8")])
"""So many of the jobs that an event moves come to the gate of this queue. It may be NONE."""


class Instants(NamedTuple):
    """An `EFFECT` for each option, the `TIE`s, a `CONDITION` for each event, and the reflexes,
    which have the record of events; and the `TURN`s. Then come the variables of the stocks
    (`stocks.py`), a `GATE` for each variable, and an `ENTRY` for each event and reflex. The
    `open_gates` are those of the queues that have no option, whose jobs pass as soon as they can.
    With `only_holds`, all options hold, so that only a free unit has anything to decide.
    """

    effects: Array
    ties: Array
    conditions: Array
    reflexes: Array
    turns: Array
    stocks: Ints
    gates: Array
    entries: Array
    open_gates: Ints
    only_holds: bool


class EventTable(NamedTuple):
    """A process in the terms of this module. `TableBuilder` makes one.

    Attributes:
        bounds: The largest value of each variable.
        decisions, options, terms, clocks, events, draws: Records of the types above.
        costs: The weight of each quantity in the loss.
        step_rate: The steps in a unit of time: 1, or the uniformisation rate.
        discrete: Whether time is discrete.
        idling: Whether a unit may be given to no option.
        literal: Whether efforts claim nothing, so that an event can take a variable below 0, where
            it is cut off. In any other table no event does.
        simple: Whether each decision has a single unit, and each variable at most one option.
        state_driven: Whether some rate depends on the state other than through the efforts, or
            the table has instants.
        lost: How many of the first counters count what is lost, the overflows included.
        instants: The changes that take no time, or None. Kernels take this as an argument of its
            own, so that for None they are compiled without the code that reads it.
    """

    bounds: Floats
    decisions: Array
    options: Array
    terms: Array
    clocks: Array
    events: Array
    draws: Array
    costs: Floats
    step_rate: float
    discrete: bool
    idling: bool
    literal: bool
    simple: bool
    state_driven: bool
    lost: int
    instants: Instants | None


def is_choice(table: EventTable) -> Array:
    """Whether each decision is a choice, whose options claim nothing."""
    return np.asarray(table.options["variable"][table.decisions["first"]] == NONE)


def count_counters(table: EventTable) -> int:
    """The number of counters, the variables' overflows included."""
    return len(table.costs) - len(table.bounds) - len(table.options)


def count_streams(table: EventTable) -> int:
    """The number of random streams of one run."""
    return max(FIRST_CLOCK_STREAM + len(table.clocks), int(table.clocks["stream"].max()) + 1)


def split_quantities(table: EventTable, values: Floats) -> tuple[Floats, Floats, Floats]:
    """The entries of the variables, the efforts and the counters, along the last axis."""
    n, m = len(table.bounds), len(table.options)
    return values[..., :n], values[..., n : n + m], values[..., n + m :]
