"""The second core's share of a first run: it compiles what a command needs after its simulator.

numba compiles on one thread for each process, so this is a process of its own. It leaves its
kernels in the cache on disk, where the command finds them when it gets that far.
"""

import gc
import logging
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from alp_gym import TabularModel, evaluate
from alp_gym.models.state_index import StateIndex
from alp_gym.support import kernel_cache
from alp_gym.support.compiled import watching_the_compiler
from alp_gym.support.parallel import thread_count
from planners.values.basis import Basis

logger = logging.getLogger(__name__)

_SIMULATORS = ("run_slots", "run_clocks")
"""The other process starts when the command has to compile one of these."""


class Warming:
    """Logs each kernel as it compiles, and starts the other process along with a simulator.

    Attributes:
        foreseen: Further kernels for that process, each with a function that has it compiled. The
            command waits for these, and does not compile them a second time.
    """

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._has_spare_core = stack, thread_count() > 1
        self.foreseen: dict[str, Callable[[], None]] = {}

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
            pickle.dump([_compile_later_kernels, *self.foreseen.values()], other.stdin)
        kernel_cache.awaited.update(dict.fromkeys(self.foreseen, other.wait))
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


if __name__ == "__main__":
    gc.disable()
    for compile_kernels in pickle.load(sys.stdin.buffer):  # from the command that started it
        compile_kernels()
