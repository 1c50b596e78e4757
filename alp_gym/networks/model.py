"""A network as a `Model`."""

from collections.abc import Mapping
from typing import Any

from alp_gym.events.model import EventModel
from alp_gym.models.base import BaseModel
from alp_gym.networks.compiler import compile_network
from alp_gym.networks.deadlock import deadlock_cycle, deadlocked
from alp_gym.networks.description import Network, from_record, to_record
from alp_gym.networks.load import require_stable
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Ints


class NetworkModel(EventModel):
    """The model of a network's table of events. It keeps the description, for people and files.

    Attributes:
        network, layout: The description, and what the table's parts stand for in it.
    """

    def __init__(self, network: Network, numbered: bool = False) -> None:
        require_stable(network)
        parts, self.layout = compile_network(network)
        super().__init__(parts, numbered)
        self.network = network
        self.may_deadlock = bool(deadlock_cycle(network))

    @property
    def action_names(self) -> tuple[str, ...]:
        """The name of each entry of an action. Members of a pool are numbered."""
        sizes = self.table.decisions["size"].tolist()
        return tuple(
            control.name if size == 1 else f"{control.name} {member + 1}"
            for control, size in zip(self.layout.controls, sizes, strict=True)
            for member in range(size)
        )

    def deadlocked(self, states: Ints) -> Bools:
        """See `BaseModel`."""
        if not self.may_deadlock:
            return super().deadlocked(states)
        return deadlocked(self.network, self.layout, states)

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkModel, (self.network, self.actions.numbered)

    def to_record(self) -> dict[str, Any]:
        """The model as plain values."""
        return {"network": to_record(self.network), "numbered": self.actions.numbered}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "NetworkModel":
        """The inverse of `to_record`."""
        return cls(from_record(record["network"]), bool(record["numbered"]))


def require_network(model: BaseModel, job: str) -> NetworkModel:
    """The model's network, for a job that makes sense only on one."""
    if not isinstance(model.underlying, NetworkModel):
        raise checks.InputTypeError(
            f"env: {job} needs a queueing network, got a {type(model.given).__name__}"
        )
    return model.underlying
