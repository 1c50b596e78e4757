"""How time and memory grow from a usual size to ten times that."""

import json
import tempfile
import timeit
import tracemalloc
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from keeping import measured

import alp_gym
import planners
from alp_gym.heuristics import LBFS
from benchmarks import apart, line_of, network

Work = Callable[[], Any]


def _grid(states: int) -> Any:
    return network((round(states**0.25) - 1,) * 4)


def load_file(queues: int, folder: Path) -> Work:
    """Read a network file."""
    (folder / "line.yaml").write_text(json.dumps(asdict(line_of(queues))))
    return lambda: alp_gym.load_network(folder / "line.yaml")


def fit_line(queues: int, folder: Path) -> Work:
    """Tuning, and three rounds."""
    line = line_of(queues)
    return lambda: planners.DualALP(rounds=3).fit(line)


def export(states: int, folder: Path) -> Work:
    """List every transition."""
    return lambda: alp_gym.export_model(_grid(states))


def sweep(states: int, folder: Path) -> Work:
    """A fixed number of the exact solver's sweeps."""
    return lambda: planners.ExactSolver(max_iterations=256).fit(_grid(states))


def evaluate_exactly(states: int, folder: Path) -> Work:
    """A rule's stationary distribution."""
    return lambda: alp_gym.evaluate(_grid(states), LBFS(_grid(states)), method="exact")


def store(states: int, folder: Path) -> Work:
    """Save and load an exact policy with its values."""
    policy = planners.ExactSolver(max_iterations=64).fit(_grid(states))
    return lambda: (policy.save(folder / "policy"), planners.load_policy(folder / "policy"))


JOBS = {
    load_file: ("queues", 100, 1000),
    fit_line: ("queues", 6, 60),
    export: ("states", 18**4, 32**4),
    sweep: ("states", 18**4, 32**4),
    evaluate_exactly: ("states", 18**4, 32**4),
    store: ("states", 18**4, 32**4),
}


def _cost(prepare: Callable[[int, Path], Work], size: int) -> tuple[float, float]:
    """The best seconds of up to five runs, and the megabytes that another allocates at its peak."""
    with tempfile.TemporaryDirectory() as folder:
        prepare(JOBS[prepare][1], Path(folder))()
        work, times = prepare(size, Path(folder)), []
        while len(times) < 5 and sum(times) < 5:
            times.append(timeit.timeit(work, number=1))
        tracemalloc.start()
        work()
        return min(times), tracemalloc.get_traced_memory()[1] / 1e6


def _kept_cost(folder: Path, prepare: Callable[[int, Path], Work], size: int) -> Any:
    path = folder / f"growth-{prepare.__name__}-{size}.json"
    return measured(path, lambda: {"cost": apart(_cost, prepare, size)[0]})["cost"]


def growth(folder: Path) -> None:
    """Each job at its usual size and at about ten times that."""
    for prepare, (unit, usual, large) in JOBS.items():
        (t, m), (big_t, big_m) = (_kept_cost(folder, prepare, size) for size in (usual, large))
        print(
            f"  {prepare.__name__}: {usual:,} to {large:,} {unit}; {big_t / t:.1f} times the time "
            f"({big_t:.2g} s), {big_m / m:.1f} times the memory ({big_m:.3g} MB)",
            flush=True,
        )
