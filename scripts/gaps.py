"""How far DualALP and the best rule are above the optimum, on random networks.

    python scripts/gaps.py [--seeds FIRST-LAST ...] [--only rules | table] [--output FOLDER]

The networks are those of `random_networks.py`. The seeds 1000 to 1059 are for reporting, and no
setting of DualALP is to be chosen on them; develop on those below 1000. For each seed the folder
`gaps` keeps the network's file, and the optimum with the rules' figures. The folder `gaps/dual`
keeps DualALP's policy and figures. To fit again and keep the optima, delete it or give a new
`--label`. A second run goes on where the first one stopped, and two processes share the work.
"""

import argparse
import math
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from keeping import FRESH_SEED, Record, figures, kept, kept_fit, markdown, read, write_data
from random_networks import as_file, keys_in, load_of, random_network
from rivals import all_rules, contenders

import alp_gym
from alp_gym import Network
from alp_gym.evaluation.table import percent
from alp_gym.heuristics import FCFS
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.support.checks import TooLargeError
from alp_gym.support.storage import write_text
from planners import DualALP, ExactSolver

REPORTING_SEEDS = range(1000, 1060)
SUMMARY = ["policy", "networks", "median gap", "90th percentile", "largest", "within 1%"]
_TOLERANCE = 1e-4
_SCREENING_STEPS = 2**22
_MOST_PAIRS = 2e8
"""A policy that may randomise is evaluated exactly up to so many states times joint actions."""


class Gap(NamedTuple):
    """A loss's excess over the optimum as a share of it, and the half-width of that share."""

    share: float
    half_width: float


def judge(model: NetworkModel, policy: Policy) -> Record:
    """A policy's exact figures where they are cheap, and otherwise those of a long simulation."""
    if not isinstance(policy, FCFS) and count_states(model) * model.n_actions <= _MOST_PAIRS:
        try:
            result = alp_gym.evaluate(model, policy, method="exact")
            if result.converged or result.deadlocked:
                return figures(result)
        except TooLargeError:
            pass
    settings = {"seed": FRESH_SEED, "precision": 0.001, "max_steps": 2**27}
    return figures(alp_gym.evaluate(model, policy, **settings))


def kept_network(seed: int, folder: Path) -> Network:
    """A seed's network, whose file shows that the folder's results are about the same one."""
    network = random_network(seed)
    path = folder / f"{network.name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_text(path, as_file(network))
    elif alp_gym.load_network(path) != network:
        raise SystemExit(f"{path}: the generator has changed since; give another --output")
    return network


def optimum_and_rules(network: Network) -> Record:
    """The network's sizes, its optimum, and every rule's figures.

    A short simulation sets aside the rules that are clearly behind, and the others are judged.
    """
    model, began = NetworkModel(network), time.process_time()
    optimal = ExactSolver(tolerance=_TOLERANCE).fit(model)
    seconds, report = time.process_time() - began, optimal.report
    rules = all_rules(network)
    settings = {"seed": FRESH_SEED, "max_steps": _SCREENING_STEPS, "precision": 0, "waits": False}
    screened = alp_gym.compare(model, rules, **settings)
    results = {name: figures(result) for name, result in screened.items()}
    judged: dict[float, Record] = {}  # rules that act alike have the same simulated loss
    for name in contenders(screened):
        loss = screened[name].average_loss
        results[name] = judged[loss] = judged.get(loss) or judge(model, rules[name])
    return {
        "queues": len(network.queues),
        "states": int(count_states(model)),
        "actions": model.n_actions,
        "keys": keys_in(network),
        "load": load_of(network),
        "optimum": {
            "average_loss": report.average_loss,
            "bounds": [report.lower_bound, report.upper_bound],
            "converged": report.converged,
            "drop_share": judge(model, optimal)["drop_share"],
            "processor_seconds": seconds,
        },
        "rules": results,
        # A simulated rule counts as the best only if it is clearly ahead of the exact ones.
        "best_rule": min(
            results, key=lambda n: results[n]["average_loss"] + results[n]["half_width"]
        ),
    }


def dual_alp(network: Network, stem: Path) -> Record:
    """The fit with the defaults, and its policy's figures."""
    policy, fit = kept_fit(stem, DualALP(), network)
    return {"fit": fit, "result": judge(NetworkModel(network), policy)}


def gap(result: Record, known: Record) -> Gap:
    """How far a result is above the optimum."""
    optimum = known["optimum"]["average_loss"]
    if not result["stable"]:
        return Gap(math.inf, 0.0)
    return Gap(result["average_loss"] / optimum - 1, result["half_width"] / optimum)


def _gap_cell(result: Record, known: Record) -> str:
    share, error = gap(result, known)
    words = f"{share:z.2%}" if result["method"] == "exact" else percent(share, error)
    return f"{words} ({result['drop_share']:.1%})"


def _row(seed: int, known: Record, ours: Record | None) -> list[object]:
    optimum, rule = known["optimum"], known["best_rule"]
    row = [seed, known["queues"], f"{known['states']:,}", f"{known['actions']:,}"]
    row += [", ".join(known["keys"]), f"{known['load']:.2f}"]
    row += [
        f"{optimum['average_loss']:.4f} ({optimum['drop_share']:.1%})"
        + ", not converged" * (not optimum["converged"]),
        f"{optimum['processor_seconds']:.1f}",
        rule,
        _gap_cell(known["rules"][rule], known),
    ]
    if ours is None:
        return row + [""] * 4
    fit = ours["fit"]
    return [
        *row,
        _gap_cell(ours["result"], known),
        fit["method"],
        fit["rounds"],
        round(fit["processor_seconds"]),
    ]


def summary_row(name: str, gaps: list[Gap]) -> list[object]:
    """The 90th percentile is the least gap that nine in ten networks do not exceed."""
    shares = np.array([one.share for one in gaps])
    levels = np.median(shares), np.quantile(shares, 0.9, method="inverted_cdf"), shares.max()
    return [name, len(gaps), *(f"{level:z.2%}" for level in levels), int((shares <= 0.01).sum())]


def tables(known: dict[int, Record], ours: dict[int, Record], data: Path) -> str:
    """The summary. The file of `data` gets a row for each network."""
    header = ["seed", "queues", "states", "joint actions", "keys", "load", "optimum", "solver (s)"]
    header += ["best rule", "best rule's gap", "`DualALP`'s gap", "method", "rounds", "fit (s)"]
    rows = [_row(seed, one, ours.get(seed)) for seed, one in known.items()]
    gaps = {
        "`DualALP`": [gap(one["result"], known[seed]) for seed, one in ours.items()],
        "best rule": [gap(one["rules"][one["best_rule"]], one) for one in known.values()],
    }
    write_data(data, header, rows)
    return markdown(SUMMARY, [summary_row(name, found) for name, found in gaps.items() if found])


def seed_range(text: str) -> range:
    """One seed, or FIRST-LAST with both ends."""
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> None:
    """Measure what is missing, and print the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", nargs="+", type=seed_range, default=[REPORTING_SEEDS])
    parser.add_argument("--only", choices=["rules", "table"], help="fit nothing, or only print")
    parser.add_argument("--label", default="dual", help="the folder for DualALP's results")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    seeds, folder = [seed for some in arguments.seeds for seed in some], arguments.output / "gaps"
    fits = folder / arguments.label
    for seed in () if arguments.only == "table" else seeds:
        network = kept_network(seed, folder)
        kept(folder / f"{seed}.json", partial(optimum_and_rules, network))
        if not arguments.only:
            kept(fits / f"{seed}.json", partial(dual_alp, network, fits / str(seed)))
    known = {seed: one for seed in seeds if (one := read(folder / f"{seed}.json"))}
    ours = {seed: one for seed in known if (one := read(fits / f"{seed}.json"))}
    print(tables(known, ours, arguments.output / "random-networks.csv"))
    done = ours if ours or not arguments.only else known
    if missing := [str(seed) for seed in seeds if seed not in done]:
        print(f"Not yet done: {', '.join(missing)}.")


if __name__ == "__main__":
    main()
