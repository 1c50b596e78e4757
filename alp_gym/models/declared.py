"""Reads what a model in code declares: the range of each coordinate, and where runs begin."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from alp_gym.models.actions import MOST_LISTED, Actions, SeveralActions
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import UNBOUNDED, check_states
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints

_MOST_DECISIONS = 1_000
_SUM_TOLERANCE = 1e-6


def ranges_of(bounds: Any, real: bool = False) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The least and the largest value of each coordinate.

    An entry of `bounds` is the largest value of a coordinate that begins at 0, or a pair of the
    least and the largest. None or an infinity stands for no limit.
    """
    if isinstance(bounds, str | Mapping | set) or not np.iterable(bounds) or not list(bounds):
        raise checks.wrong("bounds", bounds, "an entry for each coordinate of the state")
    lows, highs, kind = [], [], float if real else int
    read: Any = checks.number if real else checks.whole
    for k, entry in enumerate(bounds):
        name, low, high = f"bounds[{k}]", 0, entry
        if np.iterable(entry):
            least, high = checks.several(name, entry, 2, "ends, the least value and the largest")
            endless = least is None or least == -math.inf
            low = -UNBOUNDED if endless else read(name, least, -UNBOUNDED, UNBOUNDED)
        lows.append(low)
        endless = checks.is_unlimited(high)
        highs.append(UNBOUNDED if endless else read(name, high, low, UNBOUNDED))
    return tuple(map(kind, lows)), tuple(map(kind, highs))


def _starts_of(start: Any, lows: Sequence[int], highs: Sequence[int]) -> tuple[Ints, Floats]:
    """The distinct states in which a run may begin, the likeliest first, and their probabilities.

    `start` is one state, a list of equally likely states, or a mapping from states to their
    probabilities.
    """
    if isinstance(start, Mapping):
        rows = list(start)
        chances = np.array([checks.number(f"start[{key}]", p, 0, 1) for key, p in start.items()])
        if abs(chances.sum() - 1) > _SUM_TOLERANCE:
            raise checks.wrong("start", chances.sum(), "probabilities whose sum is 1")
    else:
        several = np.iterable(start) and any(isinstance(row, Collection) for row in start)
        rows = list(start) if several else [start]
        chances = np.ones(len(rows))
    listed = check_states(rows, highs, "start", lows)
    states, places = np.unique(listed, return_inverse=True, axis=0)
    chances = np.bincount(places.ravel(), chances) / chances.sum()
    order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances)]
    return states[order], chances[order]


def _actions_of(n_actions: Any) -> Actions:
    """`n_actions` is a count, or a count for each of several decisions."""
    if isinstance(n_actions, str) or not np.iterable(n_actions):
        return Actions(checks.whole("n_actions", n_actions, 1, MOST_LISTED))
    sizes = [checks.whole(f"n_actions[{k}]", n, 1, MOST_LISTED) for k, n in enumerate(n_actions)]
    if not 0 < len(sizes) <= _MOST_DECISIONS:
        raise checks.wrong("n_actions", n_actions, f"from 1 to {_MOST_DECISIONS} counts")
    return SeveralActions(sizes)


class DeclaredModel(BaseModel):
    """A model in code, with its `bounds`, `n_actions` and `start` read and checked."""

    def __init__(self, bounds: Any, n_actions: Any, start: Any, real: bool = False) -> None:
        self.lows, self.bounds = ranges_of(bounds, real)
        self.actions = _actions_of(n_actions)
        self.n_actions = self.actions.count
        self.weighted_starts = _starts_of(start, self.lows, self.bounds)
        self.start = tuple(self.weighted_starts[0][0].tolist())
