import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster

import alp_gym
from alp_gym.heuristics import LBFS
from planners import Constraint, DualALP, ExactSolver, SampledALP, sweep
from tests.obvious import four_queues, machine

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def same(a, b, env):
    states = alp_gym.export_model(env).states
    return np.array_equal(a.probabilities(states), b.probabilities(states))


def test_sweeps_and_sampled_programs_on_a_cluster(client):
    executor, model = client.get_executor(pure=False), machine()
    planners = {discount: ExactSolver(discount=discount) for discount in (0.5, 0.99)}
    here, there = sweep(model, planners), sweep(model, planners, executor)
    assert all(same(here[key], there[key], model) for key in planners)
    assert not same(there[0.5], there[0.99], model)
    here, there = (SampledALP(repeats=2, v2=0, executor=e).fit(model) for e in (None, executor))
    assert np.array_equal(here.report.details["iterates"], there.report.details["iterates"])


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
    assert same(remote, fitted, small)
    assert remote.report.average_loss == fitted.report.average_loss


def test_a_resumed_fit_is_the_uninterrupted_one(small, fitted, tmp_path, interrupt_after):
    planner = DualALP(seed=0, rounds=6, checkpoint=tmp_path / "progress")
    interrupt_after(3)
    first, resumed = planner.fit(small), planner.fit(small)
    assert resumed.report.history[:3] == first.report.history
    assert same(resumed, fitted, small)
    assert resumed.report.average_loss == fitted.report.average_loss
    with pytest.raises(ValueError, match="checkpoint is of a fit with another seed"):
        DualALP(seed=1, checkpoint=tmp_path / "progress").fit(small)


def test_a_checkpoint_knows_what_is_code_by_its_answers(tmp_path):
    def coded(**options):
        inner = four_queues((2,) * 4, **options).unwrapped.model
        names = ("bounds", "start", "n_actions", "allowed", "loss", "successors")
        return SimpleNamespace(**{name: getattr(inner, name) for name in names})

    def cost(k):
        return [Constraint("jobs", lambda states, _: states[:, k], 5)]

    dearer = machine()
    dearer.loss[3] += 0.01
    for i, (what, first, second) in enumerate(
        [
            ("model", (machine(), {}), (dearer, {})),
            ("model", (coded(), {}), (coded(arrivals=(0.08, 0.081)), {})),
            ("start", (coded(), {"start": lambda _: 0}), (coded(), {"start": lambda _: 3})),
            ("constraint", *((coded(), {"constraints": cost(k)}) for k in (0, 1))),
        ]
    ):
        planner = DualALP(rounds=1, checkpoint=tmp_path / str(i))
        replace(planner, **first[1]).fit(first[0])
        with pytest.raises(ValueError, match=f"a fit with another {what}"):
            replace(planner, **second[1]).fit(second[0])


def test_a_large_network_resumes_too(tmp_path):
    settings = {"start": LBFS("reentrant-2"), "checkpoint": tmp_path / "progress"}
    DualALP(rounds=3, **settings).fit("reentrant-2")
    shutil.copy(tmp_path / "progress", tmp_path / "copy")
    DualALP(rounds=4, **settings).fit("reentrant-2")
    stopped = DualALP(rounds=5, **settings).fit("reentrant-2")
    direct = DualALP(rounds=5, **settings | {"checkpoint": tmp_path / "copy"}).fit("reentrant-2")
    assert stopped.report.history[-1].average_loss == direct.report.history[-1].average_loss


def test_kernels_run_where_no_cache_can_be_written():
    code = """
import numba.core.caching
numba.core.caching.CacheImpl._locator_classes = []  # what numba finds on a read-only system
import numpy as np
from alp_gym.models.state_index import StateIndex
assert StateIndex(1).add(np.array([[7], [3], [7]])).tolist() == [0, 1, 0]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_kernel_is_compiled_once_and_again_when_a_file_that_it_calls_changes(tmp_path):
    (package := tmp_path / "package").mkdir()
    head = "from alp_gym.support.compiled import inner, kernel\n"
    caller = "from package.step import step\n@kernel\ndef run():\n    return step()\n"
    (package / "caller.py").write_text(head + caller)

    def answer_and_hits(answer):
        (package / "step.py").write_text(f"{head}@inner\ndef step():\n    return {answer}\n")
        code = "from package.caller import run; print(run(), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [answer_and_hits(n) for n in (7, 7, 8)] == [[b"7", b"0"], [b"7", b"1"], [b"8", b"0"]]


def test_the_peers_agree_with_us():
    command = [sys.executable, ROOT / "scripts" / "benchmark.py", "--quick"]
    assert subprocess.check_output(command, text=True).endswith("The answers agree.\n")
