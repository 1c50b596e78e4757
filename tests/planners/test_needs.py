"""What planners need, what models offer, and the manual's table of the two."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given

from alp_gym import Network, Queue, Server, evaluate, export_model
from alp_gym.evaluation import exact
from alp_gym.models.offers import Offer
from alp_gym.networks.model import NetworkModel
from alp_gym.resolve import as_model
from alp_gym.tabular import export
from planners import (
    DualALP,
    ExactSolver,
    PrimalALP,
    SampledALP,
    SB3Baseline,
    SubgradientALP,
    bound,
    primal,
)
from planners.exact import planner as solver
from planners.paper import setup as paper
from planners.sb3 import planner as sb3
from tests.obvious import four_queues, machine, networks
from tests.simulators import Backlog, ListedBacklog

METHODS = {
    "`ExactSolver`": (solver.NEEDS, [ExactSolver().fit]),
    "`PrimalALP`": (primal.NEEDS, [PrimalALP().fit]),
    "the paper's two": (paper.NEEDS, [SubgradientALP().fit, SampledALP().fit]),
    "DQN": (sb3.NEEDS["dqn"], [SB3Baseline(algorithm="dqn").fit]),
    "exact evaluation": (exact.NEEDS, [lambda env: evaluate(env, min, method="exact")]),
    "export": (export.NEEDS, [export_model]),
    "lower bound": (bound.NEEDS, [bound.lower_bound]),
}


def station(queue=None, names="ab", **server):
    queues = [Queue(name, **{"arrival": 0.1, **(queue or {})}) for name in names]
    return Network(queues, [Server("s", dict.fromkeys(names, 1.0), **server)])


def coded(*further, **changes):
    table, members = machine(), ("bounds", "n_actions", "start", "allowed", "loss", "successors")
    return SimpleNamespace(**{name: getattr(table, name) for name in members + further} | changes)


class EndlessStock(ListedBacklog):
    bounds = (None,)

    def allowed(self, states):
        return super().allowed(0 * states)

    def successors(self, states, actions):
        after, chances = super().successors(states, actions)
        return after.clip(0), chances


MODELS = {
    "`RybkoStolyar-v0`": four_queues,
    "a network with buffers": lambda: station({"buffer": 2}),
    "a network with buffers, and too many joint actions to list": lambda: station(
        {"buffer": 2}, "abcd", count=40
    ),
    "a network with unbounded queues": station,
    "a network with unbounded queues and abandonment": lambda: station({"patience": 1.0}),
    "a network with unbounded queues and set-ups": lambda: station(setup_time=0.1),
    "a network with general times": lambda: station(distribution="deterministic"),
    "a network with schedules": lambda: station({"arrival": {"from": {0: 0.1, 1: 0.2}}}),
    "a network with schedules, and buffers": lambda: station(
        {"arrival": {"from": {0: 0.1, 1: 0.2}}, "buffer": 2}
    ),
    "matrices": machine,
    "code with `successors` and `predecessors`": lambda: coded("predecessors"),
    "code with `successors`": coded,
    "code with `successors`, and a coordinate below 0": ListedBacklog,
    "code with `successors`, and an unbounded coordinate": EndlessStock,
    "a simulator": Backlog,
}


def manual():
    """The table's cells, by model and by method."""
    text = (Path(__file__).parents[2] / "docs/reference/planners.md").read_text(encoding="utf-8")
    section = text.partition("## Which planner takes which model")[2].partition("\n## ")[0]
    head, *rows = (line.split(" | ") for line in re.findall(r"^\| (.*) \|$", section, re.MULTILINE))
    return {name: dict(zip(head[1:], cells, strict=True)) for name, *cells in rows}


def test_the_manual_has_a_row_for_each_kind_of_model():
    assert list(manual()) == list(MODELS)


@pytest.mark.parametrize("kind", MODELS)
def test_the_manual_and_the_refusals_follow_from_the_needs(kind):
    model = as_model(MODELS[kind]())
    takes = {name: not model.lacks(*needs) for name, (needs, _) in METHODS.items()}
    assert manual()[kind] == {name: "yes" if taken else "no" for name, taken in takes.items()}
    for method in (one for name, (_, ones) in METHODS.items() if not takes[name] for one in ones):
        with pytest.raises((ValueError, TypeError), match=r"needs|than Markov|can be listed"):
            method(model)


@pytest.mark.parametrize(
    ("method", "env", "key"),
    [
        (export_model, station(), "queue 'a', buffer"),
        (ExactSolver(max_drop=0.1).fit, station(), "queue 'a', buffer"),
        (ExactSolver().fit, EndlessStock(), r"bounds\[0\]"),
        (PrimalALP().fit, ListedBacklog(), r"bounds\[0\]"),
        (PrimalALP().fit, station(distribution="deterministic"), "server 's', distribution"),
        (DualALP(method="natural-gradient").fit, station(count=2), "server 's', count"),
        (bound.lower_bound, station({"buffer": 2}), "queue 'a', buffer"),
        (bound.lower_bound, station({"patience": 1.0}), "queue 'a', patience"),
        (bound.lower_bound, station({"may_reject": True}), "queue 'a', may_reject"),
        (bound.lower_bound, station(switch_cost=1.0), "server 's', switch_cost"),
        (bound.lower_bound, station(names="a", switch_cost=1.0, batch=2), "server 's', batch"),
        (bound.lower_bound, station(names="a", count=None), "server 's', count"),
        (bound.lower_bound, replace(station(), time="discrete"), "see time"),
    ],
)
def test_a_refusal_names_the_key_that_is_the_obstacle(method, env, key):
    with pytest.raises(ValueError, match=key):
        method(as_model(env))


@given(networks(buffers=(1, 2, None)))
def test_a_network_names_a_key_just_for_the_offers_that_it_lacks(network):
    model = NetworkModel(network, long_run=False)
    for need in (Offer.FINITE, Offer.JOBS, Offer.IDLING, Offer.SINGLE_UNITS, Offer.LINEAR_DRIFT):
        assert (model.obstacle(need) is None) == (need in model.offers), need
