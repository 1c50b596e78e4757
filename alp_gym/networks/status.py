"""What a state says of the servers, for people: which are down, blocked, busy and so on.

A *station* is a decision of servers: a pool, or one member of it that has a state of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from alp_gym.events.stocks import holder_weights
from alp_gym.events.table import NONE
from alp_gym.networks.description import forks
from alp_gym.networks.layout import Block
from alp_gym.networks.model import NetworkModel
from alp_gym.support.arrays import Ints

DOWN, BLOCKED, SETTING_UP, BUSY = "down", "blocked", "setting up", "busy"
OFF_DUTY = "off duty"


@dataclass(frozen=True)
class Hold:
    """A `variable` that keeps servers from taking a job, with the `reason` as one of the words
    above. `queue` is that of the jobs that they hold, and `target` the queue that blocks those."""

    variable: int
    reason: str
    queue: str | None = None
    target: str | None = None


@dataclass(frozen=True)
class Station:
    """The variables of one decision. That of a dispatch or an admission has none.

    Attributes:
        size: Its number of servers.
        holds: What can tie them. A server that is down counts as that, whatever else it holds,
            and one that works overtime counts as busy.
        setting: The variable with the position of the queue that it is set up for, if any.
    """

    size: int
    holds: list[Hold]
    setting: int | None

    def tied(self, states: Ints) -> Ints:
        """`(n, holds)`: the servers that each hold ties, with none counted twice."""
        variables = [hold.variable for hold in self.holds]
        so_far = np.minimum(states[:, variables].cumsum(axis=1), self.size)
        return np.diff(so_far, axis=1, prepend=0)

    def free(self, states: Ints) -> Ints:
        """The servers that can be given a job in each state."""
        return np.asarray(self.size - self.tied(states).sum(axis=1))


def stations(model: NetworkModel) -> list[Station]:
    """A `Station` for each entry of `model.layout.controls`."""
    instants, decisions = model.table.instants, model.table.decisions.tolist()
    if instants is None:
        return [Station(size, [], None) for size, _, _ in decisions]
    blocks = {block.variable: block for block in model.layout.blocks}
    found = []
    for number, (size, first, last) in enumerate(decisions):
        effects, queues = instants.effects[first:last], model.layout.controls[number].queues
        served = dict(zip(effects["holds"].tolist(), queues, strict=True))
        ties = instants.ties[instants.ties["row"] == len(model.bounds) + number]
        absent = ties["variable"][ties["overlaps"]].tolist()
        holds = [Hold(k, DOWN) for k in absent if k not in model.layout.off_duty]
        holds += [_hold(k, blocks, served) for k in ties["variable"][~ties["overlaps"]].tolist()]
        holds += [Hold(k, OFF_DUTY) for k in absent if k in model.layout.off_duty]
        setting = int(effects["setting"][0])
        found.append(Station(size, holds, None if setting == NONE else setting))
    return found


def _hold(variable: int, blocks: dict[int, Block], served: dict[int, str | None]) -> Hold:
    if variable in blocks:
        return Hold(variable, BLOCKED, blocks[variable].queue, blocks[variable].target)
    if variable in served:
        return Hold(variable, BUSY, served[variable])
    return Hold(variable, SETTING_UP)


def setups(model: NetworkModel) -> dict[int, list[str]]:
    """For each variable that is a server's set-up, the queue that each of its values stands for."""
    return {
        station.setting: [*map(str, control.queues)]
        for station, control in zip(stations(model), model.layout.controls, strict=True)
        if station.setting is not None
    }


def waiting_jobs(model: NetworkModel, states: Ints) -> Ints:
    """`(n, queues)`: the jobs that no server holds."""
    waiting = states[:, : len(model.network.queues)].copy()
    for variable, row, _, _ in model.table.instants.ties if model.table.instants else ():
        if row < waiting.shape[1] and variable not in model.layout.gates.values():
            waiting[:, row] -= states[:, variable]
    return waiting


def add_resources(model: NetworkModel, values: list[int], given: Mapping[int, int]) -> None:
    """Fill in the values on resources that are not given. A job that waits where one is taken has
    then not taken it yet."""
    waiting, instants = waiting_jobs(model, np.array([values]))[0], model.table.instants
    for queue, gate in model.layout.gates.items():
        values[gate] = given.get(gate, max(waiting[model.names.index(queue)], 0))
    for stock, weights in zip(
        model.layout.stocks.values(), holder_weights(instants) if instants else (), strict=True
    ):
        held = weights @ values  # parts share one, so with forks they may outnumber what there is
        values[stock] = given.get(
            stock, min(held, model.bounds[stock]) if forks(model.network) else held
        )
