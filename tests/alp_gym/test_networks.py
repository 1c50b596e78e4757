import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given

from alp_gym import Network, Queue, Server, evaluate, export_model, load_network
from alp_gym.heuristics import LBFS, CMu, Longer, MaxPressure, MaxWeight, Priority
from alp_gym.networks.load import offered_load
from tests.obvious import networks


def station(arrival, rate, count=1, buffer=None, **queue):
    return Network([Queue("q", arrival, buffer, **queue)], [Server("s", {"q": rate}, count)])


def agrees(network, loss, policy=None):
    result = evaluate(network, policy or LBFS(network))
    return abs(result.average_loss - loss) <= 2 * result.half_width <= 0.021 * loss


def test_mm1():
    assert agrees(station(0.8, 1), 4)


def test_mmc():
    load, c = 4.0, 5
    waiting = load**c / math.factorial(c) / (1 - load / c)
    erlang = waiting / (sum(load**k / math.factorial(k) for k in range(c)) + waiting)
    mean, finite = load + erlang * load / (c - load), station(2, 0.5, c, 200)
    assert agrees(station(2, 0.5, c), mean)
    assert evaluate(finite, LBFS(finite), method="exact").average_loss == pytest.approx(mean)


def test_mm1k_with_a_rejection_cost():
    network, shares = station(3, 2, buffer=4, rejection_cost=5), 1.5 ** np.arange(5)
    shares /= shares.sum()
    result, mean = evaluate(network, LBFS(network), method="exact"), shares @ np.arange(5)
    assert (result.drop_share, result.time_in_system) == pytest.approx((shares[-1], mean / 3))
    assert result.average_loss == pytest.approx(mean + 5 * 3 * shares[-1])
    assert agrees(network, result.average_loss)


def test_jackson_network_with_feedback():
    network = Network(
        [Queue("a", 1.0, next={"a": 0.2, "b": 0.6}), Queue("b", cost=2, next={"a": 0.5})],
        [Server("1", {"a": 4.0}), Server("2", {"b": 2.0})],
    )
    assert offered_load(network).servers == pytest.approx([0.5, 0.6])
    assert agrees(network, 0.5 / 0.5 + 2 * 0.6 / 0.4)


@given(networks())
def test_steps_follow_the_exported_probabilities(network):
    table, rng = export_model(network), np.random.default_rng(0)
    many, row = (
        gym.make_vec("QueueingNetwork-v0", 20_000, network=network),
        rng.integers(len(table.loss)),
    )
    many.reset(seed=0, options={"state": table.states[table.pair_state[row]]})
    after, reward, *_ = many.step(
        np.tile(table.source.actions.choices[table.pair_action[row]], (20_000, 1))
    )
    shares = np.bincount(table.columns(after), minlength=table.n_states) / 20_000
    assert shares == pytest.approx(table.transitions[[row]].toarray()[0], abs=0.015)
    assert -reward.mean() == pytest.approx(table.loss[row], abs=0.05)


def test_each_rule_decides_as_it_is_defined():
    network = Network(
        [Queue("a", 0.1, next={"d": 1}), Queue("b", 0.1, cost=3), Queue("c", 0.1), Queue("d")],
        [Server("s", {"a": 2, "b": 1, "c": 1}), Server("t", {"d": 1})],
    )
    rules = [rule(network) for rule in (LBFS, Longer, CMu, MaxWeight, MaxPressure)]
    rules.append(Priority(network, ["a", 2, "b", "d"]))
    assert [rule([4, 2, 5, 3])[0] for rule in rules] == [2, 2, 1, 0, 1, 0]
    assert [rule([0] * 4).tolist() for rule in rules] == [[3, 1]] * 6


def test_a_load_of_one_is_refused():
    with pytest.raises(ValueError, match="unstable: server 's' has a load of 1,"):
        gym.make("QueueingNetwork-v0", network=station(2, 1, count=2))
    assert offered_load(load_network("n-model")).servers == pytest.approx([0.95, 0.95], abs=1e-5)


def test_a_priority_rule_can_be_unstable_below_load_one():
    network = Network(
        [Queue("1", 1, next={"2": 1}), Queue("2"), Queue("3", 1, next={"4": 1}), Queue("4")],
        [Server("a", {"1": 10, "4": 1.6}), Server("b", {"2": 1.6, "3": 10})],
    )
    result = evaluate(network, LBFS(network))
    assert (result.stable, result.average_loss) == (False, math.inf)
    assert evaluate(network, MaxPressure(network), precision=0.05).stable
