"""Everything that needs torch: an agent's environment, its training, and its weights."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecEnv

from alp_gym.envs.vector import BatchEnv
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Floats
from alp_gym.support.streams import own_global_generators
from planners.common.fitting import Clock
from planners.sb3.policy import Encoding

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
_SCHEDULES = ("lr_schedule", "clip_range", "clip_range_vf", "exploration_schedule")
"""The attributes in which the algorithms keep their functions of the remaining progress."""
_SLOWEST = 0.05
"""A learning rate that is given as a number falls to this share of it."""


@contextmanager
def private_state() -> Iterator[None]:
    """Stable-Baselines3 seeds the global generators; this puts them back.

    It also runs torch on one thread, which for networks this small is repeatable and no slower.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), own_global_generators(0):
            yield
    finally:
        torch.set_num_threads(threads)


class Adapter(VecEnv):
    """Encodes observations, rescales rewards, and resets in the step that ends an episode.

    Args:
        env: The copies of the environment.
        encoding: What the agent sees of a state.
        centre, scale: The agent's reward is (centre − loss) / scale.
    """

    def __init__(self, env: BatchEnv, encoding: Encoding, centre: float, scale: float) -> None:
        self._env = env
        self._encoding = encoding
        self._centre = centre
        self._scale = scale
        width = encoding(np.zeros((1, len(env.model.bounds)), np.int64)).shape[1]
        inputs = spaces.Box(-np.inf, np.inf, (width,), np.float32)
        super().__init__(env.num_envs, inputs, env.single_action_space)

    def reset(self) -> Floats:
        """Begin an episode in every copy."""
        self._states = self._env.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        return self._encoding(self._states)

    def step_async(self, actions: Any) -> None:
        """Note the actions. A choice that a state does not offer becomes the first that it does."""
        if self._env.restricted:
            actions = self._env.model.actions.first_if_barred(actions, self._env.action_masks())
        self._actions = actions

    def step_wait(self) -> tuple[Floats, Floats, Bools, list[dict[str, Any]]]:
        """Take the step. A truncated episode hands over its last state, to be bootstrapped."""
        states, rewards, _, truncated, _ = self._env.step(self._actions)
        inputs = self._encoding(states)
        infos: list[dict[str, Any]] = [{} for _ in inputs]
        if truncated.all():
            infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in inputs]
            inputs = self.reset()
        rewards = (rewards + self._centre) / self._scale
        return inputs, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        """Close the environment."""
        self._env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """An attribute, which all copies share."""
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute for all copies."""
        setattr(self._env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        """The rows of a batched method's answer."""
        answer = getattr(self._env, method_name)(*args, **kwargs)
        return [answer[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """The copies have no wrappers."""
        return [False for _ in self._get_indices(indices)]


def _check_names(kind: Any, settings: Mapping[str, Any]) -> None:
    known = [name for name in inspect.signature(kind).parameters if name != "env"]
    for name in settings:
        if name not in known:
            raise checks.InputTypeError(
                f"settings: {name!r} cannot be set for {kind.__name__}"
                + checks.suggestion(name, known)
            )


class Agent:
    """An algorithm in training.

    Args:
        algorithm: "ppo", "masked-ppo" or "dqn".
        env: The environment to train in.
        settings: Arguments for the algorithm's constructor, in place of the defaults.
        seconds, steps: The budget, which ends when either is used up.
    """

    def __init__(
        self,
        algorithm: str,
        env: VecEnv,
        settings: Mapping[str, Any],
        seconds: float = math.inf,
        steps: float = math.inf,
    ) -> None:
        kind, defaults = _ALGORITHMS[algorithm]
        _check_names(kind, settings)
        options = {"policy": "MlpPolicy", "device": "cpu", **defaults, **settings}
        if not callable(rate := options["learning_rate"]):
            options["learning_rate"] = lambda left: rate * max(left, _SLOWEST)
        self._model = kind(env=env, **options)
        self._max_seconds = seconds
        self._max_steps = steps
        self._spent = 0.0  # the seconds of the calls of `learn` that have ended
        self._done_before = 0.0  # `done` when the latest call began
        self._clock: Clock | None = None
        for name in _SCHEDULES:
            if callable(schedule := getattr(self._model, name, None)):
                setattr(self._model, name, self._over_the_fit(schedule))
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

    @property
    def done(self) -> float:
        """The share of the budget that is used. Time counts only within `learn`."""
        seconds = self._spent + (self._clock.seconds if self._clock else 0.0)
        return min(max(seconds / self._max_seconds, self.steps / self._max_steps), 1.0)

    def _over_the_fit(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        """The schedule on the progress of the fit, where the library's is that of one `learn`.

        PPO's update counts from the start of its rollout, so that the last one still learns.
        """
        if isinstance(self._model, DQN):
            return lambda _: schedule(1 - self.done)
        return lambda _: schedule(1 - self._done_before)

    def learn(self) -> None:
        """Train on one more rollout."""
        self._done_before = self.done
        self._clock = Clock()
        self._model.learn(self._stretch, reset_num_timesteps=False, log_interval=None)
        self._spent += self._clock.seconds
        self._clock = None

    def log_spreads(self) -> Floats:
        """A copy of log σ, for actions that are real."""
        return np.array(self._model.policy.log_std.detach().cpu().numpy())

    def layers(self) -> list[list[Floats]]:
        """Copies of the weights and biases that choose actions."""
        linear = [module for module in self._modules if isinstance(module, torch.nn.Linear)]
        return [[part.detach().cpu().numpy().copy() for part in (m.weight, m.bias)] for m in linear]
