"""A network's description as the arrays that kernels read.

An *activity* is a server's work on one of its queues. A decision is the number of servers on
each activity.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.models.protocol import UNBOUNDED
from alp_gym.networks.description import Network
from alp_gym.networks.faults import ROUNDING, is_simple
from alp_gym.support.arrays import Array, Floats

LEAVE = -1
"""Where a route out of the network leads."""

_SPAN = [("first", "i8"), ("last", "i8")]
_QUEUE = np.dtype([("arrival", "f8"), ("buffer", "i8"), ("cost", "f8"), ("reject", "f8"), *_SPAN])
_ROUTE = np.dtype([("to", "i8"), ("probability", "f8")])
_POOL = np.dtype([("count", "i8"), *_SPAN])
_ACTIVITY = np.dtype([("queue", "i8"), ("pool", "i8"), ("rate", "f8")])


class Layout(NamedTuple):
    """`first:last` spans a queue's routes, and a pool's activities."""

    queues: Array
    routes: Array
    pools: Array
    activities: Array
    rate: float  # steps in a unit of time: 1, or the uniformisation rate
    discrete: bool
    literal: bool
    idling: bool
    simple: bool


def lay_out(network: Network) -> Layout:
    """The arrays for a network."""
    number = {queue.name: k for k, queue in enumerate(network.queues)}
    queues, pools = [], []
    routes: list[tuple[int, float]] = []
    activities: list[tuple[int, int, float]] = []
    for queue in network.queues:
        first, stay = len(routes), sum(queue.next.values())
        scale = stay if stay >= 1 - ROUNDING else 1.0
        routes += [(number[name], p / scale) for name, p in queue.next.items() if p > 0]
        if stay < 1 - ROUNDING:
            routes.append((LEAVE, 1 - stay))
        buffer = UNBOUNDED if queue.buffer is None else queue.buffer
        queues.append((queue.arrival, buffer, queue.cost, queue.rejection_cost, first, len(routes)))
    for s, server in enumerate(network.servers):
        first = len(activities)
        activities += [(number[name], s, rate) for name, rate in server.serves.items()]
        pools.append((server.count, first, len(activities)))
    discrete = network.time == "discrete"
    fastest = sum(q.arrival for q in network.queues)
    fastest += sum(s.count * max(s.serves.values()) for s in network.servers)
    return Layout(
        np.array(queues, _QUEUE),
        np.array(routes, _ROUTE),
        np.array(pools, _POOL),
        np.array(activities, _ACTIVITY),
        1.0 if discrete or fastest == 0 else float(fastest),
        discrete,
        network.dynamics == "literal",
        network.idling,
        is_simple(network),
    )


def routing_matrix(net: Layout) -> Floats:
    """The probability that a job served at one queue (row) joins another (column)."""
    matrix = np.zeros((len(net.queues), len(net.queues) + 1))
    for k, queue in enumerate(net.queues):
        routes = net.routes[queue["first"] : queue["last"]]
        matrix[k, routes["to"]] = routes["probability"]
    return matrix[:, :LEAVE]
