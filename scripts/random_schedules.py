"""Seeded random networks with schedules, of which every other one also has a horizon.

    python scripts/random_schedules.py SEED > network.json

Each is a network of `random_networks.py` with 2 to 5 queues and at most 10,000 states, whose
arrivals and pools are then given schedules. The period is the time in which 30 to 120 jobs arrive.
"""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
from random_networks import as_file, random_network

from alp_gym import Network
from alp_gym.networks.description import is_closed

_SHARE_OF_SIZE, _MOST_QUEUES = 0.05, 5
_HOURS = 24
"""Schedules change only at whole multiples of the period divided by this."""
_FURTHER_SEEDS = 12 * 10**6
"""The distance to the next seed to try, which has as many queues."""


def scheduled_network(seed: int) -> tuple[Network, str | None]:
    """The network of a seed, and for an odd seed a horizon of a quarter to a whole period."""
    rng = np.random.default_rng([seed, 1])
    drawn = 12 * seed + seed // 2  # so each number of queues comes with and without a horizon
    while is_closed(network := random_network(drawn, _SHARE_OF_SIZE, _MOST_QUEUES)):
        drawn += _FURTHER_SEEDS
    hour = float(rng.choice([1.25, 2.5, 5.0]))

    def schedule(hours: Any, levels: Any) -> dict[str, Any]:
        steps = zip((hour * hours).tolist(), levels, strict=True)
        return {"period": _HOURS * hour, "from": dict(steps)}

    def with_rushes(stream: Any) -> Any:
        """Two to four levels that differ by up to a factor of 6, and keep the mean."""
        if not stream.arrival:
            return stream
        hours = np.sort(rng.choice(_HOURS, rng.integers(2, 5), replace=False))
        levels = rng.permutation(np.geomspace(1, rng.uniform(2, 6), len(hours)))
        levels *= stream.arrival * _HOURS / (np.diff(hours, append=hours[0] + _HOURS) @ levels)
        return replace(stream, arrival=schedule(hours, levels.round(4).tolist()))

    def with_shifts(server: Any) -> Any:
        """Half of the pools have one server fewer for two to six hours."""
        if not server.count or rng.random() < 0.5:
            return server
        hours = (rng.integers(_HOURS) + np.array([0, rng.integers(2, 7)])) % _HOURS
        return replace(server, count=schedule(hours, [server.count - 1, server.count]))

    network = replace(
        network,
        name=f"scheduled-{seed}",
        queues=[*map(with_rushes, network.queues)],
        sources=[*map(with_rushes, network.sources)],
        servers=[*map(with_shifts, network.servers)],
    )
    length, begins = hour * rng.integers(_HOURS // 4, _HOURS + 1), hour * rng.integers(_HOURS)
    return network, f"{length:g} from {begins:g}" if seed % 2 else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seed", type=int, metavar="SEED")
    print(as_file(scheduled_network(parser.parse_args().seed)[0]))
