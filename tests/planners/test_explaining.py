"""`init`, `describe`, `act`, `decisions`, frames and figures, on networks of real systems."""

import csv
import json
from dataclasses import asdict, replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from alp_gym import Network, Queue, Server, Source, compare, load_network
from alp_gym.files.templates import EXAMPLES, NAMES
from alp_gym.heuristics import CMu
from alp_gym.models.protocol import count_states, states_at
from alp_gym.networks.catalogue import SERIES
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from planners import ExactSolver, export_decisions, plots
from planners.reporting import handover, summary
from planners.reporting.briefing import Briefing
from planners.reporting.page import render_page
from tests.mixed import erratic_policy, small_models

LINE = """
sources:
  door: {arrival: 1, dispatch: [a, b], may_reject: true, rejection_cost: 6}
queues:
  a: {buffer: 3, next: c, rejection_cost: 9}
  b: {buffer: 2, rejection_cost: 9}
  c: {buffer: 1, when_full: block}
servers:
  lathe: {serves: {a: 2, b: 3}, preemptive: false, setup_time: 0.25}
  oven: {serves: {c: 2}, time_to_failure: 9, repair_time: 1}
"""
CYCLE = Network(
    [
        Queue("a", 1.0, 1, next={"b": 1.0}, when_full="block"),
        Queue("b", 0.0, 1, next={"a": 0.5}, when_full="block"),
    ],
    [Server("s", {"a": 2.0}), Server("t", {"b": 2.0})],
)


@pytest.fixture
def line(run):
    Path("line.yaml").write_text(LINE)
    return NetworkModel(load_network("line.yaml"))


def described(run, network):
    Path("n.json").write_text(
        json.dumps(asdict(network)).replace('"count": null', '"count": "inf"')
    )
    text = run("describe n.json")[1]
    return text, json.loads(run("describe n.json --json")[1], parse_constant=pytest.fail)


def test_init_writes_each_network_of_the_catalogue(run):
    listed = [line.split()[0] for line in run("init")[1].splitlines()]
    assert set(NAMES) - set(SERIES) < set(listed)
    assert len(listed) == len(set(NAMES) - set(SERIES)) + len(set(SERIES.values()))
    for name in [name for name in NAMES if name not in SERIES or "-2" in name]:
        assert run(f"init {name}")[0] == 0
        assert Path(f"{name}.yaml").read_text(encoding="utf-8").startswith("# ")
        assert load_network(f"{name}.yaml") == load_network(name)


def test_init_replaces_a_file_only_when_told_to(run):
    Path("mine.yaml").write_text("mine")
    assert "--force" in run("init tandem -o mine.yaml")[2]
    assert Path("mine.yaml").read_text() == "mine"
    assert run("init Call_Centre -o mine.yaml --force")[0] == 0
    assert load_network("mine.yaml").queues == load_network("call-centre").queues
    assert "did you mean 'call-centre'" in run("init call-center")[2]
    assert ".yaml" in run("init tandem -o n.json")[2]
    assert [path.name for path in Path().iterdir()] == ["mine.yaml"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_has_the_capacity_for_its_jobs_and_prices_those_it_loses(name):
    network = load_network(name)
    assert offered_load(network).servers.max() < 0.9
    assert not NetworkModel(network).may_deadlock
    for queue in network.queues:
        assert queue.buffer is None or queue.when_full == "block" or queue.rejection_cost > 0
        assert queue.patience is None or queue.abandonment_cost > 0
    assert all(source.rejection_cost > 0 for source in network.sources if source.may_reject)


def test_describe_gives_loads_with_batches_breakdowns_and_setups(run):
    text, facts = described(run, load_network("minifab"))
    loads = [server["load"] for server in facts["servers"]]
    assert loads == pytest.approx([600 / 120 / 6, 140 / 120 / 2 * 57 / 50, 105 / 120])
    assert facts["loads_with_setups"] == {"stepper": pytest.approx(125 / 120)}
    assert "the load of stepper would be 1.042" in text
    assert "stepper: set up for" in facts["further_variables"]


def test_describe_counts_the_states_of_a_closed_network(run):
    queues = [Queue("up", next={"down": 1.0}, start=4), Queue("down", next={"up": 1.0})]
    servers = [Server("wear", {"up": 0.1}, count=np.inf), Server("fitter", {"down": 1.0})]
    text, facts = described(run, Network(queues, servers))
    assert (facts["states"], facts["population"], facts["bottleneck"]) == (5, 4, ["fitter"])
    assert "1 server, 1 delay, closed with 4 jobs" in text


def test_describe_warns_of_a_deadlock(run):
    text, facts = described(run, CYCLE)
    assert "'a' → 'b' → 'a'" in text
    assert facts["deadlock_cycle"] == ["a", "b"]


def test_a_plain_network_gains_no_entries(run):
    facts = json.loads(run("describe tandem --json")[1])
    assert list(facts) == ["name", "time", "states", "queues", "servers", "bottleneck"]
    answer = json.loads(run("act LBFS 1,1 tandem --json")[1])
    assert list(answer) == ["action", "worse_by_unit", "options"]
    assert " ".join(answer["options"][0]) == "server queue waiting servers share worse_by"


@pytest.mark.parametrize(
    ("state", "lines"),
    [
        ("1,0,0", ["lathe: serve a", "oven: idle", "door: send the next arrival to b"]),
        ("b=1", ["lathe: set up for b"]),
        ("lathe: set up for=b, b=1", ["lathe: serve b"]),
        ("a=1, b=1, lathe: serving b=1", ["lathe: busy with b"]),
        ("b=1, lathe: setting up=1, oven: down=1", ["lathe: setting up", "oven: down"]),
        ("a=1,c=1,lathe: a blocked by c=1", ["lathe: blocked until c has room for a job from a"]),
        ("3,2,0", ["door: reject the next arrival"]),
    ],
)
def test_act_says_what_to_do_and_what_prevents_it(run, line, state, lines):
    status, out, err = run(f"act c-mu '{state}' line.yaml")
    assert status == 0, err
    assert all(f"{words}\n" in out for words in lines)
    assert "e+" not in out


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ("lathe: serving a=1", "cannot occur"),
        ("a=1, lathe: a blocked by c=1", "cannot occur"),
        ("a=1, lathe: serving a=1, lathe: set up for=b", "cannot occur"),
        ("lathe: set up for=1", "expected one of 'a', 'b'"),
        ("oven: down=2", "oven: down: expected a whole number from 0 to 1"),
        ("1,0,0,0", "or all 9 variables"),
    ],
)
def test_act_refuses_what_is_no_state(run, line, state, message):
    status, _, err = run(f"act c-mu '{state}' line.yaml")
    assert (status, message in err) == (2, True)


def test_rejecting_is_worse_by_its_cost_less_that_of_the_job():
    """The queue is full for 1/3 of the time, at a loss of 1 + 3, and a step takes 1/3."""
    queue = Queue("q", 1.0, 1, may_reject=True, rejection_cost=3.0)
    model = NetworkModel(Network([queue], [Server("s", {"q": 2.0})]))
    policy = ExactSolver().fit(model)
    options, unit = handover.explain(model, policy, np.array([[0]]))
    job = (1 + 3 - 4 / 3) / 2  # the loss while it is there, less the average, over its rate
    rate_of_loss = 1.0 * (3 - job)
    worse = {option.words: option.worse_by for option in options}
    assert worse["reject the next arrival"] == pytest.approx(rate_of_loss / 3, abs=1e-5)
    assert unit == "loss"


def test_a_step_towards_deadlock_is_never_said_to_be_better():
    first = replace(CYCLE.queues[0], buffer=2, may_reject=True, rejection_cost=5.0)
    model = NetworkModel(replace(CYCLE, queues=[first, CYCLE.queues[1]]))
    options, _ = handover.explain(model, ExactSolver().fit(model), np.array([[1, 1, 0, 0]]))
    assert [o.servers for o in options if "arrival" in o.words] == [0, 1]
    assert all(o.worse_by is None or o.worse_by >= 0 for o in options)


def test_alternatives_near_the_choice_agree_with_those_from_the_whole_list(monkeypatch):
    queues = [Queue("a", 1.0, 4, 2.0), Queue("b", 1.0, 4)]
    servers = [Server("p", {"a": 1.0, "b": 0.6}, 2), Server("q", {"a": 0.5, "b": 0.9}, 2)]
    model = NetworkModel(Network(queues, servers))
    policy, states = ExactSolver().fit(model), np.array([[[2, 1]], [[3, 4]], [[1, 3]]])
    listed = [handover.explain(model, policy, state) for state in states]
    monkeypatch.setattr(model.actions, "listable", False)
    for state, (options, _) in zip(states, listed, strict=True):
        near, unit = handover.explain(model, policy, state)
        assert [o.worse_by for o in near] == pytest.approx([o.worse_by for o in options])
        assert unit == "loss"


def test_decisions_name_setups_dispatch_and_tied_servers(run, line):
    assert run("decisions c-mu line.yaml")[0] == 0
    with open("decisions.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["share of time", *line.names, "lathe", "oven", "dispatch door"]
    assert {row["lathe: set up for"] for row in rows} == {"a", "b"}
    assert {row["dispatch door"] for row in rows} == {"a", "b", "(reject)"}
    assert {"a", "(set up for b)", "(setting up)", "(blocked)"} < {row["lathe"] for row in rows}
    assert all((row["oven"] == "(down)") == (row["oven: down"] == "1") for row in rows)


def test_a_frame_shows_what_holds_a_server(line):
    env = gym.make("alp_gym:QueueingNetwork-v0", network="line.yaml", render_mode="ansi")
    ones = ("a", "c", "lathe: a blocked by c", "oven: down")
    env.reset(options={"state": [int(name in ones) for name in line.names]})
    rows = env.render().splitlines()
    assert [row.split()[-1] for row in rows[:3]] == ["blocked", "0/2", "down"]
    assert rows[-1].strip() == "(reject)"


def test_the_map_of_a_dispatch_shows_the_shorter_queue():
    servers = [Server("s", {"a": 1.0}), Server("t", {"b": 1.0})]
    source = Source("door", 1.5, dispatch=["a", "b"])
    network = Network([Queue("a", buffer=3), Queue("b", buffer=3)], servers, sources=[source])
    axes = plots.policy_maps(network, CMu(network))[2].axes[0]
    pixels = axes.images[0].get_array()
    assert axes.get_title() == "dispatch door"
    assert [tuple(pixels[2, 1, :3]), tuple(pixels[1, 2, :3])] == [
        to_rgb("#0072B2"),
        to_rgb("#E69F00"),
    ]
    assert pixels[3, 3, 3] == 0  # with both full there is nothing to choose


@pytest.mark.parametrize("model", small_models(8, 10_000))
def test_any_mix_of_keys_can_be_explained(model):
    assert summary.facts(model.network)["states"] == count_states(model)
    assert summary.tables(model.network)
    policy, n = erratic_policy(model), int(count_states(model))
    env = gym.make("alp_gym:QueueingNetwork-v0", network=model.network, render_mode="ansi")
    for state in states_at(model, np.linspace(0, n - 1, 5).astype(int)):
        options, _ = handover.explain(model, policy, state[None])
        lines = handover.instructions(model, state[None], options)
        controls = [control.name for control in model.layout.controls]
        assert [line.partition(":")[0] for line in lines] == controls
        for name in {option.server for option in options}:
            assert sum(o.share for o in options if o.server == name) == pytest.approx(1)
        env.reset(options={"state": state})
        assert all(queue.name in env.render() for queue in model.network.queues)


def test_a_deadlock_is_not_shown_as_shares_of_time(tmp_path):
    model = NetworkModel(CYCLE)
    policy = CMu(model)
    results = compare(model, {"rule": policy}, method="exact")
    page = render_page(model, results, {"rule": policy}, Briefing("", [], []), "")
    assert "can deadlock by blocking" in page
    assert "rule (deadlocks)" in page
    assert "Utilisation" not in page
    with pytest.warns(UserWarning, match="deadlocks"):
        export_decisions(model, policy, tmp_path / "decisions.csv")
