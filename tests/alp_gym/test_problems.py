"""The benchmark problems, against published optima, another solver and obvious versions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from alp_gym import check_model, compare, evaluate
from alp_gym.problems import LostSales, PerishableInventory, SysAdmin
from planners import ExactSolver, load_policy, tuned_rules


@pytest.mark.parametrize(
    ("demand", "penalty", "lead_time", "zipkin"),
    [
        ("poisson", 4, 2, 4.40),
        ("poisson", 9, 3, 6.53),
        ("poisson", 19, 4, 8.89),
        ("geometric", 4, 3, 10.47),
        ("geometric", 39, 2, 26.21),
    ],
)
def test_lost_sales_has_the_published_optima(demand, penalty, lead_time, zipkin):
    model = LostSales(demand=demand, penalty=penalty, lead_time=lead_time)
    assert ExactSolver().fit(model).report.average_loss == pytest.approx(zipkin, abs=0.005)


@pytest.mark.parametrize(
    ("parameters", "discount", "mdpax"),
    [
        ({"issue": "lifo"}, 0.9, 170.818196),
        ({"issue": "fifo"}, 0.9, 164.534489),
        ({"issue": "fifo"}, None, 14.954418),
        ({"issue": "fifo", "lifetime": 3, "lead_time": 2}, None, 14.732683),
    ],
)
def test_perishable_stock_has_the_optima_of_mdpax(parameters, discount, mdpax):
    report = ExactSolver(discount=discount).fit(PerishableInventory(**parameters)).report
    assert (report.values[0] if discount else report.average_loss) == pytest.approx(mdpax, abs=3e-6)


def test_the_chances_of_a_machine_follow_its_neighbours():
    model, state = SysAdmin(machines=4, topology="star"), np.array([[1, 0, 0, 1]])
    after, chances = model.successors(state, np.array([1]))
    assert chances[0] @ after[0] == pytest.approx([0.45 + 0.5 * 2 / 4, 1, 0.1, 0.95])
    assert model.loss(state, np.array([1])) == 2.75
    with pytest.raises(TypeError, match="this SysAdmin can only sample"):
        ExactSolver().fit(SysAdmin(machines=13))


@pytest.mark.parametrize(
    "model",
    [
        LostSales(lead_time=2),
        PerishableInventory(lead_time=2, max_order=6),
        SysAdmin(machines=6, topology="tree"),
    ],
    ids=repr,
)
def test_tuned_rules_simulate_as_they_solve_and_lie_near_the_optimum(model, monkeypatch):
    monkeypatch.setattr("planners.common.problem_rules._FINAL_STEPS", 2**19)
    monkeypatch.setattr("planners.common.problem_rules._MOST_VALUES", 4)
    check_model(model)
    rules, optimum = tuned_rules(model), ExactSolver().fit(model).report.average_loss
    exact, simulated = compare(model, rules, method="exact"), compare(model, rules, precision=2e-3)
    for name, result in simulated.items():
        assert abs(result.average_loss - exact[name].average_loss) < 2 * result.half_width
    assert optimum - 1e-6 < exact[exact.best].average_loss < 1.05 * optimum


def test_tuning_finds_the_best_capped_base_stock():
    model = LostSales(lead_time=2, penalty=4)

    def loss(rule):
        return evaluate(model, rule, method="exact").average_loss

    least = min(
        loss(lambda state, level=level, cap=cap: max(min(level - state.sum(), cap), 0))
        for level in range(12, model.bounds[0] + 1)
        for cap in range(3, model.n_actions)
    )
    assert loss(tuned_rules(model)["capped base stock"]) == pytest.approx(least)


@pytest.mark.parametrize("name", ["LostSales-v0", "PerishableInventory-v0", "SysAdmin-v0"])
def test_an_environment_takes_any_action_and_pays_the_models_loss(name):
    env = gym.make(name)
    check_env(env.unwrapped, skip_render_check=True)
    largest = env.action_space.n - 1
    env.reset(seed=0)
    rewards = [env.step(largest)[1] for _ in range(4000)]

    class Largest:
        def predict(self, states, **_):
            return largest - env.unwrapped.model.allowed(states)[:, ::-1].argmax(axis=1), None

    expected = evaluate(env, Largest(), max_steps=2**15).average_loss
    assert -np.mean(rewards) == pytest.approx(expected, rel=0.05)


def test_a_policy_is_stored_with_its_problem(tmp_path):
    ExactSolver().fit(gym.make("PerishableInventory-v0", issue="fifo")).save(tmp_path / "p")
    policy = load_policy(tmp_path / "p")
    assert policy.domain.model == PerishableInventory(issue="fifo")
    with pytest.warns(UserWarning, match="the policy was made for .*fifo.*, and this is .*lifo"):
        evaluate("perishable", policy, method="exact")


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (LostSales, {"lead_time": 0}),
        (LostSales, {"demand": "poison"}),
        (LostSales, {"mean": 1e9}),
        (LostSales, {"penalty": -1}),
        (PerishableInventory, {"lifetime": 2.5}),
        (PerishableInventory, {"wastage_cost": np.nan}),
        (SysAdmin, {"machines": 10**6}),
    ],
)
def test_a_bad_parameter_is_named(kind, parameters):
    with pytest.raises(ValueError, match=f"^{next(iter(parameters))}: expected"):
        kind(**parameters)
