"""Policy iteration with two small neural networks, for a model of which nothing more is known.

It needs only draws from the model. The notation is that of `twin_paths`, and further:

    A     The *actor*, with an output for each action: Q, up to a constant in each state.
    p, T  The prices of the constraints (`multipliers`), and the temperature.

The policy is π(a | x) ∝ exp(−A(x, a) / T), where A is summed with the weights (1, p). An *update*

1. simulates π, and moves the critic h towards the λ-returns;
2. looks one step ahead in some of the states, and moves A towards Q;
3. sets p so that the bounds are predicted to hold, and T so that exploring costs a set amount.

The test functions of the dual program are thus learned, and A is a running mean of past Q. As in
`policy_iteration`, that makes an update a step of mirror descent. Simulating never looks ahead.
The policy that a round offers has the running mean of the actor's weights, which has less noise.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from alp_gym.evaluation.results import half_width
from alp_gym.events.model import EventModel
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import draw_starts, restart_distribution, with_restarts
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.perceptron import Perceptron, PerceptronPolicy, soft_minimum
from alp_gym.support.arrays import Bools, Floats, Ints
from alp_gym.support.parallel import parallel_map
from planners.common.constraints import Limits
from planners.common.fitting import Streams
from planners.common.starts import Exploring
from planners.dual.constants import NEURAL
from planners.dual.learner import Learner, blended
from planners.dual.multipliers import next_prices
from planners.dual.search import Candidate, LossEstimate
from planners.dual.twin_paths import Sample, Sampler

_BATCHES = 16


def obstacle_to_networks(model: BaseModel) -> str | None:
    """Why this method does not apply to a model; or None if it does."""
    if isinstance(model, EventModel):
        return "it is for models other than queueing networks"
    if model.n_actions > NEURAL.most_actions:
        return f"it takes at most {NEURAL.most_actions:,} actions, not {model.n_actions:,}"
    if len(model.bounds) > NEURAL.most_inputs:
        return f"it takes at most {NEURAL.most_inputs:,} coordinates, not {len(model.bounds):,}"
    return None


@dataclass(frozen=True)
class NeuralPosition:
    """Where the method stands.

    Attributes:
        runs: The state of each simulated run.
        critic, actor, mean: h, A, and the running mean of A's weights.
        prices, temperature: p and T.
        updates: How many it has taken. Before the first, the policy is the start.
    """

    runs: Ints
    critic: Learner
    actor: Learner
    mean: Perceptron
    prices: Floats
    temperature: float = 1.0
    updates: int = 0


class NeuralIteration:
    """The `Method` for coded models whose states seldom recur, and for simulators."""

    may_settle = False

    def __init__(
        self,
        model: BaseModel,
        start: Policy,
        streams: Streams,
        limits: Limits,
        discount: float | None,
        executor: Executor | None,
    ) -> None:
        self._model, self._domain, self._start = model, Domain.of(model), start
        self._streams, self._limits = streams, limits
        self._discount, self._executor = discount, executor
        self._guide = Exploring(self._domain, start, NEURAL.start_exploration)
        self.rounds = NEURAL.rounds if model.has_sampler else NEURAL.listing_rounds

    def _map(self, function: Any, jobs: Sequence[Any]) -> list[Any]:
        """A user's Python code leaves this thread only for the user's own executor."""
        shared = self._model.built_in and not self._start.outside and not self._limits
        if self._executor is None and not shared:
            return list(map(function, jobs))
        return parallel_map(function, jobs, self._executor)

    def begin(self) -> NeuralPosition:
        """See `Method`."""
        model, rng, costs = self._model, self._streams("networks"), 1 + len(self._limits)
        critic = Learner.begin(len(model.bounds), costs, rng)
        actor = Learner.begin(len(model.bounds), costs * model.n_actions, rng)
        runs = self._fresh_runs(NEURAL.blocks * NEURAL.runs, rng)
        return NeuralPosition(runs, critic, actor, actor.copy().network, np.zeros(costs - 1))

    def _fresh_runs(self, count: int, rng: np.random.Generator) -> Ints:
        if self._discount is None:
            return draw_starts(self._model, count, rng)
        states, chances = restart_distribution(self._model)
        return states[rng.choice(len(states), count, p=chances)]

    def step(
        self, position: NeuralPosition, number: int, size: float
    ) -> tuple[LossEstimate, float, NeuralPosition]:
        """See `Method`. The imbalance is that of the last update's paths, against the critic."""
        estimate = self._judge_round(position)
        position = replace(position, critic=position.critic.copy(), actor=position.actor.copy())
        for update in range(NEURAL.updates):
            rng = self._streams("updates", number * NEURAL.updates + update)
            position, sample = self._update(position, max(size, NEURAL.least_size), rng)
        drift = np.mean(sample.drifts[:, 0] - sample.costs[:, 0])
        return estimate, abs(float(drift)) / (float(position.critic.units[0]) or 1.0), position

    def _update(
        self, position: NeuralPosition, size: float, rng: np.random.Generator
    ) -> tuple[NeuralPosition, Sample]:
        """The next position. The two learners change in place."""
        age = position.updates / NEURAL.updates  # in rounds
        sample = self._sample(position, age, rng)
        rate = size * NEURAL.rate / (1 + age / NEURAL.rate_rounds)
        _fit_critic(position.critic, sample, rate, rng)
        _fit_actor(position.actor, sample, rate, rng)

        states = sample.tried[: NEURAL.pricing_states]
        allowed = self._model.allowed(states)
        values = position.actor.network(states).reshape(len(states), -1, allowed.shape[1])
        prices = self._prices(position, sample, values, allowed, age)
        weights = np.append(1, prices)
        budget = NEURAL.exploration / (1 + age) * (sample.costs @ weights).std()
        weight = NEURAL.averaging / (NEURAL.averaging + position.updates)
        following = replace(
            position,
            runs=sample.runs,
            mean=blended(position.mean, position.actor.network, weight),
            prices=prices,
            temperature=_temperature(weights @ values, allowed, budget) or position.temperature,
            updates=position.updates + 1,
        )
        return following, sample

    def _sample(self, position: NeuralPosition, age: float, rng: np.random.Generator) -> Sample:
        """New paths. A few runs begin again, so that none stays lost, and the start is learned."""
        count = len(position.runs)
        again = rng.random((count, 1)) < 1 / (NEURAL.first_life * (1 + age))
        runs = np.where(again, self._fresh_runs(count, rng), position.runs)
        actor = self._policy(position.actor.network, position.prices, position.temperature)
        networks = actor, position.critic.network, self._guide, NEURAL.guidance**age
        sampler = Sampler(self._model, self._limits, self._discount, *networks)
        seeds = rng.integers(2**62, size=NEURAL.blocks).tolist()
        samples = self._map(sampler, list(zip(np.split(runs, NEURAL.blocks), seeds, strict=True)))
        return Sample(*map(np.concatenate, zip(*samples, strict=True)))

    def _prices(
        self, position: NeuralPosition, sample: Sample, values: Floats, allowed: Bools, age: float
    ) -> Floats:
        """The least prices that are predicted to meet the bounds, to first order in the policy."""
        if not self._limits:
            return position.prices

        def advantages(prices: Floats) -> Floats:
            chances = soft_minimum(np.append(1, prices) @ values, allowed, position.temperature)
            return np.einsum("na,nja->j", chances, values[:, 1:]) / len(values)

        level = sample.drifts[:, 1:].mean(axis=0) - advantages(position.prices)
        scale = float(np.sqrt(np.mean(sample.costs[:, 0] ** 2)))
        reach = 1 + NEURAL.price_step / (1 + age)
        return next_prices(
            self._limits, position.prices, scale, reach, lambda p: level + advantages(p)
        )

    def _policy(self, actor: Perceptron, prices: Floats, temperature: float) -> PerceptronPolicy:
        heads = actor.last.reshape(len(actor.last), -1, self._model.n_actions)
        last = (np.append(1, prices) @ heads).astype(np.float32)
        return PerceptronPolicy(self._domain, actor._replace(last=last), temperature)

    def _offer(self, position: NeuralPosition, factor: float = 1.0) -> Candidate:
        """The position's policy. It is greedy, unless there are bounds: those need to randomise."""
        prices, temperature = factor * position.prices, position.temperature * bool(self._limits)
        return self._policy(position.mean, prices, temperature), 0.0, prices

    def candidates(self, *positions: NeuralPosition) -> list[Candidate]:
        """See `Method`. The last is also offered at other prices, of which one should just fit."""
        fitted = [position for position in reversed(positions) if position.updates]
        offers = list(map(self._offer, fitted))
        if len(positions) > 1 and fitted and fitted[0].prices.any():
            offers += [self._offer(fitted[0], factor) for factor in NEURAL.price_factors]
        elif len(offers) > 1:  # the best round may owe its place to luck
            offers[1] = offers[1][0], NEURAL.earlier_margin, offers[1][2]
        return offers

    def validation_steps(self, rounds: int) -> int:
        """See `Method`."""
        return NEURAL.validation_steps * min(rounds, NEURAL.rounds)

    def validate(
        self, candidates: Sequence[Candidate], position: NeuralPosition, steps: int
    ) -> list[LossEstimate]:
        """See `Method`. The runs begin at the start, from which a policy might never get away."""
        rng = self._streams("validation")
        judge = self._judge(self._fresh_runs(NEURAL.judging_runs, rng), steps, rng)
        return self._map(judge, candidates)

    def _judge_round(self, position: NeuralPosition) -> LossEstimate:
        """Every round meets the same random numbers."""
        runs = position.runs[: NEURAL.judging_runs]
        candidate = (
            self._offer(position) if position.updates else (self._start, 0.0, position.prices)
        )
        return self._judge(runs, NEURAL.judging_steps, self._streams("rounds"))(candidate)

    def _judge(self, runs: Ints, steps: int, rng: np.random.Generator) -> Any:
        problem = self._model, self._limits, self._discount
        return partial(_estimate, *problem, runs, steps // len(runs), int(rng.integers(2**62)))

    def to_record(self, position: NeuralPosition) -> dict[str, Any]:
        """See `Method`."""
        learners = {"critic": position.critic.to_record(), "actor": position.actor.to_record()}
        return vars(position) | learners | {"mean": position.mean._asdict()}

    def from_record(self, record: Mapping[str, Any]) -> NeuralPosition:
        """See `Method`."""
        learners = {key: Learner.from_record(record[key]) for key in ("critic", "actor")}
        objects = {**learners, "mean": Perceptron.from_record(record["mean"])}
        return NeuralPosition(**{**record, **objects})


def _fit_critic(critic: Learner, sample: Sample, rate: float, rng: np.random.Generator) -> None:
    """One pass of generalised least squares over the returns.

    The errors of two twins have a correlation ρ, so their common part has the weight
    (1 − ρ) / (1 + ρ) beside their difference.
    """
    level = sample.returns.mean(axis=(0, 1), dtype=float).astype(np.float32)
    returns = sample.returns - level
    critic.network.last[-1] -= level
    critic.adapt(sample.tried, returns.std(axis=(0, 1), dtype=float))
    common, apart = (
        np.mean((sample.errors[:, 0] + s * sample.errors[:, 1]) ** 2, 0) for s in (1, -1)
    )
    weight = np.clip(apart / np.where(common > 0, common, 1), NEURAL.least_common_weight, 1)
    removed = (1 - weight).astype(np.float32) / 2

    def errors_of(outputs: Floats, targets: Floats) -> Floats:
        errors = outputs.reshape(targets.shape) - targets
        return (errors - removed * (errors[:, :1] + errors[:, 1:])).reshape(outputs.shape)

    for batch in rng.permutation(len(returns)).reshape(-1, NEURAL.critic_batch // 2):
        states = sample.states[batch].reshape(NEURAL.critic_batch, -1)
        critic.descend(states, partial(errors_of, targets=returns[batch]), rate)


def _fit_actor(actor: Learner, sample: Sample, rate: float, rng: np.random.Generator) -> None:
    """One pass of weighted least squares over the differences between the actions tried."""
    count, _, costs = sample.values.shape
    squares = np.einsum("nk,nkj->j", sample.weights, sample.values.astype(float) ** 2) / count
    sizes = NEURAL.actor_range * np.sqrt(squares)
    actor.adapt(sample.tried, sizes.repeat(len(actor.units) // costs))

    def errors_of(outputs: Floats, batch: Ints) -> Floats:
        by_action = outputs.reshape(len(batch), costs, -1)
        rows, actions = np.arange(len(batch)), sample.actions[batch]
        weights = sample.weights[batch, :, None]
        errors = by_action[rows[:, None], :, actions] - sample.values[batch]
        errors = weights * (errors - (weights * errors).sum(axis=1, keepdims=True))
        every = np.zeros_like(by_action)
        for k in range(actions.shape[1]):
            every[rows, :, actions[:, k]] += errors[:, k]
        return every.reshape(outputs.shape)

    for batch in rng.permutation(count).reshape(-1, NEURAL.actor_batch):
        actor.descend(sample.tried[batch], partial(errors_of, batch=batch), rate)


def _temperature(values: Floats, allowed: Bools, budget: float) -> float:
    """The T at which exploring costs the budget in a step, or 0 if all actions look alike.

    It never costs more than a set share of what a uniform choice would.
    """
    gaps = np.where(allowed, values - np.where(allowed, values, np.inf).min(axis=1)[:, None], 0)
    uniform = float(np.mean(gaps.sum(axis=1) / allowed.sum(axis=1)))
    if not uniform > 0:
        return 0.0
    budget = float(np.clip(budget, 1e-6 * uniform, NEURAL.most_exploration * uniform))
    low, high = np.log(budget / np.log(1 + allowed.shape[1])), np.log(4 * gaps.max())
    for _ in range(8):
        middle = (low + high) / 2
        cost = np.mean(np.sum(soft_minimum(gaps, allowed, np.exp(middle)) * gaps, axis=1))
        low, high = (middle, high) if cost < budget else (low, middle)
    return float(np.exp(low))


def _estimate(
    model: BaseModel,
    limits: Limits,
    discount: float | None,
    runs: Ints,
    steps: int,
    seed: int,
    candidate: Candidate,
) -> LossEstimate:
    """A policy's averages over these runs. The first eighth of the steps is warm-up."""
    (policy, _, prices), sums = candidate, np.zeros((len(runs), 1 + len(limits)))
    events, decisions = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    for step in range(steps):
        actions = policy.act(runs, decisions)
        after, loss = model.draw(runs, actions, events)
        if step >= steps // 8:
            sums += np.column_stack([loss, limits.costs(runs, actions)])
        runs = with_restarts(model, after, discount, events) if discount else after
    batches = sums.reshape(_BATCHES, -1, sums.shape[1]).mean(axis=1) / (steps - steps // 8)
    average, *values = batches.mean(axis=0).tolist()
    width, excess = half_width(batches[:, 0]), limits.excess(values)
    return LossEstimate(average, width, 0.0, values, np.asarray(prices).tolist(), excess)
