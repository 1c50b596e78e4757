"""A model's observations and actions as Gymnasium sees them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import check_states, draw_starts, lows_of
from alp_gym.support.arrays import Ints


def observation_space(model: BaseModel) -> spaces.Space[Any]:
    """A box. A coordinate that never changes gets room for 1 more, as Gymnasium wants."""
    lows = lows_of(model)
    return spaces.Box(lows, np.maximum(model.bounds, lows + 1), dtype=lows.dtype.type)


def action_space(model: BaseModel) -> spaces.Space[Any]:
    """One number, or on a general network an entry for each server and further decision."""
    parts = model.actions.parts
    return spaces.Discrete(model.n_actions) if parts is None else spaces.MultiDiscrete(parts)


def start_states(
    model: BaseModel, options: dict[str, Any] | None, copies: int, rng: np.random.Generator
) -> Ints:
    """For each copy, the state that `reset` was asked for, or else one of the model's starts."""
    if options is None or "state" not in options:
        return draw_starts(model, copies, rng)
    state = check_states([options["state"]], model.bounds, "options['state']", model.lows)
    model.require_state(state, "options['state']")
    return state.repeat(copies, axis=0)
