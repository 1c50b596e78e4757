"""The usual practice: Erlang C for each queue and period by itself, and then the cheapest cover.

It takes each period as stationary, all times as exponential, and no caller as impatient (Green,
Kolesar and Whitt 2007). A queue's servers may come from any pool that has the skill.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from alp_gym.networks import derived
from alp_gym.networks.description import streams
from alp_gym.networks.load import offered_load
from alp_gym.networks.schedules import values_at
from alp_gym.networks.shifts import Cover
from alp_gym.support import lp
from alp_gym.support.arrays import Floats
from planners.reporting.roster import Target

_SAMPLES = 60
"""A period's mean demand is taken at so many times in each slot."""


def erlang_c_servers(load: float, target: float, share: float) -> int:
    """The fewest servers for which this share of jobs wait at most `target` mean services."""
    servers, blocked = 0, 1.0
    while load > 0:
        servers += 1
        blocked = load * blocked / (servers + load * blocked)  # Erlang B, by its recursion
        if servers > load:
            waits = servers * blocked / (servers - load * (1 - blocked))
            if 1 - waits * math.exp((load - servers) * target) >= share:
                break
    return servers


def flows(cover: Cover) -> Floats:
    """`(queues, slots)`: the rate at which the arrivals of each slot bring jobs to each queue."""
    network = cover.staffed(np.ones_like(cover.open))
    times = (np.arange(cover.slots * _SAMPLES) + 0.5) * cover.step / _SAMPLES
    rates = [values_at(one.arrival, times).reshape(cover.slots, -1) for one in streams(network)]
    alone = [offered_load(network, {one.name: 1.0}).throughput for one in streams(network)]
    return np.asarray(np.transpose(alone) @ np.mean(rates, axis=2))


def speeds(cover: Cover) -> Floats:
    """`(servers, queues)`: the jobs that one server does in a unit of time."""
    servers, queues = cover.network.servers, cover.network.queues
    return np.array(
        [[s.serves.get(q.name, 0.0) * derived.batch_at(s, q.name) for q in queues] for s in servers]
    )


def needs(cover: Cover, targets: Sequence[Target], slots: int) -> Floats:
    """`(queues, slots)`: the servers that Erlang C asks for, in periods of so many slots. They are
    of the queue's fastest kind. A queue with no level of its own gets just over its load."""
    by_period = flows(cover).reshape(-1, cover.slots // slots, slots).mean(axis=2)
    asked = {one.row: (one.within or 0.0, one.share) for one in targets if not one.is_implied}
    found = []
    for k, (rates, speed) in enumerate(zip(by_period, speeds(cover).max(axis=0), strict=True)):
        within, share = asked.get(k, (0.0, 0.0))
        loads = rates / speed if speed else 0 * rates
        found.append([erlang_c_servers(load, within * speed, share) for load in loads])
    return np.repeat(found, slots, axis=1).astype(float)


def cheapest_cover(cover: Cover, needed: Floats) -> Floats:
    """The people on each tour that give each queue these servers, as far as the shifts can."""
    servers, speed = cover.network.servers, speeds(cover)
    finite = np.array([server.count is not None for server in servers])
    needed = needed * ~speed[~finite].any(axis=0)[:, None]
    server, queue = np.nonzero(speed * finite[:, None])
    each = sparse.eye_array(cover.slots)
    worth = np.eye(len(needed))[queue].T * speed[server, queue] / speed.max(axis=0)[queue]
    rostered = np.array([[one.name == pool.name for pool in cover.pools] for one in servers], float)
    fixed = [values_at(0 if one.shifts else one.count or 0, cover.middles) for one in servers]

    built, nothing = lp.Blocks(), np.zeros(cover.works.shape[0])
    people = built.unknowns(cover.costs, whole=True)
    on_duty = built.unknowns(nothing, whole=any(one.shrinkage for one in servers))
    at_work = built.unknowns(np.zeros(len(server) * cover.slots))
    undone = built.unknowns(np.full(needed.size, 100 * cover.costs.max()))
    built.at_most({on_duty: sparse.eye_array(len(nothing)), people: -cover.works}, nothing)
    built.at_most({people: cover.limits[0]}, cover.limits[1])
    by_server = sparse.kron(np.eye(len(servers))[server].T, each)
    built.at_most({at_work: by_server, on_duty: -sparse.kron(rostered, each)}, np.ravel(fixed))
    # Where no one with the skill can be on duty, nothing is asked for.
    possible = (speed.T > 0) @ (rostered @ cover.open + fixed) > 0
    done = {at_work: -sparse.kron(worth, each), undone: -sparse.eye_array(needed.size)}
    built.at_most(done, -(needed * possible).ravel())
    return built.solve()[0][people]


def work(cover: Cover) -> Floats:
    """For each slot, the servers with shifts that its arrivals would keep busy, at their
    fastest."""
    fastest = speeds(cover)[[bool(one.shifts) for one in cover.network.servers]].max(axis=0)
    return np.asarray(1 / np.where(fastest > 0, fastest, np.inf) @ flows(cover))
