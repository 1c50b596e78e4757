"""`evaluate` and `compare`."""

import logging
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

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
from alp_gym.evaluation.results import TOO_MANY_JOBS, Evaluation, listed
from alp_gym.models.base import BaseModel
from alp_gym.models.ending import until_the_end
from alp_gym.models.offers import Offer
from alp_gym.networks.model import network_of
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy
from alp_gym.resolve import as_model
from alp_gym.simulate.by_job import JobSimulator
from alp_gym.simulate.chains import Simulator
from alp_gym.simulate.choice import simulator_for
from alp_gym.support import checks
from alp_gym.support.arrays import Seed

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
Done = dict[tuple[int, object], tuple[Policy, Any]]
"""The policies that have been evaluated, each with its exact result, its runs, or a warning on
it."""


def evaluate(
    env: Any,
    policy: Any,
    *,
    seed: Seed = 0,
    method: str = "simulation",
    precision: float = 0.01,
    max_steps: int | None = None,
    executor: Executor | None = None,
    deterministic: bool | None = None,
    horizon: float | str | None = None,
    start: Any = None,
    waits: bool | None = None,
) -> Evaluation:
    """A policy's average loss, drop share and queue lengths, in the long run or over a horizon.

    In an environment with no known model it is the `mean_return` of an episode, which `horizon`
    may truncate. By default that takes at most 2**18 steps. In a model that says where its runs
    end, it is their `total`.

    Args:
        env: An environment, a network or a model.
        policy: One of the project's policies, a callable from an observation to an action, an
            object with `predict` or `probabilities`, or a Stable-Baselines3 agent. It must decide
            from the observation alone.
        seed: The simulation's seed. No planner's fit uses the same numbers, even for this seed.
        method: "simulation", or "exact" to solve for the stationary distribution.
        precision: Simulate until the 95% half-width is this share of the loss, and every other
            figure has settled.
        max_steps: Stop before exceeding this many steps: by default 2**29 for the compiled
            simulator (2**27 with pools, shared queues or waits), 2**26 for a `CompiledModel` with a
            compiled policy, and 2**20 for outside policies and models.
        executor: Where to run the compiled simulator, if not on this machine's cores.
        deterministic: True takes the most probable action, and False draws one, in both methods.
            By default an agent, or an object that has only `predict`, is greedy, and a policy with
            `probabilities` draws. A plain function is always called as it is.
        horizon: Average over so much time from the start, and not in the long run. In discrete time
            and in other models it is a number of steps; with `math.inf`, runs go on until they are
            absorbed. The result's `total` is the sum over it.
        start: With a horizon, the observation to begin in, if not the model's own start; or a time
            of the schedules, such as "9:00". For both, write the horizon as "7 h from 9:00".
        waits: Whether to follow each job of a network, for `waits` and `end_to_end`. It is slower.
            By default it is done where jobs must be followed anyway, or a `target_wait` is set.
    """
    options = seed, method, precision, max_steps, executor, deterministic, horizon, start, waits
    return compare_further({}, env, {"the policy": policy}, *options)["the policy"]


def compare(
    env: Any,
    policies: Mapping[str, Any],
    *,
    seed: Seed = 0,
    method: str = "simulation",
    precision: float = 0.01,
    max_steps: int | None = None,
    executor: Executor | None = None,
    deterministic: bool | None = None,
    horizon: float | str | None = None,
    start: Any = None,
    waits: bool | None = None,
) -> Comparison:
    """`evaluate` for several named policies, on common random numbers."""
    if not isinstance(policies, Mapping) or not policies:
        raise checks.wrong("policies", policies, "a mapping from names to policies")
    options = seed, method, precision, max_steps, executor, deterministic, horizon, start, waits
    return compare_further({}, env, policies, *options)


def compare_further(
    done: Done,
    env: Any,
    policies: Mapping[str, Any],
    seed: Seed = 0,
    method: str = "simulation",
    precision: float = 0.01,
    max_steps: int | None = None,
    executor: Executor | None = None,
    deterministic: bool | None = None,
    horizon: Any = None,
    start: Any = None,
    waits: bool | None = None,
) -> Comparison:
    """`compare`, which goes on from what earlier calls with the same settings have left in
    `done`."""
    checks.one_of("method", method, ("simulation", "exact"))
    checks.number("precision", precision, 0, 1)
    budget = None if max_steps is None else checks.whole("max_steps", max_steps, MIN_STEPS)
    common = int(checks.generator(seed).integers(2**63))
    if deterministic is not None:
        if not isinstance(deterministic, bool | np.bool_):
            raise checks.wrong("deterministic", deterministic, "True, False or None")
        deterministic = bool(deterministic)
    unfit = {"method": method == "exact", "start": start is not None, "waits": waits}
    if environment := environment_of(env, horizon):
        refuse_settings(**unfit, executor=executor)
        return compare_in_environment(
            environment, policies, deterministic, common, precision, budget
        )
    model = as_model(env).underlying
    policies = {name: as_policy(model, policy, deterministic) for name, policy in policies.items()}
    endless = isinstance(horizon, float) and horizon == math.inf
    if model.lacks(Offer.EVENTS) and (endless or (horizon is None and Offer.ENDS in model.offers)):
        refuse_settings(**unfit)
        return compare_to_the_end(until_the_end(model), policies, common, precision, budget)
    span = Horizon.of(model, horizon, start)
    require_averages(model, span)
    if waits not in (None, True, False):
        raise checks.wrong("waits", waits, "True, False or None")
    if method == "exact":
        if waits:
            raise ValueError("waits: they are found by simulation, and method is 'exact'")
        solve = partial(exact_over_horizon, horizon=span) if span else exact_evaluation
        results = {
            name: _kept(done, policy, method, partial(solve, model))
            for name, policy in policies.items()
        }
        batches: dict[str, tuple[float, ...]] = {
            name: (result.average_loss,) for name, result in results.items()
        }
    else:
        waits = waits or (waits is None and _wants_waits(model, policies.values()))
        model = model.with_waits() if waits else model
        model = for_horizon(model) if span else model
        require_steps(model, span, budget)

        def begin(policy: Policy) -> AnyEstimate:
            simulator = _simulator(model, policy, span)
            return begin_estimate(model, simulator, common, budget, executor, span)

        estimates = {name: _kept(done, one, waits, begin) for name, one in policies.items()}
        _extend_together(list(dict.fromkeys(estimates.values())), precision)
        batches = {name: tuple(one.losses.tolist()) for name, one in estimates.items()}
        results = {name: estimate.result(precision) for name, estimate in estimates.items()}
        for name, estimate in estimates.items():
            message = None
            if results[name].stable and (drifting := estimate.drifting):
                message = f"under {name}, still drifting: {listed(drifting)}; raise max_steps"
            elif estimate.flooded:
                message = f"under {name} a run held {TOO_MANY_JOBS}, so its averages are not known"
            if message and (key := (id(policies[name]), message)) not in done:
                done[key] = policies[name], None
                warnings.warn(message, stacklevel=3)
    network = network_of(model)
    if network and network.network.unit:
        results = {name: replace(one, unit=network.network.unit) for name, one in results.items()}
    return Comparison(
        results,
        batches,
        tuple(queue.name for queue in network.network.queues) if network else (),
        {name: policy.report.seconds for name, policy in policies.items() if policy.report},
    )


def _kept(done: Done, policy: Policy, way: object, work: Callable[[Policy], Result]) -> Result:
    """The result of the work for a policy, which is done once for each way of evaluating it."""
    if (key := (id(policy), way)) not in done:
        done[key] = policy, work(policy)  # as long as the policy is held, no other gets its id
    return cast(Result, done[key][1])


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


def _extend_together(estimates: list[AnyEstimate], precision: float) -> None:
    """Keep the runs equally long, as far as budgets allow, so that their noise is shared."""
    while True:
        live = [estimate for estimate in estimates if estimate.can_extend]
        most = max(estimate.doublings for estimate in estimates)
        behind = [estimate for estimate in live if estimate.doublings < most]
        if not behind and all(estimate.meets(precision) for estimate in live):
            return
        for estimate in behind or live:
            estimate.extend()
        logger.debug("doubled the runs of %d policies", len(behind or live))
