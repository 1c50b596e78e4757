"""Networks and comparisons in words, for the terminal and the page."""

import math
from typing import Any

from alp_gym.evaluation.comparison import Comparison
from alp_gym.networks.description import Network
from alp_gym.networks.load import offered_load
from alp_gym.support.text import with_error


def count_states(network: Network) -> int | None:
    """None when a queue is unbounded."""
    buffers = [queue.buffer for queue in network.queues]
    return None if None in buffers else math.prod(int(buffer or 0) + 1 for buffer in buffers)


def headline(network: Network) -> str:
    """The network in a line."""
    n = count_states(network)
    states = (
        "infinitely many"
        if n is None
        else f"{n:,}"
        if n < 10**15
        else f"about 10^{math.log10(n):.0f}"
    )
    sizes = (
        f"{len(network.queues)} queues, {sum(server.count for server in network.servers)} servers"
    )
    literal = ", literal dynamics" * (network.dynamics == "literal")
    return f"{network.name}: {sizes}, {network.time} time{literal}, {states} states"


def facts(network: Network) -> dict[str, Any]:
    """Routes, loads and size, as plain values."""
    load = offered_load(network)
    loads, flows = load.servers.tolist(), load.throughput.tolist()
    return {
        "name": network.name,
        "time": network.time,
        "states": count_states(network) if len(network.queues) < 400 else None,
        "queues": [
            {**vars(q), "throughput": f} for q, f in zip(network.queues, flows, strict=True)
        ],
        "servers": [{**vars(s), "load": x} for s, x in zip(network.servers, loads, strict=True)],
        "bottleneck": [
            s.name for s, x in zip(network.servers, loads, strict=True) if x >= max(loads) - 1e-6
        ],
    }


def verdict(results: Comparison, rules: list[str], name: str) -> str:
    """One sentence on how a policy fares against the best of the rules."""
    own = results[name]
    if not own.stable:
        return f"Under {name} the queues grow without end."
    sentence = (
        f"The {name} policy has an average loss of {with_error(own.average_loss, own.half_width)}"
    )
    sentence += f" and drops {own.drop_share:.1%} of jobs" * any(
        r.drop_share for r in results.values()
    )
    rival = min(rules, key=lambda rule: results[rule].average_loss)
    gain, error = results.difference(rival, name)
    if not results[rival].stable:
        return f"{sentence}, while no standard rule keeps the queues finite."
    if abs(gain) <= error or not results[rival].average_loss:
        return f"{sentence}, which cannot be told apart from the best standard rule, {rival}."
    share, side = abs(gain / results[rival].average_loss), "below" if gain > 0 else "above"
    drops = f", which drops {results[rival].drop_share:.1%}" * (results[rival].drop_share > 0)
    return f"{sentence}: {share:.1%} {side} the best standard rule, {rival}{drops}."
