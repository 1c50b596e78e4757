"""From the paper's settings to features on which its program gains, on the paper's network.

    python scripts/ablation.py [--quick] [--output FOLDER]

Every finished row is kept in the folder, so a second run goes on where the first one stopped.
"""

import argparse
import json
from functools import cache
from pathlib import Path
from typing import Any

from experiment.pieces import DYNAMICS, QUICK, Scale, flat_features, network
from experiment.protocols import in_words, judge

from alp_gym.heuristics import LBFS, Longer
from alp_gym.support.storage import write_text
from planners import SubgradientALP, features

ROWS = {
    "paper": "the paper's settings",
    "scaled": "loss scaled to [0, 1]",
    "sampling": "sampling in proportion to the features",
    "products": "occupancy × hat features in place of the flat ones",
    "penalty": "H = 30",
    "hats": 'hats around a tuned rule, best validated iterate (`features="hats"`)',
    "longer": "one program on differences around LONGER",
    "lbfs": "one program on differences around LBFS",
}
"""Each row's name in the folder, and in the table. Up to H = 30, a row keeps the changes above."""


def planners(env: Any, scale: Scale) -> dict[str, SubgradientALP]:
    """The planner of each row. Features are made only when a row that needs them is fitted."""

    @cache
    def occupancies() -> tuple[Any, Any]:
        return features.occupancy(env, Longer(env)), features.occupancy(env, LBFS(env))

    def products(_: Any) -> features.Features:
        longer, lbfs = occupancies()
        return longer + lbfs + features.hat_products(env, longer) + features.hat_products(env, lbfs)

    def flat(_: Any) -> features.Features:
        longer, lbfs = occupancies()
        return longer + lbfs + flat_features(env)

    def around(rule: Any) -> Any:
        return lambda _: features.differences(env, rule(env))

    changes: dict[str, dict[str, Any]] = {
        "paper": {"features": flat, "steps": scale.steps, "reuse": 100},
        "scaled": {"scale_loss": True},
        "sampling": {"sampling": "features"},
        "products": {"features": products},
        "penalty": {"penalty": 30.0},
    }
    rows, settings = {}, {}
    for row, change in changes.items():
        settings |= change
        rows[row] = SubgradientALP.paper(**settings)
    steps = 2 * scale.steps  # the default T, at full size
    return rows | {
        "hats": SubgradientALP(features="hats", steps=steps),
        "longer": SubgradientALP(features=around(Longer), validate=False, steps=steps),
        "lbfs": SubgradientALP(features=around(LBFS), validate=False, steps=steps),
    }


def measure(env: Any, planner: SubgradientALP, scale: Scale) -> dict[str, Any]:
    """One fit: its policy's figures, and with differences the loss of μ₀ and the best feature."""
    policy = planner.fit(env)
    rounds = [line for line in policy.report.details["rounds"] if "best_feature" in line]
    return {"rounds": rounds, **judge(env, policy, (32 if rounds else 8) * scale.runs)}


def main() -> None:
    """Fit what is missing, and print the table of long-run losses and drop shares."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small network and few steps")
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    scale = QUICK if arguments.quick else Scale()
    folder = arguments.output / ("ablation-quick" if arguments.quick else "ablation")
    folder.mkdir(parents=True, exist_ok=True)
    cells: dict[str, list[str]] = {row: [] for row in arguments.rows}
    for dynamics in DYNAMICS:
        env = network(scale, dynamics)
        fitters = planners(env, scale)
        for row, entries in cells.items():
            path = folder / f"{dynamics}-{row}.json"
            if not path.exists():
                print(f"fitting {path.stem}", flush=True)
                write_text(path, json.dumps(measure(env, fitters[row], scale)))
            result = json.loads(path.read_text())
            entries.append(in_words(result["long"]))
            for line in result["rounds"]:
                entries[-1] += f"; μ₀ {line['base']:.2f}, best feature {line['best_feature']:.2f}"
    print("| change |", " | ".join(DYNAMICS), "|\n|---|---|---|")
    for row, entries in cells.items():
        print("|", " | ".join([ROWS[row], *entries]), "|")


if __name__ == "__main__":
    main()
