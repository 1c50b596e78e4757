"""The bytes and the work that fits and studies send to a cluster, and how long they would take
there.

In a round of `DualALP` with n workers, what the jobs share reaches them all in 1 + log₂ n
transfers. The slowest job then runs, the results merge in log₂ n levels and go to the caller, and
the caller does the rest.
"""

import math
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from keeping import Record, measured
from staffing import LEVELS, week

from benchmarks import apart
from planners import DualALP, sweep
from planners.common import visits
from planners.dual.checkpoint import Checkpoint
from planners.gradient import paths
from planners.studies import staff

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
        (job,) = function.args  # `parallel_map` wraps it in `repeatably`
        if (join := _JOINS.get(getattr(job, "func", None))) is None:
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
        for workers in (4, 16, 64):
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


def _batch(executor: Any) -> list[float]:
    planners = {seed: DualALP(seed=seed, rounds=6) for seed in range(8)}
    return [one.report.average_loss for one in sweep("tandem", planners, executor).values()]


def _roster(executor: Any) -> str:
    return staff(week(days=1), service_level=LEVELS, max_steps=2**21, executor=executor).summary


def _on_dask(study: Callable[[Any], Any]) -> Record:
    """A study on two workers of this machine, whose messages all cross the loopback interface."""
    import psutil
    from distributed import Client, get_task_stream

    def sent() -> int:
        interfaces = psutil.net_io_counters(pernic=True)
        return sum(one.bytes_sent for name, one in interfaces.items() if name.startswith("lo"))

    expected = study(None)  # this also leaves the kernels on disk
    client = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with client, get_task_stream(client) as stream:
        before, (result, seconds) = sent(), _timed(study, client)
        traffic = sent() - before
    if result != expected:
        sys.exit(f"on Dask the result is {result}, and here it is {expected}")
    parts = (part for task in stream.data for part in task["startstops"])
    spans = sorted((part["start"], part["stop"]) for part in parts if part["action"] == "compute")
    starts, stops = np.transpose(spans)
    idle = np.maximum(starts[1:] - np.maximum.accumulate(stops)[:-1], 0).sum()
    return {
        "tasks": len(spans),
        "bytes": traffic,
        "work": (stops - starts).sum(),
        "longest": (stops - starts).max(),
        "caller": seconds - (stops.max() - starts[0] - idle),
        "seconds": seconds,
    }


def studies(folder: Path) -> None:
    """A batch of eight fits, and the search for a day's roster, on Dask."""
    for study in (_batch, _roster):
        name = study.__name__.strip("_")
        one = measured(folder / f"dask-{name}.json", partial(_on_dask, study))
        print(
            f"  {name}: {one['tasks']} tasks, {one['bytes'] / 1e6:.1f} MB, {one['work']:.1f} s of "
            f"work, the longest task {one['longest']:.2f} s; {one['seconds']:.1f} s in all, of "
            f"which {one['caller']:.1f} s with no task at work",
            flush=True,
        )
