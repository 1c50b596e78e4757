"""The problem that a policy was made for."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from alp_gym.models.actions import Actions
from alp_gym.models.base import BaseModel
from alp_gym.models.declared import ranges_of
from alp_gym.models.protocol import are_real, as_states, check_states, range_in_words
from alp_gym.networks.model import NetworkModel, network_of
from alp_gym.problems import problem_from_record
from alp_gym.support import checks
from alp_gym.support.arrays import Ints


class MissingModelError(ValueError):
    """A policy needs a model that was not stored with it."""


@dataclass(frozen=True)
class Domain:
    """A policy's states and actions, and the model itself where it is at hand.

    A network or a benchmark problem is stored with its policies. Other models are code or bulk, and
    are not. `scalar` says that an observation is a bare number, as in a `Discrete` space.
    """

    bounds: tuple[int, ...]
    lows: tuple[int, ...]
    n_actions: int
    model: BaseModel | None
    scalar: bool = False

    @classmethod
    def of(cls, model: BaseModel) -> "Domain":
        """The domain of a model. The export of a network has the network's."""
        model = model.underlying
        bounds = tuple(as_states(model.bounds, model.bounds).tolist())
        return cls(bounds, model.lows, int(model.n_actions), model, model.scalar)

    def checked(self, states: Any, name: str) -> Ints:
        """A user's batch of states, or an error under this name."""
        return check_states(states, self.bounds, name, self.lows)

    @property
    def actions(self) -> Actions:
        """The form of the environment's actions."""
        return self.model.actions if self.model else Actions(self.n_actions)

    @property
    def network(self) -> NetworkModel | None:
        """The model, if it is a network."""
        return network_of(self.model)

    def require_model(self) -> BaseModel:
        """The model, for a policy that looks ahead."""
        if self.model is None:
            raise MissingModelError(
                "this policy asks its model before it acts, and that is not stored with it; "
                "pass it as load_policy(path, model=...)"
            )
        return self.model

    def check(self, model: BaseModel) -> None:
        """Refuse a model of another shape, and warn of a network with other numbers."""
        other = Domain.of(model)
        if (self.lows, self.bounds, self.n_actions) != (other.lows, other.bounds, other.n_actions):
            raise ValueError(f"the policy was made for {self}, but the environment has {other}")
        if self.model and (difference := self.model.difference_from(model.underlying)):
            warnings.warn(f"the policy was made for {difference}", stacklevel=4)

    def attach(self, model: BaseModel) -> "Domain":
        """This domain with a model in place of the one that was not stored."""
        self.check(model)
        return self if self.model else replace(self, model=model, scalar=model.scalar)

    def __str__(self) -> str:
        span = range_in_words(self.lows, self.bounds, "unbounded").removeprefix("from 0 ")
        return f"states {span} and {self.n_actions} actions"

    def to_record(self) -> dict[str, Any]:
        """The domain as plain values."""
        if self.model and (record := self.model.to_record()):
            return record
        lows = {"lows": self.lows} if any(self.lows) else {}
        return {"bounds": self.bounds, "n_actions": self.n_actions, **lows}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Domain":
        """The inverse of `to_record`."""
        if "network" in record:
            return cls.of(NetworkModel.from_record(record))
        if "problem" in record:
            return cls.of(problem_from_record(record))
        highs = record["bounds"]
        lows, bounds = ranges_of(
            list(zip(record.get("lows", [0] * len(highs)), highs, strict=True)), are_real(highs)
        )
        scalar = len(bounds) == 1 and bool(record.get("scalar", True))
        return cls(bounds, lows, checks.whole("n_actions", record["n_actions"], 1), None, scalar)
