"""The catalogue's networks as commented files, for a user to start from.

An *example* is stated as such a file, in the folder `examples`, and its first line sums it up. The
other networks are stated in `networks/catalogue.py`, and their files are written from there.
"""

import textwrap
from pathlib import Path
from typing import Any

import yaml

from alp_gym.files.reader import keyword
from alp_gym.networks.catalogue import CATALOGUE, SERIES, SUMMARIES
from alp_gym.networks.description import PARTS
from alp_gym.networks.keys import keys_of

EXAMPLES = {
    name: Path(__file__).with_name("examples") / f"{name}.yaml"
    for name in (
        "call-centre",
        "load-balancer",
        "emergency-department",
        "minifab",
        "five-level-emergency",
        "job-shop",
    )
}
NAMES = (*EXAMPLES, *CATALOGUE)
"""Every name in the catalogue."""


def catalogue_name(text: str) -> str:
    """A name as the catalogue spells it, whatever its letter case and its kind of dash."""
    return keyword(text).replace("_", "-")


def summary(name: str) -> str:
    """One line on a network of the catalogue."""
    if name in EXAMPLES:
        return template(name).splitlines()[0].removeprefix("# ")
    return SUMMARIES[name]


def listing() -> dict[str, str]:
    """The names with their summaries. Lines that differ only in length share one entry."""
    return dict(SERIES.get(name) or (name, summary(name)) for name in NAMES)


def template(name: str) -> str:
    """The YAML file of a network of the catalogue."""
    if name in EXAMPLES:
        return EXAMPLES[name].read_text(encoding="utf-8")
    network = CATALOGUE[name]()
    settings = {k: v for k, v in _keys_in_use(network).items() if k not in (*PARTS, "name")}
    text = _comment(SUMMARIES[name]) + yaml.safe_dump({"version": 1, **settings}, sort_keys=False)
    for part in (
        part for part in ("sources", "queues", "servers", "resources") if getattr(network, part)
    ):
        entries = [_keys_in_use(entry) for entry in getattr(network, part)]
        meanings = keys_of(PARTS[part])
        used = [key for key in meanings if key != "name" and any(key in one for one in entries)]
        text += "\n" + "".join(_comment(f"{key}: {meanings[key].meaning}") for key in used)
        text += f"{part}:\n" + "".join(f"  - {_in_one_line(entry)}" for entry in entries)
    return text


def _keys_in_use(part: object) -> dict[str, Any]:
    """The keys of a network, or of one of its parts, that differ from their defaults."""
    values = {name: getattr(part, name) for name in keys_of(part)}
    return {name: value for name, value in values.items() if value != keys_of(part)[name].default}


def _comment(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="# ", subsequent_indent="#   ") + "\n"


def _in_one_line(entry: dict[str, Any]) -> str:
    return yaml.safe_dump(entry, default_flow_style=True, sort_keys=False, width=1000)
