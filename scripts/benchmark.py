"""Each job beside its peer, in one run: `python scripts/benchmark.py [--quick] [JOB ...]`.

Every side runs in a process of its own, after a warm-up, so its peak memory is its own and
compiling is timed apart. `--quick` uses small sizes, and only checks that the answers agree.
Each result is kept in the output folder, so a second run goes on where the first one stopped; empty
the folder to measure afresh. The peers come from `pip install --group benchmark`, and PPO from the
sb3 extra. mdpax is timed if it is installed; the group leaves it out, because on Linux it requires
CUDA's libraries.
"""

import argparse
import importlib.util
import math
import sys
import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import (
    MEDIUM,
    PAPER,
    TINY,
    Timed,
    apart,
    fits,
    growth,
    released,
    simulators,
    solvers,
    traffic,
)
from keeping import Record, folder_name, measured


class Side(NamedTuple):
    """A function that sets up the work, its arguments, and smaller ones for the warm-up."""

    name: str
    prepare: Callable[..., Timed]
    full: tuple[Any, ...]
    small: tuple[Any, ...]
    threads: int | None = None


def _measure(side: Side) -> tuple[float, float]:
    """The answer, and the best time for a unit in up to five runs, or as many as start in 8 s."""
    side.prepare(*side.small)()
    times, deadline = [], time.perf_counter() + 8
    while len(times) < 5 and time.perf_counter() < deadline:
        work, began = side.prepare(*side.full), time.perf_counter()
        answer, units = work()
        times.append((time.perf_counter() - began) / units)
        del work
    return answer, min(times)


def _measure_apart(side: Side) -> Record:
    (answer, seconds), peak = apart(_measure, side, threads=side.threads)
    return {"answer": float(answer), "seconds": seconds, "peak": peak}


def race(title: str, sides: list[Side], tolerance: float | None, folder: Path | None) -> None:
    """Time our side, which comes first, and its peers; their answers agree within `tolerance`.

    Without a folder for the results, the sides run at their small sizes and are not timed.
    """
    print(title, flush=True)
    rows: list[tuple[float, float]] = []
    for side in sides:
        if folder is None:
            rows.append((side.prepare(*side.small)()[0], math.nan))
        else:
            name = folder_name(title, side=side.name, size=zlib.crc32(repr(side.full).encode()))
            found = measured(folder / f"{name}.json", partial(_measure_apart, side))
            rows.append((found["answer"], found["seconds"]))
            print(
                f"  {side.name}: {found['seconds']:.3g} s a unit, "
                f"{found['seconds'] / rows[0][1]:.3g} times ours, {found['peak']:.0f} MB",
                flush=True,
            )
        if tolerance is not None and not abs(rows[-1][0] - rows[0][0]) <= tolerance:
            sys.exit(f"{title}: {side.name} gives {rows[-1][0]}, and we give {rows[0][0]}")


def races(buffers: tuple[int, ...]) -> dict[str, tuple[list[Side], float | None]]:
    """The jobs that are a race, with the tolerance of their answers."""

    def exact(size: tuple[int, ...], discount: float | None, *names: str) -> list[Side]:
        return [Side(n, getattr(solvers, n), (size, discount), (TINY, discount)) for n in names]

    def both(prepare: Callable[..., Timed], full: Any, small: Any) -> list[Side]:
        return [Side(f"{n} threads", prepare, full, small, n) for n in (2, 1)]

    sim, many = simulators, "vector_entry_point"
    stock = ["perishable", *["mdpax"] * bool(importlib.util.find_spec("mdpax"))]
    return {
        "average": (
            exact(buffers, None, "grid", "matrix", "mdpsolver", "mdptoolbox", "storm"),
            2e-3,
        ),
        "discounted": (exact(buffers, 0.99, "matrix", "mdpsolver", "quantecon"), 2e-3),
        "perishable": ([Side(n, getattr(solvers, n), (4, 2), (2, 2)) for n in stock], 2e-3),
        "events": (
            [
                Side("ours", sim.priority, (2e7,), (1e5,), 1),
                Side("Ciw", sim.ciw, (5e4,), (4e4,), 1),
            ],
            0.4,
        ),
        "queues": (
            [Side(f"{n} queues", sim.line, (n, 2**25), (n, 2**16), 1) for n in (21, 210)],
            None,
        ),
        "general": (
            [
                Side("ours", sim.priority, (2e7, True), (1e5, True), 1),
                Side("ours, with waits", sim.priority, (4e6, True, True), (1e5, True, True), 1),
                Side("Ciw", sim.ciw, (5e4, True), (2e4, True), 1),
            ],
            0.4,
        ),
        "compiled": (
            [
                *both(sim.stock, (2**26, True), (2**18, True)),
                Side("numpy", sim.stock, (2**20, False), (2**18, False)),
            ],
            0.15,
        ),
        "step": (
            [Side(n, sim.steps, (n, 200_000), (n, 10)) for n in ("RybkoStolyar-v0", "CartPole-v1")],
            None,
        ),
        "vector": (
            [
                Side("ours", sim.vector, (many, 1024, 5000), (many, 256, 20)),
                Side("sync", sim.vector, ("sync", 1024, 40), ("sync", 256, 20)),
            ],
            0.3,
        ),
        "round": (
            [
                Side(f"buffers × {n}", fits.rounds, ([n * b for b in PAPER], 8), (TINY, 1))
                for n in (1, 10)
            ],
            None,
        ),
        "fitting-cores": (both(fits.fit, (PAPER, None), (TINY, 1)), 0),
        "neural-cores": (both(fits.neural, (4,), (1,)), 0),
    }


def main() -> None:
    """Run the jobs that were named, or all."""
    others = {
        job.__name__: job
        for job in (
            released.one_percent,
            released.commands,
            released.flexible,
            fits.tenfold,
            fits.curves,
            growth.growth,
            traffic.traffic,
            traffic.studies,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join([*races(MEDIUM), *others]))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--buffers", type=int, nargs=4, default=MEDIUM, help="for exact solvers")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    arguments = parser.parse_args()
    contests = races(tuple(arguments.buffers))
    for name in arguments.jobs or [*contests, *({} if arguments.quick else others)]:
        if name in contests:
            race(name, *contests[name], None if arguments.quick else arguments.output)
        elif name in others:
            arguments.output.mkdir(parents=True, exist_ok=True)
            print(name, flush=True)
            others[name](arguments.output)
        else:
            parser.error(f"there is no job {name}")
    print("The answers agree.")


if __name__ == "__main__":
    main()
