"""The optimum of a network with schedules, or over a length of time."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, evaluate
from alp_gym.evaluation.horizon import Horizon
from alp_gym.networks.model import NetworkModel
from planners import ExactSolver, load_policy
from planners.exact.in_time import loss_of
from tests.mixed import small_models

DEMAND, STAFF = {"period": 8, "from": {0: 0.5, 4: 3}}, {"period": 8, "from": {0: 2, 5: 1}}
GATE = Network(
    [Queue("a", DEMAND, 6, may_reject=True, rejection_cost=2.5)], [Server("s", {"a": 1}, STAFF)]
)


def by_tiny_steps(values, times, length):
    """Backward induction on the chain that takes at most one event in each tiny step."""
    x = np.arange(7)
    for time in times[::-1]:
        arriving = np.append(np.minimum(np.diff(values), 2.5), 2.5)
        leaving = np.minimum(x, 2 if time < 5 else 1) * np.append(0, -np.diff(values))
        values = values + length * (x + (0.5 if time < 4 else 3) * arriving + leaving)
    return values


def long_run_by_tiny_steps(steps=8000):
    values, length = np.zeros(7), 8 / steps
    for _ in range(6):
        before, values = values, by_tiny_steps(values, (np.arange(steps) + 0.5) * length, length)
    return (values - before)[0] / 8


def test_the_optimum_is_that_of_tiny_steps_and_its_policy_comes_close(tmp_path):
    ExactSolver().fit(GATE).save(tmp_path / "policy.npz")
    policy, truth = load_policy(tmp_path / "policy.npz"), long_run_by_tiny_steps()
    report = policy.report
    assert report.converged and report.lower_bound <= report.average_loss <= report.upper_bound
    assert [report.lower_bound, report.upper_bound] == pytest.approx([truth] * 2, rel=3e-4)
    result = evaluate(GATE, policy, max_steps=2**22)
    assert truth - 2 * result.half_width < result.average_loss < 1.015 * truth


@pytest.mark.parametrize("period", [3, None])
def test_a_schedule_that_hardly_changes_has_the_optimum_of_none(period):
    """Commitments are made at once here, and at the next tick there, which can only cost."""
    for model in small_models(5, most_pairs=3_000):
        first, *others = model.network.queues
        steps = {"period": period, "from": {0: first.arrival, 1: first.arrival * (1 + 1e-9)}}
        network = replace(model.network, queues=[replace(first, arrival=steps), *others])
        found, steady = (ExactSolver().fit(one).report.average_loss for one in (network, model))
        assert found == pytest.approx(steady, rel=1e-3)


def test_a_horizon_has_the_optimum_of_tiny_steps():
    """It begins within a slot, and passes the end of the cycle."""
    values = by_tiny_steps(np.zeros(7), (3.1 + (np.arange(8000) + 0.5) * 7 / 8000) % 8, 7 / 8000)
    policy = ExactSolver(horizon="7 from 3.1").fit(GATE)
    report, truth = policy.report, values[0] / 7
    assert report.converged and report.average_loss == pytest.approx(truth, rel=5e-4)
    result = evaluate(GATE, policy, horizon="7 from 3.1", max_steps=2**22)
    integrated = loss_of(NetworkModel(GATE), policy, Horizon.of(NetworkModel(GATE), "7 from 3.1"))
    assert report.average_loss <= integrated < 1.01 * truth
    assert result.average_loss == pytest.approx(integrated, abs=2 * result.half_width)


def test_a_length_of_time_needs_no_schedule_and_a_number_still_counts_steps():
    """Each of three jobs that are served at once is still there at t with the chance exp(−t)."""
    network = Network([Queue("a", 0, 3, start=3)], [Server("s", {"a": 1}, 3)])
    report = ExactSolver(horizon="2.5").fit(network).report
    assert report.average_loss == pytest.approx(3 * (1 - np.exp(-2.5)) / 2.5, rel=2e-4)
    assert ExactSolver(horizon=2).fit(network).report.values[3] == pytest.approx(3 + 2)
    with pytest.raises(ValueError, match="horizon: expected a whole number"):
        ExactSolver(horizon=2.5).fit(network)


def test_an_early_stop_says_so_and_its_bounds_hold():
    with pytest.warns(UserWarning, match="did not converge in 1 iterations"):
        report = ExactSolver(max_iterations=1).fit(GATE).report
    assert report.lower_bound < ExactSolver().fit(GATE).report.average_loss < report.upper_bound


@pytest.mark.parametrize(
    ("solver", "changes", "message"),
    [
        (ExactSolver(), {"buffer": None}, "queue 'a', buffer"),
        (ExactSolver(), {"distribution": "deterministic"}, "queue 'a', distribution"),
        (ExactSolver(max_drop=0.5), {}, "queue 'a', arrival: .*with these settings"),
        (ExactSolver(horizon=3), {"buffer": None}, "queue 'a', buffer"),
        (ExactSolver(horizon=3, discount=0.9), {}, "cannot go with a discount"),
        (ExactSolver(), {"buffer": 10**8}, "too many|needs about"),
    ],
)
def test_what_it_cannot_solve_is_refused_by_name(solver, changes, message):
    with pytest.raises(ValueError, match=message):
        solver.fit(replace(GATE, queues=[replace(GATE.queues[0], **changes)]))


def test_the_command_says_what_the_optimum_counts_on(run):
    Path("n.yaml").write_text(
        "queues: {a: {arrival: {period: 8, from: {0: 0.5, 4: 3}}, buffer: 6, may_reject: true, "
        "rejection_cost: 2.5}}\nservers: {s: {serves: {a: 1}}}"
    )
    status, out, err = run("compare n.yaml --with exact --max-steps 3e5")
    assert status == 0 and "for a policy that sees the exact time" in out, err
    assert "There is no optimum" not in out
    status, out, err = run("compare n.yaml --with exact --horizon 6 --start 3 --max-steps 3e5")
    assert status == 0 and "for a policy that sees the exact time" in out, err
