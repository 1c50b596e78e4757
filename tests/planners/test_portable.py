"""A policy that has left Python decides as it did."""

import json
from pathlib import Path

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, load_network
from alp_gym.heuristics import FCFS, CMu, Rule
from alp_gym.models.protocol import count_states, states_at
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from alp_gym.policies.table import overriding
from planners import DualALP, ExactSolver, export_policy, load_policy
from tests import outside_reader
from tests.alp_gym.test_resources import beds

DATA = Path(__file__).parents[1] / "data"
DESK = Network(
    [Queue("a", 1.5, 7, cost=3, rejection_cost=9), Queue("b", 1.2, 7, next={"a": 0.3})],
    [Server("both", {"a": 0.8, "b": 1.5}, count=2), Server("one", {"a": 1})],
)


def exported(model, policy, folder):
    export_policy(model, policy, folder / "policy.json")
    return json.loads((folder / "policy.json").read_text())["policy"]


def some_states(model, rng):
    if count_states(model) < 1e6:
        return states_at(model, rng.integers(count_states(model), size=150))
    points = rng.integers(np.minimum(model.bounds, 4) + 1, size=(20_000, len(model.bounds)))
    return points[model.are_states(points)][:150]


@pytest.mark.parametrize("assigns", [False, True])
@pytest.mark.parametrize(
    "network", [DESK, beds(), "load-balancer", "emergency-department", "reentrant-2"]
)
def test_scores_decide_alike(network, assigns, tmp_path):
    model = NetworkModel(load_network(network) if isinstance(network, str) else network)
    rng, scores = np.random.default_rng(0), Scores.zero(model.table, 3)
    for part in (scores.base, scores.slopes, scores.by_level):
        part[:] = rng.normal(0.1, 1, part.shape)
    rule = scores.to_rule()._replace(may_idle=not assigns, assigns=assigns)
    policy, states = ScorePolicy(Domain.of(model), rule), some_states(model, rng)
    theirs = exported(model, policy, tmp_path)
    assert len(states) > 100
    decided = [outside_reader.decide(theirs, state) for state in states.tolist()]
    assert decided == policy.efforts(states).tolist()


def test_reserves_tables_and_a_table_over_a_rule_decide_alike(tmp_path):
    model, line = NetworkModel(DESK), NetworkModel(load_network("criss-cross-bm"))
    odds = np.eye(line.n_actions)[[1, 2]]
    for own, policy in (
        (model, Rule(model, [{"at": "both", "order": ["a", "b"], "keep_free": {"b": 1}}])),
        (model, DualALP(rounds=3).fit(model)),
        (model, ExactSolver().fit(model)),
        (line, overriding(CMu(line), np.array([[1, 1, 1], [2, 1, 3]]), odds)),
    ):
        states, theirs = some_states(own, np.random.default_rng(0)), exported(own, policy, tmp_path)
        ours = own.actions.allocate(policy.act(states, None))
        assert [outside_reader.decide(theirs, state) for state in states.tolist()] == ours.tolist()


def test_a_neural_policy_decides_alike(tmp_path):
    policy = load_policy(DATA / "policy-v1-perceptron.npz")
    model = policy.domain.model
    states = np.random.default_rng(0).integers(
        np.add(model.bounds, 1), size=(4000, len(model.bounds))
    )
    states = states[model.action_masks(states).all(axis=1)][:100]
    theirs = exported(model, policy, tmp_path)
    decided = [outside_reader.decide(theirs, state)[0] for state in states.tolist()]
    assert len(set(decided)) > 1 and decided == policy.act(states, None).tolist()


def test_a_table_of_visited_states_says_so_and_a_rule_by_ages_is_refused(tmp_path):
    model = NetworkModel(load_network("tandem"))
    with pytest.warns(UserWarning, match="states that the policy visited"):
        theirs = exported(model, lambda x: np.array([int(x[1] > 3), 0]), tmp_path)
    assert [outside_reader.decide(theirs, x)[0] for x in ([2, 1], [2, 4])] == [1, 0]
    with pytest.raises((TypeError, ValueError), match="ages"):
        export_policy(DESK, FCFS(DESK), tmp_path / "no.json")


def test_the_commands_write_a_policy_and_a_short_rule_that_others_can_follow(run):
    Path("desk.yaml").write_text(
        "queues: {a: {arrival: 1.5, buffer: 7, cost: 3, rejection_cost: 9},"
        " b: {arrival: 1.2, buffer: 7, next: {a: 0.3}}}\n"
        "servers: {both: {serves: {a: 0.8, b: 1.5}, count: 2}, one: {serves: {a: 1}}}\n"
    )
    assert run("fit desk.yaml --planner exact -o desk.npz --save-rule short.json")[0] == 0
    assert run("export-policy desk.npz -o whole.json")[0] == 0
    whole, model = json.loads(Path("whole.json").read_text()), NetworkModel(DESK)
    assert whole["decisions"][0] == {"name": "both", "units": 2, "options": ["a", "b"]}
    clauses = json.loads(Path("short.json").read_text())["short"]
    first, skip = {"first": "b", "when": "b", "at_least": 5}, {"skip": "a", "when": "a", "below": 2}
    by_hand = [{"at": "both", "order": ["a", "b"], "exceptions": [first, skip]}, {"at": "one"}]
    states, servers = states_at(model, np.arange(64)), {"both": (2, "ab"), "one": (1, "a")}
    for rule in (clauses, by_hand):
        for state, efforts in zip(states, Rule(model, rule).efforts(states), strict=True):
            taken = outside_reader.by_short_rule(rule, dict(zip("ab", state, strict=True)), servers)
            assert [*taken["both"].values(), *taken["one"].values()] == efforts.tolist()


def test_the_stored_sample_is_still_followed():
    sample = json.loads((DATA / "portable-policy-v1.json").read_text())
    assert (sample["format"], sample["version"]) == ("alp-gym portable policy", 1)
    assert outside_reader.decide(sample["policy"], [1, 5]) == [0, 2, 1]
