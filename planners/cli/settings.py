"""The settings of fits and evaluations, from the options. They are checked before any fit."""

import re
from concurrent.futures import Executor
from typing import Any, NamedTuple

from alp_gym.evaluation.exact import require_exact
from alp_gym.evaluation.horizon import Horizon, require_steps
from alp_gym.files.reader import plain
from alp_gym.models.base import BaseModel
from alp_gym.networks import units
from alp_gym.networks.model import require_network
from alp_gym.policies.domain import Domain
from alp_gym.support import checks
from planners.cli import inputs, states
from planners.cli.options import Evaluating, Fitting, Period
from planners.common.constraints import Constraint
from planners.reporting.rules.search import horizon_for_long_run


class ServiceLevel(NamedTuple):
    """A share of a queue's jobs, and the time as it was written, or None for its `target_wait`."""

    queue: str
    share: float
    within: str | None


def service_levels(fitting: Fitting) -> list[ServiceLevel]:
    """The values of --service-level."""
    levels: dict[str, ServiceLevel] = {}
    for text in fitting.service_level or ():
        queue, _, goal = map(plain, text.rpartition("="))
        if not (queue and goal):
            raise checks.wrong("--service-level", text, "QUEUE=80%, or QUEUE=80% in 20 s")
        if queue in levels:
            raise ValueError(f"--service-level: the queue {queue!r} is given twice")
        written, *within = re.split(r"\s*(?:with)?in\b\s*", goal, maxsplit=1, flags=re.IGNORECASE)
        share = inputs.number("--service-level", written)
        if not 0 < share < 1:
            raise checks.wrong("--service-level", written, "a share above 0% and below 100%")
        levels[queue] = ServiceLevel(queue, share, within[0] if within else None)
    return list(levels.values())


def _horizon(text: str | None) -> Any:
    """A number, or text with a unit, which only the network can convert."""
    return text if units.has_unit(text) else inputs.number("--horizon", text)


def for_fits(
    fitting: Fitting, horizon: str | None, seed: str, executor: Executor | None
) -> dict[str, Any]:
    """The planners' keyword arguments. Each planner takes those of them that it has."""
    levels = service_levels(fitting)
    return {
        "seed": inputs.seed_of(seed),
        "time_budget": inputs.number("--time-budget", fitting.time_budget),
        "max_drop": inputs.number("--max-drop", fitting.max_drop),
        "max_abandon": inputs.number("--max-abandon", fitting.max_abandon),
        "constraints": [Constraint.service_level(level.queue, level.share) for level in levels],
        "horizon": _horizon(horizon),
        "checkpoint": fitting.checkpoint,
        "executor": executor,
    }


def for_evaluation(
    model: BaseModel,
    evaluating: Evaluating,
    period: Period,
    seed: str,
    executor: Executor | None,
    has_levels: bool = False,
) -> dict[str, Any]:
    """The keyword arguments of `alp_gym.compare` on this model."""
    found = inputs.evaluation_settings(evaluating, seed, executor)
    horizon, start = _horizon(period.horizon), None
    if period.start is not None:
        if horizon is None:
            raise ValueError("--start needs --horizon, since the long run forgets its start")
        start = states.state_of(period.start, model)[0][0]
    span = None if horizon is None else Horizon.of(model, horizon, start)
    if period.waits and require_network(model, "--waits").table.discrete:
        raise ValueError("--waits needs continuous time, and this network's time is discrete")
    if not evaluating.exact:
        require_steps(model, span, found["max_steps"])
    elif period.waits or has_levels:
        option = "--waits" if period.waits else "--service-level"
        raise ValueError(f"{option} cannot go with --exact, since waits are found by simulation")
    else:
        require_exact(model)
    return found | {"horizon": horizon, "start": start, "waits": period.waits or None}


def for_check(
    model: BaseModel, horizon: str | None, seed: str, executor: Executor | None
) -> dict[str, Any]:
    """The same for the brief comparison that follows `fit`.

    As in the fit, one cycle of a long schedule stands for the long run.
    """
    found = inputs.evaluation_settings(Evaluating(), seed, executor)
    network, time = Domain.of(model).network, _horizon(horizon)
    if network and time is None:
        time = horizon_for_long_run(network)
    return found | {"horizon": time, "start": None, "waits": None}
