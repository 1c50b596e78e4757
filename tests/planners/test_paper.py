import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from alp_gym import Network, Queue, Server, compare, evaluate, export_model
from alp_gym.heuristics import LBFS, CMu, Longer
from alp_gym.models.protocol import restart_distribution
from alp_gym.policies.domain import Domain
from alp_gym.resolve import as_model
from alp_gym.support.streams import new_streams
from planners import SampledALP, SubgradientALP, features, load_policy
from planners.common.starts import Exploring
from planners.paper import kernels
from planners.paper.listed_program import ListedProgram
from planners.paper.subgradient import as_pool
from tests.obvious import follow, four_queues, long_run_matrix, machine, optimal_gains, same_policy

TWO_CLASSES = Network(
    [Queue("a", 0.3, 2, cost=1), Queue("b", 0.3, 2, cost=3, rejection_cost=4)],
    [Server("s", {"a": 0.5, "b": 0.7})],
    time="discrete",
    idling=False,
)


def coded_queues():
    inner = four_queues((2,) * 4).unwrapped.model
    names = ("bounds", "start", "n_actions", "allowed", "loss", "successors")
    return SimpleNamespace(**{name: getattr(inner, name) for name in names})


class Lengths(features.Features):
    size = 2

    def rows(self, states, actions):
        return np.column_stack([states[:, 0] * (actions == 1), np.ones(len(states))]) / 300


def mixed_features(env):
    longer = features.occupancy(env, Longer(env))
    flat = features.bands(env, [(1, 2), (3, 6)]) + features.boxes(env, [(0, 0), (1, 5)])
    return longer + flat + features.hat_products(env, longer, 16) + Lengths()


def written_out(env, phi):
    """Φ, (P - B)ᵀ and the loss, as dense arrays."""
    table = export_model(env)
    matrix = phi.rows(table.states[table.pair_state], table.pair_action).toarray()
    change = table.transitions.toarray() - np.eye(table.n_states)[table.pair_state]
    return matrix, change.T, np.asarray(table.loss)


def test_sums_and_flows_match_the_matrices():
    env = four_queues((2, 1, 1, 3))
    phi, model, rng = mixed_features(env), env.unwrapped.model, np.random.default_rng(0)
    matrix, flow, loss = written_out(env, phi)
    program = ListedProgram(model, phi, False, None, rng)
    assert program.mass.slope[:-2] == pytest.approx(matrix.sum(axis=0)[:-2])
    assert program.loss.slope[:-2] == pytest.approx((loss @ matrix)[:-2])
    assert program.loss.slope[-2:] == pytest.approx((loss @ matrix)[-2:], rel=0.03)
    rows = program.flow_at(export_model(env).states)
    assert rows.matrix.toarray() == pytest.approx(flow @ matrix, abs=1e-12)
    assert rows.density.sum() == pytest.approx(1)


def test_the_paper_has_366_features():
    env = four_queues((38, 25, 25, 38))
    flat = features.bands(env, [(low, low + 4) for low in range(1, 50, 5)])
    assert (flat + features.boxes(env, [(0, 10), (11, 20), (21, 25)])).size == 366 - 2


def test_a_simulated_occupancy_is_near_the_exact_one(small):
    exact, drawn = (features.occupancy(small, LBFS(small), exact=e) for e in (True, False))
    assert np.abs(written_out(small, exact + drawn)[0] @ [1, -1]).sum() < 0.02


@pytest.mark.parametrize("sampling", ["uniform", "features"])
def test_the_stochastic_subgradient_is_unbiased(sampling):
    env, rng = four_queues((2, 1, 1, 2)), np.random.default_rng(0)
    phi, base = mixed_features(env), features.occupancy(env, LBFS(env))
    both, flow, loss = written_out(env, phi + base)
    matrix, theta = both[:, :-1], rng.normal(size=phi.size) / 20
    mu = both[:, -1] + matrix @ theta
    penalty = -matrix.T @ (mu < 0) + (flow @ matrix).T @ np.sign(flow @ mu)
    program = ListedProgram(env.unwrapped.model, phi + base, True, None, rng)
    pools = [
        as_pool(draw(400_000, sampling, rng)) for draw in (program.pair_rows, program.flow_rows)
    ]
    cost, mean = (
        kernels.Cost(loss @ matrix, 2.0, np.zeros((0, phi.size)), np.zeros(0), np.zeros(0)),
        0 * theta,
    )
    kernels.subgradient(cost, *pools, 2_000_000, theta, new_streams(rng, 1, 1), mean)
    assert np.linalg.norm(mean - loss @ matrix - 2 * penalty) < 0.03 * np.linalg.norm(2 * penalty)


@given(st.integers(0, 1000), st.floats(1.0, 4.0))
def test_projection_agrees_with_a_general_solver(seed, radius):
    rng = np.random.default_rng(seed)
    normal, point, level = rng.uniform(0.5, 1.5, 5), 1.5 * rng.normal(size=5), float(seed % 2)
    rules = [
        {"type": "eq", "fun": lambda x: normal @ x - level},
        {"type": "ineq", "fun": lambda x: radius**2 - x @ x},
    ]
    nearest = optimize.minimize(
        lambda x: (x - point) @ (x - point), point, constraints=rules, tol=1e-12
    )
    kernels.project(kernels.Region(normal, level, radius), point)
    assert point == pytest.approx(nearest.x, abs=1e-4)


@pytest.mark.parametrize(
    ("planner", "tolerance"),
    [
        (SampledALP(v2=0, validate=False), 1e-6),
        (SampledALP(v2=0, radius=2, box=None, validate=False), 1e-4),
        (SampledALP(epsilon=0.2, v2=0, sampling="uniform", validate=False), 1e-6),
        (SubgradientALP(validate=False, penalty=4, steps=100_000, halve_every=20_000), 0.01),
    ],
)
def test_one_feature_a_pair_approaches_the_optimum(planner, tolerance):
    optimum = optimal_gains(export_model(TWO_CLASSES))[0]
    policy = planner.fit(TWO_CLASSES)
    assert policy.report.history[-1].objective == pytest.approx(optimum, rel=tolerance)
    result = evaluate(TWO_CLASSES, policy, method="exact")
    assert result.average_loss == pytest.approx(optimum, rel=3 * tolerance)


def test_the_theorem_sets_the_schedule_and_the_second_run():
    report = SubgradientALP.theorem(0.1, second_run=True).fit(TWO_CLASSES).report
    first, second = report.details["runs"]
    end = report.history[9]
    assert (first["steps"], first["penalty"]) == (10_000, 10)
    assert second["penalty"] == pytest.approx((end.flow_imbalance + end.negative_mass) ** -0.5)


def test_ten_billion_states_take_little_memory():
    env = four_queues((380, 250, 250, 380))
    flat = features.bands(env, [(1, 5), (6, 50)]) + features.boxes(env, [(0, 10), (11, 25)])
    tracemalloc.start()
    SubgradientALP.paper(features=flat, steps=50, sampling="features").fit(env)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6


@pytest.mark.parametrize("discount", [None, 0.95])
@pytest.mark.parametrize("make", [lambda: four_queues((3, 2, 2, 3)), machine, coded_queues])
def test_each_difference_leads_to_the_occupancy_of_a_nearby_policy(make, discount):
    table = export_model(problem := make())
    start = Exploring(Domain.of(as_model(problem)))
    phi = features.differences(problem, start, discount=discount)
    columns = phi.rows(table.state_rows[table.pair_state], table.pair_action).astype(float)
    restarts = np.zeros(table.n_states)
    restarts[table.columns(restart_distribution(as_model(problem))[0])] = 1
    assert (np.abs(columns).sum(axis=0) > 0.05).sum() > 4
    for difference in columns.T[:-1]:
        mass = np.zeros((table.n_states, table.n_actions))
        mass[table.pair_state, table.pair_action] = columns[:, -1] + 0.01 * difference
        policy = mass + 1e-30 * table.allowed(table.state_rows)
        policy /= policy.sum(axis=1, keepdims=True)
        chain = follow(table, policy)[0]
        if discount is None:
            shares = long_run_matrix(chain)[0]
        else:
            shares = np.linalg.solve((np.eye(len(chain)) - discount * chain).T, restarts)
        error = np.abs(shares[:, None] / shares.sum() * policy - mass).sum()
        assert error < 0.1 * np.abs(0.01 * difference).sum() + 4e-4


PLANNERS = [SubgradientALP(steps=4000, halve_every=1000), SampledALP(samples=(3000, 1))]


@pytest.mark.parametrize("planner", PLANNERS)
def test_one_program_on_differences_beats_its_features(planner):
    """With no validation and no other rule, all of the gain is the optimisation's."""
    env = four_queues((9, 6, 6, 9), dynamics="literal")
    phi = features.differences(env, Longer(env))
    policy = replace(planner, features=phi, validate=False).fit(env)
    (details,), (line,) = policy.report.details["rounds"], policy.report.history
    assert details["base"] == pytest.approx(13.194315, rel=0.01)
    loss = evaluate(env, policy, method="exact").average_loss
    assert loss < 0.97 * details["best_feature"] < 0.97 * details["base"]
    assert line.flow_imbalance < 0.01 < line.objective


@pytest.mark.parametrize("planner", PLANNERS)
def test_the_rounds_beat_both_heuristics(planner):
    env = four_queues((9, 6, 6, 9), dynamics="literal")
    policy = replace(planner, base=Longer(env), rounds=6, validate=False).fit(env)
    assert evaluate(env, policy, method="exact").average_loss < 0.7 * 12.674607
    assert len(policy.report.history) == 6


@pytest.mark.long
@pytest.mark.parametrize("planner", PLANNERS)
def test_the_defaults_come_near_the_optimum(planner, tmp_path):
    env, optimum = four_queues((9, 6, 6, 9), dynamics="literal"), 7.106891
    policy = planner.fit(env)
    assert evaluate(env, policy, method="exact").average_loss < 1.05 * optimum
    assert policy.report.start_loss > 1.06 * optimum
    assert all(line.half_width > 0 for line in policy.report.history)
    policy.save(tmp_path / "p")
    assert same_policy(load_policy(tmp_path / "p"), policy, env)


def test_simulated_occupancies_serve_where_states_cannot_be_listed():
    network = Network(
        [Queue("cheap", 0.35), Queue("dear", 0.35, cost=5)], [Server("s", {"cheap": 1, "dear": 1})]
    )
    policy = Longer(network)
    for _ in range(6):
        phi = features.differences(network, policy)
        policy = SampledALP(features=phi, validate=False).fit(network)
    results = compare(network, {"fitted": policy, "start": Longer(network), "best": CMu(network)})
    assert results.difference("fitted", "best").value < 0.8 * results.difference("start", "best")[0]


def test_rounds_move_the_base_under_features_that_are_given(small, tmp_path):
    phi = features.differences(small, Longer(small))
    policy = SampledALP(features=phi, rounds=2, validate=False).fit(small)
    first, second = policy.report.history
    assert second.objective < first.objective < evaluate(small, Longer(small)).average_loss
    policy.save(tmp_path / "p")
    states = export_model(small).states
    loaded = load_policy(tmp_path / "p").probabilities(states)
    assert loaded == pytest.approx(policy.probabilities(states), abs=1e-6)


def test_a_function_as_the_base_leaves_a_policy_that_can_be_stored(small, tmp_path):
    SampledALP(base=lambda _: 2, rounds=2, validate=False).fit(small).save(tmp_path / "p")
    fitted, start = (
        evaluate(small, p, method="exact") for p in (load_policy(tmp_path / "p"), lambda _: 2)
    )
    assert fitted.average_loss < start.average_loss


def test_a_policy_with_the_papers_features_is_stored_whole(small, tmp_path):
    policy, states = SampledALP.paper(500).fit(small), export_model(small).states
    policy.save(tmp_path / "p.npz")
    assert load_policy(tmp_path / "p.npz").probabilities(states) == pytest.approx(
        policy.probabilities(states)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"samples": (2, 2), "box": None}, "unbounded; set box or radius"),
        ({"box": 0.001}, "no θ meets.*widen box"),
        ({"radius": 0.001}, "no θ meets"),
        ({"epsilon": 1e-4}, "raise epsilon"),
    ],
)
def test_a_hopeless_sample_says_what_to_change(settings, message):
    with pytest.raises(ValueError, match=message):
        SampledALP(validate=False, **settings).fit(TWO_CLASSES)


def test_sampled_programs_go_to_a_dask_client():
    options = {"n_workers": 1, "processes": False, "protocol": "inproc", "dashboard_address": None}
    with Client(set_as_default=False, **options) as client:
        here, there = (
            SampledALP(v2=0, repeats=2, validate=False, executor=executor).fit(TWO_CLASSES).report
            for executor in (None, client)
        )
    assert np.array_equal(here.details["iterates"], there.details["iterates"])
