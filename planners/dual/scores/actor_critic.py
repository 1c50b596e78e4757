"""The learner of scores for networks of any kind, on the simulated system itself.

A round simulates the `actor`, a rule of scores that runs in compiled code. It adds noise to the
scores, and where that changes what a group of options does, a critic says how much worse or better
the change is. The actor then takes a natural-gradient step towards the better choices.

There are two critics. `paired_runs` hold for any times, schedules and horizons, and for costs that
depend on what single jobs experience. For a Markov model in the long run, `critic` gives the same
gaps with no noise, by a look one step ahead at fitted values.

Each constraint has a price, which rises while its bound is passed, and falls while it is not.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from alp_gym.models.measures import LOSS
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate.chains import Chains
from alp_gym.support.arrays import Floats
from planners.dual.needs import Task
from planners.dual.sampling import Sample, SimulatedMethod
from planners.dual.scores.actor import blend
from planners.dual.scores.constants import ACTOR, CRITIC
from planners.dual.search import Candidate, LossEstimate
from planners.gradient.first_scores import first_actor, may_need_idling


@dataclass(frozen=True)
class ActorPosition:
    """Where the actor stands.

    Attributes:
        actor, runs, prices: The policy, the runs, and the prices of the constraints.
        mean: The running mean of the recent actors, which has less noise.
        safe: The last actor that kept clear of the bounds, if any has.
        memory: What the critic keeps from round to round, as plain values.
        challenger, length: With fitted values, what the last step led to, and that step's length.
    """

    actor: ScorePolicy
    mean: ScorePolicy
    safe: ScorePolicy | None
    runs: Chains
    prices: Floats
    memory: Mapping[str, Any]
    challenger: ScorePolicy | None = None
    length: float = CRITIC.step


class ActorCritic(SimulatedMethod[ActorPosition]):
    """The `Method` for networks whose states are too many to recur, or do not tell enough."""

    def __init__(self, task: Task) -> None:
        self._start = ScorePolicy(Domain.of(task.model), task.rule.rule)
        super().__init__(task, self._start.model)
        self._cost_weights = task.limits.weight_matrix

    def begin(self) -> ActorPosition:
        """See `Method`."""
        warmed_up = self.sample(self._start, self.new_runs(), 0).runs
        runs, _, states = self.sample(self._start, warmed_up, 0)
        may_idle = may_need_idling(self._start.model, self._cost_weights)
        actor = first_actor(self._start, states, may_idle)
        return ActorPosition(actor, actor, None, runs, np.zeros(len(self._cost_weights)), {})

    def step(
        self, position: ActorPosition, number: int, size: float
    ) -> tuple[LossEstimate, float | None, ActorPosition]:
        """See `Method`."""
        limits, (position, sample) = self.task.limits, self.simulate(position, number)
        estimate = self.estimate(sample, position.prices)
        if limits and not limits.excess(estimate.values + ACTOR.caution * limits.scales):
            position = replace(position, safe=position.actor)
        prices = self._next_prices(position.prices, sample.averages.mean(axis=0), number)
        position = replace(position, prices=prices, runs=sample.runs)
        position = self.improve(position, sample, estimate.excess, number, size)
        mean = blend(position.actor, position.mean, ACTOR.recency / (ACTOR.recency + number))
        return estimate, position.memory.get("imbalance"), replace(position, mean=mean)

    def simulate(self, position: ActorPosition, number: int) -> tuple[ActorPosition, Sample]:
        """The position from which round `number` steps, and a sample of its actor."""
        return position, self.sample(position.actor, position.runs, number + 1)

    @abstractmethod
    def improve(
        self, position: ActorPosition, sample: Sample, excess: float, number: int, size: float
    ) -> ActorPosition:
        """The position after a step of `size` times the usual length, from a sample of its actor
        that passed the bounds by the share `excess`."""

    def priced(self, prices: Floats) -> Floats:
        """The weights of the measures in the loss with these prices."""
        return np.asarray(self.model.measures.weights(LOSS) + prices @ self._cost_weights)

    def _next_prices(self, prices: Floats, averages: Floats, number: int) -> Floats:
        """Exponentiated ascent on the excess over bounds that are a little too tight.

        A bound that is tight at first begins at a high price, since no step brings back a reserve
        that was given up while the price was too low.
        """
        limits = self.task.limits
        units = (abs(float(self.model.measures.loss(averages[None])[0])) or 1.0) / limits.scales
        excess = (self._cost_weights @ averages - limits.bounds) / limits.scales + ACTOR.caution
        pace = ACTOR.price_pace / math.sqrt(1 + number / 10)
        prices = prices if number else units * np.exp(np.minimum(excess, 0) / ACTOR.tight)
        moved = np.maximum(prices, ACTOR.least_price * units) * np.exp(np.tanh(pace * excess) / 2)
        return np.asarray(np.minimum(moved, units / ACTOR.least_price))

    def candidates(self, *positions: ActorPosition) -> list[Candidate]:
        """See `Method`. The actors hover about the bounds, so the last within them is one too."""
        best, last = positions[0], positions[-1]
        further = (last.actor, last.mean, last.safe) if len(positions) > 1 else ()
        return [
            (best.actor, 0.0, best.prices),
            *((one, 0.0, last.prices) for one in further if one),
        ]

    def to_record(self, position: ActorPosition) -> dict[str, Any]:
        """See `Method`."""
        policies = {
            name: getattr(position, name) for name in ("actor", "mean", "safe", "challenger")
        }
        records = {name: policy and policy.to_record() for name, policy in policies.items()}
        return vars(position) | records | {"runs": self.record_of(position.runs)}

    def from_record(self, record: Mapping[str, Any]) -> ActorPosition:
        """See `Method`. A record with only an actor, runs and prices will do."""
        read = partial(ScorePolicy.from_record, self._start.domain)
        actor, mean = read(record["actor"]), read(record.get("mean", record["actor"]))
        safe, challenger = (
            read(record[name]) if record.get(name) else None for name in ("safe", "challenger")
        )
        runs, memory = Chains.from_record(record["runs"]), record.get("memory", {})
        length = record.get("length", CRITIC.step)
        return ActorPosition(actor, mean, safe, runs, record["prices"], memory, challenger, length)
