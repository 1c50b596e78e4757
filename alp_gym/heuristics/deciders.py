"""The deciders of a network, which a rule's clauses name, and the conditions of exceptions."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from alp_gym.events.table import NONE
from alp_gym.networks import status
from alp_gym.networks.clock import exact_moment, moment, read_moment
from alp_gym.networks.description import day_of, queue_numbers
from alp_gym.networks.layout import Control
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import Override
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Ints

_MAX_ENTRIES = 2**22
"""The scores of exceptions are a table by variable, level and option, which this keeps small."""


class Decider(NamedTuple):
    """A pool, a dispatch or an admission.

    Attributes:
        name: What a rule calls it.
        control: The first of its decisions.
        decisions, stations: The number of each member's decision, and its variables.
        queues, variables: Its queues' names and numbers. The admission of a source with random
            routes has "" and NONE.
        options: `(members, queues)`: the option of each member for each queue.
        rejection: The option that turns a job away, or NONE.
        may_skip: Whether it may stay idle, or turn a job away.
    """

    name: str
    control: Control
    decisions: list[int]
    stations: list[status.Station]
    queues: tuple[str, ...]
    variables: Ints
    options: Ints
    rejection: int
    may_skip: bool

    @property
    def serves(self) -> bool:
        """Whether it is a pool."""
        return self.control.kind == "serve"


def deciders_of(model: NetworkModel) -> list[Decider]:
    """The network's deciders, in the order of their decisions."""
    controls, stations = model.layout.controls, status.stations(model)
    numbers = queue_numbers(model.network)
    members: dict[tuple[str, str], list[int]] = {}
    for number, control in enumerate(controls):
        if control.kind != "none":
            members.setdefault((control.kind, control.part.name), []).append(number)
    found = []
    for decisions in members.values():
        control, firsts = controls[decisions[0]], model.table.decisions["first"][decisions]
        serves, rejects = control.kind == "serve", control.queues[-1] is None
        queues = tuple(queue for queue in control.queues if queue is not None)
        decider = Decider(
            name=control.part.name if serves else control.name,
            control=control,
            decisions=decisions,
            stations=[stations[number] for number in decisions],
            queues=queues,
            variables=np.array([numbers.get(queue, NONE) for queue in queues], np.int64),
            options=firsts[:, None] + np.arange(len(queues)),
            rejection=int(firsts[0]) + len(queues) if rejects else NONE,
            may_skip=model.table.idling if serves else rejects,
        )
        found.append(decider)
    return found


def highest_threshold(model: NetworkModel) -> int:
    """The highest threshold that an exception may have."""
    return max(_MAX_ENTRIES // (len(model.bounds) * len(model.table.options)), 3)


def conditions_of(model: NetworkModel) -> list[int]:
    """The variables on which an exception may depend: the queues' lengths, ages, urgencies and
    awaited parts, the resources in use, the servers that are down or must finish a job, and the
    time."""
    variables = [*range(len(model.network.queues)), *model.layout.ages, *model.layout.urgencies]
    variables += [*model.layout.awaited, *model.layout.stocks.values()]
    for decider in deciders_of(model):
        # The members of a pool share a clause, so it cannot turn on what one of them is doing.
        reasons = (status.DOWN, status.BUSY) if len(decider.stations) == 1 else (status.DOWN,)
        holds = (hold for station in decider.stations for hold in station.holds)
        variables += [hold.variable for hold in holds if hold.reason in reasons]
    return variables + [model.timeline.variable] * (model.timeline.variable != NONE)


class Condition(NamedTuple):
    """When an exception applies: `holds` at each value of a variable. Its last entry stands for
    all higher values too."""

    variable: int
    holds: Bools

    def at(self, values: Ints) -> Bools:
        """Whether it holds at these values of its variable."""
        return np.asarray(self.holds[np.minimum(values, len(self.holds) - 1)])


def condition_of(model: NetworkModel, exception: Override) -> Condition:
    """The condition of an exception, or a `ValueError` if the network cannot tell it."""
    if exception.is_timed:
        return Condition(model.timeline.variable, _within_hours(model, exception))
    if exception.when is None:
        return Condition(0, np.ones(1, bool))
    variable = model.names.index(exception.when) if exception.when in model.names else NONE
    if not 0 <= variable < len(model.network.queues):
        known = [model.names[k] for k in conditions_of(model) if k != model.timeline.variable]
        checks.one_of("when", exception.when, known)
    side = "at_least" if exception.at_least else "below"
    threshold = checks.whole(side, getattr(exception, side), 1, highest_threshold(model))
    return Condition(variable, (np.arange(threshold + 1) == threshold) == (side == "at_least"))


def hours_of(model: NetworkModel, exception: Override) -> tuple[float, float, float]:
    """The `since`, `until` and `period` of an exception, as numbers. The default period is the
    whole length of the schedules."""
    unit, length = model.network.unit, float(model.timeline.edges[-1])
    period = read_moment(exception.period, unit, "period") if exception.period else length
    until = read_moment(exception.until, unit, "until") if exception.until else period
    return read_moment(exception.since or "0", unit, "since"), until, period


def _is_ambiguous(model: NetworkModel, since: float, until: float) -> bool:
    """Whether these hours could be meant for the first of several days, or for every day."""
    day = day_of(model.network)
    length = model.timeline.edges[-1]
    return bool(since < day and (until <= day or until == length) and day < length < math.inf)


def _within_hours(model: NetworkModel, exception: Override) -> Bools:
    """Whether each slot of the time is within an exception's hours."""
    timeline, unit = model.timeline, model.network.unit
    if timeline.variable == NONE:
        raise ValueError("since, until: a policy sees the time only if the network has a schedule")
    since, until, period = hours_of(model, exception)
    if exception.period is None and _is_ambiguous(model, since, until):
        raise ValueError(
            "period: the schedules last for more than a day, so say when these hours repeat, as "
            "in period: 1 day or period: 1 week"
        )
    if not (since < period >= until and since != until):
        raise ValueError(f"since, until: expected two times up to {moment(period, unit)}")
    repeats = timeline.cycle / period
    if exception.period and period != timeline.edges[-1] and not _is_whole(repeats):
        raise ValueError("period: it must divide the period of the network's schedules")
    starts = np.arange(0, timeline.edges[-1], period) if period < math.inf else np.zeros(1)
    for time in np.add.outer(starts, [since, until]).ravel().tolist():
        before, after = timeline.edges[timeline.slot_at(time) :][:2]
        on_edge = any(math.isclose(time, edge, rel_tol=1e-9) for edge in (before, after))
        if not on_edge and time < timeline.edges[-1]:
            raise ValueError(
                f"since, until: a policy sees the time only in slots, and {moment(time, unit)} is "
                f"within that from {moment(before, unit)} to {moment(after, unit)}; to cut the "
                "slot there, repeat a value at that time in one of the schedules"
            )
    phase = timeline.middles % period
    inside = (min(since, until) <= phase) & (phase < max(since, until))
    holds = inside if since < until else ~inside
    changes = np.flatnonzero(holds != holds[-1])
    levels = changes.max(initial=-1) + 2
    if levels - 1 > highest_threshold(model):
        raise checks.TooLargeError(
            f"since, until: these hours reach over {levels:,} slots of the time, and in this "
            f"network the limit is {highest_threshold(model):,}"
        )
    return np.asarray(holds[:levels])


def _is_whole(repeats: float) -> bool:
    return 0.5 < repeats < _MAX_ENTRIES and math.isclose(repeats, round(repeats))


def on_threshold(
    model: NetworkModel, move: Mapping[str, Any], variable: int, threshold: int, above: bool
) -> Override:
    """The exception that makes a move while a variable is at least a threshold, or without `above`
    while it is less. With a threshold of 0 it always applies."""
    keys: dict[str, Any] = {}
    if threshold and variable != model.timeline.variable:
        keys = {"when": model.names[variable], "at_least" if above else "below": threshold}
    elif threshold:
        time, length = model.timeline.edges[[threshold, -1]].tolist()
        keys = {"since" if above else "until": exact_moment(time, model.network.unit)}
        if _is_ambiguous(model, *((time, length) if above else (0, time))):
            keys["period"] = exact_moment(length, model.network.unit)
    return Override(**move, **keys)
