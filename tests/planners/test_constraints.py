import numpy as np
import pytest
from scipy import optimize

from alp_gym import Network, Queue, Server, evaluate, export_model
from alp_gym.heuristics import MaxPressure
from planners import Constraint, DualALP, ExactSolver, SampledALP, SubgradientALP
from planners.common.validation import choose_best
from tests.obvious import four_queues, machine

PRESSURE = MaxPressure(four_queues())


@pytest.mark.parametrize(
    ("cap", "drops", "loss", "price"),
    [(0.5, 0.131913, 4.720553, 0), (0.12, 0.12, 4.745312, 5.149), (0.10, 0.10, 5.413586, 52.92)],
)
def test_constrained_optima(small, cap, drops, loss, price):
    policy = ExactSolver(max_drop=cap).fit(small)
    result = evaluate(small, policy, method="exact")
    assert (result.drop_share, result.average_loss) == pytest.approx((drops, loss), abs=2e-6)
    assert policy.report.shadow_price == pytest.approx(price, rel=1e-3)
    assert policy.report.constraints["max_drop"]["value"] == pytest.approx(drops, abs=1e-6)
    assert policy.report.lower_bound - 1e-6 <= loss <= policy.report.upper_bound + 1e-6


@pytest.mark.long
def test_an_impossible_cap_names_the_lowest(small):
    with pytest.raises(ValueError, match=r"max_drop = 0.05: the lowest that can be met is 0.08188"):
        ExactSolver(max_drop=0.05).fit(small)
    for planner in (DualALP(max_drop=0.05, rounds=8), SampledALP(max_drop=0.05, rounds=2)):
        with pytest.raises(ValueError, match=r"the lowest that this planner found is 0\.(08|09|1)"):
            planner.fit(small)


def test_several_kinds_of_constraint_match_one_linear_program():
    network = Network(
        [Queue("a", 0.4, 4, next={"b": 0.5}), Queue("b", 0.2, 3, cost=2, rejection_cost=1)],
        [Server("s", {"a": 1.0, "b": 1.5})],
    )
    table = export_model(network)
    states, choices = table.states[table.pair_state], table.pair_action
    busy = (choices < 2) & (states[np.arange(len(states)), choices % 2] > 0)
    balance = (table.transitions.toarray() - np.eye(table.n_states)[table.pair_state]).T
    rows, unit = np.vstack([balance, np.ones(len(states))]), np.eye(table.n_states + 1)[-1]
    best = optimize.linprog(table.loss, [states[:, 0], busy], [0.8, 0.62], rows, unit)
    server = Constraint.utilisation("s", 0.62)
    for queue in (Constraint.queue("a", 0.8), Constraint("a", lambda x, _: x[:, 0], 0.8)):
        report = ExactSolver(constraints=[queue, server]).fit(network).report
        assert report.average_loss == pytest.approx(best.fun, abs=1e-5)
        prices = [entry["shadow_price"] for entry in report.constraints.values()]
        assert prices == pytest.approx(-best.ineqlin.marginals, rel=1e-2)
        assert min(prices) > 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("planner", "gap"),
    [
        (DualALP(max_drop=0.115, rounds=16), 1.03),
        (SampledALP(max_drop=0.115, base=PRESSURE), 1.03),
        (SubgradientALP(max_drop=0.115, steps=4000, halve_every=1000, base=PRESSURE), 1.04),
    ],
)
def test_approximate_planners_meet_the_cap(small, planner, gap):
    policy = planner.fit(small)
    result = evaluate(small, policy, method="exact")
    assert result.drop_share <= 1.02 * 0.115
    assert result.average_loss <= gap * ExactSolver(max_drop=0.115).fit(small).report.average_loss
    assert policy.report.shadow_price > 0


def test_a_bound_on_an_explicit_model():
    replacing = [Constraint("replacing", lambda _, actions: 1.0 * actions, 0.08)]
    exact, sampled = (
        p(constraints=replacing).fit(machine()).report for p in (ExactSolver, SampledALP)
    )
    assert exact.constraints["replacing"]["value"] == pytest.approx(0.08)
    assert sampled.history[0].objective == pytest.approx(exact.average_loss)
    with pytest.raises(TypeError, match="needs a queueing network"):
        ExactSolver(max_drop=0.1).fit(machine())


@pytest.mark.long
def test_a_large_network_keeps_a_queue_short(short_tuning):
    names = "abcdefg"
    network = Network(
        [Queue(name, 0.1, cost=1 + k) for k, name in enumerate(names)],
        [Server("s", dict.fromkeys(names, 1.0))],
    )
    bound = Constraint.queue("a", 0.4)
    policy = DualALP(constraints=[bound], rounds=12, method="natural-gradient").fit(network)
    assert evaluate(network, policy).queue_lengths[0] < 0.42  # 0.83 under the cµ rule


@pytest.mark.parametrize(
    ("losses", "excesses", "margins", "best"),
    [
        ([2, 1, 1], None, None, 1),
        ([1, 3, 2], [0.5, 0, 0.005], None, 2),
        ([1, 2], [0.5, 0.2], None, 1),
        ([-1, -1.05], None, [0, 0.1], 0),
        ([np.inf, 5], None, [0, 0.1], 1),
    ],
)
def test_the_best_policy_meets_the_bounds_and_then_loses_least(losses, excesses, margins, best):
    assert choose_best(losses, excesses, margins) == best
