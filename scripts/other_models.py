"""`DualALP`, with no start and no settings, on models in code other than the lost-sales test bed.

    python scripts/other_models.py [NAME ...] [--seeds 1] [--output FOLDER]

Where a model can be solved, the policy's exact loss stands beside the optimum. Elsewhere it is
simulated beside its best rule. With several seeds the table has the worst. Results are kept as they
come, and several copies of the script may share the work.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import users_models as own
from benchmarks import apart, peak_megabytes
from keeping import FRESH_SEED, Record, figures, kept, loss_in_words, show_and_keep

import alp_gym
from alp_gym.problems import PerishableInventory, SysAdmin, Warehouse
from planners import DualALP, ExactSolver, tuned_rules

MODELS: dict[str, Callable[[], Any]] = {
    "six-items": own.SixItems,
    "lost-sales": own.LostSales,
    "backlog": own.Backlog,
    "dual-sourcing": own.DualSourcing,
    "maintenance": own.Maintenance,
    "hotel": own.Hotel,
    "four-queues": partial(own.Queues, (15, 10, 10, 15)),
    "bulk": own.Bulk,
    "weekdays": own.Weekdays,
    "rare-failure": own.RareFailure,
    "service-rate": own.ServiceRate,
    "open-backlog": own.OpenBacklog,
    "gambler": own.Gambler,
    "stages": own.Stages,
    "warehouse": Warehouse,
    "perishable-3-2": partial(PerishableInventory, lifetime=3, lead_time=2, issue="fifo"),
    "perishable-8-4": partial(PerishableInventory, lifetime=8, lead_time=4, mean=2, cv=1),
    "sysadmin-10": partial(SysAdmin, machines=10, topology="tree"),
    "sysadmin-40": partial(SysAdmin, machines=40, topology="tree"),
}
_TOO_LARGE = ("six-items", "lost-sales", "perishable-8-4", "sysadmin-40", "warehouse")


def _measure(name: str, seed: int) -> Record:
    model, to_the_end = MODELS[name](), name == "gambler"
    policy = DualALP(seed=seed, discount=1 if to_the_end else None).fit(model)
    report = policy.report
    fit = {"seconds": report.seconds, "megabytes": peak_megabytes(), **report.details}
    if name in _TOO_LARGE or hasattr(model, "optimum"):
        known = {"optimum": model.optimum()} if hasattr(model, "optimum") else {}
        policies = {"": policy, **known, **getattr(model, "rules", {}), **tuned_rules(model)}
        runs = {"precision": 0, "max_steps": 2**23, "horizon": math.inf if to_the_end else None}
        results = alp_gym.compare(model, policies, seed=FRESH_SEED, **runs)
        rules = {rule: figures(results[rule]) for rule in policies if rule}
        return {"fit": fit, "policy": figures(results[""]), "rules": rules}
    listed = own.Listed(model) if isinstance(model, own.Outcomes) else model
    listed = getattr(model, "network", listed)
    decisions = SimpleNamespace(probabilities=policy.probabilities)
    result = alp_gym.evaluate(listed, decisions, method="exact")
    optimum = ExactSolver().fit(listed)
    best = alp_gym.evaluate(listed, optimum, method="exact")
    return {"fit": fit, "policy": figures(result), "optimum": figures(best)}


def _measure_apart(name: str, seed: int) -> Record:
    return apart(_measure, name, seed)[0]


def _row(name: str, record: Record) -> list[str]:
    fit, ours, rivals = record["fit"], record["policy"], record.get("rules", {})
    rivals = {"optimum": record["optimum"]} if "optimum" in record else rivals
    beside = gap = ""
    if rivals:
        label = min(rivals, key=lambda rival: rivals[rival]["average_loss"])
        level = rivals[label]["average_loss"]
        beside = f"{label} {_in_words(rivals[label])}"
        gap = f"{100 * (ours['average_loss'] - level) / abs(level):+.2f}%"
    cost = f"{fit['seconds']:.0f} s", f"{fit['megabytes']:.0f} MB"
    return [name, fit["method"], _in_words(ours), beside, gap, *cost]


def _in_words(result: Record) -> str:
    drops = f" (drops {result['drop_share']:.1%})" if result["drop_share"] else ""
    return loss_in_words(result) + drops


def main() -> None:
    """Fit the models that were named, or all, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", choices=[*MODELS, []], metavar="NAME")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("results/other-models"))
    arguments, rows = parser.parse_args(), []
    for name in arguments.names or MODELS:
        records: Any = [
            kept(arguments.output / f"{name}-{seed}.json", partial(_measure_apart, name, seed))
            for seed in range(arguments.seeds)
        ]
        if all(records):
            rows.append(_row(name, max(records, key=lambda one: one["policy"]["average_loss"])))
    header = "model", "method", "`DualALP`", "beside", "gap", "fit", "memory"
    show_and_keep(arguments.output / "other-models.csv", header, rows)


if __name__ == "__main__":
    main()
