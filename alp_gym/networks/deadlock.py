"""Deadlock by blocking: whether a network can come to it, and whether a state has.

A queue is *stuck* when it is full and no job can ever leave it. That is so when each of its jobs is
blocked by a stuck queue, or waits without patience for servers that such jobs hold. The stuck
queues are the largest set that meets this definition, so the search starts from all queues that
block, and strikes out those that fail it.
"""

import numpy as np

from alp_gym.networks.description import Network
from alp_gym.networks.layout import Layout
from alp_gym.networks.parts import batch_at, blocked_routes, largest_batch, pool_size
from alp_gym.support.arrays import Bools, Ints


def deadlocked(network: Network, layout: Layout, states: Ints) -> Bools:
    """Whether some queue is stuck in each state."""
    number = {queue.name: k for k, queue in enumerate(network.queues)}
    queues = [queue for queue in network.queues if queue.when_full == "block"]
    stuck = {queue.name: states[:, number[queue.name]] == queue.buffer for queue in queues}
    while True:
        jobs = np.zeros((len(number), len(states)), np.int64)
        held = {s.name: np.zeros(len(states), np.int64) for s in network.servers}
        for block in layout.blocks:
            for_good = states[:, block.variable] * stuck[block.target]
            jobs[number[block.queue]] += for_good
            held[block.server.name] += (
                for_good if largest_batch(block.server) == 1 else for_good > 0
            )
        before = sum(int(mask.sum()) for mask in stuck.values())
        for queue in queues:
            servers = [server for server in network.servers if queue.name in server.serves]
            unserved = np.all([held[s.name] >= (pool_size(s) or np.inf) for s in servers], axis=0)
            all_blocked = jobs[number[queue.name]] == queue.buffer
            stuck[queue.name] &= all_blocked | (unserved & (queue.patience is None))
        if sum(int(mask.sum()) for mask in stuck.values()) == before:
            return np.asarray(np.any([np.zeros(len(states), bool), *stuck.values()], axis=0))


def deadlock_cycle(network: Network) -> list[str]:
    """Queues that can be stuck, each waiting for the next and the last for the first; or none.

    It counts the jobs that a deadlock needs only roughly, and so errs on the side of a warning.
    """
    onward, queues = blocked_routes(network.queues), {q.name: q for q in network.queues}
    closed = not any(q.arrival for q in network.queues) and not network.sources
    population = sum(queue.start for queue in network.queues) if closed else np.inf
    waits_for = {
        name: name for name, q in queues.items() if q.when_full == "block" and q.buffer is not None
    }
    while True:
        found = {name: _waits_for(network, name, onward, set(waits_for)) for name in waits_for}
        following = {name: target for name, target in found.items() if target is not None}
        if len(following) == len(waits_for):
            break
        waits_for = following
    for first in following:
        path = [first]
        while following[path[-1]] not in path:
            path.append(following[path[-1]])
        cycle = path[path.index(following[path[-1]]) :]
        if sum(queues[name].buffer or 0 for name in cycle) <= population:
            return cycle
    return []


def _waits_for(
    network: Network, name: str, onward: dict[str, list[str]], stuck: set[str]
) -> str | None:
    """One of the `stuck` queues for which this one can wait for good."""
    queues = {queue.name: queue for queue in network.queues}
    queue, servers = queues[name], [s for s in network.servers if name in s.serves]
    targets = {k: [target for target in onward.get(k, ()) if target in stuck] for k in queues}
    places = sum((pool_size(server) or np.inf) * batch_at(server, name) for server in servers)
    if targets[name] and places >= (queue.buffer or 0):
        return targets[name][0]
    for server in servers:
        jobs = sum(queues[k].buffer or np.inf for k in server.serves if targets[k])
        if queue.patience is not None or server.count is None or jobs < pool_size(server):
            return None
    return next(targets[k][0] for k in (name, *servers[0].serves) if targets[k])


def deadlock_warning(network: Network) -> str | None:
    """A sentence on how the network can deadlock, if it can."""
    if not (cycle := deadlock_cycle(network)):
        return None
    chain = " → ".join(map(repr, [*cycle, cycle[0]]))
    return (
        f"{network.name} can deadlock by blocking, in the cycle {chain}: each of these queues can "
        "be full while its servers hold jobs that wait for the next"
    )
