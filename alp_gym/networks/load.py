"""How much work a network's jobs bring to its servers.

It is the static planning problem of Harrison (2000). The unknowns are the share y_a of a pool's
time on each of its activities, and the flow along each route that the policy dispatches. At every
queue the jobs that come in equal Σ y_a κ_a, where the capacity κ_a is the pool's count times its
rate, its batch and the share of time that it is not down. A pool's load is the sum of its y_a.

Set-ups add no load here. A server that stays at a queue until it is empty sets up ever more rarely
as the queues grow, so some policy is stable whenever the load is below 1 (Takagi 1986).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from alp_gym.networks import parts
from alp_gym.networks.description import Network, is_closed, routing_matrix, streams
from alp_gym.networks.extent import closed_groups
from alp_gym.networks.parts import Queue, Server, Source
from alp_gym.support import lp
from alp_gym.support.arrays import Bools, Floats


@dataclass(frozen=True)
class Load:
    """The rate of jobs through each queue if none is lost, and the load on each pool.

    Shared queues and dispatched jobs are divided so that the largest load is least, and then the
    total. A delay has no load. In a closed network both are the most that its jobs allow.
    """

    throughput: Floats
    servers: Floats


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


def _activities(network: Network) -> _Activities:
    number = {queue.name: k for k, queue in enumerate(network.queues)}
    rows = [
        (number[name], s, rate * parts.on_duty(server) * server.batch * availability(server))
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


def _flows(network: Network, passes: Bools, admits: Bools, rejecting: bool) -> _Flows:
    """The balance when only queues that a job `passes` keep it, and only those that `admits` take
    it from outside. With `rejecting`, a source turns away what it may."""
    n, number = len(passes), {queue.name: k for k, queue in enumerate(network.queues)}
    candidates: list[Queue | Source] = [*network.queues, *network.sources]
    dispatchers = [part for part in candidates if part.dispatch]
    random = np.array([not queue.dispatch for queue in network.queues])
    through = np.zeros((n + len(dispatchers), n))
    through[:n] = np.eye(n) - (routing_matrix(network) * random[:, None] * passes).T
    given, columns = np.zeros(len(through)), []
    rates = {
        s.name: parts.job_rate(s) * (not (rejecting and s.may_reject)) for s in streams(network)
    }
    for stream in streams(network):
        if isinstance(stream, Queue) or not stream.dispatch:
            for name, share in parts.entries(stream).items():
                given[number[name]] += rates[stream.name] * share * admits[number[name]]
    for row, part in enumerate(dispatchers, n):
        if isinstance(part, Queue):
            through[row, number[part.name]] = -1
        else:
            given[row] = rates.get(part.name, 0.0)
        for k in map(number.__getitem__, part.dispatch):
            columns.append(np.zeros(len(through)))
            columns[-1][[row, k]] = 1, -1.0 * (passes if isinstance(part, Queue) else admits)[k]
    return _Flows(through, np.reshape(columns, (-1, len(through))).T, given)


def _solve(network: Network, flows: _Flows) -> Load:
    """The throughputs and loads of an open network."""
    (queue, pool, capacity), n = _activities(network), len(network.queues)
    finite = np.array([server.count is not None for server in network.servers])
    unservable = np.bincount(queue, capacity)[queue] == 0
    if not flows.dispatched.size:
        throughput = np.linalg.solve(flows.through, flows.given)
        throughput *= throughput > 1e-14 * throughput.max()
        needed = throughput[queue] > 0
        if (hopeless := needed & unservable).any():
            return Load(throughput, np.where(np.bincount(pool, hopeless) > 0, np.inf, 0.0))
        if len(set(queue)) == len(queue):
            loads = np.bincount(pool, throughput[queue] / np.where(needed, capacity, 1.0))
            return Load(throughput, loads * finite)
    unit = capacity.max() or 1.0  # the solver's tolerances are absolute
    members = np.eye(len(finite))[pool].T * finite[:, None]
    done = np.eye(n)[queue].T * capacity / unit
    spare = np.zeros((len(members), flows.dispatched.shape[1]))
    at_most = np.column_stack([members, spare, -np.ones(len(members))]), np.zeros(len(members))
    balance = np.column_stack([flows.through @ done, flows.dispatched, np.zeros(len(flows.given))])
    costs = np.concatenate([np.full(len(queue), 1e-6), spare[0], [1.0]])
    try:
        shares = lp.minimise(costs, at_most, (balance, flows.given / unit), (0, None)).point
    except lp.InfeasibleError:  # jobs must pass a queue that is served at the rate 0
        return Load(np.zeros(n), np.where(np.bincount(pool, unservable) > 0, np.inf, 0.0))
    return Load(unit * done @ shares[: len(queue)], members @ shares[: len(queue)])


def _closed_load(network: Network, flows: _Flows) -> Load:
    """The largest total throughput with no load above 1, and no more jobs in service than exist."""
    (queue, pool, capacity), servers = _activities(network), network.servers
    members = np.eye(len(servers))[pool].T * [[server.count is not None] for server in servers]
    in_service = np.array([parts.on_duty(s) * s.batch * availability(s) for s in servers])[pool]
    groups = closed_groups(network)
    inside = np.array([[network.queues[k] in group for k in queue] for group in groups])
    limits = [1.0] * len(servers) + [sum(one.start for one in group) for group in groups]
    rows = np.pad(
        np.vstack([members, inside * in_service]), ((0, 0), (0, flows.dispatched.shape[1]))
    )
    unit = capacity.max() or 1.0
    done = np.eye(len(network.queues))[queue].T * capacity / unit
    balance = np.column_stack([flows.through @ done, flows.dispatched]), flows.given
    costs = np.append(-done.sum(axis=0), np.zeros(flows.dispatched.shape[1]))
    shares = lp.minimise(costs, (rows, np.array(limits)), balance, (0, None)).point[: len(queue)]
    return Load(unit * done @ shares, members @ shares)


def offered_load(network: Network) -> Load:
    """The load that the network would carry if it lost nothing."""
    everywhere = np.ones(len(network.queues), bool)
    flows = _flows(network, everywhere, everywhere, rejecting=False)
    return _closed_load(network, flows) if is_closed(network) else _solve(network, flows)


def require_stable(network: Network) -> None:
    """Refuse a network in which no policy keeps the unbounded queues finite.

    Only jobs that no policy can get rid of count. The others can be turned away, overflow a buffer
    or abandon. A queue that blocks loses no job that comes from another. Blocking also costs
    capacity, which is not counted here, so a network that passes can still prove unstable.
    """
    delayed = {name for s in network.servers if s.count is None for name in s.serves}
    patient = np.array([q.patience is None or q.name in delayed for q in network.queues])
    unbounded = patient & [queue.buffer is None for queue in network.queues]
    if not unbounded.any() or is_closed(network):
        return
    passes = unbounded | (patient & [queue.when_full == "block" for queue in network.queues])
    admits = unbounded & [not queue.may_reject for queue in network.queues]
    loads = _solve(network, _flows(network, passes, admits, rejecting=True)).servers
    if loads.max() >= 1 - 1e-9:
        worst = network.servers[int(loads.argmax())]
        repairs = ", its repairs included" * (worst.time_to_failure is not None)
        raise ValueError(
            f"{network.name} is unstable: server {worst.name!r} has a load of {loads.max():.4g}"
            f"{repairs}, and with unbounded queues it must be below 1; add capacity, lower the "
            "arrival rates, or give the queues buffers"
        )
