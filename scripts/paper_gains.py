"""What the paper's two planners reach with their defaults, and what that costs.

    python scripts/paper_gains.py [table] [scaling] [others] [--output FOLDER]

- table: both planners on the paper's network, on larger buffers, and on two re-entrant lines.
- scaling: time and loss against the number of states, beside `DualALP` and `ExactSolver`. It draws
  `scaling.png`.
- others: gaps to the optimum on networks of `random_networks.py`, whose seeds tuned no constant.

Each fit runs in a process of its own, after one that compiles, and is kept in the folder. So a
second run goes on from there.
"""

import argparse
import math
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from benchmarks import PAPER, apart, peak_megabytes
from keeping import FRESH_SEED, Record, figures, kept, loss_in_words, markdown, measured
from matplotlib.figure import Figure
from random_networks import random_network

import alp_gym
import planners
from alp_gym.heuristics import CMu

PAPERS = "SubgradientALP", "SampledALP"
TABLE = "conserving-1", "literal-1", "conserving-2", "conserving-10", "reentrant-2", "reentrant-4"
SCALES = 0.14, 0.4, 1, 2, 4.5, 10
"""The factors on the paper's buffers, which give from 10³ to 10¹⁰ states."""
LARGEST_EXACT = 2
SEEDS = range(3000, 3012)
STYLES = {
    "SubgradientALP": {"color": "#D55E00", "marker": "s"},
    "SampledALP": {"color": "#009E73", "marker": "^"},
    "DualALP": {"color": "#0072B2", "marker": "o"},
    "ExactSolver": {"color": "black", "marker": "D"},
    "cµ": {"color": "grey", "marker": ".", "linestyle": ":"},
}


def buffers(scale: float) -> tuple[int, ...]:
    """The paper's, times a factor."""
    return tuple(round(scale * buffer) for buffer in PAPER)


def network(name: str) -> Any:
    """A name in the catalogue, or the paper's network as its dynamics and a factor on its
    buffers."""
    dynamics, _, scale = name.rpartition("-")
    if dynamics not in ("conserving", "literal"):
        return name
    return gym.make("RybkoStolyar-v0", buffers=buffers(float(scale)), dynamics=dynamics)


def fitted(name: str, kind: str) -> Record:
    """One fit's time, memory and rounds, and its policy's figures on fresh runs."""
    env, found = network(name), {}
    if kind == "cµ":
        policy = CMu(env)
    else:
        settings = {"tolerance": 0.05} if kind == "ExactSolver" else {}
        small = "criss-cross-bm" if isinstance(env, str) else network(f"conserving-{SCALES[0]}")
        getattr(planners, kind)(**settings or {"rounds": 1}).fit(small)
        policy = getattr(planners, kind)(**settings).fit(env)
        found = {"seconds": policy.report.seconds, "megabytes": peak_megabytes()}
        found["rounds"] = policy.report.details.get("rounds")
    result = alp_gym.evaluate(env, policy, seed=FRESH_SEED, precision=0.004, max_steps=2**29)
    return found | figures(result)


def result_of(folder: Path, name: str, kind: str) -> Record:
    """`fitted`, from the folder if it is there."""
    return measured(folder / f"{name}-{kind}.json", lambda: apart(fitted, name, kind)[0])


def table(folder: Path) -> None:
    """Print each loss with its drop share, and each fit's time and memory."""

    def cell(one: Record) -> str:
        cost = f"{one['seconds']:.0f} s, {one['megabytes']:.0f} MB"
        return f"{loss_in_words(one)} ({one['drop_share']:.1%}); {cost}"

    rows = [[name, *(cell(result_of(folder, name, kind)) for kind in PAPERS)] for name in TABLE]
    print(markdown(["network", *PAPERS], rows))


def scaling(folder: Path) -> None:
    """Draw the time and the loss against the number of states, and print them."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time, loss = figure.subplots(1, 2, sharex=True)
    for kind, style in STYLES.items():
        scales = [one for one in SCALES if kind != "ExactSolver" or one <= LARGEST_EXACT]
        states = [math.prod(buffer + 1 for buffer in buffers(scale)) for scale in scales]
        fits = [result_of(folder, f"conserving-{scale}", kind) for scale in scales]
        columns = ([one[key] for one in fits] for key in ("average_loss", "half_width"))
        loss.errorbar(states, *columns, label=kind, markersize=4, **style)
        if "seconds" in fits[0]:
            time.plot(states, [one["seconds"] for one in fits], markersize=4, **style)
        for count, one in zip(states, fits, strict=True):
            shares = f"{loss_in_words(one)} ({one['drop_share']:.1%})"
            print(f"{kind}, {count:,} states: {shares}; {one.get('seconds', 0):.1f} s")
    time.set(xscale="log", yscale="log", xlabel="states", ylabel="seconds of fitting")
    time.yaxis.set_major_formatter("{x:g}")
    loss.set(xlabel="states", ylabel="average loss")
    figure.legend(loc="outside lower center", ncols=len(STYLES), frameon=False)
    figure.savefig(folder / "scaling.png", dpi=100)


def gaps(seed: int) -> Record:
    """The exact losses and drop shares on a random network, with the fits' start as the rule."""
    problem = random_network(seed, share=0.2)
    policies = {"optimum": planners.ExactSolver(tolerance=1e-3).fit(problem)}
    policies |= {kind: getattr(planners, kind)().fit(problem) for kind in PAPERS}
    policies["rule"] = alp_gym.heuristics.standard_rules(problem)[policies[PAPERS[0]].report.start]
    exactly = partial(alp_gym.evaluate, problem, method="exact")
    return {name: figures(exactly(policy)) for name, policy in policies.items()}


def others(folder: Path) -> None:
    """Print the median and the largest gap, and the mean drop shares."""
    found = [kept(folder / f"random-{seed}.json", partial(gaps, seed)) for seed in SEEDS]
    for name in ("optimum", "rule", *PAPERS):
        own = [(one[name], one["optimum"]) for one in found if one]
        gap = [one["average_loss"] / best["average_loss"] - 1 for one, best in own]
        drops = np.mean([one["drop_share"] for one, _ in own])
        print(f"{name}: median {np.median(gap):.2%}, most {max(gap):.2%}, drops {drops:.1%}")


def main() -> None:
    """Run the parts that were named, or all."""
    parts = {part.__name__: part for part in (table, scaling, others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--output", type=Path, default=Path("results/gains"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.output)


if __name__ == "__main__":
    main()
