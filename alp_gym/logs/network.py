"""The network that some visits suggest, in hours."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from alp_gym.logs import demand, order, staff, times
from alp_gym.logs.demand import HOUR, Calendar
from alp_gym.logs.records import Visits
from alp_gym.networks.description import Network
from alp_gym.networks.distributions import EXPONENTIAL
from alp_gym.networks.keys import BY_QUEUE
from alp_gym.networks.parts import Queue, Server
from alp_gym.networks.units import time_in_words
from alp_gym.support.arrays import Floats

RULE_NAME = "as in the log"


def with_served_queues(visits: Visits) -> Visits:
    """The visits to the queues at which some job was served, which are numbered anew by their
    size."""
    sizes = np.bincount(visits.queue[visits.served], minlength=len(visits.queues))
    kept = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return renumbered(visits, [visits.queues[k] for k in kept])


def renumbered(visits: Visits, queues: list[str]) -> Visits:
    """The visits to these queues alone. A route to any other leaves."""
    number = np.array(
        [*(queues.index(q) if q in queues else -1 for q in visits.queues), -1], np.int32
    )
    visits = replace(
        visits, queue=number[visits.queue], following=number[visits.following], queues=queues
    )
    return visits if (visits.queue >= 0).all() else visits.only(visits.queue >= 0)


def _seconds(time: float) -> str:
    return time_in_words(time, "s", digits=4)


def _routes(visits: Visits, chosen: Any) -> dict[str, float]:
    """The shares are rounded down, so that they never sum to more than 1."""
    following = visits.following[chosen]
    counts = np.bincount(following[following >= 0], minlength=len(visits.queues))
    shares = counts * 10**4 // max(len(following), 1)
    shares[counts.argmax()] += (10**4 - shares.sum()) * bool(counts.sum() == len(following) > 0)
    return {visits.queues[k]: shares[k] / 10**4 for k in np.flatnonzero(shares).tolist()}


def _queue(visits: Visits, k: int, arrival: Any, target: float | None) -> Queue:
    own, keys = visits.queue == k, dict[str, Any]()
    waits = (visits.waited_until - visits.arrived)[own]
    if found := times.patience(waits, ~visits.served[own], visits.tick):
        keys = {"patience": _seconds(found[0]), "patience_distribution": found[1]}
        keys["abandon_to"] = _routes(visits, own & ~visits.served)
    return Queue(
        visits.queues[k],
        arrival,
        next=_routes(visits, own & visits.served),
        target_wait=target,
        **keys,
    )


def _server(visits: Visits, pool: staff.Pool, name: str) -> Server:
    lengths, serves, shapes = visits.ended - visits.began, {}, {}
    for k in pool.queues:
        own = lengths[pool.visits & (visits.queue == k)]
        serves[visits.queues[k]] = _seconds(max(own.mean(), visits.tick / 2))
        shapes[visits.queues[k]] = times.measured(own)
    shapes = {queue: shape for queue, shape in shapes.items() if shape != EXPONENTIAL}
    distribution = (
        {BY_QUEUE: shapes}
        if len(serves) > 1 and shapes
        else next(iter(shapes.values()), EXPONENTIAL)
    )
    rates: Any = serves
    return Server(name, rates, preemptive=False, distribution=distribution)


class Draft(NamedTuple):
    """A network that lacks its counts, each pool's mean servers in each slot, and the
    assumptions."""

    network: Network
    calendar: Calendar
    on_duty: list[Floats]
    notes: list[str]

    def staffed(self, factor: float = 1.0) -> Network:
        """The network with so many times those servers."""
        step = self.calendar.step // staff.PIECES
        counts = (
            self.calendar.schedule(staff.in_pieces(factor * own), step) for own in self.on_duty
        )
        pairs = zip(self.network.servers, counts, strict=True)
        return replace(self.network, servers=[replace(one, count=n or 1) for one, n in pairs])


def draft_of(visits: Visits, calendar: Calendar, name: str, target: float | None) -> Draft:
    """What some visits suggest. `target` is every queue's `target_wait`."""
    rates = [
        [float(f"{rate:.4g}") for rate in own] for own in demand.arrival_rates(visits, calendar)
    ]
    queues = [_queue(visits, k, calendar.schedule(own), target) for k, own in enumerate(rates)]
    pools = staff.pools_of(visits, calendar)
    names = ["servers"] if len(pools) == 1 else [f"pool {k + 1}" for k in range(len(pools))]
    servers = [_server(visits, pool, one) for pool, one in zip(pools, names, strict=True)]
    rule, on_rule = order.suggested(visits, pools)
    cv = demand.busyness_cv(visits, calendar) * any(isinstance(q.arrival, dict) for q in queues)
    notes = [
        f"Arrivals are Poisson, at the mean rate of each "
        f"{time_in_words(calendar.step, 's', up_to='h')} "
        f"of the {'week' if calendar.period > 24 * HOUR else 'day'}. Days without any are left "
        f"out.",
        *[
            f"The days differ by more than chance, so each has a random busyness with a cv of "
            f"{cv:g}."
        ]
        * bool(cv),
        "Servers on duty are those that were busy while jobs waited, so breaks and work after a "
        "job are left out.",
    ]
    if visits.servers:
        sizes = (f"{pool.members} as {one!r}" for pool, one in zip(pools, names, strict=True))
        notes.append(f"The named servers are pooled by their skills: {', '.join(sizes)}.")
    else:
        notes.append("No server is named, so one pool serves every queue.")
    if any(queue.patience for queue in queues):
        notes.append(
            "Patience allows for the jobs that were served first. Beyond the longest waits, its "
            "law is a guess."
        )
    notes += [
        on_rule,
        "Each job costs 1 in an hour. The log shows no costs, wages or shifts; add your own.",
    ]
    network = Network(queues, servers, name=name, unit="h", rules={RULE_NAME: rule}, busyness_cv=cv)
    return Draft(
        network, calendar, [staff.on_duty(visits, calendar, pool) for pool in pools], notes
    )
