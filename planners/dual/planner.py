"""`DualALP`: its settings and its loop."""

import copy
import itertools
import logging
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from alp_gym.envs.unwrap import as_model
from alp_gym.models.protocol import Model
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.parallel import single_threaded_blas
from planners.dual.learner import Learner, Position, Score
from planners.dual.local import LocalLearner
from planners.fitting import Clock, Streams
from planners.report import Report, Round
from planners.starts import Referee, as_policy, simple_policies
from planners.values.policy import standalone

logger = logging.getLogger(__name__)
_SETBACK = 0.25
"""A round this much worse than the best is taken back, and the step is halved."""


@dataclass
class Progress:
    """Everything that a fit has found so far."""

    position: Position
    best: Position
    best_score: Score | None = None
    size: float = 1.0
    history: list[Round] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class DualALP:
    """The default planner: mirror steps on an occupancy measure that simulation re-centres.

    Attributes:
        seed: The same seed gives the same policy, on any number of threads.
        rounds: How many steps to take. By default a number that suits the kind of model.
        time_budget: Take rounds for this many seconds, or until `rounds` if that is given.
        start: The policy to begin from. By default the best of a network's standard rules, and
            for other models a uniform choice.
        discount: Minimise the discounted loss in place of the average loss.
        executor: Where to simulate, if not on this machine's cores.
    """

    seed: Seed = 0
    rounds: int | None = None
    time_budget: float | None = None
    start: Any = None
    discount: float | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        checks.generator(self.seed)
        if self.rounds is not None:
            checks.whole("rounds", self.rounds, 1)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)
        if self.discount is not None:
            checks.fraction("discount", self.discount)

    def fit(self, env: Any) -> Policy:
        """Plan in an environment, a network or a model. Ctrl-C returns the best policy so far."""
        clock, streams = Clock(self.time_budget), Streams(self.seed)
        model = Domain.of(as_model(env)).require_model()
        with single_threaded_blas():
            name, start = self._start(model, streams)
            learner = LocalLearner(model, start, streams, self.discount, self.executor)
            position = learner.begin()
            progress, interrupted = Progress(position, position), False
            try:
                self._take_rounds(learner, progress, clock)
                policy, score, first = _choose(learner, start, progress)
            except KeyboardInterrupt:
                policy, score, interrupted = (
                    learner.policy(progress.best),
                    progress.best_score,
                    True,
                )
                first = None
        policy = copy.copy(standalone(policy))
        policy.report = Report(
            "DualALP",
            clock.seconds,
            **(vars(score) if score else {}),
            start=name,
            start_loss=first and first.average_loss,
            history=tuple(progress.history),
            interrupted=interrupted,
        )
        return policy

    def _start(self, model: Model, streams: Streams) -> tuple[str, Policy]:
        if self.start is not None:
            return "given", as_policy(model, self.start)
        rules = simple_policies(model)
        name, _ = Referee(model, streams, self.discount, self.executor).best(rules, 2**20)
        return name, rules[name]

    def _take_rounds(self, learner: Learner, progress: Progress, clock: Clock) -> None:
        last = self.rounds or (None if self.time_budget else learner.rounds)
        took = 0.0
        for number in itertools.count(len(progress.history)):
            if number == last or not clock.allows(5 * took):
                return
            began = clock.seconds
            score, imbalance, improved = learner.step(progress.position, number, progress.size)
            best = progress.best_score
            if best is None or score.cautious < best.cautious:
                progress.best, progress.best_score = progress.position, score
            elif number > 4 and _setback(score, best):
                improved, progress.size = progress.best, progress.size / 2
            progress.position = improved
            progress.history.append(Round(clock.seconds, **vars(score), flow_imbalance=imbalance))
            took = clock.seconds - began
            logger.info(
                "DualALP round %d: loss %.5g ± %.2g, drop share %.3f, %.0f s",
                *(number + 1, *vars(score).values(), clock.seconds),
            )


def _setback(score: Score, best: Score) -> bool:
    return score.average_loss - score.half_width > best.cautious + _SETBACK * abs(best.cautious)


def _choose(learner: Learner, start: Policy, progress: Progress) -> tuple[Policy, Score, Score]:
    """The finalist that validates best, its score, and the start's."""
    finalists = [start, *learner.finalists(progress.best)]
    scores = learner.validate(finalists, progress.best, len(progress.history))
    winner = min(range(len(scores)), key=lambda i: scores[i].average_loss)
    return finalists[winner], scores[winner], scores[0]
