"""Policies for networks that score each activity, and so never list joint actions."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from alp_gym.models.protocol import as_ints
from alp_gym.networks import scoring
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support.arrays import Floats, Ints, by_lane, draw_columns


class ScorePolicy(Policy):
    """Servers take the waiting queues with the highest scores. The simulator compiles it in.

    A lone server breaks a tie with a fair coin. Pools, and servers that share a queue, are
    filled in order of score.
    """

    kind = "score"

    def __init__(self, domain: Domain, rule: scoring.Scores) -> None:
        super().__init__(domain)
        if domain.network is None:
            raise ValueError("a policy that scores activities needs a network")
        self.model = domain.network
        self.rule = rule

    def scores(self, states: Ints) -> Floats:
        """`(n, activities)`: higher is better."""
        return self._decide(states)[0]

    def efforts(self, states: Ints) -> Floats:
        """`(n, activities)`: the expected number of servers sent to each activity."""
        return self._decide(states)[1]

    def _decide(self, states: Ints) -> tuple[Floats, Floats]:
        desk = scoring.new_desk(self.model.layout, len(states))
        efforts = np.empty_like(desk.score)
        scoring.decide_lanes(self.model.layout, self.rule, by_lane(states), desk, efforts)
        return desk.score.T, efforts.T

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """The environment's action in each valid state; the most probable without `rng`."""
        actions = self.model.actions
        if self.model.layout.simple:
            picks = [
                odds.argmax(axis=1) if rng is None else draw_columns(odds, rng)
                for odds in self._by_server(states)
            ]
            choices = np.stack(picks, axis=1)
        else:
            choices = actions.choose(as_ints(self.efforts(states)))
        if self.model.numbered:
            return np.asarray(np.ravel_multi_index(tuple(choices.T), tuple(actions.sizes)))
        return choices

    def _by_server(self, states: Ints) -> list[Floats]:
        """For each lone server, the probability of each of its choices."""
        net = self.model.layout
        parts = np.split(self.efforts(states), net.pools["first"][1:], axis=1)
        if not net.idling:
            return parts
        idle = [1 - part.sum(axis=1, keepdims=True) for part in parts]
        return [np.hstack([p, i * (i > 1e-12)]) for p, i in zip(parts, idle, strict=True)]

    def _probabilities(self, states: Ints) -> Floats:
        actions = self.model.actions
        if not self.model.layout.simple:
            numbers = actions.number(as_ints(self.efforts(states)))
            return np.asarray(numbers[:, None] == np.arange(actions.count), np.float64)
        return actions.joint(self._by_server(states))

    def _fields(self) -> dict[str, Any]:
        return self.rule._asdict()

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`. Checks every shape that compiled code will trust."""
        base, bends = np.array(record["base"], float), np.array(record["bends"], float)
        slopes = np.zeros((len(base), len(domain.bounds)))
        rows = np.repeat(np.arange(len(base)), np.diff(record["first"]))
        slopes[rows, record["column"]] = record["slope"]
        rule = scoring.linear_scores(base, slopes, record["temperature"], bool(record["may_idle"]))
        policy = cls(domain, rule._replace(bends=bends))
        queues, levels, width = bends.shape
        fits = base.shape == (width,) == policy.model.layout.activities.shape
        if not fits or queues not in (0, len(domain.bounds)) or levels < 1:
            raise ValueError("the scores do not fit the network")
        return policy
