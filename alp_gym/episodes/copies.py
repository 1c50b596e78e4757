"""Copies of a user's environment, which play whole episodes side by side.

The user's own instance is only ever copied. It takes no step, and its random state stays as it is.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from alp_gym.episodes.spaces import Spaces
from alp_gym.models.protocol import LONGEST_EPISODE
from alp_gym.resolve import lacks_model
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Floats, Ints, chunks
from alp_gym.support.streams import own_global_generators

_MOST_COPIES = 64
_ONLOOKERS = {"HumanRendering", "Monitor", "RecordVideo", "RenderCollection"}
"""Wrappers that open windows, or write the user's files. A copy goes without them."""

Player = Callable[[list[Any], Bools | None], Sequence[Any]]
"""Gives an action for each of some observations, which have these masks if there are any."""


class EndlessError(ValueError):
    """An episode did not end."""


class Episodes(NamedTuple):
    """Some episodes.

    Attributes:
        rewards: `(steps, episodes)`, with zeros after each one's end.
        lengths, truncated: Each one's steps, and whether a limit ended it, and not its own state.
    """

    rewards: Floats
    lengths: Ints
    truncated: Bools


class _FirstOf(gym.Env[Any, Any]):
    """The first environment of a vector. The others follow along, and are ignored."""

    def __init__(self, vector: Any) -> None:
        self._vector = vector
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        if hasattr(vector.unwrapped, "action_masks"):
            self.action_masks = lambda: vector.unwrapped.action_masks()[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _FirstOf, (self._vector,)

    def _first(self, observations: Any) -> Any:
        return next(gym.vector.utils.iterate(self._vector.observation_space, observations))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._first(self._vector.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        actions = np.array([action] * self._vector.num_envs)
        observations, rewards, terminated, truncated, _ = self._vector.step(actions)
        return self._first(observations), rewards[0], terminated[0], truncated[0], {}


def _template(env: Any) -> gym.Env[Any, Any]:
    """A first copy, which shows nothing and is no vector."""
    chain, known = [env], dict[int, Any]()
    while isinstance(chain[-1], gym.Wrapper | gym.vector.VectorWrapper):
        chain.append(chain[-1].env)
    if isinstance(chain[-1], gym.vector.AsyncVectorEnv):  # its processes cannot be copied
        known[id(chain[-1])] = gym.vector.SyncVectorEnv(chain[-1].env_fns)
    try:
        for wrapper in reversed(chain[:-1]):
            if type(wrapper).__name__ in _ONLOOKERS:
                known[id(wrapper)] = copy.deepcopy(wrapper.env, known)
        own = copy.deepcopy(env, known)
    except (TypeError, ValueError, RuntimeError, copy.Error) as error:
        raise checks.InputTypeError(
            f"env: episodes are played in copies, and copy.deepcopy fails on this one ({error}); "
            "give it a __deepcopy__ that makes a new one"
        ) from error
    if isinstance(own, gym.vector.SyncVectorEnv):
        return _template(own.envs[0])
    if getattr(own.unwrapped, "render_mode", None) == "human":
        own.unwrapped.render_mode = None
    return _FirstOf(own) if isinstance(own, gym.vector.VectorEnv) else own


class Environment:
    """A Gymnasium environment or vector environment, as the library uses it.

    Args:
        env: The user's own.
        horizon: If given, an episode is truncated after so many steps.
    """

    def __init__(self, env: Any, horizon: Any = None) -> None:
        self.horizon = (
            None if horizon is None else checks.whole("horizon", horizon, 1, LONGEST_EPISODE)
        )
        self._template, self._copies = _template(env), list[gym.Env[Any, Any]]()
        self.spaces = Spaces(self._template.observation_space, self._template.action_space)
        self._asks = bool(self.spaces.sizes) and self._template.has_wrapper_attr("action_masks")
        self.has_masks = self._asks or self.spaces.mask_key is not None

    def new_copy(self) -> gym.Env[Any, Any]:
        """A copy for the caller to keep."""
        return copy.deepcopy(self._template)

    def masks_of(self, copies: Sequence[Any], observations: Sequence[Any]) -> Bools | None:
        """What these copies allow, by `action_masks()` or else by their observations."""
        if self._asks:
            given = [one.get_wrapper_attr("action_masks")() for one in copies]
        elif key := self.spaces.mask_key:
            given = [observation[key] for observation in observations]
        else:
            return None
        return self.spaces.masks(given, len(given))

    def play(self, player: Player, seeds: Sequence[int]) -> list[Episodes]:
        """An episode from each seed, in batches. In each step of a batch, the player is asked about
        the episodes that go on, in their order."""
        with own_global_generators(seeds[0]):
            return [self._play(player, seeds[part]) for part in chunks(len(seeds), _MOST_COPIES)]

    def _play(self, player: Player, seeds: Sequence[int]) -> Episodes:
        n, rewards = len(seeds), list[Floats]()
        self._copies += [self.new_copy() for _ in range(n - len(self._copies))]
        going, lengths, cut = list(range(n)), np.zeros(n, np.int64), np.ones(n, bool)
        observations = [one.reset(seed=s)[0] for one, s in zip(self._copies, seeds, strict=False)]
        while going and len(rewards) != self.horizon:
            if len(rewards) == LONGEST_EPISODE:
                raise EndlessError(
                    f"env: an episode has lasted {LONGEST_EPISODE:,} steps, and its total is "
                    "unknown; give horizon=, or wrap the environment in a TimeLimit"
                )
            copies = [self._copies[i] for i in going]
            actions = player(observations, self.masks_of(copies, observations))
            rewards.append(np.zeros(n))
            lengths[going] += 1
            stepped, going, observations = going, [], []
            for i, one, action in zip(stepped, copies, actions, strict=True):
                observation, reward, terminated, truncated, _ = one.step(action)
                rewards[-1][i] = _checked(reward, len(rewards), action)
                if terminated:
                    cut[i] = False
                elif not truncated:
                    going.append(i)
                    observations.append(observation)
        return Episodes(np.array(rewards), lengths, cut)

    def repeats(self, player: Player, seed: int) -> bool:
        """Whether two copies with one seed see and gain the same, under the same actions. Then
        episodes can be paired."""
        seen: list[Floats] = []

        def twice(observations: list[Any], masks: Bools | None) -> Sequence[Any]:
            seen.append(self.spaces.flat(observations))
            if len(observations) < 2 or (seen[-1][0] != seen[-1][1]).any():
                return player(observations, masks)
            return [*player(observations[:1], None if masks is None else masks[:1])] * 2

        ((rewards, lengths, _),) = self.play(twice, [seed, seed])
        alike = lengths[0] == lengths[1] and all((one[0] == one[1]).all() for one in seen)
        return bool(alike and (rewards[:, 0] == rewards[:, 1]).all())


def _checked(reward: Any, step: int, action: Any) -> float:
    try:
        value = float(reward if isinstance(reward, float | int) else np.reshape(reward, ()))
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise checks.wrong(
            f"the reward of action {action} in step {step}", reward, "a finite number"
        )
    return value


def environment_of(env: Any, horizon: Any = None) -> Environment | None:
    """The environment, if it has no known model and so can only be played."""
    return Environment(env, horizon) if lacks_model(env) else None


def refuse_settings(**settings: Any) -> None:
    """Refuse those of some arguments that are set, since they need a model."""
    for name, value in settings.items():
        if value:
            raise ValueError(
                f"{name}: it does not apply where policies are judged by the totals of episodes, "
                "as in an environment with no known model"
            )
