"""`evaluate` and `compare`."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.evaluator import Evaluator, Settings
from alp_gym.evaluation.results import Evaluation
from alp_gym.support import checks
from alp_gym.support.arrays import Seed


def evaluate(
    env: Any,
    policy: Any,
    *,
    seed: Seed = 0,
    method: str = "simulation",
    precision: float = 0.01,
    max_steps: int | None = None,
    executor: Executor | None = None,
    deterministic: bool | None = None,
    horizon: float | str | None = None,
    start: Any = None,
    waits: bool | None = None,
) -> Evaluation:
    """A policy's average loss, drop share and queue lengths, in the long run or over a horizon.

    In an environment with no known model it is the `mean_return` of an episode, which `horizon`
    may truncate. By default that takes at most 2**18 steps. In a model that says where its runs
    end, it is their `total`.

    Args:
        env: An environment, a network or a model.
        policy: One of the project's policies, a callable from an observation to an action, an
            object with `predict` or `probabilities`, or a Stable-Baselines3 agent. It must decide
            from the observation alone.
        seed: The simulation's seed. No planner's fit uses the same numbers, even for this seed.
        method: "simulation", or "exact" to solve for the stationary distribution.
        precision: Simulate until the 95% half-width is this share of the loss, and every other
            figure has settled.
        max_steps: Stop before exceeding this many steps: by default 2**29 for the compiled
            simulator (2**27 with pools, shared queues or waits), 2**26 for a `CompiledModel` with a
            compiled policy, and 2**20 for outside policies and models.
        executor: Where to run the compiled simulator, if not on this machine's cores.
        deterministic: True takes the most probable action, and False draws one, in both methods.
            By default an agent, or an object that has only `predict`, is greedy, and a policy with
            `probabilities` draws. A plain function is always called as it is.
        horizon: Average over so much time from the start, and not in the long run. In discrete time
            and in other models it is a number of steps; with `math.inf`, runs go on until they are
            absorbed. The result's `total` is the sum over it.
        start: With a horizon, the observation to begin in, if not the model's own start; or a time
            of the schedules, such as "9:00". For both, write the horizon as "7 h from 9:00".
        waits: Whether to follow each job of a network, for `waits` and `end_to_end`. It is slower.
            By default it is done where jobs must be followed anyway, or a `target_wait` is set.
    """
    options = seed, method, precision, max_steps, executor, deterministic, horizon, start, waits
    return Evaluator(env).compare({"the policy": policy}, Settings(*options))["the policy"]


def compare(
    env: Any,
    policies: Mapping[str, Any],
    *,
    seed: Seed = 0,
    method: str = "simulation",
    precision: float = 0.01,
    max_steps: int | None = None,
    executor: Executor | None = None,
    deterministic: bool | None = None,
    horizon: float | str | None = None,
    start: Any = None,
    waits: bool | None = None,
) -> Comparison:
    """`evaluate` for several named policies, on common random numbers."""
    if not isinstance(policies, Mapping) or not policies:
        raise checks.wrong("policies", policies, "a mapping from names to policies")
    options = seed, method, precision, max_steps, executor, deterministic, horizon, start, waits
    return Evaluator(env).compare(policies, Settings(*options))
