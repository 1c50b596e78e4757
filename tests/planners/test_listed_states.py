"""The approximate programs and their features, where not every point of the grid is a state."""

from dataclasses import replace

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, check_model, evaluate, export_model, heuristics
from planners import ExactSolver, PrimalALP, SampledALP, SubgradientALP, features, load_policy
from tests.mixed import small_models

NETWORK = Network(
    [Queue("a", 0.5, 2, 3, 8, may_reject=True), Queue("b", 0.6, 2, 1, 1, may_reject=True)],
    [Server("s", {"a": 1.5, "b": 0.7}, preemptive=False)],
)


def loss(policy):
    return evaluate(NETWORK, policy, method="exact").average_loss


def test_predecessors_agree_with_successors():
    for model in small_models(8, 3_000):
        check_model(model, states=40)


@pytest.mark.parametrize(
    "planner",
    [
        SampledALP(features=features.indicators, validate=False, v2=0),
        PrimalALP(variant="alp", hats=300, start=heuristics.LBFS(NETWORK)),
    ],
    ids=type,
)
def test_a_program_with_enough_features_finds_the_optimum(planner, tmp_path):
    planner.fit(NETWORK).save(tmp_path / "policy.npz")
    optimum = ExactSolver().fit(NETWORK).report.average_loss
    assert loss(load_policy(tmp_path / "policy.npz")) == pytest.approx(optimum, rel=0.01)


def test_differences_lead_to_a_better_policy():
    rule = heuristics.LBFS(NETWORK)
    columns = features.differences(NETWORK, rule)
    planner = SubgradientALP(features=columns, steps=2_000, validate=False)
    assert loss(planner.fit(NETWORK)) < 0.95 * loss(rule)


@pytest.mark.parametrize("regions", [features.bands, features.boxes])
def test_regions_are_distributions_over_states(regions):
    table, columns = export_model(NETWORK), regions(NETWORK, [(0, 1), (2, 4)])
    rows = columns.rows(table.states[table.pair_state], table.pair_action)
    assert rows.sum(axis=0) == pytest.approx(np.ones(columns.size))
    assert table.source.are_states(columns.draw(table, 200, np.random.default_rng(0))[0]).all()
    unbounded = replace(NETWORK, queues=[replace(queue, buffer=None) for queue in NETWORK.queues])
    with pytest.raises(ValueError, match="need a buffer on every queue"):
        regions(unbounded, [(0, 1)])
