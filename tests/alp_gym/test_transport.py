"""The best assignment of units to options, against a linear program and a list of the actions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from alp_gym import Network, Queue, Server, evaluate
from alp_gym.events.rates import claimed_efforts
from alp_gym.events.scoring import linear_rule
from alp_gym.events.transport import new_flow, solve_each
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 6), st.booleans())
def test_the_assignment_costs_what_the_linear_program_does(seed, decisions, variables, ties):
    rng, nodes = np.random.default_rng(seed), decisions + variables
    ends = np.argwhere(rng.random((decisions, variables)) < 0.7) + np.array([0, decisions])
    ends = ends if len(ends) else np.array([[0, decisions]])
    prices, limits = rng.normal(-0.5, size=(8, len(ends))), rng.integers(0, 40, (8, nodes))
    prices = prices.round() if ties else prices
    efforts = np.zeros(prices.shape, np.int64)
    solve_each(new_flow(ends, decisions, nodes), prices, limits, efforts)
    uses = (ends.T[:, None] == np.arange(nodes)[:, None]).any(axis=0)
    assert efforts.min() >= 0 and (efforts @ uses.T <= limits).all()
    best = [linprog(price, uses, limit).fun for price, limit in zip(prices, limits, strict=True)]
    assert (prices * efforts).sum(axis=1) == pytest.approx(best, abs=1e-9)


def test_a_rule_that_assigns_finds_the_total_that_a_greedy_fill_misses():
    """The flexible pool is the faster at `a`, but only it can serve `b`."""
    queues = [Queue("a", 1.2, 6), Queue("b", 1.0, 6)]
    servers = [Server("narrow", {"a": 0.9}, 2), Server("flexible", {"a": 1.0, "b": 0.8}, 2)]
    model = NetworkModel(Network(queues, servers))
    scores = np.array([0.9, 1.0, 0.8])
    rule = linear_rule(scores, np.zeros((3, 2)), may_idle=True)
    greedy, assigning = (
        ScorePolicy(Domain.of(model), rule._replace(assigns=assigns)) for assigns in (False, True)
    )
    states = np.indices((7, 7)).reshape(2, -1).T
    every = model.actions.allocations_of(np.arange(model.n_actions))
    best = [
        (claimed_efforts(model.table, np.tile(state, (len(every), 1)), every) @ scores).max()
        for state in states
    ]
    assert assigning.efforts(states) @ scores == pytest.approx(best)
    assert (greedy.efforts(states) @ scores < np.array(best) - 0.5).any()

    exact = evaluate(model, assigning, method="exact").average_loss
    simulated = evaluate(model, assigning, method="simulation", max_steps=2**21)
    assert abs(simulated.average_loss - exact) < 2 * simulated.half_width
    assert exact < evaluate(model, greedy, method="exact").average_loss - 4 * simulated.half_width
