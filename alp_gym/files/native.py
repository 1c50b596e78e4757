"""The project's own network format, version 1.

The keys are those that `Network` and its parts declare, and a few that only files have.
This module turns what was written into values. Whether a value is allowed is for `Network` to say.
"""

from collections.abc import Collection
from dataclasses import MISSING, replace
from typing import Any

from alp_gym.files.reader import Reader, keyword, plain
from alp_gym.files.timing import read_distribution, read_schedule
from alp_gym.files.tree import Node
from alp_gym.networks.description import PARTS, Network, markov_twin
from alp_gym.networks.keys import (
    BY_QUEUE,
    MAX_QUEUES,
    Key,
    Kind,
    NetworkError,
    Place,
    for_one_queue,
    keys_of,
)
from alp_gym.networks.rules import Clause, Override
from alp_gym.networks.spellings import NO_LIMIT

__all__ = ["NO_LIMIT", "VERSION", "keys_in_file", "read_native"]

VERSION = 1
_UNREADABLE_LINK = 1e-9
"""Stands in for a rate or a probability that could not be read, and causes no further fault."""

_HEADER = {
    "version": Key(Kind("whole", VERSION, VERSION), "The version of the file format.", VERSION),
    "$schema": Key(Kind("text"), "Where an editor finds the JSON Schema. It has no effect.", None),
}

Entry = tuple[str, dict[str, Node]]
"""The name of a queue, a server or a source, and what the file gives for each of its keys."""


def keys_in_file(cls: type) -> dict[str, Key]:
    """The keys that a file may give for a `Network`, or for one of its parts."""
    if cls is Network:
        return _HEADER | keys_of(cls)
    return keys_of(cls)


def read_native(root: Node, reader: Reader) -> Network:
    """The network that a file's tree describes, or an error with every fault."""
    top = _top_level(root, reader)
    listed = {
        part: _entries(reader, top[part], part, keys_in_file(cls))
        for part, cls in PARTS.items()
        if part in top
    }
    names = {name for name, _ in listed["queues"]}

    settings = _values(reader, Network, top, (), "", names)
    settings["name"] = settings.get("name") or reader.path.stem
    reader.text(top.get("$schema", Node("")), "$schema")
    for part, entries in listed.items():
        settings[part] = []
        for i, (name, given) in enumerate(entries):
            label = f"{part.removesuffix('s')} {name!r}"
            values = _values(reader, PARTS[part], given, (part, i), f"{label}, ", names)
            if part == "servers":
                values.setdefault("serves", {})  # the network then reports that it serves no queue
            elif part == "sources" and values.get("arrival", MISSING) is MISSING:
                values["arrival"] = _UNREADABLE_LINK
                if "arrival" not in given:
                    reader.fault(reader.origins[part, i], f"{label}: the key 'arrival' is missing")
            settings[part].append(PARTS[part](name, **values))

    try:
        network = Network(**settings)
    except NetworkError as error:
        for place, message in error.faults:
            reader.fault(reader.origin(place) or root, message)
    reader.raise_faults()
    return markov_twin(network) if reader.approximate else network


def _top_level(root: Node, reader: Reader) -> dict[str, Node]:
    """The file's own keys. Reading stops at another version, or without queues or servers."""
    for key, node in root.pairs or ():
        if keyword(key.text) != "version":
            continue
        if reader.number(node, "version", VERSION, whole=True) != VERSION:
            reader.fault(node, f"this is version {node.text}, not {VERSION}; upgrade alp-gym")
            reader.raise_faults()
    top = reader.mapping(root, "the network", keys_in_file(Network))
    missing = [part for part in ("queues", "servers") if part not in top]
    if root.pairs is not None:
        for part in missing:
            reader.fault(root, f"the key {part!r} is missing")
    if missing:
        reader.raise_faults()
    return top


def _entries(reader: Reader, node: Node, part: str, keys: Collection[str]) -> list[Entry]:
    """The parts of one kind, from a list with `name` keys or from a mapping from names."""
    if len(node.items or node.pairs or ()) > MAX_QUEUES:
        reader.fault(node, f"{part}: expected at most {MAX_QUEUES:,}")
        reader.raise_faults()
    if node.items is None:
        headed = list(reader.mapping(node, part).items())
    else:
        headed = [("", item) for item in node.items]
    entries = []
    for i, (heading, entry) in enumerate(headed):
        reader.origins[part, i] = entry
        label = f"{part.removesuffix('s')} {heading!r}" if heading else f"{part}, entry {i + 1}"
        given = {} if heading and entry.empty else reader.mapping(entry, label, keys)
        name = reader.name(given.get("name", Node(heading, line=entry.line)), f"{label}, name")
        if heading and name != heading:
            reader.fault(entry, f"{label}: it is also named {name!r}")
        entries.append((heading or name or f"entry {i + 1}", given))
    return entries


def _values(
    reader: Reader, cls: type, given: dict[str, Node], place: Place, prefix: str, queues: set[str]
) -> dict[str, Any]:
    """The arguments of `cls` that the file gives, but for those that `_entries` reads."""
    values = {}
    for name, key in keys_of(cls).items():
        if name not in given:
            continue
        reader.origins[*place, name] = given[name]
        if key.kind.form not in ("name", "parts"):
            values[name] = _value(reader, key, given[name], (*place, name), prefix + name, queues)
    return values


def _rule(reader: Reader, node: Node, name: str, queues: set[str]) -> Any:
    """The name of a standard rule, or the clauses of another."""
    reader.origins["rules", name] = node
    if node.text is not None:
        return plain(node.text)
    return _listed(reader, Clause, node, ("rules", name), f"rule {name!r}", queues)


def _listed(
    reader: Reader, cls: type, node: Node, place: Place, label: str, queues: set[str]
) -> list[dict[str, Any]]:
    """The keys of each clause, shift or the like in a list. A single one needs no list."""
    found = []
    for i, entry in enumerate([node] if node.items is None else node.items):
        reader.origins[*place, i] = entry
        given = reader.mapping(entry, label, keys_of(cls))
        found.append(_values(reader, cls, given, (*place, i), f"{label}, ", queues))
    return found


def _is_by_queue(node: Node, queues: set[str]) -> bool:
    """Whether a mapping is meant to give values by queue, even if it lacks the word for that."""
    written = [key.text or "" for key, _ in node.pairs or ()]
    words = set(map(keyword, written))
    return BY_QUEUE in words or ("kind" not in words and bool(queues.intersection(written)))


def _value(reader: Reader, key: Key, node: Node, place: Place, label: str, queues: set[str]) -> Any:
    """One key's value. Where it cannot be read, the fault is noted and the default stands in."""
    if (node.empty and key.default is None) or key.means_no_limit(node.text):
        return None
    match key.kind.form:
        case _ if key.kind.may_be_scheduled and node.pairs is not None:
            return read_schedule(reader, node, key.kind, place, label)
        case _ if key.kind.may_be_by_turn and node.pairs is not None:
            turns = {}
            for name, entry in reader.mapping(node, label).items():
                reader.origins[*place, name] = entry
                turns[name] = _value(
                    reader, key, entry, (*place, name), f"{label} {name!r}", queues
                )
            return turns
        case _ if key.kind.may_be_by_queue and _is_by_queue(node, queues):
            each, values = replace(key, kind=for_one_queue(key.kind)), {}
            for listing in reader.mapping(node, label, [BY_QUEUE]).values():
                for name, entry in reader.mapping(listing, f"{label}, {BY_QUEUE}").items():
                    at = (*place, BY_QUEUE, name)
                    reader.origins[at] = entry
                    values[name] = _value(reader, each, entry, at, f"{label} {name!r}", queues)
            return {BY_QUEUE: values} if values else key.default
        case "rules":
            rules = {} if node.empty else reader.mapping(node, label)
            return {name: _rule(reader, rule, name, queues) for name, rule in rules.items()}
        case "exceptions":
            return [] if node.empty else _listed(reader, Override, node, place, label, queues)
        case "records":
            return (
                [] if node.empty else _listed(reader, key.kind.record, node, place, label, queues)
            )
        case "numbers":
            return [
                reader.amount(one, label, 0)
                for one in ([node] if node.items is None else node.items)
            ]
        case "distribution":
            return read_distribution(reader, node, label)
        case "unit":
            return reader.text(node, label, "h")
        case "number" if key.kind.dimension not in (None, "cost per event"):
            return reader.amount(
                node, label, _UNREADABLE_LINK if key.default is MISSING else key.default
            )
        case "number" | "whole":
            return reader.number(node, label, key.default, whole=key.kind.form == "whole")
        case "sizes" if node.pairs is None:
            return reader.number(node, label, key.default, whole=True)
        case "sizes":
            sizes: dict[Any, float] = {}
            for size, entry in reader.mapping(node, label).items():
                number = reader.number(Node(size, line=entry.line), label, None, whole=True)
                chance = reader.number(entry, f"{label} {size}", None)
                if number is None or chance is None:
                    return key.default
                sizes[number] = sizes.get(number, 0) + chance
            return sizes
        case "queues" if node.items is not None:
            return [reader.name(item, label) for item in node.items]
        case "branches" if node.items is not None:
            each = replace(key, kind=replace(key.kind, form="routes"))
            return [
                _value(reader, each, item, (*place, i), f"{label}, branch {i + 1}", queues)
                for i, item in enumerate(node.items)
            ]
        case "queues" | "branches":
            if not node.empty:
                reader.fault(node, f"{label}: expected a list of queues such as [a, b], got {node}")
            return key.default
        case "choice" | "truth":
            return reader.text(node, label, str(key.default))
        case "routes" if node.text is not None:
            target = plain(node.text)
            leaves = node.empty and target not in queues  # a queue may be named "null"
            return {} if leaves else {target: 1.0}
        case "routes" | "by queue":
            numbers = {}
            read = reader.amount if key.kind.dimension else reader.number
            for name, entry in reader.mapping(node, label).items():
                reader.origins[*place, name] = entry
                numbers[name] = read(entry, f"{label} {name!r}", _UNREADABLE_LINK)
            return numbers
        case _:
            return reader.text(node, label)
