"""A fit's task, and the conditions that a method may set on it.

A need has the words for it, so one declaration gives the test, the refusal and the manual's entry.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from alp_gym.evaluation.horizon import Horizon
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.score import ScorePolicy
from planners.common.constraints import Limits
from planners.common.fitting import Streams
from planners.common.starts import rule_of


@dataclass(frozen=True)
class Task:
    """What a fit is asked to do.

    Attributes:
        model, start, limits: The model, the policy to begin from, and the constraints.
        streams, executor: The fit's random numbers, and where to simulate if not on these cores.
        discount: The discount, or None for the average loss.
        horizon: The time over which the fit is judged, or None for the long run.
        given: Whether the user gave the start.
    """

    model: BaseModel
    start: Policy
    limits: Limits
    streams: Streams
    executor: Executor | None = None
    discount: float | None = None
    horizon: Horizon | None = None
    given: bool = False

    @property
    def indirect(self) -> bool:
        """Whether the dual linear program does not state this task."""
        return bool(self.model.not_markov or self.model.follows_jobs or self.horizon)

    @property
    def totals(self) -> bool:
        """Whether the aim is the total loss until a run has ended."""
        return Offer.ENDS in self.model.offers and self.discount is None

    @property
    def rule(self) -> ScorePolicy:
        """The start, for a method that needs `RULE`."""
        rule = rule_of(self.start)
        assert rule is not None
        return rule


@dataclass(frozen=True)
class Need:
    """A condition on a task.

    Attributes:
        words: They complete the sentence "The method needs ...".
        holds: Whether a task meets it.
        setting: The argument that the user would have to change.
        instead: What a task has in its place, as the end of that sentence.
    """

    words: str
    holds: Callable[[Task], object]
    setting: str = "env"
    instead: Callable[[Task], str] = lambda _: ""


def offer(wanted: Offer, instead: str = "") -> Need:
    """The model must make this offer. A refusal names the key that keeps it from doing so."""

    def ending(task: Task) -> str:
        return f" (see {key})" if (key := task.model.obstacle(wanted)) else instead

    return Need(wanted.value, lambda task: wanted in task.model.offers, instead=ending)


def at_most(most: int, things: str, count: Callable[[BaseModel], int]) -> Need:
    """The model must have no more than so many of these things."""
    return Need(
        f"at most {most:,} {things}",
        lambda task: count(task.model) <= most,
        instead=lambda task: f", not {count(task.model):,}",
    )


def unless_indirect(need: Need) -> Need:
    """The same need, waived where the fit of the long run or of the twin can stand in."""
    return replace(
        need,
        words=f"{need.words} (for a Markov model in the long run)",
        holds=lambda task: task.indirect or need.holds(task),
    )


def _not_markov(task: Task) -> str:
    return f", and this one has {key}" if (key := task.model.not_markov) else ""


DIRECT = Need(
    "a Markov model in the long run, with no service level",
    lambda task: not task.indirect,
    instead=_not_markov,
)
EXPONENTIAL = Need(
    "a Markov model in the long run, with no service level; or with schedules or a horizon, "
    "continuous and exponential times, and no deadline, constraint or discount",
    lambda task: (
        not task.indirect
        or not (
            task.model.lacks(Offer.RATES, Offer.NETWORK, Offer.JOBS) or task.limits or task.discount
        )
    ),
    instead=_not_markov,
)
RULE = Need(
    "a start that is a rule, such as those in alp_gym.heuristics",
    lambda task: rule_of(task.start),
    "start",
)
MEASURED_COSTS = Need(
    "no constraint whose cost is a function",
    lambda task: task.limits.weights is not None,
    "constraints",
)
NO_TOTAL = Need("the long run or a discount below 1", lambda task: not task.totals)
NO_NETWORK = Need("a model that is no network", lambda task: task.model.lacks(Offer.EVENTS))
NO_CONSTRAINTS = Need("no constraints", lambda task: not task.limits, "constraints")
NO_DISCOUNT = Need("no discount", lambda task: task.discount is None, "discount")
