"""Models whose runs end, and whose objective is the expected total loss until then.

A horizon is the case in which the state has a clock, and a run ends when that is up.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from alp_gym.models.actions import Actions
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import start_distribution, start_of
from alp_gym.support.arrays import Bools, Floats, Ints

_TRIALS = 1, 16, 1024
"""A state is taken for absorbing once it has stayed as it is in so many draws, in turn."""


class _Derived(BaseModel):
    """Another model's starts and actions."""

    def __init__(self, model: BaseModel) -> None:
        self._model, self.n_actions, self.scalar = model, model.n_actions, model.scalar
        self.lows, self.bounds, self.start = model.lows, model.bounds, model.start
        self.weighted_starts = start_distribution(model)

    def _offers(self) -> dict[Offer, object]:
        return {kept: kept in self._model.offers for kept in (Offer.SUCCESSORS, Offer.SAMPLER)}

    def _inner(self, states: Ints) -> Ints:
        """The states about which to ask the other model."""
        return states

    @property
    def given(self) -> Any:
        """See `BaseModel`."""
        return self._model.given

    @cached_property
    def actions(self) -> Actions:
        """See `BaseModel`."""
        return self._model.actions

    def allowed(self, states: Ints) -> Bools:
        """See `Model`."""
        return self._model.allowed(self._inner(states))

    def action_masks(self, states: Ints) -> Bools:
        """See `BaseModel`."""
        return self._model.action_masks(self._inner(states))


class Ending(_Derived):
    """A model whose runs stay at no loss once they have ended. The step that ends one also has the
    `final_loss`. The other model is never asked about a state in which a run has ended.

    Args:
        model: The other model.
        has_ended: Whether a run has ended, for each of some states.
        longest: The most steps of a run, or 0 if that is not known.
    """

    def __init__(
        self, model: BaseModel, has_ended: Callable[[Ints], Bools], longest: int = 0
    ) -> None:
        super().__init__(model)
        self._has_ended, self.longest_run = has_ended, longest

    def _offers(self) -> dict[Offer, object]:
        return super()._offers() | {Offer.ENDS: True}

    def has_ended(self, states: Ints) -> Bools:
        """See `BaseModel`."""
        return self._has_ended(states)

    def _inner(self, states: Ints) -> Ints:
        """The start stands in, so that the other rows keep their random numbers."""
        return np.where(self.has_ended(states)[:, None], start_of(self), states)

    def stand_ins(self, states: Ints) -> Ints:
        """See `BaseModel`."""
        return self._inner(states)

    def final_loss(self, states: Ints) -> Floats:
        """See `BaseModel`. A run that has ended has paid it."""
        return np.where(self.has_ended(states), 0.0, self._model.final_loss(states))

    def _on_ending(self, after: Ints) -> Floats:
        """The loss that entering each of these states `(..., d)` adds."""
        states, losses = after.reshape(-1, after.shape[-1]), np.zeros(after.shape[:-1])
        if (ended := self.has_ended(states)).any():
            losses.ravel()[ended] = self._model.final_loss(states[ended])
        return losses

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """See `Model`."""
        after, chances = self._model.successors(inner := self._inner(states), actions)
        loss = self._model.loss(inner, actions) + (chances * self._on_ending(after)).sum(axis=1)
        return np.where(self.has_ended(states), 0.0, loss)

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """See `Model`."""
        after, chances = self._model.successors(self._inner(states), actions)
        return np.where(self.has_ended(states)[:, None, None], states[:, None], after), chances

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """See `BaseModel`."""
        after, loss = self._model.draw(self._inner(states), actions, rng)
        ended = self.has_ended(states)
        loss = np.where(ended, 0.0, loss + self._on_ending(after))
        return np.where(ended[:, None], states, after), loss


class _Absorbing(Ending):
    """A model whose runs end in the states that no action leaves, and that have no loss."""

    def __init__(self, model: BaseModel) -> None:
        super().__init__(model, self._stays)

    def _inner(self, states: Ints) -> Ints:
        return states

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Trials are slow, so they are made only where a run's end would change its loss."""
        after, loss = self._model.draw(states, actions, rng)
        final = self._model.final_loss(after) * (after != states).any(axis=1)
        final[final != 0] *= self._stays(after[final != 0])
        return after, loss + final

    def _stays(self, states: Ints) -> Bools:
        model, rng, stays = self._model, np.random.default_rng(0), np.ones(len(states), bool)
        for count in _TRIALS:
            if not stays.any():
                break
            distinct, places = states[stays], np.arange(stays.sum())
            if count > 1:
                distinct, places = np.unique(distinct, return_inverse=True, axis=0)
            tried = distinct.repeat(count, axis=0)
            after, loss = model.draw(tried, model.uniform_actions(tried, rng), rng)
            still = (after == tried).all(axis=1) & (loss == 0)
            stays[stays] = still.reshape(-1, count).all(axis=1)[places.ravel()]
        return stays


class _Clocked(_Derived):
    """A model with one more coordinate, which counts the steps. Its losses are divided by the
    horizon, so that their total is the average over that."""

    def __init__(self, model: BaseModel, steps: int) -> None:
        super().__init__(model)
        kind, (starts, chances) = type(model.lows[0]), self.weighted_starts
        self.lows, self.bounds = (*model.lows, kind(0)), (*model.bounds, kind(steps))
        self.start, self.scalar, self._steps = (*model.start, kind(0)), False, steps
        self.weighted_starts = at_step(starts, 0), chances

    def _inner(self, states: Ints) -> Ints:
        return np.ascontiguousarray(states[:, :-1])

    def has_ended(self, states: Ints) -> Bools:
        return (states[:, -1] >= self._steps) | self._model.has_ended(self._inner(states))

    def final_loss(self, states: Ints) -> Floats:
        return self._model.final_loss(self._inner(states)) / self._steps

    def loss(self, states: Ints, actions: Ints) -> Floats:
        return self._model.loss(self._inner(states), actions) / self._steps

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        after, chances = self._model.successors(self._inner(states), actions)
        return at_step(after, states[:, None, -1:] + 1), chances

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        after, loss = self._model.draw(self._inner(states), actions, rng)
        return at_step(after, states[:, -1:] + 1), loss / self._steps


def at_step(states: Ints, step: Any) -> Ints:
    """States `(..., d)` as those of `over_horizon`."""
    return np.concatenate([states, np.broadcast_to(step, (*states.shape[:-1], 1))], axis=-1)


def over_horizon(model: BaseModel, steps: int) -> BaseModel:
    """The model whose total is this one's average loss over so many steps. The steps so far are its
    last coordinate."""
    clocked = _Clocked(model, steps)
    return Ending(clocked, clocked.has_ended, steps)


def until_the_end(model: BaseModel) -> BaseModel:
    """The model if it says where its runs end, and otherwise with the ends that trials find."""
    return model if Offer.ENDS in model.offers else _Absorbing(model)
