"""Roughly how long a network's queues remember their start. No shorter simulation can settle."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csgraph

from alp_gym.networks import derived
from alp_gym.networks.description import Network, queue_numbers, routing_matrix, streams
from alp_gym.networks.distributions import EXPONENTIAL
from alp_gym.networks.load import Load, availability
from alp_gym.networks.schedules import long_run
from alp_gym.support.arrays import Floats

HIGHEST_LOAD = 0.9
"""Nearer to 1, buffers and patience may bound a queue, and the load says little of its length."""
_NEGLIGIBLE = 1e-3
"""A server that is down for a smaller share of its time is taken as one that never fails."""


def mean_stays(network: Network, load: Load) -> Floats:
    """The mean time of a job at each queue, or 0 where none comes.

    At c servers with the load ρ, it waits for about ρ / (c (1 − ρ)) times its own service, as in
    M/M/c under heavy traffic, unless its buffer or its patience ends that sooner.
    """
    number = queue_numbers(network)
    jobs, flows = np.zeros(len(number)), iter(load.flows.tolist())
    for server, busy in zip(network.servers, np.minimum(load.servers, HIGHEST_LOAD), strict=True):
        for (name, rate), flow in zip(server.serves.items(), flows, strict=False):
            queue, service = network.queues[number[name]], 1 / rate if rate else 0.0
            ahead = min(busy / (1 - busy), math.inf if queue.buffer is None else queue.buffer)
            wait = min(
                service * ahead / max(derived.on_duty(server), 1), queue.patience or math.inf
            )
            setup = max(derived.turn_values(server.setup_time), default=0.0)
            jobs[number[name]] += flow * (service + setup + wait)
    return np.asarray(jobs / np.where(load.throughput > 0, load.throughput, 1.0))


def memories(network: Network, load: Load) -> Floats:
    """For each queue, the longest of these times, at it and at the queues that feed it: a job's
    stay, a server's time from one failure to the next, and that between arrivals that are not
    Poisson, which all runs begin in step."""
    number = queue_numbers(network)
    slow: list[tuple[Iterable[str], float]] = [
        (server.serves, (server.time_to_failure or 0.0) + server.repair_time)
        for server in network.servers
        if availability(server) < 1 - _NEGLIGIBLE
    ]
    slow += [
        (derived.entries(stream), 1 / long_run(stream.arrival))
        for stream in streams(network)
        if stream.distribution != EXPONENTIAL and long_run(stream.arrival)
    ]
    own, routes = mean_stays(network, load), routing_matrix(network) > 0
    for k, queue in enumerate(network.queues):
        routes[k, [number[name] for name in queue.abandon_to]] = True
    slow += [  # the load leaves out jobs that abandoned, and so their time at a queue of their own
        ([name], 1 / rate)
        for server in network.servers
        for name, rate in server.serves.items()
        if rate and any(name in queue.abandon_to for queue in network.queues)
    ]
    for names, time in slow:
        np.maximum.at(own, [number[name] for name in names], time)
    feeds = np.isfinite(csgraph.shortest_path(routes, unweighted=True))
    return np.asarray((own[:, None] * feeds).max(axis=0))
