"""Which of the methods of `DualALP` suits a model, and why another does not apply."""

import math

from alp_gym.events.model import EventModel
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.models.protocol import count_states, require_markov
from alp_gym.policies.base import Policy
from alp_gym.policies.score import ScorePolicy
from planners.common.constraints import Limits
from planners.dual.natural_gradient import obstacle_to_gradient

POLICY_ITERATION = "policy-iteration"
NATURAL_GRADIENT = "natural-gradient"
EVOLUTION_STRATEGY = "evolution-strategy"
METHODS = ("auto", POLICY_ITERATION, NATURAL_GRADIENT, EVOLUTION_STRATEGY)


def choose_method(
    asked: str,
    discount: float | None,
    model: BaseModel,
    start: Policy,
    limits: Limits,
    indirect: bool,
) -> tuple[str, str]:
    """The method to use, which must apply, and the one that "auto" stands for.

    `indirect` says that the model is not Markov, or that the fit has a horizon or a service level.
    """
    if indirect:
        if discount is not None:
            require_markov(model, "a discount")
            raise ValueError("discount: it cannot go with a service level")
        if limits.weights is None:
            raise ValueError(
                "constraints: with general times, schedules, a service level or a horizon, "
                "DualALP takes no cost that is a function"
            )
        if asked not in ("auto", EVOLUTION_STRATEGY):
            cause = "it needs a Markov model in the long run, with no service level"
            raise ValueError(f"method: {asked!r} cannot be used here, because {cause}")
        return EVOLUTION_STRATEGY, EVOLUTION_STRATEGY
    default = POLICY_ITERATION
    if discount is None and isinstance(start, ScorePolicy) and not _is_small(start.model):
        default = EVOLUTION_STRATEGY if obstacle_to_gradient(start.model) else NATURAL_GRADIENT
    if asked == "auto" and default != POLICY_ITERATION and limits.weights is None:
        raise ValueError(
            "constraints: on a network this large, DualALP bounds only drops, queues and "
            "servers, and no cost that is a function"
        )
    if asked == "auto" and discount is not None and not model.actions.listable:
        raise ValueError(
            "discount: DualALP lists the joint actions to minimise a discounted loss, and this "
            "network has too many; leave the discount out to minimise the average loss"
        )
    if asked == "auto":
        return default, default
    if reason := _obstacle(asked, discount, model, start, limits):
        raise ValueError(f"method: {asked!r} cannot be used here, because {reason}")
    return asked, default


def _obstacle(
    asked: str, discount: float | None, model: BaseModel, start: Policy, limits: Limits
) -> str | None:
    """Why the method that was asked for does not apply; or None if it does."""
    if asked == POLICY_ITERATION:
        too_many = "it lists the joint actions, and this network has too many"
        return None if model.actions.listable else too_many
    if not isinstance(model, EventModel):
        return f"it needs a queueing network, and this model is a {type(model.given).__name__}"
    if not isinstance(start, ScorePolicy):
        return "it needs a start that is a rule, such as those in alp_gym.heuristics"
    if discount is not None:
        return "it minimises the average loss, and takes no discount"
    if limits.weights is None:
        return "it bounds only drops, queues and servers, and no cost that is a function"
    return obstacle_to_gradient(model) if asked == NATURAL_GRADIENT else None


def _is_small(model: EventModel) -> bool:
    """Whether states are few enough to recur, and joint actions few enough to weigh in each."""
    if model.n_actions > 128:
        return False
    n = len(model.measures.labels(STATE))
    further = math.prod(bound + 1 for bound in model.bounds[n:])  # at most so many combinations
    return (n <= 4 and further <= 4 ** (5 - n)) or (n <= 6 and count_states(model) <= 1e5)
