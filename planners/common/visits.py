"""How often a policy visits each state, by simulation. Workers return counts, not paths."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alp_gym.evaluation import chains
from alp_gym.evaluation.chains import Chains, Simulator
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import start_of
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.parallel import parallel_map

BATCHES = 8
"""The runs fall into this many independent batches, whose spread shows the sampling error."""
_LONGEST_TRACE = 2**14
"""The most states of one run that are held in memory before they are counted."""


@dataclass(frozen=True)
class Visits:
    """What a simulation saw.

    Attributes:
        states: The `n` distinct states that were visited, in lexical order.
        counts: `(batches, n)`: how often each batch of runs was seen in each.
        averages: `(batches, measures)`: each batch's averages of the measures.
    """

    states: Ints
    counts: Ints
    averages: Floats

    @property
    def shares(self) -> Floats:
        """The share of time in each state."""
        total = self.counts.sum(axis=0)
        return total / total.sum()


def most(weights: Floats, limit: int) -> Ints:
    """The positions of the `limit` largest weights, in rising order of position.

    Ties are broken by multiples of the golden ratio, so that they favour no region of the states.
    """
    scatter = 1 + 1e-3 * (np.arange(len(weights)) * 0.6180339887 % 1)
    return np.sort(np.argsort(-weights * scatter)[:limit])


def revived(model: BaseModel, runs: Chains) -> Chains:
    """The runs, with those that have deadlocked back at the start."""
    if not model.may_deadlock:
        return runs
    dead = model.deadlocked(runs.states)[:, None]
    states = np.where(dead, start_of(model), runs.states)
    if runs.jobs is None or not dead.any():
        return replace(runs, states=states)
    return replace(runs, states=states, jobs=None)  # all runs go on with new jobs


def _count(job: tuple[Simulator, Chains, Ints, int, int, int]) -> tuple[Chains, Ints, Ints, Floats]:
    """One worker's share: its moved runs, the states seen, their counts, and each run's means."""
    simulator, runs, batches, warm_up, samples, stride = job
    runs = runs.split(1)[0]  # a job may be run twice, so its input stays as it is
    if warm_up:
        simulator.run(runs, warm_up)
    index = StateIndex(runs.states.shape[1])
    counts = np.zeros((BATCHES, 0), np.int32)
    total: Any = 0.0
    for done in range(0, samples, _LONGEST_TRACE):
        length = min(_LONGEST_TRACE, samples - done)
        sums, trace = simulator.run(runs, length * stride, length)
        total += sums / (samples * stride)
        numbers = index.add(trace.reshape(-1, trace.shape[2])).reshape(len(runs), -1)
        counts = np.pad(counts, ((0, 0), (0, index.size - counts.shape[1])))
        for batch in np.unique(batches):
            counts[batch] += np.bincount(numbers[batches == batch].ravel(), minlength=index.size)
    return runs, index.rows[: index.size], counts, total


def count_visits(
    simulator: Simulator,
    runs: Chains,
    steps: int,
    *,
    warm_up: int = 0,
    stride: int = 1,
    executor: Executor | None = None,
) -> tuple[Chains, Visits]:
    """Continue some runs, and count the states that they visit.

    Args:
        simulator: The model under a policy.
        runs: Where the runs stand. Their number is a multiple of `BATCHES`.
        steps: The steps after the warm-up, summed over all runs.
        warm_up: The steps that each run takes before counting begins.
        stride: One state is counted in this many steps.
        executor: Where to simulate, if not on this machine's cores.

    Returns:
        The runs at their end, and the visits.
    """
    executor = executor if simulator.parallel else None
    groups = chains.groups(simulator, runs, executor)
    batches = np.array_split(np.arange(len(runs)) * BATCHES // len(runs), len(groups))
    samples = max(1, steps // (len(runs) * stride))
    jobs = [
        (simulator, *part, warm_up, samples, stride) for part in zip(groups, batches, strict=True)
    ]
    moved, seen, tallies, averages = zip(*parallel_map(_count, jobs, executor), strict=True)
    index = StateIndex(runs.states.shape[1])
    numbers = [index.add(states) for states in seen]
    counts = np.zeros((BATCHES, index.size), np.int32)
    for places, tally in zip(numbers, tallies, strict=True):
        counts[:, places] += tally
    order = np.lexsort(index.states.T)
    by_batch = np.concatenate(averages).reshape(BATCHES, len(runs) // BATCHES, -1).mean(axis=1)
    return Chains.join(list(moved)), Visits(index.states[order], counts[:, order], by_batch)
