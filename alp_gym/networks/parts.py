"""The parts of a network, with their keys: queues, sources, servers and resources.

To add a key, declare it at the end of its class and run `scripts/write_network_keys.py`. The rules
that it must keep with other keys belong in `faults.py`, and its effect in `compiler.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from alp_gym.networks import keys
from alp_gym.networks.distributions import EXPONENTIAL, Distribution
from alp_gym.networks.key_values import store_plain_values
from alp_gym.networks.keys import ARRIVAL, COST, COST_PER_TIME, Kind, declared, key
from alp_gym.networks.schedules import Schedule

ROUNDING = 1e-9
"""Probabilities whose sum is this close to 1 sum to 1."""
TIME_OF = {
    "distribution": "arrival",
    "patience_distribution": "patience",
    "setup_distribution": "setup_time",
    "failure_distribution": "time_to_failure",
    "repair_distribution": "repair_time",
}
"""The key whose times each distribution shapes. A server's `distribution` shapes `serves`."""
ByTurn = float | Mapping[str, float] | Mapping[str, Mapping[str, float]]
"""One number for every turn of a server, numbers by its new queue, or by the old and the new."""
Branches = Sequence[Any]
"""Each is a queue's name or a mapping from names to probabilities, and is stored as the latter."""
_LENGTH = Kind("number", low=1 / keys.MAX_RATE, dimension="time")


def _distribution(of: str) -> Any:
    meaning = f"The shape of the distribution of {of}."
    return key(Kind("distribution"), meaning, default=EXPONENTIAL, needs_continuous_time=True)


def _group_size() -> Any:
    return key(
        Kind("sizes", low=1, high=keys.MAX_BATCH),
        "The number of jobs that arrive together, or the probability of each number. `arrival` is "
        "then the rate of groups. Those of a group that fit are let in, and the rest are dropped.",
        default=1,
        needs_continuous_time=True,
    )


def _due() -> Any:
    return key(
        keys.MEAN_TIME_OR_NONE,
        "The time within which each of its own arrivals should have left the network. "
        "An evaluation then reports these jobs' time in the system, and the share that is on time.",
        default=None,
        needs_continuous_time=True,
    )


def _tardiness_cost() -> Any:
    meaning = "The loss for each such job and unit of time that it stays past `due`."
    return key(COST_PER_TIME, meaning, default=0.0, needs_continuous_time=True)


def _fork(who: str) -> Any:
    return key(
        Kind("branches", high=1.0),
        f"The branches into which {who} splits, with one part for each. A branch is a queue, or "
        "the probability of each of some queues; what is left of 1 makes no part. When the last "
        "part has left, the job goes on by `next`, or leaves.",
        default=(),
        needs_continuous_time=True,
    )


@declared
class Queue:
    """A class of jobs, and the line in which they wait."""

    name: str = key(Kind("name"), "The name by which servers and routes refer to the queue.")
    arrival: float | Schedule = key(
        ARRIVAL,
        "The rate of arrivals from outside, or a schedule of it. "
        "In discrete time it is a probability per slot.",
        default=0.0,
    )
    buffer: int | None = key(
        Kind("whole", high=keys.MAX_BUFFER, may_be_unlimited=True),
        "The most jobs that the queue holds, those in service included. A job that finds it full "
        "is dropped, or see `when_full`. None or infinity means that there is no limit.",
        default=None,
    )
    cost: float = key(
        COST_PER_TIME, "The loss for each job in the queue and unit of time.", default=1.0
    )
    rejection_cost: float = key(
        COST, "The loss for each job that is dropped or turned away here.", default=0.0
    )
    next: Mapping[str, float] = key(
        Kind("routes", high=1.0),
        "The probability that a served job joins each named queue. The rest leave the network.",
        default_factory=dict,
    )
    start: int = key(
        Kind("whole", high=keys.MAX_BUFFER, at_most="buffer"),
        "The number of jobs that the queue holds when a run begins.",
        default=0,
    )
    patience: float | None = key(
        keys.MEAN_TIME_OR_NONE,
        "The mean time until a job that is not in service abandons the queue. None or infinity "
        "means that no job does.",
        default=None,
        needs_continuous_time=True,
    )
    abandonment_cost: float = key(
        COST, "The loss for each job that abandons.", default=0.0, needs_continuous_time=True
    )
    waiting_cost: float = key(
        COST_PER_TIME,
        "The loss for each job not in service and unit of time, on top of `cost`.",
        default=0.0,
        needs_continuous_time=True,
    )
    may_reject: bool = key(
        Kind("truth"),
        "Whether the policy may turn away an arrival from outside, a source's included. The job "
        "pays `rejection_cost`, and counts as dropped.",
        default=False,
        needs_continuous_time=True,
    )
    dispatch: Sequence[str] = key(
        Kind("queues"),
        "The queues among which the policy picks the one that a served job joins, in place of "
        "`next`.",
        default=(),
        needs_continuous_time=True,
    )
    when_full: str = key(
        Kind("choice", choices=("drop", "block")),
        "With `block`, a served job that finds this queue full stays in its old queue and holds "
        "its server until there is room. Arrivals from outside are still dropped.",
        default="drop",
        needs_continuous_time=True,
    )
    batch: int | Mapping[int, float] = _group_size()
    distribution: Distribution = _distribution("the times between its arrivals")
    patience_distribution: Distribution = _distribution("a job's patience")
    target_wait: float | None = key(
        keys.TIME_OR_NONE,
        "The time within which service should begin, as in 80% in 20 seconds. An evaluation then "
        "reports the share of the queue's jobs for which it does.",
        default=None,
        needs_continuous_time=True,
    )
    abandon_to: Mapping[str, float] = key(
        Kind("routes", high=1.0),
        "The probability that a job that abandons joins each named queue. The rest leave the "
        "network. With a delay that leads back, that makes a retry.",
        default_factory=dict,
        needs_continuous_time=True,
    )
    late_cost: float = key(
        COST_PER_TIME,
        "The loss for each job and unit of time that it waits past `target_wait`. A state then "
        "shows the age of the queue's first job.",
        default=0.0,
        needs_continuous_time=True,
    )
    due: float | None = _due()
    tardiness_cost: float = _tardiness_cost()
    fork: Branches = _fork("a served job")

    def __post_init__(self) -> None:
        store_plain_values(self)


@declared
class Source:
    """A stream of arrivals that belongs to no queue."""

    name: str = key(Kind("name"), "The name by which reports refer to the source.")
    arrival: float | Schedule = key(ARRIVAL, "The rate of arrivals, or a schedule of it.")
    next: Mapping[str, float] = key(
        Kind("routes", high=1.0),
        "The probability that an arrival joins each named queue. Without a `fork`, they sum to 1.",
        default_factory=dict,
    )
    dispatch: Sequence[str] = key(
        Kind("queues"),
        "The queues among which the policy picks the one that an arrival joins, in place of "
        "`next`.",
        default=(),
    )
    may_reject: bool = key(
        Kind("truth"),
        "Whether the policy may turn an arrival away. The job counts as dropped.",
        default=False,
    )
    rejection_cost: float = key(
        COST,
        "The loss for each job that the source turns away. One that finds its queue full pays that "
        "queue's `rejection_cost`.",
        default=0.0,
    )
    batch: int | Mapping[int, float] = _group_size()
    distribution: Distribution = _distribution("the times between its arrivals")
    due: float | None = _due()
    tardiness_cost: float = _tardiness_cost()
    fork: Branches = _fork("an arrival")

    def __post_init__(self) -> None:
        store_plain_values(self)


@declared
class Break:
    """A time within a shift that is paid, and is not worked."""

    after: Sequence[float] = key(
        Kind("numbers", dimension="time"),
        "The time from the start of the shift until the break. With a list, each person takes it "
        "at one of these times, so that breaks can be staggered.",
    )
    length: float = key(_LENGTH, "How long the break lasts.")


@declared
class Shift:
    """A kind of shift, which may be worked from each of some times."""

    length: float = key(_LENGTH, "How long the shift lasts, its breaks included.")
    starts: Sequence[float] = key(
        Kind("numbers", dimension="time of day"), "The times at which it may begin."
    )
    wage: float | None = key(COST_PER_TIME, "In place of the server's `wage`.", default=None)
    breaks: Sequence[Any] = key(Kind("records", record=Break), "Its breaks.", default=())
    most: int | None = key(
        Kind("whole", high=keys.MAX_SERVERS, may_be_unlimited=True),
        "The most people who may work it from any one start.",
        default=None,
    )
    period: float | None = key(
        replace(_LENGTH, dimension="time of day"),
        "The time after which the starts repeat. By default it is a week if one of them names a "
        "weekday, a day if all are within one, and otherwise the cycle of the schedules.",
        default=None,
    )


@declared
class Server:
    """A server, or a pool of identical ones."""

    name: str = key(Kind("name"), "The name by which reports refer to the server.")
    serves: Mapping[str, float] = key(
        Kind("by queue", is_rate=True, dimension="rate"),
        "The rate of service at each queue that the server may serve. In discrete time it is the "
        "probability of finishing a job in one slot. Actions number the queues in this order.",
    )
    count: int | Schedule | None = key(
        Kind("whole", low=1, high=keys.MAX_SERVERS, may_be_unlimited=True, may_be_scheduled=True),
        "The number of identical servers in the pool, or a schedule of it. Infinity, which is "
        "stored as None, makes a delay: every job is served at once. "
        "A delay needs continuous time.",
        default=1,
    )
    preemptive: bool = key(
        Kind("truth"),
        "With false, a job that is begun is finished.",
        default=True,
        needs_continuous_time=True,
    )
    switch_cost: ByTurn = key(
        replace(COST, may_be_by_turn=True),
        "The loss each time that a server turns to another queue, even an empty one. An idle "
        "server keeps its set-up, and starts set up for its first queue. It may be a mapping by "
        "the new queue, or by the old and then the new.",
        default=0.0,
        needs_continuous_time=True,
    )
    setup_time: ByTurn = key(
        replace(keys.MEAN_TIME_OR_ZERO, may_be_by_turn=True),
        "The mean time that a server spends when it turns to another queue. A set-up is not "
        "interrupted. It may be a mapping, as `switch_cost` may.",
        default=0.0,
        needs_continuous_time=True,
    )
    time_to_failure: float | None = key(
        keys.MEAN_TIME_OR_NONE,
        "The mean time until a server fails, whether it is busy or not. Its job or its set-up "
        "resumes after the repair. None or infinity means that it never fails.",
        default=None,
        needs_continuous_time=True,
    )
    repair_time: float = key(
        keys.MEAN_TIME_OR_ZERO,
        "The mean time that a repair takes. Each server is repaired on its own.",
        default=0.0,
        needs_continuous_time=True,
    )
    batch: int | Mapping[str, Mapping[str, int]] = key(
        Kind("whole", low=1, high=keys.MAX_BATCH, may_be_by_queue=True),
        "The most jobs that a server takes at once, from one queue. It takes all that wait, up to "
        "this many, and the rate is that of the whole batch. A batch that is begun is finished, "
        "and its jobs take one route together. It may be given `by_queue`.",
        default=1,
        needs_continuous_time=True,
    )
    distribution: Distribution = key(
        Kind("distribution", may_be_by_queue=True),
        "The shape of the distribution of its service times. It may be given `by_queue`.",
        default=EXPONENTIAL,
        needs_continuous_time=True,
    )
    setup_distribution: Distribution = _distribution("its set-up times")
    failure_distribution: Distribution = _distribution("its times to failure")
    repair_distribution: Distribution = _distribution("its repair times")
    wage: float = key(
        COST_PER_TIME,
        "The cost of one server on duty for a unit of time. It is reported, and is no part of the "
        "loss.",
        default=0.0,
        needs_continuous_time=True,
    )
    shifts: Sequence[Any] = key(
        Kind("records", record=Shift),
        "The shifts from which `alp-gym staff` makes a roster. `count` is then today's servers on "
        "duty, or is left out.",
        default=(),
        needs_continuous_time=True,
    )
    shrinkage: float = key(
        Kind("number", high=0.9),
        "The share of paid time that is lost, as to sickness and training, breaks aside. Of n "
        "people at work on their shifts, n (1 − shrinkage) are on duty, rounded down.",
        default=0.0,
        needs_continuous_time=True,
    )

    def __post_init__(self) -> None:
        store_plain_values(self)


@declared
class Resource:
    """Things such as beds or cards, one of which a job holds while it passes some queues."""

    name: str = key(Kind("name"), "The name by which reports refer to the resource.")
    count: int | Schedule = key(
        Kind("whole", low=1, high=keys.MAX_SERVERS, may_be_scheduled=True),
        "How many there are, or a schedule of it. When it falls, jobs keep those that they hold.",
        default=1,
    )
    held_in: Sequence[str] = key(
        Kind("queues"),
        "A job takes one when its service begins at one of these queues, and cannot begin without "
        "it. It gives it back when it moves to another queue, or leaves. Parts share their job's.",
        default=(),
    )

    def __post_init__(self) -> None:
        store_plain_values(self)
