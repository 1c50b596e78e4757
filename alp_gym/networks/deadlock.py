"""Deadlock by blocking and by resources: whether a network can come to it, and whether a state has.

A queue is *stuck* when it is full and no job can ever leave it. That is so when each of its jobs is
blocked by a stuck queue, or waits without patience for servers that such jobs hold, or for a stuck
resource. A resource is stuck when all of it is in use, and no job that may hold it can ever move.
The stuck ones are the largest set that meets this definition, so the search starts from all that
are full, and strikes out those that fail it.
"""

import numpy as np
from scipy.sparse import csgraph

from alp_gym.networks.derived import batch_at, blocked_routes, largest_batch, pool_size
from alp_gym.networks.description import Network
from alp_gym.networks.holding import Holding
from alp_gym.networks.layout import Layout
from alp_gym.support.arrays import Bools, Ints


def deadlocked(network: Network, layout: Layout, holding: Holding, states: Ints) -> Bools:
    """Whether some queue or resource is stuck in each state."""
    lengths = dict(zip((q.name for q in network.queues), states.T, strict=False))
    full = {q.name: lengths[q.name] == q.buffer for q in network.queues if q.when_full == "block"}
    taken = {r.name: states[:, layout.stocks[r.name]] >= pool_size(r) for r in network.resources}
    while True:
        before = sum(int(mask.sum()) for mask in (*full.values(), *taken.values()))
        blocked = {name: np.zeros(len(states), np.int64) for name in lengths}
        held = {s.name: np.zeros(len(states), np.int64) for s in network.servers}
        for block in layout.blocks:
            for_good = states[:, block.variable] * full[block.target]
            blocked[block.queue] += for_good
            held[block.server.name] += (
                for_good if largest_batch(block.server) == 1 else for_good > 0
            )
        for queue in network.queues:
            name, lacks, stays = queue.name, holding.lacks(queue.name), queue.patience is None
            servers = [server for server in network.servers if name in server.serves]
            unserved = np.all([held[s.name] >= (pool_size(s) or np.inf) for s in servers], axis=0)
            lacking = states[:, layout.gates[name]] if lacks else 0
            holders_stay = (blocked[name] + lacking == lengths[name]) | (unserved & stays)
            kept_out = np.any([unserved, *(taken[resource] for resource in lacks)], axis=0)
            all_stay = holders_stay & ((lacking == 0) | (kept_out & stays))
            if name in full:
                full[name] &= all_stay
            for resource in holding.needed[name] | holding.shared[name]:
                taken[resource] &= holders_stay if resource in lacks else all_stay
        stuck = [np.zeros(len(states), bool), *full.values(), *taken.values()]
        if sum(int(mask.sum()) for mask in stuck) == before:
            return np.asarray(np.any(stuck, axis=0))


def resource_cycle(network: Network) -> list[str]:
    """Resources, and perhaps queues that block, whose jobs can wait for one another; or none.

    It does not count jobs, and so errs on the side of a warning.
    """
    if not network.resources:
        return []
    holding, onward = Holding(network), blocked_routes(network.queues)
    names = [*(one.name for one in network.resources), *(queue.name for queue in network.queues)]
    first_queue, waits = len(network.resources), np.zeros((len(names), len(names)), bool)
    for k, queue in enumerate(network.queues, first_queue):
        lacks, has = (
            holding.lacks(queue.name),
            holding.needed[queue.name] | holding.shared[queue.name],
        )
        beside = (s.serves for s in network.servers if queue.name in s.serves and s.count)
        targets = {to for name in {queue.name}.union(*beside) for to in onward.get(name, ())}
        for_room = [names.index(target, first_queue) for target in targets]
        for_resources = [names.index(name) for name in lacks if queue.patience is None]
        waits[k, for_room + for_resources] = True
        for name in has:
            waits[names.index(name), for_room + for_resources * (name not in lacks)] = True
    groups = csgraph.connected_components(waits, connection="strong")[1]
    for group in groups[:first_queue]:
        if len(members := np.flatnonzero(groups == group)) > 1:
            return [names[k] for k in members]
    return []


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
    if cycle := resource_cycle(network):
        return (
            f"{network.name} can deadlock over {' and '.join(map(repr, cycle))}: the jobs that "
            "hold all of one of these can wait for another"
        )
    if not (cycle := deadlock_cycle(network)):
        return None
    chain = " → ".join(map(repr, [*cycle, cycle[0]]))
    return (
        f"{network.name} can deadlock by blocking, in the cycle {chain}: each of these queues can "
        "be full while its servers hold jobs that wait for the next"
    )
