import os

import numpy as np
import pytest
from distributed import Client, LocalCluster

from alp_gym import evaluate
from alp_gym.heuristics import LBFS
from planners import DualALP, ExactSolver, SampledALP, sweep
from tests.obvious import machine, same_policy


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
    executors = None, client.get_executor()
    here, there = (DualALP(rounds=3, executor=e).fit("reentrant-2").report for e in executors)
    assert [r.average_loss for r in here.history] == [r.average_loss for r in there.history]
    assert here.average_loss == there.average_loss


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


def test_a_fit_on_a_cluster_is_the_local_fit_even_if_a_worker_dies(client, small, fitted):
    inner, victim = client.get_executor(pure=False), min(client.nthreads())
    pid = client.run(os.getpid)[victim]

    class Unlucky:
        calls = 0

        def map(self, *arguments):
            results = inner.map(*arguments)
            self.calls += 1
            if self.calls == 40:
                os.kill(pid, 9)
            return results

    executor = Unlucky()
    remote = DualALP(seed=0, rounds=6, executor=executor).fit(small)
    assert executor.calls > 40
    assert pid not in client.run(os.getpid).values()
    assert same_policy(remote, fitted, small)
    assert remote.report.average_loss == fitted.report.average_loss
