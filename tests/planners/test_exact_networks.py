"""The exact solver on pools, on tables with instants, and on networks that can deadlock."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from alp_gym import Network, Queue, Server, TabularModel, evaluate, export_model
from alp_gym.models.protocol import numbers_of, start_of
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy
from planners import Constraint, ExactSolver, load_policy
from planners.exact.assignment import AssignmentOperator
from planners.exact.bellman import TUNING
from planners.exact.menu import menu_of
from planners.exact.unconstrained import UnconstrainedSolver
from planners.exact.value_iteration import value_iteration
from tests.mixed import mixed_network, small_models
from tests.obvious import optimal_gains, optimal_values

pytestmark = pytest.mark.filterwarnings("ignore:.*can deadlock by blocking")


@pytest.fixture
def always_assign(monkeypatch):
    tuning = replace(TUNING, listed_ways=0, stencil_options=0, states_per_option=10**9)
    for module in ("menu", "grid"):
        monkeypatch.setattr(f"planners.exact.{module}.TUNING", tuning)


def pools(size, buffer, price=3, **keys):
    queues = [
        Queue("a", 0.9 * size, buffer, cost=3, rejection_cost=2 * price, **keys),
        Queue("b", 0.8 * size, buffer, rejection_cost=price, **keys),
    ]
    return Network(queues, [Server("s", {"a": 1}, size), Server("t", {"a": 0.7, "b": 1}, size)])


def test_where_assigned_sweeps_stall_the_requests_are_listed(always_assign, monkeypatch):
    network, menus = pools(3, 4), []
    expected = ExactSolver().fit(network).report.average_loss

    def recording(model, assigns=True):
        menus.append(menu_of(model, assigns))
        return menus[-1]

    monkeypatch.setattr("planners.exact.unconstrained.menu_of", recording)
    monkeypatch.setattr(UnconstrainedSolver, "_stalled", lambda self, _: bool(self.menu.units))
    assert ExactSolver().fit(network).report.average_loss == pytest.approx(expected, rel=1e-6)
    assert [menu.units is None for menu in menus] == [False, True]


def test_a_menu_offers_the_best_of_all_actions(always_assign):
    assigning = 0
    crowded = [NetworkModel(pools(3, 4, **keys)) for keys in ({}, {"patience": 1.0})]
    for model in small_models(50, 6_000) + crowded:
        table, menu = export_model(model), menu_of(model)
        values = 30 * np.random.default_rng(0).normal(size=table.n_states)
        by_action = (table.loss + 0.9 * table.transitions @ values).reshape(table.n_states, -1)
        if menu.units is None:
            by_row = menu.table.loss + 0.9 * menu.table.transitions @ values
            least = np.minimum.reduceat(by_row, menu.table.first_row[:-1])
        else:
            operator = AssignmentOperator(menu, model.actions, 0.9, menu.loss(model))
            operator.sweep(values, out := operator.lift(0.0))
            least = values + (out - values) / operator.relaxation
            chosen = by_action[np.arange(len(values)), operator.actions(values)]
            assert chosen == pytest.approx(least, abs=1e-8)
            assigning += 1
        assert least == pytest.approx(by_action.min(axis=1), abs=1e-8)
    assert assigning > 25


def test_random_networks_agree_with_a_linear_program(always_assign):
    for model in small_models(12, 800):
        table, policy = export_model(model), ExactSolver().fit(model)
        optimum = optimal_gains(table)[numbers_of(model, start_of(model))[0]]
        assert policy.report.lower_bound - 1e-6 <= optimum <= policy.report.upper_bound + 1e-6
        assert policy.report.converged
        found = evaluate(model, policy, method="exact").average_loss
        assert found == pytest.approx(optimum, abs=1e-5)
        values = ExactSolver(discount=0.9).fit(model).report.values
        assert values == pytest.approx(optimal_values(table, 0.9), abs=1e-5)


def test_a_pool_too_large_to_list_gives_erlangs_loss():
    """Two pools of equal servers, with a place for each, are one M/M/c/c system."""
    servers = [Server(name, {"calls": 1}, 150) for name in "st"]
    network = Network([Queue("calls", 290, 300, cost=0, rejection_cost=1)], servers)
    assert not NetworkModel(network).actions.listable
    blocked = 1.0
    for c in range(1, 301):
        blocked = 290 * blocked / (c + 290 * blocked)
    assert ExactSolver().fit(network).report.average_loss == pytest.approx(290 * blocked, abs=1e-5)


@pytest.mark.parametrize("keys", [{}, {"may_reject": True}, {"patience": 2.0}])
def test_a_cap_on_pools_agrees_with_a_linear_program(always_assign, keys):
    model = NetworkModel(pools(2, 4, **keys))
    table, limits = export_model(model), [Constraint.utilisation("t", 0.5)]
    states = table.state_rows[table.pair_state]
    busy = model.expected_measures(states, table.pair_action) @ model.measures.weights(
        "utilisation", "t"
    )
    balance = (np.eye(table.n_states)[table.pair_state] - table.transitions).T
    equal = np.vstack([balance, np.ones(len(busy))]), np.append(np.zeros(table.n_states), 1)
    optimum = optimize.linprog(np.asarray(table.loss), [busy], [0.5], *equal).fun
    for given in (model, table):
        report = ExactSolver(constraints=limits).fit(given).report
        assert report.converged and report.shadow_price > 0
        assert report.average_loss == pytest.approx(optimum, abs=1e-5)


def test_a_mixed_policy_needs_no_list_of_actions(tmp_path):
    network = pools(26, 32, 1, may_reject=True)
    assert not NetworkModel(network).actions.listable
    ExactSolver(max_drop=0.04, tolerance=1e-3).fit(network).save(tmp_path / "policy.npz")
    policy = load_policy(tmp_path / "policy.npz")
    exact = evaluate(network, policy, method="exact")
    assert exact.drop_share == pytest.approx(0.04)
    assert exact.average_loss == pytest.approx(policy.report.average_loss)
    simulated = evaluate(network, policy, max_steps=2**20)
    assert simulated.average_loss == pytest.approx(exact.average_loss, abs=3 * simulated.half_width)
    assert policy([3, 4]).shape == (54,)


def repairs(fitters=1):
    queues = [Queue("up", start=4, cost=0, next={"down": 1}), Queue("down", next={"up": 1})]
    return Network(queues, [Server("wear", {"up": 0.3}, None), Server("fit", {"down": 1}, fitters)])


@pytest.mark.parametrize(
    "network", [repairs(), small_models(1, 800)[0].network, pools(1, 2, batch=2)]
)
def test_every_method_and_a_stored_export_agree(network, tmp_path):
    export_model(network).save(tmp_path / "model.npz")
    table = TabularModel.load(tmp_path / "model.npz")
    optimum = optimal_gains(table).max()
    for given in (network, table):
        report = ExactSolver(method="lp").fit(given).report
        assert report.average_loss == pytest.approx(optimum, abs=1e-5)
        assert report.occupancy @ table.loss == pytest.approx(optimum, abs=1e-5)
        capped = ExactSolver(max_drop=1.0, discount=0.9).fit(given).report
        assert capped.converged


def rework(**server):
    """Half of the jobs that `b` serves go back to `a`, and both queues block."""
    queues = [
        Queue("a", 1.0, 2, 1, 10, {"b": 1}, when_full="block"),
        Queue("b", 0.0, 2, 1, 0, {"a": 0.5}, when_full="block"),
    ]
    return Network(queues, [Server("s", {"a": 2}, **server), Server("t", {"b": 2}, **server)])


@pytest.mark.parametrize("settings", [{}, {"method": "lp"}, {"max_drop": 0.9}, {"discount": 0.9}])
def test_the_optimum_keeps_clear_of_deadlock(settings, request):
    network = rework()
    listed = ExactSolver(**settings).fit(export_model(network))
    request.getfixturevalue("always_assign")
    assigned = ExactSolver(**settings).fit(network)
    results = [evaluate(network, policy, method="exact") for policy in (listed, assigned)]
    assert not any(result.deadlocked or result.drop_share > 0.9 for result in results)
    if "discount" not in settings:
        losses = [one.average_loss for one in (*results, listed.report, assigned.report)]
        assert losses == pytest.approx([losses[0]] * 4, abs=1e-5)


@pytest.mark.parametrize("seed", [26, 28, 56, 65])
def test_assigned_and_listed_actions_avoid_deadlock_alike(always_assign, seed):
    network = mixed_network(seed)
    first, *middle, last = network.queues
    ends = replace(first, when_full="block"), replace(last, next={"q0": 0.4}, when_full="block")
    network = replace(network, queues=[ends[0], *middle, ends[1]])
    optimum = ExactSolver().fit(export_model(network)).report.average_loss
    policy = ExactSolver().fit(network)
    assert policy.report.average_loss == pytest.approx(optimum, abs=1e-5)
    found = evaluate(network, policy, method="exact").average_loss
    assert found == pytest.approx(optimum, abs=1e-5)


def test_a_deadlock_that_cannot_be_avoided_is_refused():
    with pytest.raises(ValueError, match="deadlock from its start under every policy"):
        ExactSolver().fit(rework(count=None))
    a, b = rework().queues
    with pytest.raises(ValueError, match="only by stopping work for good"):
        ExactSolver().fit(replace(rework(), queues=[a, replace(b, arrival=0.5)]))


def test_too_many_requests_are_refused(monkeypatch):
    monkeypatch.setattr("alp_gym.support.checks.memory_limit", lambda: 5e7)
    network = pools(8, 12)
    servers = [replace(server, preemptive=False) for server in network.servers]
    with pytest.raises(ValueError, match=r"actions to list in each needs about .* GB"):
        ExactSolver().fit(replace(network, servers=servers))


def test_pools_that_may_turn_jobs_away_converge_by_sweeps(always_assign):
    """Policies that reject all jobs and idle seldom move, on which some sweeps diverge."""
    queues = [Queue(name, 3, 13, k + 1, 20, may_reject=True) for k, name in enumerate("abc")]
    servers = [Server("s", {"a": 1, "b": 0.8}, 5), Server("t", {"b": 0.7, "c": 1}, 5)]
    model = NetworkModel(Network(queues, servers))
    menu = menu_of(model)
    operator = AssignmentOperator(menu, model.actions, 1.0, menu.loss(model))
    estimate = value_iteration(operator, 0.0, 1e-6, lambda: True, 1500)
    assert estimate.converged
    policy = TablePolicy.deterministic(Domain.of(model), estimate.actions)
    assert evaluate(model, policy, method="exact").average_loss == pytest.approx(estimate.high)


def test_a_stored_mixed_policy_acts_as_it_did():
    policy = load_policy(Path(__file__).parents[1] / "data/policy-v1-mixed.npz")
    result = evaluate(policy.domain.model, policy, method="exact")
    assert result.average_loss == pytest.approx(policy.report.average_loss)
    assert result.drop_share == pytest.approx(0.3)
    assert policy.probabilities([[1, 1]]).sum() == pytest.approx(1)
