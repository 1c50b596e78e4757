"""Like for like: a second fit, where the first one's gain is bought by losing more jobs."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from alp_gym.evaluation.results import FIGURES, Evaluation
from alp_gym.models.protocol import count_states
from alp_gym.networks.derived import entries
from alp_gym.networks.description import Network, streams
from alp_gym.networks.model import network_of
from alp_gym.policies.base import Policy
from planners.common.constraints import Constrained
from planners.common.refusals import left_out_if_refused
from planners.dual.planner import DualALP
from planners.exact.planner import ExactSolver
from planners.reporting.goals import CAPPED
from planners.studies import entrants
from planners.studies.optimum import AFFORDABLE_CONSTRAINED_STATES
from planners.studies.plan import Plan

logger = logging.getLogger(__name__)

_ROUNDS = 16
"""From one start, so many rounds of policy iteration under caps take no longer than a free fit."""
_CLEARLY = 0.002, 0.05
"""To be clearly higher, a share must pass the rule's by so much of all jobs and of the rule's."""
_LEAST_CAP = 5e-4
"""A fit's simulations see too few lost jobs to tell whether a lower cap is met."""


def _unpriced(network: Network) -> list[str]:
    """The caps on those ways to lose a job that cost nothing somewhere in the network."""
    entered = {name for stream in streams(network) for name in entries(stream)}
    drops = [source.rejection_cost for source in network.sources if source.may_reject]
    for queue in network.queues:
        overflows = queue.buffer is not None and (
            queue.when_full == "drop" or queue.name in entered
        )
        if overflows or queue.may_reject:
            drops.append(queue.rejection_cost)
    abandonments = [q.abandonment_cost for q in network.queues if q.patience is not None]
    prices = {"max_drop": drops, "max_abandon": abandonments}
    return [cap for cap, costs in prices.items() if 0 in costs]


def _clearly_more(own: Evaluation, rule: Evaluation, share: str) -> bool:
    mean, half_width = FIGURES[share]
    noise = getattr(own, half_width) + getattr(rule, half_width)
    margin = max(_CLEARLY[0], _CLEARLY[1] * getattr(rule, mean), noise)
    return bool(getattr(own, mean) > getattr(rule, mean) + margin)


def caps_for(plan: Plan, own: Evaluation, rule: Evaluation) -> dict[str, float]:
    """The rule's shares of lost jobs as a planner's caps; or none, if the comparison is fair.

    Every way that has neither a price nor a cap gets one, so that losses cannot move to another.

    Args:
        plan: The comparison's plan.
        own, rule: The evaluations of the fitted policy and of the rule that it is set against.
    """
    model = network_of(plan.model)
    free = [cap for cap in _unpriced(model.network) if cap not in plan.goals.caps] if model else []
    if not (own.stable and rule.stable and any(_clearly_more(own, rule, CAPPED[c]) for c in free)):
        return {}
    return {cap: min(max(getattr(rule, CAPPED[cap]), _LEAST_CAP), 1.0) for cap in free}


def fit_under(
    caps: Mapping[str, float], plan: Plan, label: str, free: Policy, rule: Policy
) -> tuple[str, Policy] | None:
    """The name and the policy of a fit under these caps, or None if it cannot meet them.

    Args:
        caps, plan: The further caps, and the comparison's plan.
        label, free: The planner that fitted without them, and its policy. If it cannot take them,
            the dual planner stands in.
        rule: The start of a dual fit, so that it takes no longer than the first.
    """
    planner: Any = plan.entrants[label]
    is_large = count_states(plan.model) > AFFORDABLE_CONSTRAINED_STATES
    if not isinstance(planner, Constrained) or (isinstance(planner, ExactSolver) and is_large):
        label, planner = entrants.named("dual")
        planner = plan.configured(label, planner)
    if isinstance(planner, DualALP):
        iterates = free.report.details.get("method") == "policy-iteration"
        rounds = _ROUNDS if iterates and planner.time_budget is None else None
        planner = replace(planner, start=rule, rounds=planner.rounds or rounds, checkpoint=None)
    logger.info("Fitting again, to lose no more jobs than the rule")
    with left_out_if_refused("the like-for-like fit"):
        return f"{label} (like for like)", replace(planner, **caps).fit(plan.model)
    return None
