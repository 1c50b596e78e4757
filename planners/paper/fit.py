"""What the fits of the paper's planners share: their programs in turn, and the choice of a
policy."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy
from alp_gym.support.arrays import Floats
from planners.common.constraints import SLACK, Limits
from planners.common.fitting import Fit
from planners.common.starts import ranked_rules
from planners.common.validation import Validator, choose_best
from planners.paper.program import Program
from planners.paper.settings import Settings

logger = logging.getLogger(__name__)

STEPS = 2**23
"""The simulated steps that validate a policy."""


class Candidate(NamedTuple):
    """A policy, with its evaluation and its constraints' averages and prices."""

    policy: Policy
    result: Any
    values: Floats
    prices: Floats


class PaperFit(Fit, ABC):
    """One fit. An algorithm solves `program` at each turn of `programs()`, and offers its iterates.

    Attributes:
        program, iterates: The round's program, and the θ that it has been offered.
        best: The candidate to return, as far as is known.
    """

    program: Program

    def __init__(self, settings: Settings, model: BaseModel) -> None:
        super().__init__(type(settings).__name__, settings.seed)
        self.settings, self.model, self.limits = settings, model, Limits(model, settings)
        self.validator = Validator(model, self.streams, settings.discount)
        self.chooses = settings.validate is True
        self.base = None if settings.base is None else as_policy(model, settings.base)
        self.iterates: list[Floats] = []
        self.rounds: list[dict[str, Any]] = []
        self.first: Candidate | None = None
        self.best: Candidate | None = None

    @cached_property
    def ranked(self) -> dict[str, tuple[Policy, float]]:
        """The model's simple policies and their losses, best first."""
        return ranked_rules(self.model, self.validator)

    @property
    def best_rule(self) -> Policy:
        """The first of them."""
        return next(iter(self.ranked.values()))[0]

    @abstractmethod
    def programs(self) -> Iterator[None]:
        """Set up one program after another."""

    @abstractmethod
    def consider(self, theta: Floats, prices: Floats) -> Any:
        """Judge the policy of an iterate. Returns its figures for the history, or None."""

    def rng(self, purpose: str, number: int = 0) -> np.random.Generator:
        """The generator for one use in this round."""
        earlier = max(len(self.rounds) - 1, 0)
        return self.streams(purpose + f", round {earlier}" * (earlier > 0), number)

    def begin(self, program: Program, **details: Any) -> None:
        """Make this the program of a new round."""
        self.program, self.iterates = program, []
        if program.centred:  # the least loss of any μ₀ ± φ_j
            details["best_feature"] = program.loss.offset - float(np.abs(program.loss.slope).max())
        self.rounds.append({"base": program.loss.offset, **details})

    def offer(self, theta: Floats, prices: Floats) -> None:
        """Note an iterate of the round's program, and the multipliers of the constraints."""
        result = self.consider(theta, prices)
        self.iterates.append(theta)
        (negative, imbalance), objective = self.program.violations(theta), self.program.loss(theta)
        self.record(result, flow_imbalance=imbalance, negative_mass=negative, objective=objective)
        logger.info(
            "%s, round %d: objective %.5g, violations %.3g",
            *(self.name, len(self.history), objective, negative + imbalance),
        )

    def judge(self, policy: Policy, prices: Floats | None = None, steps: int = STEPS) -> Candidate:
        """A policy with its figures, on the runs that all candidates share."""
        result = self.validator(policy, steps) if self.settings.validate else None
        values = self.validator.average(policy, self.limits, max(steps, 4 * STEPS))
        return Candidate(
            policy, result, values, 0 * self.limits.bounds if prices is None else prices
        )

    def better(self, *offers: Candidate) -> Candidate:
        """The best of some candidates."""
        losses = [offer.result.average_loss if offer.result else 0.0 for offer in offers]
        excesses = [self.limits.excess(offer.values) for offer in offers]
        deadlocks = [getattr(offer.result, "deadlocked", False) for offer in offers]
        return offers[choose_best(losses, excesses, deadlocks=deadlocks)]

    def conclude(self, interrupted: bool = False, **details: Any) -> Policy:
        """The chosen policy, with its report."""
        if self.best is None and interrupted:
            raise KeyboardInterrupt
        chosen = self.best or self.judge(self.base or self.best_rule)
        iterates = np.array(self.iterates)
        details |= {"features": iterates.shape[-1], "iterates": iterates, "rounds": self.rounds}
        policy = self.finish(
            chosen.policy,
            chosen.result,
            **self.limits.outcome(chosen.values, chosen.prices),
            start=self.first and next(iter(self.ranked)),
            start_loss=self.first and self.first.result.average_loss,
            interrupted=interrupted,
            details=details,
        )
        if self.chooses and not interrupted and self.limits.excess(chosen.values) > SLACK:
            raise self.limits.refusal(policy, chosen.values, proven=False)
        return policy
