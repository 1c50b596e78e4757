"""`DualALP` beside PPO at equal time, on environments of which only `reset` and `step` are known.

    pip install --no-deps or-gymnasium
    python scripts/other_environments.py [ID ...] [--seconds 30] [--output FOLDER]

PPO is shown at the best of `PPO_SETTINGS`, each of which gets the whole time. That is chosen on the
episodes of the table itself, which favours it. Results are kept as they come, and several copies of
the script may share the work.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from keeping import FRESH_SEED, Record, kept, show_and_keep
from scipy import optimize

import alp_gym
from alp_gym.evaluation.results import half_width
from alp_gym.support.text import with_error
from planners import DualALP, SB3Baseline

DEVELOPED_ON = (
    *("CartPole-v1", "Acrobot-v1", "InvManagement-v0", "Newsvendor-v0"),
    *("Knapsack-v0", "Knapsack-v3", "BinPacking-v0"),
)
HELD_OUT = "InvManagement-v1", "Knapsack-v1", "Knapsack-v2", "BinPacking-v2", "BinPacking-v4"
PPO_SETTINGS = {
    "defaults": {},
    "fast": {"learning_rate": 3e-3, "ent_coef": 0.01},
    "patient": {"gamma": 0.999, "learning_rate": 3e-4, "n_epochs": 10, "ent_coef": 0.0},
}
Rule = Callable[[Any], Any]
"""Gives an action for an unwrapped environment, all of which it may look at."""


def made(name: str) -> Any:
    """The environment. A knapsack draws its items with no seed, so they are drawn again."""
    source = "" if name in gym.registry else "or_gymnasium:"
    env = gym.make(source + name, disable_env_checker=True)
    own: Any = env.unwrapped
    rng = np.random.default_rng(0)
    for key, ends in {
        "item_weights": (1, 100),
        "item_values": (0, 100),
        "item_limits_init": (1, 10),
    }.items():
        if hasattr(own, key):
            getattr(own, key)[:] = rng.integers(*ends, own.N)
    if name == "Knapsack-v3":
        own.item_probs = own.item_limits_init / own.item_limits_init.sum()
    return env


def _returns(env: Any, rule: Rule, seeds: range) -> np.ndarray:
    totals = np.zeros(len(seeds))
    for k, seed in enumerate(seeds):
        env.reset(seed=seed)
        ended = False
        while not ended:
            _, reward, terminated, truncated, _ = env.step(rule(env.unwrapped))
            totals[k], ended = totals[k] + reward, terminated or truncated
    return totals


def _best_fit(own: Any) -> int:
    """The fullest open bin in which the item fits, or else a new one."""
    levels = np.flatnonzero(own.bin_levels)
    return int(max(levels[levels + own.item_size <= own.bin_capacity], default=0))


def _above_ratio(ratio: float, own: Any) -> int:
    weight, value = own.item_weights[own.current_item], own.item_values[own.current_item]
    return int(value >= ratio * weight and own.current_weight + weight <= own.max_weight)


def _best_packing(own: Any) -> float:
    """The optimum of a knapsack whose items are all known."""
    own.reset()
    limits = optimize.Bounds(0, getattr(own, "item_limits", np.inf))
    weight = optimize.LinearConstraint(own.item_weights, ub=own.max_weight)
    return -optimize.milp(-own.item_values, integrality=1, bounds=limits, constraints=weight).fun


def _families(name: str) -> tuple[str, list[Rule]]:
    """The name of the usual rule, and that rule at each of its settings."""
    if name.startswith("BinPacking"):
        return "best fit", [_best_fit]
    if name.startswith("InvManagement"):
        grid = itertools.product(range(60, 101, 10), range(140, 241, 20), range(240, 441, 40))
        return "echelon base stocks", [partial(_base_stocks, np.array(one)) for one in grid]
    if name.startswith("Newsvendor"):
        shares = np.arange(0.5, 1.0, 0.05)
        return "a constant order", [partial(lambda s, own: [s * own.mu], one) for one in shares]
    return "a least value per weight", [partial(_above_ratio, one) for one in np.arange(1, 5, 0.25)]


def _base_stocks(levels: np.ndarray, own: Any) -> Any:
    """Each stage orders up to its echelon level, as far as its supplier can deliver."""
    now = own.period
    position = np.cumsum(own.I[now] + own.T[now] - own.B[now - 1, :-1] * (now > 0))
    most = np.minimum(own.supply_capacity, np.append(own.I[now, 1:], np.inf))
    return np.clip(levels - position, 0, most)


def beside(name: str) -> Record:
    """A known level, an optimum, or the usual rule at its best settings on other seeds."""
    env = made(name)
    if env.spec.reward_threshold is not None:
        return {"words": f"solved at {env.spec.reward_threshold:g}"}
    if name in ("Knapsack-v0", "Knapsack-v1", "Knapsack-v2"):
        return {"words": f"optimum {_best_packing(env.unwrapped):.0f}"}
    label, rules = _families(name)
    tuning = range(10_000, 10_000 + 4_000 // len(rules))
    totals = _returns(
        env, max(rules, key=lambda one: _returns(env, one, tuning).mean()), range(1000)
    )
    return {"words": f"{label} {with_error(totals.mean(), half_width(totals))}"}


def fitted(name: str, planner: Any) -> Record:
    """The return of a planner's policy. All policies meet the same fresh seeds."""
    policy = planner.fit(env := made(name))
    result = alp_gym.evaluate(env, policy, seed=FRESH_SEED, precision=1e-4, max_steps=2**16)
    figures = {"return": result.mean_return, "half_width": result.half_width}
    return figures | {"seconds": policy.report.seconds, "steps": policy.report.details["steps"]}


def main() -> None:
    """Fit on the environments that were named, or on all, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="ID")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--output", type=Path, default=Path("results/environments"))
    arguments, rows = parser.parse_args(), []
    seconds, folder = arguments.seconds, arguments.output / f"{arguments.seconds:g}"
    planners = {k: SB3Baseline(time_budget=seconds, settings=v) for k, v in PPO_SETTINGS.items()}
    planners["dual"] = DualALP(time_budget=seconds)
    for name in arguments.names or DEVELOPED_ON + HELD_OUT:
        known = kept(folder / f"{name}.json", partial(beside, name))
        found: Any = {
            label: kept(folder / f"{name}-{label}.json", partial(fitted, name, planner))
            for label, planner in planners.items()
        }
        if known and all(found.values()):
            cells = {k: with_error(one["return"], one["half_width"]) for k, one in found.items()}
            best = max(PPO_SETTINGS, key=lambda label: found[label]["return"])
            rows.append([name, cells["dual"], f"{cells[best]} ({best})", known["words"]])
    show_and_keep(
        folder / "other-environments.csv", ["environment", "`DualALP`", "PPO", "beside"], rows
    )


if __name__ == "__main__":
    main()
