"""How long a network's queues can get, where no buffer says so. Uniformisation needs to know."""

import math

import numpy as np
from scipy.sparse import csgraph

from alp_gym.models.protocol import UNBOUNDED
from alp_gym.networks import derived, parts
from alp_gym.networks.description import Network, is_closed, routing_matrix, streams
from alp_gym.networks.holding import Holding
from alp_gym.networks.parts import Queue
from alp_gym.networks.schedules import peak


def closed_groups(network: Network) -> list[list[Queue]]:
    """The groups of queues between which no job passes, in a closed network. Others have none."""
    if not is_closed(network):
        return []
    count, labels = csgraph.connected_components(routing_matrix(network), connection="weak")
    return [[network.queues[k] for k in np.flatnonzero(labels == g).tolist()] for g in range(count)]


def _shares(part: Queue | parts.Source) -> dict[str | None, float]:
    """The largest share of its jobs that a part can send to each queue."""
    shares: dict[str | None, float] = dict.fromkeys(part.dispatch, 1.0) or dict(part.next.items())
    for name, share in derived.branch_shares(part).items():
        shares[name] = shares.get(name, 0.0) + share
    return shares


def _peak_rate(stream: Queue | parts.Source) -> float:
    return float(peak(stream.arrival) * derived.mean_group(stream))


def longest_queues(network: Network) -> dict[str, int]:
    """For each queue that empties by itself, through patience or as a delay, a number of waiting or
    delayed jobs that it all but never passes under any policy.

    Beyond its start and the servers that may take its jobs, the queue is at most an M/M/∞ queue
    that is fed at the highest possible rate. Its length has some mean m, and if no more than b jobs
    come at once, it passes m + 10 √(b m) + 35 b with a probability below e⁻⁵⁰, by Bernstein's
    inequality.
    """
    stay = {q.name: q.patience for q in network.queues if q.patience is not None}
    delays = {k: r for s in network.servers if s.count is None for k, r in s.serves.items()}
    stay |= {name: 1 / rate if rate else UNBOUNDED for name, rate in delays.items()}
    if not stay or is_closed(network):
        return {}
    shares = {queue.name: _shares(queue) for queue in network.queues}
    inflow = {queue.name: _peak_rate(queue) for queue in network.queues}
    for source in network.sources:
        for name, share in _shares(source).items():
            inflow[str(name)] += share * _peak_rate(source)
    in_service = dict.fromkeys(stay, 0)
    for server, name in ((s, name) for s in network.servers for name in stay):
        jobs = derived.pool_size(server) * derived.largest_batch(server)
        inflow[name] += jobs * max(r * shares[k].get(name, 0.0) for k, r in server.serves.items())
        in_service[name] += jobs * (name in server.serves)
    holding, patience = Holding(network), {q.name: q.patience or 0.0 for q in network.queues}
    for name in filter(holding.lacks, delays):  # a delay that jobs wait for may fill all at once
        most = min(derived.pool_size(one) for one in network.resources if name in one.held_in)
        inflow[name], stay[name] = inflow[name] + most * delays[name], stay[name] + patience[name]
    _add_flow_passed_on(network, inflow, delays, shares)

    sizes = [size for stream in streams(network) for size in derived.group_sizes(stream)]
    group = max([*sizes, *map(derived.largest_batch, network.servers)])
    longest = {}
    for queue in network.queues:
        if queue.name in stay:
            mean = inflow[queue.name] * stay[queue.name]
            most = queue.start + in_service[queue.name] + mean + 10 * (group * mean) ** 0.5
            longest[queue.name] = min(math.ceil(most + 35 * group), UNBOUNDED - 1)
    return longest


def _add_flow_passed_on(
    network: Network,
    inflow: dict[str, float],
    delays: dict[str, float],
    shares: dict[str, dict[str | None, float]],
) -> None:
    """A delay passes on all that comes to it, and all that it starts with. So may a queue whose
    jobs abandon to others; if none of them leaves, its buffer bounds that flow instead."""
    rates, onward = dict(delays), {name: shares[name] for name in delays}
    for queue in network.queues:
        if queue.name in delays or not queue.abandon_to or queue.patience is None:
            continue
        ways = derived.with_exit(queue.abandon_to)
        if None in ways or queue.buffer is None:
            rates[queue.name], onward[queue.name] = (
                1 / queue.patience,
                dict(queue.abandon_to.items()),
            )
            continue
        for name, share in queue.abandon_to.items():
            inflow[name] += share * queue.buffer / queue.patience
    if not rates:
        return
    routes = np.array([[onward[k].get(j, 0.0) for j in rates] for k in rates])
    if np.abs(np.linalg.eigvals(routes)).max() >= 1 - parts.ROUNDING:
        if impatient := ", ".join(repr(name) for name in rates if name not in delays):
            raise ValueError(
                f"abandon_to: jobs could go round from {impatient} for ever; let some of those "
                "that abandon leave, or give such a queue a buffer"
            )
        names = ", ".join(repr(name) for name in delays if len(shares[name]) > 1)
        raise ValueError(
            f"dispatch: the policy could keep jobs going round the delays {names} for ever; serve "
            "one of them by a finite count of servers"
        )
    start = {queue.name: queue.start for queue in network.queues}
    given = [inflow[name] + start[name] * rate for name, rate in rates.items()]
    flows = np.linalg.solve(np.eye(len(rates)) - routes.T, given)
    for name, flow in zip(rates, flows.tolist(), strict=True):
        for target, share in onward[name].items():
            inflow[str(target)] += share * flow
