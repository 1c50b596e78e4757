"""What `compare` shows: like-for-like gains, shared rows, gaps within noise, and deadlocks."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from alp_gym import Comparison, Network, Queue, Server, compare, evaluate
from alp_gym.evaluation import evaluator
from alp_gym.evaluation.evaluator import Evaluator, Settings
from alp_gym.evaluation.table import table
from alp_gym.heuristics import LBFS, CMu, Longer, Priority
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.score import ScorePolicy, Scores
from planners.reporting.verdict import verdict


def compared(run, options="", **keys):
    """Without a price, the least loss comes from serving nothing, so that `a` overflows."""
    queues = {"a": {"arrival": 0.8, "buffer": 6, "next": "b"}, "b": {"buffer": 3, "cost": 4}}
    servers = {"s": {"serves": {"a": 1.2}}, "t": {"serves": {"b": 1}}}
    queues = {name: queue | keys for name, queue in queues.items()}
    Path("n.json").write_text(json.dumps({"queues": queues, "servers": servers}))
    status, out, err = run(f"compare n.json --with exact -o r.json {options}")
    assert status == 0, err
    return out, Comparison.load("r.json")


def test_a_gain_from_lost_jobs_is_shown_after_the_like_for_like_one(run):
    out, results = compared(run)
    free, fair, rule = (results[name] for name in ("exact", "exact (like for like)", "LBFS"))
    assert free.drop_share == pytest.approx(1)
    assert fair.drop_share == pytest.approx(rule.drop_share, rel=1e-3)
    assert free.average_loss < fair.average_loss < rule.average_loss
    gains = [f"{1 - one.average_loss / rule.average_loss:.1%} below" for one in (fair, free)]
    (summary,) = [line for line in out.splitlines() if line.startswith("Like for like")]
    assert summary.index(gains[0]) < summary.index(gains[1])
    assert "does here: LBFS, LONGER, c-mu, MaxWeight, MaxPressure." in out
    assert rule.method == "exact"


def test_a_comparison_that_goes_on_simulates_only_what_is_new(small, monkeypatch):
    first, second, kept = {"LBFS": LBFS(small)}, {"c-mu": CMu(small)}, Evaluator(small)
    settings = {"precision": 0.002, "max_steps": 2**24}
    earlier = kept.compare(first, Settings(**settings))
    monkeypatch.setattr(first["LBFS"], "compiled_form", None)  # it cannot be begun again
    later = kept.compare(first | second, Settings(**settings))
    whole = compare(small, {"LBFS": LBFS(small)} | second, **settings)
    assert later.batches == whole.batches and earlier["LBFS"].steps > 2**21


def test_rules_that_decide_alike_in_every_state_are_simulated_once(small, monkeypatch):
    begun, begin = [], evaluator.begin_estimate
    monkeypatch.setattr(evaluator, "begin_estimate", lambda *a: begun.append(a) or begin(*a))
    scores = Scores.of(LBFS(small))
    doubled = ScorePolicy(LBFS(small).domain, scores.times(2).to_rule())
    rules = {"LBFS": LBFS(small), "doubled": doubled, "c-mu": CMu(small)}
    results = compare(small, rules, precision=0, max_steps=2**18)
    assert len(begun) == 2 and results["c-mu"] != results["LBFS"]
    assert results["doubled"] == evaluate(small, doubled, precision=0, max_steps=2**18)


def test_only_policies_that_are_close_are_simulated_for_equally_long():
    def network(cost):
        queues = [Queue("a", 0.45, cost=cost), Queue("b", 0.45)]
        return Network(queues, [Server("s", {"a": 1, "b": 1})])

    def steps(cost):
        rules = {order: Priority(network(cost), list(order)) for order in ("ab", "ba")}
        results = compare(network(cost), rules, precision=0.01)
        assert all(one.converged for one in results.values())
        return [one.steps for one in results.values()]

    (one, other), (better, worse) = steps(1.05), steps(100)
    assert one == other and better < worse


def test_like_for_like_caps_abandonment_too(run):
    _, results = compared(run, patience=1, rejection_cost=1)
    fair, rule = results["exact (like for like)"], results["LBFS"]
    assert fair.abandon_share < 1.001 * rule.abandon_share < results["exact"].abandon_share


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ("", {"rejection_cost": 0.1}),
        ("--max-drop 50%", {}),
        ("--max-abandon 60%", {"patience": 1, "rejection_cost": 1}),
    ],
)
def test_a_price_or_a_cap_needs_no_second_fit(run, options, keys):
    out, results = compared(run, options, **keys)
    own, rule = results["exact"], results["LBFS"]
    assert own.drop_share + own.abandon_share > rule.drop_share + rule.abandon_share + 0.05
    assert "like for like" not in out
    assert own.abandon_share < 0.601


def test_simulation_can_be_asked_for(run):
    _, results = compared(run, "--simulate --max-steps 100000", rejection_cost=9)
    assert results["LBFS"].method == "simulation"


def test_a_gap_to_the_optimum_is_never_negative(small):
    results = compare(small, {"LBFS": LBFS(small), "LONGER": Longer(small)}, max_steps=2**17)
    best = results[results.best]
    for shift, shown in [(0.5, "within noise"), (-0.5, "within noise"), (9, "")]:
        optimum = best.average_loss + shift * best.half_width
        header, *rows = table(replace(results, optimum=optimum))
        assert dict(zip(header, rows[0], strict=True)).get("above optimum", "") == shown
    assert table(replace(results, optimum=best.average_loss / 2))[1][3] == "100.0%"


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_deadlock_is_never_a_number(method, tmp_path):
    queues = [
        Queue("a", 0.5, 2, next={"b": 1}, when_full="block"),
        Queue("b", 0, 1, next={"a": 0.3}, when_full="block"),
    ]
    model = NetworkModel(Network(queues, [Server("s", {"a": 1}), Server("t", {"b": 1})]))
    policies = {"LBFS": LBFS(model), "careful": lambda state: [int(state[1] > 0), 0]}
    results = compare(model, policies, method=method, max_steps=2**15, precision=0.5)
    assert results.best == "careful"
    assert [cell for cell in table(results)[2] if cell] == ["LBFS", "deadlocks"]
    assert verdict(results, ["LBFS"], "careful").endswith("every standard rule deadlocks.")
    beaten = "The fit did not beat careful. The LBFS policy deadlocks."
    assert verdict(results, ["careful"], "LBFS") == beaten

    results.save(tmp_path / "r.csv")
    row = list(csv.reader((tmp_path / "r.csv").read_text().splitlines()))[1]
    assert [cell for cell in row if cell] == [
        "LBFS",
        "deadlocks",
        "False",
        str(results["LBFS"].steps),
    ]

    results.save(tmp_path / "r.json")
    entry = json.loads(results.to_json(), parse_constant=pytest.fail)["policies"]["LBFS"]
    assert (entry["status"], entry["average_loss"], entry["batches"]) == ("deadlocks", None, [])
    loaded = Comparison.load(tmp_path / "r.json")
    assert math.isnan(loaded["LBFS"].drop_share)
    assert repr(loaded["LBFS"]) == repr(results["LBFS"])
    assert loaded.to_json() == results.to_json()
