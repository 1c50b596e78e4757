"""Each rule against a closed form, or against its definition written out."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, Source, evaluate, export_model
from alp_gym.heuristics import LBFS, CMu, MinimumBatch, Priority, Threshold, standard_rules
from alp_gym.networks.model import NetworkModel
from tests.mixed import small_models

FIVE = ["LBFS", "LONGER", "c-mu", "MaxWeight", "MaxPressure"]


def exactly(network, policy):
    return evaluate(network, policy, method="exact")


def taken(policy, *state):
    """The queues of the options that get effort. A rejection is None."""
    queues = [queue for control in policy.model.layout.controls for queue in control.queues]
    return [queues[a] for a in np.flatnonzero(policy.efforts(np.array([state]))[0])]


def test_every_rule_runs_on_mixed_networks_and_rejects_nobody_while_there_is_room():
    for model in small_models(8, most_pairs=10_000):
        start = np.array([model.start])
        for rule in standard_rules(model).values():
            assert None not in taken(rule, *start[0])
            assert 0 < exactly(model, rule).drop_share < 1


def test_lbfs_in_a_closed_network_counts_the_services_to_the_end_of_a_lap():
    queues = [
        Queue("a", start=3, next={"c": 1}),
        Queue("b", next={"a": 1}),
        Queue("c", next={"b": 1}),
    ]
    network = Network(queues, [Server("s", dict.fromkeys("abc", 1.0))])
    assert list(standard_rules(network)) == FIVE
    assert [taken(LBFS(network), *x) for x in [(1, 1, 1), (2, 0, 1)]] == [["b"], ["c"]]


def test_waiting_and_abandonment_count_in_c_and_theta_divides_it():
    queues = [
        Queue("a", 0.3, 4, cost=0, waiting_cost=2, patience=2),  # c = 2, and c / θ = 4
        Queue("b", 0.3, 4, cost=0, abandonment_cost=1, patience=1 / 3),  # 3 and 1
        Queue("c", 0.3, 4, cost=1),  # 1 and infinity
    ]
    network = Network(queues, [Server("s", dict.fromkeys("abc", 1.0))])
    rules, states = standard_rules(network), export_model(network).states
    for name, order in {"c-mu": "bac", "c-mu/theta": "cab"}.items():
        expected = Priority(network, list(order)).efforts(states)
        assert np.array_equal(rules[name].efforts(states), expected)


def test_generalised_c_mu_serves_the_highest_cost_times_rate_times_delay():
    queues = [Queue("a", 0.11, cost=2), Queue("b", 0.7, cost=1)]
    rule = standard_rules(Network(queues, [Server("s", {"a": 1, "b": 3})]))["generalised c-mu"]
    for a, b in itertools.product(range(1, 4), range(1, 14)):
        assert taken(rule, a, b) == ["a" if 2 * 1 * a / 0.11 > 1 * 3 * b / 0.7 else "b"]


def test_a_job_takes_the_fastest_free_server():
    servers = [Server("slow", {"q": 1}, count=2), Server("fast", {"q": 2}, count=2)]
    rule = standard_rules(Network([Queue("q", 1)], servers))["fastest free server"]
    assert rule.efforts(np.array([[1], [3], [9]])).tolist() == [[0, 1], [1, 2], [2, 2]]


RATES, COUNTS = {"a": 0.5, "b": 1.5, "c": 0.9}, {"a": 3, "b": 1, "c": 2}
BALANCER = Network(
    [Queue(name, buffer=5) for name in RATES],
    [Server(f"at {name}", {name: rate}, COUNTS[name]) for name, rate in RATES.items()],
    sources=[Source("in", 2, dispatch=list(RATES), may_reject=True, rejection_cost=3)],
)


def delay(name, length):
    waits_for = max(length + 1 - COUNTS[name], 0)
    return 1 / RATES[name] + waits_for / (COUNTS[name] * RATES[name])


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("shortest queue", lambda queue, x: x - RATES[queue] / 10),
        ("shortest expected delay", delay),
        ("LBFS", delay),
        ("fastest free server", lambda queue, x: delay(queue, x) - 100 * (x < COUNTS[queue])),
    ],
)
def test_dispatch(name, key):
    rule = standard_rules(BALANCER)[name]
    for state in itertools.product(range(6), repeat=3):
        keys = {queue: key(queue, x) for queue, x in zip(RATES, state, strict=True) if x < 5}
        best = [queue for queue in keys if keys[queue] < min(keys.values()) + 1e-9]
        assert taken(rule, *state)[-1] in (best or [None])


def test_exhaustive_service_stays_until_its_queue_is_empty():
    queues = [Queue("a", 0.1, 3, cost=1), Queue("b", 0.1, 3, cost=3), Queue("c", 0.1, 3, cost=2)]
    network = Network(queues, [Server("s", dict.fromkeys("abc", 1.0), switch_cost=1)])
    rule = standard_rules(network)["exhaustive"]
    for *lengths, setting in itertools.product(range(3), repeat=4):
        order = [k for k in (setting, 1, 2, 0) if lengths[k]]
        assert taken(rule, *lengths, setting) == ["abc"[k] for k in order[:1]]


@pytest.mark.parametrize("limit", [0, 1, 4])
def test_a_threshold_makes_a_shorter_buffer(limit):
    queue = Queue("q", 0.8, 9, may_reject=True, rejection_cost=7)
    network = Network([queue], [Server("s", {"q": 1})])
    shares = 0.8 ** np.arange(limit + 1) / (0.8 ** np.arange(limit + 1)).sum()
    expected = shares @ np.arange(limit + 1) + 7 * 0.8 * shares[-1]
    assert exactly(network, Threshold(network, {"q": limit})).average_loss == pytest.approx(
        expected
    )


def test_a_threshold_at_a_source_keeps_the_dispatch_of_its_rule():
    rule = standard_rules(BALANCER)["fastest free server"]
    limited = Threshold(BALANCER, {"in": 6}, rule)
    for state in itertools.product(range(5), repeat=3):
        assert taken(limited, *state)[-1] == (None if sum(state) >= 6 else taken(rule, *state)[-1])


def test_a_threshold_may_count_the_whole_network():
    queues = [Queue("a", 0.2, may_reject=True), Queue("b", 0.2)]
    network = Network(queues, [Server("s", {"a": 1, "b": 1})])
    assert taken(Threshold(network, {"a": 3}), 1, 2)[-1] == "a"
    assert taken(Threshold(network, {"a": 3}, total=True), 1, 2)[-1] is None


def test_a_minimum_batch_counts_only_the_jobs_that_wait():
    network = Network([Queue("q", 1, 9)], [Server("oven", {"q": 1}, count=2, batch=4)])
    assert NetworkModel(network).names[1] == "oven 1: serving q"
    rule = MinimumBatch(network, {"oven": 3})
    states = np.array([[2, 0, 0], [3, 0, 0], [6, 4, 0], [7, 4, 0]])
    assert rule.efforts(states).tolist() == [[0, 0], [1, 0], [0, 0], [0, 1]]
    at_once = exactly(network, MinimumBatch(network, {"oven": 1})).average_loss
    assert at_once == pytest.approx(exactly(network, CMu(network)).average_loss)


def test_thresholds_name_what_is_wrong():
    with pytest.raises(ValueError, match=r"limits.*'in'"):
        Threshold(BALANCER, {"a": 1})
    with pytest.raises(ValueError, match=r"limits\['in'\]"):
        Threshold(BALANCER, {"in": -1})
    with pytest.raises(ValueError, match="no server with a batch"):
        MinimumBatch(BALANCER, {"at a": 2})
    with pytest.raises(ValueError, match="no queue or source with may_reject"):
        Threshold(replace(BALANCER, sources=[Source("in", 1, dispatch=["a", "b"])]), {"in": 1})
