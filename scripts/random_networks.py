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
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from alp_gym import Network, Queue, Server, Source
from alp_gym.models.protocol import count_states
from alp_gym.networks import parts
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

Keys = dict[str, Any]


class Recipe(NamedTuple):
    """What a seed asks for."""

    queues: int
    load: float
    states: float
    features: frozenset[str]


class _Draft:
    """A network while it is being drawn: the keys of each part, with queues by name."""

    def __init__(self, recipe: Recipe, rng: np.random.Generator) -> None:
        self.rng, self.wants = rng, recipe.features
        self.names = [f"q{k + 1}" for k in range(recipe.queues)]
        self.closed = "closed" in self.wants and recipe.queues > 2
        self.queues: dict[str, Keys] = {name: {} for name in self.names}
        self.sources: list[Keys] = []
        self.servers: list[Keys] = []
        self.delay: str | None = None
        if self.closed:
            self.delay = self.names[0]
        elif "delay" in self.wants and recipe.queues > 2:
            self.delay = self._pick(self.names)[0]
        self.waiting = [name for name in self.names if name != self.delay]
        at_door = "dispatch" in self.wants and (recipe.queues < 3 or rng.random() < 0.5)
        self.has_source = not self.closed and ("sources" in self.wants or at_door)
        self._draw_routes()
        if not self.closed:
            self._draw_arrivals()
        self._draw_servers()
        self._draw_server_keys()
        self._draw_queue_keys()

    def _between(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return _rounded(math.exp(self.rng.uniform(math.log(low), math.log(high))))

    def _pick(self, options: list[Any], count: int = 1) -> list[Any]:
        return [options[i] for i in sorted(self.rng.permutation(len(options))[:count])]

    def _some(self, feature: str, options: list[Any], chance: float = 0.3) -> list[Any]:
        """The parts that get a feature: at least one, if the recipe asks for it."""
        if feature not in self.wants or not options:
            return []
        return self._pick(options, 1 + self.rng.binomial(len(options) - 1, chance))

    def _split(self, targets: list[str], total: float = 1.0) -> dict[str, float]:
        first = round(total * self.rng.uniform(0.3, 0.7), 2) if targets[1:] else total
        return dict(zip(targets, [first, round(total - first, 2)], strict=False))

    def _draw_routes(self) -> None:
        """Routes lead onwards, but for rework and the way back to a closed network's delay.

        The queues of a dispatch stand side by side, so that neither is a mere detour.
        """
        for k, name in enumerate(self.names):
            later = self.names[max(k + 1, 2 * self.has_source) :]
            if self.closed:
                skips = self._pick([*later[1:], self.names[0]]) if later else []
                fork = skips if self.rng.random() < 0.5 else []
                self.queues[name]["next"] = self._split([(later or self.names)[0], *fork])
            elif later and "routes" in self.wants and self.rng.random() < 0.7:
                targets = self._pick(later[:3], 1 + (self.rng.random() < 0.3))
                total = 1.0 if self.rng.random() < 0.6 else round(self.rng.uniform(0.5, 0.9), 2)
                self.queues[name]["next"] = self._split(targets, total)
        forks = list(range(self.has_source, len(self.names) - 2))
        if not self.has_source or self.rng.random() < 0.3:
            for k in self._some("dispatch", forks, 0.0):
                name, one, other = self.names[k : k + 3]
                self.queues[name] = {"dispatch": [one, other]}
                self.queues[one] = dict(self.queues[other])
        by_chance = [name for name in self.waiting[1:] if "dispatch" not in self.queues[name]]
        for name in self._some("rework", by_chance, 0.1):
            (back,) = self._pick(self.waiting[: self.waiting.index(name)])
            share = round(self.rng.uniform(0.1, 0.3), 2)
            onward = self.queues[name].get("next", {})
            self.queues[name]["next"] = {k: p * (1 - share) for k, p in onward.items()}
            self.queues[name]["next"][back] = share

    def _fed(self) -> list[str]:
        """The queues that an earlier queue sends jobs to."""
        return [
            name
            for k, name in enumerate(self.names)
            for feeders in [[self.queues[earlier] for earlier in self.names[:k]]]
            if any(name in keys.get("next", keys.get("dispatch", ())) for keys in feeders)
        ]

    def _draw_arrivals(self) -> None:
        """A queue that no earlier one feeds has arrivals, which may come from a source."""
        fed = self._fed()
        entries = [name for name in self.names if name not in fed or self.rng.random() < 0.2]
        if self.has_source:
            targets = entries[: 2 + (self.rng.random() < 0.3)]
            chosen = "dispatch" in self.wants or self.rng.random() < 0.4
            way = {"dispatch": targets} if chosen else {"next": self._split(targets[:2])}
            self.sources = [{"name": "door", "arrival": self._between(1, 3), **way}]
            entries = [name for name in entries if name not in next(iter(way.values()))]
        for name in entries:
            self.queues[name]["arrival"] = self._between(0.5, 1.5)
        streams = [*self.sources, *(self.queues[name] for name in entries)]
        for keys in self._some("may_reject", streams):
            keys["may_reject"] = True
        for keys in self._some("batch arrivals", streams):
            keys["batch"] = self._pick([2, {1: 0.6, 2: 0.4}, {1: 0.7, 3: 0.3}])[0]

    def _draw_servers(self) -> None:
        """Queues get their servers at random, so routes re-enter. Second skills are slower."""
        n = len(self.waiting)
        most = min(4, n if "shared" in self.wants else max(1, n - 1))
        count = int(self.rng.integers(min(2, most), most + 1))
        homes = self.rng.permutation([*range(count), *self.rng.integers(count, size=n - count)])
        for s in range(count):
            own = [name for name, home in zip(self.waiting, homes, strict=True) if home == s]
            serves = {name: self._between(0.5, 2) for name in own}
            self.servers.append({"name": f"s{s + 1}", "serves": serves})
        for keys in self._some("shared", self.servers, 0.6):
            for name in self._pick([name for name in self.waiting if name not in keys["serves"]]):
                keys["serves"][name] = self._between(0.3, 1)

    def _draw_server_keys(self) -> None:
        """Times are multiples of the mean service time, until `_at_pace` scales them."""
        choosers = [keys for keys in self.servers if len(keys["serves"]) > 1]
        for keys in self._some("pools", self.servers):
            keys["count"] = int(self.rng.integers(2, 5))
        for keys in self._some("no preemption", self.servers):
            keys["preemptive"] = False
        for keys in self._some("switch_cost", choosers):
            keys["switch_cost"] = self._between(0.5, 5)
        for keys in self._some("setup_time", choosers):
            keys["setup_time"] = self._between(0.1, 0.6)
        for keys in self._some("breakdowns", self.servers, 0.15):
            repair = self._between(1, 5)
            keys |= {"repair_time": repair, "time_to_failure": repair * self._between(5, 20)}
        for keys in self._some("batch servers", self.servers, 0.0):
            keys["batch"] = int(self.rng.integers(2, 4))
        if self.delay:
            serves = {self.delay: self._between(0.5, 2)}
            self.servers.append({"name": "delay", "serves": serves, "count": math.inf})

    def _draw_queue_keys(self) -> None:
        """Buffers and the prices of drops are only factors, until `network` scales them."""
        for keys in self.queues.values():
            keys["cost"] = self._between(0.5, 4) if "costs" in self.wants else 1.0
            keys["buffer"] = self._between(0.7, 1.5)
            keys["rejection_cost"] = self._between(0.7, 2)
        waiting = [self.queues[name] for name in self.waiting]
        for keys in self._some("waiting_cost", waiting, 0.5):
            keys["waiting_cost"] = self._between(0.5, 3)
        for keys in [] if self.closed else self._some("patience", waiting, 0.5):
            keys |= {"patience": self._between(3, 20), "abandonment_cost": self._between(5, 30)}
        for name in self._some("blocking", [name for name in self._fed() if name != self.delay]):
            self.queues[name] |= {"when_full": "block", "buffer": self._between(0.3, 0.8)}
        for keys in [*self.sources, *self.queues.values()]:
            if keys.get("may_reject"):
                keys["rejection_cost"] = self._between(10, 40)

    def network(self, room: float) -> Network:
        """The network with buffers of about this size, or if it is closed with so many jobs.

        A drop costs about as much as holding full buffers for the time between two arrivals, which
        is more than it saves. Turning a job away costs less, so that it is worth weighing.
        """
        cost = float(np.mean([keys["cost"] for keys in self.queues.values()]))
        streams = [*self.sources, *self.queues.values()]
        free = "free drops" in self.wants and not any("may_reject" in keys for keys in streams)

        def priced(keys: Keys) -> Keys:
            if "rejection_cost" not in keys:
                return keys
            scale = 1 if "may_reject" in keys else room * len(self.names) * (not free)
            return keys | {"rejection_cost": _rounded(keys["rejection_cost"] * cost * scale)}

        queues = []
        for name, drawn in self.queues.items():
            keys = priced(drawn) | {"buffer": max(2, round(room * drawn["buffer"]))}
            if self.closed:
                keys["rejection_cost"] = 0.0
                keys["buffer"] = max(2, keys["buffer"] // 3) if "when_full" in keys else None
                keys |= {"start": round(room), "cost": 0.0} if name == self.delay else {}
            queues.append(Queue(name, **keys))
        sources = [Source(**priced(keys)) for keys in self.sources]
        return Network(queues, [Server(**keys) for keys in self.servers], sources=sources)


def _rounded(value: float) -> float:
    """Four digits keep a network's file readable, and hide the last bits of a linear program."""
    return float(f"{value:.4g}")


def _at_pace(server: Server, factor: float) -> Server:
    """The server with all that it does this many times as fast."""
    times = ("setup_time", "time_to_failure", "repair_time")
    return replace(
        server,
        serves={name: _rounded(rate * factor) for name, rate in server.serves.items()},
        **{key: _rounded(getattr(server, key) / factor) for key in times if getattr(server, key)},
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
        total = sum(map(parts.job_rate, [*network.queues, *network.sources]))
        slowed = {
            kind: [replace(one, arrival=_rounded(one.arrival / total)) for one in ones]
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


def _sized(draft: _Draft, wanted: float, share: float) -> Network | None:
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
            if network := _sized(_Draft(recipe, rng), states, share):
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
        "batch servers": any(server.batch > 1 for server in pools),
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
