"""Seeded random Markov networks that have a decision to take, and are small enough to solve.

    python scripts/random_networks.py SEED > network.json

A seed first draws the number of queues, the load, a number of states to aim for, and which keys to
use. It then draws networks of that kind until one has a decision, cannot deadlock, and is small
enough. Only sizes decide that, so a seed gives the same network on any machine.

In an open network one job arrives per unit of time. Its load is that of the busiest pool if no job
is lost and the work is split at best. A closed network has a delay, whose rate sets the load.
"""

import argparse
import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from network_draft import Draft, Recipe, rounded
from scipy import optimize

from alp_gym import Network, Server
from alp_gym.models.protocol import count_states
from alp_gym.networks import derived
from alp_gym.networks.deadlock import deadlock_cycle
from alp_gym.networks.description import is_closed
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel

CHANCES = {
    "closed": 0.14,
    "routes": 0.8,
    "rework": 0.3,
    "pools": 0.35,
    "shared": 0.4,
    "costs": 0.75,
    "patience": 0.25,
    "waiting_cost": 0.2,
    "sources": 0.3,
    "dispatch": 0.3,
    "may_reject": 0.25,
    "blocking": 0.25,
    "no preemption": 0.25,
    "switch_cost": 0.15,
    "setup_time": 0.15,
    "breakdowns": 0.2,
    "delay": 0.12,
    "batch arrivals": 0.2,
    "batch servers": 0.15,
    "free drops": 0.08,
}
"""How often a seed asks for each feature. One that does not fit the network is left out."""
LOADS = 0.6, 0.95
STATES = 1_000, 200_000
MOST_WORK = 6e6
"""The limit on `_work`, which keeps the exact solver to about ten seconds."""
_LEAST_ROOM, _MOST_ROOM = 3, 80
"""The range of a typical buffer, and of the jobs in a closed network."""


def _at_pace(server: Server, factor: float) -> Server:
    """The server with all that it does this many times as fast."""
    times = ("setup_time", "time_to_failure", "repair_time")
    return replace(
        server,
        serves={name: rounded(rate * factor) for name, rate in server.serves.items()},
        **{key: rounded(getattr(server, key) / factor) for key in times if getattr(server, key)},
    )


def load_of(network: Network) -> float:
    """The load of the bottleneck under the best split of the work."""
    return float(offered_load(network).servers.max())


def _loaded(network: Network, load: float, rng: np.random.Generator) -> Network:
    """The network at this load, with its other pools not far behind the bottleneck."""

    def paced(factors: Any, delay: float = 1.0) -> Network:
        pairs = zip(network.servers, np.broadcast_to(factors, len(network.servers)), strict=True)
        return replace(network, servers=[_at_pace(s, f if s.count else delay) for s, f in pairs])

    if is_closed(network):
        network = paced(1.0, delay=1e3)  # the servers alone then limit the flow
    else:
        total = sum(map(derived.job_rate, [*network.queues, *network.sources]))
        slowed = {
            kind: [replace(one, arrival=rounded(one.arrival / total)) for one in ones]
            for kind, ones in (("queues", network.queues), ("sources", network.sources))
        }
        network = replace(network, **slowed)
    loads = offered_load(network).servers
    loads = np.where(loads > 0.02 * loads.max(), loads, loads.max())  # a spare pool stays spare
    network = paced(loads / rng.uniform(0.75, 1, len(loads)))
    if not is_closed(network):
        return paced(load_of(network) / load)

    def excess(exponent: float) -> float:
        return load_of(paced(1.0, math.exp(exponent))) - load

    if excess(0.0) <= 0:  # it has too few jobs to keep its servers so busy
        return network
    return paced(1.0, math.exp(optimize.brentq(excess, -20.0, 0.0, xtol=1e-4)))


def _has_decision(network: Network) -> bool:
    """Whether there is more to decide than the cµ rule is known to settle."""
    keys = set(keys_in(network))
    chooses = any(len(server.serves) > 1 for server in network.servers)
    hard = {"routes", "shared", "patience", "switch_cost", "setup_time", "batch servers"}
    return bool(keys & {"dispatch", "may_reject"} or (chooses and keys & hard))


def _is_connected(network: Network) -> bool:
    """Whether routes, sources and servers join all the queues, so that it is one problem."""
    links = [{queue.name, *queue.next, *queue.dispatch} for queue in network.queues]
    links += [{*source.next, *source.dispatch} for source in network.sources]
    links += [set(server.serves) for server in network.servers]
    reached = links[0]
    for _ in network.queues:
        reached = reached.union(*(link for link in links if link & reached))
    return len(reached) == len(network.queues)


def _work(model: NetworkModel, states: float) -> float:
    """A rough measure of the exact solver's effort.

    It weighs only the actions that differ in a state, and those grow far more slowly than the joint
    actions. The successors of each grow with the number of queues.
    """
    return states * math.sqrt(model.n_actions) * len(model.network.queues)


def _most_states(network: Network) -> int:
    """A bound on the number of states that needs no list of them."""
    sizes, n = [bound + 1 for bound in NetworkModel(network).bounds], len(network.queues)
    jobs = sum(queue.start for queue in network.queues)
    lengths = math.comb(jobs + n - 1, jobs) if is_closed(network) else math.prod(sizes[:n])
    return lengths * math.prod(sizes[n:])


def _sized(draft: Draft, wanted: float, share: float) -> Network | None:
    """The draft with as much room as the wanted states and the limit on the work allow."""

    def measured(room: float) -> tuple[Network, float, float]:
        model = NetworkModel(draft.network(room))
        states = count_states(model)
        return model.network, states, _work(model, states)

    most_states, most_work = share * STATES[1], share * MOST_WORK
    room, dimensions = _LEAST_ROOM * (1 + draft.closed), len(draft.names) - draft.closed
    network = draft.network(room)
    if deadlock_cycle(network) or not (_has_decision(network) and _is_connected(network)):
        return None
    if _most_states(network) > 20 * most_states:
        return None  # its states would take long even to count
    network, states, work = measured(room)
    if states > most_states or work > most_work:
        return None
    while states < wanted and room < _MOST_ROOM:
        growth = min(wanted / states, most_work / work, 16.0) ** (1 / dimensions)
        room = min(room * max(growth, 1.04), _MOST_ROOM)
        larger = measured(room)
        if larger[1] > most_states or larger[2] > most_work:
            break
        network, states, work = larger
    fits = states >= math.sqrt(share) * STATES[0] and not deadlock_cycle(network)
    return network if fits else None


def random_network(seed: int, share: float = 1.0, most_queues: int = 7) -> Network:
    """The network of a seed, within a share of the limits on its size. Seeds in a row have from 2
    to the most queues."""
    rng = np.random.default_rng(seed)
    load = round(rng.uniform(LOADS[0] + 0.005, LOADS[1] - 0.005), 3)
    states = math.exp(rng.uniform(*np.log([STATES[0], share * STATES[1]])))
    while True:
        features = frozenset(name for name, chance in CHANCES.items() if rng.random() < chance)
        recipe = Recipe(2 + seed % (most_queues - 1), load, states, features)
        for _ in range(10):
            if network := _sized(Draft(recipe, rng), states, share):
                if not load_of(network) > 0:  # no job needs a pool, so no pace gives it a load
                    continue
                network = _loaded(network, load, rng)
                if abs(load_of(network) - load) < 0.005:
                    return replace(network, name=f"random-{seed}")


def keys_in(network: Network) -> list[str]:
    """The features that a network has, by their names in `CHANCES`."""
    queues, streams = network.queues, [*network.queues, *network.sources]
    pools = [server for server in network.servers if server.count]
    served = [name for server in pools for name in server.serves]
    place, closed = {queue.name: k for k, queue in enumerate(queues)}, is_closed(network)
    found = {
        "closed": closed,
        "routes": any(queue.next or queue.dispatch for queue in queues),
        "rework": any(closed <= place[to] < place[q.name] for q in queues for to in q.next),
        "pools": any(server.count != 1 for server in pools),
        "shared": len(set(served)) < len(served),
        "costs": len({queue.cost for queue in queues} - {0}) > 1,
        "patience": any(queue.patience for queue in queues),
        "waiting_cost": any(queue.waiting_cost for queue in queues),
        "sources": bool(network.sources),
        "dispatch": any(part.dispatch for part in streams),
        "may_reject": any(part.may_reject for part in streams),
        "blocking": any(queue.when_full == "block" for queue in queues),
        "no preemption": not all(server.preemptive for server in pools),
        "switch_cost": any(server.switch_cost for server in pools),
        "setup_time": any(server.setup_time for server in pools),
        "breakdowns": any(server.time_to_failure for server in pools),
        "delay": len(pools) < len(network.servers),
        "batch arrivals": any(part.batch != 1 for part in streams),
        "batch servers": any(server.batch != 1 for server in pools),
        "free drops": not closed and not any(queue.rejection_cost for queue in queues),
    }
    return [name for name, present in found.items() if present]


def as_file(network: Network) -> str:
    """The text of the network's JSON file."""
    content = asdict(network)
    for server in content["servers"]:
        server["count"] = server["count"] or "inf"
    return json.dumps(content, indent=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seed", type=int, metavar="SEED")
    print(as_file(random_network(parser.parse_args().seed)))
