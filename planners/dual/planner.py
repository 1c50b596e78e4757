"""`DualALP`: its settings, its choice of a method, and the loop that the methods share.

An occupancy μ says how often each pair of a state and an action occurs. With the loss ℓ, the
transitions P, and the matrix B that maps a pair to its state, the best policy's occupancy solves
the dual linear program

    minimise ℓᵀμ  such that  1ᵀμ = 1,  μ ≥ 0,  μᵀ(P − B) = 0.

No method here calls a solver of linear programs. `policy_iteration` and `natural_gradient` descend
on this program: they simulate the current policy to find μ, fit the multipliers of its balance of
flow (`multipliers`), and take a step that is short in relative entropy. The evolution strategy
(`planners.common.tuning`) uses only simulated losses. It is the first stage of the natural
gradient, and stands alone where the gradient does not apply.

The program is that of a Markov model in the long run. With general times, a service level or a
horizon, its policy for the model's Markov twin is only one candidate. The evolution strategy gives
another, on the true dynamics, and the true dynamics decide between them.
"""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from alp_gym.evaluation.horizon import Horizon, for_horizon, require_steps
from alp_gym.events.model import EventModel
from alp_gym.models.base import BaseModel
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.outside import as_policy
from alp_gym.policies.score import ScorePolicy
from alp_gym.resolve import as_model
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.parallel import single_threaded_blas
from alp_gym.support.storage import PathLike
from planners.common.baselines import tuned_rules
from planners.common.constraints import SLACK, Constrained, Limits, UnmetBoundsError
from planners.common.fitting import Clock, Fit
from planners.common.report import scores_of
from planners.common.starts import promising_rules, simple_policies
from planners.common.tuning import EVOLUTION, tune
from planners.common.validation import Validator, choose_best
from planners.dual.checkpoint import Checkpoint, identity
from planners.dual.methods import (
    EVOLUTION_STRATEGY,
    METHODS,
    NATURAL_GRADIENT,
    POLICY_ITERATION,
    choose_method,
)
from planners.dual.natural_gradient import NaturalGradient, validate_rules
from planners.dual.policy_iteration import PolicyIteration
from planners.dual.search import Candidate, LossEstimate, Search

logger = logging.getLogger(__name__)

_VALIDATION_ROUNDS = 5
"""A time budget keeps back the time of so many rounds for the validation at the end."""
_TWIN_SHARE = 0.75
"""The share of a time budget by which the fit of a Markov twin ends."""

Starts = dict[str, Policy]
"""The policies that a fit begins from, by name. The best is first."""
Estimates = dict[str, LossEstimate]


@dataclass(frozen=True, kw_only=True)
class DualALP(Constrained):
    """The default planner: it improves a start policy by simulation, with one of three methods.

    It also takes `discount`, `max_drop`, `max_abandon` and `constraints`.

    Attributes:
        seed: The same seed gives the same policy, on any number of threads.
        rounds: How many steps to take. By default a number that suits the method. The evolution
            strategy has a fixed number of generations, and takes no rounds.
        time_budget: Take rounds for this many seconds, or until `rounds` if that is given.
        start: The policy to begin from. By default the best of a network's standard rules, with
            tuned thresholds where it has admission or batches, and for other models a uniform
            choice.
        checkpoint: A file that keeps the progress. If it exists, the fit goes on from it.
        executor: Where to simulate, if not on this machine's cores.
        method: "policy-iteration", "natural-gradient" or "evolution-strategy". With "auto", the
            first fits small networks and other models, the second large networks, and the third
            those to which the second does not apply. `report.details["method"]` has the choice.
        horizon: Minimise the average loss over so much time from the model's start, as `evaluate`
            finds it, and not in the long run.
    """

    seed: Seed = 0
    rounds: int | None = None
    time_budget: float | None = None
    start: Any = None
    checkpoint: PathLike | None = None
    executor: Executor | None = None
    method: str = "auto"
    horizon: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.generator(self.seed)
        checks.one_of("method", self.method, METHODS)
        if self.rounds is not None:
            checks.whole("rounds", self.rounds, 1)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)
        if self.horizon is not None and self.discount is not None:
            raise ValueError("horizon: it cannot go with a discount; give one of them")

    def fit(self, env: Any) -> Policy:
        """Find a policy, which comes with a `report`. Ctrl-C returns the best policy so far.

        Args:
            env: An environment, a network, a network's file or name, or a model.
        """
        plain = as_model(env).underlying
        model, horizon = self._as_simulated(plain)
        indirect = bool(model.not_markov or model.follows_jobs or horizon)
        fit, limits = Fit("DualALP", self.seed, self.time_budget), Limits(model, self)
        given = None if self.start is None else as_policy(model, self.start)
        starts = {"given": given} if given else simple_policies(model)
        method, default_method = choose_method(
            self.method, self.discount, model, _first(starts), limits, indirect
        )
        checkpoint = Checkpoint(
            self.checkpoint,
            lambda: (
                identity(model, given, limits, fit.streams.entropy, self.discount)
                | {"horizon": horizon and horizon.time}
            ),
            method,
            default_method,
        )
        validator = Validator(model, fit.streams, self.discount, self.executor, horizon)
        searches: list[Search[Any]] = []

        def finish(policy: Policy, estimate: LossEstimate | None, of_starts: Estimates) -> Policy:
            if searches:
                checkpoint.write(searches, fit.history, now=True)
            found = _report_fields(method, starts, of_starts, estimate, limits)
            return fit.finish(policy, estimate, **found)

        with single_threaded_blas():
            try:
                if given is None:
                    starts = _default_starts(model, validator, limits, fit.clock)
                if method != POLICY_ITERATION and isinstance(_first(starts), ScorePolicy):
                    # The natural gradient meets the bounds by its own prices.
                    bounds = limits if method == EVOLUTION_STRATEGY else None
                    starts = self._with_tuned_rule(model, starts, bounds, horizon, fit, checkpoint)
                if method == EVOLUTION_STRATEGY:
                    checkpoint.write([], [], now=True)
                    starts |= self._fit_twin(plain, given, fit) if indirect else {}
                else:
                    searches = self._searches(method, model, starts, limits, fit, checkpoint)
                    self._take_rounds(searches, fit, checkpoint)
                policy, estimate, of_starts = _best_validated(
                    starts, searches, validator, limits, fit.clock
                )
                policy = finish(policy, estimate, of_starts)
            except KeyboardInterrupt:
                return finish(*_best_so_far(starts, searches), {})
        if estimate.excess > SLACK and not estimate.deadlocked:
            raise limits.refusal(estimate.values, proven=False)
        return policy

    def _as_simulated(self, model: BaseModel) -> tuple[BaseModel, Horizon | None]:
        """The model with the measures that the fit needs, and the horizon on which it judges.

        One cycle of a long schedule stands for the long run, which would take eight.
        """
        model, time = self.simulated_model(model), self.horizon
        if time is None and model.cycle_steps > EVOLUTION.longest_cycle:
            assert isinstance(model, EventModel)
            time = model.timeline.lead_in + model.timeline.cycle
        horizon = None if time is None else Horizon.of(model, time)
        require_steps(model, horizon)
        return for_horizon(model) if horizon else model, horizon

    def _fit_twin(self, model: BaseModel, given: Policy | None, fit: Fit) -> Starts:
        """The long-run policy of the model's Markov twin, if that has the same states."""
        twin, budget, name = model.twin, fit.clock.budget, "long-run fit"
        if model.cycle_steps or model.lead_in_steps or self.method != "auto":
            return {}
        if (given and given.outside) or not fit.clock.allows(share=_TWIN_SHARE):
            return {}
        planner = replace(
            self,
            seed=fit.streams("twin"),
            start=given and _for_model(given, twin),
            constraints=self.markov_constraints,
            time_budget=budget and _TWIN_SHARE * budget - fit.clock.seconds,
            checkpoint=None,
            horizon=None,
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # they would speak of the twin
                policy = planner.fit(twin)
        except UnmetBoundsError:  # the true dynamics may still allow them
            return {}
        if policy.report.interrupted:
            raise KeyboardInterrupt
        return {name if twin is model else "exponential twin's fit": _for_model(policy, model)}

    def _with_tuned_rule(
        self,
        model: BaseModel,
        starts: Starts,
        limits: Limits | None,
        horizon: Horizon | None,
        fit: Fit,
        checkpoint: Checkpoint,
    ) -> Starts:
        """The best start, and then what the evolution strategy makes of it."""
        name, rule = next(iter(starts.items()))
        assert isinstance(rule, ScorePolicy)
        own = ScorePolicy(Domain.of(model), rule.rule)  # its trials run in this model
        tuned = checkpoint.tuned_rule(
            own.domain, lambda: tune(own, fit.streams, fit.clock, self.executor, limits, horizon)
        )
        return {name: rule, f"{name}, tuned": tuned}

    def _searches(
        self,
        method: str,
        model: BaseModel,
        starts: Starts,
        limits: Limits,
        fit: Fit,
        checkpoint: Checkpoint,
    ) -> list[Search[Any]]:
        """A search from the tuned rule or from each start, as far on as the checkpoint has it."""
        searches: list[Search[Any]] = []
        if method == NATURAL_GRADIENT:
            rule, tuned = starts.values()
            assert isinstance(tuned, ScorePolicy)
            gradient = NaturalGradient(tuned, fit.streams, limits, self.executor)
            searches.append(Search(rule, gradient))
        else:
            for start in starts.values():
                iteration = PolicyIteration(
                    model, start, fit.streams, limits, self.discount, self.executor
                )
                searches.append(Search(start, iteration))
        fit.history = checkpoint.resume(searches)
        return searches

    def _take_rounds(
        self, searches: Sequence[Search[Any]], fit: Fit, checkpoint: Checkpoint
    ) -> None:
        """Improve the searches' policies until the rounds or the time are used up."""
        rounds = self.rounds or (math.inf if self.time_budget else searches[0].method.rounds)
        for search in _turns(searches, rounds, fit.clock):
            estimate, imbalance = search.take_round()
            line = fit.record(estimate, flow_imbalance=imbalance)
            checkpoint.write(searches, fit.history)
            logger.info(
                "DualALP, round %d: loss %.5g ± %.2g, drop share %.3f, %.0f s",
                len(fit.history),
                line.average_loss,
                line.half_width,
                line.drop_share,
                line.seconds,
            )


def _default_starts(model: BaseModel, validator: Validator, limits: Limits, clock: Clock) -> Starts:
    """The promising rules. Where thresholds apply, the best tuned rule comes before them."""
    starts = promising_rules(model, validator, limits)
    tuned = tuned_rules(model, validator, limits, clock)
    if not tuned:
        return starts
    name = min(tuned, key=lambda name: tuned[name].rank)
    return {name: tuned[name].rule, **starts}


def _for_model(policy: Policy, model: BaseModel) -> Policy:
    """The same policy, for a model with the same states and actions."""
    return Policy.restore(Domain.of(model), policy.to_record())


def _first(starts: Starts) -> Policy:
    return next(iter(starts.values()))


def _turns(searches: Sequence[Search[Any]], rounds: float, clock: Clock) -> Iterator[Search[Any]]:
    """The searches take turns until each has stalled, and then the leader takes the rest."""
    last_round = 0.0  # in seconds
    while searches[0].rounds == 0 or clock.allows(_VALIDATION_ROUNDS * last_round):
        active = [one for one in searches if not one.stalled and one.rounds < rounds]
        search = min(active, key=lambda one: one.rounds) if active else _leader(searches)
        if search.rounds >= rounds:
            return
        began = clock.seconds
        yield search
        # A first round also sets the search up, so its time says little about the next.
        last_round = clock.seconds - began if search.rounds > 1 else 0.0


def _leader(searches: Sequence[Search[Any]]) -> Search[Any]:
    def loss(search: Search[Any]) -> float:
        return search.best_estimate.pessimistic_loss if search.best_estimate else math.inf

    return min(searches, key=loss)


def _best_validated(
    starts: Starts,
    searches: Sequence[Search[Any]],
    validator: Validator,
    limits: Limits,
    clock: Clock,
) -> tuple[Policy, LossEstimate, Estimates]:
    """The best of the starts and the leader's policies, on runs that no round has used.

    Returns that policy, its estimate, and those of the starts.
    """
    candidates: list[Candidate] = [(start, 0.0, ()) for start in starts.values()]
    if searches:
        candidates, estimates = _leader(searches).validate(candidates)
    else:
        steps = _affordable_steps(starts, validator, clock)
        estimates = validate_rules(candidates, validator, limits, steps)
    policies, margins, _ = zip(*candidates, strict=True)
    losses = [estimate.average_loss for estimate in estimates]
    excesses, deadlocks = [e.excess for e in estimates], [e.deadlocked for e in estimates]
    best = choose_best(losses, excesses, margins, deadlocks)
    return policies[best], estimates[best], dict(zip(starts, estimates, strict=False))


def _affordable_steps(starts: Starts, validator: Validator, clock: Clock) -> int:
    """The steps over which to validate each rule: the usual number, or what the budget leaves."""
    steps = EVOLUTION.validation_steps
    if clock.budget is None:
        return steps
    fewest, began = steps // 32, clock.seconds
    validator(_first(starts), fewest)
    seconds_per_step = len(starts) * (clock.seconds - began) / fewest
    while steps > fewest and not clock.allows(steps * seconds_per_step):
        steps //= 2
    return steps


def _best_so_far(
    starts: Starts, searches: Sequence[Search[Any]]
) -> tuple[Policy, LossEstimate | None]:
    """The policy of the best round, with no more simulation."""
    return _leader(searches).best_so_far() if searches else (_first(starts), None)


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
