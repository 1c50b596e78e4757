"""The mean total of an episode: in an environment with no known model, or a model whose runs end.

Every policy plays the same seeds. The episodes double until each interval is narrow enough.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from alp_gym.episodes.copies import Environment, Player
from alp_gym.episodes.policy import player_of
from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.estimate import BATCHES
from alp_gym.evaluation.results import Evaluation, summarise
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import LOSS, STATE, Measures
from alp_gym.policies.base import Policy
from alp_gym.simulate.batched import ModelSimulator, play_to_the_end
from alp_gym.support.arrays import Floats, chunks

BUDGET = 2**18
"""The default limit on a policy's steps in an environment. It plays one episode for each batch
regardless."""
_FEWEST = 4 * BATCHES
"""With fewer episodes, a narrow interval may only mean that a rare outcome has not come yet."""
_AT_ONCE = 2048

Play = Callable[[Sequence[int]], Floats]
"""Gives the outcomes of one policy's episodes, one for each of some seeds."""


def outcomes_of(environment: Environment, player: Player, seeds: Sequence[int]) -> Floats:
    """`(episodes, 3)`: each one's total loss, its steps, and 1 if it was truncated."""
    played = environment.play(player, seeds)
    return np.vstack([np.column_stack([-one.rewards.sum(axis=0), *one[1:]]) for one in played])


def summary_of(outcomes: Floats) -> Evaluation:
    """The evaluation of some episodes. Its loss is minus the return."""
    losses, steps, truncated = outcomes.T
    measures, total = Measures({LOSS: [None], STATE: []}), int(steps.sum())
    result = summarise(measures, losses[:, None], skewed=True, method="simulation", steps=total)
    return replace(result, episodes=len(losses), truncated_share=float(truncated.mean()))


def compare_in_environment(
    environment: Environment,
    policies: Mapping[str, Any],
    deterministic: bool | None,
    seed: int,
    precision: float,
    budget: int | None,
) -> Comparison:
    """`compare`, with its arguments checked."""
    plays: dict[str, Play] = {}
    for name, policy in policies.items():
        draws = np.random.default_rng([seed, 1])
        player = player_of(policy, environment.spaces, draws, deterministic)
        plays[name] = partial(outcomes_of, environment, player)
    return _compare(plays, policies, seed, precision, budget or BUDGET, environment.horizon)


def compare_to_the_end(
    model: BaseModel,
    policies: Mapping[str, Policy],
    seed: int,
    precision: float,
    budget: int | None,
) -> Comparison:
    """The same in a model whose runs end."""

    def play(policy: Policy, seeds: Sequence[int]) -> Floats:
        parts = (seeds[part] for part in chunks(len(seeds), _AT_ONCE))
        return np.vstack([play_to_the_end(model, policy, len(own), own[0]) for own in parts])

    plays: dict[str, Play] = {name: partial(play, policy) for name, policy in policies.items()}
    return _compare(plays, policies, seed, precision, budget or ModelSimulator.budget, None)


def _compare(
    plays: Mapping[str, Play],
    policies: Mapping[str, Any],
    seed: int,
    precision: float,
    budget: int,
    horizon: int | None,
) -> Comparison:
    rng, count = np.random.default_rng(seed), 0
    outcomes = {name: np.zeros((0, 3)) for name in plays}
    while True:
        seeds = rng.integers(2**31, size=count or BATCHES).tolist()
        count += len(seeds)
        outcomes = {name: np.vstack([outcomes[name], play(seeds)]) for name, play in plays.items()}
        results = {name: summary_of(own) for name, own in outcomes.items()}
        narrow = {
            name: count >= _FEWEST and one.half_width <= precision * abs(one.average_loss)
            for name, one in results.items()
        }
        most_steps = max(count, *(one.steps for one in results.values()))
        if all(narrow.values()) or 2 * most_steps > budget:
            break
    for name, result in results.items():
        results[name] = replace(result, converged=narrow[name], horizon=horizon)
    batches = {name: own[:, 0].reshape(BATCHES, -1).mean(axis=1) for name, own in outcomes.items()}
    reports: Any = {name: getattr(policy, "report", None) for name, policy in policies.items()}
    return Comparison(
        results,
        {name: tuple(means.tolist()) for name, means in batches.items()},
        fit_seconds={name: one.seconds for name, one in reports.items() if hasattr(one, "seconds")},
    )
