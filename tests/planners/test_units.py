"""The same problem, in other units of cost and of time, gets the same policy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alp_gym import Network, Queue, Server, TabularModel, export_model, load_network
from alp_gym.heuristics import CMu, MaxWeight, standard_rules
from alp_gym.networks.catalogue import rybko_stolyar
from alp_gym.networks.model import NetworkModel
from planners import Constraint, DualALP, ExactSolver, PrimalALP, SampledALP, SubgradientALP
from planners.bound import lower_bound
from tests.obvious import machine, networks

UNITS = [(1e-9, 1e-6), (1e9, 1e6)]
CRISS_CROSS = Network(
    [
        Queue("1", 0.6, 4, rejection_cost=2, next={"2": 1.0}),
        Queue("2", 0.0, 4, rejection_cost=2),
        Queue("3", 0.6, 4, rejection_cost=2),
    ],
    [Server("a", {"1": 2.0, "3": 2.0}), Server("b", {"2": 1.0})],
)
TIES = Network([Queue(name, 0.3, 3) for name in "abc"], [Server("s", dict.fromkeys("abc", 1.1))])


def in_units(network, cost, time=1.0):
    """Every cost times `cost`, and all that is per unit of time times `time`."""
    queues = [
        replace(
            queue,
            arrival=queue.arrival * time,
            cost=queue.cost * cost * time,
            rejection_cost=queue.rejection_cost * cost,
        )
        for queue in network.queues
    ]
    servers = [
        replace(server, serves={name: rate * time for name, rate in server.serves.items()})
        for server in network.servers
    ]
    return replace(network, queues=queues, servers=servers)


def assert_same_in_all_units(planner, network, form=lambda network: network):
    states, usual = export_model(network).states, planner.fit(form(network))
    for cost, time in UNITS:
        time = time if network.time == "continuous" else 1.0
        policy = planner.fit(form(in_units(network, cost, time)))
        assert policy.probabilities(states) == pytest.approx(usual.probabilities(states), abs=1e-4)
        for name in ("average_loss", "shadow_price"):
            if (value := getattr(usual.report, name)) is not None:
                assert getattr(policy.report, name) / (cost * time) == pytest.approx(value, 1e-5)


@pytest.mark.parametrize("network", [CRISS_CROSS, TIES, rybko_stolyar((5, 4, 4, 5))])
@pytest.mark.parametrize("form", [NetworkModel, export_model])
@pytest.mark.parametrize("discount", [None, 0.95])
def test_the_exact_solver(network, form, discount):
    assert_same_in_all_units(ExactSolver(discount=discount), network, form)


@pytest.mark.parametrize("cost", [1e-9, 1e9, 1e15])
def test_the_exact_program(cost):
    model = export_model(in_units(rybko_stolyar((3, 2, 2, 3)), cost))
    report = ExactSolver(method="lp").fit(model).report
    usual = ExactSolver().fit(rybko_stolyar((3, 2, 2, 3))).report.average_loss
    assert report.occupancy @ model.loss / cost == pytest.approx(usual, rel=1e-6)


def test_a_large_penalty_does_not_hide_a_small_unit():
    rng = np.random.default_rng(0)
    matrices, loss = rng.dirichlet(np.full(600, 0.01), (3, 600)), rng.random((600, 3))
    loss[:, 2] = 1e9
    usual, small = (
        ExactSolver().fit(TabularModel.from_matrices(matrices, loss=unit * loss)).report
        for unit in (1, 1e-9)
    )
    assert small.average_loss / 1e-9 == pytest.approx(usual.average_loss, rel=1e-5)


def test_a_cap_and_its_shadow_price():
    assert_same_in_all_units(ExactSolver(max_drop=0.11), rybko_stolyar((5, 4, 4, 5)))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("offset", [0.0, 0.08])
def test_a_constraint_has_a_unit_of_its_own(unit, offset):
    """With the offset, the bound is 0 and says nothing of the unit."""
    replacing = Constraint("share", lambda _, a: unit * (a - offset), unit * (0.08 - offset))
    usual = Constraint("share", lambda _, a: 1.0 * a, 0.08)
    got, expected = (ExactSolver(constraints=[c]).fit(machine()).report for c in (replacing, usual))
    assert got.converged
    assert got.average_loss == pytest.approx(expected.average_loss)
    assert got.shadow_price * unit == pytest.approx(expected.shadow_price)


@pytest.mark.parametrize(
    "planner",
    [
        PrimalALP(variant="alp", start=lambda _: [0, 0]),
        PrimalALP(variant="smoothed", samples=100),
        PrimalALP(variant="cost-shaping", start=lambda _: [0, 0]),
        SampledALP(v2=0, validate=False),
        SampledALP(v2=0, radius=5, validate=False),
        SubgradientALP(steps=500, validate=False),
        DualALP(rounds=3, constraints=[Constraint.queue("2", 1.05)]),
    ],
)
def test_the_approximate_planners(planner):
    assert_same_in_all_units(planner, CRISS_CROSS)


@pytest.mark.parametrize("planner", [SampledALP(), SubgradientALP(steps=500)])
def test_programs_in_ratios(planner):
    network = replace(CRISS_CROSS, queues=[replace(q, buffer=6) for q in CRISS_CROSS.queues])
    objectives = []
    for cost, time in UNITS:
        scaled = in_units(network, cost, time)
        report = replace(planner, base=CMu(scaled), rounds=2, validate=False).fit(scaled).report
        objectives.append([line.objective / (cost * time) for line in report.history])
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-3)


def test_tuning_and_gradient_steps_on_a_large_network(short_tuning, interrupt_after):
    network, losses = load_network("reentrant-2"), []
    for cost, time in UNITS:
        scaled = in_units(network, cost, time)
        interrupt_after(4)  # which saves the validation
        report = DualALP(start=MaxWeight(scaled)).fit(scaled).report
        losses.append([line.average_loss / (cost * time) for line in report.history])
    assert losses[0] == pytest.approx(losses[1], rel=1e-6)


@given(networks(), st.sampled_from([1e-9, 0.7, 1e8]), st.sampled_from([1e-6, 1 / 60, 1e6]))
def test_the_rules(network, cost, time):
    states = export_model(network).states
    scaled = standard_rules(in_units(network, cost, time if network.time == "continuous" else 1))
    for name, rule in standard_rules(network).items():
        assert np.array_equal(scaled[name].efforts(states), rule.efforts(states))


@pytest.mark.parametrize(("cost", "time"), [(1, 1), (0.7, 1 / 60), *UNITS])
def test_what_ties_on_paper_ties_in_the_rules(cost, time):
    queues = [Queue("a", 0.01, cost=0.9), Queue("b", 0.01, cost=0.3)]
    network = in_units(Network(queues, [Server("s", {"a": 0.1, "b": 0.3})]), cost, time)
    assert MaxWeight(network).efforts(np.array([[7, 7]])).tolist() == [[0.5, 0.5]]
    assert CMu(network).efforts(np.array([[7, 7]])).tolist() == [[0, 1]]  # as LBFS


def test_large_costs_do_not_send_a_server_to_an_empty_queue():
    network = rybko_stolyar((3,) * 4)
    states, scaled = export_model(network).states, standard_rules(in_units(network, 1e12))
    for name, rule in standard_rules(network).items():
        assert np.array_equal(scaled[name].efforts(states), rule.efforts(states))


@pytest.mark.parametrize("name", ["tandem", "criss-cross-bm"])
def test_the_lower_bound(name):
    usual = lower_bound(NetworkModel(network := load_network(name)))
    for cost, time in [(1e-9, 1e-6), (1e8, 1e6)]:  # a cost of 2 may not pass 1e15
        bound = lower_bound(NetworkModel(in_units(network, cost, time)))
        assert bound / (cost * time) == pytest.approx(usual, rel=1e-6)
