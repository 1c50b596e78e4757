import numpy as np
import pytest

import alp_gym
from alp_gym import Network, Queue, Server
from alp_gym.heuristics import LBFS, Longer
from tests.obvious import four_queues


def test_lbfs_serves_downstream_unless_it_is_empty(small):
    states = alp_gym.export_model(small).states
    expected = 2 * (states[:, 3] > 0) + (states[:, 1] == 0)
    assert np.array_equal(LBFS(small).predict(states)[0], expected)


def test_longer_breaks_ties_with_a_fair_coin(small):
    rule = Longer(small)
    expected = [[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0.25] * 4]
    assert rule.probabilities([[3, 0, 1, 2], [2, 1, 0, 2], [0] * 4]).tolist() == expected
    assert np.mean([rule([2, 1, 0, 2]) for _ in range(1000)]) == pytest.approx(1, abs=0.12)


def test_predict_keeps_the_shape_of_its_input(small, fitted):
    for policy in (fitted, LBFS(small)):
        assert policy.predict(np.ones((7, 4), np.float32))[0].shape == (7,)
        assert policy.predict([1, 1, 1, 1], deterministic=True)[0].shape == ()
        assert type(policy([1, 1, 1, 1])) is int


@pytest.mark.parametrize("state", [[6, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0], [0.5, 0, 0, 0], "abcd"])
def test_a_foreign_state_is_refused(fitted, state):
    with pytest.raises(ValueError, match="observation: expected"):
        fitted(state)


def test_a_foreign_environment_is_refused_or_flagged(fitted):
    with pytest.raises(ValueError, match=r"made for states up to \(5, 4, 4, 5\)"):
        alp_gym.evaluate(four_queues((9, 6, 6, 9)), fitted)
    with pytest.warns(UserWarning, match="other rates"):
        alp_gym.evaluate(four_queues(arrivals=(0.05, 0.05)), fitted)


def test_queues_in_another_order_are_refused():
    queues, servers = [Queue("a", 0.1), Queue("b", 0.1)], [Server("s", {"a": 1, "b": 1})]
    with pytest.raises(ValueError, match="another order"):
        alp_gym.evaluate(Network(queues[::-1], servers), LBFS(Network(queues, servers)))
