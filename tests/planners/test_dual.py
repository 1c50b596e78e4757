import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from alp_gym import Network, Queue, Server, evaluate, export_model
from alp_gym.heuristics import LBFS, CMu, Longer, standard_rules
from planners import Constraint, DualALP, ExactSolver, load_policy
from planners.values import lstd
from planners.values.basis import Basis
from tests.obvious import four_queues, machine


def loss(env, policy):
    return evaluate(env, policy, method="exact").average_loss


@pytest.mark.parametrize(
    ("buffers", "dynamics", "optimum"),
    [((9, 6, 6, 9), "literal", 7.106891), ((15, 10, 10, 15), "conserving", 10.446609)],
)
def test_close_to_the_optimum(buffers, dynamics, optimum):
    env = four_queues(buffers, dynamics=dynamics)
    policy = DualALP(rounds=10).fit(env)
    assert optimum - 1e-6 <= loss(env, policy) <= 1.02 * optimum
    assert policy.report.average_loss == pytest.approx(loss(env, policy), rel=0.01)


@pytest.mark.long
def test_the_million_state_network():
    env = four_queues((38, 25, 25, 38))
    assert loss(env, DualALP(seed=1, rounds=8).fit(env)) < 17.7


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_closes_most_of_the_rules_gap_on_random_networks(seed):
    rng = np.random.default_rng(seed)
    env = four_queues(
        rng.integers(1, 9, 4), arrivals=rng.uniform(0.02, 0.3, 2), services=rng.uniform(0.1, 0.6, 4)
    )
    rules = min(loss(env, rule) for rule in standard_rules(env).values())
    optimum = ExactSolver().fit(env).report.average_loss
    assert rules > 1.03 * optimum
    assert loss(env, DualALP(seed=seed, rounds=4).fit(env)) - optimum < 0.25 * (rules - optimum)


def test_report_has_every_round(small, fitted):
    history = fitted.report.history
    assert len(history) >= 6
    assert fitted.report.details["method"] == "policy-iteration"
    assert all(line.half_width > 0 and 0 < line.flow_imbalance < 0.1 for line in history)
    assert 0 < history[0].seconds < history[-1].seconds < fitted.report.seconds
    start = standard_rules(small)[fitted.report.start]
    assert fitted.report.start_loss == pytest.approx(loss(small, start), rel=0.01)


def test_one_thread_in_another_process_gives_the_same_policy(small, fitted, tmp_path):
    code = f"""
import gymnasium as gym, planners
env = gym.make("alp_gym:RybkoStolyar-v0", buffers=(5, 4, 4, 5))
planners.DualALP(seed=0, rounds=6).fit(env).save({str(tmp_path / "policy.npz")!r})
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"NUMBA_NUM_THREADS": "1"}
    )
    loaded, states = load_policy(tmp_path / "policy.npz"), export_model(small).states
    assert np.array_equal(loaded.probabilities(states), fitted.probabilities(states))
    assert loaded.report.average_loss == fitted.report.average_loss
    observation, total = small.reset(seed=0)[0], 0.0
    for _ in range(10_000):
        observation, reward, *_ = small.step(loaded(observation))
        total -= reward
    assert total / 10_000 == pytest.approx(4.72, rel=0.2)


def test_an_interrupt_keeps_the_best_policy(small, interrupt_after):
    interrupt_after(4)
    policy = DualALP(start=LBFS(small)).fit(small)
    assert policy.report.interrupted
    assert len(policy.report.history) == 4
    assert loss(small, policy) < 5.0


@pytest.mark.parametrize(
    "setting", [{"rounds": 0}, {"time_budget": -1}, {"seed": 0.5}, {"method": "newton"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        DualALP(**setting)


def test_hats_interpolate_between_knots():
    basis = Basis([[0, 2, 7], [0, 1, 3, 9]], [[0, 1]])
    states = np.indices((9, 11)).reshape(2, -1).T
    rows = basis.matrix(states).toarray()
    hats = [
        np.interp(states[:, 0], [0, 2, 7], a) * np.interp(states[:, 1], [0, 1, 3, 9], b)
        for b in np.eye(4)
        for a in np.eye(3)
    ]
    x, y = (states / [7, 9]).T
    assert pytest.approx(np.array([x, y, x * x, x * y, y * y, *hats])) == rows.T
    weights = np.arange(basis.size) * 1.0
    assert basis.values(states, weights) == pytest.approx(rows @ weights)
    shares = np.linspace(0, 1, len(states))
    assert basis.sums(states, shares) == pytest.approx(shares @ rows)
    assert basis.gram(states, shares) == pytest.approx(np.triu(rows.T * shares @ rows))


@pytest.mark.long
def test_after_a_setback_the_start_decides_outside_the_visited_states():
    """With room to run away, extrapolated values lead into a trap with a loss in the hundreds."""
    env = four_queues((380, 250, 250, 380))
    losses = [
        line.average_loss for line in DualALP(rounds=10, start=CMu(env)).fit(env).report.history
    ]
    assert sum(loss > 40 for loss in losses) <= 1


def parallel_queues(n, count=1, arrival=0.3, buffer=None):
    """Queues of rising cost, which one server or pool serves."""
    queues = [Queue(f"q{k}", arrival / n, buffer, cost=1 + 4 * k) for k in range(n)]
    return Network(queues, [Server("s", {queue.name: 0.5 / count for queue in queues}, count)])


@pytest.mark.parametrize("method", ["policy-iteration", "natural-gradient", "evolution-strategy"])
@pytest.mark.parametrize("dynamics", ["conserving", "literal"])
def test_each_method_improves_a_given_start_on_a_small_network(method, dynamics, short_tuning):
    env = four_queues((5, 4, 4, 5), dynamics=dynamics)
    policy = DualALP(method=method, start=Longer(env), rounds=6).fit(env)
    report = policy.report
    assert report.details["method"] == method
    assert len(report.history) == (0 if method == "evolution-strategy" else 6)
    assert loss(env, policy) < 0.97 * loss(env, Longer(env))
    assert report.average_loss == pytest.approx(loss(env, policy), rel=0.01)
    if method == "natural-gradient":
        assert loss(env, policy) < 0.95 * report.details["starts"]["given, tuned"]["average_loss"]


def test_many_queues_whose_states_recur_get_policy_iteration():
    network = parallel_queues(7, buffer=1)
    policy = DualALP(start=Longer(network), rounds=3).fit(network)
    assert policy.report.details["method"] == "policy-iteration"
    optimum = ExactSolver().fit(network).report.average_loss
    assert loss(network, policy) < 1.02 * optimum < 0.9 * loss(network, Longer(network))


def test_a_pool_whose_states_do_not_recur_gets_the_actor_and_critic(short_tuning):
    network = parallel_queues(9, count=2, arrival=0.47)
    report = DualALP(start=Longer(network), rounds=3).fit(network).report
    assert report.details["method"] == "actor-critic"
    assert report.average_loss < 0.95 * report.start_loss
    assert not report.interrupted


@pytest.mark.long
def test_the_gradient_bounds_a_server_of_a_large_network(short_tuning):
    network = parallel_queues(7, buffer=1)
    busy = evaluate(network, CMu(network), method="exact").utilisation[0]
    bound = Constraint.utilisation("s", 0.97 * busy)
    planner = DualALP(method="natural-gradient", start=CMu(network), constraints=[bound], rounds=24)
    policy = planner.fit(network)
    assert policy.report.shadow_price > 0
    assert evaluate(network, policy, method="exact").utilisation[0] < 1.015 * bound.bound


CODED = [Constraint("jobs", lambda states, _: states[:, 0], 5)]


@pytest.mark.parametrize(
    ("method", "model", "settings", "reason"),
    [
        ("natural-gradient", machine(), {}, "needs a queueing network"),
        ("evolution-strategy", machine(), {}, "needs a queueing network"),
        ("natural-gradient", parallel_queues(2), {"start": lambda _: [0]}, "start that is a rule"),
        ("evolution-strategy", parallel_queues(2), {"discount": 0.9}, "needs no discount"),
        ("evolution-strategy", parallel_queues(2), {"constraints": CODED}, "is a function"),
        ("natural-gradient", parallel_queues(2, count=2), {}, "no pool"),
        ("natural-gradient", parallel_queues(2, arrival=0), {}, "with arrivals"),
        ("natural-gradient", parallel_queues(65), {}, "at most 64 queues, not 65"),
        ("policy-iteration", parallel_queues(40, count=40), {}, "few enough joint actions"),
        ("actor-critic", four_queues(), {"horizon": 10}, "needs the long run, or else continuous"),
    ],
)
def test_a_method_that_cannot_apply_says_why(method, model, settings, reason):
    with pytest.raises(ValueError, match=f"method: '{method}' cannot be used here, .*{reason}"):
        DualALP(method=method, **settings).fit(model)


@pytest.mark.parametrize(
    ("size", "settings", "message"),
    [
        (30, {"constraints": CODED}, "constraints: .* few enough joint actions .* is a function"),
        (40, {"discount": 0.9}, "discount: .*'evolution-strategy' needs no discount"),
        (2, {"constraints": CODED, "horizon": 10}, "constraints: .* is a function"),
    ],
)
def test_a_task_that_no_method_takes_is_refused_by_the_setting_in_the_way(size, settings, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        DualALP(**settings).fit(parallel_queues(size, count=size))


def test_the_manuals_table_of_methods_is_not_stale():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "write_methods.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["page_text"](), "run python scripts/write_methods.py"


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_lstd_finds_the_differential_values(form):
    """With 1 and an indicator for every state but one, LSTD is exact under any weights."""
    rng = np.random.default_rng(0)
    transitions, weights = rng.dirichlet(np.ones(5), 5), rng.dirichlet(np.ones(5))
    losses, tests = rng.random(5), np.column_stack([np.ones(5), np.eye(5)[:, 1:]])
    drifts = transitions @ tests - tests

    def rows(piece):
        return form(tests[piece]), form(drifts[piece]), losses[piece]

    equations = lstd.equations(rows, weights, [slice(i, i + 1) for i in range(5)])
    assert np.ptp(losses + drifts @ lstd.solve(equations.system)) < 1e-12
    assert lstd.solve(equations.with_ridge(np.full(5, 1e9))) == pytest.approx(0, abs=1e-9)


def test_a_start_under_which_a_queue_grows_is_not_mistaken_for_a_good_one():
    """Under cµ the nurses take the dressings that only the doctors have time for."""
    queues = [Queue("t", 10, cost=2, next={"c": 0.5, "d": 0.4}), Queue("c"), Queue("d")]
    servers = [Server("nurses", {"t": 10, "d": 3}, 2), Server("doctors", {"c": 4, "d": 5}, 2)]
    network = Network(queues, servers)
    report = DualALP(rounds=2, start=CMu(network)).fit(network).report
    assert min(line.average_loss for line in report.history) > 8
    assert report.average_loss > 8
