"""What the base policy chooses among, with no list of joint actions.

Each alternative has *marks* u, and the logit uᵀs(x), where s(x) are scores as a rule has them.

- In a simple table each server is a choice by itself, among its options and idling.
- In any other table there is one choice. It is among the assignment with the highest scores, and
  those that result when some scores are raised or, if units may idle, lowered.
- In a model that is no network there is one choice, among the allowed actions.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from alp_gym.events.model import EventModel, events_of
from alp_gym.events.rates import claimed_efforts
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import as_ints
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from alp_gym.support.arrays import Bools, Floats, Ints, draw_columns
from planners.gradient.first_scores import with_scores
from planners.paper.ratios.constants import RATIOS


class Menu(NamedTuple):
    """One choice in each of n states.

    Attributes:
        options: The scores that bear on it.
        odds: `(n, alternatives)`: π.
        marks: `(n, alternatives, options)`.
        requests: `(n, alternatives, ...)`: each one's efforts on those options, or its number.
    """

    options: slice
    odds: Floats
    marks: Floats
    requests: Ints

    @property
    def centred(self) -> Floats:
        """The marks less their mean under π."""
        return np.asarray(self.marks - self.odds[:, None] @ self.marks)

    def scores(self, changes: Floats) -> Floats:
        """ψ `(n, alternatives, directions)`, from changes of s `(n, all options, directions)`."""
        return np.asarray(self.centred @ changes[:, self.options])

    def covariance(self) -> Floats:
        """`(n, options, options)`: that of the marks under π."""
        centred = self.centred
        return np.asarray((centred * self.odds[..., None]).transpose(0, 2, 1) @ centred)


def count_scores(model: BaseModel) -> int:
    """The length of s."""
    events = events_of(model)
    return events.actions.n_options if events else min(model.n_actions, RATIOS.marks)


def menu_shape(model: BaseModel) -> tuple[int, int]:
    """The most alternatives of a menu, and its most options."""
    if (events := events_of(model)) is None:
        return model.n_actions, count_scores(model)
    if Offer.SINGLE_UNITS not in model.offers:
        return 1 + 2 * RATIOS.boosted, count_scores(model)
    options = max((last - first for _, first, last in events.actions.decisions), default=1)
    return 1 + options, options


def by_server(model: BaseModel, scores: Scores, tilts: Floats | None = None) -> ScorePolicy:
    """The policy of a simple table, which runs in compiled code."""
    tilts = scores.by_level[..., :0] if tilts is None else tilts
    rule = scores.to_rule()._replace(temperature=1.0, tilts=np.ascontiguousarray(tilts))
    return ScorePolicy(Domain.of(model), rule)


def menus_in(model: BaseModel, scores: Scores, states: Ints) -> list[Menu]:
    """The choices of the base policy with these scores."""
    if (events := events_of(model)) is None:
        return [_of_actions(model, scores, states)]
    if Offer.SINGLE_UNITS not in model.offers:
        return [_of_assignments(events, scores, states)]
    efforts, menus = by_server(model, scores).efforts(states), []
    for _, first, last in events.actions.decisions:
        idle = 1 - efforts[:, first:last].sum(axis=1)
        odds = np.column_stack([efforts[:, first:last], idle * (idle > 1e-12)])
        marks = _in_each(np.eye(last - first + 1, last - first, dtype=np.int64), states)
        menus.append(Menu(slice(first, last), odds, 1.0 * marks, marks))
    return menus


def _in_each(shared: Floats, states: Ints) -> Floats:
    return np.broadcast_to(shared, (len(states), *shared.shape))


def _softmax(logits: Floats, is_open: Bools) -> Floats:
    return np.asarray(special.softmax(np.where(is_open, logits, -np.inf), axis=1))


def _of_actions(model: BaseModel, scores: Scores, states: Ints) -> Menu:
    """Where actions are many, neighbouring numbers share their marks."""
    count, numbers = count_scores(model), np.arange(model.n_actions)[:, None]
    places = numbers * (count - 1) / max(model.n_actions - 1, 1)
    marks = np.maximum(1 - np.abs(places - np.arange(count)), 0)
    odds = _softmax(scores.at(states) @ marks.T, np.asarray(model.allowed(states), bool))
    return Menu(slice(None), odds, _in_each(marks, states), _in_each(numbers, states))


def _of_assignments(model: EventModel, scores: Scores, states: Ints) -> Menu:
    """The marks are the change from the first assignment, as if it moved a single unit."""
    (n, m), best = (len(states), len(scores.base)), with_scores(model, scores)
    groups = np.arange(m) % RATIOS.boosted == np.arange(min(m, RATIOS.boosted))[:, None]
    shifts = RATIOS.boost * np.vstack([np.zeros(m), groups, *[-1.0 * groups] * scores.may_idle])
    own, repeated = best.scores(states), states.repeat(len(shifts), axis=0)
    requests = best.efforts(repeated, (own[:, None] + shifts).reshape(-1, m))
    requests = as_ints(claimed_efforts(model.table, repeated, requests)).reshape(n, -1, m)
    keys = requests @ np.sqrt(2.0 + np.arange(m)) ** np.pi  # distinct for distinct assignments
    repeats = np.tril(keys[:, :, None] == keys[:, None], -1).any(axis=2)
    changes = requests - requests[:, :1]
    marks = changes / np.maximum(np.abs(changes).sum(axis=2, keepdims=True) / 2, 1)
    return Menu(slice(None), _softmax((marks @ own[..., None])[..., 0], ~repeats), marks, requests)


class Pairs(NamedTuple):
    """In each state, a request that π drew, and one that differs from it in one choice.

    For any two functions of the request, the mean of `weights` times the product of their
    differences is their covariance under π, summed over the choices.

    Attributes:
        usual, other: The two requests.
        changes: `(n, options)`: the other's marks less the usual one's, times the weight.
    """

    usual: Ints
    other: Ints
    changes: Floats


def draw_pairs(menus: list[Menu], rng: np.random.Generator) -> Pairs:
    """Each state differs in a choice that is in doubt, by its other alternatives' odds."""
    doubts = np.column_stack([1 - (menu.odds**2).sum(axis=1) for menu in menus]).clip(1e-12)
    rows, differing, parts = np.arange(len(doubts)), draw_columns(doubts, rng), []
    for k, (_, odds, marks, requests) in enumerate(menus):
        one = draw_columns(odds, rng)
        rest = odds * (np.arange(odds.shape[1]) != one[:, None])
        two = np.where((differing == k) & rest.any(axis=1), draw_columns(rest, rng), one)
        left, right = (np.maximum(1 - odds[rows, j], 1e-300) for j in (one, two))
        weights = left * right / (left + right) * doubts.sum(axis=1) / doubts[:, k]
        changes = weights[:, None] * (marks[rows, two] - marks[rows, one])
        parts.append((requests[rows, one], requests[rows, two], changes))
    return Pairs(*map(np.hstack, zip(*parts, strict=True)))
