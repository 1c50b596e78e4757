"""The natural policy gradient (Kakade 2001), for tables in which states are too many to recur.

Notation
    s_a(x)  The score of option a under a rule, which the evolution strategy has tuned.
    b(x)    The inputs: 1, and the bounded curves of each variable (`gradient.kernels`).
    θ       The learned weights, with a column for each option.
    ∇       The gradient in θ of the average priced loss, estimated along paths
    (`gradient.estimate`).

Each decision takes a softmax u of its options' logits z_a = κ s_a(x) + θ_aᵀ b(x), where κ ≤ 1
softens the rule. The learned terms are bounded, so in large states the rule prevails, and a noisy
step does not make the process unstable. A round moves θ along the natural gradient, by a set
relative entropy ε (`gradient.direction`).

A table in discrete time is fitted with its probabilities read as rates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.evaluation.results import summarise
from alp_gym.models.measures import LOSS
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate import chains
from alp_gym.simulate.by_lane import CompiledSimulator
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.lane_loops import LANES
from alp_gym.support.arrays import Floats
from planners.common.validation import Validator
from planners.dual.needs import Task
from planners.dual.prices import drifting_prices
from planners.dual.search import Candidate, LossEstimate, Method
from planners.dual.verdict import validate_rules
from planners.gradient.constants import GRADIENT
from planners.gradient.direction import step_of_entropy
from planners.gradient.estimate import Critic, estimate_gradient, weight_beyond_patterns
from planners.gradient.inputs import Inputs
from planners.gradient.kernels import BOUNDED


@dataclass(frozen=True)
class GradientPosition:
    """Where the natural gradient stands.

    Attributes:
        runs, weights, prices: The simulated runs, θ, and the prices of the constraints.
        form, system, gain, horizon: The `Critic`, for the priced loss.
        steepest: The most that a unit of a typical variable adds to a logit. The default is that of
            the stored positions which do not hold it.
    """

    runs: Chains
    weights: Floats
    prices: Floats
    form: Floats
    system: Floats | float = 0.0
    gain: float = 0.0
    horizon: float = 1.0
    steepest: float = 0.15


class NaturalGradient(Method[GradientPosition]):
    """The `Method` for large networks of single servers. It never lists joint actions."""

    def __init__(self, task: Task) -> None:
        self._start, self._streams = task.rule, task.streams
        self._limits, self._executor = task.limits, task.executor
        model = self._start.model
        self._validator = Validator(model, task.streams, None, task.executor)
        self._continuous = model.in_continuous_time()
        self._may_idle = model.actions.idling and model.idling_can_help
        self._cost_weights = task.limits.weight_matrix
        self._inputs = Inputs(np.tile(BOUNDED, (len(model.bounds), 1, 1)))
        self.rounds = GRADIENT.rounds

    def begin(self) -> GradientPosition:
        """See `Method`."""
        model = self._start.model
        runs = Chains.begin(model, GRADIENT.blocks * LANES, self._streams("rounds"))
        simulator = CompiledSimulator(model, self._start)
        runs = chains.run(simulator, runs, GRADIENT.warm_up_steps, 0, self._executor)[0]
        return GradientPosition(
            runs,
            weights=np.zeros((self._inputs.size, model.actions.n_options)),
            prices=np.zeros(len(self._limits)),
            form=Critic.first(model).form,
            steepest=GRADIENT.steepest_logit,
        )

    def step(
        self, position: GradientPosition, number: int, size: float
    ) -> tuple[LossEstimate, float, GradientPosition]:
        """See `Method`."""
        model, weights, prices = self._continuous, position.weights, position.prices
        policy = self._policy(Domain.of(model), position, temperature=1.0)
        priced_loss = model.measures.weights(LOSS) + prices @ self._cost_weights
        critic = Critic(position.form, position.system, position.gain, position.horizon)
        found = estimate_gradient(
            policy, self._inputs, priced_loss, position.runs, critic, number, self._executor
        )
        estimate = self._estimate(found.critic.gain, found.half_width, found.averages, prices)
        if number >= GRADIENT.rounds_without_step:
            entropy = size * GRADIENT.entropy / (1 + (number / GRADIENT.entropy_rounds) ** 2)
            sample = self._inputs.at(found.states), found.efforts
            others = weight_beyond_patterns(model, number)
            weights = weights - step_of_entropy(model, found.gradient, sample, entropy, others)
        prices = drifting_prices(self._limits, estimate, number)
        following = GradientPosition(found.runs, weights, prices, *found.critic, position.steepest)
        return estimate, found.imbalance, following

    def _policy(
        self, domain: Domain, position: GradientPosition, temperature: float
    ) -> ScorePolicy:
        """The policy whose scores are the logits z."""
        rule, weights = self._start.rule, position.weights
        rising = rule.slope[rule.slope > 0]
        softening = min(1.0, position.steepest / np.median(rising)) if len(rising) else 1.0
        base = softening * (rule.base - rule.base.min()) + weights[0]
        logits = rule._replace(
            base=base + GRADIENT.idling_handicap * self._may_idle,
            slope=softening * rule.slope,
            by_level=self._inputs.by_level(weights),
            temperature=temperature,
            may_idle=self._may_idle,
        )
        return ScorePolicy(domain, logits)

    def _estimate(
        self, gain: float, width: float, averages: Floats, prices: Floats
    ) -> LossEstimate:
        """The round's figures. Its loss is the priced loss less what the prices added."""
        values = self._cost_weights @ averages.mean(axis=0)
        loss = gain - float(prices @ values)
        drop_share = summarise(self._continuous.measures, averages, method="simulation").drop_share
        excess = self._limits.excess(values)
        return LossEstimate(loss, width, drop_share, values.tolist(), prices.tolist(), excess)

    def candidates(self, *positions: GradientPosition) -> list[Candidate]:
        """See `Method`. They are greedy, unless there are bounds: those need the sampled policy."""
        domain, temperature = self._start.domain, 1.0 if self._limits else 0.0
        return [
            (self._policy(domain, position, temperature), 0.0, position.prices)
            for position in positions
            if position.weights.any()
        ]

    def validation_steps(self, rounds: int) -> int:
        """See `Method`."""
        return 2**21 * int(np.clip(rounds, 8, 128))

    def validate(
        self, candidates: Sequence[Candidate], position: GradientPosition, steps: int
    ) -> list[LossEstimate]:
        """See `Method`."""
        return validate_rules(candidates, self._validator, self._limits, steps)

    def to_record(self, position: GradientPosition) -> dict[str, Any]:
        """See `Method`."""
        return vars(position) | {"runs": vars(position.runs)}

    def from_record(self, record: Mapping[str, Any]) -> GradientPosition:
        """See `Method`."""
        return GradientPosition(**{**record, "runs": Chains.from_record(record["runs"])})
