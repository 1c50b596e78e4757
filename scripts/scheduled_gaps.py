"""How far DualALP is above the optimum, on random networks with schedules and horizons.

    python scripts/scheduled_gaps.py [--seeds FIRST-LAST ...] [--output FOLDER]

The networks are those of `random_schedules.py`. The seeds 2000 to 2029 are for reporting, and no
setting of DualALP is to be chosen on them. The optimum is that of a policy that sees the exact
time. A policy's gap comes from integrating its own equation, and a simulation checks that. A second
run goes on where the first one stopped, and two processes share the work.
"""

import argparse
from functools import partial
from pathlib import Path

from gaps import SUMMARY, Gap, gap, seed_range, summary_row
from keeping import FRESH_SEED, Record, figures, kept, kept_fit, markdown, read, write_data
from random_networks import keys_in
from random_schedules import scheduled_network

import alp_gym
from alp_gym.evaluation.horizon import Horizon
from alp_gym.evaluation.table import percent
from alp_gym.networks.model import NetworkModel
from planners import DualALP, ExactSolver
from planners.exact.in_time import loss_of

REPORTING_SEEDS = range(2000, 2030)
_STEPS = 2**24


def measure(seed: int, folder: Path) -> Record:
    """A seed's optimum, the fit with the defaults, and the losses of both policies."""
    network, horizon = scheduled_network(seed)
    model, optimal = NetworkModel(network), ExactSolver(horizon=horizon).fit(network)
    policy, fit = kept_fit(folder / str(seed), DualALP(horizon=horizon), network)
    settings = {"seed": FRESH_SEED, "precision": 0, "max_steps": _STEPS, "horizon": horizon}
    span = Horizon.of(model, horizon)
    return {
        "queues": len(network.queues),
        "keys": keys_in(network),
        "horizon": horizon,
        "optimum": {key: getattr(optimal.report, key) for key in ("average_loss", "converged")},
        "losses": {"exact": loss_of(model, optimal, span), "dual": loss_of(model, policy, span)},
        "fit": fit,
        "simulated": figures(alp_gym.evaluate(model, policy, **settings)),
    }


def _share(one: Record, policy: str) -> float:
    return one["losses"][policy] / one["optimum"]["average_loss"] - 1


def _start(one: Record) -> Gap:
    return gap(one["fit"]["starts"][one["fit"]["start"]] | {"stable": True}, one)


def tables(done: dict[int, Record], data: Path) -> str:
    """The summary. The file of `data` gets a row for each network."""
    header = ["seed", "queues", "keys", "horizon", "optimum", "best rule's gap", "`DualALP`'s gap"]
    header += ["simulated", "drop share", "method", "fit (s)"]
    rows = [
        [
            *(seed, one["queues"], ", ".join(one["keys"]), one["horizon"] or ""),
            f"{one['optimum']['average_loss']:.4f}" + ", rough" * (not one["optimum"]["converged"]),
            percent(*_start(one)),
            f"{_share(one, 'dual'):z.2%}",
            percent(*gap(one["simulated"], one)),
            f"{one['simulated']['drop_share']:.1%}",
            one["fit"]["method"],
            round(one["fit"]["processor_seconds"]),
        ]
        for seed, one in done.items()
    ]
    gaps = {
        "`DualALP`": [Gap(_share(one, "dual"), 0.0) for one in done.values()],
        "`ExactSolver`'s own policy": [Gap(_share(one, "exact"), 0.0) for one in done.values()],
        "best rule": [*map(_start, done.values())],
    }
    write_data(data, header, rows)
    return markdown(SUMMARY, [summary_row(*entry) for entry in gaps.items()])


def main() -> None:
    """Measure what is missing, and print the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", nargs="+", type=seed_range, default=[REPORTING_SEEDS])
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    folder = arguments.output / "scheduled-gaps"
    paths = {seed: folder / f"{seed}.json" for some in arguments.seeds for seed in some}
    for seed, path in paths.items():
        kept(path, partial(measure, seed, folder))
    if done := {seed: one for seed, path in paths.items() if (one := read(path))}:
        print(tables(done, arguments.output / "random-schedules.csv"))
    if missing := [str(seed) for seed in paths if seed not in done]:
        print(f"Not yet done: {', '.join(missing)}.")


if __name__ == "__main__":
    main()
