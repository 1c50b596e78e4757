"""The exact solver for a total: until absorption, and over a horizon."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from alp_gym import TabularModel, compare, evaluate, export_model
from planners import DualALP, ExactSolver, SampledALP, load_policy
from tests.obvious import four_queues, machine
from tests.simulators import ListedBacklog

TOTAL = ExactSolver(discount=1)


def random_model(seed, n=4, actions=2, least=0.0):
    """Sparse rows, and a last state that absorbs at no loss."""
    rng = np.random.default_rng(seed)
    chances = rng.random((actions, n, n)) * (rng.random((actions, n, n)) < 2 / n)
    chances[:, np.arange(n), rng.integers(n, size=n)] += 0.3
    chances[:, -1] = np.eye(n)[-1]
    loss = rng.uniform(least, 3, (n, actions)).round(1) * (rng.random((n, actions)) < 0.8)
    loss[-1] = 0
    return chances / chances.sum(axis=2, keepdims=True), loss


def test_seven_a_step_until_a_chance_of_a_fifth():
    report = TOTAL.fit(TabularModel.from_matrices([[[0.8, 0.2], [0, 1]]], loss=[7, 0])).report
    assert report.values == pytest.approx([35, 0]) and report.converged
    assert report.lower_bound[0] <= 35 <= report.upper_bound[0] < 35 + 1e-9


@pytest.mark.filterwarnings("ignore:discount. the total loss is unbounded")
@given(st.integers(0, 10**6))
def test_the_total_is_the_least_over_every_policy(seed):
    chances, loss = random_model(seed)

    def total(actions):
        """The sum of 2**40 steps. An endless one is then far above any other."""
        chain, summed = chances[actions, range(4)], loss[range(4), actions]
        for _ in range(40):
            chain, summed = chain @ chain, summed + chain @ summed
        return np.where(summed > 1e7, np.inf, summed)

    best = np.min([total(list(one)) for one in itertools.product((0, 1), repeat=4)], axis=0)
    policy = TOTAL.fit(TabularModel.from_matrices(list(chances), loss=loss, start=3))
    assert policy.report.values == pytest.approx(best, abs=1e-6)
    assert total([policy(state) for state in range(4)]) == pytest.approx(best, abs=1e-6)


def test_unbounded_states_are_named():
    safe, risky = np.eye(4)[[1, 1, 2, 2]], np.eye(4)[[2, 1, 2, 2]]
    model = TabularModel.from_matrices([risky, safe], loss=[[0, 5], [0, 0], [1, 1], [0, 0]])
    with pytest.warns(UserWarning, match="unbounded in states 2, 3, where no policy is sure"):
        policy = TOTAL.fit(model)
    assert policy.report.values.tolist() == [5, 0, np.inf, np.inf] and policy(0) == 1
    model.start = (3,)
    with pytest.raises(ValueError, match="unbounded in states 2, 3"):
        TOTAL.fit(model)
    gaining = TabularModel.from_matrices([np.eye(2), np.eye(2)[[1, 1]]], loss=[[-1, 0], [0, 0]])
    with pytest.raises(ValueError, match="in state 0, where a policy can gain without end"):
        TOTAL.fit(gaining)
    with pytest.raises(ValueError, match=r"states \[0, 0, 0, 0\], .* and 28 more"):
        TOTAL.fit(four_queues((2, 1, 1, 2)))


def test_rewards_behind_loops_with_no_loss_are_collected():
    """In FrozenLake the best chance of the goal is 14/17, and many greedy policies never end."""
    lake = export_model(gym.make("FrozenLake-v1"))
    policy = TOTAL.fit(lake)
    assert policy.report.values[0] == pytest.approx(-14 / 17)
    followed = evaluate(lake, policy, method="exact", horizon=3000)
    assert 3000 * followed.average_loss == pytest.approx(-14 / 17)
    assert TOTAL.fit(gym.make("CliffWalking-v1")).report.values[36] == pytest.approx(13)


def test_an_early_stop_keeps_valid_bounds():
    lake = export_model(gym.make("FrozenLake-v1"))
    with pytest.warns(UserWarning, match="did not converge"):
        report = ExactSolver(discount=1, max_iterations=1).fit(lake).report
    assert not report.converged and report.lower_bound[0] <= -14 / 17 < report.upper_bound[0]


def test_a_model_whose_factors_would_fill_in():
    """With a chance of 1% to end in each step, the total is a discounted loss."""
    n, rng = 4000, np.random.default_rng(0)
    rows, loss = np.arange(2 * n).repeat(4), rng.random(2 * n)
    moves = sparse.csr_array(
        (np.full(8 * n, 0.25), (rows, rng.integers(n, size=8 * n))), (2 * n, n)
    )
    states, actions = np.divmod(np.arange(2 * n + 1), 2)
    going_on = TabularModel.from_pairs(moves, states[:-1], actions[:-1], loss=loss)
    ending = sparse.bmat([[0.99 * moves, np.full((2 * n, 1), 0.01)], [None, np.ones((1, 1))]])
    report = TOTAL.fit(TabularModel.from_pairs(ending, states, actions, loss=[*loss, 0])).report
    discounted = ExactSolver(discount=0.99).fit(going_on).report.values
    assert report.converged and report.values[:-1] == pytest.approx(discounted, abs=1e-5)


def test_storm_agrees_on_both_totals(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    chances, loss = random_model(1, n=30, actions=3, least=0.5)
    chances = 0.95 * chances + 0.05 * np.eye(30)[-1]
    model, prefix = TabularModel.from_matrices(list(chances), loss=loss), tmp_path / "m"
    assert model.save_explicit(prefix, "storm") == 0
    theirs = stormpy.build_model_from_explicit(
        f"{prefix}.tra", f"{prefix}.lab", transition_rewards=f"{prefix}.trew"
    )
    theirs.reduce_to_state_based_rewards()
    for query, solver in ("Rmin=? [C]", TOTAL), ("Rmin=? [C<=7]", ExactSolver(horizon=7)):
        result = stormpy.model_checking(theirs, stormpy.parse_properties(query)[0])
        expected = [float(result[state]) for state in range(30)]
        assert solver.fit(model).report.values == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.filterwarnings("ignore:infinite horizon solution methods")
@pytest.mark.parametrize("discount", [None, 0.9])
def test_quantecon_agrees_on_a_horizon(discount):
    markov, model = pytest.importorskip("quantecon.markov"), machine()
    problem = markov.DiscreteDP(beta=discount or 1, **model.to_quantecon())
    values, actions = markov.backward_induction(problem, 40)
    policy = ExactSolver(horizon=40, discount=discount).fit(model)
    assert policy.report.values == pytest.approx(-values[0])
    assert [[policy(x, step) for x in model.states] for step in range(40)] == actions.tolist()
    assert len({tuple(row) for row in actions.tolist()}) > 1


@pytest.mark.parametrize(
    ("make", "start", "gap"), [(ListedBacklog, 8, 0.1), (lambda: four_queues((2,) * 4), 0, 3e-4)]
)
def test_an_evaluation_follows_the_steps(make, start, gap, tmp_path):
    model = make()
    ExactSolver(horizon=6).fit(model).save(tmp_path / "p")
    policy = load_policy(tmp_path / "p")
    least = policy.report.values[start] / 6
    results = compare(model, {"staged": policy, "rolling": policy.at(0)}, horizon=6, method="exact")
    assert results["staged"].average_loss == pytest.approx(least)
    assert results["rolling"].average_loss > least + gap
    simulated = evaluate(model, policy, horizon=6, max_steps=2**15)
    assert abs(simulated.average_loss - least) < 1.5 * simulated.half_width
    with pytest.raises(ValueError, match="at most the policy's 6 steps"):
        evaluate(model, policy, horizon=7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ExactSolver(horizon=0), "horizon: expected a whole number"),
        (lambda: ExactSolver(discount=0), "discount: expected a number above 0 and at most 1"),
        (lambda: ExactSolver(discount=1, max_drop=0.1), "discount=1: it cannot go with"),
        (lambda: ExactSolver(horizon=3, method="lp"), "horizon: it cannot go with"),
        (lambda: DualALP(discount=0), "discount: expected a number above 0 and at most 1"),
        (lambda: SampledALP(discount=1), "discount: expected a number above 0 and below 1"),
        (lambda: ExactSolver(horizon=10**13).fit(machine()), "use a shorter horizon"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
