"""Models in code with totals, real states, several decisions, and rules of their own."""

import math
import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alp_gym import ModelEnv, check_model, compare, evaluate
from planners import DualALP, ExactSolver, SB3Baseline, load_policy
from planners.dual.empirical.even_draws import EvenDraws
from planners.dual.empirical.iteration import EmpiricalIteration
from planners.dual.neural.constants import NEURAL
from planners.dual.search import LossEstimate
from planners.sb3 import planner as sb3
from tests.simulators import Backlog, Gambler, ListedBacklog, Tanks, fill_tanks, reorder

USERS = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "users_models.py"))
UNSOLVED = LossEstimate(1.0, 0.0, 0.0)


class Salvaged(Backlog):
    def final_loss(self, states):
        return -4.0 * states[:, 0]


class ListedSalvaged(ListedBacklog):
    final_loss = Salvaged.final_loss


class Ended(Gambler):
    def has_ended(self, states):
        return states[:, 0] % 16 == 0

    def sample(self, states, actions, rng):
        assert not self.has_ended(states).any()
        return super().sample(states, actions, rng)


def exact_loss(model, policy, **settings):
    return evaluate(model, policy, method="exact", **settings).average_loss


def stored(policy, model, folder):
    policy.save(folder / "policy.npz")
    return load_policy(folder / "policy.npz", model)


def test_a_small_simulator_is_solved_from_its_draws(tmp_path):
    policy = stored(DualALP(rounds=2).fit(Backlog()), Backlog(), tmp_path)
    best = ExactSolver().fit(ListedBacklog()).report.average_loss
    assert policy.report.details["method"] == "empirical-iteration"
    assert exact_loss(ListedBacklog(), policy) == pytest.approx(best, rel=1e-3)


def test_a_queue_is_drained_beyond_the_edge_of_the_table():
    """At the edge the slowest speed looks free. It would let the queue fill, and stay full."""
    policy = DualALP(rounds=2).fit(USERS["ServiceRate"]())
    assert [policy([length]) for length in (0, 10, 70, 300)] == [0, 1, 2, 2]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:DualALP has not settled")  # the fit is cut short on purpose
@pytest.mark.parametrize("seed", [0, 2])
def test_four_stages_are_learned_although_early_policies_run_away(seed):
    """The best echelon base stocks have 16.13."""
    assert DualALP(rounds=10, seed=seed).fit(USERS["Stages"]()).report.average_loss < 17


@given(st.integers(0, 2**60))
def test_even_draws_estimate_chances_closely(first):
    """Plain draws would be off by 0.007 as a rule."""
    rng = EvenDraws(0, first + np.arange(4096))
    levels, picks = rng.random(4096), rng.choice(3, 4096, p=[0.2, 0.3, 0.5])
    assert np.mean(levels < 0.3) == pytest.approx(0.3, abs=0.002)
    assert np.mean((levels < 0.3) & (picks == 2)) == pytest.approx(0.15, abs=0.004)
    assert rng.random() == np.random.default_rng(0).random()


def test_a_table_that_is_not_solved_gains_nothing(monkeypatch):
    monkeypatch.setattr(
        EmpiricalIteration, "step", lambda _, position, *__: (UNSOLVED, 0, position)
    )
    assert DualALP(rounds=2).fit(Backlog()).report.average_loss > 10


@pytest.mark.parametrize(("method", "gap"), [("auto", 0.02), ("neural-iteration", 0.4)])
def test_a_horizon_with_a_final_loss(method, gap, tmp_path):
    listed, best = ListedSalvaged(), ExactSolver(horizon=4).fit(ListedSalvaged())
    policy = DualALP(rounds=2, horizon=4, method=method).fit(Salvaged())
    policy = stored(policy, Salvaged(), tmp_path)
    least, _ = evaluate(listed, best, method="exact", horizon=4).total
    assert least == pytest.approx(by_backward_induction(listed, 4))
    assert least <= (total := 4 * exact_loss(listed, policy, horizon=4)) + 1e-9 < least + gap
    simulated, width = evaluate(Salvaged(), policy, horizon=4, max_steps=2**16).total
    assert simulated == pytest.approx(total, abs=1.5 * width)
    assert policy(np.array([4]), 3) > policy(np.array([4]), 0) == 0


def by_backward_induction(model, steps):
    states = np.arange(-8, 13)[:, None]
    values = model.final_loss(states)
    for _ in range(steps):
        by_action = np.full((len(states), 9), np.inf)
        for row, action in np.argwhere(model.allowed(states)):
            pair = states[[row]], np.array([action])
            after, chances = model.successors(*pair)
            by_action[row, action] = model.loss(*pair)[0] + chances[0] @ values[after[0, :, 0] + 8]
        values = by_action.min(axis=1)
    return values[8]


@pytest.mark.parametrize(("model", "settings"), [(Gambler(), {"discount": 1}), (Ended(), {})])
def test_the_gambler_plays_boldly(model, settings, tmp_path):
    policy = stored(DualALP(rounds=2, **settings).fit(model), model, tmp_path)
    total, width = evaluate(model, policy, horizon=math.inf, max_steps=2**15).total
    assert policy(np.array([8])) == 8 and abs(total + 0.4) < 1.5 * width < 0.02


def test_runs_that_end_are_episodes_of_the_environment(monkeypatch):
    monkeypatch.setattr("alp_gym.simulate.batched.LONGEST_EPISODE", 100)
    env = ModelEnv(Ended())
    env.reset(seed=0)
    state, reward, terminated, *_ = env.step(8)
    assert terminated and reward == (state[0] == 16)
    idle = evaluate(Ended(), lambda _: 0, max_steps=2**12)
    assert idle.truncated_share == 1


@pytest.mark.parametrize(
    ("count", "learns"), [(2, True), (2, False), pytest.param(9, True, marks=pytest.mark.long)]
)
def test_real_states_and_several_decisions(count, learns, monkeypatch, tmp_path):
    """Nine have more joint actions than can be listed."""
    if not learns:
        monkeypatch.setattr(
            "planners.dual.neural.iteration.NEURAL", replace(NEURAL, rate=0, updates=1)
        )
    check_model(model := Tanks(count))
    policy = stored(DualALP(rounds=2 + count // 8).fit(model), model, tmp_path)
    results = compare(model, {"fit": policy, "rule": fill_tanks}, max_steps=2**14, precision=0.1)
    assert results["rule"].average_loss == pytest.approx(count * 0.25, rel=0.05)
    assert (results["fit"].average_loss < count * 0.4) == learns
    env = ModelEnv(model)
    assert env.observation_space.contains(env.step(policy(env.reset(seed=0)[0]))[0])


@pytest.mark.parametrize("model", [Tanks(), Ended()])
def test_the_baseline_takes_them_too(model, monkeypatch):
    monkeypatch.setattr(sb3, "_TUNING", replace(sb3._TUNING, pauses=1, validation_steps=2**14))
    monkeypatch.setattr("alp_gym.episodes.copies.LONGEST_EPISODE", 200)
    policy = SB3Baseline(steps=512, settings={"n_steps": 16, "batch_size": 256}).fit(model)
    result = evaluate(model, policy, horizon=20, max_steps=2**12)
    assert -1 / 20 < result.average_loss < 22 and policy.report.details["steps"] >= 512


def test_each_decision_has_a_mask_of_its_own():
    model = Tanks()
    model.allowed = lambda states: np.tile(np.arange(8) != 6, (len(states), 1))
    assert evaluate(model, lambda _: [2, 1], horizon=2, max_steps=2**12).average_loss > 0
    with pytest.raises(ValueError, match=r"action \[1 2\] is not allowed"):
        evaluate(model, lambda _: [1, 2])
    model.allowed = lambda states: np.ones((len(states), 16), bool)
    with pytest.raises(ValueError, match="allowed"):
        check_model(model)


def test_a_fit_is_never_worse_than_the_models_rules(monkeypatch, tmp_path):
    monkeypatch.setattr("planners.dual.neural.iteration.NEURAL", replace(NEURAL, rate=0, updates=1))
    model = Backlog()
    model.rules = {"never": lambda _: 0, "(s, S)": reorder}
    policy = stored(DualALP(rounds=1, method="neural-iteration").fit(model), model, tmp_path)
    assert policy.report.start == "(s, S)"
    assert [policy(np.array([level])) for level in (-2, 0, 1)] == [7, 5, 0]


def test_a_loss_that_keeps_growing_is_reported():
    def sample(states, actions, rng):
        return states + 1 + actions[:, None], 1.0 * states[:, 0]

    model = SimpleNamespace(bounds=(None,), start=(0,), n_actions=2, sample=sample)
    with pytest.warns(UserWarning, match="has not settled.*still growing"):
        assert DualALP(rounds=1).fit(model).report.converged is False


def test_rounds_that_swing_are_reported(monkeypatch):
    def step(_, position, number, size):
        return replace(UNSOLVED, average_loss=10.0 - number), 0, position

    monkeypatch.setattr(EmpiricalIteration, "step", step)
    with pytest.warns(UserWarning, match="has not settled.*went from 6 to 3"):
        DualALP(rounds=9).fit(Backlog())


def test_a_network_has_no_total(small):
    with pytest.raises(ValueError, match="a network's runs never end"):
        DualALP(discount=1).fit(small)
