"""Jobs whose peer is the first release of alp-gym, which is taken from this repository's history.

Run as a script, this file does one timing with whichever alp-gym is first on the path.
"""

import json
import logging
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import alp_gym
import planners

RELEASE = "28b9e26"
_ROOT = Path(__file__).parents[2]
_LINE, _LINE_LOSS, _LINE_SECONDS = "reentrant-7", 48.0, 300


def _exact() -> dict[str, Any]:
    """The exact solver on the paper's network: the best of three runs after a first."""
    solver = planners.ExactSolver(tolerance=1e-3, max_iterations=64)
    solver.fit("rybko-stolyar")
    reports = [planners.ExactSolver(tolerance=1e-3).fit("rybko-stolyar").report for _ in range(3)]
    return {"seconds": min(one.seconds for one in reports), "loss": reports[0].average_loss}


def _line() -> dict[str, Any]:
    """A fit that is interrupted once the mean of three rounds is down to the loss sought."""
    losses: list[float] = []

    class Watch(logging.Handler):
        def emit(self, record: Any) -> None:
            if record.msg.startswith("DualALP, round"):
                losses.append(record.args[1])
                if len(losses) >= 3 and statistics.fmean(losses[-3:]) <= _LINE_LOSS:
                    raise KeyboardInterrupt

    planners.DualALP(rounds=3).fit("reentrant-3")
    logger, began = logging.getLogger("planners"), time.perf_counter()
    logger.addHandler(Watch())
    logger.setLevel(logging.INFO)
    policy = planners.DualALP(time_budget=_LINE_SECONDS).fit(_LINE)
    seconds = time.perf_counter() - began
    result = alp_gym.evaluate(_LINE, policy, seed=1, precision=0, max_steps=2**29)
    figures = {"loss": result.average_loss, "half_width": result.half_width}
    return {"seconds": seconds, "reached": policy.report.interrupted, **figures}


def _timing(folder: Path, name: str, released: bool) -> dict[str, Any]:
    from keeping import measured

    def measure() -> dict[str, Any]:
        source = folder.resolve() / RELEASE if released else _ROOT
        if released:
            source.mkdir(parents=True, exist_ok=True)
            archive = subprocess.check_output(["git", "-C", _ROOT, "archive", RELEASE])
            subprocess.run(["tar", "-xC", source], input=archive, check=True)
        variables = os.environ | {"PYTHONPATH": str(source)}
        return json.loads(subprocess.check_output([sys.executable, __file__, name], env=variables))

    return measured(folder / f"{name}-{RELEASE if released else 'ours'}.json", measure)


def one_percent(folder: Path) -> None:
    """For three seeds, DualALP's default fit and its shortest one within 1% of the optimum."""
    from benchmarks import PAPER
    from benchmarks.fits import traced

    peer = _timing(folder, "exact", released=True)
    print(f"  the first release's ExactSolver: {peer['loss']:.3f} in {peer['seconds']:.1f} s")
    times: dict[str, list[float]] = {"the default fit": [], "the shortest fit within 1%": []}
    for seed in range(3):
        usual = traced(folder, PAPER, "DualALP", exact=True, **({"seed": seed} if seed else {}))
        for rounds in range(8, 25, 2):
            short = traced(folder, PAPER, "DualALP", exact=True, seed=seed, rounds=rounds)
            if short["average_loss"] <= 1.01 * peer["loss"]:
                break
        else:
            short = {"seconds": float("inf")}
        for own, fitted in zip(times.values(), (usual, short), strict=True):
            own.append(fitted["seconds"] / peer["seconds"])
    for name, ratios in times.items():
        print(f"  {name} takes a median of {statistics.median(ratios):.2f} times as long")


def long_line(folder: Path) -> None:
    """The time in which DualALP gets a line of 21 queues down to a loss of 48."""
    sides = {name: _timing(folder, "line", name != "ours") for name in ("ours", "first release")}
    for name, one in sides.items():
        print(
            f"  {name}: {'reached' if one['reached'] else 'not reached'} in "
            f"{one['seconds']:.0f} s, {one['seconds'] / sides['ours']['seconds']:.1f} times ours; "
            f"the policy then has {one['loss']:.2f} ± {one['half_width']:.2f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"exact": _exact, "line": _line}[sys.argv[1]]()))
