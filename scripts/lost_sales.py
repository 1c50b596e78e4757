"""`DualALP` on the lost-sales test bed, beside the optimum, published losses, the rules and PPO.

    python scripts/lost_sales.py [long] [short] [ppo] [--output FOLDER]

`long` fits the 24 cases with lead times 6 to 10, `short` the 24 with 2 to 4, and `ppo` trains
Stable-Baselines3 on one. Every fit has its default settings, and a process of its own. Results are
kept as they come, and several copies of the script may share the work.
"""

import argparse
import itertools
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks import apart
from keeping import FRESH_SEED, Record, figures, kept, kept_fit, loss_in_words, markdown, write_data

import alp_gym
from alp_gym.problems import LostSales
from alp_gym.support.text import with_error
from planners import DualALP, ExactSolver, SB3Baseline, tuned_rules

LONG, SHORT = (6, 8, 10), (2, 3, 4)
PUBLISHED = {
    ("poisson", 4): (4.872, 4.951, 5.024),
    ("poisson", 9): (7.229, 7.491, 7.676),
    ("poisson", 19): (9.648, 10.175, 10.574),
    ("poisson", 39): (11.948, 12.811, 13.487),
    ("geometric", 4): (10.753, 10.838, 10.872),
    ("geometric", 9): (17.133, 17.478, 17.708),
    ("geometric", 19): (24.200, 25.074, 25.713),
    ("geometric", 39): (31.458, 33.049, 34.292),
}
"""Deep Controlled Learning's losses at the `LONG` lead times (Temizoz and others, their logs)."""
STEPS = 2**25
PPO_CASE = "poisson", 9, 8
PPO_DISCOUNTS = 0.998, 0.98, 0.95
ALLOWANCE = 180.0
"""The seconds for which PPO also trains, at its best discount."""

Case = tuple[str, int, int]


def _model(case: Case) -> LostSales:
    return LostSales(demand=case[0], penalty=case[1], lead_time=case[2])


def _measure(folder: Path, case: Case) -> Record:
    """The fit, and then the optimum or the best rule. Each case has its own random numbers."""
    model = _model(case)
    policy, fit = kept_fit(folder / "-".join(map(str, case)), DualALP(), model)
    if case[2] in SHORT:
        optimum = ExactSolver().fit(model).report.average_loss
        result = alp_gym.evaluate(model, policy, method="exact")
        return {"fit": fit, "policy": figures(result), "optimum": optimum}
    rules, seed = tuned_rules(model), FRESH_SEED + len(case[0]) + 100 * case[1] + 10_000 * case[2]
    results = alp_gym.compare(model, {"": policy, **rules}, seed=seed, precision=0, max_steps=STEPS)
    of_rules = {name: figures(results[name]) for name in rules}
    return {"fit": fit, "policy": figures(results[""]), "rules": of_rules}


def _train(seconds: float, discount: float) -> Record:
    import torch

    torch.set_num_threads(1)
    model, settings = _model(PPO_CASE), {"gamma": discount}
    policy = SB3Baseline(algorithm="masked-ppo", time_budget=seconds, settings=settings).fit(model)
    result = alp_gym.evaluate(model, policy, seed=FRESH_SEED, precision=0, max_steps=2**22)
    return {"policy": figures(result), "steps": policy.report.details["steps"]}


def _kept_apart(path: Path, measure: Callable[[], Record]) -> Record | None:
    return kept(path, lambda: apart(measure)[0])


def _record(folder: Path, case: Case) -> Record | None:
    return _kept_apart(folder / f"{'-'.join(map(str, case))}.json", partial(_measure, folder, case))


def _records(folder: Path, lead_times: tuple[int, ...]) -> dict[Case, Record]:
    cases = [(*row, lead_time) for row, lead_time in itertools.product(PUBLISHED, lead_times)]
    return {case: record for case in cases if (record := _record(folder, case))}


def _cost(fit: Record) -> list[str]:
    return [f"{fit['seconds']:.0f} s", f"{fit['peak_megabytes']:.0f} MB"]


def long(folder: Path) -> None:
    """The cases that have no known optimum."""
    rows, gaps, widths = [], [], []
    for case, record in _records(folder, LONG).items():
        own, published = record["policy"], PUBLISHED[case[:2]][LONG.index(case[2])]
        gaps.append(100 * (own["average_loss"] / published - 1))
        widths.append(100 * own["half_width"] / published)
        rule = min(record["rules"].values(), key=lambda result: result["average_loss"])
        losses = loss_in_words(own), f"{published:.3f}", f"{gaps[-1]:+.2f}%", loss_in_words(rule)
        rows.append([*case, *losses, *_cost(record["fit"])])
    header = (
        "demand",
        "penalty",
        "lead time",
        "`DualALP`",
        "DCL",
        "gap",
        "best rule",
        "fit",
        "memory",
    )
    write_data(folder / "lost-sales.csv", header, rows)
    mean = with_error(np.mean(gaps), math.hypot(*widths) / len(gaps))
    print(f"In percent, the mean gap of {len(gaps)} is {mean}, and the largest {max(gaps):+.2f}.\n")


def short(folder: Path) -> None:
    """The cases that the exact solver can solve."""
    rows = []
    for case, record in _records(folder, SHORT).items():
        gap = 100 * (record["policy"]["average_loss"] / record["optimum"] - 1)
        outcome = f"{record['optimum']:.4f}", f"{max(gap, 0):.3f}%", record["fit"]["method"]
        rows.append([*case, *outcome, *_cost(record["fit"])])
    header = "demand", "penalty", "lead time", "optimum", "gap", "method", "fit", "memory"
    print(markdown(header, rows))


def ppo(folder: Path) -> None:
    """Masked PPO for as long as `DualALP` took, at several discounts, and then for longer."""
    if (ours := _record(folder, PPO_CASE)) is None:
        return

    def trained(name: str, seconds: float, discount: float) -> Record | None:
        path = folder / f"ppo-{name}-{discount}.json"
        return _kept_apart(path, partial(_train, seconds, discount))

    seconds = ours["fit"]["seconds"]
    trials = {(seconds, d): trained("equal", seconds, d) for d in PPO_DISCOUNTS}
    if all(trials.values()):
        _, best = min(trials, key=lambda key: trials[key]["policy"]["average_loss"])
        trials[ALLOWANCE, best] = trained("longer", ALLOWANCE, best)
    rows = [["`DualALP`", f"{seconds:.0f} s", loss_in_words(ours["policy"])]]
    for (time, discount), trial in trials.items():
        if trial:
            rows.append([f"PPO, γ = {discount}", f"{time:.0f} s", loss_in_words(trial["policy"])])
    rows += [[name, "", loss_in_words(result)] for name, result in ours["rules"].items()]
    print(markdown(["policy", "fit", "loss"], rows))


def main() -> None:
    """Run the parts that were named, or all."""
    parts = {part.__name__: part for part in (long, short, ppo)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", choices=[*parts, []], metavar="PART")
    parser.add_argument("--output", type=Path, default=Path("results/lost-sales"))
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.output)


if __name__ == "__main__":
    main()
