"""`DualALP` on simulators, and on coded models whose states seldom recur."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from alp_gym import evaluate
from alp_gym.policies.perceptron import Perceptron
from alp_gym.problems import LostSales
from planners import (
    Constraint,
    DualALP,
    ExactSolver,
    PrimalALP,
    SampledALP,
    SB3Baseline,
    load_policy,
)
from planners.dual import plain_runs
from planners.dual.neural import iteration as neural_iteration
from planners.dual.neural import learner
from planners.dual.neural.constants import NEURAL
from tests.obvious import four_queues
from tests.simulators import Backlog, ListedBacklog, reorder

LEVELS = np.arange(-8, 13)[:, None]
neural = partial(DualALP, method="neural-iteration")
both_methods = pytest.mark.parametrize("method", ["neural-iteration", "empirical-iteration"])


def shrink(monkeypatch, judging_steps, validation_steps, **constants):
    monkeypatch.setattr(neural_iteration, "NEURAL", replace(NEURAL, **constants))
    monkeypatch.setattr(plain_runs, "_JUDGING_STEPS", judging_steps)
    monkeypatch.setattr(plain_runs, "_VALIDATION_STEPS", validation_steps)


@pytest.fixture
def brief(monkeypatch):
    """A quarter of the runs, for models that are small."""
    shrink(monkeypatch, runs=64, judging_steps=2**13, validation_steps=2**14)


@pytest.fixture
def tiny(monkeypatch):
    """For tests that are not about how good the policy is."""
    shrink(monkeypatch, runs=32, updates=3, judging_steps=2**11, validation_steps=2**12)


def exact_loss(policy):
    own = SimpleNamespace(probabilities=policy.probabilities)
    return evaluate(ListedBacklog(), own, method="exact").average_loss


@pytest.mark.parametrize("model", [Backlog(), ListedBacklog()], ids=["sampled", "listed"])
def test_it_finds_the_optimum_from_a_uniform_start(model, brief, tmp_path):
    optimum = ExactSolver().fit(ListedBacklog()).report.average_loss
    neural(rounds=4).fit(model).save(tmp_path / "p")
    policy = load_policy(tmp_path / "p", model)
    assert (policy.report.details["method"], policy.report.start) == ("neural-iteration", "uniform")
    assert exact_loss(policy) < 1.005 * optimum < policy.report.start_loss / 2
    assert policy(np.array([-8])) == 8
    with pytest.raises(ValueError, match=r"pass it as load_policy\(path, model="):
        load_policy(tmp_path / "p")


@pytest.mark.long
def test_a_long_lead_time_comes_close_to_the_best_known_loss():
    """That is 7.474, and the best base stock has 8.318."""
    model = LostSales(lead_time=8, penalty=9)
    policy = DualALP(rounds=4).fit(model)
    assert policy.report.details["method"] == "neural-iteration"
    compiled = evaluate(model, policy, precision=2e-3)
    assert 7.44 < compiled.average_loss < 7.54
    in_numpy = evaluate(model, SimpleNamespace(probabilities=policy.probabilities), max_steps=2**17)
    assert abs(in_numpy.average_loss - compiled.average_loss) < 2 * in_numpy.half_width


@both_methods
def test_a_discount_makes_it_short_sighted(method, brief):
    policy = DualALP(rounds=4, discount=0.5, method=method).fit(Backlog())
    patient, hasty = (ExactSolver(discount=d).fit(ListedBacklog()) for d in (None, 0.5))
    near_the_start = [(level,) for level in range(-2, 3)]
    assert list(map(policy, near_the_start)) == list(map(hasty, near_the_start))
    assert hasty((0,)) != patient((0,))


def test_a_bound_is_met_at_about_the_least_loss(brief):
    orders = [Constraint("orders", lambda _, actions: 1.0 * (actions > 0), 0.22)]
    best = ExactSolver(constraints=orders).fit(ListedBacklog()).report
    policy = DualALP(rounds=8, constraints=orders).fit(Backlog())
    assert best.shadow_price > 1 and policy.report.constraints["orders"]["value"] <= 0.2222
    assert 0.99 * best.average_loss < exact_loss(policy) < 1.03 * best.average_loss
    assert policy.report.shadow_price == pytest.approx(best.shadow_price, rel=0.5)


@both_methods
def test_a_start_that_it_cannot_better_is_returned(method, tiny):
    best = ExactSolver().fit(ListedBacklog())
    assert exact_loss(DualALP(rounds=1, start=best, method=method).fit(Backlog())) == exact_loss(
        best
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@both_methods
def test_the_unit_of_cost_changes_no_decision(method, unit, brief):
    class Scaled(Backlog):
        def move(self, *arguments):
            after, loss = super().move(*arguments)
            return after, unit * loss

    optimum = ExactSolver().fit(ListedBacklog()).report.average_loss
    assert exact_loss(DualALP(rounds=4, method=method).fit(Scaled())) < 1.01 * optimum


@both_methods
def test_a_model_with_nothing_to_gain_is_fitted(method, tiny):
    class Still(Backlog):
        def sample(self, states, actions, rng):
            return states, np.zeros(len(states))

    assert DualALP(rounds=2, method=method).fit(Still()).report.average_loss == 0


def losses(policy):
    return [line.average_loss for line in policy.report.history], policy.report.average_loss


def test_the_fit_is_the_same_on_an_executor_and_after_an_interrupt(tiny, interrupt_after, tmp_path):
    threads = set()

    class Noted(Backlog):
        def sample(self, states, actions, rng):
            threads.add(threading.get_ident())
            return super().sample(states, actions, rng)

    planner = neural(rounds=4, start=reorder)
    whole = planner.fit(Noted())
    assert threads == {threading.get_ident()} and len(set(losses(whole)[0])) > 2
    with ThreadPoolExecutor(2) as executor:
        assert losses(replace(planner, executor=executor).fit(Noted())) == losses(whole)
    assert len(threads) > 1

    resuming = replace(planner, checkpoint=tmp_path / "c")
    interrupt_after(2)
    assert resuming.fit(Backlog()).report.interrupted
    assert losses(resuming.fit(Backlog())) == losses(whole)
    with pytest.raises(ValueError, match="a fit with another model"):
        resuming.fit(type("Other", (Backlog,), {"chances": np.full(4, 0.25)})())


def test_a_round_that_goes_wrong_is_taken_back(brief, monkeypatch):
    step = neural_iteration.NeuralIteration.step

    def spoiling(self, position, number, size):
        estimate, imbalance, following = step(self, position, number, size)
        if number == 4:
            following.mean.last[:] *= -1
            following.actor.network.last[:] *= -1
        return estimate, imbalance, following

    monkeypatch.setattr(neural_iteration.NeuralIteration, "step", spoiling)
    history, returned = losses(neural(rounds=6).fit(Backlog()))
    assert history[5] > 2 * history[4] and returned < 1.05 * history[4]


def test_the_learners_gradient_is_that_of_the_squared_error(monkeypatch):
    rng, gradients = np.random.default_rng(0), []
    one, states = learner.Learner.begin(3, 2, rng), rng.integers(-5, 5, size=(8, 3))
    one.adapt(states, np.ones(2))
    one.network.last[:] = rng.normal(size=one.network.last.shape) / 8
    monkeypatch.setattr(learner._Moments, "direction", lambda _, g, n: gradients.insert(0, g) or 0)
    one.descend(states, lambda outputs: outputs, 1.0)
    for depth, gradient in enumerate(gradients):
        change, errors = rng.normal(size=gradient.shape).astype(np.float32), []
        for size in 1e-3, -1e-3:
            layers = [
                w + size * change if i == depth else w for i, w in enumerate(one.network.layers)
            ]
            errors.append(np.sum(Perceptron(*one.network[:2], *layers)(states) ** 2) / 16)
        assert np.sum(gradient * change) == pytest.approx((errors[0] - errors[1]) / 2e-3, rel=0.02)
    moved = one.network.standardised(np.array([7.0, -2, 0]), np.array([0.5, 3, 1]))
    assert moved(states) == pytest.approx(one.network(states), abs=1e-4)


def test_deep_rl_takes_a_simulator_with_states_below_zero():
    policy = SB3Baseline(algorithm="masked-ppo", steps=2_000).fit(Backlog())
    assert not policy.probabilities(LEVELS)[~Backlog().allowed(LEVELS)].any()
    assert policy.probabilities(LEVELS).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("planner", "model", "message"),
    [
        (ExactSolver(), Backlog(), "the exact solver needs successors"),
        (PrimalALP(), Backlog(), "PrimalALP needs successors"),
        (SampledALP(), Backlog(), "SampledALP needs successors"),
        (PrimalALP(), ListedBacklog(), "PrimalALP needs coordinates that begin at 0"),
        (DualALP(method="policy-iteration"), Backlog(), "this model can only sample"),
        (DualALP(method="neural-iteration"), four_queues(), "a model that is no network"),
        (DualALP(), type("Wide", (Backlog,), {"n_actions": 5000})(), "at most 2,000 actions"),
    ],
)
def test_a_planner_says_what_more_it_needs(planner, model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        planner.fit(model)
