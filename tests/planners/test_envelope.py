"""Policy iteration with schedules and over horizons, on an envelope of the visited states."""

from dataclasses import replace

import pytest

from alp_gym import Network, Queue, Server, Source, compare
from alp_gym.evaluation.horizon import Horizon
from alp_gym.heuristics import CMu
from alp_gym.networks.model import NetworkModel
from planners import DualALP, ExactSolver, load_policy
from planners.dual.tables.constants import ENVELOPE
from planners.exact.in_time import loss_of


def two_sites(buffer=25, **times):
    servers = [
        Server("a", {"early": 1}, {"period": 8, "from": {0: 4, 4: 0}}, **times),
        Server("b", {"late": 1}, {"period": 8, "from": {0: 0, 4: 4}}, **times),
    ]
    queues = [Queue(name, 0, buffer, rejection_cost=100) for name in ("early", "late")]
    return Network(queues, servers, sources=[Source("orders", 2, dispatch=["early", "late"])])


@pytest.fixture(autouse=True)
def short_ranking(monkeypatch):
    monkeypatch.setattr("planners.common.starts._STEPS", 2**19)


@pytest.mark.parametrize("horizon", [None, "6 from 3"])
def test_it_reaches_the_exact_solvers_policy_and_goes_on_from_a_checkpoint(horizon, tmp_path):
    model = NetworkModel(two_sites())
    span, planner = Horizon.of(model, horizon), DualALP(horizon=horizon, rounds=2)
    replace(planner, rounds=1, checkpoint=tmp_path / "c.npz").fit(model)
    replace(planner, checkpoint=tmp_path / "c.npz").fit(model).save(tmp_path / "policy.npz")
    policy, best = load_policy(tmp_path / "policy.npz"), ExactSolver(horizon=horizon).fit(model)
    assert policy.report.details["method"] == "policy-iteration"
    assert policy.report.average_loss == planner.fit(model).report.average_loss
    assert loss_of(model, policy, span) < 1.001 * loss_of(model, best, span)
    assert policy.report.start_loss > 1.1 * best.report.average_loss


def test_a_small_envelope_does_for_unbounded_queues(monkeypatch):
    monkeypatch.setattr("planners.dual.tables.in_time.ENVELOPE", replace(ENVELOPE, most_rows=4800))
    policy, optimal = DualALP(rounds=3).fit(two_sites(None)), ExactSolver().fit(two_sites())
    assert len(policy.table) <= 4800
    assert policy.report.average_loss < 1.03 * optimal.report.average_loss


def test_general_times_get_the_twins_policy_for_the_same_hours(monkeypatch):
    monkeypatch.setattr(
        "planners.dual.scores.paired_runs.improved_from_noise", lambda actor, *_: actor
    )
    network = two_sites(distribution={"kind": "gamma", "cv": 0.7})
    policy = DualALP(rounds=1).fit(network)
    results = compare(network, {"fit": policy, "rule": CMu(network)}, seed=1, max_steps=2**20)
    assert results["fit"].average_loss < 0.85 * results["rule"].average_loss


def test_a_constraint_is_left_to_the_actor():
    with pytest.raises(ValueError, match="no deadline, constraint or discount"):
        DualALP(method="policy-iteration", max_drop=0.1).fit(two_sites())
