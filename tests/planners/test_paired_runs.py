"""Learning from pairs of runs: on a schedule, a service level, a deadline and a horizon."""

from dataclasses import replace

import numpy as np
import pytest

import alp_gym
from alp_gym import Network, Queue, Server, Source
from alp_gym.heuristics import CMu, Rule
from alp_gym.networks.model import NetworkModel
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.forks import Walk
from planners import Constraint, DualALP, ExactSolver, load_policy, short_rule
from planners.dual.scores.constants import PAIRS
from planners.reporting.rules import search

SHIFTS = Network(
    [Queue("early", 0, 12, rejection_cost=30), Queue("late", 0, 12, rejection_cost=30)],
    [
        Server("a", {"early": 1}, {"period": 8, "from": {0: 4, 4: 0}}),
        Server("b", {"late": 1}, {"period": 8, "from": {0: 0, 4: 4}}),
    ],
    sources=[Source("orders", 2, dispatch=["early", "late"])],
)


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr("planners.dual.scores.paired_runs.PAIRS", replace(PAIRS, work=2**18))
    monkeypatch.setattr("planners.common.starts._STEPS", 2**20)


def gain(network, policy, rule, **settings):
    """The lower end of the interval of the policy's gain on the rule, as a share of its loss."""
    both = {"fit": policy, "rule": rule}
    results = alp_gym.compare(network, both, seed=1, max_steps=2**22, **settings)
    value, half_width = results.difference("rule", "fit")
    return (value - half_width) / results["rule"].average_loss


@pytest.mark.parametrize("jobs", [0, 3])
def test_a_pair_shows_the_difference_of_the_action_values(jobs):
    """In M/M/1, one more job beside x adds (x + 1) / (μ − λ) to the total loss. An arrival comes
    in a step with the probability λ / Λ, and sums are over steps, of which a unit of time has Λ."""
    model = NetworkModel(Network([Queue("a", 0.5, may_reject=True)], [Server("s", {"a": 1})]))
    rng, count = np.random.default_rng(0), 40_000
    runs = Chains.begin(model, 1, rng)
    runs.states[:] = jobs
    walk = Walk(model, CMu(model).rule, runs, np.zeros(count, int), rng)
    requests = np.tile([[min(jobs, 1), 0, 1], [min(jobs, 1), 1, 0]], (count, 1, 1))
    sums, times = walk.fork(np.arange(count), requests, np.append(0, 2.0 ** np.arange(10)), np.inf)
    assert model.measures.loss(sums).mean() == pytest.approx(0.5 * (jobs + 1) / 0.5, rel=0.05)
    assert times.max() < 512 and (walk.states == jobs).all()


def test_a_dispatch_learns_the_hours_and_goes_on_from_a_checkpoint(tmp_path):
    planner = DualALP(method="actor-critic", rounds=8)
    policy = planner.fit(SHIFTS)
    optimum = ExactSolver().fit(SHIFTS).report.average_loss
    assert (
        min(one["average_loss"] for one in policy.report.details["starts"].values()) > 1.3 * optimum
    )
    assert alp_gym.evaluate(SHIFTS, policy, seed=1, max_steps=2**22).average_loss < 1.06 * optimum
    replace(planner, rounds=2, checkpoint=tmp_path / "c.npz").fit(SHIFTS)
    resumed = replace(planner, rounds=4, checkpoint=tmp_path / "c.npz").fit(SHIFTS).report.history
    assert [r.average_loss for r in resumed] == [r.average_loss for r in policy.report.history[:4]]


def test_a_horizon_is_learned_for():
    policy = DualALP(method="actor-critic", rounds=4, horizon="3 from 4").fit(SHIFTS)
    assert gain(SHIFTS, policy, CMu(SHIFTS), horizon="3 from 4") > 0.2


def test_a_deadline_is_met_by_the_ages(tmp_path):
    queues = [
        Queue("soon", 0.8, cost=0, target_wait=2, late_cost=2),
        Queue("later", 0.8, cost=0, target_wait=3, late_cost=1),
    ]
    network = Network(queues, [Server("s", {"soon": 1, "later": 1}, 2, preemptive=False)])
    DualALP(rounds=8, start=CMu(network)).fit(network).save(tmp_path / "policy.npz")
    assert gain(network, load_policy(tmp_path / "policy.npz"), CMu(network)) > 0.08


@pytest.mark.long
def test_a_share_on_time_is_met_and_tardiness_is_learned_for():
    """The rules for due dates know of no costs, and the cµ rule knows of no dates."""
    queues = [
        Queue("dear", 0.7, cost=0, due=7, tardiness_cost=3),
        Queue("cheap", 0.8, cost=0, due=4, tardiness_cost=1),
    ]
    network = Network(queues, [Server("s", {"dear": 1, "cheap": 1}, 2, preemptive=False)])
    policy = DualALP(rounds=6, start=CMu(network)).fit(network)
    assert gain(network, policy, CMu(network)) > 0.1
    from_slack = DualALP(rounds=1, start=Rule(network, "least slack")).fit(network)
    assert not from_slack.reads_ages and from_slack.report.start == "given"
    plain = alp_gym.evaluate(network, CMu(network), max_steps=2**21).due["cheap"].service_level
    level = Constraint.on_time("cheap", plain + 0.07)
    policy = DualALP(rounds=6, start=CMu(network), constraints=[level]).fit(network)
    reached = alp_gym.evaluate(network, policy, max_steps=2**21).due["cheap"].service_level
    assert reached > plain + 0.06 and list(policy.report.constraints) == ["share of cheap past due"]


@pytest.mark.long
def test_a_level_is_met_with_a_reserve_that_is_given_up_where_it_may_be(monkeypatch):
    calls = Queue("calls", {"period": 16, "from": {0: 1.5, 8: 0.1}}, cost=0, target_wait=0.05)
    queues = [calls, Queue("mail", 1.4, cost=0, waiting_cost=1)]
    network = Network(queues, [Server("s", {"calls": 1, "mail": 1}, 4, preemptive=False)])
    level, order = [Constraint.service_level("calls", 0.76)], {"order": ["calls", "mail"]}
    plain, kept = Rule(network, order), Rule(network, order | {"keep_free": {"mail": 1}})
    policy = DualALP(constraints=level, rounds=16).fit(network)
    results = alp_gym.compare(network, {"plain": plain, "fit": policy}, seed=1, max_steps=2**22)
    assert results["plain"].waits["calls"].service_level < 0.7
    assert results["fit"].waits["calls"].service_level > 0.753
    assert gain(network, policy, kept) > 0.2
    monkeypatch.setattr(search, "SEARCH", replace(search.SEARCH, trials=12))
    words = short_rule(network, policy, constraints=level).words[0]
    assert "Never give mail to a pool's last free server." in words
