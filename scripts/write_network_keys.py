"""Writes the JSON Schema of network files, and the docs' tables of keys, from the declarations.

Run it after you add or change a key in alp_gym/networks/parts.py:

    python scripts/write_network_keys.py
"""

import json
from dataclasses import MISSING, replace
from pathlib import Path
from typing import Any

from alp_gym import Network, Queue, Server, Source
from alp_gym.files.native import VERSION, keys_in_file
from alp_gym.networks.distributions import MAX_CV, MAX_PHASES, PARAMETERS
from alp_gym.networks.keys import MAX_QUEUES, Key, Kind
from alp_gym.networks.schedules import MAX_ENTRIES
from alp_gym.networks.units import SPELLINGS

ROOT = Path(__file__).parents[1]
SCHEMA = ROOT / "alp_gym/files/network.schema.json"
PAGE = ROOT / "docs/network-files.md"
BEGIN = "<!-- scripts/write_network_keys.py writes the tables from here on. -->\n"
END = "<!-- The written tables end here. -->\n"

NUMBER = {"type": ["number", "string"], "minimum": 0, "pattern": "^[0-9.][0-9.,eE+/% _-]*$"}
"""A number may be written as text, such as "9/140" or "8%"."""
AMOUNT = {"type": ["number", "string"], "minimum": 0, "pattern": "^[0-9.]"}
"""A time or a rate may also have a unit, as in "10 min" or "4.5/h"."""
FILE = {
    "file": {"type": "string", "description": "A CSV file, relative to the network file."},
    "column": {"type": ["string", "integer"], "description": "Its name, or its number from 1."},
    "encoding": {"type": "string", "description": "The code page, if it is not UTF-8."},
}
KIND = {"enum": [*PARAMETERS, "poisson", "constant", "fixed"]}
PHASE = {
    "type": ["object", "array"],
    "minItems": 2,
    "maxItems": 2,
    "additionalProperties": False,
    "properties": {"probability": NUMBER, "p": NUMBER, "mean": AMOUNT, "rate": AMOUNT},
}
DISTRIBUTION = {
    "anyOf": [
        KIND,
        {"type": "array", "prefixItems": [KIND], "minItems": 1, "maxItems": 2},
        {
            "type": "object",
            "required": ["kind"],
            "additionalProperties": False,
            "properties": {
                "kind": KIND,
                "cv": NUMBER | {"maximum": MAX_CV},
                "phases": {"type": "array", "items": PHASE, "minItems": 1, "maxItems": MAX_PHASES},
                "samples": {"type": "array", "items": NUMBER, "minItems": 1},
                **FILE,
            },
        },
    ]
}

PARTS = Queue, Source, Server

Schema = dict[str, Any]


def kind_schema(name: str, kind: Kind) -> Schema:
    """The schema of the values that a key may take."""
    number = {"$ref": "#/$defs/number"}
    if kind.dimension not in (None, "cost per event"):
        number = {"$ref": "#/$defs/amount"}
    match kind.form:
        case _ if kind.may_be_scheduled:
            constant = replace(kind, may_be_scheduled=False)
            level = kind_schema(name, replace(constant, low=0, may_be_unlimited=False))
            return {"anyOf": [kind_schema(name, constant), schedule_schema(level)]}
        case "unit":
            return {"enum": [*SPELLINGS, None]}
        case "number" | "whole" if kind.may_be_unlimited:
            limited = "integer" if kind.form == "whole" else "number"
            return {"type": [limited, "string", "null"], "minimum": kind.low}
        case "number":
            return number | ({"minimum": kind.low} if kind.low and not kind.may_be_zero else {})
        case "whole" if kind.low == kind.high:
            return {"const": kind.low}
        case "whole":
            return {"type": "integer", "minimum": kind.low}
        case "truth":
            return {"type": "boolean"}
        case "choice":
            return {"enum": list(kind.choices)}
        case "text" | "name":
            return {"type": ["string", "number"]}
        case "by queue":
            return {"type": "object", "additionalProperties": number}
        case "routes":
            return {"type": ["object", "string", "number", "null"], "additionalProperties": number}
        case "queues":
            return {"type": ["array", "null"], "items": {"type": ["string", "number"]}}
        case "sizes":
            return {"type": ["integer", "object"], "minimum": 1, "additionalProperties": number}
        case "distribution":
            return {"$ref": "#/$defs/distribution"}
        case "parts":
            return parts_schema(
                {"$ref": f"#/$defs/{name.removesuffix('s')}"}, int(name != "sources")
            )
    raise ValueError(f"{name}: there is no schema for the form {kind.form!r}")


def schedule_schema(level: Schema) -> Schema:
    """A schedule lists its values by their times, or names a CSV file."""
    listed = {"type": "object", "minProperties": 1, "maxProperties": MAX_ENTRIES}
    listed |= {"propertyNames": {"pattern": "^[0-9.]"}, "additionalProperties": level}
    in_file = {"type": ["string", "object"], "required": ["file"], "properties": FILE}
    properties = {"period": {"$ref": "#/$defs/amount"}, "from": {"anyOf": [listed, in_file]}}
    shape = {"type": "object", "required": ["from"], "additionalProperties": False}
    return shape | {"properties": properties}


def parts_schema(part: Schema, least: int) -> Schema:
    """Parts come as a list of entries with names, or as a mapping from names."""
    as_list = {"type": "array", "minItems": least, "maxItems": MAX_QUEUES}
    as_list["items"] = part | {"required": ["name"]}
    as_mapping = {"type": "object", "minProperties": least, "maxProperties": MAX_QUEUES}
    as_mapping["additionalProperties"] = part
    return {"oneOf": [as_list, as_mapping]}


def class_schema(cls: type) -> Schema:
    """The schema of a network, a queue or a server. One with no required key may be left empty."""
    properties = {}
    required = []
    for name, key in keys_in_file(cls).items():
        properties[name] = kind_schema(name, key.kind) | {"description": key.help}
        if key.default is MISSING and key.kind.form != "name":
            required.append(name)
        elif key.default is not MISSING and key.kind.form != "text":
            properties[name]["default"] = key.default
    shape = {"type": "object", "required": required} if required else {"type": ["object", "null"]}
    return shape | {"additionalProperties": False, "properties": properties}


def schema_text() -> str:
    """The whole JSON Schema."""
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"alp-gym network, version {VERSION}",
        **class_schema(Network),
        "$defs": {
            "number": NUMBER,
            "amount": AMOUNT,
            "distribution": DISTRIBUTION,
            **{cls.__name__.lower(): class_schema(cls) for cls in PARTS},
        },
    }
    return json.dumps(schema, indent=2) + "\n"


def shown_default(name: str, key: Key) -> str:
    """A key's default in a file, as the docs show it."""
    if key.default is MISSING:
        return "required"
    if name == "name":
        return "the file's name"
    if key.default in (None, {}, ()):
        return "none"
    return f"`{key.default:g}`" if isinstance(key.default, float) else f"`{key.default}`".lower()


def page_text() -> str:
    """The docs' page, with fresh tables between its two marks."""
    lines = []
    for cls in (Network, *PARTS):
        title = "the network" if cls is Network else f"a {cls.__name__.lower()}"
        lines += ["", f"### Keys of {title}", "", "| key | default | meaning |", "|---|---|---|"]
        for name, key in keys_in_file(cls).items():
            lines.append(f"| `{name}` | {shown_default(name, key)} | {key.help} |")
    before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
    _, after = rest.split(END)
    return before + BEGIN + "\n".join(lines) + "\n\n" + END + after


if __name__ == "__main__":
    for path, text in {SCHEMA: schema_text(), PAGE: page_text()}.items():
        draft = path.with_suffix(".tmp")
        draft.write_text(text, encoding="utf-8", newline="\n")
        draft.replace(path)
        print(f"Wrote {path.relative_to(ROOT)}")
