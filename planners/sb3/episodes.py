"""An environment's copies as Stable-Baselines3 trains in them, and the agent as our policy.

The agent sees flattened observations, and gives the picks of `alp_gym.episodes.spaces`. Its
observations and rewards are normalised, as the library advises.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from alp_gym.episodes.copies import Environment
from alp_gym.episodes.policy import EpisodePolicy
from alp_gym.episodes.spaces import Spaces
from alp_gym.support.arrays import Bools, Floats
from planners.sb3.training import Agent

_COPIES, _WIDEST_PICK = 16, 6.0
_PPO = {"n_steps": 128, "batch_size": 256, "n_epochs": 5, "gae_lambda": 0.95, "ent_coef": 0.003}
GAMMA = 0.99
"""The discount with which an agent trains. It is judged by the plain total."""


class _InPicks(gym.Env[Any, Any]):
    def __init__(self, environment: Environment) -> None:
        self._environment, self._copy = environment, environment.new_copy()
        spaces = environment.spaces
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (spaces.inputs,), np.float32)
        if spaces.is_box:
            self.action_space = gym.spaces.Box(-_WIDEST_PICK, _WIDEST_PICK, (spaces.entries,))
        elif spaces.entries == 1:
            self.action_space = gym.spaces.Discrete(spaces.sizes[0])
        else:
            self.action_space = gym.spaces.MultiDiscrete(spaces.sizes)

    def _shown(self, observation: Any) -> Floats:
        self._observation = observation
        return np.asarray(self._environment.spaces.flat([observation])[0], np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._steps = 0
        return self._shown(self._copy.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        (own,) = self._environment.spaces.decode(np.reshape(action, (1, -1)))
        observation, reward, terminated, truncated, _ = self._copy.step(own)
        self._steps += 1
        truncated = truncated or self._steps == self._environment.horizon
        return self._shown(observation), float(reward), terminated, truncated, {}

    def action_masks(self) -> Bools:
        masks = self._environment.masks_of([self._copy], [self._observation])
        return np.ones(self._environment.spaces.outputs, bool) if masks is None else masks[0]


def new_agent(
    environment: Environment, algorithm: str, settings: dict[str, Any], *budget: float
) -> tuple[Agent, VecNormalize]:
    """An untrained agent, and the statistics by which it sees. Where there are masks, PPO is the
    library's masked one, since our policy keeps to them."""
    spaces = environment.spaces
    if algorithm == "masked-ppo" and spaces.is_box:
        raise ValueError("algorithm: 'masked-ppo' needs discrete actions; use 'ppo'")
    if algorithm == "dqn" and len(spaces.sizes) != 1:
        raise ValueError("algorithm: 'dqn' needs one discrete action; use 'ppo'")
    algorithm = "masked-ppo" if algorithm == "ppo" and environment.has_masks else algorithm
    settings = {"gamma": GAMMA, **({} if algorithm == "dqn" else _PPO), **settings}
    copies = DummyVecEnv([partial(_InPicks, environment)] * _COPIES)
    seen = VecNormalize(copies, gamma=settings["gamma"])
    return Agent(algorithm, seen, settings, *budget), seen


def policy_of(agent: Agent, seen: VecNormalize, spaces: Spaces) -> EpisodePolicy:
    """A copy of the agent's weights, acting greedily."""
    layers = [[weights.T, biases] for weights, biases in agent.layers()]
    if spaces.is_box:  # log σ does not depend on the observation
        weights, biases = layers[-1]
        layers[-1] = [np.hstack([weights, 0 * weights]), np.append(biases, agent.log_spreads())]
    statistics: Any = seen.obs_rms
    scaling = statistics.mean.copy(), np.sqrt(statistics.var + seen.epsilon), seen.clip_obs
    return EpisodePolicy(spaces, *scaling, layers, "relu" if agent.relu else "tanh")
