"""`DualALP`: its settings and its loop."""

import copy
import logging
import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from alp_gym.envs.unwrap import as_model
from alp_gym.models.protocol import Model, count_states
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.parallel import single_threaded_blas
from planners.dual.gradient import GradientLearner
from planners.dual.learner import Score
from planners.dual.local import LocalLearner
from planners.dual.search import Search
from planners.fitting import Clock, Streams
from planners.report import Report, Round
from planners.starts import Referee, as_policy, promising_rules
from planners.tuning import tune
from planners.values.policy import standalone

logger = logging.getLogger(__name__)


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
            starts, searches = self._searches(model, streams, clock)
            history: list[Round] = []
            score: Score | None
            try:
                self._take_rounds(searches, history, clock)
                policy, score, start_scores = _leader(searches).choose(list(starts.values()))
            except KeyboardInterrupt:
                (policy, score), start_scores = _leader(searches).best_so_far(), []
        policy = copy.copy(standalone(policy))
        policy.report = Report(
            "DualALP",
            clock.seconds,
            **(vars(score) if score else {}),
            start=next(iter(starts)),
            start_loss=start_scores[0].average_loss if start_scores else None,
            history=tuple(history),
            interrupted=not start_scores,
            details={"starts": dict(zip(starts, map(vars, start_scores), strict=False))},
        )
        return policy

    def _searches(
        self, model: Model, streams: Streams, clock: Clock
    ) -> tuple[dict[str, Policy], list[Search]]:
        """The fit's start policies, the best rule first, and the searches from them."""
        if self.start is None:
            starts = promising_rules(model, Referee(model, streams, self.discount, self.executor))
        else:
            starts = {"given": as_policy(model, self.start)}
        name, best = next(iter(starts.items()))
        if self.discount is None and isinstance(best, ScorePolicy) and _is_large(best.model):
            tuned, label = tune(best, streams, clock, self.executor), f"{name}, tuned"
            learner = GradientLearner(tuned, streams, self.executor)
            return {name: best, label: tuned}, [Search(label, best, learner)]
        return starts, [
            Search(name, start, LocalLearner(model, start, streams, self.discount, self.executor))
            for name, start in starts.items()
        ]

    def _take_rounds(self, searches: list[Search], history: list[Round], clock: Clock) -> None:
        last = self.rounds or (math.inf if self.time_budget else searches[0].learner.rounds)
        took = 0.0
        while searches[0].learner.can_step and clock.allows(
            5 * took
        ):  # leaves time to validate the finalists
            rising = [search for search in searches if search.rising and search.number < last]
            search = min(rising, key=lambda s: s.number) if rising else _leader(searches)
            if search.number >= last:
                return
            began = clock.seconds
            score, imbalance = search.step()
            took = clock.seconds - began
            history.append(Round(clock.seconds, **vars(score), flow_imbalance=imbalance))
            logger.info(
                "DualALP, round %d from %s: loss %.5g ± %.2g, drop share %.3f, %.0f s",
                *(search.number, search.name, *vars(score).values(), clock.seconds),
            )


def _is_large(model: NetworkModel) -> bool:
    """Whether states seldom recur, or joint actions are too many to weigh in each."""
    few_states = len(model.bounds) <= 4 or (len(model.bounds) <= 6 and count_states(model) <= 1e5)
    return not few_states or model.n_actions > 128


def _leader(searches: list[Search]) -> Search:
    return min(searches, key=lambda s: s.best_score.cautious if s.best_score else math.inf)
