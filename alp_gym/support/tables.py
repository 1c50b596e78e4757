"""A CSV file as a spreadsheet saves it: its header, its rows and the numbers in a column."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from alp_gym.support import checks, decoding
from alp_gym.support.numerals import parse_number

MAX_BYTES = 20_000_000
_MARGIN = 100
"""The rows that a title, a header and totals may take, beside those of data."""
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_DATA = re.compile(r"[+\-−(]?[.,]?\d")
_DATE = re.compile(r"\d+([-/])\w+\1\d+|\d+\.\d\d?\.\d+")
_PLAIN = re.compile(r"\d{1,15}(\.\d{0,20})?", re.ASCII)
_TOTAL = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sum|average|avg|mean|median|totale|totaal|totalt|summe"
    r"|gesamt|gesamtergebnis|mittelwert|somme|moyenne|suma|promedio|итого|всего|合計|合计)[.:]?"
)
_STATISTIC = re.compile(r"(min(imum)?|max(imum)?|count|n|sd|std?\.? ?(dev)?|variance)[.:]?")
"""These could also be names, so they mark a summary only below a total."""
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
    ",": re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
}


class Row(NamedTuple):
    """A row's number in the spreadsheet, and its cells up to the last that is not blank."""

    number: int
    cells: list[str]

    @property
    def label(self) -> str:
        """The first cell that is not blank, in lower case."""
        return (self.cells[0] or next(filter(None, self.cells))).casefold()

    def cell(self, column: int) -> str:
        """The text in a column, which counts from 0."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """The rows of data in a file, without its title, blank rows and labelled totals."""

    path: Path
    header: Row | None
    rows: list[Row]
    separator: str

    def fault(self, row: Row, cause: object) -> ValueError:
        """The error for a row."""
        return ValueError(f"{self.path}, row {row.number}: {cause}")

    def title(self, column: int) -> str:
        """A column's name, or nothing."""
        return self.header.cell(column) if self.header else ""

    def columns_with_numbers(self) -> list[int]:
        """The columns in which some cell begins as a number does, and is not a date."""
        found: set[int] = set()
        for row in self.rows:
            for k, cell in enumerate(row.cells):
                if k not in found and _DATA.match(cell) and not _DATE.match(cell):
                    found.add(k)
        return sorted(found)

    def choose(self, column: str | int | None, candidates: Sequence[int]) -> int:
        """The column with this name, or this number from 1, or else the only candidate."""
        names = [_folded(name) for name in self.header.cells] if self.header else []
        shown = ", ".join(repr(self.title(k)[:40] or k + 1) for k in candidates[:20])
        if not candidates:
            raise ValueError(f"{self.path}: expected a column of values, and found none")
        if column is None:
            if len(candidates) > 1:
                cause = f"several columns hold numbers ({shown}); name one under column"
                raise ValueError(f"{self.path}: {cause}")
            return candidates[0]
        name = _folded(str(column))
        if names.count(name) > 1:
            raise ValueError(f"{self.path}: several columns are named {column!r}; give its number")
        if name in names:
            return names.index(name)
        if name.isdecimal() and int(name) - 1 in candidates:
            return int(name) - 1
        hint = checks.suggestion(name, self.header.cells if self.header else ())
        if not (name + shown).isascii():
            hint += "; if their names are garbled, save the file as UTF-8 or give its encoding"
        raise ValueError(
            f"{self.path}: there is no column {column!r}, and those with numbers are {shown}{hint}"
        )

    def numbers(self, rows: Sequence[Row], column: int) -> list[float]:
        """The numbers in these rows of a column, none of which may be negative.

        Whether 1,250 or 1.250 has a decimal mark is settled by the other cells, where they show it.
        """
        cells = [row.cell(column) for row in rows]
        marks = [
            mark
            for mark, grouped in _GROUPED.items()
            if any(mark in cell and not grouped.fullmatch(cell) for cell in cells)
        ]
        points_may_group = len(marks) == 2 or (not marks and self.separator == ";")
        found = []
        for row, cell in zip(rows, cells, strict=True):
            text = _with_decimal_point(cell, marks[0]) if len(marks) == 1 else cell
            if not points_may_group and _PLAIN.fullmatch(text):
                found.append(float(text))
                continue
            if "/" in cell or "%" in cell or not _DATA.match(cell):
                raise self.fault(row, f"expected a number, got {cell[:60]!r}")
            try:
                found.append(parse_number(text, whole=points_may_group))
            except ValueError as error:
                cause = error if "ambiguous" in str(error) else None
                raise self.fault(row, cause or f"expected a number, got {cell[:60]!r}") from None
            if found[-1] < 0:
                raise self.fault(row, f"expected a number of at least 0, got {cell!r}")
        return found


def _with_decimal_point(cell: str, decimal_mark: str) -> str:
    grouping = "," if decimal_mark == "." else "."
    if grouping in cell and _GROUPED[grouping].fullmatch(cell):
        cell = cell.replace(grouping, "")
    return cell.replace(decimal_mark, ".")


def _folded(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def read_table(
    path: Path, encoding: str | None, max_rows: int, *, column: str | int | None, least_columns: int
) -> Table:
    """The table in a CSV file.

    Args:
        path: The file.
        encoding: Its code page, if it is in neither UTF-8 nor UTF-16.
        max_rows: The most rows of data that it may have.
        column: The name of a column, if one is known. The row that holds it is the header.
        least_columns: How many columns are due. With 2, the comma in 8,11 is a separator.
    """
    if path.suffix.lower() in _WORKBOOKS:
        raise ValueError(f"{path}: this is a workbook; save its sheet as CSV")
    try:
        if not path.is_file():
            raise ValueError(f"{path}: no such file")
        text = decoding.read_cells(path, encoding, MAX_BYTES)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(path, text, least_columns)

    too_long = checks.TooLargeError(f"{path}: expected at most {max_rows:,} rows of data")
    filled_lines = re.finditer(r"[^\s,;].*", text)
    if next(itertools.islice(filled_lines, max_rows + _MARGIN, None), None):
        raise too_long
    header, rows = _split_header(list(_rows(path, text, separator)), column)
    if len(rows := _without_totals(path, rows)) > max_rows:
        raise too_long
    if not rows:
        raise ValueError(f"{path}: it has no row with a number")
    table = Table(path, header, rows, separator)
    if separator == ",":
        _require_no_split_numbers(table)
    return table


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank."""
    text = re.sub(rf'" +(?=[\n{re.escape(separator)}]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, written in enumerate(reader, 1):
            cells = [cell.strip().removeprefix("'") for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)
    except csv.Error:
        cause = "a quotation mark is not closed where its cell ends, or the cell is too long"
        raise ValueError(f"{path}, row {number + 1}: {cause}") from None


def _separator(path: Path, text: str, least_columns: int) -> str:
    """The mark that divides most of the first rows. A comma comes last, as it may be in numbers."""
    unquoted = re.sub(r'"[^"]*"', "x", text[:100_000])
    lines = [line.rstrip(" ") for line in unquoted.split("\n") if line.strip()]
    with_digits = [line for line in lines if re.search(r"\d", line)]
    for mark in ";\t|":
        if sum(mark in line for line in with_digits) > len(with_digits) / 2:
            return mark
    data = list(itertools.dropwhile(lambda line: not _DATA.match(line.strip()), lines))
    above = lines[: len(lines) - len(data)]
    decimals = [line for line in data if re.fullmatch(r"\s*-?[\d.: ]+,\d+( ?[^\W\d]+)?", line)]
    with_commas = sum("," in line for line in data)
    if least_columns > 1 or not decimals or len(decimals) < with_commas:
        return ","
    if above and "," in above[-1]:
        return ","
    if not above and with_commas == len(data):
        raise ValueError(
            f"{path}, row 1: {data[0].strip()!r} could be one number or two columns; "
            "add a first row with the name of each column"
        )
    return "\t"  # one column, whose commas are within its numbers


def _split_header(rows: list[Row], column: str | int | None) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows below it."""
    name = _folded(str(column))
    if column is not None and not name.isdecimal():
        for i, row in enumerate(rows[:_MARGIN]):
            if name in map(_folded, row.cells):
                return row, rows[i + 1 :]
    above = list(itertools.takewhile(lambda row: not any(map(_DATA.match, row.cells)), rows))
    if not above:
        return None, rows
    # A title is narrower than the header, or has a blank row below it.
    best = 0
    for i, row in enumerate(above[1:], 1):
        wider = len(row.cells) - len(above[best].cells)
        if wider > 0 or (wider == 0 and row.number > above[i - 1].number + 1):
            best = i
    return above[best], rows[best + 1 :]


def _labelled(label: re.Pattern[str], cells: Iterable[str]) -> bool:
    return any(cell[:1].isalpha() and label.fullmatch(cell.casefold()) for cell in cells)


def _without_totals(path: Path, rows: list[Row]) -> list[Row]:
    """The rows but for those labelled as a total or an average, and a summary at the end."""
    end = len(rows)
    for i in reversed(range(len(rows))):
        if _labelled(_TOTAL, rows[i].cells):
            end = i
        elif not _labelled(_STATISTIC, rows[i].cells):
            break
    data = [row for row in rows[:end] if not _is_total(row.label)]
    if data and _may_be_a_summary(data, above_a_total=end < len(rows)):
        cause = (
            f"{data[-1].label[:60]!r} may be a summary; delete the row if so, or else move it up"
        )
        raise ValueError(f"{path}, row {data[-1].number}: {cause}")
    return data


def _is_total(label: str) -> bool:
    """A spreadsheet labels a subtotal with the name of its group, as in "Monday Total"."""
    return label.endswith((" total", " average")) or _labelled(_TOTAL, [label])


def _may_be_a_summary(rows: list[Row], above_a_total: bool) -> bool:
    """Whether the last row has a label such as "Average wait" or "Max", which data may have too."""
    label = rows[-1].label
    if _labelled(_STATISTIC, [label]):
        doubtful = above_a_total or _labelled(_STATISTIC, [row.label for row in rows[-2:-1]])
    else:
        doubtful = _labelled(_TOTAL, label.split()[:1])
    return doubtful and all(row.label != label for row in rows[:-1])


def _require_no_split_numbers(table: Table) -> None:
    """A decimal comma without quotes makes a row longer than the header, or than the first row."""
    width = len((table.header or table.rows[0]).cells)
    for row in table.rows:
        if len(row.cells) > width and (table.header or row.cells[width].isdecimal()):
            cause = f"it has {len(row.cells)} cells, and {width} were expected"
            raise table.fault(row, f"{cause}; is there a decimal comma, or a column with no name?")
