"""A network as a `Model`."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from alp_gym.events.laws import Law, law_of, tail_weight
from alp_gym.events.model import EventModel
from alp_gym.events.table import NONE
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import due_name
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import UNBOUNDED
from alp_gym.networks.compiler import compile_network
from alp_gym.networks.deadlock import deadlock_warning, deadlocked
from alp_gym.networks.derived import (
    batch_at,
    job_rate,
    pool_size,
    rated_count,
    service_shapes,
)
from alp_gym.networks.description import (
    Network,
    due_streams,
    from_record,
    markov_twin,
    pools,
    timed_keys,
    to_record,
)
from alp_gym.networks.holding import Holding
from alp_gym.networks.load import Load, instability, offered_load
from alp_gym.networks.memory import HIGHEST_LOAD, mean_stays, memories
from alp_gym.networks.obstacles import obstacle
from alp_gym.networks.schedules import values_at
from alp_gym.networks.unforked import without_forks
from alp_gym.networks.units import to_time
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Floats, Ints

_PER_ARRIVAL = ("drop_share", "abandon_share", "abandonments", "time_in_system", "missed", "ended")


class NetworkModel(EventModel):
    """The model of a network's table of events. It keeps the description, for people and files.

    Args:
        network, numbered: The description, and whether an action is one number.
        long_run: Whether to refuse now a network whose queues grow under any policy. Such a one
            still has averages over a horizon, and is refused by whatever asks for the long run.

    Attributes:
        network, layout: The description, and what the table's parts stand for in it.
    """

    def __init__(self, network: Network, numbered: bool = False, long_run: bool = True) -> None:
        self.network = network
        if long_run:
            self.require_stable()
        parts, self.layout = compile_network(network)
        super().__init__(parts, numbered)
        self.may_deadlock = bool(deadlock_warning(network))
        self._ageing, scheduled = timed_keys(network)
        self.not_markov = next(iter(self._ageing + scheduled), None)

    def _offers(self) -> dict[Offer, object]:
        own = {Offer.NETWORK: True, Offer.RATES: not self._ageing}
        boundable = not self.not_markov or max(self.bounds) < UNBOUNDED
        return super()._offers() | own | {Offer.BOUNDABLE: boundable}

    def obstacle(self, need: Offer) -> str | None:
        """See `BaseModel`."""
        return obstacle(self.network, need)

    @cached_property
    def instability(self) -> str:
        """See `BaseModel`."""
        return instability(self.network)

    def with_waits(self, targets: Mapping[str, Any] | None = None) -> "NetworkModel":
        """This model, for simulations that follow each job and measure its waits.

        It has three more measures. For each queue, "missed" counts the jobs whose service did not
        begin within the target, lost ones included, and "ended" all jobs whose wait ended. Both are
        over the rate at which jobs are offered to the queue. A stream with a due date has the same
        for leaving in time, under its `due_name`. The measure "one" is always 1.

        Args:
            targets: By queue, a time in place of its `target_wait`, or None if it must have one.
                The `due_name` of a stream must have None.
        """
        _ = self.timed  # it refuses discrete time
        model = object.__new__(NetworkModel)
        vars(model).update(vars(self))
        own = {queue.name: queue.target_wait for queue in self.network.queues}
        dues = {due_name(stream.name): stream.due for stream in due_streams(self.network)}
        own |= dues
        for name, time in (targets or {}).items():
            if name.endswith(due_name("")) and name not in own:
                raise ValueError(f"{name!r}: it needs a source or a queue with that name and a due")
            checks.one_of("queue", name, own if time is None else own.keys() - dues.keys())
            if time is not None:
                own[name] = checks.number("within", to_time(time, self.network.unit, "within"), 0)
            elif own[name] is None:
                raise ValueError(f"queue {name!r}: a service level needs a target_wait, or within")
        waits = [*own.values(), self.network.target_wait]
        model.targets = np.array([math.inf if wait is None else wait for wait in waits], float)
        model.measures = self.measures.extended({"missed": [*own], "ended": [*own], "one": [None]})
        return model

    def with_buffers(self, buffers: Mapping[str, int]) -> "NetworkModel":
        """The model of this network, with these buffers for the queues that they name."""
        queues = [replace(q, buffer=buffers.get(q.name, q.buffer)) for q in self.network.queues]
        return NetworkModel(replace(self.network, queues=queues), self.actions.numbered)

    @cached_property
    def tail_steps(self) -> float:
        """See `BaseModel`. The times that hold a server up count, by how much their tails are
        heavier than an exponential one."""
        flows, worst = dict(zip(self.names, self.offered.tolist(), strict=False)), 0.0
        for server in self.network.servers:
            services: dict[Law, float] = defaultdict(float)
            for name, law in service_shapes(server, law_of).items():
                services[law] += flows[name] / batch_at(server, name)
            cycle = (server.time_to_failure or math.inf) + server.repair_time
            for law, rate in (
                *services.items(),
                (law_of(server.setup_distribution), sum(services.values())),
                (law_of(server.repair_distribution), pool_size(server) / cycle),
            ):
                excess = tail_weight(law) - tail_weight(Law())
                worst = max(worst, excess / rate if rate and server.count else 0.0)
        return worst * self.step_rate

    @cached_property
    def sojourn_steps(self) -> int:
        """See `BaseModel`. By Little's law, with ρ / (1 − ρ) jobs at each pool, as in M/M/1."""
        loads = np.minimum(self.load.servers, HIGHEST_LOAD)
        jobs = min((loads / (1 - loads)).sum(), sum(self.bounds[: len(self.network.queues)]))
        return int(jobs / self.inflow * self.step_rate) if self.inflow else 0

    @cached_property
    def load(self) -> Load:
        """The load that the network would carry if it lost nothing."""
        return offered_load(self.network)

    @cached_property
    def stays(self) -> Floats:
        """Roughly the time for which a job stays at each queue."""
        return mean_stays(self.network, self.load)

    @cached_property
    def memories(self) -> Floats:
        """Roughly the time for which each queue remembers the start."""
        return memories(self.network, self.load)

    @property
    def memory_steps(self) -> float:
        """See `BaseModel`."""
        return float(self.memories.max() * self.step_rate)

    @cached_property
    def offered(self) -> Floats:
        """The rate at which jobs would pass each queue if none were lost, or 1 if that is 0."""
        return np.where(self.load.throughput > 0, self.load.throughput, 1.0)

    @cached_property
    def offered_by_row(self) -> Floats:
        """The same, and then the rate of each stream that has a due date."""
        return np.append(self.offered, [job_rate(one) or 1.0 for one in due_streams(self.network)])

    @cached_property
    def twin(self) -> "NetworkModel":
        """The model of the `markov_twin`. Without schedules, it has the same states and actions."""
        return NetworkModel(markov_twin(self.network), long_run=False) if self.not_markov else self

    @cached_property
    def exponential(self) -> "NetworkModel":
        """See `BaseModel`."""
        network = without_forks(markov_twin(self.network, keep_schedules=True))
        return self if network == self.network else NetworkModel(network, long_run=False)

    def horizon_scales(self, begins: float, horizon: float) -> Floats:
        """See `BaseModel`."""
        scales, timeline = np.ones(self.measures.size), self.timeline
        if timeline.variable == NONE:
            return scales
        spent = timeline.time_in_slots(begins + horizon) - timeline.time_in_slots(begins)
        shares = spent / horizon
        inflow = float(shares @ self.layout.arrivals)
        for name in _PER_ARRIVAL:
            if name in self.measures and inflow:
                scales += self.measures.weights(name) * (self.layout.inflow / inflow - 1)
        for server in pools(self.network):
            if staff := float(shares @ values_at(server.count or 1, timeline.middles)):
                change = rated_count(server) / staff - 1
                scales += self.measures.weights("utilisation", server.name) * change
        return scales

    @property
    def action_names(self) -> tuple[str, ...]:
        """The name of each entry of an action. Members of a pool are numbered."""
        sizes = self.actions.units.tolist()
        return tuple(
            control.name if size == 1 else f"{control.name} {member + 1}"
            for control, size in zip(self.layout.controls, sizes, strict=True)
            for member in range(size)
        )

    def deadlocked(self, states: Ints) -> Bools:
        """See `BaseModel`."""
        if not self.may_deadlock:
            return super().deadlocked(states)
        return deadlocked(self.network, self.layout, self._holding, states)

    @cached_property
    def _holding(self) -> Holding:
        return Holding(self.network)

    def __reduce__(self) -> tuple[Any, ...]:
        waits = {"targets": self.targets, "measures": self.measures}
        return NetworkModel, (self.network, self.actions.numbered, False), waits

    def difference_from(self, other: BaseModel) -> str | None:
        """See `BaseModel`. A network whose states or actions mean something else is refused."""
        if (theirs := network_of(other)) is None:
            return None
        names = [[queue.name for queue in one.network.queues] for one in (self, theirs)]
        if names[0] != names[1] and set(names[0]) == set(names[1]):
            raise ValueError(
                "the policy was made for a network that lists its queues in another order"
            )
        if not np.array_equal(self.table.options, theirs.table.options):
            raise ValueError("the policy was made for a network whose servers serve other queues")
        if _same(self.table, theirs.table):
            return None
        return "a network with other rates, costs, routes or dynamics"

    def to_record(self) -> dict[str, Any]:
        """See `BaseModel`."""
        return {"network": to_record(self.network), "numbered": self.actions.numbered}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "NetworkModel":
        """The inverse of `to_record`."""
        return cls(from_record(record["network"]), bool(record["numbered"]), long_run=False)


def _same(one: Any, other: Any) -> bool:
    """Whether two tables, or two of their parts, are equal."""
    if isinstance(one, tuple) and isinstance(other, tuple):
        return all(map(_same, one, other))
    return isinstance(one, tuple) == isinstance(other, tuple) and np.array_equal(one, other)


def network_of(model: BaseModel | None) -> NetworkModel | None:
    """The network that a model describes or was exported from, or None."""
    source = model and model.underlying
    return cast(NetworkModel, source) if source and Offer.NETWORK in source.offers else None


def require_network(model: BaseModel, job: str) -> NetworkModel:
    """The model's network, for a job that makes sense only on one."""
    if (network := network_of(model)) is None:
        raise model.refusal(job, Offer.EVENTS)
    return network
