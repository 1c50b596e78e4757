from dataclasses import replace

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, compare, evaluate, export_model, load_network
from alp_gym.heuristics import LBFS, CMu
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate.chains import Chains
from planners import DualALP, ExactSolver, load_policy
from planners.gradient import paths
from planners.gradient.control_variate import QuadraticBasis
from planners.gradient.inputs import Inputs


def with_buffers(network, size):
    return replace(network, queues=[replace(queue, buffer=size) for queue in network.queues])


def optimum(network, **settings):
    return ExactSolver(**settings).fit(network).report.average_loss


def test_c_mu_is_optimal_on_one_server():
    queues = [Queue("a", 0.2, 30, cost=1), Queue("b", 0.2, 30, cost=4), Queue("c", 0.1, 30, cost=2)]
    network = Network(queues, [Server("s", {"a": 3.0, "b": 0.6, "c": 1.0})])
    best, states = ExactSolver().fit(network), np.indices((5, 5, 5)).reshape(3, -1).T[1:]
    assert np.array_equal(best.predict(states)[0], CMu(network).predict(states)[0])


@pytest.mark.parametrize(
    ("regime", "value"), [("il", 0.671), ("bl", 0.843), ("im", 2.084), ("bm", 2.829)]
)
def test_criss_cross_optima(regime, value):
    network = with_buffers(load_network(f"criss-cross-{regime}"), 30)
    assert optimum(network, tolerance=1e-4) == pytest.approx(value, abs=1e-3)


def test_dual_alp_on_an_unbounded_network(tmp_path):
    DualALP(rounds=6).fit("criss-cross-bm").save(tmp_path / "p")
    result = evaluate("criss-cross-bm", load_policy(tmp_path / "p"), precision=0.004)
    assert result.average_loss == pytest.approx(2.829, rel=0.01)


@pytest.mark.long
def test_dual_alp_beats_published_deep_rl_on_six_classes(tmp_path):
    policy = DualALP(rounds=12).fit("reentrant-2")
    policy.save(tmp_path / "p")
    results = compare(
        "reentrant-2", {"dual": load_policy(tmp_path / "p"), "LBFS": LBFS("reentrant-2")}
    )
    assert results["dual"].average_loss + results["dual"].half_width < 14.13
    assert results["LBFS"].average_loss == pytest.approx(14.33, rel=0.02)
    assert policy.report.details["method"] == "natural-gradient"
    # The fit validates all three on common random numbers, so these gaps are not noise.
    rule, tuned = (start["average_loss"] for start in policy.report.details["starts"].values())
    assert tuned < 0.98 * rule
    assert policy.report.average_loss < 0.99 * tuned


@pytest.mark.parametrize("with_values", [False, True])
def test_the_gradient_matches_a_finite_difference(with_values):
    model = NetworkModel(
        Network(
            [Queue("a", 0.3, 3, 1, 2, {"a": 0.2, "b": 0.5}), Queue("b", 0.2, 3, 3, 1)],
            [Server("s", {"a": 1.0, "b": 1.5})],
        )
    )

    def policy(logit):
        rule = LBFS(model).rule._replace(base=np.array([logit, 0.0]), temperature=1.0)
        return ScorePolicy(LBFS(model).domain, rule)

    low, gain, high = (
        evaluate(model, policy(x), method="exact").average_loss for x in (-0.01, 0, 0.01)
    )
    inputs = Inputs(np.zeros((2, 1, 0)))
    job = paths.Job(policy(0), inputs, model.table.costs, np.zeros((7, 7)), 2**17, gain, 100.0)
    runs = Chains.begin(model, 32, np.random.default_rng(0))
    if with_values:
        sample = paths.follow(job._replace(events=8192), runs).states
        basis = QuadraticBasis(model, model.costs_of())
        system, _ = basis.lstd_system(sample, policy(0).efforts(sample), 1e-6)
        job = job._replace(form=basis.form(system))
    sums = paths.follow(job, runs)
    assert sums.totals[:, 1].sum() / sums.totals[:, 0].sum() == pytest.approx(gain, rel=0.01)
    assert sums.gradient[0, 0] / sums.totals[:, 0].sum() == pytest.approx(
        (high - low) / 0.02, rel=0.1
    )


def one_queue(time="continuous", rate=1.0, **queue):
    return Network([Queue("q", **queue)], [Server("s", {"q": rate})], time)


@pytest.mark.parametrize(
    ("network", "loss", "drops"),
    [
        (one_queue(arrival=0, buffer=3, start=2), 0, 0),
        (one_queue("discrete", arrival=1, buffer=3), 1, 0),
        (one_queue(arrival=2, buffer=0), 0, 1),
        (one_queue(arrival=2, buffer=1), 2 / 3, 2 / 3),
        (one_queue(arrival=1, buffer=1, cost=0, rejection_cost=1), 0.5, 0.5),
        (one_queue(arrival=1, buffer=1, cost=0), 0, 0.5),
        (
            Network(
                [Queue("slow", 0.01, 1), Queue("fast", 100, 1)],
                [Server("a", {"slow": 0.01}), Server("b", {"fast": 100})],
            ),
            1,
            0.5,
        ),
    ],
)
def test_edge_networks(network, loss, drops):
    rule, policy = LBFS(network), DualALP(rounds=2).fit(network)
    exact, drawn = evaluate(network, rule, method="exact"), evaluate(network, rule, precision=0.02)
    assert (exact.average_loss, exact.drop_share) == pytest.approx((loss, drops))
    assert (drawn.average_loss, drawn.drop_share) == pytest.approx((loss, drops), abs=0.04)
    assert evaluate(network, policy, method="exact").average_loss == pytest.approx(loss)
    for model in (network, export_model(network)):
        assert np.ravel(optimum(model))[0] == pytest.approx(loss, abs=1e-5)
