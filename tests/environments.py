"""Small Gymnasium environments, as users write them."""

from typing import ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

ANSWERS = {
    "discrete": (spaces.Discrete(3, start=-1), [1, -1, 0]),
    "several": (spaces.MultiDiscrete([2, 3]), [[0, 2], [1, 0], [1, 1]]),
    "binary": (spaces.MultiBinary(2), [[0, 1], [1, 0], [1, 1]]),
    "whole": (spaces.Box(0, 8, (1,), np.int16), [[0], [8], [3]]),
    "real": (spaces.Box(-2.0, 6.0, (1,)), [[-2.0], [4.5], [1.0]]),
}


class Quiz(gym.Env):
    """Four questions, each with the reward 1 less its distance from the answer. So 4 is best."""

    metadata: ClassVar = {"render_modes": []}
    observation_space = spaces.Dict(question=spaces.Discrete(3), noise=spaces.Box(0, 1e3, (2,)))

    def __init__(self, kind="discrete"):
        self.action_space, self.answers = ANSWERS[kind]

    def _ask(self):
        self.question = int(self.np_random.integers(3))
        return {"question": self.question, "noise": 1e3 * self.np_random.random(2, np.float32)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = 4
        return self._ask(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward = 1 - np.abs(np.subtract(action, self.answers[self.question])).sum()
        self.left -= 1
        return self._ask(), float(reward), self.left == 0, False, {}


class Barred(Quiz):
    """The answer 1 is barred, so the best return is 4 × 2/3."""

    def action_masks(self):
        return np.array([True, True, False])

    def step(self, action):
        assert action != 1
        return super().step(action)


class Shown(gym.ObservationWrapper):
    """The mask is in the observation, and nowhere else."""

    def __init__(self):
        super().__init__(Quiz())
        mask = spaces.MultiBinary(3)
        self.observation_space = spaces.Dict(action_mask=mask, rest=self.observation_space)

    def observation(self, observation):
        return {"action_mask": np.array([1, 1, 0], np.int8), "rest": observation}

    def step(self, action):
        assert action != 1
        return super().step(action)


class Unseeded(Quiz):
    """It draws from numpy's global generator, so two copies with one seed differ."""

    def _ask(self):
        self.np_random = np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002
        return super()._ask()


class Patience(gym.Env):
    """Stopping gains 2 at once. Each step of waiting gains 1, and nothing else ends an episode."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 1.0 + action, bool(action), False, {}


gym.register("Quiz-v0", Quiz)
