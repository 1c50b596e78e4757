"""A horizon, or a discount of 1, on a model that is no network: the task of a total, and back."""

from collections.abc import Callable
from dataclasses import replace

from alp_gym.models.ending import over_horizon, until_the_end
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.timed import Lifted, TimedPolicy
from planners.common.starts import Exploring
from planners.dual.methods import EVOLUTION_STRATEGY
from planners.dual.needs import Task
from planners.dual.preparation import Starts, first


def as_total(
    task: Task, starts: Starts, method: str
) -> tuple[Task, Starts, Callable[[Policy], Policy]]:
    """The task on a model whose runs end, its starts, and what makes a policy of that model into
    one of the task's own. Any other task stays as it is."""
    model, horizon, domain = task.model, task.horizon, Domain.of(task.model)
    is_network, to_the_end = Offer.EVENTS in model.offers, task.discount == 1 or task.totals
    if is_network and to_the_end:
        raise ValueError("discount: a network's runs never end; give one below 1, or a horizon")
    if is_network or method == EVOLUTION_STRATEGY or not (horizon or to_the_end):
        return task, starts, lambda policy: policy
    if task.limits:
        raise ValueError("constraints: they bound long-run averages, and cannot go with a total")
    own = Domain.of(over_horizon(model, horizon.steps) if horizon else until_the_end(model))
    lifted = {name: Lifted(own, start) if horizon else start for name, start in starts.items()}
    if list(starts) == ["uniform"] and not task.given:
        lifted = {"uniform": Exploring(own)}

    def back(policy: Policy) -> Policy:
        for name, start in lifted.items():
            if policy is start:
                return starts[name]
        return (
            TimedPolicy(domain, policy) if horizon else Policy.restore(domain, policy.to_record())
        )

    total = replace(task, model=own.require_model(), horizon=None, discount=None)
    return replace(total, start=first(lifted)), lifted, back
