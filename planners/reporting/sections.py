"""The parts of a report, which a page and the terminal both show."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from alp_gym.heuristics import Rule


class Part(NamedTuple):
    """A heading, terms with their explanations, a table, and paragraphs. Each may be missing.

    The first `text_columns` of the table hold words, and the others numbers.
    """

    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    terms: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    text_columns: int = 1


class Section(NamedTuple):
    """A heading and a paragraph, which the parts and the figures follow. Only a page has
    figures."""

    title: str
    note: str
    figures: Sequence[Any] = ()
    parts: Sequence[Part] = ()


def rule_part(rule: Rule, *notes: str) -> Part:
    """A rule's instructions, how to read them, and further paragraphs."""
    return Part(terms=rule.instructions, notes=[rule.conventions, *notes])
