"""A Gymnasium environment over any model."""

from typing import Any

import gymnasium as gym
import numpy as np

from alp_gym.envs import render
from alp_gym.models.spaces import action_space, observation_space, start_states
from alp_gym.resolve import as_model
from alp_gym.simulate.steppers import ModelStepper
from alp_gym.support.arrays import Array, Bools


class OfferedActions(gym.spaces.Discrete):
    """A `Discrete` space whose samples the environment's state offers.

    Seeding a space prepares an episode, and callers such as Gymnasium's checker draw its first
    action before they reset. So the next sample after `seed` suits the start state too, and where
    the two states offer no action in common it suits the start state alone.
    """

    def __init__(self, offered_at_start: Bools) -> None:
        super().__init__(len(offered_at_start))
        self._at_start = self._offered = offered_at_start
        self._just_seeded = False

    def offer(self, offered: Bools, at_start: bool) -> None:
        """Note the actions of the environment's new state."""
        self._offered = offered
        if at_start:
            self._at_start = offered

    def seed(self, seed: int | None = None) -> Any:
        """Seed the samples."""
        self._just_seeded = seed is not None
        return super().seed(seed)

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        """An action that is on offer, unless a mask or probabilities say how to choose."""
        if mask is not None or probability is not None:
            return super().sample(mask, probability)
        offered = self._offered
        if self._just_seeded:
            in_both = offered & self._at_start
            offered, self._just_seeded = in_both if in_both.any() else self._at_start, False
        return super().sample(None if offered.all() else offered.astype(np.int8))


class ModelEnv(gym.Env[Any, Any]):
    """Steps drawn from a model.

    ## Description
    Any `Model`, explicit or written by you.

    ## Actions
    `Discrete`, or `MultiDiscrete` for several decisions. One that the state does not offer is an
    error; `action_masks()` lists the others, and `action_space.sample()` draws one of those.

    ## Observations
    The state: `Discrete` for a model made from matrices, and otherwise a `Box`.

    ## Rewards
    Minus the expected loss of the state and the action, or the loss that a simulator drew.

    ## Start
    A draw from the model's starts, or `reset(options={"state": ...})`.

    ## End
    Where the model's `has_ended` says so. Otherwise wrap it in `gymnasium.wrappers.TimeLimit`.

    ## Arguments
    - `model`: the model.
    - `render_mode`: "ansi" or "rgb_array", for a bar for each coordinate of the state.
    """

    metadata = {"render_modes": render.MODES, "render_fps": 8}  # noqa: RUF012

    def __init__(self, model: Any, render_mode: str | None = None) -> None:
        self.render_mode = render.checked_mode(render_mode)
        self._model = model = as_model(model)
        self.model = model.given
        self.observation_space = (
            gym.spaces.Discrete(model.bounds[0] + 1) if model.scalar else observation_space(model)
        )
        self._stepper = ModelStepper(model, 1)
        self.action_space = action_space(model)
        if isinstance(self.action_space, gym.spaces.Discrete):
            self.action_space = OfferedActions(self._offered())

    def _offered(self) -> Bools:
        return np.asarray(self._model.allowed(self._stepper.states)[0], bool)

    def _update_action_space(self, at_start: bool) -> None:
        if isinstance(self.action_space, OfferedActions):
            self.action_space.offer(self._offered(), at_start)

    def _observation(self) -> Any:
        state = self._stepper.states[0]
        return int(state[0]) if self._model.scalar else state.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode."""
        super().reset(seed=seed)
        start = start_states(self._model, options, 1, self.np_random)
        self._stepper.restart(start, self.np_random)
        self._update_action_space(at_start=True)
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one step."""
        self._stepper.draw_from(self.np_random)
        self._stepper.step([action])
        self._update_action_space(at_start=False)
        ended = bool(self._model.has_ended(self._stepper.states)[0])
        return self._observation(), -self._stepper.totals.item(0), ended, False, {}

    def action_masks(self) -> Bools:
        """The actions that the state offers."""
        return self._model.action_masks(self._stepper.states)[0]

    def render(self) -> str | Array | None:
        """A bar for each coordinate of the state."""
        return render.bars(self.render_mode, self._model, self._stepper.states[0])
