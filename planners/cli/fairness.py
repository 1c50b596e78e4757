"""Whether a fitted policy's gain is bought by losing jobs, and the caps that would forbid it."""

from collections.abc import Collection

from alp_gym.evaluation.results import FIGURES, Evaluation
from alp_gym.networks.description import Network, streams
from alp_gym.networks.parts import entries
from planners.reporting.verdict import CAPPED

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


def like_for_like_caps(
    network: Network, own: Evaluation, rule: Evaluation, capped: Collection[str]
) -> dict[str, float]:
    """The rule's shares of lost jobs as a planner's caps; or none, if the comparison is fair.

    Every way that has neither a price nor a cap gets one, so that losses cannot move to another.

    Args:
        network: The network.
        own, rule: The evaluations of the fitted policy and of the best rule.
        capped: The caps that the fit already had.
    """
    free = [cap for cap in _unpriced(network) if cap not in capped]
    if not (own.stable and rule.stable and any(_clearly_more(own, rule, CAPPED[c]) for c in free)):
        return {}
    return {cap: min(max(getattr(rule, CAPPED[cap]), _LEAST_CAP), 1.0) for cap in free}
