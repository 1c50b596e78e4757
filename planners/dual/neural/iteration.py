"""Policy iteration with two small neural networks, for a model of which nothing more is known.

It needs only draws from the model. The notation is that of `paired_runs`, and further:

    A     The *actor*, with an output for each action: Q, up to a constant in each state. With
          several decisions it has one for each choice: Q, while the others follow the policy.
    p, T  The prices of the constraints (`prices`), and the temperature.

The policy is π(a | x) ∝ exp(−A(x, a) / T), where A is summed with the weights (1, p). An *update*

1. simulates π, and moves the critic h towards the λ-returns;
2. looks one step ahead in some of the states, and moves A towards Q;
3. sets p so that the bounds are predicted to hold, and T so that exploring costs a set amount.

The test functions of the dual program are thus learned, and A is a running mean of past Q. As in
`tables.iteration`, that makes an update a step of mirror descent. Simulating never looks ahead.
The policy that a round offers has the running mean of the actor's weights, which has less noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alp_gym.models.actions import Actions
from alp_gym.models.offers import Offer
from alp_gym.policies.domain import Domain
from alp_gym.policies.perceptron import Perceptron, PerceptronPolicy, soft_minima
from alp_gym.support.arrays import Bools, Floats, Ints
from planners.common.starts import Exploring
from planners.dual.needs import Task
from planners.dual.neural.constants import NEURAL
from planners.dual.neural.fits import fit_actor, fit_critic
from planners.dual.neural.learner import Learner, blended
from planners.dual.neural.paired_runs import Sample, Sampler
from planners.dual.plain_runs import MethodOfDraws, fresh_runs, judged
from planners.dual.prices import next_prices
from planners.dual.search import Candidate, LossEstimate


@dataclass(frozen=True)
class NeuralPosition:
    """Where the method stands.

    Attributes:
        runs: The state of each simulated run.
        critic, actor, mean: h, A, and the running mean of A's weights.
        prices, mean_prices, temperature: p, its running mean, and T.
        updates: How many it has taken. Before the first, the policy is the start.
    """

    runs: Ints
    critic: Learner
    actor: Learner
    mean: Perceptron
    prices: Floats
    mean_prices: Floats
    temperature: float = 1.0
    updates: int = 0


class NeuralIteration(MethodOfDraws[NeuralPosition]):
    """The `Method` for coded models whose states seldom recur, and for simulators."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._domain, self._limits = Domain.of(task.model), task.limits
        self._guide = Exploring(self._domain, task.start, NEURAL.start_exploration)
        self._form = task.model.actions
        if Offer.SAMPLER not in task.model.offers:
            self.rounds = NEURAL.listing_rounds

    def begin(self) -> NeuralPosition:
        """See `Method`."""
        model, rng, costs = self._model, self._streams("networks"), 1 + len(self._limits)
        critic = Learner.begin(len(model.bounds), costs, rng)
        actor = Learner.begin(len(model.bounds), costs * self._form.edges[-1], rng)
        runs = fresh_runs(self._task, NEURAL.blocks * NEURAL.runs, rng)
        runs = self._under_way(runs, rng) if self._task.totals else runs
        return NeuralPosition(runs, critic, actor, actor.copy().network, *np.zeros((2, costs - 1)))

    def _under_way(self, runs: Ints, rng: np.random.Generator) -> Ints:
        """Each run at a uniform step of its episode, so that an update sees all stages of one."""
        kept, model = runs, self._model
        for step in range(model.longest_run or NEURAL.longest_lead):
            if (ended := model.has_ended(runs)).all():
                break
            kept = np.where(
                (~ended & (rng.random(len(runs)) * (step + 1) < 1))[:, None], runs, kept
            )
            runs, _ = model.draw(runs, self._guide.act(runs, rng), rng)
        return kept

    def step(
        self, position: NeuralPosition, number: int, size: float
    ) -> tuple[LossEstimate, float, NeuralPosition]:
        """See `Method`. The imbalance is that of the last update's paths, against the critic."""
        unfitted = self._task.start, 0.0, position.prices
        estimate = judged(self._task, self._offer(position) if position.updates else unfitted)
        position = replace(position, critic=position.critic.copy(), actor=position.actor.copy())
        life = NEURAL.first_life if estimate.settled else NEURAL.unsettled_life
        for update in range(NEURAL.updates):
            rng = self._streams("updates", number * NEURAL.updates + update)
            position, sample = self._update(position, max(size, NEURAL.least_size), life, rng)
        drift = np.mean(sample.drifts[:, 0] - sample.costs[:, 0])
        return estimate, abs(float(drift)) / (float(position.critic.units[0]) or 1.0), position

    def _update(
        self, position: NeuralPosition, size: float, life: float, rng: np.random.Generator
    ) -> tuple[NeuralPosition, Sample]:
        """The next position. The two learners change in place."""
        age = position.updates / NEURAL.updates  # in rounds
        sample = self._sample(position, age, life * (1 + age) + self._model.longest_run, rng)
        rate = size * NEURAL.rate / (1 + age / NEURAL.rate_rounds)
        fit_critic(position.critic, sample, rate, rng, self._task.totals)
        fit_actor(position.actor, sample, rate, rng)

        states = sample.tried[: NEURAL.pricing_states]
        allowed = self._model.action_masks(states)
        values = position.actor.network(states).reshape(len(states), -1, allowed.shape[1])
        prices = self._prices(position, sample, values, allowed, age)
        budget = NEURAL.exploration / (1 + age) * sample.costs[:, 0].std()
        temperature = _temperature(self._form, np.append(1, prices) @ values, allowed, budget)
        weight = NEURAL.averaging / (NEURAL.averaging + position.updates)
        following = replace(
            position,
            runs=sample.runs,
            mean=blended(position.mean, position.actor.network, weight),
            prices=prices,
            mean_prices=position.mean_prices + weight * (prices - position.mean_prices),
            temperature=temperature or position.temperature,
            updates=position.updates + 1,
        )
        return following, sample

    def _sample(
        self, position: NeuralPosition, age: float, life: float, rng: np.random.Generator
    ) -> Sample:
        """New paths. One run in `life` begins again, so that none stays lost."""
        count = len(position.runs)
        again = (rng.random(count) < 1 / life) | self._model.has_ended(position.runs)
        runs = np.where(again[:, None], fresh_runs(self._task, count, rng), position.runs)
        actor = self._policy(position.actor.network, position.prices, position.temperature)
        networks = actor, position.critic.network, self._guide, NEURAL.guidance**age
        sampler = Sampler(
            self._model, self._limits, self._task.discount, self._task.totals, *networks
        )
        seeds = rng.integers(2**62, size=NEURAL.blocks).tolist()
        samples = self._map(sampler, list(zip(np.split(runs, NEURAL.blocks), seeds, strict=True)))
        return Sample(*map(np.concatenate, zip(*samples, strict=True)))

    def _prices(
        self, position: NeuralPosition, sample: Sample, values: Floats, allowed: Bools, age: float
    ) -> Floats:
        """The least prices that are predicted to meet the bounds, to first order in the policy.

        The prediction is for a policy that has all but ceased to explore. Prices that made up for
        the early rounds' random actions would rise far too high.
        """
        if not self._limits or age < 1:
            return position.prices

        def chances(prices: Floats, temperature: float) -> Floats:
            return soft_minima(self._form, np.append(1, prices) @ values, allowed, temperature)

        sampled = chances(position.prices, position.temperature)
        guide = self._guide_odds(sample.tried[: len(values)], allowed)
        sampled += NEURAL.guidance**age * (guide - sampled)
        cooled = position.temperature * min((1 + age) / NEURAL.pricing_rounds, 1)

        def predict(prices: Floats) -> Floats:
            change = np.einsum("na,nja->j", chances(prices, cooled) - sampled, values[:, 1:])
            return np.asarray(sample.drifts[:, 1:].mean(axis=0) + change / len(values))

        scale = float(np.sqrt(np.mean(sample.costs[:, 0] ** 2)))
        reach = 1 + NEURAL.price_step / (1 + age)
        return next_prices(self._limits, position.prices, scale, reach, predict)

    def _guide_odds(self, states: Ints, allowed: Bools) -> Floats:
        """In the layout of the masks. Of several decisions, a uniform choice stands for each."""
        if self._form.parts is None:
            return self._guide.probabilities(states)
        return soft_minima(self._form, np.zeros(allowed.shape), allowed, 1.0)

    def _policy(self, actor: Perceptron, prices: Floats, temperature: float) -> PerceptronPolicy:
        heads = actor.last.reshape(len(actor.last), -1, self._form.edges[-1])
        last = (np.append(1, prices) @ heads).astype(np.float32)
        return PerceptronPolicy(self._domain, actor._replace(last=last), temperature)

    def _offer(self, position: NeuralPosition, factors: Floats | float = 1.0) -> Candidate:
        """The position's policy. It is greedy, unless there are bounds: those need to randomise."""
        prices, temperature = (
            factors * position.mean_prices,
            position.temperature * bool(self._limits),
        )
        return self._policy(position.mean, prices, temperature), 0.0, prices

    def candidates(self, *positions: NeuralPosition) -> list[Candidate]:
        """See `Method`. The last is also offered at other prices, of which one should just fit."""
        fitted = [position for position in reversed(positions) if position.updates]
        offers = list(map(self._offer, fitted))
        if len(positions) > 1 and fitted and fitted[0].mean_prices.any():
            count = len(self._limits)
            which = np.unique(np.vstack([np.eye(count), np.ones(count)]), axis=0)
            offers += [
                self._offer(fitted[0], f**row) for f in NEURAL.price_factors for row in which
            ]
        return offers

    def to_record(self, position: NeuralPosition) -> dict[str, Any]:
        """See `Method`."""
        learners = {"critic": position.critic.to_record(), "actor": position.actor.to_record()}
        return vars(position) | learners | {"mean": position.mean._asdict()}

    def from_record(self, record: Mapping[str, Any]) -> NeuralPosition:
        """See `Method`."""
        learners = {key: Learner.from_record(record[key]) for key in ("critic", "actor")}
        objects = {**learners, "mean": Perceptron.from_record(record["mean"])}
        return NeuralPosition(**{**record, **objects})


def _temperature(form: Actions, values: Floats, allowed: Bools, budget: float) -> float:
    """The T at which exploring costs the budget in a step, or 0 if all actions look alike.

    It never costs more than a set share of what a uniform choice would.
    """
    firsts, sizes = form.edges[:-1], np.diff(form.edges)
    least = np.minimum.reduceat(np.where(allowed, values, np.inf), firsts, axis=1)
    gaps = np.where(allowed, values - least.repeat(sizes, axis=1), 0)
    uniform = float(np.mean(np.sum(soft_minima(form, 0 * gaps, allowed, 1.0) * gaps, axis=1)))
    if not uniform > 0:
        return 0.0
    budget = float(np.clip(budget, 1e-6 * uniform, NEURAL.most_exploration * uniform))
    low, high = np.log(budget / np.log(1 + sizes).sum()), np.log(4 * gaps.max())
    for _ in range(8):
        middle = (low + high) / 2
        cost = np.mean(np.sum(soft_minima(form, gaps, allowed, np.exp(middle)) * gaps, axis=1))
        low, high = (middle, high) if cost < budget else (low, middle)
    return float(np.exp(low))
