"""How long a round of `DualALP` would take on a cluster, from the bytes and the work of its jobs.

With n workers, what the jobs share reaches them all in 1 + log₂ n transfers. The slowest job then
runs, the results merge in log₂ n levels and go to the caller, and the caller does the rest.
"""

import math
import pickle
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any
from unittest import mock

from keeping import Record, measured

from benchmarks import apart
from planners import DualALP
from planners.common import visits
from planners.dual.checkpoint import Checkpoint
from planners.gradient import paths

BYTES_A_SECOND = 1e9 / 8
TASK_SECONDS = 1e-3
"""Dask's documentation puts the scheduler's cost of a task between 0.2 and 1 ms."""
_JOINS = {visits._count: visits._merge, paths.follow: paths.join}
_ROUNDS = 10


def _timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


class _Meter(Executor):
    """Runs one round's jobs here as so many workers would, and then interrupts the fit."""

    def __init__(self, workers: int) -> None:
        self.num_workers = workers
        self.found: Record = {}
        self._ended = 0.0

    def map(self, function: Any, items: Iterable[Any], **_: Any) -> Iterator[Any]:
        if self.found:
            self.found["caller"] = time.perf_counter() - self._ended
            raise KeyboardInterrupt
        if (join := _JOINS.get(getattr(function, "func", None))) is None:
            return map(function, items)
        shared = pickle.dumps(function)
        jobs = [_timed(lambda item: pickle.loads(shared)(item), item) for item in items]
        results, seconds = map(list, zip(*jobs, strict=True))
        merging = 0.0
        while len(results) > 1:
            merging += max(len(pickle.dumps(one)) for one in results) / BYTES_A_SECOND
            joined = [_timed(join, *pair) for pair in zip(results[::2], results[1::2], strict=True)]
            results, merging = [one for one, _ in joined], merging + max(s for _, s in joined)
        self.found = {
            "jobs": len(jobs),
            "sent": len(shared),
            "returned": len(pickle.dumps(results[0])),
            "work": sum(seconds),
            "slowest": max(seconds),
            "merging": merging,
        }
        self._ended = time.perf_counter()
        return iter(results)


def _next_rounds(name: str) -> Record:
    """The round after the tenth, for each number of workers."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder) / "fit.npz"
        DualALP(rounds=_ROUNDS, checkpoint=first).fit(name)
        for workers in (4, 8, 16, 32, 64):
            meter = _Meter(workers)
            planner = DualALP(rounds=_ROUNDS + 2, checkpoint=first, executor=meter)
            with mock.patch.object(Checkpoint, "write"):  # each fit resumes from the same round
                planner.fit(name)
            found[str(workers)] = meter.found
    return found


def traffic(folder: Path) -> None:
    """A round's parts with 4 to 64 workers, at 1 Gbit/s."""
    for name in ("rybko-stolyar", "reentrant-7"):
        print(f"  {name}")
        rounds = measured(
            folder / f"traffic-{name}.json", lambda name=name: apart(_next_rounds, name)[0]
        )
        for workers, one in rounds.items():
            transfers = one["sent"] * (1 + math.log2(one["jobs"])) + one["returned"]
            overhead = transfers / BYTES_A_SECOND + one["merging"] + 3 * one["jobs"] * TASK_SECONDS
            print(
                f"    {workers} workers: {one['jobs']} jobs, {one['sent'] / 1e6:.2f} MB sent, "
                f"{one['returned'] / 1e6:.2f} MB returned, {one['work']:.2f} s of work; the "
                f"slowest job {one['slowest']:.3f} s, the network and Dask {overhead:.3f} s, "
                f"the caller {one['caller']:.2f} s",
                flush=True,
            )
