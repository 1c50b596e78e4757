import threading
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from alp_gym import evaluate, export_model
from planners import (
    DualALP,
    ExactSolver,
    PrimalALP,
    SampledALP,
    SB3Baseline,
    SubgradientALP,
    load_policy,
)
from tests.obvious import follow, four_queues, machine

NEAR_EXACT = [
    (DualALP, {"rounds": 5}),
    (SubgradientALP, {}),
    (SampledALP, {}),
    (PrimalALP, {"variant": "alp", "samples": None}),
    (PrimalALP, {"variant": "smoothed"}),
    (PrimalALP, {"variant": "cost-shaping"}),
]


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(("planner", "settings"), NEAR_EXACT)
def test_planners_solve_an_explicit_model(planner, settings, discount, tmp_path):
    def loss(policy):
        if discount is None:
            return evaluate(model, policy, method="exact").average_loss
        chain, losses = follow(model, policy.probabilities(model.states))
        return np.linalg.solve(np.eye(len(chain)) - discount * chain, losses).mean()

    model = machine()
    planner(discount=discount, **settings).fit(model).save(tmp_path / "p")
    best = loss(ExactSolver(discount=discount).fit(model))
    assert loss(load_policy(tmp_path / "p")) == pytest.approx(
        best, rel=0.1 if planner is SubgradientALP or "smoothed" in settings.values() else 0.04
    )


def test_deep_rl_never_takes_an_unavailable_action():
    model = machine()
    probabilities = SB3Baseline(steps=30_000).fit(model).probabilities(model.states)
    assert probabilities[-1].tolist() == [0, 1]


def test_dual_alp_walks_the_cliff():
    env = gym.make("CliffWalking-v1")
    policy, state, total = DualALP(discount=0.99).fit(env), env.reset()[0], 0
    for _ in range(13):
        state, reward, done, *_ = env.step(policy(state))
        total += reward
    assert (done, total) == (True, -13)


def test_a_policy_for_a_coded_model_loads_with_that_model(tmp_path):
    inner = four_queues((2,) * 4).unwrapped.model
    names = ("bounds", "start", "n_actions", "allowed", "loss", "successors")
    model = SimpleNamespace(**{name: getattr(inner, name) for name in names})
    policy, states = DualALP(rounds=4).fit(model), export_model(model).states
    optimum = ExactSolver().fit(model).report.average_loss
    assert evaluate(model, policy, method="exact").average_loss < 1.02 * optimum
    policy.save(tmp_path / "p")
    with pytest.raises(ValueError, match=r"pass it as load_policy\(path, model="):
        load_policy(tmp_path / "p")
    assert np.array_equal(
        load_policy(tmp_path / "p", model).probabilities(states), policy.probabilities(states)
    )
    with pytest.raises(TypeError, match="predecessors"):
        SampledALP().fit(model)


def test_a_coded_model_is_called_from_one_thread():
    inner, threads = four_queues((9, 6, 6, 9)).unwrapped.model, set()

    def successors(states, actions):
        threads.add(threading.get_ident())
        return inner.successors(states, actions)

    names = ("bounds", "start", "n_actions", "allowed", "loss")
    model = SimpleNamespace(successors=successors, **{name: getattr(inner, name) for name in names})
    export_model(model)
    evaluate(model, PrimalALP(samples=None, hats=1, variant="alp").fit(model), method="exact")
    assert threads == {threading.get_ident()}


def test_the_smoothed_primal_improves_on_lbfs_from_sampled_constraints():
    env = four_queues((9, 6, 6, 9))
    assert evaluate(env, PrimalALP(samples=1500).fit(env), method="exact").average_loss < 8.0
