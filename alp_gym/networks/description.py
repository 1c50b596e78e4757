"""The description of a queueing network, and its form as plain values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.networks import keys
from alp_gym.networks.derived import branch_shares, entries, reached, routes
from alp_gym.networks.faults import find_faults
from alp_gym.networks.key_values import store_plain_values
from alp_gym.networks.keys import Kind, declared, key
from alp_gym.networks.parts import Queue, Resource, Server, Source
from alp_gym.networks.rule_faults import read_rules
from alp_gym.networks.rules import written
from alp_gym.networks.schedules import Schedule, long_run
from alp_gym.networks.units import SECONDS
from alp_gym.networks.written import plain_values
from alp_gym.support import checks
from alp_gym.support.arrays import Floats

PARTS: Mapping[str, Any] = {
    "queues": Queue,
    "servers": Server,
    "sources": Source,
    "resources": Resource,
}
"""The class of the entries under each of a network's lists."""


@declared
class Network:
    """A network of queues. By default its times are exponential, or in slots geometric."""

    queues: Sequence[Queue] = key(
        Kind("parts"), "The classes of jobs, in the order of an observation's entries."
    )
    servers: Sequence[Server] = key(
        Kind("parts"), "The servers, in the order of an action's entries."
    )
    time: str = key(
        Kind("choice", choices=("continuous", "discrete")),
        "With `continuous`, events occur one at a time, at their rates. With `discrete`, time "
        "passes in slots, and all the events of a slot are drawn together.",
        default="continuous",
    )
    name: str = key(Kind("text"), "The title that reports give the network.", default="network")
    idling: bool = key(
        Kind("truth"),
        "Whether each server has a last action that idles. Without it, a server can idle only by "
        "choosing an empty queue.",
        default=True,
    )
    dynamics: str = key(
        Kind("choice", choices=("conserving", "literal")),
        "With `conserving`, only a job that is there can be served. With `literal`, an empty queue "
        "can complete a job too, which needs discrete time and no idling.",
        default="conserving",
    )
    sources: Sequence[Source] = key(
        Kind("parts"),
        "Streams of arrivals that go to several queues, by chance or by the policy's choice.",
        default=(),
        needs_continuous_time=True,
    )
    target_wait: float | None = key(
        keys.TIME_OR_NONE,
        "The same as a queue's `target_wait`, for the sum of a job's waits from end to end.",
        default=None,
        needs_continuous_time=True,
    )
    unit: str | None = key(
        Kind("unit"),
        "The unit of time of plain numbers and of results: `ms`, `s`, `min`, `h`, `day` or `week`.",
        default=None,
        needs_continuous_time=True,
    )
    rules: Mapping[str, Any] = key(
        Kind("rules"),
        "Rules of your own, by name, which become rows of a comparison. Each is the name of a "
        "standard rule, a clause, or a list of clauses. The first is the baseline of a summary.",
        default_factory=dict,
    )
    job_cost: float = key(
        keys.COST_PER_TIME,
        "The loss for each job in the network and unit of time, however many parts it has. It is "
        "on top of the queues' `cost`, which each part pays.",
        default=0.0,
        needs_continuous_time=True,
    )
    resources: Sequence[Resource] = key(
        Kind("parts"),
        "Things that a job holds from one queue to the next, such as beds or cards.",
        default=(),
        needs_continuous_time=True,
    )
    busyness_cv: float = key(
        Kind("number", high=3.0),
        "How much the demand varies from day to day. Each day, all arrival rates that have a "
        "schedule are multiplied by one gamma factor with mean 1 and this coefficient of variation "
        "(Whitt 1999). No policy sees the factor. It needs `unit`.",
        default=0.0,
        needs_continuous_time=True,
    )

    def __post_init__(self) -> None:
        for name, kind in PARTS.items():
            parts = getattr(self, name)
            if not isinstance(parts, Sequence) or not all(isinstance(p, kind) for p in parts):
                raise checks.wrong(name, parts, f"a list of {kind.__name__} objects")
            object.__setattr__(self, name, tuple(parts))
        store_plain_values(self)
        changes, unreadable = plain_values(self, PARTS)
        for name, value in changes.items():
            object.__setattr__(self, name, value)
        store_plain_values(self)
        every_fault = itertools.chain(unreadable, find_faults(self))
        if faults := list(itertools.islice(every_fault, keys.MAX_FAULTS)):
            raise keys.NetworkError(faults)
        object.__setattr__(self, "rules", read_rules(self))


def queue_numbers(network: Network) -> dict[str, int]:
    """Each queue's position, by its name."""
    return {queue.name: k for k, queue in enumerate(network.queues)}


def origins(network: Network) -> list[Queue | Source]:
    """The queues and then the sources. Each may have arrivals, and sends jobs on."""
    return [*network.queues, *network.sources]


def streams(network: Network) -> list[Queue | Source]:
    """The queues and the sources at which jobs arrive from outside."""
    return [part for part in origins(network) if part.arrival]


def pools(network: Network) -> list[Server | Resource]:
    """The servers and then the resources. Each has a count, a load and a utilisation."""
    return [*network.servers, *network.resources]


def schedules_of(network: Network) -> list[Schedule]:
    """The arrival rates and the counts that change with the time."""
    values = [*(s.arrival for s in streams(network)), *(pool.count for pool in pools(network))]
    days = [{"period": day_of(network), "from": {0: 1}}] if network.busyness_cv else []
    return [value for value in values if isinstance(value, Mapping)] + days


def day_of(network: Network) -> float:
    """The length of a day in the network's unit. Without a unit, no time lasts a day."""
    return SECONDS["day"] / SECONDS[network.unit] if network.unit else math.inf


def due_streams(network: Network) -> list[Queue | Source]:
    """The queues and the sources whose jobs have a due date."""
    return [part for part in origins(network) if part.due is not None]


def forks(network: Network) -> list[Queue | Source]:
    """The queues and the sources at which jobs split."""
    return [part for part in origins(network) if part.fork]


def due_jobs_at(network: Network) -> dict[str, list[Queue | Source]]:
    """For each queue that jobs with a due date can come to, their streams."""
    found: dict[str, list[Queue | Source]] = {queue.name: [] for queue in network.queues}
    for stream in due_streams(network):
        for name in reached(network.queues, [*entries(stream), *routes(stream)]):
            found[name].append(stream)
    return {name: own for name, own in found.items() if own}


def timed_keys(network: Network) -> tuple[list[str], list[str]]:
    """The keys, each with its place, because of which the network is not Markov: those that make
    single jobs and the ages of services matter, and the schedules."""
    found: tuple[list[str], list[str]] = ["busyness_cv"] * bool(network.busyness_cv), []
    for part, kind in PARTS.items():
        for entry, (name, declaration) in itertools.product(
            getattr(network, part), keys.keys_of(kind).items()
        ):
            value = getattr(entry, name)
            general = declaration.kind.form == "distribution" and any(
                one != declaration.default for one in keys.given_values(entry, name).values()
            )
            scheduled = declaration.kind.may_be_scheduled and isinstance(value, Mapping)
            if general or scheduled or (name in ("late_cost", "due", "fork") and value):
                found[scheduled].append(f"{part.removesuffix('s')} {entry.name!r}, {name}")
    return found


def markov_twin(network: Network, keep_schedules: bool = False) -> Network:
    """The network with exponential times of the same means, and each schedule's long-run average.

    A mean number of servers is rounded up. With `keep_schedules`, only the times change.
    """

    averages = not keep_schedules

    def twin(entry: Any) -> Any:
        changes = {}
        for name, declaration in keys.keys_of(entry).items():
            value = getattr(entry, name)
            if declaration.kind.form == "distribution":
                changes[name] = declaration.default
            elif declaration.kind.may_be_scheduled and isinstance(value, Mapping) and averages:
                mean, whole = long_run(value), declaration.kind.form == "whole"
                changes[name] = max(math.ceil(mean - 1e-9), 1) if whole else mean
        return replace(entry, **changes)

    twins: dict[str, Any] = {part: list(map(twin, getattr(network, part))) for part in PARTS}
    return replace(network, **twins, busyness_cv=0.0)


def is_closed(network: Network) -> bool:
    """Whether no job ever arrives or leaves."""
    return not streams(network) and all(None not in routes(queue) for queue in network.queues)


def routing_matrix(network: Network, with_parts: bool = True) -> Floats:
    """The probability that a job served at one queue (row) joins another (column), as in `routes`,
    plus the mean number of its parts that do."""
    number = queue_numbers(network)
    matrix = np.zeros((len(number), len(number)))
    for k, queue in enumerate(network.queues):
        branches = branch_shares(queue) if with_parts else {}
        for name, share in (*routes(queue).items(), *branches.items()):
            if name is not None:
                matrix[k, number[name]] += share
    return matrix


_ALWAYS_RECORDED = {
    *("queues", "servers", "time", "name", "idling", "dynamics"),
    *("arrival", "buffer", "cost", "rejection_cost", "next", "start"),
    *("serves", "count"),
}
"""A checkpoint is matched to its network by the record, so this set must never change."""


def to_record(part: Network | Queue | Server | Source | Resource) -> dict[str, Any]:
    """A network, or a part of one, as plain values.

    Any key outside `_ALWAYS_RECORDED` is left out while it has its default, so that declaring a key
    does not change the record of a network that makes no use of it.
    """
    record = {}
    for name, declaration in keys.keys_of(part).items():
        value = getattr(part, name)
        if name not in _ALWAYS_RECORDED and value == declaration.default:
            continue
        if declaration.kind.form == "parts":
            value = tuple(map(to_record, value))
        elif declaration.kind.form == "rules":
            value = {title: written(clauses) for title, clauses in value.items()}
        record[name] = dict(value) if isinstance(value, dict) else value
    return record


def from_record(record: Mapping[str, Any]) -> Network:
    """The inverse of `to_record`."""
    parts: dict[str, Any] = {
        "name": str(record.get("name", Network.name)),  # a stored title need not be text
    }
    for part, kind in PARTS.items():
        if part in record:
            parts[part] = [kind(**entry) for entry in record[part]]
    return Network(**{**record, **parts})
