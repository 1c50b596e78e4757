"""The paper's policy, in proportion to π [r]₊. Its size does not depend on the states visited."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from alp_gym.events.model import events_of
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import Scores
from alp_gym.support.arrays import Floats, Ints, chunks, draw_columns
from planners.paper.ratios.menus import by_server, count_scores, menus_in

_BATCH = 2**10


def ratio_policy(model: BaseModel, scores: Scores, tilts: Floats | None = None) -> Policy:
    """The base policy with these scores, or with tilts as in `ScoreRule`, the paper's."""
    if Offer.SINGLE_UNITS in model.offers:
        return by_server(model, scores, tilts)
    return MenuPolicy(Domain.of(model), scores, tilts)


class MenuPolicy(Policy):
    """That policy for a model with one choice in each state. Without mass there, π decides."""

    kind = "menu"

    def __init__(self, domain: Domain, scores: Scores, tilts: Floats | None) -> None:
        super().__init__(domain)
        self._model, self._scores, self._tilts = domain.require_model(), scores, tilts
        self._events = events_of(self._model)

    def _alternatives(self, states: Ints) -> tuple[Floats, Ints]:
        """Their probabilities and their requests."""
        (menu,) = menus_in(self._model, self._scores, states)
        if self._tilts is None:
            return menu.odds, menu.requests
        levels = np.minimum(states, self._tilts.shape[1] - 1)
        tilts = self._tilts[np.arange(states.shape[1]), levels].sum(axis=1)
        mass = menu.odds * np.maximum(
            1 + tilts[:, -1:] + menu.scores(tilts[:, :-1, None])[..., 0], 0
        )
        total = mass.sum(axis=1, keepdims=True)
        return np.divide(mass, total, menu.odds, where=total > 0), menu.requests

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        odds, requests = self._alternatives(states)
        picks = odds.argmax(axis=1) if rng is None else draw_columns(odds, rng)
        chosen = requests[np.arange(len(states)), picks]
        return self._events.actions.from_allocations(chosen) if self._events else chosen[:, 0]

    def pairs(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """See `Policy`."""
        found = []
        for part in chunks(len(states), _BATCH):
            odds, requests = self._alternatives(states[part])
            taken = requests[odds > 0]
            numbers = self._events.actions.number(taken) if self._events else taken[:, 0]
            found.append((part.start + np.nonzero(odds)[0], numbers, odds[odds > 0]))
        rows, numbers, weights = map(np.concatenate, zip(*found, strict=True))
        return rows, numbers, weights

    def _probabilities(self, states: Ints) -> Floats:
        rows, numbers, weights = self.pairs(states)
        probabilities = np.zeros((len(states), self.domain.n_actions))
        probabilities[rows, numbers] = weights
        return probabilities

    def _fields(self) -> dict[str, Any]:
        kept = {name: getattr(self._scores, name) for name in ("base", "slopes", "by_level")}
        return {**kept, "may_idle": self._scores.may_idle, "tilts": self._tilts}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`. Checks every shape that compiled code will trust."""
        arrays = [np.array(record[name], float) for name in ("base", "slopes", "by_level")]
        tilts, n, m = record["tilts"], len(domain.bounds), count_scores(domain.require_model())
        levels = max(arrays[2].shape[1], 1)
        fits = [one.shape for one in arrays] == [(m,), (m, n), (n, levels, m)]
        if not fits or (tilts is not None and tilts.shape != (n, levels, m + 1)):
            raise ValueError("the scores do not fit the model")
        return cls(domain, Scores(arrays[0], arrays[1], arrays[2], bool(record["may_idle"])), tilts)
