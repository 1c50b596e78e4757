"""Jobs that are about the policy which a planner reaches in a given time."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import alp_gym
import planners
from alp_gym.heuristics import LBFS, Longer
from benchmarks import Buffers, Timed, network
from planners import features


def fit(buffers: Buffers, kind: str, settings: dict[str, Any]) -> Timed:
    """A fit. The answer is its own estimate of its loss."""
    env = network(buffers)
    return lambda: (getattr(planners, kind)(**settings).fit(env).report.average_loss, 1)


def descent(buffers: Buffers, steps: int) -> Timed:
    """Subgradient steps on the paper's flat features, with every sampled row used once."""
    env = network(buffers)
    flat = features.bands(env, [(low, low + 4) for low in range(1, 50, 5)])
    flat += features.boxes(env, [(0, 10), (11, 20), (21, 25)])
    planner = planners.SubgradientALP.paper(
        features=flat, steps=steps, sampling="features", reuse=1
    )
    return lambda: (planner.fit(env).report.seconds, steps)


def trace(buffers: Buffers, kind: str, settings: dict[str, Any], steps: int) -> dict[str, Any]:
    """A fit's time, its loss on fresh runs, and its rounds as (seconds, loss, half-width)."""
    env = network(buffers)
    rule = {"LBFS": LBFS, "LONGER": Longer}.get(kind)
    policy = rule(env) if rule else getattr(planners, kind)(**settings).fit(env)
    result, report = alp_gym.evaluate(env, policy, precision=0.002, max_steps=steps), policy.report
    return {
        "seconds": report.seconds if report else 0.0,
        "rounds": [(r.seconds, r.average_loss, r.half_width) for r in report.history]
        if report
        else [],
        "bounds": report and (report.lower_bound, report.upper_bound),
        **{key: getattr(result, key) for key in ("average_loss", "half_width", "drop_share")},
    }


def time_to(loss: float, fitted: dict[str, Any]) -> float:
    """When the top of a round's interval first got down to this loss."""
    rounds = [*fitted["rounds"], (fitted["seconds"], fitted["average_loss"], fitted["half_width"])]
    return next((seconds for seconds, mean, error in rounds if mean + error <= loss), float("inf"))


def plot(traces: dict[str, dict[str, Any]], path: Path) -> None:
    """Loss against fitting time: the best round so far as a line, and the returned policy."""
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    colours = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#000000", "#D55E00"
    for (name, fitted), colour, mark in zip(traces.items(), colours, "os^vD*", strict=True):
        times, losses = [[line[i] for line in fitted["rounds"]] for i in (0, 1)]
        axes.step(
            times, [min(losses[: i + 1]) for i in range(len(losses))], color=colour, where="post"
        )
        end = fitted["seconds"], fitted["average_loss"], fitted["half_width"]
        axes.errorbar(*end, fmt=mark, color=colour, label=name)
    axes.set(xscale="log", xlabel="seconds of fitting", ylabel="average loss")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
