"""Writes the JSON Schema of network files, and the docs' tables of keys, from the declarations.

Run it after you add or change a key in alp_gym/networks/parts.py:

    python scripts/write_network_keys.py
"""

import json
import re
from collections.abc import Iterable
from dataclasses import MISSING, replace
from pathlib import Path
from typing import Any

from alp_gym import Network, Queue, Resource, Server, Source
from alp_gym.files.native import VERSION, keys_in_file
from alp_gym.networks import distributions
from alp_gym.networks.faults import HOW_MANY
from alp_gym.networks.keys import BY_QUEUE, MAX_BRANCHES, Key, Kind, for_one_queue
from alp_gym.networks.measurements import DECIMAL_MARKS
from alp_gym.networks.parts import Break, Shift
from alp_gym.networks.rules import MAX_EXCEPTIONS, MAX_RULES, STANDARD, Clause, Override
from alp_gym.networks.schedules import MAX_ENTRIES
from alp_gym.networks.spellings import NO_LIMIT, TRUTH, keyword
from alp_gym.networks.timetables.days import ORDERS
from alp_gym.networks.timetables.steps import VALUES
from alp_gym.networks.units import SPELLINGS, WEEKDAYS

ROOT = Path(__file__).parents[1]
SCHEMA = ROOT / "alp_gym/files/network.schema.json"
PAGE = ROOT / "docs/reference/keys.md"
BEGIN = "<!-- scripts/write_network_keys.py writes the tables from here on. -->\n"
END = "<!-- The written tables end here. -->\n"

PARTS = {
    Queue: "a queue",
    Source: "a source",
    Server: "a server",
    Shift: "a shift",
    Break: "a break",
    Resource: "a resource",
    Clause: "a rule's clause",
    Override: "a clause's exception",
}

Schema = dict[str, Any]


def any_of(words: Iterable[str]) -> str:
    """A pattern for some words in any letter case, for which a schema's patterns have no flag."""

    def letter(c: str) -> str:
        if c.isalpha():
            return f"[{c.upper()}{c}]"
        return {" ": "[ _-]", "_": "[ _-]?"}.get(c, re.escape(c))

    return "(" + "|".join("".join(map(letter, word)) for word in words) + ")"


def text(pattern: str) -> Schema:
    """Text that is all in this pattern."""
    return {"type": "string", "pattern": f"^ *({pattern}) *$"}


def words(known: Iterable[str]) -> Schema:
    """One of some words. They are also listed, so that an editor can offer them."""
    return {"anyOf": [{"enum": list(known)}, text(any_of(known))]}


def ref(name: str) -> Schema:
    """One of the schema's definitions."""
    return {"$ref": f"#/$defs/{name}"}


def mapping(properties: Schema, *required: str) -> Schema:
    """A mapping with no other keys than these."""
    shape = {"type": "object", "required": list(required), "additionalProperties": False}
    return shape | {"properties": properties}


BLANK = {"enum": [None, "", "~", "null"]}
NAME = {"type": ["string", "number", "boolean"], "pattern": r"\S"}
DIGITS = "[+]?[.,]?[0-9][0-9.,'’_ ]*([eE][+-]?[0-9]+)?"
NUMERAL = f"{DIGITS}( ?/ ?{DIGITS}| ?%)?"
UNIT = f"{any_of(SPELLINGS)}[.]?"
TERMS = f"({NUMERAL} ?{UNIT},? ?)"
TIME = f"{TERMS}+|{TERMS}*[0-9]+:[0-5][0-9]:[0-5][0-9]([.,][0-9]+)?"
PER = f"{NUMERAL} ?(/ ?|{any_of(['per'])} ([0-9][0-9.,]*)? ?){UNIT}"
CLOCK = (
    f"{TIME}|{TERMS}*[0-9]+:[0-5][0-9]|[0-9]+([:.][0-5][0-9])* ?[AaPp]([.]? ?[Mm][.]?)?"
    f"|{any_of(['noon', 'midnight'])}"
)
TEXTS = {
    "numeral": text(NUMERAL),
    "whole": text("[+]?[0-9]+([,'’_ ][0-9]{3})*([.,]0*)?([eE][+]?[0-9]+)?"),
    "time": text(f"{NUMERAL}|{TIME}"),
    "rate": text(f"{NUMERAL}|{PER}|{TIME}"),
    "cost-per-time": text(f"{NUMERAL}|{PER}"),
    "time-of-day": text(f"{NUMERAL}|({any_of(WEEKDAYS)}[.]?,? ?)?({CLOCK})|{any_of(WEEKDAYS)}[.]?"),
}
"""A number may be written as text, such as "9/140" or "8%", and many may have a unit."""
FILE = {
    "file": NAME | {"description": "A CSV or .xlsx file, relative to the network file."},
    "column": NAME | {"description": "Its name, or its number from 1."},
    "sheet": NAME | {"description": "A workbook's sheet: its name, or its number from 1."},
    "encoding": {"type": "string", "description": "The code page, if it is not UTF-8."},
    "decimal": words(DECIMAL_MARKS) | {"description": "The decimal mark of the file's numbers."},
}
DATES = {"dates": words(ORDERS) | {"description": "The order of a date such as 03/04/2025."}}
COUNTS = {"values": words(VALUES) | {"description": "Counts for each interval, or rates."}}


def number(written: str, **bounds: float) -> Schema:
    """A number within some bounds, or one of the `TEXTS`."""
    plain = {"type": "integer" if written == "whole" else "number", **bounds}
    return {"anyOf": [plain, ref(written)]}


def distribution_schema() -> Schema:
    """A kind, alone or with the one parameter that it takes, as a mapping or as a list."""
    chance = number("numeral", minimum=0, maximum=1)
    mean, rate = (number(written, exclusiveMinimum=0) for written in ("time", "rate"))
    phase = [{"type": "array", "prefixItems": [chance, mean], "minItems": 2, "maxItems": 2}]
    for first in ("probability", "p"):
        for name, second in (("mean", mean), ("rate", rate)):
            phase.append(mapping({first: chance, name: second}, first, name))
    listed = {"type": "array", "minItems": 1}
    forms = [BLANK]
    for kind, parameters in distributions.PARAMETERS.items():
        names = [kind, *(name for name, same in distributions.OTHER_NAMES.items() if same == kind)]
        names += [kind.replace(start, f"{start} ") for start in ("log", "hyper") if start in kind]
        named = words(names)
        if not parameters:
            forms += [named, mapping({"kind": named}, "kind")]
            forms.append(listed | {"items": named, "maxItems": 1})
        low, high = distributions.cv_range(kind)
        values = {
            "cv": number("numeral", minimum=low, maximum=high),
            "phases": listed | {"items": {"anyOf": phase}, "maxItems": distributions.MAX_PHASES},
            "samples": listed | {"items": number("numeral", minimum=0)},
            "file": FILE["file"],
        }
        for name in (*parameters, *["file"] * (kind == "empirical")):
            given = FILE if name == "file" else {name: values[name]}
            forms.append(mapping({"kind": named, **given}, "kind", name))
            pair = {"prefixItems": [named, values[name]], "minItems": 2, "maxItems": 2}
            forms.append(listed | pair)
    return {"anyOf": forms}


def key_schema(name: str, key: Key) -> Schema:
    """The schema of a key's values, with the words and the blank that stand for None."""
    forms = [kind_schema(name, key.kind)]
    if unlimited := [word for word in NO_LIMIT if key.means_no_limit(word)]:
        forms.append(words(unlimited))
    if key.default is None:
        forms.append(BLANK)
    return {"anyOf": forms} if len(forms) > 1 else forms[0]


def kind_schema(name: str, kind: Kind) -> Schema:
    """The schema of the values of one kind."""
    written = kind.dimension if kind.dimension not in (None, "cost per event") else "numeral"
    amount = number(str(written).replace(" ", "-"), minimum=kind.low, maximum=kind.high)
    whole = number("whole", minimum=kind.low, maximum=kind.high)
    match kind.form:
        case _ if kind.may_be_scheduled:
            constant = replace(kind, may_be_scheduled=False)
            level = kind_schema(name, replace(constant, low=0))
            file = FILE | DATES | (COUNTS if kind.is_rate else {})
            return {"anyOf": [kind_schema(name, constant), schedule_schema(level, file)]}
        case _ if kind.may_be_by_turn:
            single = kind_schema(name, replace(kind, may_be_by_turn=False))
            by_new = {"type": "object", "minProperties": 1, "additionalProperties": single}
            return {"anyOf": [single, by_new, by_new | {"additionalProperties": by_new}]}
        case _ if kind.may_be_by_queue:
            single = kind_schema(name, for_one_queue(kind))
            listed = {"type": "object", "minProperties": 1, "additionalProperties": single}
            return {"anyOf": [single, mapping({BY_QUEUE: listed}, BY_QUEUE)]}
        case "unit":
            return words(SPELLINGS)
        case "number":
            return {"anyOf": [amount, {"const": 0}]} if kind.may_be_zero else amount
        case "whole" if kind.low == kind.high:
            return {"enum": [kind.low, str(kind.low)]}
        case "whole":
            return whole
        case "truth":
            return {"anyOf": [{"type": "boolean"}, text(any_of(TRUTH))]}
        case "choice":
            return words(kind.choices)
        case "text":
            return {"type": ["string", "number", "boolean", "null"]}
        case "name":
            return NAME
        case "by queue":
            return {"type": "object", "minProperties": 1, "additionalProperties": amount}
        case "routes":
            return {"type": [*NAME["type"], "object", "null"], "additionalProperties": amount}
        case "queues":
            return {"anyOf": [{"type": "array", "items": NAME, "uniqueItems": True}, BLANK]}
        case "branches":
            branch = {"type": [*NAME["type"], "object"], "additionalProperties": amount}
            return {"anyOf": [{"type": "array", "items": branch, "maxItems": MAX_BRANCHES}, BLANK]}
        case "sizes":
            chances = {"type": "object", "minProperties": 1, "propertyNames": ref("whole")}
            chances["additionalProperties"] = number("numeral", minimum=0, maximum=1)
            return {"anyOf": [whole, chances]}
        case "numbers":
            return {"anyOf": [amount, {"type": "array", "minItems": 1, "items": amount}]}
        case "records":
            record = ref(kind.record.__name__.lower())
            return {"anyOf": [{"type": "array", "items": record}, record, BLANK]}
        case "distribution":
            return ref("distribution")
        case "rules":
            named = {"anyOf": [{"enum": list(STANDARD)}, text(any_of(map(keyword, STANDARD)))]}
            clauses = {"type": "array", "minItems": 1, "items": ref("clause")}
            rule = {"anyOf": [named, ref("clause") | {"type": "object"}, clauses]}
            shape = {"type": "object", "maxProperties": MAX_RULES, "additionalProperties": rule}
            return {"anyOf": [shape, BLANK]}
        case "exceptions":
            listed = {"type": "array", "maxItems": MAX_EXCEPTIONS, "items": ref("override")}
            return {"anyOf": [listed, ref("override"), BLANK]}
        case "parts":
            return parts_schema(ref(name.removesuffix("s")), *HOW_MANY[name])
    raise ValueError(f"{name}: there is no schema for the form {kind.form!r}")


def schedule_schema(level: Schema, file: Schema) -> Schema:
    """A schedule lists its values by their times, or names a table by the keys of `file`."""
    listed = {"type": "object", "minProperties": 1, "maxProperties": MAX_ENTRIES}
    listed |= {"propertyNames": ref("time-of-day"), "additionalProperties": level}
    period = {"anyOf": [number("time-of-day", exclusiveMinimum=0), BLANK]}
    steps = {"anyOf": [listed, {"type": "string", "minLength": 1}, mapping(file, "file")]}
    return mapping({"period": period, "from": steps}, "from")


def parts_schema(part: Schema, least: int, most: int) -> Schema:
    """Parts come as a list of entries with names, or as a mapping from names."""
    as_list = {"type": "array", "minItems": least, "maxItems": most}
    as_list["items"] = part | {"type": "object", "required": ["name"]}
    as_mapping = {"type": "object", "minProperties": least, "maxProperties": most}
    as_mapping["additionalProperties"] = part
    return {"oneOf": [as_list, as_mapping]}


def class_schema(cls: type) -> Schema:
    """The schema of a network, a queue or a server. One with no required key may be left empty."""
    properties = {}
    required = []
    for name, key in keys_in_file(cls).items():
        properties[name] = key_schema(name, key) | {"description": key.help}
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
            **TEXTS,
            "distribution": distribution_schema(),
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
    lines = ["", "A key with † needs continuous time."]
    for cls, title in {Network: "the network", **PARTS}.items():
        lines += ["", f"## Keys of {title}", "", "| key | default | meaning |", "|---|---|---|"]
        for name, key in keys_in_file(cls).items():
            mark = "†" * key.needs_continuous_time
            lines.append(f"| `{name}`{mark} | {shown_default(name, key)} | {key.meaning} |")
    before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
    _, after = rest.split(END)
    return before + BEGIN + "\n".join(lines) + "\n\n" + END + after


if __name__ == "__main__":
    for path, content in {SCHEMA: schema_text(), PAGE: page_text()}.items():
        draft = path.with_suffix(".tmp")
        draft.write_text(content, encoding="utf-8", newline="\n")
        draft.replace(path)
        print(f"Wrote {path.relative_to(ROOT)}")
