"""From the paper's method to DualALP one change at a time, on 30,976 states."""

from typing import Any

import gymnasium as gym

import alp_gym
from alp_gym.heuristics import LBFS, Longer
from planners import DualALP, SubgradientALP, features


def steps(env: Any) -> dict[str, Any]:
    """Each planner differs from the one before in the way that its name says."""
    rules = features.occupancy(env, Longer(env)), features.occupancy(env, LBFS(env))
    flat = features.bands(env, [(low, low + 4) for low in range(1, 50, 5)])
    flat += features.boxes(env, [(0, 10), (11, 20), (21, 25)])
    tilts = features.hat_products(env, rules[0]) + features.hat_products(env, rules[1])
    changes: dict[str, dict[str, Any]] = {
        "the paper's settings": {"features": rules[0] + rules[1] + flat},
        "loss scaled to [0, 1]": {"scale_loss": True},
        "sampling in proportion to the features": {"sampling": "features"},
        "occupancy × hat features": {"features": rules[0] + rules[1] + tilts},
        "H = 30": {"penalty": 30.0},
    }
    planners: dict[str, Any] = {}
    settings: dict[str, Any] = {"reuse": 100}
    for name, change in changes.items():
        settings |= change
        planners[name] = SubgradientALP.paper(**settings)
    return planners | {
        "μ₀ a tuned rule, best validated iterate (the default)": SubgradientALP(),
        "balance against test functions, with one mirror step": DualALP(rounds=1),
        "re-centred after each step (DualALP)": DualALP(),
    }


if __name__ == "__main__":
    for dynamics in ("conserving", "literal"):
        env = gym.make("RybkoStolyar-v0", buffers=(15, 10, 10, 15), dynamics=dynamics)
        for name, planner in steps(env).items():
            result = alp_gym.evaluate(env, planner.fit(env), method="exact")
            print(
                f"{dynamics}, {name}: {result.average_loss:.2f}, "
                f"drop share {result.drop_share:.1%}",
                flush=True,
            )
