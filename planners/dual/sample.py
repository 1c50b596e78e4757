"""A round's data: one policy's visits, and the model around the states that matter."""

import numpy as np

from alp_gym.evaluation.results import half_width, summarise
from alp_gym.models.protocol import Model, restart_states, typical_successors
from alp_gym.models.state_index import StateIndex
from alp_gym.models.tabular import TabularModel
from alp_gym.policies.base import Policy
from alp_gym.support.arrays import Floats, Ints
from planners.dual.learner import Score
from planners.values.function import ValueFunction
from planners.values.neighbourhood import Neighbourhood
from planners.values.policy import Lookahead
from planners.visits import Visits, most

_MAX_TRANSITIONS = 8e6
"""Bounds the memory of a round: the least visited states past this join the frontier."""
_RETENTION = 0.7
_FORGOTTEN = 0.02
"""A remembered state is dropped when its weight falls to this share of one visit."""


class Sample:
    """The inner states are those visited now or in recent rounds.

    Attributes:
        inner, graph: Those states, and the model around them.
        shares: The policy's share of time in each.
        memory: The same summed over rounds, with older ones fading.
        following: The matrix that averages pairs into inner states under the policy.
    """

    def __init__(
        self,
        model: Model,
        policy: Policy,
        visits: Visits,
        lookahead: Lookahead,
        remembered: tuple[Ints, Floats] | None = None,
    ) -> None:
        self._model, self._visits, self._discount = model, visits, lookahead.discount
        limit = int(_MAX_TRANSITIONS / (model.n_actions * max(typical_successors(model), 8)))
        index, one_visit = StateIndex.of(visits.states), 1 / visits.counts.sum()
        numbers, weights = [np.arange(index.size)], [visits.shares]
        if remembered is not None:
            numbers.append(index.add(remembered[0]))
            weights.append(_RETENTION * remembered[1])
        if isinstance(model, TabularModel) and model.n_states <= limit:
            numbers.append(index.add(restart_states(model)))
            weights.append(np.full(model.n_states, one_visit))
        memory = np.bincount(np.concatenate(numbers), np.concatenate(weights))
        kept = most(memory, min(limit, int((memory > _FORGOTTEN * one_visit).sum())))
        kept = kept[np.lexsort(index.states[kept].T)]
        self.inner, self.memory = index.states[kept], memory[kept]
        self._counts = np.pad(visits.counts, ((0, 0), (0, index.size - len(visits.states))))[
            :, kept
        ]
        self.shares = self._counts.sum(axis=0) / self._counts.sum()
        probabilities = policy.probabilities(self.inner)
        allowed = lookahead.allowed(model, self.inner) | (probabilities > 0)
        self.graph = Neighbourhood(model, self.inner, allowed)
        self.following = self.graph.following(probabilities)

    @property
    def recurs(self) -> bool:
        """Whether nearly all of the time goes to inner states that several batches visit."""
        shared = self._counts[:, (self._counts > 0).sum(axis=0) > 1]
        return bool(shared.sum() > 0.75 * self._visits.counts.sum())

    def spread(self, cost: Floats) -> float:
        """The standard deviation of a cost of pairs."""
        weights = self.shares @ self.following
        return float(np.sqrt(weights @ (cost - weights @ cost) ** 2))

    def ahead(self, values: ValueFunction) -> Floats:
        """Each pair's expected next value."""
        return np.asarray(self._discount * (self.graph.transitions @ values(self.graph.states)))

    def score(self, values: ValueFunction | None) -> Score:
        """The mean loss; with values from other runs as a control variate, if that is tighter."""
        raw = summarise(self._model, self._visits.averages, method="simulation")
        if values is not None:
            residual = self.following @ (self.graph.loss + self.ahead(values)) - values(self.inner)
            batches = self._counts @ residual / self._counts.sum(axis=1)
            batches += (1 - self._discount) * values(restart_states(self._model)).mean()
            if half_width(batches) < raw.half_width:
                return Score(float(batches.mean()), half_width(batches), raw.drop_share)
        return Score(raw.average_loss, raw.half_width, raw.drop_share)
