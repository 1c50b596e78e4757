"""What the fits to an environment's episodes share: the choice of a policy, and its report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.episodes.copies import Environment
from alp_gym.episodes.policy import EpisodePolicy, player_of
from alp_gym.episodes.spaces import Spaces
from alp_gym.evaluation.episodes import outcomes_of, summary_of
from alp_gym.evaluation.results import Evaluation
from planners.common.fitting import Fit

_EPISODES = 8, 512
"""The fewest and the most episodes that judge a policy."""


def judged(
    environment: Environment, policies: Sequence[Any], fit: Fit, steps: float, length: float
) -> list[Evaluation]:
    """Each policy's figures over about so many steps, in episodes of about this length. All meet
    the same seeds, which no update has used."""
    count = int(np.clip(steps / length, *_EPISODES))
    seeds = fit.streams("referee").integers(2**31, size=count).tolist()
    players = [player_of(one, environment.spaces, fit.streams("draws")) for one in policies]
    return [summary_of(outcomes_of(environment, player, seeds)) for player in players]


def versions(policy: EpisodePolicy) -> list[EpisodePolicy]:
    """The policy acting greedily, and by its own probabilities."""
    return [replace(policy, greedy=greedy) for greedy in (True, False)]


def uniform_policy(spaces: Spaces) -> EpisodePolicy:
    """A random choice among the open actions, or within a box."""
    layer = [
        np.zeros((spaces.inputs, spaces.outputs), np.float32),
        np.zeros(spaces.outputs, np.float32),
    ]
    return EpisodePolicy(spaces, np.zeros(1), np.ones(1), 0.0, [layer], "hinge", greedy=False)
