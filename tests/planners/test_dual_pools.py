"""DualALP where joint actions are too many to list: assignments, and the actor and critic."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, evaluate, export_model
from alp_gym.events.matrices import serving_pays
from alp_gym.heuristics import CMu, Longer, standard_rules
from alp_gym.models.measures import LOSS
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.score import Scores
from planners import Constraint, DualALP, ExactSolver, load_policy
from planners.common.constraints import Limits
from planners.common.fitting import Streams
from planners.common.starts import rules_for
from planners.dual.needs import Task
from planners.dual.scores.critic import FittedActorCritic, LookAhead
from planners.gradient.first_scores import with_scores
from planners.values import lstd
from planners.values.assigning import Alternatives
from planners.values.neighbourhood import Neighbourhood
from planners.values.ridges import ridge_basis
from tests.mixed import small_models

DATA = Path(__file__).parents[1] / "data"


def call_centre(agents=5, buffer=12):
    """The flexible pool is the faster at `a`, but only it can serve `b`."""
    queues = [
        Queue("a", 0.9 * agents, buffer, cost=2, rejection_cost=10),
        Queue("b", 0.6 * agents, buffer, cost=1.5, rejection_cost=10),
    ]
    servers = [Server("narrow", {"a": 0.9}, agents), Server("flexible", {"a": 1, "b": 0.8}, agents)]
    return Network(queues, servers)


def loss(network, policy):
    return evaluate(network, policy, method="exact").average_loss


@pytest.fixture
def untuned(monkeypatch):
    """With no evolution strategy, any gain is that of the rounds."""
    monkeypatch.setattr("planners.dual.preparation.tune", lambda rule, *_: rule)
    monkeypatch.setattr("planners.dual.sampling._STEPS", 2**12)
    monkeypatch.setattr("planners.values.ridges.PRODUCTS", 60)
    monkeypatch.setattr("planners.values.ridges.RIDGES", 30)


def test_the_alternatives_hold_the_best_of_all_actions():
    for model in [*small_models(12, 6_000), NetworkModel(call_centre(3, 4))]:
        table = export_model(model)
        values = 30 * np.random.default_rng(0).normal(size=table.n_states)
        by_action = (table.loss + table.transitions @ values).reshape(table.n_states, -1)
        around = Alternatives(model, table.states)
        chosen = around.actions(*around.best(by_action[around.pair_state, around.pair_action]))
        assert by_action[np.arange(table.n_states), chosen] == pytest.approx(by_action.min(axis=1))


def test_policy_iteration_solves_pools_with_no_list_of_actions(tmp_path, monkeypatch):
    network, pairs = call_centre(), []

    def counting(model, states, rows, actions):
        pairs.append(len(rows) / len(states))
        return Neighbourhood(model, states, rows, actions)

    monkeypatch.setattr("planners.dual.tables.choices.Neighbourhood", counting)
    planner = DualALP(start=CMu(network), rounds=8, checkpoint=tmp_path / "progress")
    replace(planner, rounds=2).fit(network)
    planner.fit(network).save(tmp_path / "policy.npz")
    policy, optimum = load_policy(tmp_path / "policy.npz"), ExactSolver().fit(network).report
    assert max(pairs) < NetworkModel(network).n_actions / 10
    assert loss(network, policy) < 1.003 * optimum.average_loss < 0.95 * loss(network, CMu(network))
    direct = replace(planner, checkpoint=None).fit(network)
    assert direct.report.average_loss == policy.report.average_loss


def test_the_critic_finds_the_values_of_a_single_queue():
    """In an M/M/1 queue, h(x) = x (x + 1) / (2 (μ − λ)) in units of time."""
    model = NetworkModel(Network([Queue("q", 0.7)], [Server("s", {"q": 1.0})]))
    rng = np.random.default_rng(0)
    states = rng.geometric(0.3, (4000, 1)) - 1
    basis = ridge_basis(model, states, rng)
    critic = LookAhead(model, basis, model.measures.weights(LOSS), 1.0)
    system, _ = critic.lstd_system(states, np.ones_like(states))
    x = np.arange(10)
    values = basis.values(x[:, None], lstd.solve(system)) / model.table.step_rate
    assert values - values[0] == pytest.approx(x * (x + 1) / 0.6, rel=0.02)


def test_the_actor_and_critic_learn_and_resume(untuned, tmp_path):
    network = call_centre()
    path, start = tmp_path / "progress", Longer(network)
    planner = DualALP(method="actor-critic", start=start, rounds=8, checkpoint=path)
    replace(planner, rounds=3).fit(network)
    planner.fit(network).save(tmp_path / "policy.npz")
    policy = load_policy(tmp_path / "policy.npz")
    first = replace(planner, rounds=1, checkpoint=None).fit(network)  # it assigns, with no step
    optimum = ExactSolver().fit(network).report.average_loss
    assert loss(network, policy) - optimum < 0.4 * (loss(network, first) - optimum)
    direct = replace(planner, checkpoint=None).fit(network)
    assert direct.report.average_loss == policy.report.average_loss


def test_the_actor_leaves_no_agent_idle_in_a_centre_that_is_filling(untuned):
    """The rounds meet only states near a hundred calls, which say nothing of the way there."""
    queues = [
        Queue("a", 60, cost=0, waiting_cost=3, patience=0.5),
        Queue("b", 35, cost=0, waiting_cost=2, patience=2),
    ]
    servers = [Server("narrow", {"a": 0.9}, 50), Server("flexible", {"a": 1, "b": 0.8}, 60)]
    network = Network(queues, servers)
    model = NetworkModel(network)
    method = FittedActorCritic(Task(model, CMu(network), Limits(model, DualALP()), Streams(0)))
    actor = method.step(method.begin(), 0, 1.0)[2].challenger
    scores = Scores.of(actor)
    discouraged = with_scores(actor.model, replace(scores, base=scores.base - 1000))
    states = np.indices((8, 8)).reshape(2, -1).T * 7
    for policy in (actor, discouraged):
        assert policy.efforts(states).sum(axis=1) == pytest.approx(states.sum(axis=1))


@pytest.mark.parametrize(
    ("queues", "pays"),
    [
        ([Queue("a", 1, 5), Queue("b", 1)], True),
        ([Queue("a", 1, cost=0, waiting_cost=1, patience=0.1), Queue("b", 1)], True),
        ([Queue("a", 1, patience=0.1), Queue("b", 1)], False),  # neglect ends its cost sooner
        ([Queue("a", 1, may_reject=True), Queue("b", 1)], True),  # a choice is no reason to idle
        ([Queue("a", 1, next={"b": 1}), Queue("b", cost=5)], False),
    ],
)
def test_whether_serving_always_pays(queues, pays):
    model = NetworkModel(Network(queues, [Server("s", {"a": 3, "b": 3})]))
    assert serving_pays(model.table, model.table.costs) == pays
    busy = Limits(model, DualALP(constraints=[Constraint.utilisation("s", 0.5)])).weight_matrix[0]
    assert not serving_pays(model.table, model.costs_of(busy))


def test_a_fit_begins_from_a_rule_with_an_optimal_assignment(untuned):
    network = call_centre()
    report = DualALP(method="actor-critic", rounds=1).fit(network).report
    assert report.start.endswith(", assigned") and report.start in rules_for(NetworkModel(network))
    assert report.start_loss < min(loss(network, rule) for rule in standard_rules(network).values())


def test_the_actor_and_critic_learn_to_turn_jobs_away(untuned):
    queue = Queue("q", 0.95, 40, may_reject=True, rejection_cost=10)
    network = Network([queue], [Server("s", {"q": 1.0})])
    policy = DualALP(method="actor-critic", start=CMu(network), rounds=10).fit(network)
    assert loss(network, policy) < 0.5 * loss(network, CMu(network))


@pytest.mark.long
def test_the_actor_and_critic_keep_a_bound(untuned):
    network = call_centre()
    free = evaluate(network, ExactSolver().fit(network), method="exact").queue_lengths[1]
    bound = Constraint.queue("b", 0.97 * free)
    planner = DualALP(method="actor-critic", start=Longer(network), constraints=[bound], rounds=16)
    policy = planner.fit(network)
    assert evaluate(network, policy, method="exact").queue_lengths[1] < 1.015 * bound.bound


@pytest.mark.long
def test_the_actor_and_critic_learn_with_a_discount(untuned):
    queue = Queue("q", 0.95, 40, may_reject=True, rejection_cost=10)
    network = Network([queue], [Server("s", {"q": 1.0})])
    planner = DualALP(method="actor-critic", start=CMu(network), rounds=8, discount=0.999)
    report = planner.fit(network).report
    assert report.average_loss < 0.6 * report.start_loss


@pytest.mark.parametrize(("kind", "stored"), [("assigning", 14.498433), ("actor", 14.504445)])
def test_stored_policies_act_as_they_did_and_their_fits_resume(kind, stored, tmp_path):
    policy = load_policy(DATA / f"policy-v1-{kind}.npz")
    network = policy.domain.network.network
    assert loss(network, policy) == pytest.approx(stored, rel=1e-6)
    path = shutil.copy(DATA / f"checkpoint-v1-{kind}.npz", tmp_path)
    report = DualALP(rounds=4, start=Longer(network), checkpoint=path).fit(network).report
    assert report.history[:3] == policy.report.history and len(report.history) == 4
    assert report.average_loss < 1.03 * stored
