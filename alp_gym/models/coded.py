"""A user's model in code, behind the interface that the library uses."""

import inspect
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.checker import check_draw, check_forwards, check_successors, shaped
from alp_gym.models.declared import DeclaredModel
from alp_gym.models.ending import Ending
from alp_gym.models.offers import Offer
from alp_gym.models.whole_numbers import WholeArray, refuse_fractions
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Floats, Ints

_MEMBERS = ("bounds", "n_actions", "start")


def _has_sampler(model: Any) -> bool:
    """A model that lists its successors may use the name `sample` for something else."""
    if not hasattr(model, "successors"):
        return hasattr(model, "sample")
    try:
        return list(inspect.signature(model.sample).parameters)[2:] == ["rng"]
    except (AttributeError, TypeError, ValueError):
        return False


def missing_members(model: Any) -> list[str]:
    """What an object lacks to be a model. A `sample` may return the losses in place of `loss`."""
    missing = [name for name in _MEMBERS if not hasattr(model, name)]
    if not hasattr(model, "loss") and (hasattr(model, "successors") or not _has_sampler(model)):
        missing.append("loss")
    if not (hasattr(model, "successors") or _has_sampler(model)):
        missing.append("successors or sample")
    return missing


class CodedModel(DeclaredModel):
    """A user's `Model`. Its further members, such as `predecessors`, show through."""

    def __init__(self, model: Any, real: bool = False) -> None:
        self._model = model
        super().__init__(model.bounds, model.n_actions, model.start, real)

    def _offers(self) -> dict[Offer, object]:
        lists = hasattr(self._model, "successors")
        return {Offer.SUCCESSORS: lists, Offer.SAMPLER: _has_sampler(self._model)}

    @property
    def given(self) -> Any:
        """See `BaseModel`."""
        return self._model

    def allowed(self, states: Ints) -> Bools:
        """See `Model`."""
        return self.actions.joint(self.actions.by_part(self.action_masks(states)))

    def action_masks(self, states: Ints) -> Bools:
        """See `BaseModel`. That is the layout of the user's `allowed`."""
        shape = len(states), int(self.actions.edges[-1])
        if not hasattr(self._model, "allowed"):
            return np.ones(shape, bool)
        return shaped("allowed", self._model.allowed(states), shape, "b")

    def says_ended(self, states: Ints) -> Bools:
        """The user's `has_ended`, which `Ending` puts into effect."""
        return shaped("has_ended", self._model.has_ended(states), (len(states),), "b")

    def final_loss(self, states: Ints) -> Floats:
        """See `BaseModel`."""
        if not callable(getattr(self._model, "final_loss", None)):
            return super().final_loss(states)
        losses = shaped("final_loss", self._model.final_loss(states), (len(states),), "iuf")
        if not (finite := np.isfinite(losses)).all():
            place = f"final_loss in state {states[finite.argmin()].tolist()}"
            raise checks.wrong(place, losses[finite.argmin()], "a finite number")
        return losses.astype(np.float64)

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """See `Model`."""
        return self._model.loss(states, self.actions.from_numbers(actions))

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """See `Model`."""
        actions = self.actions.from_numbers(actions)
        return check_successors(states, *self._model.successors(states.view(WholeArray), actions))

    def are_states(self, points: Ints) -> Bools:
        """See `BaseModel`."""
        return getattr(self._model, "are_states", super().are_states)(points)

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """See `BaseModel`. A simulator gets copies, which it may change in place.

        The expected loss is preferred to the one that the simulator drew, since it has less noise.
        """
        if Offer.SAMPLER not in self.offers:
            return super().draw(states, actions, rng)
        own = states.copy().view(WholeArray if Offer.WHOLE in self.offers else np.ndarray)
        drawn = self._model.sample(own, (actions := self.actions.from_numbers(actions)).copy(), rng)
        after, loss = drawn if isinstance(drawn, tuple) and len(drawn) == 2 else (drawn, None)
        if hasattr(self._model, "loss"):
            loss = self._model.loss(states, actions)
        elif loss is None:
            raise ValueError(
                "sample: the model has no method loss, so expected the next states and the losses, "
                f"got one {type(drawn).__name__}"
            )
        return check_draw(self, states, actions, after, loss)

    def check_in_reals(self, states: Ints, actions: Ints) -> None:
        """Refuse a `sample` that works in place, and cuts its states where `WholeArray` cannot see.

        It may do so in a jitted function, say. Given its states as reals, it leaves the fractions.
        """
        whole, real = states.copy(), states.astype(np.float64)
        self._model.sample(whole, actions.copy(), np.random.default_rng(0))
        if np.array_equal(whole, states) or Offer.WHOLE not in self.offers:
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                self._model.sample(real, actions.copy(), np.random.default_rng(0))
        except Exception:  # it needs integers, as it does to use them as indices
            return
        refuse_fractions("sample", real)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._model, name)


def _has_floats(value: Any) -> bool:
    if isinstance(value, Collection) and not isinstance(value, str) and np.iterable(value):
        return any(map(_has_floats, value))
    return isinstance(value, float | np.floating) and bool(np.isfinite(value))


def _checked(model: Any, real: bool) -> BaseModel:
    coded = CodedModel(model, real)
    ends = callable(getattr(model, "has_ended", None))
    own = Ending(coded, coded.says_ended) if ends else coded
    check_forwards(own, 48, np.random.default_rng(0))
    return own


def checked_model(model: Any) -> BaseModel:
    """A user's model, once it has passed a short check.

    A simulator's states are real if its `bounds` or its `start` are written with a float, unless it
    passes with whole numbers: there, 5.0 has always stood for 5.
    """
    try:
        return _checked(model, real=False)
    except (ValueError, TypeError):
        if hasattr(model, "successors") or not _has_floats([model.bounds, model.start]):
            raise
    return _checked(model, real=True)
