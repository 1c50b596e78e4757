"""Steps on the states that the policy visits, for any model with few joint actions."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from alp_gym.evaluation.batched import simulator_for
from alp_gym.evaluation.chains import Chains
from alp_gym.evaluation.results import half_width, summarise
from alp_gym.models.protocol import Model, restart_states, typical_successors
from alp_gym.models.state_index import StateIndex
from alp_gym.models.tabular import TabularModel
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints
from planners.dual.critic import Critic
from planners.dual.learner import Position, Score
from planners.fitting import Streams
from planners.values.basis import Basis
from planners.values.function import ValueFunction
from planners.values.listed import ListedPolicy
from planners.values.neighbourhood import Neighbourhood
from planners.values.policy import Lookahead, ValuePolicy
from planners.visits import Visits, count_visits

_HATS = 1296
_TEMPERATURE = 0.05
"""Of the soft minimum, as a share of the standard deviation of the loss."""
_STEP = 0.5
_MAX_TRANSITIONS = 1.2e7
"""Bounds the memory of a round: the least visited states past this join the frontier."""


@dataclass(frozen=True)
class _Sample:
    """One policy's visits, and the model around the most visited states."""

    visits: Visits
    graph: Neighbourhood
    places: Ints  # the position in `visits` of each inner state, or -1
    probabilities: Floats

    @property
    def inner(self) -> Ints:
        return self.graph.states[: self.graph.n_inner]

    @property
    def shares(self) -> Floats:
        shares = np.append(self.visits.shares, 0.0)[self.places]
        return shares / shares.sum()


class LocalLearner:
    """A `Learner` whose test functions are hats, and an indicator for each visited state."""

    rounds = 30

    def __init__(
        self,
        model: Model,
        start: Policy,
        streams: Streams,
        discount: float | None,
        executor: Executor | None,
    ) -> None:
        self._model, self._start, self._streams = model, start, streams
        self._discount, self._executor = discount, executor
        self._domain = Domain.of(model)
        self._network = self._domain.network
        self._compiled = simulator_for(model, start, discount).parallel
        self._conserving = self._network is not None and not self._network.idling_can_help
        self._limit = int(_MAX_TRANSITIONS / (model.n_actions * max(typical_successors(model), 8)))

    def _steps(self, number: int) -> int:
        """Rounds grow: early steps are easy to see, and later ones need the rare states."""
        if not self._compiled:
            return min(2**15 * (1 + number // 4), 2**18)
        return int(min(2**18 * 1.2**number, 2**22 * (1 + number / 8), 2**26))

    def _new_runs(self, purpose: str) -> Chains:
        return Chains.begin(self._model, 64 if self._compiled else 256, self._streams(purpose))

    def _visit(
        self, policy: Policy, runs: Chains, steps: int, settle: float
    ) -> tuple[Chains, Visits]:
        return count_visits(
            simulator_for(self._model, policy, self._discount),
            runs,
            steps,
            warm_up=int(settle * steps / len(runs)),
            stride=2 + 2 * (steps // 2**22) if self._compiled else 1,
            executor=self._executor,
        )

    def begin(self) -> Position:
        """See `Learner`. The hats cover twice the range in which the start policy moves."""
        runs, visits = self._visit(self._start, self._new_runs("rounds"), 4 * self._steps(0), 1.0)
        extent = np.minimum(self._model.bounds, 2 * visits.states.max(axis=0) + 2)
        basis = Basis.covering(extent, _HATS).to_record()
        return {"basis": basis, "runs": vars(runs), "policy": None, "critic": None}

    def policy(self, position: Position) -> Policy:
        """See `Learner`."""
        record = position["policy"]
        return self._start if record is None else Policy.restore(self._domain, record)

    def finish(self, position: Position) -> Policy:
        """See `Learner`."""
        if position["policy"] is None:
            return self._start
        return ValuePolicy.from_record(self._domain, position["policy"]["elsewhere"]).greedy()

    def step(self, position: Position, number: int, size: float) -> tuple[Score, float, Position]:
        """See `Learner`."""
        policy = self.policy(position)
        runs, visits = self._visit(policy, Chains(**position["runs"]), self._steps(number), 0.25)
        sample = self._surround(policy, visits)
        graph, following = sample.graph, sample.graph.following(sample.probabilities)
        transitions, loss = (
            (self._discount or 1.0) * (following @ graph.transitions),
            following @ graph.loss,
        )
        critic = Critic(
            Basis.from_record(position["basis"]), graph.states, transitions, sample.shares
        )
        earlier = position["critic"] and ValueFunction.from_record(position["critic"])
        score = self._score(sample, earlier)
        values = critic.refine(earlier or critic.first_values(loss), loss)
        improved = self._improve(position, sample, values, _STEP * size)
        moved = {"runs": vars(runs), "policy": improved.to_record(), "critic": values.to_record()}
        return score, critic.flow_imbalance(), {**position, **moved}

    def validate(self, policies: Sequence[Policy], position: Position) -> list[Score]:
        """See `Learner`."""
        values = position["critic"] and ValueFunction.from_record(position["critic"])
        scores = []
        for policy in policies:
            _, visits = self._visit(policy, self._new_runs("validation"), self._steps(20), 0.25)
            scores.append(self._score(self._surround(policy, visits), values))
        return scores

    def _surround(self, policy: Policy, visits: Visits) -> _Sample:
        places = visits.most(self._limit)
        inner = visits.states[places]
        if isinstance(self._model, TabularModel) and self._model.n_states <= self._limit:
            inner = restart_states(self._model)
            places = StateIndex.of(visits.states).find(inner)
        probabilities = policy.probabilities(inner)
        allowed = Lookahead(conserving=self._conserving).allowed(self._model, inner)
        graph = Neighbourhood(self._model, inner, allowed | (probabilities > 0))
        return _Sample(visits, graph, places, probabilities)

    def _improve(
        self, position: Position, sample: _Sample, values: ValueFunction, step: float
    ) -> ListedPolicy:
        """The mirror step: logits are minus a running mean of action values, over a temperature."""
        graph, shares = sample.graph, sample.shares
        if position["policy"] is not None:
            earlier = ValueFunction.from_record(position["policy"]["elsewhere"]["function"])
            values = ValueFunction.combine([(1 - step, earlier), (step, values)])
        weights = (
            shares[graph.pair_state] * sample.probabilities[graph.pair_state, graph.pair_action]
        )
        spread = np.sqrt(weights @ (graph.loss - weights @ graph.loss) ** 2)
        lookahead = Lookahead(_TEMPERATURE * float(spread), self._discount or 1.0, self._conserving)
        guard = self._start if isinstance(self._start, ScorePolicy) else None
        policy = ValuePolicy(self._domain, values, lookahead, guard)
        ahead = lookahead.discount * (graph.transitions @ values(graph.states))
        table = policy.decide(sample.inner, graph.by_state(graph.loss + ahead))
        return ListedPolicy(sample.inner, table, policy)

    def _score(self, sample: _Sample, values: ValueFunction | None) -> Score:
        """The mean loss; with values from other runs as a control variate, if that is tighter."""
        raw = summarise(self._model, sample.visits.averages, method="simulation")
        score = Score(raw.average_loss, raw.half_width, raw.drop_share)
        if values is None:
            return score
        graph, discount, level = sample.graph, self._discount or 1.0, values(sample.graph.states)
        ahead = graph.loss + discount * (graph.transitions @ level)
        residual = graph.following(sample.probabilities) @ ahead - level[: graph.n_inner]
        counts = sample.visits.counts[:, sample.places] * (sample.places >= 0)
        batches = counts @ residual / counts.sum(axis=1)
        batches += (1 - discount) * values(restart_states(self._model)).mean()
        if half_width(batches) >= raw.half_width:
            return score
        return Score(float(batches.mean()), half_width(batches), raw.drop_share)
