"""`ExactSolver` on networks with unbounded queues."""

import json
import math
import re

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, evaluate
from planners import ExactSolver, load_policy


def single(load, **keys):
    return Network([Queue("a", load, **keys)], [Server("s", {"a": 1.0})])


@pytest.fixture
def short_runs(monkeypatch):
    """For one queue, where a short simulation already shows whether its buffer must grow."""
    monkeypatch.setattr("planners.exact.truncation._STEPS", 2**20)


@pytest.mark.parametrize("load", [0.3, 0.9])
def test_a_single_queue_has_its_closed_form_and_no_bounds(load):
    report = ExactSolver().fit(single(load)).report
    assert report.converged
    assert report.average_loss == pytest.approx(load / (1 - load), abs=1e-5)
    assert report.lower_bound is None and report.upper_bound is None
    assert report.details["change"] <= 1e-6
    assert load ** report.details["buffers"]["a"] < 1e-6


def test_a_pool_has_erlangs_mean(short_runs):
    servers, offered = 12, 10.0
    below = sum(offered**k / math.factorial(k) for k in range(servers))
    busy = offered**servers / math.factorial(servers) * servers / (servers - offered)
    mean = offered + busy / (below + busy) * offered / (servers - offered)
    pool = Network([Queue("a", offered)], [Server("s", {"a": 1.0}, count=servers)])
    policy = ExactSolver().fit(pool)
    assert policy.report.average_loss == pytest.approx(mean, abs=1e-4)
    assert evaluate(pool, policy).average_loss == pytest.approx(mean, rel=0.03)


def test_the_policy_reaches_the_published_optimum_without_buffers(tmp_path):
    """Dai and Gluzman (2020) give 0.843."""
    policy = ExactSolver(tolerance=1e-4).fit("criss-cross-bl")
    assert policy.report.average_loss == pytest.approx(0.843, abs=5e-4)
    policy.save(tmp_path / "policy.npz")
    stored = load_policy(tmp_path / "policy.npz")
    result = evaluate("criss-cross-bl", stored, precision=0.002)
    assert result.drop_share == 0
    assert result.average_loss == pytest.approx(0.843, abs=2 * result.half_width + 5e-4)
    assert stored.report.details == policy.report.details
    far = np.array([500, 0, 0])
    assert stored(far).tolist() == policy(far).tolist()


def test_a_queue_that_has_a_buffer_keeps_it():
    queues = [Queue("a", 0.3), Queue("b", 0.3, buffer=2)]
    servers = [Server("s", {"a": 1.0}), Server("t", {"b": 1.0})]
    report = ExactSolver().fit(Network(queues, servers)).report
    assert list(report.details["buffers"]) == ["a"]
    assert report.average_loss == pytest.approx(0.3 / 0.7 + 0.48 / 1.39, abs=1e-5)


def test_a_loss_that_rests_on_free_overflows_is_not_called_converged(monkeypatch):
    """The first queue is nearly free to fill, so that with buffers no job need ever be served."""
    monkeypatch.setattr("planners.exact.truncation._MOST_STATES", 500)
    line = Network(
        [Queue("a", 0.5, cost=1e-9, next={"b": 1.0}), Queue("b")],
        [Server("s", {"a": 1.0}), Server("t", {"b": 1.0})],
    )
    with pytest.warns(UserWarning, match="Overflows are free"):
        report = ExactSolver(tolerance=1e-3).fit(line).report
    assert not report.converged
    assert report.details["change"] < 1e-3 and report.details["full_share"] > 0.9


def test_a_discounted_value_is_that_of_a_very_large_buffer(short_runs):
    report, large = (
        ExactSolver(discount=0.99).fit(single(0.8, buffer=b)).report for b in (None, 300)
    )
    assert report.details["value"] == pytest.approx(large.values[0], abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "network", "message"),
    [
        ({}, "reentrant-7", "21 unbounded queues have too many"),
        ({"max_drop": 0.1}, single(0.5), "give every queue a buffer"),
        ({"horizon": 5}, single(0.5), "give every queue a buffer"),
        ({"discount": 0.9}, single(0.5, patience=2.0), "step depends on its buffers"),
    ],
)
def test_what_cannot_be_grown_is_refused(settings, network, message):
    with pytest.raises(ValueError, match=message):
        ExactSolver(**settings).fit(network)


def test_the_commands_give_the_buffers_and_call_the_loss_no_bound(run, short_runs):
    status, output, _ = run("fit single-queue --planner exact -o policy.npz")
    assert status == 0
    assert re.search(r"With buffers \(queue: \d+\) the optimum is 4, .* no bound", output)
    shown = json.loads(run("fit single-queue --planner exact -o policy.npz --json")[1])
    assert shown["details"] == load_policy("policy.npz").report.details
    assert shown["details"]["change"] < 1e-6 and shown["lower_bound"] is None
    assert "no bound" in run("fit single-queue --planner exact --discount 0.9 -o policy.npz")[1]
