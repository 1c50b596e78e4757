"""The work behind `evaluate` and `compare`: which method a problem gets, and how long it runs."""

import hashlib
import logging
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from alp_gym.episodes.copies import environment_of, refuse_settings
from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.episodes import compare_in_environment, compare_to_the_end
from alp_gym.evaluation.estimate import MIN_STEPS
from alp_gym.evaluation.exact import exact_evaluation, exact_over_horizon
from alp_gym.evaluation.horizon import (
    AnyEstimate,
    Horizon,
    begin_estimate,
    for_horizon,
    require_averages,
    require_steps,
)
from alp_gym.evaluation.results import TOO_MANY_JOBS, Evaluation, half_width, listed
from alp_gym.models.base import BaseModel
from alp_gym.models.ending import until_the_end
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import count_states, states_at
from alp_gym.networks.model import network_of
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy
from alp_gym.policies.score import ScorePolicy
from alp_gym.resolve import as_model
from alp_gym.simulate.by_job import JobSimulator
from alp_gym.simulate.chains import Simulator
from alp_gym.simulate.choice import simulator_for
from alp_gym.support import checks
from alp_gym.support.arrays import Seed

logger = logging.getLogger(__name__)

_CLOSE = 0.1
"""Two policies are simulated for equally long if their losses may lie within this share."""
_MOST_ENTRIES = 2**20
"""Rules are compared state by state if the states times their variables are at most so many."""

Batches = dict[str, tuple[float, ...]]


@dataclass(frozen=True)
class Settings:
    """The settings of `evaluate`."""

    seed: Seed = 0
    method: str = "simulation"
    precision: float = 0.01
    max_steps: int | None = None
    executor: Executor | None = None
    deterministic: bool | None = None
    horizon: Any = None
    start: Any = None
    waits: bool | None = None

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, ("simulation", "exact"))
        checks.number("precision", self.precision, 0, 1)
        if self.max_steps is not None:
            object.__setattr__(
                self, "max_steps", checks.whole("max_steps", self.max_steps, MIN_STEPS)
            )
        if not isinstance(self.deterministic, bool | np.bool_ | None):
            raise checks.wrong("deterministic", self.deterministic, "True, False or None")
        if self.waits not in (None, True, False):
            raise checks.wrong("waits", self.waits, "True, False or None")


class Evaluator:
    """Compares policies on one problem. A later call goes on from what earlier ones have found, so
    it must have the same settings, but for the method and the waits."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._habits: dict[Policy, Hashable] = {}
        self._solved: dict[Hashable, Evaluation] = {}
        self._runs: dict[tuple[Hashable, bool], AnyEstimate] = {}
        self._warned: set[str] = set()

    @cached_property
    def _model(self) -> BaseModel:
        return as_model(self._env).underlying

    def compare(self, policies: Mapping[str, Any], settings: Settings) -> Comparison:
        """See `alp_gym.compare`."""
        seed = int(checks.generator(settings.seed).integers(2**63))
        runs, horizon = (seed, settings.precision, settings.max_steps), settings.horizon
        exact, starts = settings.method == "exact", settings.start is not None
        unfit = {"method": exact, "start": starts, "waits": settings.waits}
        greedy = None if settings.deterministic is None else bool(settings.deterministic)
        if environment := environment_of(self._env, horizon):
            refuse_settings(**unfit, executor=settings.executor)
            return compare_in_environment(environment, policies, greedy, *runs)
        model = self._model
        policies = {name: as_policy(model, policy, greedy) for name, policy in policies.items()}
        endless = isinstance(horizon, float) and horizon == math.inf
        ends = endless or (horizon is None and Offer.ENDS in model.offers)
        if ends and model.lacks(Offer.EVENTS):
            refuse_settings(**unfit)
            return compare_to_the_end(until_the_end(model), policies, *runs)
        span = Horizon.of(model, horizon, settings.start)
        require_averages(model, span)
        if not exact:
            results, batches = self._simulate(policies, settings, span, seed)
        elif settings.waits:
            raise ValueError("waits: they are found by simulation, and method is 'exact'")
        else:
            results = {name: self._solve(policy, span) for name, policy in policies.items()}
            batches = {name: (result.average_loss,) for name, result in results.items()}
        network = network_of(model)
        if network and (unit := network.network.unit):
            results = {name: replace(one, unit=unit) for name, one in results.items()}
        return Comparison(
            results,
            batches,
            tuple(queue.name for queue in network.network.queues) if network else (),
            {name: policy.report.seconds for name, policy in policies.items() if policy.report},
        )

    def _habit(self, policy: Policy, alone: bool = False) -> Hashable:
        """What is the same for two policies only if they decide alike in every state."""
        if policy not in self._habits:
            self._habits[policy] = (not alone and _decisions(self._model, policy)) or policy
        return self._habits[policy]

    def _solve(self, policy: Policy, span: Horizon | None) -> Evaluation:
        if (habit := self._habit(policy)) not in self._solved:
            self._solved[habit] = (
                exact_over_horizon(self._model, policy, span)
                if span
                else exact_evaluation(self._model, policy)
            )
        return self._solved[habit]

    def _simulate(
        self, policies: Mapping[str, Policy], settings: Settings, span: Horizon | None, seed: int
    ) -> tuple[dict[str, Evaluation], Batches]:
        model, waits, budget = self._model, settings.waits, settings.max_steps
        waits = _wants_waits(model, policies.values()) if waits is None else waits
        model = model.with_waits() if waits else model
        model = for_horizon(model) if span else model
        require_steps(model, span, budget)
        estimates = {}
        for name, policy in policies.items():
            if (key := (self._habit(policy, len(policies) == 1), waits)) not in self._runs:
                simulator, executor = _simulator(model, policy, span), settings.executor
                self._runs[key] = begin_estimate(model, simulator, seed, budget, executor, span)
            estimates[name] = self._runs[key]
        _extend_together(list(dict.fromkeys(estimates.values())), settings.precision)
        results = {name: one.result(settings.precision) for name, one in estimates.items()}
        for name, estimate in estimates.items():
            if results[name].stable and (drifting := estimate.drifting):
                self._warn(f"under {name}, still drifting: {listed(drifting)}; raise max_steps")
            elif estimate.flooded:
                self._warn(
                    f"under {name} a run held {TOO_MANY_JOBS}, so its averages are not known"
                )
        return results, {name: tuple(one.losses.tolist()) for name, one in estimates.items()}

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=5)


def _decisions(model: BaseModel, policy: Policy) -> bytes | None:
    """A digest of a rule's efforts in all states, or None where they cannot be listed cheaply.

    Many standard rules coincide on a small network, and are then evaluated once.
    """
    if policy.score_rule is None or policy.reads_ages or policy.outside:
        return None
    points = math.prod(float(bound) + 1 for bound in model.bounds)
    if model.lacks(Offer.SUCCESSORS) or points * len(model.bounds) > _MOST_ENTRIES:
        return None
    states = states_at(model, np.arange(int(count_states(model))))
    efforts = cast(ScorePolicy, policy).efforts(states)
    return hashlib.sha256(efforts.tobytes()).digest()


def _simulator(model: BaseModel, policy: Policy, horizon: Horizon | None = None) -> Simulator:
    steps = horizon.steps if horizon else None
    return simulator_for(model, policy, cache=not policy.wraps_code, horizon=steps)


def _wants_waits(model: BaseModel, policies: Iterable[Policy]) -> bool:
    """If one policy's simulation follows the jobs, then all do, and so meet the same jobs."""
    if (own := network_of(model)) is None:
        return False
    targets = [own.network.target_wait, *(queue.target_wait for queue in own.network.queues)]
    by_job = any(isinstance(_simulator(model, policy), JobSimulator) for policy in policies)
    return by_job or any(target is not None for target in targets)


def _are_close(one: AnyEstimate, other: AnyEstimate) -> bool:
    gaps, size = one.losses - other.losses, max(abs(one.losses.mean()), abs(other.losses.mean()))
    return bool(abs(gaps.mean()) - half_width(gaps) <= _CLOSE * size)


def _extend_together(estimates: list[AnyEstimate], precision: float) -> None:
    """Extend each estimate to the precision. Those that are close stay equally long, as far as
    budgets allow, so that their noise is shared and their difference is sharp."""
    while True:
        live = [one for one in estimates if one.can_extend]
        behind = [
            one
            for one in live
            if any(
                one.doublings < other.doublings and _are_close(one, other) for other in estimates
            )
        ]
        if not (extended := behind or [one for one in live if not one.meets(precision)]):
            return
        for estimate in extended:
            estimate.extend()
        logger.debug("doubled the runs of %d policies", len(extended))
