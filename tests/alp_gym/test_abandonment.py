import json
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from alp_gym import Comparison, Network, Queue, Server, compare, evaluate, export_model
from alp_gym.heuristics import CMu, Priority
from planners import DualALP, ExactSolver, PrimalALP, SampledALP, load_policy
from tests.obvious import optimal_gains

DATA = Path(__file__).parents[1] / "data"
COSTS = {"cost": 0.5, "waiting_cost": 2, "abandonment_cost": 3}
TWO_KINDS = Network(
    [
        Queue("patient", 0.6, 6, cost=0, waiting_cost=0.3, patience=20, rejection_cost=1),
        Queue("hasty", 0.6, 6, cost=0, waiting_cost=0.2, patience=1, abandonment_cost=12),
    ],
    [Server("desk", {"patient": 1.0, "hasty": 0.8})],
)
PATIENT_FIRST = Priority(TWO_KINDS, ["patient", "hasty"])


def erlang_a(arrival, agents, patience, buffer=None):
    """The network, and from its birth-and-death chain the loss and the share that abandons."""
    lengths = np.arange(400 if buffer is None else buffer + 1)
    waiting = np.maximum(lengths - agents, 0)
    deaths = lengths - waiting + waiting / patience
    shares = np.cumprod([1, *(arrival / deaths[1:])])
    shares /= shares.sum()
    leaving = shares @ waiting / patience
    network = Network(
        [Queue("calls", arrival, buffer, patience=patience, **COSTS)],
        [Server("agents", {"calls": 1.0}, agents)],
    )
    return network, shares @ (0.5 * lengths + 2 * waiting) + 3 * leaving, leaving / arrival


@pytest.mark.parametrize("arrival", [2.5, 6.0])
def test_erlang_a_by_simulation_also_in_overload(arrival):
    network, loss, share = erlang_a(arrival, 3, 1.5)
    result = evaluate(network, CMu(network), precision=0.005)
    assert abs(result.average_loss - loss) <= 2 * result.half_width
    assert abs(result.abandon_share - share) <= 2 * result.abandon_half_width < 0.03 * share
    assert result.drop_share == 0


def test_erlang_a_exactly():
    network, loss, share = erlang_a(6.0, 3, 1.5, buffer=9)
    result = evaluate(network, CMu(network), method="exact")
    assert (result.average_loss, result.abandon_share) == pytest.approx((loss, share))


def test_the_mean_reward_of_an_unbounded_queue_is_minus_its_loss():
    network, loss, _ = erlang_a(6.0, 3, 1.5)
    check_env(gym.make("QueueingNetwork-v0", network=network).unwrapped)
    many = gym.make_vec("QueueingNetwork-v0", 1000, network=network)
    many.reset(seed=0)
    rewards = [many.step(np.zeros((1000, 3), int))[1].mean() for _ in range(3000)]
    assert -np.mean(rewards[1000:]) == pytest.approx(loss, rel=0.02)


@pytest.mark.parametrize(
    "planner",
    [
        ExactSolver(),
        DualALP(rounds=4, start=PATIENT_FIRST),
        SampledALP(base=PATIENT_FIRST, validate=False),
        PrimalALP(variant="alp"),
    ],
)
def test_planners_save_the_jobs_that_would_leave(planner):
    optimum = optimal_gains(export_model(TWO_KINDS))[0]
    results = compare(
        TWO_KINDS, {"fitted": planner.fit(TWO_KINDS), "rule": PATIENT_FIRST}, method="exact"
    )
    assert results["rule"].average_loss > 1.1 * optimum
    assert results["fitted"].average_loss == pytest.approx(optimum, rel=0.03)
    assert results["fitted"].abandon_share < results["rule"].abandon_share


def test_a_waiting_cost_alone_keeps_the_stencil_right():
    queues = [replace(queue, patience=None) for queue in TWO_KINDS.queues]
    network = replace(TWO_KINDS, queues=queues)
    assert ExactSolver().fit(network).report.average_loss == pytest.approx(
        optimal_gains(export_model(network))[0], abs=1e-5
    )


def test_the_share_stands_in_the_verdict_the_table_and_the_files(run):
    policy = load_policy(DATA / "policy-v1-patience.npz")
    assert policy.domain.network.network == TWO_KINDS
    Path("n.json").write_text(json.dumps(policy.domain.to_record()["network"]))
    _, out, _ = run("compare n.json --with exact --exact -o results.json")
    results = Comparison.load("results.json")
    share = results["exact"].abandon_share
    assert share == pytest.approx(evaluate(TWO_KINDS, policy, method="exact").abandon_share)
    assert "abandon share" in out
    assert f"is abandoned by {share:.1%}" in out
    results.save("results.csv")
    assert "drop_half_width,abandon_share" in Path("results.csv").read_text(encoding="utf-8")
    assert Comparison.load(DATA / "results-v1.json")["table"].abandon_share == 0


@pytest.mark.parametrize(
    ("keys", "time", "message"),
    [
        ({"patience": 0}, "continuous", "patience: expected"),
        ({"waiting_cost": -1}, "continuous", "waiting_cost: expected"),
        *(
            ({key: 1}, "discrete", f"{key}: needs continuous time")
            for key in ("patience", "abandonment_cost", "waiting_cost")
        ),
    ],
)
def test_a_bad_value_or_discrete_time_is_refused_by_name(keys, time, message):
    with pytest.raises(ValueError, match=message):
        Network([Queue("q", 0.1, **keys)], [Server("s", {"q": 0.5})], time)
