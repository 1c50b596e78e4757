"""Fits for general times, schedules, horizons and service levels."""

from dataclasses import replace

import numpy as np
import pytest

import alp_gym
from alp_gym import Network, Queue, Server
from alp_gym.heuristics import CMu, Longer, Priority
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from planners import Constraint, DualALP, ExactSolver, PrimalALP, SampledALP, load_policy
from planners.common.fitting import Streams
from planners.common.tuning import EVOLUTION
from planners.dual.twin import stretched

STEADY = {"kind": "gamma", "cv": 0.3}


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    short = replace(EVOLUTION, generations=8, pairs=4, steps=2**11, validation_steps=2**20)
    monkeypatch.setattr("planners.common.tuning.EVOLUTION", short)
    monkeypatch.setattr("planners.dual.verdict.EVOLUTION", short)
    monkeypatch.setattr("planners.common.starts._STEPS", 2**17)


def gain(network, policy, rule, **settings):
    """The lower end of the interval of the policy's gain on the rule, as a share of its loss."""
    results = alp_gym.compare(
        network, {"fit": policy, "rule": rule}, seed=1, max_steps=2**21, **settings
    )
    value, half_width = results.difference("rule", "fit")
    return (value - half_width) / results["rule"].average_loss


def test_a_fit_for_general_times_holds_back_work_and_is_stored_whole(tmp_path):
    queues = [Queue("a", 0.7, 30, next={"b": 1.0}), Queue("b", buffer=30, cost=3.0)]
    servers = [
        Server("x", {"a": 2.0}, distribution=STEADY),
        Server("y", {"b": 1.0}, distribution=STEADY),
    ]
    network = Network(queues, servers)
    DualALP(rounds=3).fit(network).save(tmp_path / "policy.npz")
    policy = load_policy(tmp_path / "policy.npz")
    assert policy.domain.network.network == network
    assert "exponential twin's fit" in policy.report.details["starts"]
    assert gain(network, policy, CMu(network)) > 0.05


def test_the_twins_rule_is_stretched_as_the_queues_are():
    """By Pollaczek and Khinchine's formula, the mean number of jobs rises from 1 to 1.75."""
    server = Server("s", {"q": 1.0}, distribution={"kind": "gamma", "cv": 2.0})
    model = NetworkModel(Network([Queue("q", 0.5)], [server]))
    scores = Scores.of(Longer(model)) + Scores.zero(model.table, 10)
    scores.by_level[0, :, 0] = 2 * np.arange(10)
    rule, states = ScorePolicy(Domain.of(model), scores.to_rule()), np.arange(10)[:, None]
    result = stretched(rule, model.twin, Streams(0))
    assert result.scores(states) == pytest.approx(rule.scores(states) / 1.75, rel=0.03)


def test_a_fit_for_a_schedule_beats_its_start():
    rush = {"period": 24, "from": {0: 0.3, 8: 1.2, 16: 0.3}}
    queues = [Queue("slow", rush), Queue("fast", 1.0, cost=2.0)]
    network = Network(queues, [Server("s", {"slow": 1.5, "fast": 3.0}, distribution=STEADY)])
    start = Priority(network, ["slow", "fast"])
    policy = DualALP(start=start, rounds=3, method="actor-critic").fit(network)
    assert policy.rule.by_level[2].any()  # it reads the time
    assert gain(network, policy, start) > 0.2


def test_a_fit_for_a_horizon_learns_from_jobs_that_the_long_run_forgets():
    queues = [
        Queue("a", start=6, cost=1.0),
        Queue("b", start=6, cost=1.0, next={"c": 1.0}),
        Queue("c", cost=0.9),
    ]
    servers = [Server("x", {"a": 1.0, "b": 2.0}), Server("y", {"c": 0.01})]
    network = Network(queues, servers)
    start = Priority(network, ["b", "a", "c"])
    policy = DualALP(horizon=5, start=start, method="evolution-strategy").fit(network)
    assert gain(network, policy, start, horizon=5) > 0.05
    assert policy.report.average_loss > 8  # the long run has no jobs left


def test_a_service_level_is_met_at_a_cost():
    queues = [Queue("calls", 1.0, target_wait=0.5), Queue("mail", 1.2, cost=3.0)]
    network = Network(queues, [Server("agents", {"calls": 1.0, "mail": 1.0}, 3, preemptive=False)])
    free = alp_gym.evaluate(network, CMu(network), max_steps=2**21)
    level = Constraint.service_level("calls", 0.72)
    policy = DualALP(constraints=[level], rounds=2).fit(network)
    bound = alp_gym.evaluate(network, policy, max_steps=2**22)
    assert free.waits["calls"].service_level < 0.68
    assert bound.waits["calls"].service_level > 0.71
    assert (
        bound.average_loss
        < alp_gym.evaluate(
            network, Priority(network, ["calls", "mail"]), max_steps=2**21
        ).average_loss
    )
    with pytest.raises(ValueError, match="only DualALP can meet one"):
        ExactSolver(constraints=[level]).fit(
            Network([Queue("calls", 0.5, 3)], [Server("s", {"calls": 1})])
        )


@pytest.mark.parametrize(
    "planner", [ExactSolver(), SampledALP(), PrimalALP(), DualALP(discount=0.9)]
)
def test_a_planner_that_needs_a_markov_model_names_the_key(planner):
    network = Network([Queue("q", 0.5, 5)], [Server("s", {"q": 1.0}, distribution=STEADY)])
    with pytest.raises(ValueError, match="server 's', distribution"):
        planner.fit(network)
