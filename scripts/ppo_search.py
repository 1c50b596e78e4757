"""The short search behind SB3Baseline's defaults, on the paper's network."""

import sys

import gymnasium as gym

import alp_gym
from planners import SB3Baseline

TRIALS = [
    ("ppo", {}),
    ("ppo", {"gamma": 0.9995}),
    ("ppo", {"gae_lambda": 0.9}),
    ("ppo", {"learning_rate": 3e-3}),
    ("masked-ppo", {}),
    ("dqn", {}),
]

if __name__ == "__main__":
    env = gym.make("RybkoStolyar-v0")
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 25
    for algorithm, settings in TRIALS:
        planner = SB3Baseline(algorithm=algorithm, seed=100, time_budget=seconds, settings=settings)
        policy = planner.fit(env)
        result = alp_gym.evaluate(env, policy, max_steps=2**24)
        print(
            f"{algorithm} {settings}: {result.average_loss:.2f} ± {result.half_width:.2f}, "
            f"drop share {result.drop_share:.1%}, {policy.report.details['steps']:,} steps",
            flush=True,
        )
