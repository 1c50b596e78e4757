"""A network as a commented YAML file, which reads back as the same network."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from alp_gym.networks import keys
from alp_gym.networks.clock import exact_moment
from alp_gym.networks.description import PARTS, Network
from alp_gym.networks.keys import Kind
from alp_gym.networks.rules import written
from alp_gym.networks.units import parse_amount, time_in_words
from alp_gym.support.text import printable

_WIDTH = 100


def network_text(network: Network, remarks: Sequence[str], named: bool = True) -> str:
    """The file. It begins with these remarks, and explains each key of a part that it uses.

    Without `named`, the network takes its name from the file.
    """
    settings = _keys_in_use(network, network.unit, apart_from={*PARTS, "rules"})
    settings = {key: value for key, value in settings.items() if named or key != "name"}
    text = "".join(map(_comment, remarks)) + _yaml({"version": 1, **settings}, flows=False)
    for part in ("sources", "queues", "servers", "resources"):
        if entries := [_keys_in_use(one, network.unit) for one in getattr(network, part)]:
            meanings = keys.keys_of(PARTS[part])
            used = [key for key in meanings if key != "name" and any(key in one for one in entries)]
            text += "\n" + "".join(_comment(f"{key}: {meanings[key].meaning}") for key in used)
            text += f"{part}:\n" + textwrap.indent("".join(map(_entry, entries)), "  ")
    rules = {name: written(clauses) for name, clauses in network.rules.items()}
    return text + ("\n" + _yaml({"rules": rules}) if rules else "")


def _comment(text: str) -> str:
    lines = textwrap.wrap(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="#   ")
    return "".join(f"{' '.join(line.splitlines())}\n" for line in lines or ["#"])


def _yaml(value: Any, flows: bool | None = None) -> str:
    return yaml.safe_dump(
        value, default_flow_style=flows, sort_keys=False, allow_unicode=True, width=_WIDTH - 10
    )


def _entry(entry: Mapping[str, Any]) -> str:
    """One line if the part fits it, and otherwise a line for each key."""
    line = _yaml(entry, flows=True)
    return f"- {line}" if line.count("\n") == 1 else _yaml([entry])


def _keys_in_use(part: Any, unit: str | None, apart_from: Any = ()) -> dict[str, Any]:
    declared = keys.keys_of(part)
    names = [name for name in keys.in_use(part) if name not in apart_from]
    return {name: _as_written(declared[name].kind, getattr(part, name), unit) for name in names}


def _as_written(kind: Kind, value: Any, unit: str | None, period: float = 0.0) -> Any:
    """The value as people would write it, with its unit where that changes no digit. A time of day
    within a `period` of a week has its weekday."""
    if value is None:
        return "inf"
    if kind.record is not None:
        declared = keys.keys_of(kind.record)
        return [
            {
                k: _as_written(declared[k].kind, v, unit, one.get("period", 0.0))
                for k, v in one.items()
            }
            for one in value
        ]
    if isinstance(value, tuple):
        return [_as_written(kind, one, unit, period) for one in value]
    if isinstance(value, Mapping) and kind.may_be_scheduled:
        period = value.get("period", 0.0)
        steps = {exact_moment(t, unit, period): _plain(level) for t, level in value["from"].items()}
        return ({"period": _time(period, unit)} if period else {}) | {"from": steps}
    if isinstance(value, Mapping):
        return {key: _as_written(kind, entry, unit) for key, entry in value.items()}
    if kind.dimension == "time of day" and not (period and value == period):
        return exact_moment(value, unit, period)
    if kind.dimension in ("time", "time of day") and value:
        return _time(value, unit)
    if kind.form == "by queue" and kind.is_rate and value and unit:
        mean = time_in_words(1 / value, unit)
        return mean if parse_amount(mean, "rate").in_unit(unit) == value else _plain(value)
    return _plain(value)


def _time(value: float, unit: str | None) -> Any:
    if unit is None:
        return _plain(value)
    words = time_in_words(value, unit, up_to="week")
    return words if parse_amount(words, "time").in_unit(unit) == value else _plain(value)


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() and value < 1e15 else value
