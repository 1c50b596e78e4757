"""`DualALP`: its settings, its choice of a method, and the loop that the methods share.

An occupancy μ says how often each pair of a state and an action occurs. With the loss ℓ, the
transitions P, and the matrix B that maps a pair to its state, the best policy's occupancy solves
the dual linear program

    minimise ℓᵀμ  such that  1ᵀμ = 1,  μ ≥ 0,  μᵀ(P − B) = 0.

No method here calls a solver of linear programs. `policy_iteration`, `neural_iteration`,
`natural_gradient` and `actor_critic` descend on this program: they simulate the current policy to
find μ, fit the multipliers of its balance of flow (`lstd`), and take a short step. The
evolution strategy (`planners.common.tuning`) uses only simulated losses. It is the first stage of
the last two, and stands alone where no other method applies. With schedules, a horizon, general
times or deadlines, the values come from the optimality equation in time, or from pairs of runs.
"""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any

from alp_gym.episodes.copies import Environment, environment_of, refuse_settings
from alp_gym.evaluation.horizon import Horizon, for_horizon, require_steps
from alp_gym.heuristics.shown_ages import by_shown_ages
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy, rules_in_code
from alp_gym.resolve import as_model
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.parallel import parallel_map, single_threaded_blas, thread_count
from alp_gym.support.storage import PathLike
from planners.common.constraints import SLACK, Constrained, Limits, UnmetBoundsError
from planners.common.fitting import Clock, Fit
from planners.common.report import scores_of
from planners.common.scheduler import next_turn
from planners.common.starts import rule_of, simple_policies
from planners.common.validation import Validator
from planners.dual.checkpoint import Checkpoint, identity
from planners.dual.episodes.fit import EpisodeFit
from planners.dual.methods import METHODS, check
from planners.dual.needs import Task
from planners.dual.preparation import Preparation, Starts, first
from planners.dual.search import LossEstimate, Search
from planners.dual.totals import as_total
from planners.dual.twin import for_model, twin_starts
from planners.dual.verdict import best_validated, unsettled

logger = logging.getLogger(__name__)

_ROUNDS_SHARE = 0.9
"""The share of a time budget by which the rounds end. The rest is for the validation, which
also gets at least the time of a round."""

_MOST_AT_ONCE, _MOST_STATES_AT_ONCE = 2, 2_000_000
"""The searches that take a round side by side, and the largest model on which they do. Each needs
the memory of a round, which on a larger model is much, while the time saved is little."""

Estimates = dict[str, LossEstimate]


@dataclass(frozen=True, kw_only=True)
class DualALP(Constrained):
    """The default planner: it improves a start policy by simulation, with one of six methods.

    It also takes `discount`, `max_drop`, `max_abandon` and `constraints`. On a model that is no
    network, `discount=1` minimises the expected total loss until a run has ended.

    Attributes:
        seed: The same seed gives the same policy, on any number of threads.
        rounds: How many steps to take. By default a number that suits the method, or fewer once
            the gains are within noise. The evolution strategy takes no rounds.
        time_budget: Take rounds for this many seconds, or until `rounds` if that is given.
        start: The policy to begin from. By default the best of a network's standard rules, with
            tuned thresholds where it has admission or batches, and for other models the best of
            their `rules`, or else a uniform choice.
        checkpoint: A file that keeps the progress. If it exists, the fit goes on from it.
        executor: Where to simulate, if not on this machine's cores.
        method: "policy-iteration", "empirical-iteration", "neural-iteration", "natural-gradient",
            "actor-critic" or "evolution-strategy". With "auto", a fit takes the first of them that
            applies, but passes over the first two if the states are too many.
            `report.details["method"]` has the choice.
        horizon: Minimise the average loss over so much time from the model's start, as `evaluate`
            finds it, and not in the long run. "7 h from 9:00" begins at that time of the schedules.
            On a model that is no network it is a number of steps, and the policy then depends on
            the step: call it as `policy(observation, step)`.
    """

    seed: Seed = 0
    rounds: int | None = None
    time_budget: float | None = None
    start: Any = None
    checkpoint: PathLike | None = None
    executor: Executor | None = None
    method: str = "auto"
    horizon: float | str | None = None
    _takes_totals = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.generator(self.seed)
        checks.one_of("method", self.method, ("auto", *METHODS))
        if self.rounds is not None:
            checks.whole("rounds", self.rounds, 1)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)
        if isinstance(self.start, str):
            raise ValueError(
                f"start: expected the policy to begin from, got {self.start!r}; for a time of day, "
                'write the horizon as "7 h from 9:00"'
            )
        if self.horizon is not None and self.discount is not None:
            raise ValueError("horizon: it cannot go with a discount; give one of them")

    def fit(self, env: Any) -> Policy:
        """Find a policy, which comes with a `report`. Ctrl-C returns the best policy so far.

        Args:
            env: An environment, a network, a network's file or name, or a model. An environment
                with no known model is fitted for the total of an episode, which `horizon` may
                truncate.
        """
        if environment := environment_of(env, self.horizon):
            return self._fit_episodes(environment)
        plain = as_model(env).underlying
        model, horizon = self._as_simulated(plain)
        fit, limits = Fit("DualALP", self.seed, self.time_budget), Limits(model, self)
        given = None if self.start is None else as_policy(model, self.start)
        if given and (written := rule_of(given)):
            given = by_shown_ages(written) or given
        starts = {"given": given} if given else rules_in_code(model) or simple_policies(model)
        task = Task(
            model,
            first(starts),
            limits,
            fit.streams,
            self.executor,
            self.discount,
            horizon=horizon,
            given=given is not None,
        )
        checkpoint = Checkpoint(
            self.checkpoint,
            lambda: (
                identity(model, given, limits, fit.streams.entropy, self.discount)
                | {"horizon": horizon and horizon.time}
                | _where_it_begins(horizon)
            ),
            self.method,
        )
        validator = Validator(model, fit.streams, self.discount, self.executor, horizon)
        task, starts, back = as_total(task, starts, checkpoint.method)
        check(task, self.method)
        from_twin = partial(self._twin_starts, plain, fit) if self.method == "auto" else None
        preparation = Preparation(task, validator, fit, checkpoint, starts, from_twin)
        searches: list[Search[Any]] = []

        def finish(policy: Policy, estimate: LossEstimate | None, of_starts: Estimates) -> Policy:
            if searches:
                checkpoint.write(searches, fit.history, now=True)
            found = _report_fields(
                checkpoint.method, preparation.starts, of_starts, estimate, limits
            )
            if not found["interrupted"] and (doubt := unsettled(task, fit.history, estimate)):
                warnings.warn(f"DualALP has not settled: {doubt}", stacklevel=3)
                found["converged"] = False
            return fit.finish(back(policy), estimate, **found)

        with single_threaded_blas():
            try:
                origins = preparation.run()
                begun = _searches(checkpoint.method, task, preparation.starts, origins)
                fit.history = checkpoint.resume(begun)
                if searches := begun:
                    self._take_rounds(task, searches, fit, checkpoint)
                leader = _leader(searches) if searches else None
                policy, estimate, of_starts = best_validated(
                    preparation.starts, leader, validator, limits, fit.clock
                )
                policy = finish(policy, estimate, of_starts)
            except KeyboardInterrupt:
                return finish(*_best_so_far(preparation.starts, searches), {})
        if estimate.excess > SLACK and not estimate.deadlocked:
            raise limits.refusal(policy, estimate.values, proven=False)
        return policy

    def _fit_episodes(self, environment: Environment) -> Any:
        settings = {name: getattr(self, name) for name in ("constraints", "checkpoint", "executor")}
        settings["discount"] = self.discount not in (None, 1)
        refuse_settings(**dict.fromkeys(self.caps, True), **settings, method=self.method != "auto")
        fit = Fit("DualALP", self.seed, self.time_budget)
        with single_threaded_blas():
            return EpisodeFit(environment, fit, self.rounds, self.start).run()

    def _as_simulated(self, model: BaseModel) -> tuple[BaseModel, Horizon | None]:
        """The model with the measures that the fit needs, and the horizon on which it searches."""
        model, horizon = self.simulated_model(model), Horizon.for_search(model, self.horizon)
        require_steps(model, horizon)
        return for_horizon(model) if horizon else model, horizon

    def _twin_starts(self, plain: BaseModel, fit: Fit, task: Task) -> Starts:
        """See `twin_starts`."""
        simpler = replace(self, constraints=self.markov_constraints, checkpoint=None)
        budget = fit.clock.budget

        def fit_twin(twin: BaseModel, horizon: Any, share: float) -> Policy | None:
            if not fit.clock.allows(share=share):
                return None
            planner = replace(
                simpler,
                seed=fit.streams("twin"),
                start=for_model(task.start, twin) if task.given else None,
                time_budget=budget and share * budget - fit.clock.seconds,
                horizon=horizon,
            )
            try:
                with warnings.catch_warnings(action="ignore"):  # they would speak of the twin
                    policy = planner.fit(twin)
            except UnmetBoundsError:  # the true dynamics may still allow them
                return None
            if policy.report.interrupted:
                raise KeyboardInterrupt
            return policy

        return twin_starts(task, plain, simpler, fit_twin)

    def _take_rounds(
        self, task: Task, searches: Sequence[Search[Any]], fit: Fit, checkpoint: Checkpoint
    ) -> None:
        """Improve the searches' policies until the rounds, the time or the gains are used up."""
        rounds = self.rounds or (math.inf if self.time_budget else searches[0].method.rounds)
        may_settle = searches[0].method.may_settle and not (self.rounds or self.time_budget)
        at_once = _searches_at_once(task) if len(searches) > 1 and not self.executor else 1
        for turn in _turns(searches, rounds, fit.clock, may_settle, at_once):
            for search, tried in zip(turn, parallel_map(Search.try_round, turn), strict=True):
                search.keep(tried)
                line = fit.record(tried.estimate, flow_imbalance=tried.imbalance)
                checkpoint.write(searches, fit.history)
                logger.info(
                    "DualALP, round %d: loss %.5g ± %.2g, drop share %.3f, %.0f s",
                    len(fit.history),
                    line.average_loss,
                    line.half_width,
                    line.drop_share,
                    line.seconds,
                )


def _searches(name: str, task: Task, starts: Starts, origins: list[Policy]) -> list[Search[Any]]:
    """A search from each origin. One that was prepared for it may be worse than the best start."""
    method = METHODS[name]
    if (rounds := method.rounds) is None:
        return []
    fallbacks = origins if method.from_each_start(task) else [first(starts)] * len(origins)
    pairs = zip(fallbacks, origins, strict=True)
    return [Search(fallback, rounds(replace(task, start=one))) for fallback, one in pairs]


def _where_it_begins(horizon: Horizon | None) -> dict[str, Any]:
    """For a checkpoint's identity, the start of the horizon if that is not the model's own."""
    if horizon is None or horizon.start is None:
        return {}
    return {"horizon's start": [horizon.begins, horizon.start[0].tolist()]}


def _searches_at_once(task: Task) -> int:
    """How many of several searches may take a round side by side, each on a thread.

    A user's model or cost function need not be safe on threads, so it is only called on this one.
    A user's start policy never has a second search beside it.
    """
    calls_users_code = not task.model.built_in or task.limits.weights is None
    if calls_users_code or count_states(task.model) > _MOST_STATES_AT_ONCE:
        return 1
    return min(thread_count(), _MOST_AT_ONCE)


def _turns(
    searches: Sequence[Search[Any]], rounds: float, clock: Clock, may_settle: bool, at_once: int
) -> Iterator[list[Search[Any]]]:
    """The searches take turns until each has stalled, and then the leader takes the rest.

    Up to `at_once` of them share a turn. That changes neither their rounds nor the order of those.
    """
    last_turn = 0.0  # in seconds
    while searches[0].rounds == 0 or (
        clock.allows(last_turn, _ROUNDS_SHARE) and clock.allows(2 * last_turn)
    ):
        behind = next_turn(searches, rounds, lambda one: one.rounds)
        behind = behind or next_turn([_leader(searches)], rounds, may_stall=False)
        turn = list(takewhile(lambda one: not (may_settle and one.settled), behind))[:at_once]
        if not turn:
            return
        began = clock.seconds
        yield turn
        last_turn = clock.seconds - began


def _leader(searches: Sequence[Search[Any]]) -> Search[Any]:
    def loss(search: Search[Any]) -> float:
        return search.best_estimate.pessimistic_loss if search.best_estimate else math.inf

    return min(searches, key=loss)


def _best_so_far(
    starts: Starts, searches: Sequence[Search[Any]]
) -> tuple[Policy, LossEstimate | None]:
    """The policy of the best round, with no more simulation."""
    return _leader(searches).best_so_far() if searches else (first(starts), None)


def _report_fields(
    method: str,
    starts: Starts,
    of_starts: Estimates,
    estimate: LossEstimate | None,
    limits: Limits,
) -> dict[str, Any]:
    """What the report says beyond the result. An interrupted fit has no estimates of its starts."""
    start = next(iter(starts))
    figures = {name: scores_of(one) for name, one in of_starts.items()}
    fields = {
        "start": start,
        "start_loss": of_starts[start].average_loss if of_starts else None,
        "interrupted": not of_starts,
        "details": {"method": method, "starts": figures},
    }
    if estimate is None:
        return fields
    prices = list(estimate.prices) or [0.0] * len(limits)  # a start was made with no prices
    return fields | limits.outcome(estimate.values, prices)
