"""The second core's share of a first run: it compiles what a fit needs after its simulator.

numba compiles on one thread for each process, so this is a process of its own. It leaves its
kernels in the cache on disk, where the command finds them when it gets that far.
"""

import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from alp_gym import TabularModel, evaluate
from alp_gym.models.state_index import StateIndex
from alp_gym.support.compiled import watching_the_compiler
from alp_gym.support.parallel import thread_count
from planners.values.basis import Basis

logger = logging.getLogger(__name__)

_SIMULATORS = ("run_slots", "run_clocks")
"""These kernels take longer to compile than the whole of the other process."""


@contextmanager
def attended_compiling() -> Iterator[None]:
    """Log each kernel as it compiles, and start the other process along with a simulator."""
    with ExitStack() as stack:
        has_spare_core = thread_count() > 1

        def on_kernel(name: str) -> None:
            nonlocal has_spare_core
            logger.info("Compiling the kernel %s", name)
            if name in _SIMULATORS and has_spare_core:
                has_spare_core = False
                with suppress(OSError):  # without it, this process compiles them itself
                    stack.enter_context(_other_process())

        with watching_the_compiler(on_kernel):
            yield


def _other_process() -> "subprocess.Popen[bytes]":
    """With -P, no file in the working folder can stand in for one of our packages."""
    command, nowhere = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    return subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)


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


if __name__ == "__main__":
    _compile_later_kernels()
