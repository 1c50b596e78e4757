"""`DualALP` on Topaloglu's airline problems, beside the rule and the bound of his relaxation.

    python scripts/airline.py FILE ... [--seconds 180] [--output FOLDER]

His files are at https://github.com/Steve-Shao/LagrangianRelaxationNRM. Each is fitted from a
uniform choice, and from the rule. Results are kept as they come, and several copies of the script
may share the work.
"""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from keeping import FRESH_SEED, Record, kept, show_and_keep

import alp_gym
from alp_gym.problems import Airline
from alp_gym.support.text import with_error
from planners import DualALP


class WithoutRules(Airline):
    """The same problem, of which a fit knows no rule."""

    rules: Mapping[str, Any] = {}


def measure(path: Path, kind: type[Airline], seconds: float) -> Record:
    """The revenues of a fit and of the rule, and their difference on the same requests."""
    policy, airline = DualALP(time_budget=seconds).fit(kind(path)), Airline(path)
    policies = {"fit": policy, "rule": airline.rules["Lagrangian relaxation"]}
    results = alp_gym.compare(airline, policies, seed=FRESH_SEED, precision=0, max_steps=2**23)
    revenues = {name: (one.mean_return, one.half_width) for name, one in results.items()}
    gain = [100 * one / revenues["rule"][0] for one in results.difference("rule", "fit")]
    return revenues | {"gain": gain, "bound": airline.upper_bound, "seconds": policy.report.seconds}


def main() -> None:
    """Fit each file twice, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--output", type=Path, default=Path("results/airline"))
    arguments, rows = parser.parse_args(), []
    folder = arguments.output / f"{arguments.seconds:g}"
    for path in arguments.files:
        name = path.name.removesuffix(".gz").removesuffix(".txt")
        fits: Any = [
            kept(
                folder / f"{name}-{kind.__name__}.json",
                partial(measure, path, kind, arguments.seconds),
            )
            for kind in (WithoutRules, Airline)
        ]
        if all(fits):
            gains = ["{:+.2f}% ± {:.2f}%".format(*one["gain"]) for one in fits]
            known = f"{fits[0]['bound']:.0f}", with_error(*fits[0]["rule"])
            rows.append([name, *known, with_error(*fits[0]["fit"]), *gains])
    header = "instance", "bound", "rule", "no start", "its gain", "gain from the rule"
    show_and_keep(folder / "airline.csv", header, rows)


if __name__ == "__main__":
    main()
