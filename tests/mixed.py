"""Seeded random networks that mix the keys, and policies to try on them."""

from dataclasses import replace

import numpy as np

from alp_gym import Network, Queue, Server, Source
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy


def mixed_network(seed):
    """Two or three short queues. Routes lead only onwards, so that blocking needs no cycle."""
    rng = np.random.default_rng(seed)
    names = [f"q{k}" for k in range(rng.integers(2, 4))]

    def sometimes(chance, **keys):
        return keys if rng.random() < chance else {}

    def rate(low=0.5, high=2.0):
        return float(rng.uniform(low, high))

    queues = []
    for k, name in enumerate(names):
        later = names[k + 1 :]
        keys = {"buffer": int(rng.integers(1, 4)), "cost": rate(), "rejection_cost": rate(0, 5)}
        keys |= sometimes(0.3, patience=rate(1, 3), abandonment_cost=rate())
        keys |= sometimes(0.3, waiting_cost=rate()) | sometimes(0.5 * (k > 0), when_full="block")
        if k == 0 or rng.random() < 0.4:
            keys |= {"arrival": rate(0.2, 0.8)} | sometimes(0.3, may_reject=True)
            keys |= sometimes(0.3, batch={1: 0.6, 2: 0.4})
        if later:
            keys |= sometimes(0.3, dispatch=later) or {
                "next": {str(rng.choice(later)): rate(0.3, 1)}
            }
        queues.append(Queue(name, **keys))
    way = sometimes(0.5, dispatch=names[:2]) or {"next": dict.fromkeys(names[:2], 0.5)}
    way |= sometimes(0.4, may_reject=True, rejection_cost=rate()) | sometimes(0.3, batch=2)
    sources = [Source("outside", rate(0.2, 0.6), **way)] * int(rng.random() < 0.5)

    servers, served = [], names
    if rng.random() < 0.25:
        servers, served = [Server("delay", {names[-1]: rate()}, count=np.inf)], names[:-1]
    for s, own in enumerate([served] if rng.random() < 0.5 else [served[:2], served[-1:]]):
        keys = sometimes(0.3, count=2) | sometimes(0.4, preemptive=False) | sometimes(0.2, batch=2)
        keys |= sometimes(0.25, switch_cost=rate()) | sometimes(0.25, setup_time=rate(0.1, 0.6))
        keys |= sometimes(0.3, time_to_failure=rate(3, 9), repair_time=rate())
        servers.append(Server(f"s{s}", {name: rate() for name in own}, **keys))
    return Network(queues, servers, sources=sources)


def small_models(count, most_pairs=40_000):
    """The first mixed networks that are small, and cannot deadlock."""
    models = (NetworkModel(mixed_network(seed)) for seed in range(10**6))
    small = (
        m for m in models if not m.may_deadlock and count_states(m) * m.n_actions <= most_pairs
    )
    return [next(small) for _ in range(count)]


def erratic_policy(model, seed=0):
    """In each state, random odds on all actions: it idles, switches and rejects at whim."""
    odds = np.random.default_rng(seed).random((int(count_states(model)), model.n_actions)) ** 4
    return TablePolicy(Domain.of(model), odds / odds.sum(axis=1, keepdims=True))


def timed_network(seed, schedules):
    """A mixed network, some of whose times have other distributions, and perhaps schedules."""
    rng, network = np.random.default_rng([seed, 1]), mixed_network(seed)
    shapes = ["deterministic", {"kind": "gamma", "cv": 0.6}, {"kind": "uniform", "cv": 0.5}]
    times = {
        "distribution": "arrival",
        "patience_distribution": "patience",
        "setup_distribution": "setup_time",
        "failure_distribution": "time_to_failure",
        "repair_distribution": "repair_time",
    }

    def timed(part):
        keys = {
            key: shapes[rng.integers(3)]
            for key, time in times.items()
            if hasattr(part, key) and getattr(part, time, True) and rng.random() < 0.6
        }
        for key in ("arrival", "count"):
            if schedules and (level := getattr(part, key, None)) and rng.random() < 0.6:
                keys[key] = {"period": int(rng.choice([4, 6])), "from": {1: level, 3: 0}}
        return replace(part, **keys)

    parts = ("queues", "servers", "sources")
    return replace(network, **{p: list(map(timed, getattr(network, p))) for p in parts})
