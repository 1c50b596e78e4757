"""Everything that needs torch: building an agent, training it, and reading its weights."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import FlattenExtractor

from alp_gym.support.arrays import Floats
from planners.sb3.adapter import Adapter

_PPO = {
    "n_steps": 256,
    "batch_size": 2048,
    "n_epochs": 3,
    "gae_lambda": 0.9,
    "learning_rate": 1e-3,
}
_DQN = {
    "batch_size": 512,
    "train_freq": 1,
    "n_steps": 5,
    "learning_rate": 5e-4,
    "target_update_interval": 20_000,
    "learning_starts": 10_000,
    "exploration_initial_eps": 0.1,
    "exploration_final_eps": 0.1,
}
_ALGORITHMS: dict[str, tuple[Any, Mapping[str, Any]]] = {
    "ppo": (PPO, _PPO),
    "masked-ppo": (MaskablePPO, _PPO),
    "dqn": (DQN, _DQN),
}


@contextmanager
def private_state() -> Iterator[None]:
    """Stable-Baselines3 seeds the global generators; this puts them back.

    It also runs torch on one thread, which for networks this small is repeatable and no slower.
    """
    threads, legacy = torch.get_num_threads(), np.random.get_state()  # noqa: NPY002
    standard = random.getstate()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(standard)
        np.random.set_state(legacy)  # noqa: NPY002


class Agent:
    """An algorithm in training. `pace` scales its learning rate."""

    def __init__(self, algorithm: str, env: Adapter, settings: Mapping[str, Any]) -> None:
        kind, defaults = _ALGORITHMS[algorithm]
        options, self.pace = {**defaults, **settings}, 1.0
        if not callable(rate := options["learning_rate"]):
            options["learning_rate"] = lambda _: rate * self.pace
        self._model = kind("MlpPolicy", env, device="cpu", **options)
        self._model.set_logger(Logger(None, []))
        self._stretch = env.num_envs * (256 if kind is DQN else options["n_steps"])
        policy = self._model.policy
        if policy.activation_fn not in (torch.nn.ReLU, torch.nn.Tanh):
            raise ValueError("settings: the activation must be ReLU or Tanh")
        if policy.features_extractor_class is not FlattenExtractor:
            raise ValueError("settings: a features extractor cannot be stored as plain layers")
        self.relu = policy.activation_fn is torch.nn.ReLU
        self._modules = (
            [*policy.q_net.q_net]
            if kind is DQN
            else [*policy.mlp_extractor.policy_net, policy.action_net]
        )

    @property
    def steps(self) -> int:
        """The environment steps so far."""
        return int(self._model.num_timesteps)

    def learn(self) -> None:
        """Train on one more rollout."""
        self._model.learn(self._stretch, reset_num_timesteps=False, log_interval=None)

    def layers(self) -> list[list[Floats]]:
        """Copies of the weights and biases that choose actions."""
        linear = [module for module in self._modules if isinstance(module, torch.nn.Linear)]
        return [[part.detach().numpy().copy() for part in (m.weight, m.bias)] for m in linear]
