"""The rules that the keys of a network must keep together. `keys.py` checks single values."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from alp_gym.events.stocks import MAX_STOCKS
from alp_gym.models.measures import due_name
from alp_gym.networks import keys
from alp_gym.networks.derived import (
    blocked_routes,
    branch_shares,
    entries,
    finishes_jobs,
    group_sizes,
    individual_keys,
    largest_batch,
    pool_size,
    queues_of_parts,
    routes,
    turn_values,
)
from alp_gym.networks.holding import Holding
from alp_gym.networks.key_faults import value_faults
from alp_gym.networks.keys import Faults
from alp_gym.networks.parts import ROUNDING, TIME_OF, Queue, Resource, Server, Source
from alp_gym.networks.schedules import peak
from alp_gym.support import checks

HOW_MANY = {
    "queues": (1, keys.MAX_QUEUES),
    "servers": (1, keys.MAX_QUEUES),
    "sources": (0, keys.MAX_QUEUES),
    "resources": (0, MAX_STOCKS),
}
"""The fewest and the most parts of each kind."""
_NOT_OF_DELAYS = ("switch_cost", "setup_time", "time_to_failure", "batch", "wage", "shifts")
_Causes = Iterator[tuple[str, str]]
"""The keys of one part that are at fault, each with the cause."""
_CONTROL_KEYS = (
    "may_reject",
    "dispatch",
    "when_full",
    "preemptive",
    "switch_cost",
    "setup_time",
    "held_in",
    "shifts",
)


class _Described(Protocol):
    """A `Network` whose values may still be wrong."""

    @property
    def queues(self) -> Sequence[Queue]: ...
    @property
    def servers(self) -> Sequence[Server]: ...
    @property
    def sources(self) -> Sequence[Source]: ...
    @property
    def resources(self) -> Sequence[Resource]: ...
    @property
    def time(self) -> str: ...
    @property
    def idling(self) -> bool: ...
    @property
    def dynamics(self) -> str: ...
    @property
    def unit(self) -> str | None: ...
    @property
    def busyness_cv(self) -> float: ...


def find_faults(network: _Described) -> Faults:
    """Every fault of a description. A rule is skipped while a value that it needs is at fault."""
    discrete = isinstance(network.time, str) and network.time == "discrete"
    in_settings = list(value_faults(network, (), "", discrete=discrete))
    yield from in_settings
    for part, (least, most) in HOW_MANY.items():
        names = [entry.name for entry in getattr(network, part)]
        if not least <= len(names) <= most:
            expected = f"from {least} to {most:,}"
            yield (part,), f"{part}: expected {expected}, got {len(names):,}"
            return
        if not all(isinstance(name, str) and name.strip() for name in names):
            yield (part,), str(checks.wrong(part, names, "names that are text and not blank"))
            return
        for name, count in Counter(names).items():
            if count > 1:
                yield (part, names.index(name)), f"{part}: the name {name!r} is used {count} times"
    in_parts = list(itertools.islice(_part_faults(network, discrete), keys.MAX_FAULTS))
    yield from in_parts
    yield from _flow_faults(network, {place[:3] for place, _ in in_parts})
    if not in_settings and not in_parts:
        yield from _combination_faults(network)


def _parts(network: _Described) -> Iterator[tuple[keys.Place, str, Any]]:
    """Each part of the network, with its place and with what a message calls it."""
    for part in HOW_MANY:
        for i, entry in enumerate(getattr(network, part)):
            yield (part, i), f"{part.removesuffix('s')} {entry.name!r}", entry


def _part_faults(network: _Described, discrete: bool) -> Faults:
    """The faults that lie within one part."""
    names = {queue.name for queue in network.queues}
    for place, label, part in _parts(network):
        if isinstance(part, Server) and isinstance(part.serves, Mapping) and not part.serves:
            yield place, f"{label} serves no queue"
        found = value_faults(part, place, f"{label}, ", discrete=discrete, queues=names)
        faults = list(itertools.islice(found, keys.MAX_FAULTS))
        yield from faults
        wrong = {at[2] for at, _ in faults}
        if isinstance(part, Queue | Source):
            for name, cause in _routing_causes(part, wrong):
                yield (*place, name), f"{label}, {name}: {cause}"


def _routing_causes(part: Queue | Source, wrong: set[str | int]) -> _Causes:
    if isinstance(part.batch, Mapping) and "batch" not in wrong:
        total = sum(part.batch.values())
        if abs(total - 1) > ROUNDING:
            yield "batch", f"the probabilities sum to {total:.10g}, and not to 1"
    for number, branch in enumerate(() if "fork" in wrong else part.fork, 1):
        if not 0 < (total := sum(branch.values())) <= 1 + ROUNDING:
            cause = f"the probabilities of branch {number} sum to {total:.10g}"
            yield "fork", f"{cause}; expected above 0, and at most 1"
    if wrong & {"next", "dispatch"}:
        return
    total, needs_route = sum(part.next.values()), isinstance(part, Source) and part.fork == ()
    if part.next and part.dispatch:
        yield "dispatch", "cannot go with next; a route is either chosen or left to chance"
    elif total > 1 + ROUNDING:
        yield "next", f"the probabilities sum to {total:.10g}, which is above 1"
    elif needs_route and not (part.next or part.dispatch):
        yield "next", "a source needs next or dispatch, to say where its jobs go"
    elif needs_route and part.next and total < 1 - ROUNDING:
        yield "next", f"the probabilities sum to {total:.10g}, and a source's must sum to 1"


def _flow_faults(network: _Described, wrong: set[keys.Place]) -> Faults:
    """Queues that nobody serves, and queues whose jobs never leave a network that is not closed.

    The search goes backwards from the exits. A queue whose route is `wrong` counts as an exit, so
    that one wrong route is not reported again for each queue before it.
    """
    served = {k for s in network.servers if isinstance(s.serves, Mapping) for k in s.serves}
    feeders: dict[str, list[str]] = {queue.name: [] for queue in network.queues}
    leading_out: list[str] = []
    for i, queue in enumerate(network.queues):
        if queue.name not in served:
            yield ("queues", i), f"queue {queue.name!r}: no server serves it"
        unreadable = wrong & {("queues", i, "next"), ("queues", i, "dispatch")}
        for name in [None] if unreadable else routes(queue):
            (leading_out if name is None else feeders[name]).append(queue.name)
    if not leading_out and _may_be_closed(network):
        return
    while leading_out:
        reached = leading_out.pop()
        leading_out.extend(feeders.pop(reached, ()))
    for i, queue in enumerate(network.queues):
        if queue.name in feeders:  # the search never reached it
            cause = "its jobs can never leave, because no route from it leads out"
            if not _has_arrivals(network):
                cause += "; in a closed network no route does, and start gives the jobs"
            yield ("queues", i), f"queue {queue.name!r}: {cause}"


def _has_arrivals(network: _Described) -> bool:
    return any(getattr(part, "arrival", 0) != 0 for *_, part in _parts(network))


def _may_be_closed(network: _Described) -> bool:
    return not _has_arrivals(network) and any(queue.start != 0 for queue in network.queues)


def _combination_faults(network: _Described) -> Faults:
    """Values that are each sound, but do not go together."""
    n_servers = sum(pool_size(server) or 1 for server in network.servers)
    if n_servers > keys.MAX_SERVERS:
        cause = f"expected at most {keys.MAX_SERVERS:,} in all, got {n_servers:,}"
        yield ("servers",), f"servers: {cause}"
    served = Counter(name for server in network.servers for name in server.serves)
    pooled = any(server.count != 1 for server in network.servers)
    if not network.idling and (pooled or max(served.values()) > 1):
        yield ("idling",), "idling: must be true when servers are pooled or share a queue"
    if network.dynamics == "literal" and (network.time != "discrete" or network.idling):
        yield ("dynamics",), "dynamics: 'literal' needs discrete time and idling set to false"
    arrivals = (getattr(part, "arrival", 0) for *_, part in _parts(network))
    if network.busyness_cv and not (network.unit and any(isinstance(a, Mapping) for a in arrivals)):
        yield ("busyness_cv",), "busyness_cv: it needs a unit, and arrivals that have a schedule"

    names, blocking = {queue.name for queue in network.queues}, blocked_routes(network.queues)
    feeding = (source for source in network.sources if source.arrival and not source.fork)
    fed = {name for source in feeding for name in entries(source)}
    closed = _may_be_closed(network) and all(None not in routes(q) for q in network.queues)
    population = sum(queue.start for queue in network.queues) if closed else 0
    if closed and network.time == "discrete":
        yield ("time",), "time: a closed network needs continuous time"
    holding = Holding(network)
    for place, label, part in _parts(network):
        if isinstance(part, Queue):
            causes = list(_queue_causes(part, part.name in fed, population))
        elif isinstance(part, Server):
            causes = list(_server_causes(part, served, network.time == "discrete"))
            causes += [*_size_causes(part, blocking), *_turn_causes(part), *_listing_causes(part)]
            causes += _shift_causes(part)
        elif isinstance(part, Source):
            causes = list(_source_causes(part, names))
        else:
            causes = list(_resource_causes(part, network, holding))
        causes += _idle_distributions(part)
        if not (peak(getattr(part, "count", 1) or 1) or getattr(part, "shifts", ())):
            causes.append(("count", "every value of the schedule is 0"))
        if isinstance(part, Queue | Source):
            causes += [*_due_causes(part, names), *_fork_causes(part, network)]
        if not network.idling:
            causes += [(name, "needs idling to be true") for name in _control_keys(part)]
        for name, cause in causes:
            yield (*place, name), f"{label}, {name}: {cause}"


def _idle_distributions(part: object) -> _Causes:
    """Distributions of times that the part does not have."""
    for name in keys.in_use(part, list(TIME_OF)):
        time = TIME_OF[name]
        if hasattr(part, time) and not getattr(part, time):
            hint = "; that of service is a key of the server" * (name == "distribution")
            yield name, f"it shapes the times of {time}, which is not set{hint}"


def _due_causes(stream: Queue | Source, queues: set[str]) -> _Causes:
    if stream.tardiness_cost and stream.due is None:
        yield "tardiness_cost", "it needs a due, the time within which a job should have left"
    if stream.due is not None and isinstance(stream, Queue) and not stream.arrival:
        yield "due", "a job gets its due date where it arrives from outside, and none does here"
    if stream.due is not None and due_name(stream.name) in queues:
        yield "due", f"reports call it {due_name(stream.name)!r}, which is the name of a queue"


def _fork_causes(part: Queue | Source, network: _Described) -> _Causes:
    if not part.fork:
        return
    if all(None not in routes(queue) for queue in network.queues):
        yield "fork", "its parts must leave for the job to go on, and no route leads out"
    if isinstance(part, Source) and part.dispatch:
        yield "fork", "a source cannot have both fork and dispatch, though a queue can"
    targets = {*branch_shares(part), *routes(part)}
    for queue in network.queues:
        if queue.when_full == "block" and queue.name in targets:
            cause = f"it leads to {queue.name!r}, whose when_full is block"
            yield "fork", f"{cause}, but a job that splits or joins holds no server"
    servers = (s for s in network.servers if part.name in s.serves)
    sizes = group_sizes(part) if isinstance(part, Source) else map(largest_batch, servers)
    if (count := max(sizes, default=1) * len(part.fork)) > keys.MAX_BATCH:
        yield "fork", f"a batch would make {count:,} parts, and the limit is {keys.MAX_BATCH:,}"
    if too_deep := _nesting_cause(part, network.queues):
        yield "fork", too_deep


def _nesting_cause(part: Queue | Source, queues: Sequence[Queue]) -> str | None:
    within: list[Queue | Source] = [part]
    for _ in range(keys.MAX_NESTING):
        names = queues_of_parts(queues, within)
        if part.name in names:
            return "its parts can come back here, and so split without end"
        if not (within := [queue for queue in queues if queue.fork and queue.name in names]):
            return None
    return f"its parts split again and again, and at most {keys.MAX_NESTING} forks may be nested"


def _control_keys(part: object) -> list[str]:
    """The keys in use by which a server may be unable to work, or a job be sent elsewhere."""
    of_servers = ("time_to_failure", "batch") if isinstance(part, Server) else ()
    return keys.in_use(part, (*_CONTROL_KEYS, *of_servers))


def _queue_causes(queue: Queue, fed_by_source: bool, population: int) -> _Causes:
    if queue.may_reject and not (queue.arrival or fed_by_source):
        yield "may_reject", "only an arrival from outside can be turned away, and none comes here"
    if queue.batch != 1 and not queue.arrival:
        yield (
            "batch",
            "it groups the queue's own arrivals, and there are none; batches that are "
            "served together are a key of the server",
        )
    if queue.late_cost and not queue.target_wait:
        yield "late_cost", "it needs a target_wait above 0; for all waiting, there is waiting_cost"
    if queue.abandon_to and queue.patience is None:
        yield "abandon_to", "it needs a patience, without which no job abandons"
    if (total := sum(queue.abandon_to.values())) > 1 + ROUNDING:
        yield "abandon_to", f"the probabilities sum to {total:.10g}, which is above 1"
    if queue.when_full == "block" and not queue.buffer:
        yield "when_full", "block needs a buffer of at least 1"
    if population and queue.patience is not None:
        yield "patience", "no job may leave a closed network"
    if queue.buffer is not None and queue.buffer < population and queue.when_full == "drop":
        cause = f"it is below the {population:,} jobs of a closed network, which may lose none"
        yield "buffer", f"{cause}; raise it, or set when_full to block"


def _source_causes(source: Source, queues: set[str]) -> _Causes:
    if source.name in queues:
        yield "name", "a queue has this name too"
    if source.rejection_cost and not source.may_reject:
        cause = "it needs may_reject; a job that finds a queue full pays that queue's"
        yield "rejection_cost", cause


def _resource_causes(resource: Resource, network: _Described, holding: Holding) -> _Causes:
    if not resource.held_in:
        yield "held_in", "it needs the queues at which a job holds it, such as [a, b]"
    if any(server.name == resource.name for server in network.servers):
        yield "name", "a server has this name too"
    for queue in resource.held_in:
        sets = sorted(" and ".join(map(repr, sorted(one))) for one in holding.lacking[queue])
        if len(sets) > 1 and resource.name == min(holding.lacks(queue)):
            cause = f"some jobs come to {queue!r} without {sets[0]}, and some without {sets[1]}"
            yield "held_in", f"{cause}; give each kind a queue of its own"


def _server_causes(server: Server, served: Mapping[str, int], discrete: bool) -> _Causes:
    if server.time_to_failure is not None and not server.repair_time:
        yield "time_to_failure", "it needs a repair_time above 0"
    if server.repair_time and server.time_to_failure is None:
        yield "repair_time", "it needs a time_to_failure"
    if server.count is None:
        if discrete:
            yield "count", "inf needs continuous time, but time is 'discrete'"
        for name in keys.in_use(server, _NOT_OF_DELAYS):
            yield name, "cannot go with a count of inf, which serves every job at once"
        for name in server.serves:
            if served[name] > 1:
                yield "count", f"inf serves every job of {name!r}, so no other server may share it"
    if finishes_jobs(server) and min(server.serves.values()) == 0:
        yield "serves", "a job that is begun is finished here, so each rate must be above 0"


def _shift_causes(server: Server) -> _Causes:
    for number, shift in enumerate(server.shifts, 1):
        starts, period = shift["starts"], shift.get("period", math.inf)
        if len(set(starts)) < len(starts):
            yield "shifts", f"shift {number} has one of its starts twice"
        if max(starts) >= period or shift["length"] > period:
            yield "shifts", f"the starts and the length of shift {number} must be within its period"
        spans = sorted(
            (min(b["after"]), max(b["after"]) + b["length"]) for b in shift.get("breaks", ())
        )
        if any(
            a > b + ROUNDING
            for a, b in itertools.pairwise([*itertools.chain(*spans), shift["length"]])
        ):
            yield "shifts", f"the breaks of shift {number} may overlap, or pass its end"


def _turn_causes(server: Server) -> _Causes:
    for name in ("switch_cost", "setup_time"):
        if not isinstance(value := getattr(server, name), Mapping):
            continue
        rows = {old: row for old, row in value.items() if isinstance(row, Mapping)}
        entries = [entry for row in rows.values() for entry in row.values()]
        if 0 < len(rows) < len(value) or any(isinstance(entry, Mapping) for entry in entries):
            yield name, "expected numbers by the new queue, or for each old queue such a mapping"
            continue
        yield from _unserved(server, name, itertools.chain(value, *rows.values()))
        for old in (old for old, row in rows.items() if row.get(old)):
            yield name, f"staying at {old!r} is no turn, so its entry must be 0 or left out"
    if (count := len(turn_values(server.setup_time))) > keys.MAX_SETUP_TIMES:
        cause = f"it has {count:,} distinct times, and the limit is {keys.MAX_SETUP_TIMES}"
        yield "setup_time", f"{cause}; round them"


def _listing_causes(server: Server) -> _Causes:
    for name, declaration in keys.keys_of(server).items():
        listed = keys.by_queue(declaration.kind, getattr(server, name))
        yield from _unserved(server, name, listed or ())


def _unserved(server: Server, name: str, queues: Iterable[str]) -> _Causes:
    for queue in dict.fromkeys(queues):
        if queue not in server.serves:
            yield name, f"it does not serve {queue!r}{checks.suggestion(queue, server.serves)}"


def _size_causes(server: Server, blocking: Collection[str]) -> _Causes:
    for name in individual_keys(server, blocking) if pool_size(server) > keys.MAX_MACHINES else ():
        cause = (
            f"it gives each server a state of its own, which limits a pool to {keys.MAX_MACHINES}"
        )
        yield name, f"{cause}, and count is {pool_size(server):,}"
