"""The rows of a CSV file, or of a sheet of a workbook, as text."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from alp_gym.support import checks, decoding

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000
"""The most cells of a workbook that are looked at, the blank ones within its rows included."""
MARGIN = 100
"""The rows that a title, a header and totals may take, beside those of data."""
NUMBER_START = re.compile(r"[+\-−(]?[.,]?\d")
_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")


class Source(NamedTuple):
    """A file, and what the user says about it.

    Attributes:
        path: The file.
        column: The name of the column that is wanted, or its number from 1.
        sheet: The name of a workbook's sheet, or its number from 1.
        encoding: The code page, if it is neither UTF-8 nor UTF-16.
        decimal_mark: A point or a comma.
    """

    path: Path
    column: str | int | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal_mark: str | None = None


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


class Sheet(NamedTuple):
    """The rows that are not blank, what messages call their place, and a CSV file's separator."""

    place: str
    rows: list[Row]
    separator: str | None


def folded(name: str) -> str:
    """A name without regard to its case, its spaces and its underscores."""
    return " ".join(name.replace("_", " ").casefold().split())


def too_many_rows(place: object, max_rows: int) -> checks.TooLargeError:
    """The error for a table that is too long."""
    return checks.TooLargeError(f"{place}: expected at most {max_rows:,} rows of data")


def read_sheet(source: Source, max_rows: int, least_columns: int) -> Sheet:
    """The rows in a file.

    Args:
        source: The file.
        max_rows: The most rows of data that it may have.
        least_columns: How many columns are due. With 2, the comma in 8,11 is a separator.
    """
    path = source.path
    if path.suffix.lower() in _OTHER_WORKBOOKS:
        raise ValueError(f"{path}: this kind of workbook is not read; save it as .xlsx or as CSV")
    try:
        if not path.is_file():
            raise ValueError(f"{path}: no such file")
        if path.suffix.lower() in _WORKBOOKS:
            return _from_workbook(source, max_rows)
        text = decoding.read_text(path, source.encoding, MAX_BYTES, is_table=True)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    text = re.sub(r"(?m)^```\w*$", "", text)  # a code fence from Markdown
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(source, text, least_columns)
    filled_lines = re.finditer(r"[^\s,;].*", text)
    if next(itertools.islice(filled_lines, max_rows + MARGIN, None), None):
        raise too_many_rows(path, max_rows)
    return Sheet(str(path), list(_filled(_csv_rows(path, text, separator))), separator)


def _filled(rows: Iterable[Iterable[str]]) -> Iterator[Row]:
    for number, written in enumerate(rows, 1):
        cells = [cell.strip().removeprefix("'") for cell in written]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _csv_rows(path: Path, text: str, separator: str) -> Iterator[list[str]]:
    text = re.sub(rf'" +(?=[\n{re.escape(separator)}]|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    read = 0
    try:
        for cells in reader:
            read += 1
            yield cells
    except csv.Error:
        cause = "a quotation mark is not closed where its cell ends, or the cell is too long"
        raise ValueError(f"{path}, row {read + 1}: {cause}") from None


def _separator(source: Source, text: str, least_columns: int) -> str:
    """The mark that divides most of the first rows. A comma comes last, as it may be in numbers."""
    unquoted = re.sub(r'"[^"]*"', "x", text[:100_000])
    lines = [line.rstrip(" ") for line in unquoted.split("\n") if line.strip()]
    with_digits = [line for line in lines if re.search(r"\d", line)] or lines
    for mark in ";\t|":
        if sum(mark in line for line in with_digits) > len(with_digits) / 2:
            return mark
    data = list(itertools.dropwhile(lambda line: not NUMBER_START.match(line.strip()), lines))
    above = lines[: len(lines) - len(data)]
    decimals = [line for line in data if re.fullmatch(r"\s*-?[\d.: ]+,\d+( ?[^\W\d]+)?", line)]
    with_commas = sum("," in line for line in data)
    if least_columns > 1 or not decimals or len(decimals) < with_commas:
        return ","
    if source.decimal_mark == ".":
        return ","
    header = above[-1] if above else ""
    if source.decimal_mark == "," or folded(header) == folded(str(source.column)):
        return "\t"  # one column, whose commas are within its numbers
    doubt = (
        f"{source.path}, row {text[: text.find(decimals[0])].count(chr(10)) + 1}: "
        f"{decimals[0].strip()!r} could be one number or two columns"
    )
    advice = "give decimal: comma beside file for one number, or decimal: point for two columns"
    if not above and with_commas == len(data):
        raise ValueError(f"{doubt}; add a first row with the name of each column, or {advice}")
    if header.count(",") == 1 and (", " in header or with_commas < len(data)):
        doubt += f", as the comma in {header[:60]!r} may be a part of one name"
        if source.column is None:
            raise ValueError(f"{doubt}; {advice}")
        warnings.warn(f"{doubt}. It is read as two; {advice}", stacklevel=2)
    return "," if "," in header else "\t"


def _from_workbook(source: Source, max_rows: int) -> Sheet:
    """The sheet that is named, or else the only visible one that holds numbers."""
    path = source.path
    try:
        with warnings.catch_warnings(action="ignore"):  # they speak of styles and extensions
            names, sheets = _read_workbook(source, max_rows)
    except checks.TooLargeError:
        raise
    except Exception as error:  # a damaged file fails in any layer: zip, XML or a cell's type
        if isinstance(error, ImportError | MemoryError | PermissionError):
            raise
        cause = "it is damaged, has a password, or is no .xlsx workbook; save it again, or as CSV"
        raise ValueError(f"{path}: {cause}") from None
    if source.sheet is not None and not sheets:
        shown = ", ".join(map(repr, names[:20]))
        raise ValueError(f"{path}: there is no sheet {source.sheet!r}; it has {shown}")
    with_numbers = [
        name
        for name, rows in sheets.items()
        if any(NUMBER_START.match(cell) for row in rows for cell in row.cells)
    ]
    if not with_numbers:
        raise ValueError(f"{path}: it has no row with a number")
    if len(with_numbers) > 1:
        shown = ", ".join(map(repr, with_numbers[:20]))
        raise ValueError(f"{path}: several sheets hold numbers ({shown}); name one under sheet")
    return Sheet(f"{path}, sheet {with_numbers[0]!r}", sheets[with_numbers[0]], None)


def _read_workbook(source: Source, max_rows: int) -> tuple[list[str], dict[str, list[Row]]]:
    """The names of all the sheets, and the rows of those that may be meant."""
    import openpyxl

    path = source.path
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if path.stat().st_size > MAX_BYTES or unpacked > MAX_UNPACKED_BYTES:
        raise checks.TooLargeError(
            f"{path}: a workbook may have at most {MAX_BYTES:,} bytes, and "
            f"{MAX_UNPACKED_BYTES:,} once it is unpacked"
        )
    seen = 0

    def texts(cells: Any) -> list[str]:
        nonlocal seen
        if (seen := seen + len(cells) + 1) > MAX_CELLS:
            raise checks.TooLargeError(f"{path}: expected at most {MAX_CELLS:,} cells")
        return [cell_text(cell) for cell in cells]

    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        wanted = folded(str(source.sheet))
        if source.sheet is None:
            chosen = [one for one in book.worksheets if one.sheet_state == "visible"]
        elif not (chosen := [one for one in book.worksheets if folded(one.title) == wanted]):
            chosen = [one for i, one in enumerate(book.worksheets, 1) if str(i) == wanted]
        sheets = {}
        for one in chosen:
            one.reset_dimensions()  # some programs state them wrongly
            rows = _filled(map(texts, one.iter_rows()))
            sheets[one.title] = list(itertools.islice(rows, max_rows + MARGIN + 1))
            if len(sheets[one.title]) > max_rows + MARGIN:
                raise too_many_rows(f"{path}, sheet {one.title!r}", max_rows)
        return book.sheetnames, sheets


def cell_text(cell: Any) -> str:
    """A cell's value as a CSV file might have it, in a form that has only one reading."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value < datetime.datetime(1900, 2, 1):
        value -= datetime.datetime(1899, 12, 31)  # a time of 24:00 or more
    match value:
        case None:
            return ""
        case datetime.timedelta():
            minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
            sign = "-" * (value.days < 0)
            return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        case int() | float() if "%" in (cell.number_format or ""):
            return f"{100 * value:g}%"
        case float():
            return re.sub(r"(?<=\.\d{3})$", "0", f"{value:.15g}")  # 1.125 could be 1125
    return decoding.tidy(str(value))
