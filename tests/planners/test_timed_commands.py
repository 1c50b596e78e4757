"""The commands with horizons, waits, service levels, FCFS and several values of --set."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from alp_gym import Comparison, compare, evaluate, load_network
from alp_gym.heuristics import FCFS, CMu
from planners import DualALP, load_policy
from planners.reporting.goals import Goals
from planners.reporting.verdict import verdict

QUICK = "--time-budget 0.2 --max-steps 300000"
CALLS = """
unit: min
queues: {calls: {arrival: 4.5}}
servers: {agents: {serves: {calls: 1}, count: 6}}
"""
TWO = """
queues: {a: {arrival: 0.3, cost: 5, buffer: 20}, b: {arrival: 0.3, buffer: 20}}
servers: {s: {serves: {a: 1, b: 1}}}
"""


@pytest.fixture
def run(run, short_tuning, monkeypatch):
    monkeypatch.setattr("planners.common.starts._STEPS", 2**16)
    Path("calls.yaml").write_text(CALLS)
    Path("two.yaml").write_text(TWO)
    return run


def erlang_c(servers, load, time):
    """The share of the jobs of an M/M/c queue with unit service times that wait at most so long."""
    busy = load**servers / math.factorial(servers) / (1 - load / servers)
    waits = busy / (busy + sum(load**k / math.factorial(k) for k in range(servers)))
    return 1 - waits * math.exp(-(servers - load) * time)


def test_what_if_finds_the_least_staff(run):
    line = (
        "compare calls.yaml --set servers.agents.count=7,4,5,6 --service-level 'calls=70% in 36 s'"
    )
    status, out, err = run(f"{line} {QUICK} -o r.json --plot p.svg --report p.html")
    assert status == 0, err
    answer = "The least value of servers.agents.count that meets the service level of 70% is 6"
    assert answer in out and answer in Path("p.html").read_text()
    assert "(unstable)" in out and "calls within 36 s" in out and "agents busy" in out
    assert "<svg" in Path("p.svg").read_text()
    stored = json.loads(Path("r.json").read_text())
    cases = stored["cases"]
    assert [case["status"] for case in cases] == ["fitted", "unstable", "bounds not met", "fitted"]
    for case, servers in ((cases[0], 7), (cases[2], 5), (cases[3], 6)):
        waits = case["results"]["policies"][case["best_rule"]]["waits"]["calls"]
        error = 2 * waits["service_level_half_width"]
        assert waits["service_level"] == pytest.approx(erlang_c(servers, 4.5, 0.6), abs=error)

    first = json.loads((Path(__file__).parents[1] / "data/what-if-v1.json").read_text())
    assert set(first) <= set(stored) and set(first["cases"][0]) <= set(cases[0])


def test_what_if_finds_the_most_demand_for_a_target_alone(run):
    sets = "--set queues.calls.arrival=-20%,+20% --set 'queues.calls.target_wait=36 s'"
    status, out, err = run(f"compare calls.yaml {sets} {QUICK} -o r.csv")
    assert status == 0, err
    assert (
        "greatest value of queues.calls.arrival that meets the service level of 80% is -20%" in out
    )
    rows = list(csv.DictReader(Path("r.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["queues.calls.arrival"], rows[0]["unit"]) == ("'-20%", "min")
    assert float(rows[0]["utilisation of agents"]) == pytest.approx(0.6, abs=0.02)


def test_fcfs_stands_beside_exact_rows(run):
    status, out, err = run("compare two.yaml --with exact -o r.json --precision 3% --max-drop 50%")
    assert status == 0, err
    results = Comparison.load("r.json")
    first_come = results["FCFS"]
    assert (results["c-mu"].method, first_come.method) == ("exact", "simulation")
    assert first_come.average_loss == pytest.approx(6 * 0.75, abs=2 * first_come.half_width)
    for pair in (("FCFS", "c-mu"), ("c-mu", "FCFS")):
        assert results.difference(*pair).half_width == first_come.half_width
    assert "wait" not in out


def test_the_verdict_prefers_a_rule_that_meets_the_service_level(run):
    network = load_network("two.yaml")
    a, b = network.queues
    network = replace(network, queues=[a, replace(b, target_wait=3)])
    rules = {"c-mu": CMu(network), "FCFS": FCFS(network)}
    results = compare(network, {"own": CMu(network), **rules}, max_steps=2**19)
    low, high = (results[name].waits["b"].service_level for name in rules)
    between = verdict(results, rules, "own", Goals({"b": (low + high) / 2}))
    assert "that meets the service level, FCFS" in between and "short of what was asked" in between
    assert "meets the service level, c-mu" in verdict(results, rules, "own", Goals({"b": 0.1}))
    assert "No standard rule meets" in verdict(results, rules, "own", Goals({"b": 0.99}))


def test_a_horizon_reaches_the_fit_and_the_results(run, monkeypatch):
    asked, fit = [], DualALP.fit
    monkeypatch.setattr(DualALP, "fit", lambda self, env: asked.append(self) or fit(self, env))
    status, out, err = run(f"compare calls.yaml --horizon '30 s' --start 9 {QUICK} -o r.json")
    assert status == 0, err
    assert (asked[0].horizon.time, asked[0].horizon.start.tolist()) == (0.5, [[9]])
    assert "average loss per min over 30 s" in out and "are for the long run" in out
    assert "Waits under dual ALP" in out
    results = Comparison.load("r.json")
    assert (results["c-mu"].horizon, results.optimum, results.lower_bound) == (0.5, None, None)
    assert results["c-mu"].average_loss == pytest.approx(9 - 1.5 / 4, abs=0.1)


def test_waits_are_measured_on_request(run):
    assert "wait" not in run("evaluate c-mu calls.yaml --max-steps 100000")[1]
    out = run("evaluate c-mu calls.yaml --max-steps 100000 --waits")[1]
    assert "mean wait (s)" in out and "end to end" in out


def test_waits_survive_json_even_where_no_job_was_counted(run):
    network = load_network("two.yaml")
    a, b = network.queues
    network = replace(network, queues=[replace(a, target_wait=1), replace(b, arrival=0)])
    results = compare(network, {"rule": CMu(network)}, max_steps=2**15, horizon=5)
    results.save("r.json")
    assert math.isnan(results["rule"].waits["b"].mean)
    assert repr(Comparison.load("r.json")["rule"]) == repr(results["rule"])


def test_a_network_that_is_not_markov_has_no_optimum(run):
    status, out, err = run(f"compare two.yaml --set servers.s.distribution=fixed {QUICK}")
    assert status == 0, err
    assert "other than Markov: server 's', distribution" in out and "FCFS" in out


def test_a_saved_policy_keeps_its_target_and_takes_changes(run):
    assert run("fit calls.yaml --service-level 'calls=50% in 1 min' --time-budget 0.2")[0] == 0
    policy = load_policy("policy.npz")
    assert policy.report.constraints["share of calls past the target"]["bound"] == 0.5
    out = run("evaluate policy.npz --set queues.calls.arrival=1 --max-steps 100000 --json")[1]
    waits = json.loads(out)["policies"]["policy.npz"]["waits"]["calls"]
    assert (waits["target"], waits["throughput"]) == (1, pytest.approx(1, rel=0.05))


def test_one_value_changes_the_default_network(run):
    line = "evaluate lbfs --exact --json --buffers"
    changed = run(f"{line} 2 --set 'queues.queue 1.buffer=3'")[1]
    assert changed == run(f"{line} 3,2,2,2")[1] != ""


def test_the_like_for_like_fit_starts_from_the_best_rule(run, monkeypatch):
    asked, fit = [], DualALP.fit

    def brief_fit(planner, env):
        asked.append(planner)
        return fit(replace(planner, rounds=3), env)

    monkeypatch.setattr(DualALP, "fit", brief_fit)
    assert run("compare --buffers 3 --no-optimum -o r.json")[0] == 0
    _, fair = asked
    rules = [one for name, one in Comparison.load("r.json").items() if "ALP" not in name]
    start = evaluate(fair.start.model, fair.start, method="exact")
    assert start.average_loss == pytest.approx(min(one.average_loss for one in rules))
    assert fair.rounds < 24


FIXED = "two.yaml --set servers.s.distribution=fixed"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"compare {FIXED} --with dual,exact", "server 's', distribution"),
        (f"compare {FIXED} --exact", "server 's', distribution"),
        (f"export {FIXED}", "server 's', distribution"),
        (f"frontier {FIXED} --with exact", "server 's', distribution"),
        ("compare two.yaml --with primal --horizon 5", "--horizon: primal ALP cannot honour it"),
        (
            "fit two.yaml --planner exact --service-level 'a=80% in 1'",
            "--service-level: exact cannot",
        ),
        ("compare two.yaml --horizon '8 h'", "the network has none"),
        ("compare two.yaml --horizon 1e12", "the limit is"),
        ("compare two.yaml --start 1,1", "--start: it needs a horizon"),
        ("compare two.yaml --waits --exact", "--waits: waits are found by simulation"),
        ("compare --waits", "needs continuous time"),
        ("compare two.yaml --service-level a=80%", "has no target_wait"),
        ("compare two.yaml --service-level 'a=80 in 1'", "below 100%"),
        ("compare two.yaml --service-level 'c=80% in 1'", "got 'c'"),
        ("compare two.yaml --set servers.s.count=1,x", "--set servers.s.count=x: server 's'"),
        ("compare two.yaml --set servers.s.count=1,2 --plot p.txt", "--plot's ending"),
        ("compare two.yaml --plot p.png", "several values"),
        ("compare calls.yaml --set servers.agents.count=1,2", "at every value"),
        ("fit two.yaml --set servers.s.count=1,2", "only `compare`"),
    ],
)
def test_bad_input_is_refused_before_any_fit(run, monkeypatch, line, message):
    monkeypatch.setattr(DualALP, "fit", lambda *_: pytest.fail("a fit began"))
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
