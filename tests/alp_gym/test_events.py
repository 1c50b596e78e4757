"""Tables that no network file can state yet, against a generator that is written out by hand."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alp_gym import Network, Queue, Server, check_model, evaluate, export_model
from alp_gym.envs.vector import BatchEnv
from alp_gym.events.builder import TableBuilder
from alp_gym.events.model import EventModel
from alp_gym.events.quantities import ONE, Event, Guard, unclaimed
from alp_gym.events.scoring import linear_rule
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate.chains import Chains
from planners import DualALP, ExactSolver
from planners.gradient import paths
from planners.gradient.inputs import Inputs
from tests.obvious import optimal_gains

BOUNDS = (3, 2, 1)


def random_process(seed, state_driven):
    """A table with every kind of driver, guard, change and cost; and its transitions as a function.

    The function maps a state and efforts to the running cost and a list of (rate, change, cost).
    """
    rng, table = np.random.default_rng(seed), TableBuilder()
    x = [table.add_variable(name, bound) for name, bound in zip("abc", BOUNDS, strict=True)]
    u = table.add_decision(2, [x[0], x[1]]) + table.add_decision(1, [x[0]])
    rates, costs, counter = rng.uniform(0.2, 1, 8), rng.uniform(0, 2, 7), table.add_counter()
    priced = [*x, u[2], unclaimed(x[0]), counter, table.overflow(x[1])]
    for quantity, cost in zip(priced, costs, strict=True):
        table.add_cost(quantity, cost)
    table.add_rate(table.add_clock([Event({x[0]: 2}, 0.3), Event({x[0]: 1}, 0.7)]), rates[0], ONE)
    move = table.add_clock([Event({x[0]: -1, x[1]: 1, x[2]: 1}, counter=counter)])
    table.add_rate(move, rates[1], u[0])
    table.add_rate(move, rates[2], u[2])
    table.add_rate(table.add_clock([Event({x[1]: -1})]), rates[3], u[1])
    if state_driven:
        leave = table.add_clock([Event({x[0]: -1}, counter=counter)])
        table.add_rate(leave, rates[4], unclaimed(x[0]))
        table.add_rate(table.add_clock([Event({x[2]: -1})]), rates[5], x[2])
        table.add_rate(table.add_clock([Event({x[1]: 1})]), rates[6], guard=Guard(x[0], 1, 2))

    def transitions(state, effort):
        waiting = state[0] - effort[0] - effort[2]
        events = [
            (0.3 * rates[0], (2, 0, 0), 0),
            (0.7 * rates[0], (1, 0, 0), 0),
            (rates[1] * effort[0] + rates[2] * effort[2], (-1, 1, 1), costs[5]),
            (rates[3] * effort[1], (0, -1, 0), 0),
            (state_driven * rates[4] * waiting, (-1, 0, 0), costs[5]),
            (state_driven * rates[5] * state[2], (0, 0, -1), 0),
            (state_driven * rates[6] * (1 <= state[0] <= 2), (0, 1, 0), 0),
        ]
        return costs[:5] @ [*state, effort[2], waiting], [
            (rate, change, cost + costs[6] * max(state[1] + change[1] - BOUNDS[1], 0))
            for rate, change, cost in events
        ]

    return EventModel(table), transitions


def scoring(model, base, temperature=0.0):
    slopes = np.zeros((len(base), len(model.bounds)))
    return ScorePolicy(Domain.of(model), linear_rule(np.array(base), slopes, temperature))


processes = st.builds(random_process, st.integers(0, 1000), st.booleans())


@settings(max_examples=6)
@given(processes)
def test_the_export_is_the_generator_written_out(process):
    (model, transitions), states = process, list(itertools.product(*(range(b + 1) for b in BOUNDS)))
    table = export_model(model)
    efforts = model.efforts(table.states[table.pair_state], table.pair_action)
    expected, losses = np.zeros(table.transitions.shape), []
    for row, (number, effort) in enumerate(zip(table.pair_state, efforts, strict=True)):
        running, events = transitions(states[number], effort)
        losses.append(running + sum(rate * cost for rate, _, cost in events))
        for rate, change, _ in events:
            after = np.clip(np.add(states[number], change), 0, BOUNDS)
            expected[row, states.index(tuple(after))] += rate / model.table.step_rate
        expected[row, number] += 1 - expected[row].sum()
    assert table.transitions.toarray() == pytest.approx(expected, abs=1e-12)
    assert np.asarray(table.loss) == pytest.approx(losses)
    check_model(model, states=50)


@settings(max_examples=6)
@given(processes)
def test_both_kernels_and_the_solver_agree_with_the_export(process):
    model, rule = process[0], scoring(process[0], [2.0, 3.0, 1.0])
    exact = evaluate(model, rule, method="exact").average_loss
    by_clocks = evaluate(model, rule, max_steps=2**20)
    assert abs(by_clocks.average_loss - exact) <= 2.5 * by_clocks.half_width
    env, rewards = BatchEnv(model, 2000, None), []
    states = env.reset(seed=0)[0]
    for _ in range(400):
        states, reward, *_ = env.step(rule.act(states, None))
        rewards.append(reward.mean())
    assert -np.mean(rewards[200:]) == pytest.approx(exact, rel=0.02)
    optimum = ExactSolver().fit(model).report.average_loss
    assert optimum == pytest.approx(optimal_gains(export_model(model))[0], abs=1e-5)


def test_a_planner_needs_nothing_but_the_table():
    model = random_process(0, state_driven=True)[0]
    start, optimum = scoring(model, [2.0, 3.0, 1.0]), ExactSolver().fit(model).report.average_loss
    before, after = (
        evaluate(model, policy, method="exact").average_loss
        for policy in (start, DualALP(start=start, rounds=4).fit(model))
    )
    assert after - optimum < 0.1 * (before - optimum)


def test_the_gradient_tells_a_controlled_fall_from_another():
    """Unclaimed units leave by themselves, so a variable can fall without any effort."""
    table = TableBuilder()
    x = [table.add_variable(name, 4) for name in "ab"]
    efforts, left = table.add_decision(1, x), table.add_counter()
    for variable, effort, (arrival, service, leaving, cost) in zip(
        x, efforts, [(0.5, 1.0, 0.6, 1.0), (0.4, 1.5, 0.1, 3.0)], strict=True
    ):
        table.add_rate(table.add_clock([Event({variable: 1})]), arrival)
        table.add_rate(table.add_clock([Event({variable: -1})]), service, effort)
        gone = table.add_clock([Event({variable: -1}, counter=left)])
        table.add_rate(gone, leaving, unclaimed(variable))
        table.add_cost(unclaimed(variable), cost)
    table.add_cost(left, 2.0)
    model = EventModel(table)
    low, gain, high = (
        evaluate(model, scoring(model, [logit, 0.0], 1.0), method="exact").average_loss
        for logit in (-0.01, 0, 0.01)
    )
    sums = paths.follow(
        paths.Job(
            policy=scoring(model, [0.0, 0.0], 1.0),
            inputs=Inputs(np.zeros((2, 1, 0))),
            costs=model.table.costs,
            form=np.zeros((7, 7)),
            events=2**17,
            gain=gain,
            horizon=100.0,
        ),
        Chains.begin(model, 32, np.random.default_rng(0)),
    )
    time, integral = sums.totals.sum(axis=0)
    assert integral / time == pytest.approx(gain, rel=0.01)
    assert sums.gradient[0, 0] / time == pytest.approx((high - low) / 0.02, rel=0.05)


def test_a_network_names_its_measures():
    model = NetworkModel(
        Network([Queue("a", 1, 2), Queue("b", 1, 2)], [Server("pool", {"a": 1, "b": 1}, 2)])
    )
    both_on_a = model.actions.number(np.array([[2, 0]]))
    vector = model.expected_measures(np.array([[1, 2]]), both_on_a)[0]
    assert model.measures.pick("utilisation", vector).tolist() == [0.5]
    assert model.measures.pick("drop_share", vector) == pytest.approx(0.5)
    assert model.measures.weights("state", "b") @ vector == 2


def test_rates_that_cannot_be_bounded_or_drawn_are_refused():
    table = TableBuilder(discrete=True)
    x = table.add_variable("x", None)
    table.add_decision(1, [x])
    clock = table.add_clock([Event({x: -1})])
    with pytest.raises(ValueError, match="needs `most`"):
        table.add_rate(clock, 1.0, x)
    table.add_rate(clock, 1.0, x, most=10)
    with pytest.raises(ValueError, match="needs continuous time"):
        table.build()
