"""Changes to a network's keys that are written as text, such as `servers.nurses.count=4,5,6`.

An *assignment* gives a path and one value or several. `values_of` reads assignments, and knows
nothing of networks. `overridden` puts values into a network, and reads them as a file's are read.
"""

import copy
import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from alp_gym.files import native, tree
from alp_gym.files.reader import Reader, keyword, plain
from alp_gym.networks import units
from alp_gym.networks.description import PARTS, Network, to_record
from alp_gym.networks.keys import BY_QUEUE, by_queue, keys_of
from alp_gym.support import checks, numerals

MAX_COMBINATIONS = 50
"""Each combination is usually followed by a fit."""
_SOURCE = Path("override.json")
"""The reader's name for a changed network. Files that a value names are in the working folder."""


def values_of(assignments: Sequence[str]) -> dict[str, list[str]]:
    """The values to try at each path."""
    values: dict[str, list[str]] = {}
    for assignment in assignments:
        path, _, listed = map(plain, assignment.rpartition("="))
        if not path:
            raise ValueError(f"expected KEY=VALUE, such as queues.a.arrival=2, got {assignment!r}")
        if path in values:
            raise ValueError(f"{path} is given twice")
        values[path] = _split(path, listed)
    if (count := math.prod(map(len, values.values()))) > MAX_COMBINATIONS:
        raise checks.TooLargeError(
            f"the values make {count:,} combinations, and the limit is {MAX_COMBINATIONS}"
        )
    return values


def _split(path: str, listed: str) -> list[str]:
    """The values between the commas, or the semicolons if there are any, outside all brackets."""
    separator = ";" if ";" in listed else ","
    if separator == "," and re.search(r"\d,0\d|^[1-9],\d{3}$", listed):
        raise ValueError(
            f"{path}: in {listed!r} a comma could be part of a number; write decimal points, or "
            "separate the values with semicolons"
        )
    values, depth = [""], 0
    for character in listed.removesuffix(";"):
        depth += (character in "[{") - (character in "]}")
        if character == separator and depth == 0:
            values.append("")
        else:
            values[-1] += character
    values = [value.strip() for value in values]
    if not all(values):
        raise ValueError(f"{path}: a value is missing in {listed!r}")
    if len(set(values)) < len(values):
        raise ValueError(f"{path}: a value is given twice in {listed!r}")
    return values


def overridden(network: Network, values: Mapping[str, str], approximate: bool = False) -> Network:
    """The network with a value at each of some paths. An error names the path and the value.

    A value with a sign is an offset: +1 adds one, and +10% a tenth, to a number or to every entry
    of a schedule that is not 0, so that closed hours stay closed. With `approximate`, the values
    are read as a file's then are.
    """
    record = json.loads(json.dumps(to_record(network)))
    for path, text in values.items():
        holder, key = _place(record, path)
        try:
            holder[key] = _value(text, holder.get(key))
        except ValueError as error:
            raise ValueError(f"{path}={text}: {error}") from None
    root = tree.parse(_SOURCE, json.dumps(_with_limits_written(record)))
    try:
        return native.read_native(root, Reader(_SOURCE, approximate, None))
    except ValueError as error:
        changes = ", ".join(f"{path}={text}" for path, text in values.items())
        raise ValueError(str(error).replace(str(_SOURCE), changes)) from None


def _with_limits_written(value: Any) -> Any:
    """A record has None where there is no limit, and a file has a word."""
    if isinstance(value, dict):
        return {key: _with_limits_written(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_with_limits_written, value))
    return "inf" if value is None else value


def _place(record: dict[str, Any], path: str) -> tuple[dict[str, Any], str]:
    """The mapping within a network's record that a path leads to, and the key in it."""
    holder, kind = record, Network
    key, rest = _next_key(path, path, keys_of(Network))
    if key == "unit" and "unit" in record:
        raise ValueError(f"{path}: it would change the meaning of every number; edit the file")
    if key in PARTS:
        kind, parts = PARTS[key], {part["name"]: part for part in record.get(key, ())}
        name = _leading_name(path, rest, parts, key)
        holder = parts[name]
        key, rest = _next_key(path, rest[len(name) + 1 :], keys_of(kind))
    declaration = keys_of(kind)[key]
    holder.setdefault(key, copy.copy(declaration.default))
    if not rest:
        return holder, key
    if not isinstance(inner := holder[key], dict):
        raise ValueError(f"{path}: {key} is the single value {inner!r}, and has no part {rest!r}")
    if by_queue(declaration.kind, inner):  # as in batch.QUEUE, with or without the word between
        return inner[BY_QUEUE], rest.removeprefix(f"{BY_QUEUE}.")
    if declaration.kind.form == "distribution":
        return inner, keyword(rest)
    for old, row in inner.items():  # as in setup_time.OLD.NEW
        if declaration.kind.may_be_by_turn and isinstance(row, dict) and rest.startswith(f"{old}."):
            return row, rest.removeprefix(f"{old}.")
    if not declaration.kind.may_be_scheduled:
        return inner, rest
    key, time = _next_key(path, rest, ("period", "from"))
    if key == "from" and time:
        return inner["from"], str(units.to_time(time, record.get("unit"), path, "time of day"))
    if time:
        raise ValueError(f"{path}: period is a single value, and has no part {time!r}")
    return inner, key


def _next_key(path: str, rest: str, keys: Collection[str]) -> tuple[str, str]:
    """The key with which the rest of a path begins, and what follows it."""
    word, _, rest = rest.partition(".")
    return checks.one_of(f"{path}: the key", keyword(word), keys), rest


def _leading_name(path: str, rest: str, names: Collection[str], part: str) -> str:
    """The longest name with which the rest of a path begins. A name may hold dots."""
    if fitting := [name for name in names if rest.startswith(f"{name}.")]:
        return max(fitting, key=len)
    if rest in names or not rest:
        raise ValueError(f"{path}: expected a path that ends in a key, as in {part}.NAME.KEY")
    word = rest.partition(".")[0]
    hint = checks.suggestion(word, names) or f"; it has {', '.join(names) or 'none'}"
    raise ValueError(f"{path}: the network has no {part.removesuffix('s')} {word!r}{hint}")


def _value(text: str, present: Any) -> Any:
    """What stands in the record in place of the present value."""
    if text.startswith(("[", "{")):
        try:
            return yaml.load(text, yaml.BaseLoader)  # it makes only text, lists and mappings
        except yaml.YAMLError:
            raise ValueError("expected a list as in [a, b], or a mapping as in {a: 1}") from None
    if not re.match(r"[+-][\d.]", text):
        return text
    if units.has_unit(text):
        raise ValueError("an offset is a plain number or a percentage, such as +1 or -10%")
    return _offset(present, numerals.parse_number(text), relative=text.endswith("%"))


def _offset(present: Any, change: float, relative: bool) -> Any:
    if isinstance(present, dict) and "from" in present:
        steps = present["from"].items()
        changed = {time: _offset(level, change, relative) for time, level in steps if level}
        return present | {"from": present["from"] | changed}
    if isinstance(present, bool) or not isinstance(present, int | float):
        raise ValueError("an offset needs a number or a schedule to add to, and there is none here")
    number = present * (1 + change) if relative else present + change
    return numerals.tidy(float(f"{number:.15g}"))
