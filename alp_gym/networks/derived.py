"""What follows from the keys of a queue, a source or a server: routes, rates and sizes."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from alp_gym.networks import keys
from alp_gym.networks.distributions import EXPONENTIAL, Distribution
from alp_gym.networks.parts import ROUNDING, ByTurn, Queue, Resource, Server, Source
from alp_gym.networks.schedules import long_run, peak

_Shape = TypeVar("_Shape")


def routes(part: Queue | Source) -> dict[str | None, float]:
    """The probability that a job goes on to each queue, and under None that it leaves.

    Where the policy dispatches, its choices are taken as equally likely.
    """
    if part.dispatch:
        return dict.fromkeys(part.dispatch, 1 / len(part.dispatch))
    return with_exit(part.next)


def with_exit(chances: Mapping[str, float]) -> dict[str | None, float]:
    """The probabilities of some queues that are above 0, and under None what is left of 1."""
    staying = sum(chances.values())
    onward: dict[str | None, float] = {name: p for name, p in chances.items() if p > 0}
    if staying < 1 - ROUNDING:
        return onward | {None: 1 - staying}
    return {name: p / staying for name, p in onward.items()}


def entries(stream: Queue | Source) -> dict[str, float]:
    """The probability that an arrival from outside joins each queue, as in `routes`. For one that
    splits, it is the mean number of its parts."""
    if isinstance(stream, Queue):
        return {stream.name: 1.0}
    if stream.fork:
        return branch_shares(stream)
    return {name: p for name, p in routes(stream).items() if name is not None}


def branch_shares(part: Queue | Source) -> dict[str, float]:
    """The mean number of parts that a job sends to each queue when it splits here."""
    shares: dict[str, float] = {}
    for branch in part.fork:
        for name, p in with_exit(branch).items():
            if name is not None:
                shares[name] = shares.get(name, 0.0) + p
    return shares


def reached(queues: Sequence[Queue], first: Iterable[str | None]) -> set[str]:
    """The queues to which jobs that join the `first` ones, or their parts, can come."""
    named, found = {queue.name: queue for queue in queues}, set[str]()
    while new := {name for name in first if name is not None} - found:
        found |= new
        ways = ((*routes(q), *q.abandon_to, *branch_shares(q)) for q in map(named.__getitem__, new))
        first = set().union(*ways)
    return found


def queues_of_parts(queues: Sequence[Queue], forks: Iterable[Queue | Source]) -> set[str]:
    """The queues to which the parts of jobs that split at these places can come."""
    return reached(queues, (name for fork in forks for name in branch_shares(fork)))


def group_sizes(stream: Queue | Source) -> dict[int, float]:
    """The probability of each number of jobs in one arrival."""
    if not isinstance(stream.batch, Mapping):
        return {stream.batch: 1.0}
    total = sum(stream.batch.values())
    return {size: p / total for size, p in stream.batch.items() if p > 0}


def job_rate(stream: Queue | Source) -> float:
    """The jobs that arrive from outside in a unit of time, in the long run."""
    return long_run(stream.arrival) * mean_group(stream)


def mean_group(stream: Queue | Source) -> float:
    """The mean number of jobs in one arrival."""
    return sum(size * p for size, p in group_sizes(stream).items())


def pool_size(server: Server | Resource) -> int:
    """The most servers that are ever on duty in a pool, or 0 for a delay. A roster may leave a
    pool empty, and it then has one server that is never on duty."""
    return 0 if server.count is None else max(int(peak(server.count)), 1)


def on_duty(server: Server | Resource) -> float:
    """The long-run mean of the servers on duty. A delay counts as one."""
    return long_run(server.count or 1)


def rated_count(pool: Server | Resource) -> float:
    """The number by which its utilisation is measured: the mean on duty, or if none is in the long
    run, the most."""
    return on_duty(pool) or pool_size(pool)


def service_shapes(server: Server, convert: Callable[[Distribution], _Shape]) -> dict[str, _Shape]:
    """A server's `distribution` at each of its queues, converted. Measured times can be many, so
    one that all the queues share is converted once."""
    given = keys.given_values(server, "distribution")
    found = {queue: convert(one) for queue, one in {None: EXPONENTIAL, **given}.items()}
    return {queue: found.get(queue, found[None]) for queue in server.serves}


def batch_at(server: Server, queue: str) -> int:
    """The most jobs that a server takes at once from one of its queues."""
    if isinstance(server.batch, Mapping):
        return server.batch[keys.BY_QUEUE].get(queue, 1)
    return server.batch


def largest_batch(server: Server) -> int:
    """The most jobs that it ever takes at once."""
    return max(batch_at(server, queue) for queue in server.serves)


def of_turn(value: ByTurn, old: str, new: str) -> float:
    """A `setup_time` or a `switch_cost` for one turn. That of a turn that is not listed is 0."""
    if not isinstance(value, Mapping):
        return value
    row = value.get(old)
    entry = row.get(new, 0.0) if isinstance(row, Mapping) else value.get(new, 0.0)
    return 0.0 if isinstance(entry, Mapping) else entry


def turn_values(value: Any) -> set[float]:
    """The distinct numbers above 0 in a `setup_time` or a `switch_cost`."""
    if isinstance(value, Mapping):
        return set().union(*map(turn_values, value.values()))
    return {value} - {0}


def has_setups(server: Server) -> bool:
    """Whether it matters which queue the server last served."""
    return len(server.serves) > 1 and any(map(turn_values, (server.switch_cost, server.setup_time)))


def finishes_jobs(server: Server) -> bool:
    """Whether a job that the server has begun stays with it."""
    return server.count is not None and (not server.preemptive or largest_batch(server) > 1)


def individual_keys(server: Server, blocking: Collection[str]) -> list[str]:
    """The keys because of which each member of a pool needs a state of its own.

    Without any, it is enough to count the members that do each thing.

    Args:
        server: The pool.
        blocking: The queues whose served jobs may be blocked.
    """
    keeps_jobs = finishes_jobs(server) or any(name in blocking for name in server.serves)
    scheduled = isinstance(server.count, Mapping)
    needs = {
        "switch_cost": has_setups(server) and bool(turn_values(server.switch_cost)),
        "setup_time": has_setups(server) and bool(turn_values(server.setup_time)),
        "batch": largest_batch(server) > 1,
        "time_to_failure": server.time_to_failure is not None and (keeps_jobs or scheduled),
    }
    return [name for name, needed in needs.items() if needed]


def blocked_routes(queues: Sequence[Queue]) -> dict[str, list[str]]:
    """For each queue whose served jobs may be blocked, the queues that they may wait for.

    A job that returns to its own queue already has its place there.
    """
    blocking = {queue.name for queue in queues if queue.when_full == "block"}
    found = {
        queue.name: [name for name in routes(queue) if name in blocking and name != queue.name]
        for queue in queues
    }
    return {name: [*map(str, targets)] for name, targets in found.items() if targets}
