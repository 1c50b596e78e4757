"""How the value of a key is stored: in Python's own types, however it was spelled."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.networks.distributions import plain_distribution, respelled_distribution
from alp_gym.networks.keys import (
    BY_QUEUE,
    MAX_LISTED,
    Key,
    Kind,
    by_queue,
    for_one_queue,
    keys_of,
)
from alp_gym.networks.schedules import plain_schedule
from alp_gym.networks.spellings import TRUTH, keyword, number_in
from alp_gym.support import checks


def store_plain_values(part: object) -> None:
    """Store each value in Python's own types. A wrong value stays, for the checks to report."""
    for name, declaration in keys_of(part).items():
        object.__setattr__(part, name, _stored(declaration, name, getattr(part, name)))


def _stored(declaration: Key, name: str, value: Any) -> Any:
    kind, form = declaration.kind, declaration.kind.form
    if (entries := by_queue(kind, value)) is not None:
        each = replace(declaration, kind=for_one_queue(kind))
        return {BY_QUEUE: {_plain(queue): _stored(each, name, v) for queue, v in entries.items()}}
    if form == "numbers":
        listed = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
        return tuple(_plain(number_in(one)) for one in listed[: MAX_LISTED + 1])
    if form == "records" and isinstance(value, list | tuple | Mapping):
        listed = [value] if isinstance(value, Mapping) else value[: MAX_LISTED + 1]
        return tuple(_stored_record(keys_of(kind.record), one) for one in listed)
    value = _respelled(declaration, value)
    if form == "distribution" or (kind.may_be_scheduled and isinstance(value, Mapping)):
        with suppress(ValueError):
            value = structured(kind, value, name)
    elif kind.may_be_by_turn and isinstance(value, Mapping):
        value = {_plain(old): _plain_turns(entry) for old, entry in value.items()}
    elif isinstance(value, Mapping):
        plain_key = _plain_size if form == "sizes" else _plain
        value = {plain_key(entry): _plain(number) for entry, number in value.items()}
    elif form == "queues" and isinstance(value, list | tuple | np.ndarray):
        value = tuple(map(_plain, value)) if np.iterable(value) else value
    elif form == "branches" and isinstance(value, list | tuple):
        each = replace(declaration, kind=replace(kind, form="routes"))
        named = ({one: 1.0} if isinstance(one, str) else one for one in value)
        value = tuple(_stored(each, name, branch) for branch in named)
    elif kind.may_be_unlimited and checks.is_unlimited(value):
        value = None
    elif form in ("whole", "sizes"):
        with suppress(ValueError):
            value = checks.whole(name, value)
    return _plain(value)


def _stored_record(declared: Mapping[str, Key], given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    stored = {k: _stored(declared[k], k, v) if k in declared else v for k, v in given.items()}
    return {k: v for k, v in stored.items() if k not in declared or v != declared[k].default}


def _respelled(declaration: Key, value: Any) -> Any:
    """The value that some text stands for, as it would in a file. Anything else stays."""
    kind = declaration.kind
    whole = kind.form == "whole"
    if isinstance(value, Mapping) and kind.form in ("by queue", "routes", "sizes"):
        return {name: number_in(entry) for name, entry in value.items()}
    if isinstance(value, Mapping) and kind.may_be_scheduled:
        schedule = {keyword(str(name)): entry for name, entry in value.items()}
        steps = schedule.get("from")
        if isinstance(steps, Mapping) and "file" not in steps:
            schedule["from"] = {time: number_in(level, whole) for time, level in steps.items()}
        if "period" in schedule:
            schedule["period"] = number_in(schedule["period"])
        return schedule if len(schedule) == len(value) else value
    if kind.form == "distribution":
        return respelled_distribution(value)
    if not isinstance(value, str):
        return value
    match kind.form:
        case _ if declaration.means_no_limit(value) and keyword(value) != "none":  # that is None
            return None
        case "choice":
            return keyword(value)
        case "truth":
            return TRUTH.get(keyword(value), value)
        case "number" | "whole" | "sizes":
            return number_in(value, whole=kind.form != "number")
    return value


def structured(kind: Kind, value: Any, label: str) -> Any:
    """A distribution or a schedule as it is stored, or a `ValueError`."""
    if kind.form == "distribution":
        return plain_distribution(value, label)
    check: Any = checks.whole if kind.form == "whole" else checks.number
    return plain_schedule(value, label, lambda level, at: check(at, level, 0, kind.high))


def _plain_turns(value: Any) -> Any:
    """A number, or numbers by the new queue."""
    if isinstance(value, Mapping):
        return {_plain(new): _plain(number_in(entry)) for new, entry in value.items()}
    return _plain(number_in(value))


def _plain_size(size: Any) -> Any:
    """A number of jobs that is the key of a mapping. JSON writes such keys as text."""
    with suppress(ValueError):
        return checks.whole("", int(size) if isinstance(size, str) else size)
    return size


def _plain(value: Any) -> Any:
    """A single value as a bool, a str, an int or a float, whichever it stands for."""
    if isinstance(value, np.bool_ | np.str_):
        return value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    with suppress(OverflowError):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value
