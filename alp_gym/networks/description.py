"""The description of a queueing network: queues, servers and routes."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from alp_gym.support import checks

MAX_QUEUES = 1_000
MAX_SERVERS = 100_000
MAX_BUFFER = 10**9
MAX_RATE = 1e15
ROUNDING = 1e-9
"""Routing probabilities whose sum is this close to 1 sum to 1."""

Place = tuple[str | int, ...]


@dataclass(frozen=True)
class Queue:
    """A class of jobs, and the line in which they wait.

    Attributes:
        name: What servers and routes call it.
        arrival: Arrivals from outside: a rate, or in discrete time a probability per slot.
        buffer: The most jobs that it holds, those in service included. None for no limit.
        cost: The loss for each job and unit of time.
        rejection_cost: The loss for each job that is dropped here.
        next: The probability that a served job joins each named queue. The rest leave.
        start: The jobs that it holds when a run begins.
    """

    name: str
    arrival: float = 0.0
    buffer: int | None = None
    cost: float = 1.0
    rejection_cost: float = 0.0
    next: Mapping[str, float] = field(default_factory=dict)
    start: int = 0


@dataclass(frozen=True)
class Server:
    """A server, or a pool of identical ones.

    Attributes:
        name: What reports call it.
        serves: For each queue that it may serve, its rate, or in discrete time its probability
            of finishing in one slot. Actions number the queues in this order.
        count: The size of the pool.
    """

    name: str
    serves: Mapping[str, float]
    count: int = 1


class NetworkError(ValueError):
    """Everything that is wrong with a description, each fault with its place."""

    def __init__(self, faults: Sequence[tuple[Place, str]]) -> None:
        super().__init__("\n".join(message for _, message in faults))
        self.faults = faults


@dataclass(frozen=True)
class Network:
    """A network of queues with exponential (or geometric) times and preemptive service.

    Attributes:
        queues: The classes of jobs, in the order of an observation's entries.
        servers: The servers, in the order of an action's entries.
        time: "continuous", or "discrete" for slots in which all events are drawn together.
        name: A title.
        idling: Whether each server has a last action that idles. Without it, a server can
            idle only by choosing an empty queue.
        dynamics: "conserving", or "literal", in which an empty queue can complete a job.
    """

    queues: Sequence[Queue]
    servers: Sequence[Server]
    time: str = "continuous"
    name: str = "network"
    idling: bool = True
    dynamics: str = "conserving"

    def __post_init__(self) -> None:
        for name, kind in (("queues", Queue), ("servers", Server)):
            parts = getattr(self, name)
            if not isinstance(parts, Sequence) or not all(isinstance(p, kind) for p in parts):
                raise checks.wrong(name, parts, f"a list of {kind.__name__} objects")
            object.__setattr__(self, name, tuple(parts))
        if faults := list(_faults(self)):
            raise NetworkError(faults)

    @property
    def simple(self) -> bool:
        """Whether each queue has one server, and each server stands alone."""
        served = [name for server in self.servers for name in server.serves]
        return len(served) == len(set(served)) and all(s.count == 1 for s in self.servers)


def to_record(network: Network) -> dict[str, Any]:
    """The network as plain values."""
    return asdict(network)


def from_record(record: Mapping[str, Any]) -> Network:
    """The inverse of `to_record`."""
    parts = {
        "queues": [Queue(**queue) for queue in record["queues"]],
        "servers": [Server(**server) for server in record["servers"]],
    }
    return Network(**{**record, **parts})


Faults = Iterator[tuple[Place, str]]


def _checked(place: Place, check: Callable[..., Any], *arguments: Any) -> Faults:
    try:
        check(*arguments)
    except ValueError as error:
        yield place, str(error)


def _faults(network: Network) -> Faults:
    yield from _checked(("time",), checks.one_of, "time", network.time, ("continuous", "discrete"))
    yield from _checked(
        ("dynamics",), checks.one_of, "dynamics", network.dynamics, ("conserving", "literal")
    )
    for part in ("queues", "servers"):
        names = [entry.name for entry in getattr(network, part)]
        if not 1 <= len(names) <= MAX_QUEUES:
            yield (part,), f"{part}: expected from 1 to {MAX_QUEUES:,}, got {len(names):,}"
            return
        if not all(isinstance(name, str) and name.strip() for name in names):
            yield (part,), str(checks.wrong(part, names, "names that are text and not blank"))
            return
        for name, count in Counter(names).items():
            if count > 1:
                yield (part, names.index(name)), f"{part}: the name {name!r} is used {count} times"
    top = 1.0 if network.time == "discrete" else MAX_RATE
    known = {queue.name for queue in network.queues}
    local = [
        *(f for i, queue in enumerate(network.queues) for f in _queue_faults(i, queue, known, top)),
        *(f for i, one in enumerate(network.servers) for f in _server_faults(i, one, known, top)),
    ]
    yield from local
    yield from _structure_faults(network, {place[:2] for place, _ in local if "next" in place})
    if not local:
        yield from _option_faults(network)


def _queue_faults(i: int, queue: Queue, known: set[str], top: float) -> Faults:
    label = f"queue {queue.name!r}"
    for key, high in (("arrival", top), ("cost", MAX_RATE), ("rejection_cost", MAX_RATE)):
        value = getattr(queue, key)
        yield from _checked(("queues", i, key), checks.number, f"{label}, {key}", value, 0, high)
    room, place = MAX_BUFFER, ("queues", i, "buffer")
    if queue.buffer is not None:
        bad = list(_checked(place, checks.whole, f"{label}, buffer", queue.buffer, 0, room))
        yield from bad
        room = room if bad else queue.buffer
    yield from _checked(
        ("queues", i, "start"), checks.whole, f"{label}, start", queue.start, 0, room
    )
    place = ("queues", i, "next")
    bad = list(_link_faults(place, f"{label}, next", queue.next, known, 1.0))
    yield from bad
    if not bad and (total := sum(queue.next.values())) > 1 + ROUNDING:
        yield place, f"{label}, next: the probabilities sum to {total:.10g}, which is above 1"


def _server_faults(i: int, server: Server, known: set[str], top: float) -> Faults:
    label = f"server {server.name!r}"
    yield from _link_faults(("servers", i, "serves"), f"{label}, serves", server.serves, known, top)
    if not server.serves:
        yield ("servers", i), f"{label} serves no queue"
    place = ("servers", i, "count")
    yield from _checked(place, checks.whole, f"{label}, count", server.count, 1, MAX_SERVERS)


def _link_faults(place: Place, label: str, links: Any, known: set[str], top: float) -> Faults:
    if not isinstance(links, Mapping):
        yield place, str(checks.wrong(label, links, "a mapping from queue names to numbers"))
        return
    for name, value in links.items():
        if name not in known:
            hint = checks.suggestion(name, known)
            yield (*place, name), f"{label}: there is no queue {name!r}{hint}"
        yield from _checked((*place, name), checks.number, f"{label} {name!r}", value, 0, top)


def _structure_faults(network: Network, unreadable: set[Place]) -> Faults:
    """Queues that nobody serves, and queues whose jobs never leave."""
    served = {k for s in network.servers if isinstance(s.serves, Mapping) for k in s.serves}
    feeders: dict[str, list[str]] = {queue.name: [] for queue in network.queues}
    exits = []
    for i, queue in enumerate(network.queues):
        if queue.name not in served:
            yield ("queues", i), f"queue {queue.name!r}: no server serves it"
        if ("queues", i) in unreadable or sum(queue.next.values()) < 1 - ROUNDING:
            exits.append(queue.name)
            continue
        for name, probability in queue.next.items():
            if probability > 0:
                feeders[name].append(queue.name)
    while exits:
        exits.extend(feeders.pop(exits.pop(), ()))
    for i, queue in enumerate(network.queues):
        if queue.name in feeders:
            cause = "its jobs can never leave, because no route from it leads out"
            yield ("queues", i), f"queue {queue.name!r}: {cause}"


def _option_faults(network: Network) -> Faults:
    if (total := sum(server.count for server in network.servers)) > MAX_SERVERS:
        yield ("servers",), f"servers: expected at most {MAX_SERVERS:,} in all, got {total:,}"
    if not isinstance(network.idling, bool):
        yield ("idling",), str(checks.wrong("idling", network.idling, "true or false"))
    elif not network.idling and not network.simple:
        yield ("idling",), "idling: must be true when servers are pooled or share a queue"
    if network.dynamics == "literal" and (network.time != "discrete" or network.idling):
        yield ("dynamics",), "dynamics: 'literal' needs discrete time and idling set to false"
