"""How much work a network's jobs bring to its servers.

It is the static planning problem of Harrison (2000). The unknowns are the flow f_a of jobs through
each activity of a pool, and the flow along each route that the policy dispatches. At every queue
the jobs that come in equal Σ f_a. A pool's load is the sum of its f_a / κ_a, where the capacity κ_a
is the pool's count times its rate, its batch and the share of time that it is not down.

The solver's tolerances are absolute, and one station may be millions of times as fast as another.
Each flow is therefore measured against one of its own size.

A resource's load is the least that Little's law allows: that of jobs which never wait while they
hold it. So a network with a load below 1 may still need more.

Set-ups add no load here. A server that stays at a queue until it is empty sets up ever more rarely
as the queues grow, so some policy is stable whenever the load is below 1 (Takagi 1986).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from alp_gym.networks import derived
from alp_gym.networks.description import (
    Network,
    forks,
    is_closed,
    origins,
    pools,
    queue_numbers,
    routing_matrix,
    streams,
)
from alp_gym.networks.extent import closed_groups
from alp_gym.networks.holding import Holding
from alp_gym.networks.parts import Queue, Server, Source
from alp_gym.support import lp
from alp_gym.support.arrays import Bools, Floats

_REWORKS = 50
"""A part's time counts at least so many of its services."""


@dataclass(frozen=True)
class Load:
    """The rate of jobs through each queue if none is lost, and the load on each pool.

    Shared queues and dispatched jobs are divided so that the largest load is least, and then the
    total. A delay has no load. In a closed network both are the most that its jobs allow.
    `flows` has the rate of jobs through each activity, pool by pool.
    """

    throughput: Floats
    servers: Floats
    flows: Floats
    resources: Floats

    @classmethod
    def of(cls, network: Network, throughput: Floats, loads: Floats, flows: Floats) -> "Load":
        """From the loads of the servers and then of the resources."""
        return cls(throughput, loads[: len(network.servers)], flows, loads[len(network.servers) :])

    @property
    def pools(self) -> Floats:
        """Those loads together again."""
        return np.append(self.servers, self.resources)


class _Activities(NamedTuple):
    """Each activity's queue, pool and capacity. A delay counts as one server."""

    queue: Floats
    pool: Floats
    capacity: Floats


def availability(server: Server) -> float:
    """The share of its time that a server is not down."""
    if server.time_to_failure is None:
        return 1.0
    return server.time_to_failure / (server.time_to_failure + server.repair_time)


def _activities(network: Network, staff: Sequence[float] | Floats | None = None) -> _Activities:
    number = queue_numbers(network)
    staff = list(map(derived.on_duty, network.servers)) if staff is None else staff
    rows = [
        (number[name], s, rate * staff[s] * derived.batch_at(server, name) * availability(server))
        for s, server in enumerate(network.servers)
        for name, rate in server.serves.items()
    ]
    return _Activities(*map(np.array, zip(*rows, strict=True)))


class _Flows(NamedTuple):
    """The balance `through @ throughput + dispatched @ flows = given`, with a row for each queue
    and then for each queue or source that dispatches."""

    through: Floats
    dispatched: Floats
    given: Floats


def _flows(network: Network, rates: Mapping[str, float], passes: Bools, admits: Bools) -> _Flows:
    """The balance when each stream brings jobs at its rate, only queues that a job `passes` keep
    it, and only those that `admits` take it from outside."""
    n, number = len(passes), queue_numbers(network)
    dispatchers = [part for part in origins(network) if part.dispatch]
    keeping = {queue.name for queue, keeps in zip(network.queues, passes, strict=True) if keeps}
    goes_on = {  # a job that may lose a part need not
        part.name: derived.queues_of_parts(network.queues, [part]) <= keeping
        for part in forks(network)
    }
    random = np.array([goes_on.get(q.name, True) and not q.dispatch for q in network.queues])
    whole_jobs = routing_matrix(network, with_parts=False)
    onward = routing_matrix(network) - whole_jobs * ~random[:, None]
    through = np.zeros((n + len(dispatchers), n))
    through[:n] = np.eye(n) - (onward * passes).T
    given, columns = np.zeros(len(through)), []
    for stream in streams(network):
        if isinstance(stream, Source) and stream.fork:
            joined = stream.next.items() if goes_on[stream.name] else ()
            for name, share in (*derived.entries(stream).items(), *joined):
                given[number[name]] += rates[stream.name] * share * passes[number[name]]
        elif isinstance(stream, Queue) or not stream.dispatch:
            for name, share in derived.entries(stream).items():
                given[number[name]] += rates[stream.name] * share * admits[number[name]]
    for row, part in enumerate(dispatchers, n):
        if isinstance(part, Queue):
            through[row, number[part.name]] = -1 * goes_on.get(part.name, True)
        else:
            given[row] = rates.get(part.name, 0.0)
        for k in map(number.__getitem__, part.dispatch):
            columns.append(np.zeros(len(through)))
            columns[-1][[row, k]] = 1, -1.0 * (passes if isinstance(part, Queue) else admits)[k]
    return _Flows(through, np.reshape(columns, (-1, len(through))).T, given)


def _even_flows(flows: _Flows) -> Floats:
    """The flow in each row of the balance, if every dispatch divides its jobs evenly."""
    n = flows.through.shape[1]
    routes = flows.dispatched[n:]
    evenly = flows.dispatched @ (routes / routes.sum(axis=1, keepdims=True)).T
    found = np.linalg.solve(np.hstack([flows.through, evenly]), flows.given)
    return np.asarray(found * (found > 1e-14 * found.max()))


def _work(network: Network, activities: _Activities) -> Floats:
    """`(pools, activities)`: the load that a flow of 1 brings. It is 0 where none can pass."""
    _, pool, capacity = activities
    members = np.eye(len(network.servers))[pool].T * [
        [s.count is not None] for s in network.servers
    ]
    return np.vstack([members / np.where(capacity > 0, capacity, np.inf), *_holding_work(network)])


def _holding_work(network: Network) -> Iterator[list[float]]:
    """The same for each resource. A job holds it in service, and while its parts are out."""
    shared, away = Holding(network).shared, _times_apart(network) if network.resources else {}
    services = [(name, rate) for server in network.servers for name, rate in server.serves.items()]
    for resource in network.resources:
        own = {name for name in resource.held_in if resource.name not in shared[name]}
        count = derived.rated_count(resource)
        yield [(1 / rate + away[k]) / count if k in own and rate else 0.0 for k, rate in services]


def _times_apart(network: Network) -> dict[str, float]:
    """For each queue, a lower bound on the mean time until a job that splits there joins again."""
    rates = {
        q.name: max(s.serves.get(q.name, 0.0) for s in network.servers) for q in network.queues
    }
    ahead, apart = dict.fromkeys(rates, 0.0), dict.fromkeys(rates, 0.0)
    for _ in range(len(rates) + _REWORKS if forks(network) else 0):
        for queue in network.queues:
            branches = (sum(p * ahead[k] for k, p in branch.items()) for branch in queue.fork)
            apart[queue.name] = max(branches, default=0.0)
            chosen = min(map(ahead.__getitem__, queue.dispatch), default=0.0)
            onward = chosen + sum(p * ahead[k] for k, p in queue.next.items())
            keeps = queue.patience is None and queue.buffer is None and rates[queue.name] > 0
            ahead[queue.name] = 1 / rates[queue.name] + apart[queue.name] + onward if keeps else 0.0
    return apart


def _ranges(capacity: Floats, others: int) -> list[tuple[float, float | None]]:
    """The range of each activity's flow, and then of so many other unknowns."""
    return [(0, None if rate else 0) for rate in [*capacity, *[1] * others]]


def _solve(network: Network, flows: _Flows, activities: _Activities) -> Load:
    """The throughputs and loads of an open network."""
    n, even = len(network.queues), _even_flows(flows)
    (queue, pool, capacity), work = activities, _work(network, activities)
    unservable = np.bincount(queue, capacity)[queue] == 0
    hopeless = np.where(
        np.bincount(pool, unservable & (even[queue] > 0), len(work)) > 0, np.inf, 0.0
    )
    if not flows.dispatched.size and (hopeless.any() or len(set(queue)) == len(queue)):
        return Load.of(
            network, even, hopeless if hopeless.any() else work @ even[queue], even[queue]
        )

    # The unknowns are the flows through the activities and along the routes, and the largest load.
    sizes = np.append(even[queue], even[n:] @ flows.dispatched[n:])
    done = np.eye(n)[queue].T
    typical = (even[queue] / np.where(unservable, np.inf, (done @ capacity)[queue])).max() or 1.0
    loads = np.pad(work, ((0, 0), (0, flows.dispatched.shape[1]))) * sizes / typical
    at_most = np.column_stack([loads, -np.ones(len(loads))]), np.zeros(len(loads))
    balance = np.hstack([flows.through @ done, flows.dispatched]) * sizes
    equal = np.pad(balance, ((0, 0), (0, 1))), flows.given
    bounds = _ranges(capacity, flows.dispatched.shape[1] + 1)
    try:
        point = lp.minimise(np.append(1e-6 * loads.sum(axis=0), 1.0), at_most, equal, bounds).point
    except lp.InfeasibleError:  # jobs must pass a queue that is served at the rate 0
        return Load.of(network, np.zeros(n), hopeless, np.zeros(len(queue)))
    found = (point[:-1] * sizes)[: len(queue)]
    return Load.of(network, done @ found, work @ found, found)


def _closed_load(network: Network, flows: _Flows) -> Load:
    """The largest total throughput with no load above 1, and no more jobs in service than exist."""
    activities, groups = _activities(network), closed_groups(network)
    (queue, _, capacity), work = activities, _work(network, activities)
    done = np.eye(len(network.queues))[queue].T
    inside = np.array([[one in group for one in network.queues] for group in groups])
    rates = np.array([rate for server in network.servers for rate in server.serves.values()])
    in_service = inside[:, queue] / np.where(rates > 0, rates, np.inf)
    limits = [1.0] * len(work) + [sum(one.start for one in group) for group in groups]

    # A group's flows are measured against the capacity of its slowest queue.
    slowest = np.where(inside & (done @ capacity > 0), done @ capacity, np.inf).min(axis=1)
    sizes = np.where(np.isfinite(slowest), slowest, 1.0) @ inside[:, queue]
    routes = flows.dispatched.shape[1]
    rows = np.pad(np.vstack([work, in_service]) * sizes, ((0, 0), (0, routes)))
    by_route = np.abs(flows.dispatched[: len(done)]).T @ (done * sizes).max(axis=1)
    balance = np.hstack([flows.through @ done * sizes, flows.dispatched * by_route]), flows.given
    costs = np.append(-np.maximum(sizes / sizes.max(), 1e-5), np.zeros(routes))
    bounds = _ranges(capacity, routes)
    found = (
        sizes * lp.minimise(costs, (rows, np.array(limits)), balance, bounds).point[: len(queue)]
    )
    return Load.of(network, done @ found, work @ found, found)


def offered_load(
    network: Network, arrivals: Mapping[str, float] | None = None, staff: Floats | None = None
) -> Load:
    """The load that the network would carry if it lost nothing.

    Args:
        network: The network.
        arrivals, staff: In an open network, each stream's rate of arrivals and each pool's servers
            on duty, in place of their long-run means. A stream that is not named has none.
    """
    rates = {
        s.name: derived.job_rate(s)
        if arrivals is None
        else arrivals.get(s.name, 0.0) * derived.mean_group(s)
        for s in streams(network)
    }
    everywhere = np.ones(len(network.queues), bool)
    flows = _flows(network, rates, everywhere, everywhere)
    if is_closed(network):
        return _closed_load(network, flows)
    return _solve(network, flows, _activities(network, staff))


def instability(network: Network) -> str:
    """Why no policy keeps the network's unbounded queues finite, or nothing if one may.

    Only jobs that no policy can get rid of count. The others can be turned away, overflow a buffer
    or abandon. A queue that blocks loses no job that comes from another. Blocking also costs
    capacity, which is not counted here, so a network that passes can still prove unstable.
    """
    delayed = {name for s in network.servers if s.count is None for name in s.serves}
    delayed -= set(Holding(network).lacking)
    patient = np.array([q.patience is None or q.name in delayed for q in network.queues])
    unbounded = patient & [queue.buffer is None for queue in network.queues]
    if not unbounded.any() or is_closed(network):
        return ""
    passes = unbounded | (patient & [queue.when_full == "block" for queue in network.queues])
    admits = unbounded & [not queue.may_reject for queue in network.queues]
    rates = {s.name: derived.job_rate(s) * (not s.may_reject) for s in streams(network)}
    loads = _solve(network, _flows(network, rates, passes, admits), _activities(network)).pools
    if loads.max() < 1 - 1e-9:
        return ""
    worst = pools(network)[int(loads.argmax())]
    repairs = ", its repairs included" * (getattr(worst, "time_to_failure", None) is not None)
    return (
        f"{network.name} is unstable: {type(worst).__name__.lower()} {worst.name!r} has a load of "
        f"{loads.max():.4g}{repairs}, and with unbounded queues it must be below 1"
    )
