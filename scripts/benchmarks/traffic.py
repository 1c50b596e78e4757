"""What a round of `DualALP` sends over a cluster's network, and where that ends its scaling."""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from planners import DualALP

BYTES_A_SECOND = 1e9 / 8
_ROUND_JOBS = ("_count", "follow")


class _Meter(Executor):
    """Runs jobs here, and notes each round's jobs, bytes out, bytes back and seconds."""

    def __init__(self) -> None:
        self.rounds: list[tuple[int, int, int, float]] = []

    def map(self, function: Callable[..., Any], jobs: Iterable[Any], **_: Any) -> Iterator[Any]:
        sent = [pickle.dumps(job) for job in jobs]
        began = time.perf_counter()
        results = [function(pickle.loads(job)) for job in sent]
        seconds = time.perf_counter() - began
        if function.__name__ in _ROUND_JOBS:
            self.rounds.append(
                (len(sent), sum(map(len, sent)), len(pickle.dumps(results)), seconds)
            )
        return iter(results)


def traffic(folder: Path) -> None:
    """The median round of a default fit, by its work.

    With n workers, a round takes n times one job's bytes on the wire, and 1/n of the work. The
    sum is least where the two are equal.
    """
    for name in ("rybko-stolyar", "reentrant-7"):
        meter = _Meter()
        DualALP(executor=meter).fit(name)
        jobs, out, back, work = sorted(meter.rounds, key=lambda r: r[3])[len(meter.rounds) // 2]
        workers = (work * BYTES_A_SECOND * jobs / (out + back)) ** 0.5
        print(
            f"  {name}: {jobs} jobs, {out / 1e6:.1f} MB sent, {back / 1e6:.1f} MB returned, "
            f"{work:.2g} s of work; at 1 Gbit/s, scaling ends at {workers:.0f} workers",
            flush=True,
        )
