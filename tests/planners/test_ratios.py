"""The default features of the paper's planners, which need no table of states."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alp_gym import Network, Queue, Server, compare, evaluate, export_model
from alp_gym.heuristics import CMu, Longer
from alp_gym.policies.score import Scores
from alp_gym.resolve import as_model
from planners import Constraint, ExactSolver, SampledALP, SubgradientALP, load_policy
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Streams
from planners.paper.fit import PaperFit
from planners.paper.ratios.menus import Menu, count_scores, draw_pairs, menus_in
from planners.paper.ratios.policy import ratio_policy
from planners.paper.ratios.program import RatioProgram
from planners.paper.ratios.surveys import Surveyor, count_levels
from tests.obvious import follow, four_queues, long_run_matrix

PLANNERS = [SubgradientALP(steps=4000, halve_every=1000), SampledALP(samples=(3000, 1))]


def two_classes(buffer=None, count=1, **server):
    queues = [Queue("cheap", 0.35 * count, buffer), Queue("dear", 0.35 * count, buffer, cost=5)]
    return Network(queues, [Server("s", {"cheap": 1, "dear": 1}, count, **server)])


def coded(env):
    names = ("bounds", "start", "n_actions", "allowed", "loss", "successors")
    return SimpleNamespace(**{name: getattr(as_model(env), name) for name in names})


SMALL = {
    "paths": lambda: two_classes(5),
    "discrete time": lambda: four_queues((3, 2, 2, 3), dynamics="literal"),
    "a pool": lambda: two_classes(5, 3),
    "code": lambda: coded(four_queues((3, 2, 2, 3))),
}


def random_scores(model, rng, spread=0.0):
    n, m = len(model.bounds), count_scores(model)
    by_level = spread * rng.normal(size=(n, count_levels(model), m))
    return Scores(1 + spread * rng.normal(size=m), np.zeros((m, n)), by_level)


def exact_occupancy(table, policy, discount):
    """The share of each state, and the loss."""
    chain, losses = follow(table, policy.probabilities(table.state_rows))
    shares = long_run_matrix(chain)[0]
    if discount:
        shares = (1 - discount) * np.linalg.inv(np.eye(len(chain)) - discount * chain)[0]
    return shares, shares @ losses


@pytest.mark.parametrize(("kind", "discount"), [*((kind, None) for kind in SMALL), ("paths", 0.95)])
def test_a_program_foretells_the_loss_and_the_occupancy_of_a_nearby_policy(kind, discount):
    model, rng = as_model(SMALL[kind]()), np.random.default_rng(0)
    surveyor = Surveyor(model, Limits(model, Constrained()), discount, Streams(0))
    scores, table = random_scores(model, rng, 0.1), export_model(model)
    survey = surveyor(scores, surveyor.warm_up(ratio_policy(model, scores)), 20)
    program = RatioProgram(surveyor, survey, 1.0, rng)
    theta = -0.02 * program.loss.slope / np.linalg.norm(program.loss.slope)
    policy, nearest = (
        program.policy(theta, None),
        ratio_policy(model, program.nearest_scores(theta)),
    )
    (shares, before), (moved, after), (_, next_base) = (
        exact_occupancy(table, one, discount)
        for one in (program.policy(0 * theta, None), policy, nearest)
    )
    assert program.loss.offset == pytest.approx(before, rel=0.03)
    assert program.loss.slope @ theta == pytest.approx(after - before, rel=0.15)
    assert next_base - before == pytest.approx(after - before, rel=0.03)

    tilts = policy.to_record()["tilts"][..., -1]
    w = tilts[np.arange(len(tilts)), table.state_rows].sum(axis=1)
    true = np.divide(moved - shares, shares, 0 * shares, where=shares > 1e-12)
    assert shares @ (w - true) ** 2 < 0.3 * shares @ true**2
    assert program.violations(theta)[0] == 0 < program.violations(500 * theta)[0]


@settings(max_examples=10)
@given(st.sampled_from(list(SMALL)), st.integers(0, 1000))
def test_the_policy_is_in_proportion_to_the_positive_part_of_the_occupancy(kind, seed):
    model, rng = as_model(SMALL[kind]()), np.random.default_rng(seed)
    scores, states = random_scores(model, rng, 0.5), export_model(model).state_rows
    tilts = 0.7 * rng.normal(size=np.add(scores.by_level.shape, (0, 0, 1)))
    sums = tilts[np.arange(len(tilts)), states].sum(axis=1)
    expected = []
    for options, odds, marks, requests in menus_in(model, scores, states):
        raised = np.einsum("nja,na->nj", marks, sums[:, :-1][:, options])
        ratios = 1 + sums[:, -1:] + raised - (odds * raised).sum(axis=1, keepdims=True)
        mass = odds * ratios.clip(0)
        mass = np.where(mass.any(axis=1, keepdims=True), mass, odds)
        expected.append(np.einsum("nj,nja->na", mass / mass.sum(axis=1, keepdims=True), requests))
    requests = getattr(model.actions, "allocations", np.arange(model.n_actions)[:, None])
    found = ratio_policy(model, scores, tilts).probabilities(states) @ requests
    assert found == pytest.approx(np.hstack(expected), abs=1e-9)


def test_pairs_give_the_covariance_of_the_marks():
    rng, n = np.random.default_rng(0), 200_000
    menus = [
        Menu(slice(None), np.tile(odds, (n, 1)), *[np.tile(np.eye(3), (n, 1, 1))] * 2)
        for odds in ([0.9, 0.09, 0.01], [0.0, 0.5, 0.5], [0.0, 1.0, 0.0])
    ]
    pairs = draw_pairs(menus, rng)
    found = pairs.changes.T @ (pairs.other - pairs.usual) / n
    for k, menu in enumerate(menus):
        own = slice(3 * k, 3 * k + 3)
        assert found[own, own] == pytest.approx(menu.covariance()[0], abs=2e-3)


@pytest.mark.parametrize("planner", PLANNERS)
def test_on_unbounded_queues_the_gain_is_the_optimisations(planner, monkeypatch):
    """The cµ rule is optimal here. With each θ set to 0, the same fit stays far from it."""
    network = two_classes()
    planner = replace(planner, base=Longer(network), rounds=5, validate=False)
    policies = {"fit": planner.fit(network), "start": Longer(network), "best": CMu(network)}
    offer = PaperFit.offer
    monkeypatch.setattr(PaperFit, "offer", lambda fit, theta, prices: offer(fit, 0 * theta, prices))
    policies["off"] = replace(planner, rounds=2).fit(network)
    results = compare(network, policies, seed=1, max_steps=2**22)
    gaps = {name: results.difference(name, "best").value for name in policies}
    assert gaps["fit"] < 0.1 * gaps["start"] and gaps["off"] > 0.7 * gaps["start"]

    report = policies["fit"].report
    first = report.details["rounds"][0]
    assert first["promised"] == pytest.approx(first["base"] - report.history[0].objective)
    assert first["half_width"] < first["gained"] < first["promised"]
    assert all(
        0 <= line.negative_mass < 0.2 and 0 < line.flow_imbalance < 0.2 for line in report.history
    )


def test_a_pool_with_too_many_joint_actions_to_list():
    queues = [Queue(name, 9, cost=0, waiting_cost=3**k) for k, name in enumerate("abcd")]
    network = Network(queues, [Server("s", dict.fromkeys("abcd", 1.0), 40)])
    policy = SampledALP(base=Longer(network), rounds=3, validate=False).fit(network)
    results = compare(
        network, {"fit": policy, "start": Longer(network)}, seed=1, horizon=20, max_steps=2**16
    )
    assert results["fit"].average_loss < 0.7 * results["start"].average_loss


@pytest.mark.parametrize("planner", PLANNERS)
def test_a_model_in_code_needs_no_predecessors(planner, tmp_path):
    model = SMALL["code"]()
    policy, states = (
        replace(planner, rounds=6, validate=False).fit(model),
        export_model(model).states,
    )
    optimum = ExactSolver().fit(model).report.average_loss
    assert policy.report.details["rounds"][0]["base"] > 1.2 * optimum
    assert evaluate(model, policy, method="exact").average_loss < 1.03 * optimum
    policy.save(tmp_path / "p")
    loaded = load_policy(tmp_path / "p", model)
    assert np.array_equal(loaded.probabilities(states), policy.probabilities(states))


def test_a_cost_that_is_a_function_is_bounded():
    network = two_classes(20)
    bound = [Constraint("cheap", lambda states, _: states[:, 0], 1.4)]
    policy = SampledALP(constraints=bound, base=CMu(network), rounds=8).fit(network)
    result = evaluate(network, policy, method="exact")
    assert evaluate(network, CMu(network), method="exact").queue_lengths[0] > 1.7
    assert result.queue_lengths[0] < 1.03 * 1.4
    assert (
        result.average_loss < 1.05 * ExactSolver(constraints=bound).fit(network).report.average_loss
    )


def test_the_stored_policy_has_one_size_whatever_the_states(tmp_path):
    shapes = []
    for buffer, rounds in ((300, 1), (10**6, 2)):
        network = two_classes(buffer)
        policy = SampledALP(base=Longer(network), rounds=rounds, validate=False).fit(network)
        policy.save(tmp_path / "p")
        loaded, states = load_policy(tmp_path / "p"), np.indices((20, 20)).reshape(2, -1).T
        assert np.array_equal(loaded.probabilities(states), policy.probabilities(states))
        shapes.append({name: np.shape(value) for name, value in loaded.to_record().items()})
    assert shapes[0] == shapes[1] and "tilts" in shapes[0]
