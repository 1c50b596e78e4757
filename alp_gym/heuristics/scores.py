"""The scores of the rules, in parts that add up: for serving, for dispatch and for admission.

Notation
    a     An activity: a server at work on one of its queues, k(a).
    μ_a   The jobs that the activity serves in a unit of time, with a full batch.
    x_k   The length of queue k, the jobs in service included.
    θ_k   The rate at which a waiting job abandons: 1 / patience, or 0.
    c_k   What a waiting job costs in a unit of time: cost + job_cost + waiting_cost +
          θ_k abandonment_cost, and late_cost and the highest tardiness_cost of its streams as if it
          were late.
    R_kj  The probability that a job goes on to queue j after its service at queue k, plus the
          mean number of its parts that do.
    n_k   The jobs of queue k that can be in service at once, and C_k their total rate.

A job that joins queue k, if its servers have no other work, leaves after a mean time of

    D_k = max(x_k + 1, n_k) / C_k.

With k = k(a) and the throughput λ_k, the indices that a rule's `by` names are:

    speed                 the rank of μ_a
    LBFS                  the rank of k by the services that its jobs have ahead of them
    c-mu                  the rank of c_k μ_a
    c-mu/theta            the rank of c_k μ_a / θ_k
    generalised c-mu      μ_a c_k x_k / λ_k, since by Little's law x_k / λ_k is a job's delay
    MaxWeight             μ_a c_k x_k
    MaxPressure           μ_a (c_k x_k − Σ_j R_kj c_j x_j)
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from alp_gym.events.matrices import claims, option_effects
from alp_gym.events.scoring import TIER
from alp_gym.events.table import NONE
from alp_gym.networks.derived import batch_at, pool_size
from alp_gym.networks.description import due_jobs_at, queue_numbers, routing_matrix
from alp_gym.networks.load import availability, offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.parts import ROUNDING
from alp_gym.policies.score import Scores
from alp_gym.support.arrays import Floats

NEVER = -(2.0**60)
"""The score of an option that is taken only when no other has room."""


def _options_of(model: NetworkModel, *kinds: str) -> Iterator[tuple[int, str | None]]:
    """The number and the queue of each option of these kinds of decision."""
    for control, first in zip(model.layout.controls, model.table.decisions["first"], strict=True):
        if control.kind in kinds:
            yield from enumerate(control.queues, first)


def of_queue(model: NetworkModel, by_queue: Floats) -> Floats:
    """For each option, the entry or the row of the queue that it serves; 0 if it serves none."""
    return np.asarray(claims(model.table)[:, : len(by_queue)] @ by_queue)


def ranks(*keys: Floats) -> Floats:
    """1 for the lowest, 2 for the next, and so on. Later keys break the ties of earlier ones, and
    entries that are equal in all keys share a rank."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel() + 1.0


def unit_free(values: Floats) -> Floats:
    """Numbers in the same proportions, the largest near 1, which are the same in any unit.

    Simple proportions become whole numbers over a power of 2, whose sums and multiples are exact,
    so that scores which tie on paper tie here. Others are rounded to eleven digits.
    """
    distinct, places = np.unique(values / (np.abs(values).max() or 1.0), return_inverse=True)
    ratios = [Fraction(ratio).limit_denominator(10**5) for ratio in distinct.tolist()]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    if common < 2**30 and np.allclose(np.array(ratios, float), distinct, rtol=1e-13, atol=0):
        tidy = [float(ratio * common / 2 ** (common - 1).bit_length()) for ratio in ratios]
    else:
        tidy = [float(f"{ratio:.11g}") for ratio in distinct]
    return np.array(tidy)[places].reshape(values.shape)


def lateness(model: NetworkModel) -> Floats:
    """Each activity's rank under LBFS. A job that never leaves ends a lap whenever it returns to
    the first queue of its circuit."""
    routes = routing_matrix(model.network)
    count, component = csgraph.connected_components(routes > 0, connection="strong")
    for members in (np.flatnonzero(component == c) for c in range(count)):
        if (routes[np.ix_(members, members)].sum(axis=1) > 1 - ROUNDING).all():
            routes[members, members[0]] = 0
    n = len(routes)
    ahead = np.linalg.solve(np.eye(n) - routes, np.ones(n))
    return of_queue(model, ranks(-ahead.round(9), np.arange(n)))


def abandonment_rates(model: NetworkModel) -> Floats:
    """θ."""
    return np.array([1 / (queue.patience or math.inf) for queue in model.network.queues])


def _holding_costs(model: NetworkModel) -> Floats:
    """c. No job waits in a delay, so there it is the queue's `cost`."""
    queues, servers = model.network.queues, model.network.servers
    delayed = {name for server in servers if server.count is None for name in server.serves}
    waiting = [
        0.0 if queue.name in delayed else queue.waiting_cost + theta * queue.abandonment_cost
        for queue, theta in zip(queues, abandonment_rates(model), strict=True)
    ]
    due = due_jobs_at(model.network)
    tardy = [max((one.tardiness_cost for one in due.get(q.name, ())), default=0.0) for q in queues]
    return (
        np.add([queue.cost + queue.late_cost for queue in queues], waiting)
        + tardy
        + model.network.job_cost
    )


def work_ahead(model: NetworkModel) -> Floats:
    """For a job at each queue, the mean time of all its services from there on, each at the mean
    rate of the queue's servers."""
    network = model.network
    rates = [
        [s.serves[q.name] for s in network.servers if q.name in s.serves] for q in network.queues
    ]
    times = [1 / (np.mean(own) or 1.0) for own in rates]
    return np.asarray(np.linalg.solve(np.eye(len(times)) - routing_matrix(network), times))


def weighted(model: NetworkModel, by_queue: Floats) -> Floats:
    """`(options, queues)`: the row of each activity's queue, times μ_a and the queues' c.

    The result is free of the units of cost and time. A probability per slot has no unit.
    """
    rows = option_effects(model.table)[0][:, None] * of_queue(model, by_queue)
    costs = _holding_costs(model)
    return np.asarray(rows * unit_free(costs)) if model.table.discrete else unit_free(rows * costs)


def c_mu(model: NetworkModel) -> Floats:
    """c_k μ_a for each activity, in proportion."""
    return unit_free(weighted(model, np.eye(len(model.network.queues))).sum(axis=1))


def fixed(model: NetworkModel, base: Floats) -> Scores:
    """Each activity has this score in every state."""
    scores = Scores.zero(model.table)
    scores.base[:] = base * (model.table.options["variable"] != NONE)
    return scores


def by_c_mu(model: NetworkModel, *first: Floats) -> Scores:
    """Fixed priorities: by the keys `first`, then by c_k μ_a, and then by LBFS."""
    return fixed(model, ranks(*first, c_mu(model), lateness(model)))


def linear(model: NetworkModel, slopes: Floats) -> Scores:
    """A job in each queue (column) adds this to each activity's (row) score."""
    scores = Scores.zero(model.table)
    scores.slopes[:, : slopes.shape[1]] = slopes
    return scores


def _by_c_mu_theta(model: NetworkModel) -> Scores:
    """Jobs that never abandon have an infinite index, if they have a cost, and so come first."""
    theta, index = of_queue(model, abandonment_rates(model)), c_mu(model)
    finite = unit_free(index / np.where(theta > 0, theta, np.inf)).round(9)
    return by_c_mu(model, 1.0 * ((theta == 0) & (index > 0)), finite)


def weighted_delays(model: NetworkModel) -> Scores:
    """The generalised cµ rule."""
    throughput = offered_load(model.network).throughput
    per_job = np.diag(1 / np.where(throughput > 0, throughput, throughput.max() or 1.0))
    return linear(model, weighted(model, per_job))


def _pressure(model: NetworkModel, downstream: bool) -> Scores:
    routes = routing_matrix(model.network)
    return linear(model, weighted(model, np.eye(len(routes)) - downstream * routes))


def _capacities(model: NetworkModel) -> tuple[Floats, Floats]:
    """n_k and C_k / n_k. A delay has endless places, and repairs slow a server down."""
    number = queue_numbers(model.network)
    places, total, delay = np.zeros((3, len(number)))
    for server in model.network.servers:
        for name, rate in server.serves.items():
            at_once = pool_size(server) * batch_at(server, name)
            places[number[name]] += at_once
            total[number[name]] += at_once * rate * availability(server)
            delay[number[name]] += rate * (server.count is None)
    return np.where(places > 0, places, np.inf), delay + total / np.maximum(places, 1)


def _targets(model: NetworkModel) -> Sequence[tuple[int, int]]:
    """Each option that dispatches a job, with the number of the job's queue."""
    number = queue_numbers(model.network)
    return [(a, number[queue]) for a, queue in _options_of(model, "dispatch") if queue]


def shortest_delay(model: NetworkModel, free_first: bool = False) -> Scores:
    """Dispatch by −D_k. With `free_first`, a queue with a free server beats all without one."""
    targets = _targets(model)
    if not targets:
        return Scores.zero(model.table)
    places, speed = _capacities(model)
    endless = np.isinf(places)
    counted = np.where(endless, 1, places).astype(np.int64)
    used = [k for _, k in targets]
    per_job = np.zeros(len(places))
    per_job[used] = unit_free(1 / (counted * np.where(speed > 0, speed, np.inf))[used])
    levels = np.arange(counted[used].max() + 1)
    scores = Scores.zero(model.table, len(levels) if free_first or len(levels) > 2 else 0)
    for a, k in targets:
        scores.base[a] = -per_job[k] if speed[k] > 0 else NEVER / 2
        scores.slopes[a, k] = 0.0 if endless[k] else -per_job[k]
        if len(scores.by_level):
            scores.by_level[k, :, a] = -per_job[k] * np.maximum(counted[k] - 1 - levels, 0)
            scores.by_level[k, :, a] += TIER * free_first * (levels < places[k])
    return scores


def shortest_queue(model: NetworkModel) -> Scores:
    """Dispatch by −x_k. Of equally long queues, that with the faster servers comes first."""
    scores, speed = Scores.zero(model.table), ranks(_capacities(model)[1])
    for a, k in _targets(model):
        scores.base[a], scores.slopes[a, k] = speed[k] / (speed.max() + 1), -1.0
    return scores


def admit_all(model: NetworkModel) -> Scores:
    """No job is turned away while there is room for it."""
    scores = Scores.zero(model.table)
    for a, queue in _options_of(model, "admit", "dispatch"):
        scores.base[a] = NEVER * (queue is None)
    return scores


INDICES: Mapping[str, Callable[[NetworkModel], Scores]] = {
    "speed": lambda model: by_c_mu(model, option_effects(model.table)[0]),
    "lbfs": lambda model: fixed(model, lateness(model)),
    "c_mu": by_c_mu,
    "c_mu/theta": _by_c_mu_theta,
    "generalised_c_mu": weighted_delays,
    "max_weight": partial(_pressure, downstream=False),
    "max_pressure": partial(_pressure, downstream=True),
}
DISPATCHES: Mapping[str, Callable[[NetworkModel], Scores]] = {
    "shortest_expected_delay": shortest_delay,
    "shortest_queue": shortest_queue,
    "fastest_free_server": partial(shortest_delay, free_first=True),
}
