"""DualALP on any network, beside every rule that applies to it.

    python scripts/against_rules.py NETWORK [--horizon TIME] [--time-budget SECONDS]
    python scripts/against_rules.py --line 100

NETWORK is a network file, a QGym file or a name in the catalogue. `--line` takes the first family's
re-entrant line with that many stations, which has three times as many classes. All policies meet
the same fresh random numbers, so the interval of a difference is paired. The policy and the
results are kept in the folder, under the network's name, and a second run reads them from there.
"""

import argparse
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from keeping import (
    FRESH_SEED,
    Record,
    figures,
    folder_name,
    kept,
    kept_fit,
    loss_in_words,
    markdown,
)
from rivals import all_rules, contenders

import alp_gym
from alp_gym import Network
from alp_gym.evaluation.comparison import best_of
from alp_gym.evaluation.estimate import least_steps, settling_steps
from alp_gym.evaluation.results import Evaluation
from alp_gym.evaluation.table import percent
from alp_gym.networks.catalogue import reentrant
from alp_gym.networks.model import NetworkModel
from alp_gym.support.text import with_error
from planners import DualALP

OURS = "DualALP"
_SCREENING_RATIO = 8


def measure(
    network: Network, planner: DualALP, stem: Path, max_steps: int, precision: float
) -> Record:
    """The fit, every policy's figures, and the paired difference from the best rule.

    In the long run, a shorter simulation first sets aside the rules that are clearly behind, if it
    is long enough for the network to settle.
    """
    policy, fit = kept_fit(stem, planner, network)
    began, rules = time.process_time(), all_rules(network, planner.horizon)
    settings = {"horizon": planner.horizon, "waits": False, "precision": precision}
    compare = partial(alp_gym.compare, network, seed=FRESH_SEED, **settings)
    screened: Mapping[str, Evaluation] = {}
    model, few = NetworkModel(network), max_steps // _SCREENING_RATIO
    if planner.horizon is None and few >= max(least_steps(model), settling_steps(model)):
        screened = compare(rules, max_steps=few)
        rules = {name: rules[name] for name in contenders(screened)}
    results = compare({OURS: policy, **rules}, max_steps=max_steps)
    best = best_of(results, rules)
    return {
        "fit": fit,
        "policies": {name: figures(result) for name, result in {**screened, **results}.items()},
        "best_rule": best,
        "difference": results.difference(OURS, best),
        "evaluation_seconds": time.process_time() - began,
    }


def in_words(result: Record) -> str:
    """The table of policies, best first, and the verdict."""
    policies, fit, best = result["policies"], result["fit"], result["best_rule"]
    rows = [
        [
            name,
            loss_in_words(one),
            percent(one["drop_share"], one["drop_half_width"]),
            percent(one["abandon_share"], one["abandon_half_width"]),
        ]
        for name, one in sorted(policies.items(), key=lambda item: item[1]["average_loss"])
    ]
    (value, error), scale = result["difference"], abs(policies[best]["average_loss"])
    verdict = f"{OURS} minus the best rule, {best}, is {with_error(value, error)}"
    if not policies[best]["stable"]:
        verdict = "No rule is stable; compare over a --horizon."
    elif not policies[OURS]["stable"]:
        verdict = f"{OURS} is unstable, and the best rule is {best}."
    else:
        share = f", or {percent(value / scale, error / scale)}" if scale else ""
        zero = "excludes" if abs(value) > error else "includes"
        verdict += f"{share}. That paired 95% interval {zero} zero."
    cost = (
        f"The fit took {fit['seconds']:.0f} s ({fit['processor_seconds']:.0f} s of processor time) "
        f"and {fit['peak_megabytes']:.0f} MB at its peak, with {fit['rounds']} rounds of "
        f"{fit['method']}. The comparison took {result['evaluation_seconds']:.0f} s of processor "
        "time."
    )
    table = markdown(["policy", "average loss", "drop share", "abandon share"], rows)
    return "\n".join([table, verdict, cost])


def main() -> None:
    """Measure one network, so that the peak memory is that of its fit, and print the result."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("network", nargs="?", metavar="NETWORK")
    which.add_argument("--line", type=int, metavar="STATIONS")
    parser.add_argument("--horizon", help="fit and compare over this time from the start")
    parser.add_argument("--time-budget", type=float, help="for the fit; by default there is none")
    parser.add_argument("--precision", type=float, default=0.005, help="as for `evaluate`")
    parser.add_argument(
        "--max-steps", type=lambda text: int(float(text)), default=2**27, help="for each policy"
    )
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    given = arguments.network
    network = reentrant(arguments.line) if given is None else alp_gym.load_network(given)
    horizon = time_or_number(arguments.horizon)
    planner = DualALP(time_budget=arguments.time_budget, horizon=horizon)
    name = network.name if given is None else Path(given).stem
    name = folder_name(name, horizon=arguments.horizon, budget=arguments.time_budget)
    settings = {"precision": arguments.precision, "max_steps": arguments.max_steps}
    folder = arguments.output / "against-rules"
    path = folder / f"{folder_name(name, **settings)}.json"  # other settings share the fit
    result = kept(path, partial(measure, network, planner, folder / name, **settings))
    print(in_words(result) if result else f"Another process is working on {name}.")


def time_or_number(text: str | None) -> float | str | None:
    """A number as a number, and a time with a unit as it is written."""
    try:
        return text and float(text)
    except ValueError:
        return text


if __name__ == "__main__":
    main()
