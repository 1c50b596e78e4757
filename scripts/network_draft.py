"""A random network while it is being drawn, before it has its load and its buffers."""

import math
from typing import Any, NamedTuple

import numpy as np

from alp_gym import Network, Queue, Server, Source

Keys = dict[str, Any]


class Recipe(NamedTuple):
    """What a seed asks for."""

    queues: int
    load: float
    states: float
    features: frozenset[str]


class Draft:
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
        return rounded(math.exp(self.rng.uniform(math.log(low), math.log(high))))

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
            return keys | {"rejection_cost": rounded(keys["rejection_cost"] * cost * scale)}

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


def rounded(value: float) -> float:
    """Four digits keep a network's file readable, and hide the last bits of a linear program."""
    return float(f"{value:.4g}")
