"""Measured times, and the entries of a schedule, from the columns of a CSV file."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from alp_gym.networks import units
from alp_gym.networks.distributions import MAX_SAMPLES
from alp_gym.networks.schedules import MAX_ENTRIES
from alp_gym.support import checks
from alp_gym.support.tables import Row, Table, read_table

FILE_KEYS = ("file", "column", "encoding")
_TWO_PARTS = re.compile(r"(\d+):([0-5]\d(?:[.,]\d+)?)")
_TIME_TITLE = re.compile(r"(t|time|hours?|minute|from|start)([ _](of[ _]day|time|hour)| ?\(\w+\))?")
_LEAST_SUMMED = 4
"""Below fewer times than this, one that equals their sum is too likely to be chance."""


def _open(source: Mapping[str, Any], max_rows: int, least_columns: int) -> Table:
    for name in source:
        checks.one_of("a key beside file", name, FILE_KEYS)
    file, column, encoding = (source.get(name) for name in FILE_KEYS)
    if not isinstance(file, str | os.PathLike):
        raise checks.wrong("file", file, "the path of a CSV file")
    if not isinstance(column, str | int | None):
        raise checks.wrong("column", column, "a column's name, or its number from 1")
    if not isinstance(encoding, str | None):
        raise checks.wrong("encoding", encoding, "a name such as 'cp1251'")
    path = Path(file).expanduser()
    return read_table(path, encoding, max_rows, column=column, least_columns=least_columns)


def read_samples(source: Mapping[str, Any]) -> tuple[list[float], str | None]:
    """The times in a column, and their unit if the file shows it. Blank cells are left out.

    `source` has the `FILE_KEYS`. Times that are written with units are returned in seconds.
    """
    table = _open(source, MAX_SAMPLES, least_columns=1)
    column = table.choose(source.get("column"), table.columns_with_numbers())
    rows = [row for row in table.rows if row.cell(column)]
    if not rows:
        raise ValueError(f"{table.path}: the column {table.title(column)!r} is blank")
    unit: str | None
    if all(_TWO_PARTS.fullmatch(row.cell(column)) for row in rows):
        # Hours and minutes, or minutes and seconds: the shape is the same.
        parts = (row.cell(column).replace(",", ".").split(":") for row in rows)
        times, unit = [60 * float(large) + float(small) for large, small in parts], None
    elif units.has_unit(next((r.cell(column) for r in rows if r.cell(column) != "0"), "")):
        times, unit = _durations(table, rows, column), "s"
    else:
        times, unit = table.numbers(rows, column), _unit_in(table.title(column))
    for i in range(max(len(times) - 5, _LEAST_SUMMED), len(times)):
        if times[i] > max(times[:i]) and math.isclose(times[i], sum(times[:i]), rel_tol=2e-3):
            raise table.fault(
                rows[i],
                f"{rows[i].cell(column)!r} is the sum of the times above it; delete the row if it "
                "is a total, or else move it to the top",
            )
    return times, unit


def _durations(table: Table, rows: Sequence[Row], column: int) -> list[float]:
    seconds = {"0": 0.0}
    for row in rows:
        if (cell := row.cell(column)) not in seconds:
            try:
                if not units.has_unit(cell):
                    raise ValueError(f"expected a time with a unit, as above, got {cell[:60]!r}")
                seconds[cell] = units.parse_amount(cell, "time").in_unit("s")
            except ValueError as error:
                raise table.fault(row, error) from None
    return [seconds[row.cell(column)] for row in rows]


def _unit_in(title: str) -> str | None:
    """The unit of time that a column's name gives, as in "minutes" or "Duration (s)"."""
    words = re.findall(r"[a-z'’]+", re.sub(r"of.(the.)?(day|week)", "", title.casefold()))
    found = {units.SPELLINGS[word] for word in words if word in units.SPELLINGS}
    return found.pop() if len(found) == 1 else None


def _rate_unit_in(title: str) -> str | None:
    """What a column's name gives its rates per, as in "calls per hour" or "per 30 min"."""
    per = re.search(r"(?:\bper |/ ?)(\d* ?)([a-z]+)", title.casefold().replace("_", " "))
    return per[1] + per[2] if per and per[2] in units.SPELLINGS else None


def read_steps(
    source: Mapping[str, Any], *, are_rates: bool, unit_is_given: bool
) -> dict[float | str, float | str]:
    """A schedule's values by their times, which are in the column so named, or else the first.

    Args:
        source: The `FILE_KEYS`.
        are_rates: Whether the values are rates, and not numbers of servers.
        unit_is_given: Whether the network has a `unit`. Only then does a unit in the name of a
            column pass to its plain numbers.
    """
    table = _open(source, MAX_ENTRIES, least_columns=2)
    numeric = table.columns_with_numbers()
    first = min(next(k for k, cell in enumerate(row.cells) if cell) for row in table.rows)
    when = next((k for k in numeric if _TIME_TITLE.fullmatch(table.title(k).casefold())), first)
    column = table.choose(source.get("column"), [k for k in numeric if k != when])
    times = _amounts(table, when, "time of day")
    values = _amounts(table, column, "rate" if are_rates else None)
    seen = set()
    for row, time in zip(table.rows, times, strict=True):
        if time in seen:
            raise table.fault(row, f"the time {row.cell(when)!r} is given twice")
        seen.add(time)
    if unit_is_given and (unit := _unit_in(table.title(when))):
        times = [time if isinstance(time, str) else f"{time:.17g} {unit}" for time in times]
    if unit_is_given and are_rates and (per := _rate_unit_in(table.title(column))):
        values = [rate if isinstance(rate, str) else f"{rate:.17g} per {per}" for rate in values]
    return dict(zip(times, values, strict=True))


def _amounts(table: Table, column: int, dimension: units.Dimension | None) -> list[float | str]:
    """Each cell of a column as a number or, if it has a sound unit, as its text."""
    found: dict[int, float | str] = {}
    for row in table.rows:
        if dimension and units.has_unit(cell := row.cell(column)):
            try:
                units.parse_amount(cell, dimension)
            except ValueError as error:
                raise table.fault(row, error) from None
            found[row.number] = cell
    plain = [row for row in table.rows if row.number not in found]
    found |= zip((row.number for row in plain), table.numbers(plain, column), strict=True)
    return [found[row.number] for row in table.rows]
