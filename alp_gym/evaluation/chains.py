"""Independent runs of one policy, which can be continued, here or on an executor."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from alp_gym.evaluation.kernels import LANES
from alp_gym.events.tokens import Jobs
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import draw_starts
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.parallel import parallel_map, thread_count
from alp_gym.support.streams import new_streams


@dataclass
class Chains:
    """Where each run stands: a row for each. Runs are split and joined without effect on them."""

    states: Ints
    streams: Array  # its random streams, in the order that `events.table` gives
    clocks: Floats  # in continuous time, the work that each clock has left
    jobs: Jobs | None = None  # where jobs are followed one by one, once the runs have begun

    @classmethod
    def begin(cls, model: BaseModel, count: int, rng: np.random.Generator) -> "Chains":
        """Runs at their starts. The same `rng` gives two policies common random numbers."""
        streams = new_streams(rng, count, model.n_streams)
        clocks = model.first_clocks(count, rng)
        return cls(draw_starts(model, count, rng), streams, clocks)

    def __len__(self) -> int:
        return len(self.states)

    def split(self, parts: int) -> list["Chains"]:
        """Copies of up to `parts` groups of the runs."""
        groups = np.array_split(np.arange(len(self)), min(parts, len(self)))
        return [
            Chains(self.states[g], self.streams[g], self.clocks[g], self.jobs and self.jobs.rows(g))
            for g in groups
        ]

    @property
    def flooded(self) -> bool:
        """Whether some run was stopped for holding too many jobs."""
        return self.jobs is not None and bool(self.jobs.heads["flooded"].any())

    @classmethod
    def join(cls, parts: list["Chains"]) -> "Chains":
        """The inverse of `split`."""
        arrays = zip(*((part.states, part.streams, part.clocks) for part in parts), strict=True)
        states, streams, clocks = map(np.concatenate, arrays)
        jobs = [part.jobs for part in parts if part.jobs]
        return cls(states, streams, clocks, Jobs.join(jobs) if jobs else None)


class Simulator(Protocol):
    """One policy in one model."""

    parallel: bool
    """Whether groups of runs may go to other threads and machines."""
    outside: bool
    """Whether it runs a user's code, which leaves this thread only for the user's own executor."""
    budget: int
    """The default limit on an evaluation's steps."""

    def run(self, chains: Chains, steps: Any, samples: int = 0) -> tuple[Floats, Ints]:
        """Continue each run in place for `steps`.

        Returns each run's sums over the steps of the `measures`, and `samples` of its states at
        equal intervals `(runs, samples, d)`. `samples` divides `steps`, which only a
        `JobSimulator` takes in fractions.
        """


def groups(simulator: Simulator, chains: Chains, executor: Executor | None) -> list[Chains]:
    """The runs as jobs of whole blocks of lanes: one for each thread, or a block each."""
    if not simulator.parallel or (simulator.outside and executor is None):
        return chains.split(1)
    blocks = max(1, len(chains) // LANES)
    return chains.split(
        blocks if executor else math.gcd(blocks, 2 ** int(math.log2(thread_count())))
    )


def _continue(job: tuple[Simulator, Chains, float, int]) -> tuple[Chains, Floats, Ints]:
    simulator, chains, steps, samples = job
    chains = chains.split(1)[0]  # a job may be run twice, so its input stays as it is
    return chains, *simulator.run(chains, steps, samples)


def run(
    simulator: Simulator,
    chains: Chains,
    steps: float,
    samples: int = 0,
    executor: Executor | None = None,
) -> tuple[Chains, Floats, Ints]:
    """`Simulator.run` on all cores. Also returns where the runs then stand."""
    executor = executor if simulator.parallel else None
    jobs = [(simulator, group, steps, samples) for group in groups(simulator, chains, executor)]
    parts: list[Any] = list(zip(*parallel_map(_continue, jobs, executor), strict=True))
    return Chains.join(parts[0]), np.concatenate(parts[1]), np.concatenate(parts[2])
