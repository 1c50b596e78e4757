"""The catalogue's networks as commented files, for a user to start from.

An *example* is stated as such a file, in the folder `examples`, and its first line sums it up. The
other networks are stated in `networks/catalogue.py`, and their files are written from there.
"""

from pathlib import Path

from alp_gym.files.reader import keyword
from alp_gym.files.writing import network_text
from alp_gym.networks.catalogue import CATALOGUE, SERIES, SUMMARIES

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
    return network_text(CATALOGUE[name](), [SUMMARIES[name]], named=False)
