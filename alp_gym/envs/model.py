"""A Gymnasium environment over any model."""

from typing import Any

import gymnasium as gym

from alp_gym.envs.spaces import action_masks, action_space, observation_space, start_state
from alp_gym.envs.stepper import ModelStepper
from alp_gym.envs.unwrap import as_model
from alp_gym.models.tabular import TabularModel
from alp_gym.support.arrays import Bools


class ModelEnv(gym.Env[Any, Any]):
    """Steps drawn from a model's successors.

    ## Description
    Any `Model`, explicit or written by you.

    ## Actions
    `Discrete`. One that the state does not offer is an error; `action_masks()` lists the others.

    ## Observations
    The state: `Discrete` for a model made from matrices, and otherwise an integer `Box`.

    ## Rewards
    Minus the expected loss of the state and the action.

    ## Start
    The model's start state, or `reset(options={"state": ...})`.

    ## End
    Never. Wrap it in `gymnasium.wrappers.TimeLimit` for episodes.

    ## Arguments
    - `model`: the model.
    """

    def __init__(self, model: Any) -> None:
        self.model = model = as_model(model)
        self._scalar = isinstance(model, TabularModel) and model.states.ndim == 1
        self.observation_space = (
            gym.spaces.Discrete(model.bounds[0] + 1) if self._scalar else observation_space(model)
        )
        self.action_space = action_space(model)
        self._stepper = ModelStepper(model, 1)

    def _observation(self) -> Any:
        state = self._stepper.states[0]
        return int(state[0]) if self._scalar else state.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode."""
        start = start_state(self.model, options)
        super().reset(seed=seed)
        self._stepper.restart(start, self.np_random)
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one step."""
        self._stepper.step([action])
        return self._observation(), -self._stepper.totals.item(0), False, False, {}

    def action_masks(self) -> Bools:
        """The actions that the state offers."""
        return action_masks(self.model, self._stepper.states)[0]
