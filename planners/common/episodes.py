"""What the fits to an environment's episodes share: the choice of a policy, and its report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.episodes.copies import EndlessError, Environment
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
    the same seeds, which no update has used. One that never ends an episode has an infinite loss,
    as a greedy policy may in an environment with no time limit."""
    count = int(np.clip(steps / length, *_EPISODES))
    seeds, results = fit.streams("referee").integers(2**31, size=count).tolist(), []
    for policy in policies:
        player = player_of(policy, environment.spaces, fit.streams("draws"))
        try:  # one episode comes alone, so that this shows soon
            parts = [outcomes_of(environment, player, own) for own in (seeds[:1], seeds[1:])]
            results.append(summary_of(np.vstack(parts)))
        except EndlessError:
            if policy is policies[-1] and all(math.isinf(one.average_loss) for one in results):
                raise
            results.append(replace(summary_of(np.zeros((2, 3))), average_loss=math.inf))
    return results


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
