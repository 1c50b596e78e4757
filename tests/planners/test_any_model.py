import threading
import time
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from alp_gym import evaluate, export_model
from alp_gym.heuristics import Longer, MaxPressure
from planners import (
    Constraint,
    DualALP,
    ExactSolver,
    PrimalALP,
    SampledALP,
    SB3Baseline,
    SubgradientALP,
    features,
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
        SampledALP(features="hats").fit(model)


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


@pytest.mark.parametrize("code", ["model", "features"])
def test_the_papers_program_calls_a_users_code_from_one_thread(code, monkeypatch):
    monkeypatch.setattr("alp_gym.models.protocol.batch_size", lambda _: 64)
    inner, threads = four_queues((3,) * 4).unwrapped.model, set()

    def noted(function):
        def call(*arguments):
            threads.add(threading.get_ident())
            time.sleep(0.001)  # another thread gets the chance to take a batch
            return function(*arguments)

        return call

    flat = features.bands(inner, [(0, 3), (4, 12)])

    class Own(features.Features):
        size, rows = flat.size, staticmethod(noted(flat.rows))

    if code == "model":
        names = ("allowed", "loss", "successors", "predecessors")
        model = SimpleNamespace(bounds=inner.bounds, start=inner.start, n_actions=inner.n_actions)
        vars(model).update({name: noted(getattr(inner, name)) for name in names})
        SubgradientALP(features=features.indicators, steps=1, validate=False).fit(model)
    else:
        SampledALP(features=Own(), samples=(200, 200), v2=1.0).fit(inner)
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize(
    ("planner", "settings"), [(DualALP, {"rounds": 2}), (PrimalALP, {"samples": 50, "hats": 1})]
)
def test_a_users_start_and_cost_are_called_from_one_thread(planner, settings):
    env, threads = four_queues((2,) * 4), set()

    def start(_):
        threads.add(threading.get_ident())
        return 0

    def cost(states, _):
        threads.add(threading.get_ident())
        return states[:, 0]

    bounded = {"constraints": [Constraint("first", cost, 5)]} if planner is DualALP else {}
    planner(start=start, **settings, **bounded).fit(env)
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize(
    ("variant", "rule"), [("alp", Longer), ("smoothed", MaxPressure), ("cost-shaping", Longer)]
)
def test_the_primal_improves_on_the_rule_whose_states_it_samples(variant, rule):
    """LONGER has a loss of 11.27, MaxPressure has 8.70, and the optimum is 7.20."""
    env = four_queues((9, 6, 6, 9))
    policy = PrimalALP(variant=variant, samples=1500, start=rule(env)).fit(env)
    assert evaluate(env, policy, method="exact").average_loss < 8.4


def test_a_users_policy_is_called_from_one_thread():
    env, threads = four_queues((20, 12, 12, 20)), set()

    class Rule:
        def predict(self, states, **_):
            threads.add(threading.get_ident())
            return 2 * (states[:, 3] > 0) + (states[:, 1] == 0), None

    evaluate(env, Rule(), method="exact")
    DualALP(start=Rule(), rounds=1).fit(four_queues())
    assert threads == {threading.get_ident()}
