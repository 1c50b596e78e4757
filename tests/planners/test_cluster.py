import os
import pickle
import warnings
from dataclasses import replace
from operator import add
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from alp_gym import evaluate
from alp_gym.heuristics import FCFS, LBFS
from alp_gym.support.cluster import in_pairs
from planners import DualALP, ExactSolver, SampledALP, sweep
from tests.obvious import machine, same_policy
from tests.planners.test_staff import CENTRE


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_sweeps_and_sampled_programs_on_a_cluster(client):
    executor, model = client.get_executor(pure=False), machine()
    planners = {discount: ExactSolver(discount=discount) for discount in (0.5, 0.99)}
    here, there = sweep(model, planners), sweep(model, planners, executor)
    assert all(same_policy(here[key], there[key], model) for key in planners)
    assert not same_policy(there[0.5], there[0.99], model)
    here, there = (SampledALP(repeats=2, v2=0, executor=e).fit(model) for e in (None, executor))
    assert np.array_equal(here.report.details["iterates"], there.report.details["iterates"])


def test_a_large_network_on_a_cluster_with_the_default_executor(client, short_gradient):
    """Dask looks inside tuples, and by default gives equal jobs one key."""
    executors = None, client.get_executor(), client
    here, *there = (DualALP(rounds=3, executor=e).fit("reentrant-2").report for e in executors)
    assert [figures(one) for one in there] == [figures(here)] * 2


def test_a_client_serves_as_an_executor(client, small):
    model, rule = machine(), LBFS(small)
    assert same_policy(sweep(model, {0: ExactSolver()}, client)[0], ExactSolver().fit(model), model)
    here, there = (evaluate(small, rule, max_steps=2**18, executor=e) for e in (None, client))
    assert here == there
    here, there = (SampledALP(v2=0, executor=e).fit(model) for e in (None, client))
    assert same_policy(here, there, model)
    with pytest.raises(ValueError, match="executor: expected"):
        evaluate(small, rule, executor=4)


def test_the_command_line_on_a_cluster(client, run):
    command = "evaluate LBFS reentrant-2 --max-steps 4e6 --json"
    assert run(f"{command} --scheduler {client.scheduler.address}")[:2] == run(command)[:2]


def test_a_roster_on_a_cluster_is_the_local_one(client, run):
    Path("centre.yaml").write_text(CENTRE)
    command = "staff centre.yaml --service-level calls=80% --max-steps 2e5 --json"
    there = run(f"{command} --scheduler {client.scheduler.address}")
    assert there[:2] == run(command)[:2] and '"passes": true' in there[1]


@pytest.mark.parametrize("planner", ["exact", pytest.param("dual", marks=pytest.mark.long)])
def test_several_values_are_compared_on_the_workers(client, run, monkeypatch, planner):
    def shown(extra):
        command = "compare --buffers 2 --set 'queues.queue 1.arrival=0.04,0.08' --json"
        status, output, _ = run(f"{command} --with {planner} {extra}")
        assert status == 0
        return [line for line in output.splitlines() if "seconds" not in line]

    here = shown("")
    monkeypatch.setattr("planners.studies.variants.carry_out", None)  # the workers still have it
    assert shown(f"--scheduler {client.scheduler.address}") == here


class Workers:
    """Stands for so many workers, to which jobs travel as bytes."""

    def __init__(self, count):
        self.num_workers, self.most_jobs = count, 0

    def map(self, function, items):
        self.most_jobs = max(self.most_jobs, len(items))
        return map(pickle.loads(pickle.dumps(function)), items)


def figures(report):
    return [(line.average_loss, line.half_width) for line in (*report.history, report)]


@pytest.mark.parametrize("method", ["policy-iteration", "natural-gradient"])
def test_a_round_has_a_job_for_each_of_64_workers_and_the_same_result(
    small, short_gradient, method
):
    workers, planner = Workers(64), DualALP(rounds=4, start=LBFS(small), method=method)
    here, there = (replace(planner, executor=e).fit(small).report for e in (None, workers))
    assert workers.most_jobs == 64
    assert figures(here) == figures(there)
    assert here.average_loss < here.start_loss


@pytest.mark.parametrize(("name", "rule"), [("reentrant-2-hyper", LBFS), ("criss-cross-bm", FCFS)])
@pytest.mark.parametrize("count", [3, 24, 500])
def test_an_evaluation_is_the_same_on_any_number_of_workers(name, rule, count):
    with warnings.catch_warnings(action="ignore"):  # the runs are too short to settle
        here, there = (
            evaluate(name, rule(name), max_steps=2**17, executor=e) for e in (None, Workers(count))
        )
    assert here == there


@given(st.integers(0, 6), st.integers(0, 6), st.integers(0, 2**32))
def test_sums_in_pairs_keep_their_last_bits_in_any_split(depth, cut, seed):
    terms = np.random.default_rng(seed).lognormal(0, 9, 2**depth)
    parts = [in_pairs(add, list(part)) for part in np.split(terms, 2 ** min(cut, depth))]
    assert in_pairs(add, parts) == in_pairs(add, list(terms)) == pytest.approx(terms.sum())


@given(st.text(min_size=1))
def test_parts_of_any_number_are_joined_in_order(text):
    assert in_pairs(add, list(text)) == text


def test_a_fit_on_a_cluster_is_the_local_fit_even_if_a_worker_dies(client, small, fitted):
    """The worker dies in the middle of a round, when it holds a copy of the policy."""
    pid = client.run(os.getpid)[min(client.nthreads())]

    class Unlucky:
        calls, get_executor = 0, client.get_executor

        def nthreads(self):
            return dict.fromkeys(client.nthreads(), 4)

        def submit(self, *call, **options):
            future = client.submit(*call, **options)
            self.calls += call[0].__name__ == "_merge"
            if self.calls == 24 and call[0].__name__ == "_merge":
                future.result()
                os.kill(pid, 9)
            return future

    executor = Unlucky()
    remote = DualALP(seed=0, rounds=6, executor=executor).fit(small)
    assert executor.calls > 24
    assert pid not in client.run(os.getpid).values()
    assert same_policy(remote, fitted, small)
    assert remote.report.average_loss == fitted.report.average_loss
