"""The scripts behind the pages of results, on small networks."""

import importlib
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import alp_gym
from alp_gym.heuristics import LBFS
from alp_gym.resolve import as_model
from alp_gym.tabular.export import tabulate

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module


def output_of(name, *arguments):
    command = [sys.executable, SCRIPTS / name, "--quick", *arguments]
    return subprocess.check_output(command, encoding="utf-8").splitlines()


@pytest.mark.long
def test_the_quick_reproduction_draws_its_figures_and_resumes(tmp_path):
    arguments = "reproduce_paper.py", "--processes", "1", "--output", tmp_path
    first = output_of(*arguments)
    (tmp_path / "paper-quick" / "literal-differences-sampled-508-1.json").unlink()
    second = output_of(*arguments)
    assert (first[0], second[0]) == ("30 of 30 pieces to do", "1 of 30 pieces to do")
    assert first[1:] == second[1:]
    assert len(list(tmp_path.glob("*/*.png"))) == 2


@pytest.mark.long
def test_the_quick_ablation_resumes_and_its_program_beats_the_best_feature(tmp_path):
    arguments = "ablation.py", "--rows", "products", "longer", "--output", tmp_path
    first = output_of(*arguments)
    path = tmp_path / "ablation-quick" / "literal-longer.json"
    result = json.loads(path.read_text())
    path.unlink()
    assert output_of(*arguments) == ["fitting literal-longer", *first[4:]]
    loss = result["long"]["average_loss"] + result["long"]["half_width"]
    assert loss < result["rounds"][0]["best_feature"]


@pytest.mark.long
def test_the_traffic_of_a_round_is_metered(script, small):
    for workers, one in script("benchmarks.traffic")._next_rounds(small).items():
        assert one["jobs"] == int(workers) and min(one["sent"], one["returned"], one["caller"]) > 0


def test_both_protocols_agree_with_the_chain(script, small, monkeypatch):
    """A short run's expected loss is the mean over its slots of the chain's, from empty."""
    protocols, rule, table = script("experiment.protocols"), LBFS(small), tabulate(as_model(small))
    monkeypatch.setitem(protocols.SLOTS, "short", 64)
    choices = rule.probabilities(table.state_rows)[table.pair_state, table.pair_action]
    shares, expected = np.eye(table.n_states)[0], 0.0
    for _ in range(64):
        pairs = shares[table.pair_state] * choices
        shares, expected = pairs @ table.transitions, expected + pairs @ table.loss / 64
    results = protocols.judge(small, rule, 512)
    exact = alp_gym.evaluate(small, rule, method="exact").average_loss
    for protocol, loss in (("short", expected), ("long", exact)):
        result = results[protocol]
        assert result["average_loss"] == pytest.approx(loss, abs=2 * result["half_width"])
    feature = protocols.short_run_occupancy(small, rule, 4096)
    model, rng = as_model(small), np.random.default_rng(0)
    assert feature.sums(model, model.loss, rng) == pytest.approx(expected, rel=0.06)
    assert expected < 0.7 * exact


@pytest.mark.parametrize("flip", [0.003, 0.1, 0.5])
def test_the_mixing_time_of_two_states(script, flip):
    """After k steps the distance from stationarity is (1 − 2 flip)ᵏ."""
    chain = np.array([[1 - flip, flip], [flip, 1 - flip]])
    expected = next(k for k in range(1, 1000) if (1 - 2 * flip) ** k <= 1 / math.e)
    assert script("theorem").mixing_time(chain, np.full(2, 0.5)) == expected


def test_the_inequalities_of_the_theorem_hold(script):
    theorem = script("theorem")
    problem = theorem.Problem((3, 3, 3, 3), radius=3.0)
    start = problem.point(np.zeros(problem.size))
    rough, fine = theorem.Terms(problem, 0.3), theorem.Terms(problem, 0.08)
    for terms in (rough, fine):
        best, answer = terms.best, terms.answer
        assert 0 < terms.error <= terms.error_bound
        assert max(answer.negative_mass, answer.imbalance) <= terms.violation_bound
        for point in (best, answer):
            assert abs(point.loss - point.objective) <= point.distance <= point.lemma()
        assert answer.loss <= terms.measured_right_side <= terms.right_side
    assert fine.best.loss < fine.answer.loss < rough.answer.loss < start.loss
    assert fine.right_side < rough.right_side
