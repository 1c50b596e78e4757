"""Agreement with Ciw (Palmer, Knight, Harper and Hawa 2019), which simulates job by job."""

import numpy as np
import pytest

import alp_gym
from alp_gym import Network, Queue, Server
from alp_gym.evaluation.results import half_width
from alp_gym.heuristics import LBFS, Priority

ciw = pytest.importorskip("ciw")
Exponential = ciw.dists.Exponential
BATCHES = 20


def records(time, **network):
    ciw.seed(0)
    simulation = ciw.Simulation(ciw.create_network(**network))
    simulation.simulate_until_max_time(time * 1.1)
    return [r for r in simulation.get_all_records() if 0.05 <= r.arrival_date / time < 1.05]


def rates(found, time, value):
    """For each stretch of the run, the sum of a value over its records, per unit of time."""
    stretch = [int((record.arrival_date / time - 0.05) * BATCHES) for record in found]
    return np.bincount(stretch, [value(record) for record in found], BATCHES) * BATCHES / time


def stay(record):
    """Summed per unit of time, this is the mean number of jobs, by Little's law."""
    return record.exit_date - record.arrival_date


def agrees(ours, theirs):
    assert half_width(theirs) < 0.12 * ours, "the run is too short to tell"
    return abs(ours - theirs.mean()) <= 1.3 * half_width(theirs)  # 99%, as there are several


def test_abandonment():
    network = Network([Queue("q", 3.0, 40, patience=2.0)], [Server("s", {"q": 1.0}, 3)])
    ours = alp_gym.evaluate(network, LBFS(network), method="exact")
    found = records(
        3000,
        arrival_distributions=[Exponential(3.0)],
        service_distributions=[Exponential(1.0)],
        reneging_time_distributions=[Exponential(0.5)],
        number_of_servers=[3],
    )
    assert agrees(ours.average_loss, rates(found, 3000, stay))
    assert agrees(ours.abandon_share, rates(found, 3000, lambda r: r.record_type == "renege") / 3)


def test_blocking():
    queues = [Queue("a", 1.0, 6, next={"b": 0.8}), Queue("b", buffer=2, when_full="block")]
    network = Network(queues, [Server("x", {"a": 0.8}, 2), Server("y", {"b": 0.9})])
    ours = alp_gym.evaluate(network, LBFS(network), method="exact")
    found = records(
        10_000,
        arrival_distributions=[Exponential(1.0), None],
        service_distributions=[Exponential(0.8), Exponential(0.9)],
        routing=[[0.0, 0.8], [0.0, 0.0]],
        number_of_servers=[2, 1],
        queue_capacities=[4, 1],  # Ciw leaves out the jobs in service
    )
    for node, length in enumerate(ours.queue_lengths, 1):
        assert agrees(length, rates([r for r in found if r.node == node], 10_000, stay))
    assert agrees(ours.drop_share, rates(found, 10_000, lambda r: r.record_type == "rejection"))


def test_priorities_without_preemption():
    queues = [Queue("a", 1.0, 25), Queue("b", 0.3, 25)]
    network = Network(queues, [Server("s", {"a": 2.0, "b": 0.5}, 2, preemptive=False)])
    ours = alp_gym.evaluate(network, Priority(network, ["a", "b"]), method="exact")
    found = records(
        10_000,
        arrival_distributions={"a": [Exponential(1.0)], "b": [Exponential(0.3)]},
        service_distributions={"a": [Exponential(2.0)], "b": [Exponential(0.5)]},
        priority_classes={"a": 0, "b": 1},
        number_of_servers=[2],
    )
    for name, length in zip("ab", ours.queue_lengths, strict=True):
        assert agrees(length, rates([r for r in found if r.customer_class == name], 10_000, stay))


def test_batches_that_fit_in_part():
    network = Network([Queue("q", 0.7, 6, batch={1: 0.5, 4: 0.5})], [Server("s", {"q": 1.0}, 2)])
    ours = alp_gym.evaluate(network, LBFS(network), method="exact")
    found = records(
        15_000,
        arrival_distributions=[Exponential(0.7)],
        service_distributions=[Exponential(1.0)],
        batching_distributions=[ciw.dists.Pmf([1, 4], [0.5, 0.5])],
        number_of_servers=[2],
        queue_capacities=[4],
    )
    assert agrees(ours.average_loss, rates(found, 15_000, stay))
    assert agrees(
        ours.drop_share, rates(found, 15_000, lambda r: r.record_type == "rejection") / 1.75
    )


def test_general_times_and_percentiles_of_the_wait():
    queues = [
        Queue("a", 1.0, next={"b": 0.7}, distribution={"kind": "gamma", "cv": 0.5}),
        Queue("b"),
    ]
    servers = [
        Server("x", {"a": 0.7}, 2, distribution={"kind": "lognormal", "cv": 1.0}),
        Server("y", {"b": 1.0}, distribution="deterministic"),
    ]
    network, variance = Network(queues, servers), np.log(2)
    ours = alp_gym.evaluate(network, LBFS(network), precision=0, max_steps=2**22)
    lognormal = ciw.dists.Lognormal(-np.log(0.7) - variance / 2, variance**0.5)
    found = records(
        20_000,
        arrival_distributions=[ciw.dists.Gamma(4, 0.25), None],
        service_distributions=[lognormal, ciw.dists.Deterministic(1.0)],
        routing=[[0.0, 0.7], [0.0, 0.0]],
        number_of_servers=[2, 1],
    )
    for node, (length, waits) in enumerate(
        zip(ours.queue_lengths, ours.waits.values(), strict=True), 1
    ):
        own = [record for record in found if record.node == node]
        assert agrees(length, rates(own, 20_000, stay))
        for level in (80, 95):  # Ciw's share of waits below our percentile is its level
            below = rates(
                own, 20_000, lambda r, most=waits.percentiles[level]: r.waiting_time <= most
            )
            assert agrees(level / 100, below / rates(own, 20_000, lambda _: 1))


def test_a_schedule():
    arrivals, staff = {0: 0.5, 4: 2.0}, {0: 1, 5: 3}
    queue = Queue("q", {"period": 10, "from": arrivals})
    network = Network([queue], [Server("s", {"q": 1.0}, {"period": 10, "from": staff})])
    ours = alp_gym.evaluate(network, LBFS(network), precision=0, max_steps=2**22)
    ciw.seed(1)
    found = records(
        8000,
        arrival_distributions=[ciw.dists.PoissonIntervals([0.5, 2.0], [4, 10], 9000)],
        service_distributions=[Exponential(1.0)],
        number_of_servers=[ciw.Schedule([1, 3], [5, 10], preemption="resume")],
    )
    served = [record for record in found if record.record_type == "service"]
    assert agrees(ours.average_loss, rates(served, 8000, stay))
