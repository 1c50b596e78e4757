"""The checks of a single value that follow from its key's declaration."""

from collections.abc import Collection, Mapping
from dataclasses import MISSING, replace
from typing import Any

from alp_gym.networks.key_values import structured
from alp_gym.networks.keys import (
    BY_QUEUE,
    MAX_BRANCHES,
    MAX_LISTED,
    Faults,
    Key,
    Kind,
    Place,
    by_queue,
    for_one_queue,
    keys_of,
)
from alp_gym.networks.schedules import peak
from alp_gym.networks.units import unit_named
from alp_gym.support import checks


def value_faults(
    part: object, place: Place, prefix: str, *, discrete: bool, queues: Collection[str] = ()
) -> Faults:
    """The faults of those values of a queue, a server or a network that break their declaration.

    Args:
        part: The instance of a `declared` class.
        place: Where it stands in the network.
        prefix: What a message says before the key's name, such as "queue 'a', ".
        discrete: Whether the network's time is discrete.
        queues: The names of the network's queues.
    """
    sound: dict[str, Any] = {}
    for name, declaration in keys_of(part).items():
        value, kind = getattr(part, name), declaration.kind
        if value is None and declaration.default is None:
            continue
        if kind.is_rate and discrete:
            kind = replace(kind, high=1.0)
        if kind.at_most and sound.get(kind.at_most) is not None:
            kind = replace(kind, high=sound[kind.at_most])

        sound[name] = value
        for fault in _faults(kind, value, (*place, name), prefix + name, queues):
            sound.pop(name, None)
            yield fault

        refused = discrete and declaration.needs_continuous_time
        if discrete and kind.may_be_scheduled and isinstance(value, Mapping):
            yield (*place, name), f"{prefix}{name}: a schedule needs continuous time"
        elif refused and name in sound and value != declaration.default:
            yield (*place, name), f"{prefix}{name}: needs continuous time, but time is 'discrete'"


def _faults(kind: Kind, value: Any, place: Place, label: str, queues: Collection[str]) -> Faults:
    if value is None and kind.may_be_unlimited:
        return
    if (entries := by_queue(kind, value)) is not None:
        for name, entry in entries.items():
            at = (*place, BY_QUEUE, name)
            yield from _faults(for_one_queue(kind), entry, at, f"{label} {name!r}", queues)
        return
    names = set(value) if kind.may_be_by_queue and isinstance(value, Mapping) else set()
    if names & {*queues, BY_QUEUE} and "kind" not in names:
        yield place, f"{label}: values by queue are written as {{{BY_QUEUE}: {{QUEUE: VALUE}}}}"
        return
    if kind.form in ("by queue", "routes") and isinstance(value, Mapping):
        each = replace(kind, form="number")
        for name, number in value.items():
            if name not in queues:
                hint = checks.suggestion(name, queues)
                yield (*place, name), f"{label}: there is no queue {name!r}{hint}"
            yield from _faults(each, number, (*place, name), f"{label} {name!r}", queues)
        return
    if kind.may_be_by_turn and isinstance(value, Mapping) and value:
        for name, entry in value.items():
            yield from _faults(kind, entry, (*place, name), f"{label} {name!r}", queues)
        return
    if kind.form == "sizes" and isinstance(value, Mapping):
        for size, chance in value.items():
            yield from _faults(replace(kind, form="whole"), size, place, label, queues)
            yield from _faults(Kind("number", high=1.0), chance, place, f"{label} {size}", queues)
        return
    if kind.form == "branches" and isinstance(value, tuple) and len(value) <= MAX_BRANCHES:
        for i, branch in enumerate(value):
            called = f"{label}, branch {i + 1}"
            yield from _faults(replace(kind, form="routes"), branch, (*place, i), called, queues)
        return
    if kind.form == "numbers" and 1 <= len(value) <= MAX_LISTED:
        for number in value:
            yield from _faults(replace(kind, form="number"), number, place, label, queues)
        return
    if kind.form == "records" and isinstance(value, tuple) and len(value) <= MAX_LISTED:
        for i, given in enumerate(value):
            yield from _record_faults(keys_of(kind.record), given, (*place, i), f"{label} {i + 1}")
        return
    if kind.form == "queues" and isinstance(value, tuple):
        for i, name in enumerate(value):
            if not isinstance(name, str) or name not in queues:
                yield place, f"{label}: there is no queue {name!r}{checks.suggestion(name, queues)}"
            elif name in value[:i]:
                yield place, f"{label}: the queue {name!r} is named twice"
        return
    try:
        _check(kind, value, label)
    except ValueError as error:
        yield place, str(error)


def _record_faults(declared: Mapping[str, Key], given: Any, place: Place, label: str) -> Faults:
    if not isinstance(given, Mapping):
        yield place, str(checks.wrong(label, given, f"a mapping of {', '.join(declared)}"))
        return
    for name in (name for name in given if name not in declared):
        yield place, f"{label}: unknown key {name!r}{checks.suggestion(name, declared)}"
    for name, one in declared.items():
        if name in given:
            yield from _faults(one.kind, given[name], (*place, name), f"{label}, {name}", ())
        elif one.default is MISSING:
            yield place, f"{label}: the key {name!r} is missing"


def _check(kind: Kind, value: Any, label: str) -> None:
    """Raise a `ValueError` for a wrong value. `Network` itself checks its parts and their names."""
    match kind.form:
        case "distribution":
            structured(kind, value, label)
        case "unit":
            try:
                unit_named(value)
            except ValueError as error:
                raise ValueError(f"{label}: {error}") from None
        case _ if kind.may_be_scheduled and isinstance(value, Mapping):
            if not peak(structured(kind, value, label)) and kind.form != "whole":
                raise ValueError(f"{label}: every value of the schedule is 0")
        case "number":
            if kind.may_be_zero and checks.number(label, value, 0, kind.high) == 0:
                return
            if kind.low > 0:
                checks.positive(label, value)  # its message is the plainer one for a zero
            checks.number(label, value, kind.low, kind.high)
        case "queues":
            raise checks.wrong(label, value, "a list of queues' names")
        case "numbers" | "records":
            raise checks.wrong(label, value, f"a list of 1 to {MAX_LISTED:,} entries")
        case "branches":
            raise checks.wrong(label, value, f"a list of at most {MAX_BRANCHES} branches")
        case "whole" | "sizes":
            checks.whole(label, value, int(kind.low), kind.high)
        case "choice":
            checks.one_of(label, value, kind.choices)
        case "truth" if not isinstance(value, bool):
            raise checks.wrong(label, value, "true or false")
        case "text" if not isinstance(value, str):
            raise checks.wrong(label, value, "text")
        case "by queue" | "routes" if not isinstance(value, Mapping):
            raise checks.wrong(label, value, "a mapping from queue names to numbers")
