"""Jobs that are about the policy which a planner reaches in a given time."""

from pathlib import Path
from typing import Any

from keeping import folder_name, measured
from matplotlib.figure import Figure

import alp_gym
import planners
from alp_gym.heuristics import LBFS, CMu, Longer
from alp_gym.problems import LostSales
from benchmarks import PAPER, TINY, Buffers, Timed, apart, network, peak_megabytes

BUDGETS = 2, 5, 10, 30


def fit(buffers: Buffers, rounds: int | None) -> Timed:
    """A `DualALP` fit. The answer is its own estimate of its loss."""
    env = network(buffers)
    return lambda: (planners.DualALP(rounds=rounds).fit(env).report.average_loss, 1)


def neural(rounds: int) -> Timed:
    """The same by neural iteration, on lost sales with a long lead time."""
    planner = planners.DualALP(rounds=rounds, method="neural-iteration")
    model = LostSales(lead_time=8)
    return lambda: (planner.fit(model).report.average_loss, 1)


def rounds(buffers: Buffers, count: int) -> Timed:
    """Rounds of `SubgradientALP` with its default features, from the cµ rule."""
    env = network(buffers)
    planner = planners.SubgradientALP(base=CMu(env), rounds=count, validate=False)
    return lambda: (planner.fit(env).report.seconds, count)


def trace(buffers: Buffers, kind: str, settings: dict[str, Any], exact: bool) -> dict[str, Any]:
    """A fit's time and memory, and its policy's loss."""
    rule = {"LBFS": LBFS, "LONGER": Longer}.get(kind)
    if kind in ("DualALP", "ExactSolver", "PrimalALP"):  # short enough for loading to show
        getattr(planners, kind)(**{"rounds": 1} if kind == "DualALP" else {}).fit(network(TINY))
    env = network(buffers)
    policy = rule(env) if rule else getattr(planners, kind)(**settings).fit(env)
    peak, report = peak_megabytes(), policy.report or planners.Report(kind, 0.0)
    method = "exact" if exact else "simulation"
    steps = 2**25 if kind in ("SB3Baseline", "SubgradientALP", "SampledALP") else 2**28
    result = alp_gym.evaluate(env, policy, method=method, precision=0.002, max_steps=steps)
    return {
        "seconds": report.seconds,
        "peak": peak,
        **{key: getattr(result, key) for key in ("average_loss", "half_width", "drop_share")},
    }


def traced(
    folder: Path, buffers: Buffers, kind: str, exact: bool = False, **settings: Any
) -> dict[str, Any]:
    """`trace`, in a new process. It is kept in the folder, as several jobs use the same fits."""
    path = folder / f"{folder_name(kind, buffer=buffers[0], **settings)}.json"
    found = measured(path, lambda: apart(trace, buffers, kind, settings, exact)[0])
    print(
        f"  {kind} on {buffers} {settings or ''}: {found['average_loss']:.3f} ± "
        f"{found['half_width']:.2f}, drop share {found['drop_share']:.1%}, "
        f"{found['seconds']:.1f} s, {found['peak']:.0f} MB",
        flush=True,
    )
    return found


def tenfold(folder: Path) -> None:
    """DualALP on buffers ten times the paper's."""
    buffers, kinds = tuple(10 * b for b in PAPER), ("DualALP", "LBFS", "LONGER")
    large, *_ = [traced(folder, buffers, kind) for kind in kinds]
    usual = traced(folder, PAPER, "DualALP", exact=True)
    print(f"  {large['seconds'] / usual['seconds']:.1f} times as long")


def curves(folder: Path) -> None:
    """Loss against fitting time for every planner. Each point is a whole fit."""
    stopped = [traced(folder, PAPER, "ExactSolver", exact=True, time_budget=s) for s in (0.5, 1, 2)]
    points = {
        "DualALP": [traced(folder, PAPER, "DualALP", exact=True, time_budget=s) for s in BUDGETS],
        "ExactSolver": [*stopped, traced(folder, PAPER, "ExactSolver", exact=True, tolerance=1e-3)],
        "PPO": [traced(folder, PAPER, "SB3Baseline", time_budget=s) for s in (6, 60)],
        **{k: [traced(folder, PAPER, k)] for k in ("SubgradientALP", "SampledALP", "PrimalALP")},
    }
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    colours = "#0072B2", "#000000", "#D55E00", "#E69F00", "#009E73", "#CC79A7"
    for (name, fits), colour, mark in zip(points.items(), colours, "oD*s^v", strict=True):
        columns = ([one[key] for one in fits] for key in ("seconds", "average_loss", "half_width"))
        axes.errorbar(*columns, marker=mark, color=colour, label=name)
    axes.axhline(points["ExactSolver"][-1]["average_loss"], color="grey", ls=":", label="optimum")
    axes.set(xscale="log", xlabel="seconds of fitting", ylabel="average loss")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(folder / "loss-against-time.png", dpi=100)
