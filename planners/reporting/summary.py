"""Networks in words and tables, for the terminal and the page."""

import math
from collections.abc import Collection, Sequence
from dataclasses import MISSING, fields
from typing import Any

from alp_gym.networks.description import Network
from alp_gym.networks.load import offered_load
from alp_gym.networks.parts import Queue, Server

_MAX_COUNTED_QUEUES = 400
"""With many more, the number of states can exceed the 4,300 digits that Python will write."""


def count_states(network: Network) -> int | None:
    """The number of states, or None when a queue is unbounded."""
    sizes = [queue.buffer + 1 for queue in network.queues if queue.buffer is not None]
    return math.prod(sizes) if len(sizes) == len(network.queues) else None


def headline(network: Network) -> str:
    """The network's name, size and kind of time, in one line."""
    n_states = count_states(network)
    if n_states is None:
        states = "infinitely many"
    elif n_states < 10**15:
        states = f"{n_states:,}"
    else:
        states = f"about 10^{math.log10(n_states):.0f}"
    n_servers = sum(server.count for server in network.servers)
    sizes = f"{len(network.queues)} queues, {n_servers} servers"
    literal = ", literal dynamics" if network.dynamics == "literal" else ""
    return f"{network.name}: {sizes}, {network.time} time{literal}, {states} states"


def facts(network: Network) -> dict[str, Any]:
    """The network's keys, with its throughputs, loads, bottleneck and size, as plain values."""
    load = offered_load(network)
    queues = zip(network.queues, load.throughput.tolist(), strict=True)
    servers = zip(network.servers, load.servers.tolist(), strict=True)
    return {
        "name": network.name,
        "time": network.time,
        "states": count_states(network) if len(network.queues) < _MAX_COUNTED_QUEUES else None,
        "queues": [{**vars(queue), "throughput": flow} for queue, flow in queues],
        "servers": [{**vars(server), "load": share} for server, share in servers],
        "bottleneck": [
            server.name
            for server, share in zip(network.servers, load.servers, strict=True)
            if share >= load.servers.max() - 1e-6
        ],
    }


def queue_table(network: Network, throughputs: Sequence[float]) -> list[list[str]]:
    """A header, and a row of text for each queue, with the rate at which jobs pass through it."""
    more = _keys_in_use(network.queues, apart_from={"next", "arrival", "buffer", "cost"})
    rows = [["queue", "then", "arrival", "throughput", "buffer", "cost", *more]]
    for queue, throughput in zip(network.queues, throughputs, strict=True):
        rates = [f"{queue.arrival:.4g}", f"{throughput:.4g}"]
        others = [_cell(getattr(queue, key)) for key in more]
        buffer, cost = _cell(queue.buffer), f"{queue.cost:g}"
        rows.append([queue.name, _routes_in_words(queue), *rates, buffer, cost, *others])
    return rows


def server_table(network: Network, loads: Sequence[float]) -> list[list[str]]:
    """A header, and a row of text for each server, with its load."""
    more = _keys_in_use(network.servers, apart_from={"serves", "count"})
    rows = [["server", "serves", "count", "load", *more]]
    for server, load in zip(network.servers, loads, strict=True):
        serves = ", ".join(f"{name} at {rate:.4g}" for name, rate in server.serves.items())
        others = [_cell(getattr(server, key)) for key in more]
        rows.append([server.name, serves, str(server.count), f"{load:.4g}", *others])
    return rows


def _keys_in_use(parts: Sequence[Queue | Server], apart_from: Collection[str]) -> list[str]:
    """The optional keys that differ from their default in some of these queues or servers."""
    keys = []
    for key in fields(parts[0]):
        default = key.default if key.default_factory is MISSING else key.default_factory()
        if default is MISSING or key.name in apart_from:
            continue
        if any(getattr(part, key.name) != default for part in parts):
            keys.append(key.name)
    return keys


def _cell(value: object) -> str:
    if value is None:
        return "none"
    if isinstance(value, float):
        return f"{value:g}"
    return f"{value:,}" if type(value) is int else str(value)


def _routes_in_words(queue: Queue) -> str:
    routes = {**queue.next, "(leaves)": round(1 - sum(queue.next.values()), 9)}
    return ", ".join(
        f"{name} {100 * probability:g}%" if probability < 1 else name
        for name, probability in routes.items()
        if probability > 0
    )
