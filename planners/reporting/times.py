"""Times, distributions and schedules in words, and the load in the busiest slot of the time."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from alp_gym.events.laws import law_of
from alp_gym.events.timing import Timeline
from alp_gym.networks.clock import moment, span_in_words
from alp_gym.networks.description import Network, schedules_of, streams
from alp_gym.networks.distributions import Distribution
from alp_gym.networks.load import offered_load
from alp_gym.networks.schedules import Schedule, cut_into_slots, long_run, values_at
from alp_gym.support.arrays import Floats

_MOST_ENTRIES_IN_WORDS, _MOST_ENTRIES_AS_VALUES = 6, 200
"""A longer schedule is only summed up: in a table's cell, and in JSON."""


def slot_in_words(timeline: Timeline, slot: int, unit: str | None) -> str:
    """When a slot begins and ends."""
    return span_in_words(timeline.edges[slot], timeline.edges[slot + 1], unit)


def distribution_facts(distribution: Distribution) -> dict[str, Any]:
    """A distribution's keys with its cv. Measured times are only counted."""
    facts: dict[str, Any] = (
        {"kind": distribution} if isinstance(distribution, str) else dict(distribution)
    )
    if "samples" in facts:
        facts["sample_count"] = len(facts.pop("samples"))
    facts.setdefault("cv", math.sqrt(max(law_of(distribution).second_moment - 1, 0)))
    return facts


def schedule_facts(schedule: Schedule) -> dict[str, Any]:
    """A schedule's period, size, range and long-run average, and its entries if they are few."""
    values = schedule["from"].values()
    return {
        "period": schedule.get("period"),
        "entries": len(values),
        "lowest": min(values),
        "highest": max(values),
        "long_run": long_run(schedule),
        **({"from": schedule["from"]} if len(values) <= _MOST_ENTRIES_AS_VALUES else {}),
    }


def value_range(value: float | Schedule, digits: int = 4, joint: str = " to ") -> str:
    """A constant, or the least and the most that a schedule takes."""
    values = value["from"].values() if isinstance(value, Mapping) else [value]
    ends = sorted({min(values), max(values)})
    return joint.join(str(end) if isinstance(end, int) else f"{end:.{digits}g}" for end in ends)


def schedule_in_words(schedule: Schedule, unit: str | None) -> str:
    """Each entry of a short schedule, or the size and the range of a long one."""
    entries = schedule["from"]
    if len(entries) > _MOST_ENTRIES_IN_WORDS:
        return f"{len(entries):,} entries, {value_range(schedule)}"
    return ", ".join(f"{value:.4g} from {moment(time, unit)}" for time, value in entries.items())


class BusiestSlot(NamedTuple):
    """When the highest load is at its highest, until the schedules next change; and the loads."""

    begins: float
    ends: float
    loads: Floats


def busiest_slot(network: Network) -> BusiestSlot | None:
    """The busiest slot of an open network that has schedules.

    A slot's loads are those that its arrival rates and its staff would bring if they lasted. Each
    may take a linear program, so a slot is solved only while its upper bound beats the best so far.
    """
    if not (schedules := schedules_of(network)) or not streams(network):
        return None
    timeline = Timeline(*cut_into_slots(schedules))
    rates = np.column_stack([values_at(s.arrival, timeline.middles) for s in streams(network)])
    staff = np.column_stack([values_at(s.count or 1, timeline.middles) for s in network.servers])
    names = [stream.name for stream in streams(network)]

    # Dividing each stream's work as if it came alone is one way to carry them all.
    alone = [offered_load(network, {name: 1.0}, np.ones(staff.shape[1])).servers for name in names]
    bounds = _over(rates @ np.nan_to_num(alone, posinf=1e100), staff).max(axis=1)
    best, levels = BusiestSlot(0.0, math.inf, np.zeros(staff.shape[1])), np.hstack([rates, staff])
    while bounds.max() > best.loads.max() * (1 + 1e-6):
        slot = int(bounds.argmax())
        arrivals = dict(zip(names, rates[slot].tolist(), strict=True))
        loads = offered_load(network, arrivals, staff[slot]).servers
        if loads.max() > best.loads.max():
            changes = np.flatnonzero((levels != levels[slot]).any(axis=1))
            first = changes[changes < slot].max(initial=-1) + 1
            last = changes[changes > slot].min(initial=len(levels))
            best = BusiestSlot(float(timeline.edges[first]), float(timeline.edges[last]), loads)
        # The highest load grows at most in proportion to the rates, and to the lack of staff.
        with np.errstate(invalid="ignore"):
            growth = _over(rates, rates[slot]).max(axis=1) * _over(staff[slot], staff).max(axis=1)
            bounds = np.fmin(bounds, loads.max() * growth)
        bounds[slot] = 0
    return best


def _over(top: Floats, bottom: Floats) -> Floats:
    """The quotient, in which 0 / 0 is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(top > 0, top / bottom, 0.0)
