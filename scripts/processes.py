"""`DualALP` on the business processes of Middelhuis and others, beside their published figures.

    python scripts/processes.py [NAME ...] [--seconds 180] [--output FOLDER]

Their protocol is the mean time in the system over 5,000 hours from an empty network, in which a job
that is not done counts with its time so far. The fit is for the long run. Results are kept as they
come, and several copies of the script may share the work.
"""

import argparse
from functools import partial
from pathlib import Path

from keeping import FRESH_SEED, Record, figures, kept, loss_in_words, markdown

import alp_gym
from alp_gym.heuristics import Rule
from planners import DualALP

PUBLISHED = {
    "composite": ("69.7 ± 3.5", "64.7 ± 2.6"),
    "reversed": ("70.0 ± 3.7", "61.5 ± 1.5"),
    "all-parallel": ("29.3 ± 1.7", "23.8 ± 1.0"),
}
"""Their FIFO and their best, PPO, from the outputs that are stored in their repository."""


def measure(name: str, seconds: float) -> Record:
    """The losses of a fit and of oldest job first, on the same jobs."""
    policy = DualALP(time_budget=seconds).fit(name)
    policies = {"fit": policy, "rule": Rule(name, "oldest job first")}
    runs = {"horizon": 5000, "precision": 0, "max_steps": 2**25}
    results = alp_gym.compare(name, policies, seed=FRESH_SEED, **runs)
    return {"seconds": policy.report.seconds} | {k: figures(one) for k, one in results.items()}


def main() -> None:
    """Fit the processes that were named, or all, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", choices=[*PUBLISHED, []], metavar="NAME")
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--output", type=Path, default=Path("results/processes"))
    arguments, rows = parser.parse_args(), []
    for name in arguments.names or PUBLISHED:
        path = arguments.output / f"{name}-{arguments.seconds:g}.json"
        if found := kept(path, partial(measure, name, arguments.seconds)):
            fifo, best = PUBLISHED[name]
            fit, rule = loss_in_words(found["fit"]), loss_in_words(found["rule"])
            rows.append([f"`{name}`", fit, f"{found['seconds']:.0f} s", best, rule, fifo])
    header = ["network", "`DualALP`", "fit", "their PPO", "oldest job first", "their FIFO"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
