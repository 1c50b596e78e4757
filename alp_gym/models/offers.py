"""What a model offers to the methods that work on it.

A model declares its offers once, in `BaseModel.offers`, and a method declares those that it needs.
Refusals, the choice among methods and the manual's table all follow from the two.

Some offers bring further members. `events_of` in `events/model.py`, `network_of` in
`networks/model.py`, `matrix_of` in `tabular/model.py` and `problem_of` in `problems/base.py` give
the model with those, or None.
"""

from enum import Enum


class Offer(Enum):
    """Each value completes the sentence "The method needs ..."."""

    MARKOV = "a Markov model, with no general times and no schedules"
    SUCCESSORS = "successors(states, actions), which lists the next states"
    RATES = "successors(states, actions), or in a network with schedules exponential times"
    PREDECESSORS = "predecessors(states), which lists the pairs that lead to a state"
    SAMPLER = "sample(states, actions, rng), which draws the next states"
    COMPILED_STEP = "a step that is compiled by numba"
    MATRIX = "an explicit model, with all its transitions in a matrix"
    RULE_FAMILIES = "a benchmark problem, with its families of rules"
    ENDS = "runs that end"
    WHOLE = "states that are whole numbers"
    FINITE = "finitely many states"
    BOUNDABLE = "finitely many states, or a network whose queues can be given buffers"
    UNBOUNDED = "unbounded queues"
    FULL_GRID = "a state at every point of the grid"
    ORIGIN = "coordinates that begin at 0"
    LISTED_ACTIONS = "few enough joint actions to list"
    NUMBERED_ACTIONS = "few enough joint actions to number"
    ONE_ACTION = "one numbered action"
    EVENTS = "a queueing network"
    NETWORK = "the description of a queueing network"
    JOBS = "a network in continuous time"
    IDLING = "a network whose servers may idle"
    LINEAR_DRIFT = (
        "a network with no dispatch, admission, blocking, set-ups, breakdowns, batches or service "
        "without preemption"
    )
    SINGLE_UNITS = "a network with no pool of servers, and no queue that servers share"
    UNGUARDED_RATES = "a network in which no rate is switched on or off by the state"
    CONTROLLED_RATES = "rates that do not depend on the queue lengths"
    PROPORTIONAL_RATES = "rates that are proportional to the efforts"
    ARRIVALS = "a network with arrivals"


def offered(declared: dict[Offer, object]) -> frozenset[Offer]:
    """The offers whose conditions hold."""
    return frozenset(offer for offer, holds in declared.items() if holds)
