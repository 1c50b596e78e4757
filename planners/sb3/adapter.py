"""The project's vector environments as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from alp_gym.envs.vector import BatchEnv
from alp_gym.support.arrays import Bools, Floats
from planners.sb3.policy import Encoding


class Adapter(VecEnv):
    """Encodes observations, rescales rewards, and resets in the step that ends an episode."""

    def __init__(self, env: BatchEnv, encoding: Encoding, centre: float, scale: float) -> None:
        self._env, self._encoding, self._centre, self._scale = env, encoding, centre, scale
        width = encoding(np.zeros((1, len(env.model.bounds)), np.int64)).shape[1]
        inputs = spaces.Box(0, np.inf, (width,), np.float32)
        super().__init__(env.num_envs, inputs, env.single_action_space)

    def reset(self) -> Floats:
        """Begin an episode in every copy."""
        self._states = self._env.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        return self._encoding(self._states)

    def step_async(self, actions: Any) -> None:
        """Note the actions. One that a state does not offer becomes the first that it does."""
        if self._env.restricted:
            allowed = self._env.action_masks()
            actions = np.where(
                allowed[np.arange(self.num_envs), actions], actions, allowed.argmax(1)
            )
        self._actions = actions

    def step_wait(self) -> tuple[Floats, Floats, Bools, list[dict[str, Any]]]:
        """Take the step. A truncated episode hands over its last state, to be bootstrapped."""
        states, rewards, _, truncated, _ = self._env.step(self._actions)
        inputs = self._encoding(states)
        infos: list[dict[str, Any]] = [{} for _ in inputs]
        if truncated.all():
            infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in inputs]
            inputs = self.reset()
        return inputs, ((rewards + self._centre) / self._scale).astype(np.float32), truncated, infos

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
