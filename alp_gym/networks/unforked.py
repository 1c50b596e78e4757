"""A network in which no job splits, as an approximation of one with forks.

A job goes on by `next` at once, or if it has no such route, down its first branch. Its other parts
become an independent stream of arrivals at the same mean rate. The queues, the servers and their
loads stay as they are.

A part's delay holds up its job only if that part is the last, and of n branches each is taken to be
the last with the probability 1 / n. So a part pays that share of `job_cost`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from alp_gym.networks.derived import branch_shares, queues_of_parts
from alp_gym.networks.description import Network, forks
from alp_gym.networks.holding import Holding
from alp_gym.networks.load import offered_load
from alp_gym.networks.parts import Source


def without_forks(network: Network) -> Network:
    """That network. It has the same actions. Its parts take no resource that they would share."""
    if not forks(network):
        return network
    flows, costs, further = offered_load(network).throughput.tolist(), _costs(network), []

    def whole(part: Any, stream: Source) -> Any:
        """The part with no fork. `stream` has the arrivals of the jobs that split there."""
        if part.fork and not (part.next or part.dispatch):
            part = replace(part, next=part.fork[0], fork=part.fork[1:])
        if part.fork:
            further.append(_source(replace(stream, next=branch_shares(part))))
        return replace(part, fork=())

    queues = [
        replace(whole(queue, Source(f"{queue.name}: parts", flow)), cost=costs[queue.name])
        for queue, flow in zip(network.queues, flows, strict=True)
    ]
    sources = [
        _source(whole(one, Source(f"{one.name}: parts", one.arrival, batch=one.batch)))
        if one.fork
        else one
        for one in network.sources
    ]
    shared = Holding(network).shared
    resources = [
        replace(
            one, held_in=[q for q in one.held_in if one.name not in shared[q]] or one.held_in[:1]
        )
        for one in network.resources
    ]
    changes: dict[str, Any] = {
        "queues": queues,
        "sources": sources + further,
        "resources": resources,
    }
    return replace(network, **changes, job_cost=0.0, rules={})


def _costs(network: Network) -> dict[str, float]:
    """Each queue's cost with its share of `job_cost`. Of several forks, the widest counts."""
    branches = {queue.name: 1 for queue in network.queues}
    for fork in sorted(forks(network), key=lambda one: len(one.fork)):
        branches |= dict.fromkeys(queues_of_parts(network.queues, [fork]), len(fork.fork))
    return {q.name: q.cost + network.job_cost / branches[q.name] for q in network.queues}


def _source(source: Source) -> Source:
    """The source with the same flow to each queue, and routes that sum to 1."""
    total, arrival = sum(source.next.values()), source.arrival
    if isinstance(arrival, Mapping):
        arrival = {**arrival, "from": {at: total * rate for at, rate in arrival["from"].items()}}
    else:
        arrival *= total
    return replace(source, arrival=arrival, next={to: p / total for to, p in source.next.items()})
