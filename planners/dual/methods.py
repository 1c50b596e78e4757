"""The methods of `DualALP`, each with what it needs.

The refusals, the choice under "auto" and the manual's table all follow from `METHODS`. To add a
method, declare it there and run `python scripts/write_methods.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.support import checks
from planners.dual import needs
from planners.dual.empirical.constants import EMPIRICAL
from planners.dual.empirical.iteration import EmpiricalIteration
from planners.dual.needs import Need, Task, at_most, offer, unless_indirect
from planners.dual.neural.constants import NEURAL
from planners.dual.neural.iteration import NeuralIteration
from planners.dual.scores.constants import ACTOR
from planners.dual.scores.critic import FittedActorCritic
from planners.dual.scores.natural_gradient import NaturalGradient
from planners.dual.scores.paired_runs import PairedActorCritic, soon_forgets
from planners.dual.search import Method
from planners.dual.tables.choices import can_weigh_actions
from planners.dual.tables.constants import ENVELOPE, ITERATION
from planners.dual.tables.in_time import EnvelopeIteration
from planners.dual.tables.iteration import PolicyIteration
from planners.dual.tables.recurrence import suits_a_table
from planners.gradient import estimate
from planners.gradient.constants import GRADIENT

POLICY_ITERATION = "policy-iteration"
EMPIRICAL_ITERATION = "empirical-iteration"
NEURAL_ITERATION = "neural-iteration"
NATURAL_GRADIENT = "natural-gradient"
ACTOR_CRITIC = "actor-critic"
EVOLUTION_STRATEGY = "evolution-strategy"


@dataclass(frozen=True)
class Declaration:
    """What a fit must know of a method.

    Attributes:
        rounds: Makes its rounds for a task. It is None if the method ends with the preparation.
        needs: It applies to a task that meets them all.
        prefers: "auto" passes over it without this, unless no later method applies.
        from_each_start: Whether it searches from each promising rule of a task, and not only from
            the best.
        tunes: Whether the evolution strategy first tunes a task's start.
        general: Whether it takes networks of any kind. Its starts then include the rules with an
            optimal assignment, and the policy of a task's `twin`.
    """

    rounds: Callable[[Task], Method[Any]] | None
    needs: Sequence[Need]
    prefers: Need | None = None
    from_each_start: Callable[[Task], bool] = lambda _: False
    tunes: Callable[[Task], bool] = lambda _: False
    general: bool = False

    def unmet(self, task: Task) -> list[Need]:
        """The needs that the task does not meet."""
        return [need for need in self.needs if not need.holds(task)]

    def obstacle(self, task: Task) -> str | None:
        """The first of them, in words that follow "it needs"; or None if the method applies."""
        return next((need.words + need.instead(task) for need in self.unmet(task)), None)


def _choices(model: BaseModel) -> int:
    return model.n_actions if model.actions.parts is None else int(model.actions.parts.sum())


def _can_discount(task: Task) -> bool:
    return not (task.indirect or task.model.lacks(Offer.JOBS, Offer.NUMBERED_ACTIONS))


def _can_weigh_actions(task: Task) -> bool:
    if task.indirect:
        return Offer.NUMBERED_ACTIONS in task.model.offers
    return can_weigh_actions(task.model, task.limits)


def _suits_counting(task: Task) -> bool:
    """With lists of successors, neural iteration has less noise than counts of draws."""
    only_samples = Offer.SUCCESSORS not in task.model.offers
    return (only_samples or task.totals) and EmpiricalIteration(task).has_room()


def _can_follow_jobs(task: Task) -> bool:
    return not (task.indirect and task.model.lacks(Offer.NETWORK, Offer.JOBS))


def _can_criticise(task: Task) -> bool:
    """A critic can learn nothing from a round that ends before most of its jobs have left."""
    soon_left = task.model.sojourn_steps <= ACTOR.longest_sojourn
    return soon_left and (not task.indirect or soon_forgets(task))


METHODS = {
    POLICY_ITERATION: Declaration(
        lambda task: EnvelopeIteration(task) if task.indirect else PolicyIteration(task),
        needs=[
            needs.EXPONENTIAL,
            needs.NO_TOTAL,
            offer(Offer.RATES, ", and this model can only sample them"),
            offer(Offer.ORIGIN),
            Need(
                "few enough joint actions to list, or only to number if time is continuous, "
                "servers may idle and no constraint's cost is a function",
                _can_weigh_actions,
            ),
        ],
        prefers=Need(
            f"an explicit model, or a start that spends {ITERATION.least_recurrence:.0%} of a "
            "short run in states that recur; a model in code with no `start` must also have at "
            f"most {ITERATION.blind_states:,} states; with schedules or a horizon, an envelope "
            f"that holds the start for {ENVELOPE.least_cover:.0%} of the time",
            suits_a_table,
        ),
        from_each_start=lambda task: not task.indirect and Offer.EVENTS in task.model.offers,
    ),
    EMPIRICAL_ITERATION: Declaration(
        EmpiricalIteration,
        needs=[
            needs.DIRECT,
            needs.NO_NETWORK,
            needs.NO_CONSTRAINTS,
            offer(Offer.WHOLE),
            at_most(EMPIRICAL.most_actions, "joint actions", lambda model: model.n_actions),
        ],
        prefers=Need(
            f"at most {EMPIRICAL.most_pairs:,} pairs of a state and an action within "
            f"{EMPIRICAL.first_reach} steps of the start, and a model that can only sample; or for "
            "a total, so many before the end",
            _suits_counting,
        ),
    ),
    NEURAL_ITERATION: Declaration(
        NeuralIteration,
        needs=[
            needs.DIRECT,
            needs.NO_NETWORK,
            at_most(NEURAL.most_actions, "actions, summed over the decisions", _choices),
            at_most(NEURAL.most_inputs, "coordinates", lambda model: len(model.bounds)),
        ],
    ),
    NATURAL_GRADIENT: Declaration(
        NaturalGradient,
        needs=[
            needs.DIRECT,
            offer(Offer.EVENTS),
            needs.RULE,
            needs.MEASURED_COSTS,
            needs.NO_DISCOUNT,
            *map(offer, estimate.NEEDS),
            at_most(GRADIENT.max_variables, "queues", lambda model: len(model.bounds)),
        ],
        tunes=lambda _: True,
    ),
    ACTOR_CRITIC: Declaration(
        lambda task: PairedActorCritic(task) if task.indirect else FittedActorCritic(task),
        needs=[
            Need("the long run, or else continuous time", _can_follow_jobs),
            offer(Offer.EVENTS),
            needs.RULE,
            needs.MEASURED_COSTS,
            offer(Offer.IDLING),
            Need(
                "no discount, unless the network is Markov, in continuous time, and has few enough "
                "joint actions to number",
                lambda task: task.discount is None or _can_discount(task),
                "discount",
            ),
        ],
        prefers=Need(
            f"jobs that stay for at most {ACTOR.longest_sojourn:,} steps; and where it takes pairs "
            "of runs, no very long horizon or schedule, and a network that soon forgets a decision",
            _can_criticise,
        ),
        tunes=lambda task: not task.indirect and task.discount is None,  # pairs learn faster
        general=True,
    ),
    EVOLUTION_STRATEGY: Declaration(
        None,
        needs=[
            unless_indirect(offer(Offer.EVENTS)),
            unless_indirect(needs.RULE),
            needs.MEASURED_COSTS,
            needs.NO_DISCOUNT,
        ],
        tunes=lambda _: True,
        general=True,
    ),
}
"""By name, in the order in which "auto" considers them."""


def check(task: Task, asked: str) -> None:
    """Refuse a method that does not apply, or a task to which none does."""
    obstacles = {name: method.obstacle(task) for name, method in METHODS.items()}
    if obstacle := obstacles.get(asked):
        raise ValueError(f"method: {asked!r} cannot be used here, because it needs {obstacle}")
    if not all(obstacles.values()):
        return
    reasons = ". ".join(f"{name!r} needs {obstacle}" for name, obstacle in obstacles.items())
    message = f"DualALP has no method for this task. {reasons}"
    for method in METHODS.values():  # name a setting if only settings are in some method's way
        settings = [need.setting for need in method.unmet(task)]
        if "env" not in settings:
            raise ValueError(f"{settings[0]}: {message}")
    raise checks.TooLargeError(f"env: {message}")


def choose(task: Task) -> str:
    """The method that "auto" stands for: the first that applies and has what it prefers."""
    *earlier, last = (name for name, method in METHODS.items() if not method.unmet(task))
    for name in earlier:
        if (prefers := METHODS[name].prefers) is None or prefers.holds(task):
            return name
    return last
