"""The second core's share of a first run: it compiles what a command needs after its simulator.

numba compiles on one thread for each process, so this is a process of its own. It leaves its
kernels in the cache on disk, where the command finds them when it gets that far.
"""

import gc
import logging
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

from alp_gym import Network, TabularModel, evaluate
from alp_gym.heuristics import FCFS
from alp_gym.models.state_index import StateIndex
from alp_gym.networks.model import NetworkModel, network_of
from alp_gym.simulate.by_job import JobSimulator
from alp_gym.simulate.chains import Chains
from alp_gym.support import kernel_cache
from alp_gym.support.compiled import watching_the_compiler
from alp_gym.support.parallel import thread_count
from planners.values.basis import Basis

if TYPE_CHECKING:
    from planners.studies.plan import Plan

logger = logging.getLogger(__name__)

_SIMULATORS = ("run_slots", "run_clocks")
"""The other process starts when the command has to compile one of these."""


class Warming:
    """Logs each kernel as it compiles, and starts the other process along with a simulator."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._has_spare_core = stack, thread_count() > 1
        self._followed: Network | None = None

    def expect(self, plan: "Plan") -> None:
        """Have the job kernel compiled there too, if the plan's evaluation will follow jobs."""
        model = network_of(plan.model)
        self._followed = model.network if model and plan.follows_jobs else None

    def on_kernel(self, name: str) -> None:
        """The command has begun to compile this kernel."""
        logger.info("Compiling the kernel %s", name)
        if name in _SIMULATORS and self._has_spare_core:
            self._has_spare_core = False
            with suppress(OSError):  # without it, this process compiles them itself
                self._start()

    def _start(self) -> None:
        """With -P, no file in the working folder can stand in for one of our packages."""
        command, nowhere = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
        other = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere)
        self._stack.enter_context(other)
        assert other.stdin
        with other.stdin:
            pickle.dump(self._followed, other.stdin)
        if self._followed:
            kernel_cache.awaited["run_jobs"] = other.wait
            self._stack.callback(kernel_cache.awaited.clear)


@contextmanager
def attended_compiling() -> Iterator[Warming]:
    """Within this, a `Warming` hears of each kernel that has to be compiled."""
    with ExitStack() as stack, watching_the_compiler((warming := Warming(stack)).on_kernel):
        yield warming


def _compile_later_kernels() -> None:
    """Those of policy iteration's states and values, and of exact evaluation."""
    basis, states, weights = Basis.covering([2], 2), np.zeros((1, 1), np.int64), np.ones(1)
    index = StateIndex(1)
    index.add(states)
    index.find(states)
    basis.gram(states, weights)
    basis.matrix(states)
    basis.values(states, basis.sums(states, weights))
    ring = TabularModel.from_matrices([np.roll(np.eye(200), 1, axis=1)], loss=np.arange(200.0))
    evaluate(ring, lambda _: 0, method="exact")


def _compile_job_kernel(network: Network) -> None:
    model = NetworkModel(network, long_run=False).with_waits()
    runs = Chains.begin(model, 1, np.random.default_rng(0))
    JobSimulator(model, FCFS(model), compiled=True).run(runs, 1)


if __name__ == "__main__":
    gc.disable()
    followed = pickle.load(sys.stdin.buffer)  # from the command that started this process
    _compile_later_kernels()
    if followed:
        _compile_job_kernel(followed)
