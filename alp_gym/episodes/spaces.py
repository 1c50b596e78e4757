"""An environment's observations as inputs, its actions as outputs, and its spaces as plain
values."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import special

from alp_gym.support import checks
from alp_gym.support.arrays import Array, Bools, Floats

MOST_INPUTS, MOST_OUTPUTS = 2_000, 2_000
"""Images have more inputs, and need other networks than these."""
_MOST_MARKED = 256
"""Up to so many numbers, each has a second input that says whether it is 0. An empty stock or queue
is often a case of its own, for which a smooth network would need a very steep slope."""
MASK_KEYS = ("action_mask", "action_masks")
_MARGIN = 0.01
"""The logistic curve overshoots a box by this share on each side, so that its ends are reached."""
_KINDS = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Box)


class Spaces:
    """The two spaces of an environment.

    An action is coded as a row of *picks*, one for each of its entries. A discrete entry's pick is
    the number of one of its `sizes` values. The pick of a `Box` is a real number z, which a
    logistic curve takes into the box. That is rounded if the box holds integers.

    Attributes:
        observations, actions: The spaces.
        inputs: The length of a row of `flat`.
        sizes: For discrete actions, the number of values of each entry. A `Box` has none.
        outputs: What a policy needs: a logit for each value, or the mean and log σ of each z.
    """

    def __init__(self, observations: spaces.Space[Any], actions: spaces.Space[Any]) -> None:
        if not isinstance(actions, _KINDS):
            raise checks.InputTypeError(
                "env: expected actions that are Discrete, MultiDiscrete, MultiBinary or a Box, got "
                f"a {type(actions).__name__}; flatten them with a wrapper"
            )
        if not observations.is_np_flattenable:
            raise checks.InputTypeError(
                f"env: expected observations of a fixed size, got a {type(observations).__name__} "
                "that gymnasium.spaces.flatten does not make into an array"
            )
        self.observations, self._numbers = observations, spaces.flatdim(observations)
        self.inputs = self._numbers * (1 + (self._numbers <= _MOST_MARKED))
        self.actions: Any = actions
        self.entries = math.prod(actions.shape or ())
        self.is_box = isinstance(actions, spaces.Box)
        counts = 2 if isinstance(actions, spaces.MultiBinary) else getattr(actions, "n", None)
        counts = np.ravel(getattr(actions, "nvec", counts or 0))
        self.sizes = [] if self.is_box else np.resize(counts, self.entries).tolist()
        self.outputs = 2 * self.entries if self.is_box else sum(self.sizes)

    def require_small(self) -> None:
        """Refuse spaces that are too large to learn in."""
        for count, most, what in (
            (self.inputs, MOST_INPUTS, "numbers in a flattened observation"),
            (self.outputs, MOST_OUTPUTS, "values in all entries of an action"),
        ):
            if count > most:
                raise checks.TooLargeError(f"env: it has {count:,} {what}; the limit is {most:,}")

    def flat(self, observations: Sequence[Any]) -> Floats:
        """`(n, inputs)`, or an error that shows an observation which does not fit."""
        rows = np.empty((len(observations), self._numbers))
        for row, observation in zip(rows, observations, strict=True):
            try:
                row[:] = np.asarray(spaces.flatten(self.observations, observation)).reshape(
                    len(row)
                )
            except (ValueError, TypeError, LookupError):
                row[:] = np.nan
        if not (fits := np.isfinite(rows).all(axis=1)).all():
            expected = f"finite numbers in the form of {self.observations}"
            raise checks.wrong("observation", observations[int(fits.argmin())], expected)
        return rows if self.inputs == self._numbers else np.hstack([rows, rows == 0])

    def masks(self, given: Any, count: int) -> Bools:
        """`(count, outputs)`, from sb3-contrib's layout. If a mask rules out all the values of an
        entry, as some do at the end of an episode, then all are open."""
        try:
            masks = np.asarray(given).astype(bool).reshape(count, sum(self.sizes))
        except ValueError:
            expected = f"{sum(self.sizes)} truth values for each observation"
            raise checks.wrong("action mask", given, expected) from None
        has_any = np.logical_or.reduceat(masks, self.firsts, axis=1)
        return np.asarray(masks | ~has_any.repeat(self.sizes, axis=1))

    @cached_property
    def firsts(self) -> Array:
        """Where each discrete entry's outputs begin."""
        return np.cumsum([0, *self.sizes[:-1]])

    @cached_property
    def mask_key(self) -> str | None:
        """The key under which an observation holds the mask of a discrete action, if it does."""
        keys = self.observations.keys() if isinstance(self.observations, spaces.Dict) else ()
        return next((key for key in MASK_KEYS if key in keys and self.sizes), None)

    @cached_property
    def _box(self) -> tuple[Floats, Floats, Bools]:
        """The ends of the entries, and which have both."""
        low, high = (np.ravel(end).astype(float) for end in (self.actions.low, self.actions.high))
        return low, high, np.isfinite(low) & np.isfinite(high)

    def decode(self, picks: Array) -> list[Any]:
        """The actions of some rows of picks, as `step` takes them."""
        space = self.actions
        if not self.is_box:
            values = picks + np.ravel(getattr(space, "start", 0))
        else:
            low, high, bounded = self._box
            shares = special.expit(picks) * (1 + 2 * _MARGIN) - _MARGIN
            origin, span = np.where(bounded, low, 0.0), np.where(bounded, high - low, 0.0)
            values = np.clip(
                np.where(bounded, origin + span * shares, np.sinh(picks.clip(-30, 30))), low, high
            )
            values = values if space.dtype.kind == "f" else values.round()
        actions = values.astype(space.dtype).reshape(len(picks), *space.shape)
        return actions.tolist() if isinstance(space, spaces.Discrete) else list(actions)

    def encode(self, actions: Sequence[Any]) -> Array:
        """The inverse of `decode`."""
        values = np.reshape(actions, (len(actions), self.entries))
        if not self.is_box:
            return np.asarray(values.astype(np.int64) - np.ravel(getattr(self.actions, "start", 0)))
        low, high, bounded = self._box
        shares = (values - np.where(bounded, low, 0)) / np.where(
            bounded & (high > low), high - low, 1
        )
        inner = special.logit((shares.clip(0, 1) + _MARGIN) / (1 + 2 * _MARGIN))
        return np.where(bounded, inner, np.arcsinh(values))

    def to_record(self) -> dict[str, Any]:
        """Both spaces as plain values and arrays."""
        return {"observations": _record_of(self.observations), "actions": _record_of(self.actions)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Spaces":
        """The inverse of `to_record`."""
        return cls(_space_of(record["observations"]), _space_of(record["actions"]))


_ARGUMENTS = {
    "Box": ("low", "high", "dtype"),
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start", "dtype"),
    "MultiBinary": ("n",),
    "Text": ("max_length", "min_length", "charset"),
    "Tuple": ("spaces",),
    "OneOf": ("spaces",),
    "Dict": ("spaces",),
}
"""The spaces that can be stored, each with the arguments that make it."""


def _record_of(space: Any) -> dict[str, Any]:
    kind = next((name for name in _ARGUMENTS if isinstance(space, getattr(spaces, name))), None)
    if kind is None:
        raise ValueError(f"a policy for a {type(space).__name__} space cannot be stored")
    if kind == "Dict":
        return {"kind": kind, "spaces": [[key, _record_of(part)] for key, part in space.items()]}
    if kind in ("Tuple", "OneOf"):
        return {"kind": kind, "spaces": list(map(_record_of, space.spaces))}
    found = vars(space) | {"dtype": str(space.dtype)}
    found["charset"] = "".join(getattr(space, "character_list", ()))
    plain = {name: found[name] for name in _ARGUMENTS[kind]}
    return {"kind": kind} | {
        k: v.item() if isinstance(v, np.generic) else v for k, v in plain.items()
    }


def _space_of(record: Mapping[str, Any]) -> Any:
    kind = record["kind"]
    arguments = {name: record[name] for name in _ARGUMENTS[kind]}
    if kind == "Dict":
        arguments["spaces"] = [(key, _space_of(part)) for key, part in record["spaces"]]
    elif "spaces" in arguments:
        arguments["spaces"] = list(map(_space_of, record["spaces"]))
    return getattr(spaces, kind)(**arguments)
