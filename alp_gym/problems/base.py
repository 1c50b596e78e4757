"""What the benchmark problems share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.compiled import CompiledModel
from alp_gym.models.offers import Offer
from alp_gym.support.arrays import Ints

MOST_COST = 1e15


class RuleFamily(NamedTuple):
    """A kind of rule, whose settings are whole numbers from 0.

    Attributes:
        decide: A compiled function of a state and of the pair (the model's data, the settings).
        highest: The largest value of each setting.
        words: What the rule does, with a place for each setting.
    """

    decide: Any
    highest: tuple[int, ...]
    words: str


class Batched(NamedTuple):
    """A rule that is given by a function from a batch of states to their actions."""

    decide: Callable[[Ints], Ints]

    def predict(self, states: Ints, **_: Any) -> tuple[Ints, None]:
        """The action in one state, or in each of a batch."""
        actions = self.decide(np.atleast_2d(states))
        return (actions if np.ndim(states) == 2 else actions[0]), None

    def __call__(self, state: Ints) -> Any:
        """The action in one state."""
        return self.predict(state)[0]


class Problem(CompiledModel):
    """A compiled model that its name and its parameters determine, so that it can be stored.

    Attributes:
        name: What the command line calls it.
        parameters: The checked arguments of its class.
    """

    name: ClassVar[str]
    parameters: Mapping[str, Any]

    def _offers(self) -> dict[Offer, object]:
        return super()._offers() | {Offer.RULE_FAMILIES: True}

    def _compile(self, function: Callable[..., Any]) -> Any:
        """These functions are kernels already, and need no checks."""
        return function

    def _shared_data(self) -> Any:
        """They write to no data either."""
        return self.data

    @property
    def built_in(self) -> bool:
        """See `BaseModel`."""
        return True

    def _check(self) -> None:
        """The tests check these models, so making one compiles nothing."""

    @property
    @abstractmethod
    def rule_families(self) -> Mapping[str, RuleFamily]:
        """The usual rules, by name."""

    def to_record(self) -> dict[str, Any]:
        """See `BaseModel`."""
        return {"problem": self.name, "parameters": dict(self.parameters)}

    def difference_from(self, other: BaseModel) -> str | None:
        """See `BaseModel`."""
        differs = "problem" in other.to_record() and self != other
        return f"{self}, and this is {other}" if differs else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.to_record() == other.to_record()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        return f"{type(self).__name__}({arguments})"


def problem_of(model: BaseModel) -> Problem | None:
    """The model with the members of a benchmark problem, or None if it is no such problem."""
    return cast(Problem, model) if Offer.RULE_FAMILIES in model.offers else None
