"""SB3Baseline on the paper's network.

python scripts/deep_rl.py search    the short search behind its defaults
python scripts/deep_rl.py seeds     three seeds, with the search's time and with ten times as much
"""

import sys

import gymnasium as gym

import alp_gym
from planners import SB3Baseline

TRIALS = [
    ("ppo", {"gae_lambda": 0.9}),
    ("ppo", {"gae_lambda": 0.98}),
    ("ppo", {"gae_lambda": 0.98, "gamma": 0.9995}),
    ("ppo", {"gae_lambda": 0.98, "learning_rate": 3e-4}),
    ("masked-ppo", {"gae_lambda": 0.98}),
    ("dqn", {}),
]
SECONDS = 25


def show(planner: SB3Baseline) -> None:
    """Fit, and print the loss on fresh runs."""
    env = gym.make("RybkoStolyar-v0")
    policy = planner.fit(env)
    result = alp_gym.evaluate(env, policy, max_steps=2**24)
    print(
        f"{planner.algorithm} {planner.settings}, seed {planner.seed}, {planner.time_budget} s: "
        f"{result.average_loss:.2f} ± {result.half_width:.2f}, drop share "
        f"{result.drop_share:.1%}, {policy.report.details['steps']:,} steps",
        flush=True,
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["search"]:
        for name, settings in TRIALS:
            show(SB3Baseline(algorithm=name, seed=100, time_budget=SECONDS, settings=settings))
    elif sys.argv[1:] == ["seeds"]:
        for seconds in (SECONDS, 10 * SECONDS):
            for seed in range(3):
                show(SB3Baseline(seed=seed, time_budget=seconds))
    else:
        sys.exit(__doc__)
