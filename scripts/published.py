"""DualALP on published networks, beside the published figures.

    python scripts/published.py [NAME ...] [--time-budget SECONDS] [--output FOLDER] [--table]
                                [--scheduler ADDRESS]
    python scripts/published.py bounds [NAME ...]

The first form fits DualALP with its defaults, by default to the six criss-cross networks and the
30 published re-entrant lines. The names `criss-cross` and `lines` stand for those groups. Each
policy and result is kept in the folder, so a second run goes on where the first one stopped, and
two processes that run the same command share the work. With a scheduler, each network is one job on
that Dask cluster. The second form finds the lower bounds.
"""

import argparse
import math
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

from keeping import (
    FRESH_SEED,
    Record,
    figures,
    folder_name,
    keep_all,
    kept_fit,
    loss_in_words,
    markdown,
    measured,
    read,
    show_and_keep,
    write_data,
)

import alp_gym
from alp_gym import Network
from alp_gym.evaluation.results import Evaluation
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from planners import DualALP, ExactSolver
from planners.bound import lower_bound

SOURCES = {
    "Che": 'Che, Dong and Namkoong, "Differentiable Discrete Event Simulation for Queuing Network '
    'Control" (2024), the better of their PATHWISE and their PPO',
    "Baek": 'Baek, "LLMs Can Design Near-Optimal OR Algorithms", tuned pressure rules',
}
PUBLISHED = {
    "Che": {
        "reentrant-{}": (13.6, 22.0, 29.7, 36.2, 45.7, 52.8, 60.2, 67.7, 77.8),
        "re-reentrant-{}": (13.7, 21.6, 29.8, 36.2, 45.6, 51.4, 59.8, 68.4, 75.5),
        "reentrant-{}-hyper": (29.9, 45.6, 61.1, 76.9, 91.5, 108.0),
        "re-reentrant-{}-hyper": (30.7, 43.4, 58.9, 73.8, 92.1, 104.2),
    },
    "Baek": {"reentrant-{}": (13.86, 21.27, 29.37, 36.8, 42.9, 55.07)},
}
"""Each source's losses on a family of lines, from two stations up."""
CRISS_CROSS = {
    "criss-cross-il": (0.671, 0.671),
    "criss-cross-bl": (0.843, 0.844),
    "criss-cross-im": (2.084, 2.084),
    "criss-cross-bm": (2.829, 2.833),
    "criss-cross-ih": (9.970, 10.014),
    "criss-cross-bh": (15.228, 15.353),
}
"""The optimum and PPO's loss, from Dai and Gluzman, "Queueing Network Controls via Deep
Reinforcement Learning" (2020)."""
BOUNDED = ["single-queue", "tandem", "n-model", *CRISS_CROSS]
BOUNDED += [f"reentrant-{stations}" for stations in range(2, 8)]

EVENTS, RUNS = 200_000, 128
"""The protocol of Che, Dong and Namkoong. They take 100 runs, and `evaluate` a power of two."""
LONG_RUN_SECONDS = 14.0
_PILOT_STEPS, _CRISS_CROSS_STEPS = 2**21, 2**29


class Cell(NamedTuple):
    """A published loss, and the key of its source."""

    loss: float
    source: str


def lowest_published() -> dict[str, Cell]:
    """For each line, the lowest loss that any of the sources gives."""
    cells: dict[str, list[Cell]] = {}
    for source, families in PUBLISHED.items():
        for family, losses in families.items():
            for stations, loss in enumerate(losses, 2):
                cells.setdefault(family.format(stations), []).append(Cell(loss, source))
    return {name: min(found) for name, found in cells.items()}


LINES = lowest_published()


def time_of_events(network: Network, events: int) -> float:
    """The mean time that so many arrivals and completions take, once the network has settled."""
    arrivals = sum(queue.arrival for queue in network.queues)
    return events / float(arrivals + offered_load(network).throughput.sum())


def long_run(network: Network, policy: Policy) -> Evaluation:
    """A long evaluation: on a line, of as many steps as take about `LONG_RUN_SECONDS`."""
    evaluate = partial(alp_gym.evaluate, network, policy, seed=FRESH_SEED, precision=0)
    if network.name in CRISS_CROSS:  # the gaps to their optima are small, and their steps cheap
        return evaluate(max_steps=_CRISS_CROSS_STEPS)
    with warnings.catch_warnings(action="ignore"):  # the pilots are too short to settle
        evaluate(max_steps=2**12)  # this one compiles
        began = time.process_time()
        evaluate(max_steps=_PILOT_STEPS)
    affordable = _PILOT_STEPS * LONG_RUN_SECONDS / (time.process_time() - began)
    return evaluate(max_steps=2 ** round(math.log2(affordable)))


def from_empty(network: Network, policy: Policy) -> Evaluation:
    """The published protocol, with each run ended by the clock and not by a count of events."""
    horizon = time_of_events(network, EVENTS)
    steps = RUNS * math.ceil(horizon * NetworkModel(network).table.step_rate + 1)
    return alp_gym.evaluate(
        network, policy, seed=FRESH_SEED, precision=0, max_steps=steps, horizon=horizon
    )


def measure(name: str, planner: DualALP, folder: Path) -> Record:
    """One network's fit and evaluations. A criss-cross network also gets its optimum."""
    network = alp_gym.load_network(name)
    policy, fit = kept_fit(folder / name, planner, network)
    began = time.process_time()
    result = {"fit": fit, "long_run": figures(long_run(network, policy))}
    if name in LINES:
        result["from_empty"] = figures(from_empty(network, policy))
    result["evaluation_seconds"] = time.process_time() - began
    if name in CRISS_CROSS:
        result["optimum"] = ExactSolver(tolerance=5e-4).fit(network).report.average_loss
    return result


def criss_cross_table(results: dict[str, Record]) -> str:
    """DualALP beside our optimum and the published figures."""
    header = "network", "fit (s)", "`DualALP`", "our optimum", "published optimum", "published PPO"
    rows = [
        [
            f"`{name}`",
            f"{one['fit']['seconds']:.0f}",
            loss_in_words(one["long_run"]),
            *(f"{loss:.3f}" for loss in (one["optimum"], *CRISS_CROSS[name])),
        ]
        for name, one in results.items()
    ]
    return markdown(header, rows)


def line_table(results: dict[str, Record], data: Path) -> str:
    """The mean gains over the published cells. The file of `data` gets a row for each line."""
    protocols = {"long_run": "In the long run", "from_empty": "From empty"}

    def gain(name: str, protocol: str) -> tuple[float, float]:
        result, published = results[name][protocol], LINES[name].loss
        return 1 - result["average_loss"] / published, result["half_width"] / published

    rows = []
    for name, one in results.items():
        fit, cell = one["fit"], LINES[name]
        rule = f"{loss_in_words(fit['starts'][fit['start']])} ({fit['start']})"
        row = [f"`{name}`", f"{fit['seconds']:.0f}", rule, f"{cell.loss} ({cell.source})"]
        for protocol in protocols:
            row += [loss_in_words(one[protocol]), f"{gain(name, protocol)[0]:.1%}"]
        rows.append(row)
    header = (
        "network",
        "fit (s)",
        "best rule",
        "published",
        "long run",
        "gain",
        "from empty",
        "gain from empty",
    )
    write_data(data, header, rows)
    lines = []
    for protocol, words in protocols.items():
        gains = [gain(name, protocol) for name in results]
        # The cells share their seed, so their errors may add, and the mean of them covers that.
        mean, error = map(statistics.fmean, zip(*gains, strict=True))
        lines.append(
            f"{words}, the mean gain is {mean:.1%} ± {error:.1%}, and the whole interval is below "
            f"the published figure in {sum(value > width for value, width in gains)} of "
            f"{len(gains)} cells."
        )
    lines += [
        "",
        "Intervals are 95%. The queues are unbounded, so nothing is dropped. The best rule's loss "
        f'is from the fit\'s own runs, and the others are from fresh ones. "From empty" is {RUNS} '
        f"runs with no warm-up, each over the time that {EVENTS:,} events take on average; the "
        "published protocol is 100 runs of that many events.",
        *(f"{key}: {source}." for key, source in SOURCES.items()),
    ]
    return "\n".join(lines)


def bounds(name: str) -> Record:
    """The quadratic bound, and the full one with its processor time. Both are rounded down."""
    model = NetworkModel(alp_gym.load_network(name))
    quadratic, began = lower_bound(model, seconds=0), time.process_time()
    full = lower_bound(model)
    return {
        "network": name,
        "quadratic bound": math.floor(1000 * quadratic) / 1000,
        "our bound": math.floor(1000 * full) / 1000,
        "processor seconds": round(time.process_time() - began, 1),
    }


def main() -> None:
    """Measure what is missing, and print the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", default=["criss-cross", "lines"])
    parser.add_argument("--time-budget", type=float, help="for each fit; by default there is none")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--scheduler", help="the address of a Dask cluster, to fit there")
    parser.add_argument("--table", action="store_true", help="only print what is done so far")
    arguments = parser.parse_args()
    if arguments.names[0] == "bounds":
        folder, names = arguments.output / "bounds", arguments.names[1:] or BOUNDED
        found = [measured(folder / f"{name}.json", partial(bounds, name)) for name in names]
        rows = [list(one.values()) for one in found]
        show_and_keep(folder / "lower-bounds.csv", list(found[0]), rows)
        return
    groups = {"criss-cross": CRISS_CROSS, "lines": LINES}
    names = [name for given in arguments.names for name in groups.get(given, [given])]
    if unknown := [name for name in names if name not in LINES and name not in CRISS_CROSS]:
        parser.error(f"{unknown[0]} has no published figure; try scripts/against_rules.py")
    folder = arguments.output / folder_name("published", budget=arguments.time_budget)
    planner = DualALP(time_budget=arguments.time_budget)
    paths = {name: folder / f"{name}.json" for name in names}
    if not arguments.table:
        work = {paths[name]: partial(measure, name, planner) for name in names}
        keep_all(work, arguments.scheduler)
    done = {name: result for name, path in paths.items() if (result := read(path))}
    of_lines = partial(line_table, data=folder / "re-entrant-lines.csv")
    for group, table in ((CRISS_CROSS, criss_cross_table), (LINES, of_lines)):
        if results := {name: one for name, one in done.items() if name in group}:
            print(table(results))
    if missing := [name for name in names if name not in done]:
        print(f"Not yet done: {', '.join(missing)}.")


if __name__ == "__main__":
    main()
