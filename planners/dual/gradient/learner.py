"""Steps for networks too large for states to recur. Each server takes a soft maximum of its scores.

A step has a set relative entropy, and follows the natural gradient of the average loss. The scores
are a tuned rule plus learned bends. The bends are bounded, so for long queues the rule prevails and
a noisy step cannot make a queue run away. The values from flow balance serve only as a control
variate: an error in them adds noise to the gradient, and little bias.
"""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from alp_gym.evaluation import chains
from alp_gym.evaluation.chains import Chains
from alp_gym.evaluation.compiled import CompiledSimulator
from alp_gym.evaluation.kernels import LANES
from alp_gym.evaluation.measures import split_measures
from alp_gym.evaluation.results import half_width, summarise
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.parallel import parallel_map
from planners.common.constraints import Limits
from planners.common.fitting import Streams
from planners.common.referee import Referee
from planners.common.report import scores_of
from planners.dual.gradient import paths
from planners.dual.gradient.kernels import BOUNDED, CURVES
from planners.dual.gradient.quadratic import QuadraticBasis, curves
from planners.dual.learner import Finalist, Position, Score
from planners.dual.prices import next_prices

MAX_QUEUES = 64
_JOBS = 4
_ENTROPY = 0.02
"""Of the first steps, for each server. Later ones are shorter, and their rounds longer."""
_DAMPING = 1e-2
_RETENTION = 0.8
_STEEPEST = 0.15
"""The logit that a typical job adds at first, so that every choice is tried."""
_WARM_ROUNDS = 2


class GradientLearner:
    """A `Learner` for large networks. Where it cannot take steps, it still validates the starts."""

    rounds = 60

    def __init__(
        self, start: ScorePolicy, streams: Streams, limits: Limits, executor: Executor | None
    ) -> None:
        self._start, self._streams, self._executor, self._limits = start, streams, executor, limits
        model = start.model
        if limits and (limits.weights is None or split_measures(model, limits.weights)[3].any()):
            raise ValueError(
                "constraints: on a network this large, DualALP bounds only drops and queues"
            )
        self._referee = Referee(model, streams, None, executor)
        twin = NetworkModel(
            dataclasses.replace(model.network, time="continuous", dynamics="conserving")
        )
        self._twin, self._net = twin, twin.layout
        self.can_step = (
            model.layout.simple and len(model.bounds) <= MAX_QUEUES and model.arrival_rate > 0
        )
        self._may_idle = model.layout.idling and model.idling_can_help
        self._weights = np.reshape(
            np.asarray(limits.weights),
            (len(limits), 1 + 2 * len(model.bounds) + len(twin.layout.pools)),
        )

    def _priced(self, prices: Floats) -> Domain:
        """The network in continuous time, with the constraints' prices added to its costs."""
        _, lengths, drops, _ = split_measures(self._twin, prices @ self._weights)
        queues = [
            dataclasses.replace(queue, cost=queue.cost + a, rejection_cost=queue.rejection_cost + b)
            for queue, a, b in zip(self._twin.network.queues, lengths, drops, strict=True)
        ]
        return Domain.of(NetworkModel(dataclasses.replace(self._twin.network, queues=queues)))

    def begin(self) -> Position:
        """See `Learner`."""
        n, m = len(self._net.queues), len(self._net.activities)
        runs = Chains.begin(self._start.model, _JOBS * LANES, self._streams("rounds"))
        if self.can_step:
            runs = chains.run(CompiledSimulator(self._start.model, self._start), runs, 2**16)[0]
        weights, form = np.zeros((1 + n * (CURVES - 1), m)), np.zeros((1 + n * CURVES,) * 2)
        return {
            "runs": vars(runs),
            "weights": weights,
            "form": form,
            "system": 0.0,
            "gain": 0.0,
            "prices": np.zeros(len(self._limits)),
            "horizon": 1.0,
        }

    def _policy(self, domain: Domain, position: Position, temperature: float) -> ScorePolicy:
        rule, weights = self._start.rule, position["weights"]
        rising = rule.slope[rule.slope > 0]
        scale = min(1.0, _STEEPEST / np.median(rising)) if len(rising) else 1.0
        base = scale * (rule.base - rule.base.min()) + weights[0] + 3.0 * self._may_idle
        bends = BOUNDED @ weights[1:].reshape(-1, CURVES - 1, weights.shape[1])
        changes: dict[str, Any] = {"temperature": temperature, "may_idle": self._may_idle}
        return ScorePolicy(
            domain, rule._replace(base=base, slope=scale * rule.slope, bends=bends, **changes)
        )

    def finalists(self, *positions: Position) -> list[Finalist]:
        """See `Learner`."""
        moved = [position for position in positions if position["weights"].any()]
        return [
            Finalist(
                self._policy(self._start.domain, one, 1.0 * bool(self._limits)), 0.0, one["prices"]
            )
            for one in moved
        ]

    def step(self, position: Position, number: int, size: float) -> tuple[Score, float, Position]:
        """See `Learner`."""
        policy, events = (
            self._policy(self._priced(position["prices"]), position, 1.0),
            int(8192 * min(1 + number / 20, 8)),
        )
        jobs = [
            paths.Job(policy, position["form"], runs, events, position["gain"], position["horizon"])
            for runs in Chains(**position["runs"]).split(_JOBS)
        ]
        runs, measures, totals, by_level, states = zip(
            *parallel_map(paths.follow, jobs, self._executor), strict=True
        )
        time, integral = np.concatenate(totals).reshape(LANES, -1, 2).sum(axis=1).T
        sums = np.concatenate(measures).reshape(LANES, _JOBS, -1).sum(axis=1)
        averages, prices = sums / (time[:, None] * self._net.rate), position["prices"]
        raw = summarise(policy.model, averages, method="simulation")
        batches = min(integral / time, averages[:, 0], key=half_width)
        gain, values = float(batches @ time / time.sum()), self._weights @ averages.mean(axis=0)
        loss, excess = gain - float(prices @ values), self._limits.excess(values)
        score = Score(
            loss, half_width(batches), raw.drop_share, values.tolist(), prices.tolist(), excess
        )
        sample = np.concatenate(states)
        efforts, basis = policy.efforts(sample), QuadraticBasis(policy.model.layout)
        system, imbalance = basis.system(sample, efforts)
        system += _RETENTION * position["system"]
        weights = position["weights"]
        if number >= _WARM_ROUNDS:
            entropy = size * _ENTROPY / (1 + (number / 15) ** 2)
            weights = weights - self._natural_step(
                np.sum(by_level, axis=0) / time.sum(), sample, efforts, entropy
            )
        improved = {
            "runs": vars(Chains.join(list(runs))),
            "weights": weights,
            "form": basis.solve(system),
            "system": system,
            "gain": gain,
            "prices": next_prices(
                self._limits, prices, score, 1 + 1 / (2 + number / 4), lambda _: values
            ),
            "horizon": 1.5 * (1 + sum(raw.queue_lengths)) / policy.model.arrival_rate,
        }
        return score, imbalance, improved

    def _natural_step(
        self, by_level: Floats, states: Ints, efforts: Floats, entropy: float
    ) -> Floats:
        """The gradient through each server's Fisher matrix, at the length that has this entropy."""
        gradient = np.vstack([by_level[0].sum(axis=0), *(BOUNDED.T @ by_level)])
        inputs = np.delete(curves(states), slice(1, None, CURVES), axis=1)
        direction = np.zeros_like(gradient)
        for _, first, last in self._net.pools.tolist():
            scaled = (efforts[:, first:last, None] * inputs[:, None]).reshape(len(states), -1)
            own = np.kron(np.eye(last - first), np.ones((inputs.shape[1],) * 2))
            fisher = own * np.tile(scaled.T @ inputs, last - first) - scaled.T @ scaled
            fisher = fisher / len(states) + _DAMPING * np.eye(len(fisher))
            solved = np.linalg.solve(fisher, gradient[:, first:last].T.ravel())
            direction[:, first:last] = solved.reshape(last - first, -1).T
        length = float((direction * gradient).sum())
        return (
            direction * math.sqrt(2 * entropy * len(self._net.pools) / length)
            if length > 0
            else 0 * direction
        )

    def validate(
        self, finalists: Sequence[Finalist], position: Position, number: int
    ) -> list[Score]:
        """See `Learner`."""
        scores = []
        for policy, _, prices in finalists:
            estimate = self._referee.estimate(
                policy, 2**21 * (int(np.clip(number, 8, 128)) if self.can_step else 32)
            )
            values = (self._weights @ estimate.batches.mean(axis=0)).tolist()
            outcome = {
                "values": values,
                "prices": list(prices),
                "excess": self._limits.excess(values),
            }
            scores.append(Score(**scores_of(estimate.result(0.0)), **outcome))
        return scores
