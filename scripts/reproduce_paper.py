"""The experiment of Abbasi-Yadkori, Bartlett and Malek (2014), for both dynamics.

    python scripts/reproduce_paper.py [--quick] [--output FOLDER]

Every finished piece is kept in the folder, so a second run goes on where the first one stopped.
"""

import argparse
import json
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import alp_gym
from planners import SampledALP, SubgradientALP, features

DYNAMICS = ("conserving", "literal")
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"


@dataclass(frozen=True)
class Scale:
    """How large the experiment is."""

    buffers: tuple[int, ...] = (38, 25, 25, 38)
    sizes: tuple[int, ...] = (508, 792, 1235, 1926, 3003, 4684, 7305, 11393, 17768, 27712)
    repeats: int = 35
    steps: int = 10_000
    simulated: int = 2**20


QUICK = Scale(buffers=(5, 4, 4, 5), sizes=(508, 1235), repeats=2, steps=100, simulated=2**17)


@cache
def problem(scale: Scale, dynamics: str) -> tuple[Any, features.Features]:
    """The network and the paper's features, made once in each process."""
    env = gym.make("RybkoStolyar-v0", buffers=scale.buffers, dynamics=dynamics)
    return env, features.paper(env)


def measure(job: tuple[Scale, str, str, int, int]) -> dict[str, Any]:
    """One piece of the experiment."""
    scale, dynamics, part, size, repeat = job
    env, phi = problem(scale, dynamics)
    if part == "rules":
        model = env.unwrapped.model
        losses = phi.sums(model, model.loss, np.random.default_rng(0))
        return {"LONGER": losses[0], "LBFS": losses[1]}
    if part == "sampled":
        policy = SampledALP.paper(size, features=phi, seed=size * 1000 + repeat).fit(env)
        return vars(alp_gym.evaluate(env, policy, max_steps=scale.simulated, seed=repeat))
    options = {"steps": scale.steps, "scale_loss": part == "scaled", "validate": "report"}
    policy = SubgradientALP.paper(features=phi, **options).fit(env)
    result = alp_gym.evaluate(env, policy, max_steps=8 * scale.simulated)
    return {"history": [vars(line) for line in policy.report.history], **vars(result)}


def gather(scale: Scale, folder: Path, executor: Executor) -> dict[tuple[Any, ...], Any]:
    """Every piece, from the folder where it is already done."""
    parts = [("rules", 0, 0), ("raw", 0, 0), ("scaled", 0, 0)]
    parts += [("sampled", size, r) for r in range(scale.repeats) for size in scale.sizes]
    keys = [(dynamics, *part) for dynamics in DYNAMICS for part in parts]
    paths = {key: folder / ("-".join(map(str, key)) + ".json") for key in keys}
    missing = [key for key in keys if not paths[key].exists()]
    print(f"{len(missing)} of {len(keys)} pieces to do", flush=True)
    results = executor.map(measure, [(scale, *key) for key in missing])
    for key, result in zip(missing, results, strict=True):
        draft = paths[key].with_suffix(".part")
        draft.write_text(json.dumps(result))
        draft.replace(paths[key])
    return {key: json.loads(path.read_text()) for key, path in paths.items()}


def draw_rules(axes: Any, rules: dict[str, float]) -> None:
    """The heuristics' exact losses, as lines."""
    for (name, loss), style in zip(rules.items(), ("--", ":"), strict=True):
        axes.axhline(loss, color="black", linestyle=style, linewidth=1, label=name)


def subgradient_figure(scale: Scale, data: dict[tuple[Any, ...], Any]) -> Figure:
    """The paper's three panels, in a row for each dynamics."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    for row, dynamics in zip(figure.subplots(2, 3, sharex=True), DYNAMICS, strict=True):
        for part, colour, mark in (("raw", ORANGE, "o"), ("scaled", BLUE, "s")):
            history = data[dynamics, part, 0, 0]["history"]
            line = {key: np.array([entry[key] for entry in history]) for key in history[0]}
            steps = np.linspace(0, scale.steps, len(history) + 1)[1:]
            style = {"color": colour, "marker": mark, "markersize": 3, "label": f"{part} loss"}
            row[0].plot(steps, line["objective"], **style)
            row[1].plot(steps, line["flow_imbalance"] + line["negative_mass"], **style)
            row[2].errorbar(steps, line["average_loss"], line["half_width"], **style)
        draw_rules(row[2], data[dynamics, "rules", 0, 0])
        for axes, title in zip(row, ("objective", "violations", "policy's loss"), strict=True):
            axes.set(title=f"{dynamics}: {title}", xlabel="step")
        row[0].set_yscale("symlog", linthresh=50, linscale=3)
        row[0].set_yticks([-1e4, -100, 0, 20, 40], ["-10,000", "-100", "0", "20", "40"])
        row[1].set_yscale("log")
    figure.legend(*row[2].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def sampling_figure(scale: Scale, data: dict[tuple[Any, ...], Any]) -> Figure:
    """Loss against sample size: each repeat, and the mean with one standard deviation."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axes, dynamics in zip(figure.subplots(1, 2), DYNAMICS, strict=True):
        runs = [
            [data[dynamics, "sampled", k, r] for r in range(scale.repeats)] for k in scale.sizes
        ]
        losses, drops = (
            np.array([[run[key] for run in row] for row in runs])
            for key in ("average_loss", "drop_share")
        )
        axes.plot(scale.sizes, losses, ".", color=GREEN, alpha=0.25)
        means, spreads = losses.mean(axis=1), losses.std(axis=1, ddof=1)
        axes.errorbar(scale.sizes, means, spreads, color=BLUE, capsize=3, label="mean ± one s.d.")
        draw_rules(axes, data[dynamics, "rules", 0, 0])
        axes.set(xscale="log", xlabel="sampled pairs", ylabel="average loss", title=dynamics)
        for size, mean, spread, drop in zip(
            scale.sizes, means, spreads, drops.mean(1), strict=True
        ):
            print(f"{dynamics}, {size} pairs: {mean:.1f}, s.d. {spread:.1f}, drop share {drop:.0%}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    """Run what is missing, and draw both figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small network and few repeats")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--processes", type=int, default=2, help="each takes about 2 GB")
    arguments = parser.parse_args()
    scale = QUICK if arguments.quick else Scale()
    folder = arguments.output / ("paper-quick" if arguments.quick else "paper")
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as executor:
        data = gather(scale, folder, executor)
    subgradient_figure(scale, data).savefig(folder / "subgradient.png", dpi=100)
    sampling_figure(scale, data).savefig(folder / "sampling.png", dpi=100)
    for dynamics in DYNAMICS:
        for part in ("raw", "scaled"):
            run = data[dynamics, part, 0, 0]
            print(
                f"{dynamics}, subgradient, {part} loss: {run['average_loss']:.1f} ± "
                f"{run['half_width']:.1f}, drop share {run['drop_share']:.0%}"
            )


if __name__ == "__main__":
    main()
