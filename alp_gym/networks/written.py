"""Turns values as users write them, with units and with the names of tables, into plain ones.

Files and Python both come through here, when a `Network` is made. Whether the plain values are
allowed is for `keys.py` and `faults.py` to say.
"""

import itertools
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

from alp_gym.networks import measurements, units
from alp_gym.networks.keys import (
    BY_QUEUE,
    MAX_FAULTS,
    Kind,
    Place,
    by_queue,
    for_one_queue,
    keys_of,
)
from alp_gym.networks.parts import TIME_OF, Server
from alp_gym.networks.schedules import MAX_ENTRIES
from alp_gym.networks.spellings import number_in
from alp_gym.networks.timetables.frame import Frame
from alp_gym.networks.timetables.steps import read_steps

_STAND_IN = 1
"""Takes the place of a value that could not be read, and causes no further fault."""
_DISAGREEMENT = 1.2
"""Measured times whose mean is off by more than this factor get a warning."""


def plain_values(network: Any, lists: Iterable[str]) -> tuple[dict[str, Any], list[Any]]:
    """The new values of those of a network's keys that change, and the faults with their places.

    `lists` are the keys that hold its parts.
    """
    converter = _Converter(network)
    changes: dict[str, Any] = {}
    for name in lists:
        parts = enumerate(getattr(network, name))
        changes[name] = tuple(converter.part(part, (name, i)) for i, part in parts)
    changes |= converter.changes(network, (), "")
    converter.require_unit()
    if converter.unit and (converter.given or network.unit is None):
        changes["unit"] = converter.unit
    return changes, converter.faults


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        yield from itertools.chain(*map(_leaves, value.values()))
    else:
        yield value


class _Converter:
    """Converts the values of one network.

    Attributes:
        given: Whether the network names a sound unit.
        unit: That unit, or else the unit of the first value that has one.
        faults: What could not be converted.
    """

    def __init__(self, network: Any) -> None:
        self.unit: str | None = None
        with suppress(ValueError):
            self.unit = units.unit_named(network.unit)
        self.given = self.unit is not None
        self.faults: list[tuple[Place, str]] = []
        self._must_infer = network.unit is None
        self._discrete = isinstance(network.time, str) and network.time == "discrete"
        self._with_unit: dict[units.Dimension, tuple[Place, str]] = {}
        self._plain: dict[units.Dimension, str] = {}
        self._measured: dict[Place, tuple[float, str]] = {}

    def part(self, part: Any, place: Place) -> Any:
        """A queue, a server or a source with plain values."""
        prefix = f"{str(place[0]).removesuffix('s')} {part.name!r}, "
        if changes := self.changes(part, place, prefix):
            part = replace(part, **changes)
        for at in [at for at in self._measured if at[:2] == place and self.unit]:
            name, *queue = map(str, at[2:])
            label = " ".join([prefix + name, *map(repr, queue)])
            self._compare_means(part, name, queue, self._measured[at], label)
        return part

    def changes(self, part: Any, place: Place, prefix: str) -> dict[str, Any]:
        """The new value of each key that changes."""
        found = {}
        for name, key in keys_of(part).items():
            value, at = getattr(part, name), (*place, name)
            if len(self.faults) >= MAX_FAULTS:
                break
            try:
                plain = self._value(key.kind, value, at, prefix + name)
            except ValueError as error:
                self.faults.append((at, f"{prefix}{name}: {error}"))
                plain = key.default if key.kind.form == "distribution" else _STAND_IN
            if plain is not value:
                found[name] = plain
        return found

    def _value(self, kind: Kind, value: Any, place: Place, label: str) -> Any:
        if kind.record is not None and isinstance(value, tuple) and value:
            listed = enumerate(value)
            return tuple(
                self._record(kind, one, (*place, i), f"{label} {i + 1}") for i, one in listed
            )
        if kind.form == "numbers":
            return tuple(self._amount(one, kind.dimension, place, label) for one in value)
        if not isinstance(value, Mapping):
            return self._amount(value, kind.dimension, place, label)
        if (entries := by_queue(kind, value)) is not None:
            each = for_one_queue(kind)
            found = {q: self._value(each, one, (*place, q), label) for q, one in entries.items()}
            return value if all(found[q] is entries[q] for q in found) else {BY_QUEUE: found}
        if kind.form == "distribution" and "file" in value:
            return self._samples(value, place)
        if kind.may_be_scheduled and "from" in value:
            return self._schedule(value, kind.dimension, place, label)
        if kind.form != "by queue" and not kind.may_be_by_turn:
            return value
        rates = {
            name: self._value(kind, rate, (*place, name), f"{label} {name!r}")
            for name, rate in value.items()
        }
        return rates if any(rates[name] is not value[name] for name in value) else value

    def _record(self, kind: Kind, given: Any, place: Place, label: str) -> Any:
        """A shift or a break. Starts that name a weekday repeat each week."""
        if not isinstance(given, Mapping):
            return given
        if "period" not in given and any(map(units.names_weekday, given.get("starts", ()))):
            given = {**given, "period": "1 week"}
        known = keys_of(kind.record)
        return {
            k: self._value(known[k].kind, v, (*place, k), f"{label}, {k}") if k in known else v
            for k, v in given.items()
        }

    def _amount(
        self, value: Any, dimension: units.Dimension | None, place: Place, label: str
    ) -> Any:
        """One number in the network's unit. Anything without a unit is returned as it is."""
        if dimension is None:
            return value
        if dimension == "cost per event" or not units.has_unit(value):
            self._note_plain(value, dimension, label)
            return value
        try:
            amount = units.parse_amount(value, dimension)
            return float(self._exact(amount, value, dimension, place, label))
        except ValueError as error:
            self.faults.append((place, f"{label}: {error}"))
            return _STAND_IN

    def _note_plain(self, value: Any, dimension: units.Dimension, label: str) -> None:
        if isinstance(value, numbers.Real) and value not in (0, math.inf):
            self._plain.setdefault(dimension, f"{label} is {value}")

    def _exact(
        self, amount: units.Amount, text: str, dimension: units.Dimension, place: Place, label: str
    ) -> Fraction:
        """An amount in the network's unit, which becomes that of the amount if there is none."""
        if self._discrete:
            raise ValueError(f"the unit in {text!r} needs continuous time, and it is discrete")
        self._with_unit.setdefault(dimension, (place, f"{label}: {text!r}"))
        self.unit = self.unit or amount.unit
        return amount.exactly_in(self.unit)

    def _frame(self, period: Any, place: Place, label: str) -> Frame:
        """What the reader of a schedule's table needs to know of the network."""

        def convert(value: units.Amount | float, text: str, dimension: units.Dimension) -> Fraction:
            if isinstance(value, units.Amount):
                return self._exact(value, text, dimension, place, label)
            self._note_plain(value, dimension, f"{label}, a value in its table,")
            return Fraction(str(value))

        return Frame(period, self.unit if self.given else None, convert)

    def _schedule(
        self, value: Mapping[str, Any], dimension: units.Dimension | None, place: Place, label: str
    ) -> Any:
        steps = value["from"]
        if isinstance(steps, str | os.PathLike):
            steps = {"file": steps}
        sound = len(self.faults)
        if isinstance(steps, Mapping) and "file" in steps:
            frame = self._frame(value.get("period"), place, label)
            plain = read_steps(steps, frame, are_rates=dimension == "rate")
        elif isinstance(steps, Mapping) and len(steps) <= MAX_ENTRIES:
            plain = self._listed_steps(steps, dimension, place, label)
        else:
            return value
        period = self._amount(value.get("period"), "time of day", place, f"{label}, period")
        if len(self.faults) > sound or (self.unit and self._unit_is_missing()):
            return _STAND_IN
        return {**value, "period": period, "from": plain}

    def _listed_steps(
        self, steps: Mapping[Any, Any], dimension: units.Dimension | None, place: Place, label: str
    ) -> dict[Any, Any]:
        """The values by their times, up to the first fault."""
        sound = len(self.faults)
        plain: dict[Any, Any] = {}
        written: dict[Any, Any] = {}
        for time, level in steps.items():
            at = (*place, time)
            number = self._amount(level, dimension, at, f"{label}, from {time}")
            start = self._amount(number_in(time), "time of day", at, f"{label}, a time under from")
            if len(self.faults) > sound:
                break
            if start in plain:
                raise ValueError(f"the times {written[start]!r} and {time!r} are the same")
            plain[start], written[start] = number, time
        return plain

    def _samples(self, value: Mapping[str, Any], place: Place) -> Any:
        if value.get("kind") != "empirical":
            raise ValueError("a file of measured times goes with the kind empirical")
        source = {name: entry for name, entry in value.items() if name != "kind"}
        times, unit = measurements.read_samples(source)
        if unit:
            self._measured[place] = units.SECONDS[unit] * sum(times) / len(times), unit
        return {"kind": "empirical", "samples": times}

    def _compare_means(
        self, part: Any, name: str, queues: list[str], measured: tuple[float, str], label: str
    ) -> None:
        """Warn if measured times with a known unit are far from every mean that they shape. If they
        are given by queue, `queues` has theirs."""
        key = "serves" if isinstance(part, Server) and name == "distribution" else TIME_OF[name]
        value = getattr(part, key)
        if queues and isinstance(value, Mapping):
            value = value.get(queues[0])
        values = [*_leaves(value)] if key in ("serves", "setup_time") else [value]
        means = [float(v) for v in values if isinstance(v, int | float) and 0 < v < math.inf]
        if key in ("serves", "arrival"):
            means = [1 / rate for rate in means]
        seconds, unit = measured
        ratios = [seconds / (mean * units.SECONDS[str(self.unit)]) for mean in means]
        if seconds and ratios and not any(1 / _DISAGREEMENT < r < _DISAGREEMENT for r in ratios):
            mean = seconds / units.SECONDS[unit]
            warnings.warn(
                f"{label}: the measured times have a mean of {mean:.4g} {unit}, but {key} gives "
                f"{mean / ratios[0]:.4g} {unit}, which is used; to use theirs, write "
                f"{mean:.4g} {unit} there",
                stacklevel=6,
            )

    def _unit_is_missing(self) -> str | None:
        """A plain number whose meaning would depend on a unit that the network does not name.

        Where all costs are per unit of time and plain, the unit does not change their ratios.
        """
        if not self._must_infer or not self._with_unit:
            return None
        for dimension, example in self._plain.items():
            if dimension != "cost per time" or dimension in self._with_unit:
                return example
        return None

    def require_unit(self) -> None:
        """Note a fault if the unit was inferred, although a plain number depends on it."""
        if example := self._unit_is_missing():
            place, first = next(iter(self._with_unit.values()))
            cause = f"{first} has a unit, but {example}, whose meaning depends on the unit of time"
            self.faults.append((place, f"{cause}; add the network's key, as in unit: {self.unit}"))
