"""What the two algorithms share: settings, the program, and the choice among iterates."""

import copy
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.envs.unwrap import as_model
from alp_gym.evaluation.results import Evaluation
from alp_gym.models.protocol import count_states
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Seed
from planners import features as library
from planners.features.base import Features
from planners.fitting import Clock, Streams
from planners.paper.program import Program
from planners.report import Report, Round, scores_of
from planners.starts import Exploring, Referee, as_policy, ranked_rules
from planners.tuning import tune
from planners.values.policy import standalone

logger = logging.getLogger(__name__)
_INDICATOR_PAIRS = 1_000
_HELD_OUT = 4_000
_BLUR = 0.25


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of both algorithms.

    Attributes:
        seed: The same seed gives the same policy.
        features: Φ: a `Features`, or a function from the model to one. By default indicators on
            a small model, and otherwise the occupancies of simple policies with hat products.
        base: A policy whose occupancy is μ₀.
        sampling: q₁ and q₂: "uniform", or "features" for in proportion to the features.
        radius: S, the limit on the Euclidean length of θ.
        validate: Return the iterate that simulates best, or the best simple policy if none beats
            it; that policy also decides in states without mass. If false, return the paper's
            answer, with a uniform choice in those states. "report" returns that too, and simulates
            the iterates for the history only.
        discount: Use the discounted flow constraint.
    """

    seed: Seed = 0
    features: Any = None
    base: Any = None
    sampling: str = "features"
    radius: float | None = None
    validate: bool | str = True
    discount: float | None = None

    def __post_init__(self) -> None:
        checks.generator(self.seed)
        if self.validate not in (True, False, "report"):
            raise checks.wrong("validate", self.validate, "True, False or 'report'")
        checks.one_of("sampling", self.sampling, ("uniform", "features"))
        if not (
            self.features is None or isinstance(self.features, Features) or callable(self.features)
        ):
            raise checks.wrong("features", self.features, "Features, or a function that makes them")
        if self.radius is not None:
            checks.positive("radius", self.radius)
        if self.discount is not None:
            checks.fraction("discount", self.discount)


class Fit:
    """One fit's program, and the iterates that it has been offered."""

    def __init__(self, settings: Settings, env: Any) -> None:
        self.clock, self.streams = Clock(), Streams(settings.seed)
        self._name, self._settings = type(settings).__name__, settings
        self.model = model = Domain.of(as_model(env)).require_model()
        self._referee = Referee(model, self.streams, settings.discount)
        self._name_of_start, self._fallback = None, None
        features, base = settings.features, settings.base and as_policy(model, settings.base)
        if settings.validate is True or features is None:
            ranked = ranked_rules(model, self._referee)
            name, (rule, _) = next(iter(ranked.items()))
            if settings.validate is True:
                self._name_of_start, self._fallback = name, rule
        if features is None:
            features, default_base = self._default_features(rule)
            base = base or default_base
        elif not isinstance(features, Features):
            features = features(model)
        rng = self.streams("sums")
        self.program = Program(
            model, features, base and self._occupancy(base), settings.discount, rng
        )
        self._pairs = self.program.pair_rows(5 * _HELD_OUT, "features", rng)
        self._flows = self.program.flow_rows(_HELD_OUT, "features", rng)
        self._history: list[Round] = []
        self.iterates: list[Floats] = []
        self._first = self._referee(self._fallback, 2**23) if self._fallback else None
        self._best: tuple[Policy | None, Evaluation | None] = self._fallback, self._first

    def _occupancy(self, policy: Policy, exact: bool | None = None) -> Any:
        seed, discount = self.streams("occupancy"), self._settings.discount
        return library.occupancy(self.model, policy, exact=exact, discount=discount, seed=seed)

    def _default_features(self, rule: Policy) -> tuple[Features, Policy | None]:
        """Φ, and the policy for μ₀."""
        model = self.model
        if count_states(model) * model.n_actions <= _INDICATOR_PAIRS:
            return library.indicators(model), None
        if isinstance(rule, ScorePolicy):
            tuned = tune(rule, self.streams, self.clock)
            rule = min(rule, tuned, key=lambda policy: self._referee(policy, 2**23).average_loss)
        blurred = self._occupancy(Exploring(Domain.of(model), rule, _BLUR))
        return blurred + library.hat_products(model, blurred), rule

    def violations(self, theta: Floats) -> tuple[float, float]:
        """V₁, the negative mass, and V₂, the flow imbalance, estimated on held-out samples."""
        negative = np.maximum(-self._pairs.estimate(theta), 0).mean()
        return float(negative), float(np.abs(self._flows.estimate(theta)).mean())

    def offer(self, theta: Floats) -> None:
        """Note an iterate in the history, and keep it if it is the best or the last."""
        policy, scores = self.program.policy(theta, self._fallback), {}
        result = self._referee(policy, 2**23) if self._settings.validate else None
        if (
            self._first is None
            or self._best[1] is None
            or (result and result.average_loss < self._best[1].average_loss)
        ):
            self._best = policy, result
        if result is not None:
            scores = scores_of(result)
        negative, imbalance = self.violations(theta)
        objective = self.program.loss(theta)
        self._history.append(
            Round(
                self.clock.seconds,
                **scores,
                flow_imbalance=imbalance,
                negative_mass=negative,
                objective=objective,
            )
        )
        self.iterates.append(theta)
        logger.info(
            "%s, round %d: objective %.5g, violations %.3g",
            *(self._name, len(self._history), objective, negative + imbalance),
        )

    def finish(self, interrupted: bool = False, **details: Any) -> Policy:
        """The chosen policy, with its report."""
        chosen, result = self._best
        if chosen is None:
            raise KeyboardInterrupt
        policy = copy.copy(standalone(chosen))
        policy.report = Report(
            self._name,
            self.clock.seconds,
            **(scores_of(result) if result else {}),
            start=self._name_of_start,
            start_loss=self._first.average_loss if self._first else None,
            history=tuple(self._history),
            interrupted=interrupted,
            details={"features": self.program.size, "iterates": np.array(self.iterates), **details},
        )
        return policy
