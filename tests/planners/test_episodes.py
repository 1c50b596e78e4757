"""Environments of which only `reset` and `step` are known."""

import copy
import json
import pickle
import re
import threading

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alp_gym import Comparison, compare, evaluate
from alp_gym.episodes.copies import Environment
from alp_gym.episodes.spaces import Spaces
from planners import DualALP, ExactSolver, SB3Baseline, load_policy
from planners.common.episodes import judged
from planners.common.fitting import Fit
from planners.dual.episodes.learning import Agent
from tests.environments import ANSWERS, Barred, Patience, Quiz, Shown, Unseeded


def return_of(env, policy, **settings):
    return evaluate(env, policy, seed=5, max_steps=2**12, **settings).mean_return


@pytest.fixture(scope="module")
def policy():
    return DualALP(rounds=1).fit(Quiz())


@pytest.mark.parametrize("kind", ANSWERS)
def test_every_kind_of_action_is_learned_and_stored(kind, tmp_path):
    env = Quiz(kind)
    policy = DualALP(rounds={"whole": 4, "real": 2}.get(kind, 1)).fit(env)
    assert return_of(env, policy) > 3 > 1 > -policy.report.start_loss
    policy.save(tmp_path / "policy.npz")
    stored, seen = load_policy(tmp_path / "policy.npz"), env.reset(seed=0)[0]
    assert np.array_equal(*(one.predict(seen, deterministic=True)[0] for one in (stored, policy)))
    assert stored.report.history == policy.report.history


def test_a_fit_that_learns_nothing_says_so(monkeypatch):
    monkeypatch.setattr(Agent, "update", lambda *_: None)
    with pytest.warns(UserWarning, match="no policy with a higher return than its uniform"):
        policy = DualALP(rounds=1).fit(Quiz())
    assert return_of(Quiz(), policy) < 1.5


@pytest.mark.parametrize("make", [Barred, Shown])
def test_masks_are_kept_to(make):
    assert return_of(make(), DualALP(rounds=2).fit(make())) == pytest.approx(8 / 3, abs=0.2)


def test_episodes_are_paired_only_if_copies_repeat(policy):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    unpaired = DualALP(rounds=1).fit(Unseeded())
    assert policy.report.details["paired"] and not unpaired.report.details["paired"]
    assert return_of(Unseeded(), unpaired) > 3.5
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_the_users_instance_is_left_alone_and_a_seed_repeats(policy):
    env = Quiz()
    env.reset(seed=3)
    before = pickle.dumps(env)
    again = DualALP(rounds=1).fit(env)
    evaluate(env, again, max_steps=2**12)
    assert pickle.dumps(env) == before
    assert np.array_equal(again.layers[-1][0], policy.layers[-1][0])


def test_truncation_is_told_from_termination():
    results = compare(Patience(), {"stop": lambda _: 1, "wait": lambda _: 0}, horizon=7)
    assert [(one.mean_return, one.truncated_share) for one in results.values()] == [(2, 0), (7, 1)]
    assert results.best == "wait" and "return" in repr(results)
    assert return_of(Patience(), DualALP(rounds=1, horizon=7).fit(Patience()), horizon=7) >= 7
    with pytest.raises(ValueError, match=r"has lasted 20,000 steps.*horizon="):
        evaluate(Patience(), lambda _: 0)


def test_a_candidate_that_never_ends_comes_last(monkeypatch):
    monkeypatch.setattr("alp_gym.episodes.copies.LONGEST_EPISODE", 50)
    results = judged(Environment(Patience()), [lambda _: 0, lambda _: 1], Fit("a"), 0, 1)
    assert [one.mean_return for one in results] == [-np.inf, 2]


def test_the_interval_holds_the_true_return_and_is_stored(tmp_path):
    """The answer 0 is right in one question of three, and otherwise off by 1."""
    results = compare(Quiz(), {"zero": lambda _: 0}, max_steps=2**14)
    assert abs(results["zero"].mean_return - 4 / 3) < results["zero"].half_width < 0.05
    results.save(tmp_path / "results.json")
    assert Comparison.load(tmp_path / "results.json")["zero"] == results["zero"]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vectors_and_wrappers(policy, mode):
    doubled = [lambda env: gym.wrappers.TransformReward(env, lambda reward: 2 * reward)]
    vector = gym.make_vec("Quiz-v0", 3, vectorization_mode=mode, wrappers=doubled)
    assert return_of(vector, policy) == 8
    actions, _ = policy.predict(vector.reset(seed=0)[0])
    assert vector.step(actions)[1].tolist() == [2, 2, 2]
    vector.close()


def test_a_wrapper_changes_what_one_of_our_own_environments_means(small):
    flat = gym.wrappers.TransformReward(small, lambda _: 1.0)
    assert evaluate(flat, lambda _: 0, horizon=5).mean_return == 5


def test_a_vector_that_is_written_as_one():
    vector = gym.make_vec("CartPole-v1", 2, vectorization_mode="vector_entry_point")
    assert 8 < return_of(vector, lambda _: 0) < 11


def test_a_start_is_imitated():
    env = Quiz("whole")
    start = lambda seen: np.array(env.answers[seen["question"]], np.int16)  # noqa: E731
    with pytest.warns(UserWarning, match="than its given start"):
        policy = DualALP(rounds=1, start=start).fit(env)
    assert -policy.report.history[0].average_loss > 0 and return_of(env, policy) == 4


def test_ctrl_c_gives_the_best_round(interrupt_after):
    interrupt_after(1)
    policy = DualALP().fit(Quiz())
    assert policy.report.interrupted and return_of(Quiz(), policy) > 3.5


@pytest.mark.parametrize(("make", "best"), [(Quiz, 4), (Barred, 8 / 3)])
def test_the_baseline_learns_too(make, best):
    policy = SB3Baseline(steps=8192, settings={"learning_rate": 0.005}).fit(make())
    assert return_of(make(), policy) == pytest.approx(best, abs=0.2)


def test_the_command_line(run):
    line = "compare --env tests.environments:Quiz-v0 --time-budget 2 --max-steps 4096"
    status, out, _ = run(f"{line} --json")
    losses = [one["average_loss"] for one in json.loads(out)["policies"].values()]
    assert status == 0 and min(losses) < -3 < -1.5 < max(losses)
    for further, cause in {"--with exact": "needs a model", "--max-drop 0.1": "max.drop"}.items():
        status, _, errors = run(f"{line} {further}")
        assert status and re.search(cause, errors)
    assert "Quizz" in run("compare --env Quizz-v0")[2]


def test_what_cannot_be_done_says_why(policy):
    locked, images, sets, broken = Quiz(), Quiz(), Quiz(), Quiz()
    locked.lock = threading.Lock()
    images.observation_space = gym.spaces.Box(0, 255, (64, 64, 3), np.uint8)
    sets.action_space = gym.spaces.Tuple([gym.spaces.Discrete(2)])
    broken.answers = [np.nan] * 3
    causes = "deepcopy", "12,288 numbers", "got a Tuple", "reward of action .* in step 1"
    for env, cause in zip((locked, images, sets, broken), causes, strict=True):
        with pytest.raises((ValueError, TypeError), match=cause):
            DualALP().fit(env)
    with pytest.raises(ValueError, match="discount: it does not apply"):
        DualALP(discount=0.9).fit(Quiz())
    with pytest.raises(TypeError, match="known model"):
        ExactSolver().fit(Quiz())
    with pytest.raises(ValueError, match="the policy was made for"):
        evaluate(Quiz("several"), policy)
    with pytest.raises(ValueError, match="observation"):
        policy({"question": 0})


@given(st.sampled_from(list(ANSWERS)), st.integers(0, 999))
def test_an_action_is_coded_without_loss(kind, seed):
    space = copy.deepcopy(ANSWERS[kind][0])
    space.seed(seed)
    own = Spaces.from_record(Spaces(Quiz.observation_space, space).to_record())
    (back,) = own.decode(own.encode([action := space.sample()]))
    assert own.observations == Quiz.observation_space and space.contains(back)
    assert back == pytest.approx(action, abs=1e-5)
