"""`DualALP`: its settings and its loop."""

import copy
import logging
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from alp_gym.envs.unwrap import as_model
from alp_gym.models.protocol import Model, count_states
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.parallel import single_threaded_blas
from alp_gym.support.storage import PathLike
from planners.common.constraints import SLACK, Constrained, Limits
from planners.common.fitting import Clock, Streams
from planners.common.referee import Referee
from planners.common.report import Report, Round, scores_of
from planners.common.starts import as_policy, promising_rules, simple_policies
from planners.common.tuning import tune
from planners.dual.checkpoint import Checkpoint
from planners.dual.gradient import GradientLearner
from planners.dual.learner import Score
from planners.dual.local import LocalLearner
from planners.dual.search import Search
from planners.values.policy import standalone

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class DualALP(Constrained):
    """The default planner: mirror steps on an occupancy measure that simulation re-centres.

    It also takes `discount`, `max_drop` and `constraints`.

    Attributes:
        seed: The same seed gives the same policy, on any number of threads.
        rounds: How many steps to take. By default a number that suits the kind of model.
        time_budget: Take rounds for this many seconds, or until `rounds` if that is given.
        start: The policy to begin from. By default the best of a network's standard rules, and
            for other models a uniform choice.
        checkpoint: A file that keeps the progress. If it exists, the fit goes on from it.
        executor: Where to simulate, if not on this machine's cores.
    """

    seed: Seed = 0
    rounds: int | None = None
    time_budget: float | None = None
    start: Any = None
    checkpoint: PathLike | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.generator(self.seed)
        if self.rounds is not None:
            checks.whole("rounds", self.rounds, 1)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)

    def fit(self, env: Any) -> Policy:
        """Plan in an environment, a network or a model. Ctrl-C returns the best policy so far."""
        clock, streams = Clock(self.time_budget), Streams(self.seed)
        model = Domain.of(as_model(env)).require_model()
        limits, history = Limits(model, self), list[Round]()
        checkpoint = Checkpoint(self.checkpoint, self._identity(model, streams, limits))
        starts, searches = self._given(model) or simple_policies(model), list[Search]()
        policy, score, start_scores = (
            next(iter(starts.values())),
            cast(Score | None, None),
            list[Score](),
        )
        with single_threaded_blas():
            try:
                starts, searches = self._searches(model, streams, limits, clock, checkpoint)
                history += checkpoint.resume(searches)
                for line in self._rounds(searches, clock):
                    history.append(line)
                    checkpoint.write(searches, history)
                    logger.info(
                        "DualALP, round %d: loss %.5g ± %.2g, drop share %.3f, %.0f s",
                        *(len(history), *scores_of(line).values(), line.seconds),
                    )
                policy, score, start_scores = _leader(searches).choose(list(starts.values()))
            except KeyboardInterrupt:
                if searches:
                    policy, score = _leader(searches).best_so_far()
        if searches:
            checkpoint.write(searches, history, now=True)
        if score and start_scores and score.excess > SLACK:
            raise limits.refusal(score.values, proven=False)
        policy = copy.copy(standalone(policy))
        policy.report = Report(
            "DualALP",
            clock.seconds,
            **(scores_of(score) if score else {}),
            **(
                limits.outcome(score.values, [*score.prices, *np.zeros(len(limits))])
                if score
                else {}
            ),
            start=next(iter(starts)),
            start_loss=start_scores[0].average_loss if start_scores else None,
            history=tuple(history),
            interrupted=not start_scores,
            details={"starts": dict(zip(starts, map(scores_of, start_scores), strict=False))},
        )
        return policy

    def _given(self, model: Model) -> dict[str, Policy]:
        return {} if self.start is None else {"given": as_policy(model, self.start)}

    def _identity(self, model: Model, streams: Streams, limits: Limits) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return {
            "model": Domain.of(model).to_record(),
            "seed": streams.entropy,
            "start": type(self.start).__name__,
            "discount": self.discount,
            "constraint": dict(zip(limits.names, limits.bounds.tolist(), strict=True)),
        }

    def _searches(
        self, model: Model, streams: Streams, limits: Limits, clock: Clock, checkpoint: Checkpoint
    ) -> tuple[dict[str, Policy], list[Search]]:
        """The fit's start policies, the best rule first, and the searches from them."""
        referee = Referee(model, streams, self.discount, self.executor)
        starts = self._given(model) or promising_rules(model, referee, limits)
        name, best = next(iter(starts.items()))
        if self.discount is None and isinstance(best, ScorePolicy) and _is_large(best.model):
            if not checkpoint.stored:
                checkpoint.stored["tuned"] = tune(best, streams, clock, self.executor).to_record()
            tuned = ScorePolicy.from_record(best.domain, checkpoint.stored["tuned"])
            learner = GradientLearner(tuned, streams, limits, self.executor)
            return {name: best, f"{name}, tuned": tuned}, [Search(best, learner)]
        return starts, [
            Search(start, LocalLearner(model, start, streams, limits, self.discount, self.executor))
            for start in starts.values()
        ]

    def _rounds(self, searches: list[Search], clock: Clock) -> Iterator[Round]:
        """Each search takes rounds until it stalls, and then the leader takes the rest."""
        last = self.rounds or (math.inf if self.time_budget else searches[0].learner.rounds)
        took = 0.0  # five times that is left for validation
        while searches[0].learner.can_step and (not searches[0].number or clock.allows(5 * took)):
            rising = [search for search in searches if search.rising and search.number < last]
            search = min(rising, key=lambda s: s.number) if rising else _leader(searches)
            if search.number >= last:
                return
            began = clock.seconds
            score, imbalance = search.step()
            took = clock.seconds - began if search.number > 1 else 0.0  # the first also sets up
            yield Round(clock.seconds, **scores_of(score), flow_imbalance=imbalance)


def _is_large(model: NetworkModel) -> bool:
    """Whether states seldom recur, or joint actions are too many to weigh in each."""
    few_states = len(model.bounds) <= 4 or (len(model.bounds) <= 6 and count_states(model) <= 1e5)
    return not few_states or model.n_actions > 128


def _leader(searches: list[Search]) -> Search:
    return min(searches, key=lambda s: s.best_score.cautious if s.best_score else math.inf)
