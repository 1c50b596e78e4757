"""Each job beside its peer, in one run: `python scripts/benchmark.py [--quick] [JOB ...]`.

Every side runs in a process of its own, after a warm-up, so its peak memory is its own and
compiling is timed apart. `--quick` uses small sizes, and only checks that the answers agree.
The peers come from `pip install --group benchmark`, and PPO from the sb3 extra.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from benchmarks import Timed, fits, simulators, solvers

TINY, MEDIUM, PAPER = (5, 4, 4, 5), (15, 10, 10, 15), (38, 25, 25, 38)


class Side(NamedTuple):
    """A function that sets up the work, its arguments, and smaller ones for the warm-up."""

    name: str
    prepare: Callable[..., Timed]
    full: tuple[Any, ...]
    small: tuple[Any, ...]
    threads: int | None = None


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    warnings.simplefilter("ignore")
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def apart(function: Callable[..., Any], *arguments: Any, threads: int | None = None) -> Any:
    """The function's result and its peak megabytes, from a new process."""
    limit = {} if threads is None else {"NUMBA_NUM_THREADS": str(threads)}
    with mock.patch.dict(os.environ, limit), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _measure(side: Side) -> tuple[float, float]:
    side.prepare(*side.small)()
    work, began = side.prepare(*side.full), time.perf_counter()
    answer, units = work()
    return answer, (time.perf_counter() - began) / units


def race(title: str, sides: list[Side], tolerance: float | None, quick: bool) -> None:
    """Time our side, which comes first, and its peers; their answers agree within `tolerance`."""
    print(title, flush=True)
    rows: list[tuple[float, float]] = []
    for side in sides:
        if quick:
            rows.append((side.prepare(*side.small)()[0], math.nan))
        else:
            row, peak = apart(_measure, side, threads=side.threads)
            rows.append(row)
            print(
                f"  {side.name}: {row[1]:.3g} s a unit, "
                f"{row[1] / rows[0][1]:.3g} times ours, {peak:.0f} MB",
                flush=True,
            )
        if tolerance is not None and not abs(rows[-1][0] - rows[0][0]) <= tolerance:
            sys.exit(f"{title}: {side.name} gives {rows[-1][0]}, and we give {rows[0][0]}")


def races(size: tuple[int, ...]) -> dict[str, tuple[list[Side], float | None]]:
    """The jobs that are a race, with the tolerance of their answers."""

    def exact(discount: float | None, *names: str) -> list[Side]:
        return [Side(n, getattr(solvers, n), (size, discount), (TINY, discount)) for n in names]

    def both(prepare: Callable[..., Timed], full: Any, small: Any) -> list[Side]:
        return [Side(f"{n} threads", prepare, full, small, n) for n in (2, 1)]

    sim, many = simulators, "vector_entry_point"
    return {
        "average": (exact(None, "grid", "matrix", "mdpsolver", "mdptoolbox", "storm"), 2e-3),
        "discounted": (exact(0.99, "matrix", "mdpsolver", "quantecon"), 2e-3),
        "sweep": (
            [
                Side(n, solvers.sweep, (PAPER, n == "copy"), (TINY, n == "copy"))
                for n in ("sweep", "copy")
            ],
            None,
        ),
        "events": (
            [
                Side("ours", sim.priority, (2e7,), (1e5,), 1),
                Side("Ciw", sim.ciw, (5e4,), (4e4,), 1),
            ],
            0.4,
        ),
        "fitted": (
            [
                Side(n, sim.slots, (PAPER, 2**28, n == "fitted"), (TINY, 2**16, n == "fitted"))
                for n in ("fitted", "LBFS")
            ],
            None,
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
        "subgradient": (
            [
                Side(f"buffers × {n}", fits.descent, ([n * b for b in PAPER], 200), (TINY, 1))
                for n in (1, 10)
            ],
            None,
        ),
        "simulation-cores": (both(sim.slots, (PAPER, 2**28, False), (TINY, 2**16, False)), 0),
        "fitting-cores": (
            both(fits.fit, (PAPER, "DualALP", {}), (TINY, "DualALP", {"rounds": 1})),
            0,
        ),
    }


def traced(folder: Path, buffers: tuple[int, ...], kind: str, **settings: Any) -> dict[str, Any]:
    """A fit's trace. It is kept in the folder, because several jobs use the same long fits."""
    path = folder / f"{kind}-{buffers[0]}-{settings.get('time_budget')}.json"
    if not path.exists():
        steps = 2**28 if kind == "DualALP" else 2**25
        found, peak = apart(fits.trace, buffers, kind, settings, steps)
        path.write_text(json.dumps({**found, "peak": peak}))
    found = json.loads(path.read_text())
    print(
        f"  {kind} on {buffers} {settings or ''}: {found['average_loss']:.2f} ± "
        f"{found['half_width']:.2f}, drop share {found['drop_share']:.1%}, "
        f"{found['seconds']:.0f} s, {found['peak']:.0f} MB",
        flush=True,
    )
    return found


def ppo(folder: Path) -> None:
    """DualALP's time to reach the loss that PPO has after ten minutes."""
    peer = traced(folder, PAPER, "SB3Baseline", time_budget=600)
    seconds = fits.time_to(peer["average_loss"], traced(folder, PAPER, "DualALP"))
    print(f"  DualALP is there after {seconds:.1f} s: {600 / seconds:.0f} times sooner")


def twice(folder: Path) -> None:
    """DualALP's time to come within 5% of the optimum on buffers twice the paper's."""
    buffers = tuple(2 * b for b in PAPER)
    exact = traced(folder, buffers, "ExactSolver", tolerance=0.05)
    seconds = fits.time_to(1.05 * exact["bounds"][0], traced(folder, buffers, "DualALP"))
    print(
        f"  DualALP is there after {seconds:.1f} s: {exact['seconds'] / seconds:.1f} times sooner"
    )


def tenfold(folder: Path) -> None:
    """DualALP on buffers ten times the paper's."""
    large, *_ = [
        traced(folder, tuple(10 * b for b in PAPER), k) for k in ("DualALP", "LBFS", "LONGER")
    ]
    print(f"  {large['seconds'] / traced(folder, PAPER, 'DualALP')['seconds']:.1f} times as long")


def curves(folder: Path) -> None:
    """Loss against fitting time for every planner."""
    traces = {
        k: traced(folder, PAPER, k)
        for k in ("DualALP", "SubgradientALP", "SampledALP", "PrimalALP")
    }
    traces["ExactSolver"] = traced(folder, PAPER, "ExactSolver", tolerance=1e-3)
    traces["PPO"] = traced(folder, PAPER, "SB3Baseline", time_budget=600)
    fits.plot(traces, folder / "loss-against-time.png")


def start_up(folder: Path) -> None:
    """Help, and a small comparison with an empty cache and again with a full one."""
    program = str(Path(sys.executable).with_name("alp-gym"))
    small = ["compare", "--buffers", "3", "--time-budget", "1"]
    with tempfile.TemporaryDirectory() as cache:
        for name, words in (("help", ["--help"]), ("first run", small), ("second run", small)):
            began, before = time.perf_counter(), len(list(Path(cache).rglob("*.nbc")))
            variables = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([program, *words], env=variables, check=True, capture_output=True)
            compiled = len(list(Path(cache).rglob("*.nbc"))) - before
            print(f"  {name}: {time.perf_counter() - began:.1f} s, {compiled} kernels compiled")


def main() -> None:
    """Run the jobs that were named, or all."""
    others = {job.__name__: job for job in (start_up, ppo, twice, tenfold, curves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join([*races(MEDIUM), *others]))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--buffers", type=int, nargs=4, default=MEDIUM, help="for exact solvers")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    arguments = parser.parse_args()
    contests = races(tuple(arguments.buffers))
    for name in arguments.jobs or [*contests, *([] if arguments.quick else others)]:
        if name in contests:
            race(name, *contests[name], arguments.quick)
        elif name in others:
            arguments.output.mkdir(parents=True, exist_ok=True)
            print(name, flush=True)
            others[name](arguments.output)
        else:
            parser.error(f"there is no job {name}")
    print("The answers agree.")


if __name__ == "__main__":
    main()
