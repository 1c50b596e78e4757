"""The cells of some columns of a long table, as text, a piece at a time."""

import csv
import gzip
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from alp_gym.support import checks, decoding
from alp_gym.support.sheets import MARGIN, MAX_UNPACKED_BYTES, cell_text, folded

MAX_ROWS = 10_000_000
_PIECE, _HEAD = 250_000, 200_000
"""The rows that are held as text at once, and the bytes in which the header is looked for."""
_SEPARATORS = ",;\t|"


def read_columns(
    path: Path, names: Sequence[str], sheet: str | int | None, encoding: str | None
) -> Iterator[pd.DataFrame]:
    """The columns with these names. The index has each row's number in a spreadsheet.

    The header is the first row that has them all, so a title may stand above it.
    """
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        raise ValueError(f"{path}: this kind of workbook is not read; save it as .xlsx or as CSV")
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    try:
        for piece in _workbook(path, names, sheet) if is_workbook else _text(path, names, encoding):
            if len(piece) and piece.index[-1] > MAX_ROWS + MARGIN:
                raise checks.TooLargeError(f"{path}: a log may have at most {MAX_ROWS:,} rows")
            yield piece
    except UnicodeError:
        advice = "save it as UTF-8, or name its encoding (encoding= or --encoding)"
        raise ValueError(f"{path}: its text is not all in one encoding; {advice}") from None
    except (pd.errors.ParserError, csv.Error) as error:
        cause = str(error).strip().rpartition("C error: ")[2]
        raise ValueError(f"{path}: {cause}; is a separator or a quotation mark astray?") from None
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, KeyError, SyntaxError):
        raise ValueError(f"{path}: it is damaged or cut short, or has a password") from None


def _header(
    path: Path, rows: Sequence[Sequence[str]], names: Sequence[str]
) -> tuple[int, list[int]]:
    """The position of the header among the first rows, and that of each name in it."""
    wanted, titles = (
        [*map(folded, names)],
        [[folded(decoding.tidy(c)) for c in row] for row in rows],
    )
    row = max(
        range(len(rows)),
        key=lambda i: (len({*wanted} & {*titles[i]}), len(rows[i]), -i),
        default=None,
    )
    if row is None:
        raise ValueError(f"{path}: it is empty")
    for name, title in zip(names, wanted, strict=True):
        if titles[row].count(title) > 1:
            raise ValueError(f"{path}: several columns are named {name!r}; rename one")
        if title not in titles[row]:
            shown = ", ".join(repr(cell[:40]) for cell in rows[row][:30])
            hint = checks.suggestion(name, rows[row])
            raise ValueError(f"{path}: there is no column {name!r}{hint}; it has {shown}")
    return row, [*map(titles[row].index, wanted)]


def _opened(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _text(path: Path, names: Sequence[str], encoding: str | None) -> Iterator[pd.DataFrame]:
    with _opened(path) as file:
        head = file.read(_HEAD)
    encoding = decoding.encoding_of(
        head[: head.rfind(b"\n") // 4 * 4] or head, encoding, is_table=True
    )
    lines = head.decode(encoding, "replace").splitlines(keepends=True)[:MARGIN]
    wanted = {*map(folded, names)}

    def first_rows(separator: str) -> list[list[str]]:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))

    def fit(separator: str) -> tuple[int, int]:
        rows = first_rows(separator)
        return max(((len(wanted & {*map(folded, row)}), len(row)) for row in rows), default=(0, 0))

    separator = max(_SEPARATORS, key=fit)
    row, places = _header(path, rows := first_rows(separator), names)
    # A further column shows a row that has too many cells, which would have shifted the others.
    width = len(rows[row])
    with io.TextIOWrapper(_opened(path), encoding, newline="") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        for _ in itertools.islice(csv.reader(file, delimiter=separator), row + 1):
            pass
        options: dict[str, Any] = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
        options |= {"sep": separator, "skipinitialspace": True, "index_col": False}
        for piece in pd.read_csv(file, names=range(width + 1), chunksize=_PIECE, **options):
            piece.index += row + 2
            if len(long := piece.index[piece[width] != ""]):
                cause = f"it has more cells than the header; is there a {separator!r} within one?"
                raise ValueError(f"{path}, row {long[0]}: {cause}")
            yield piece[places].set_axis(range(len(names)), axis=1)


def _workbook(path: Path, names: Sequence[str], sheet: str | int | None) -> Iterator[pd.DataFrame]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 5 * MAX_UNPACKED_BYTES:
            cause = f"a workbook may have at most {5 * MAX_UNPACKED_BYTES:,} bytes once unpacked"
            raise checks.TooLargeError(f"{path}: {cause}; save it as CSV")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        found = []
        for number, page in enumerate(pages, 1):
            if sheet is None or folded(str(sheet)) in (folded(page.title), str(number)):
                page.reset_dimensions()  # some programs state them wrongly
                first = [[*map(cell_text, row)] for row in page.iter_rows(max_row=MARGIN)]
                has_all = any({*map(folded, names)} <= {*map(folded, row)} for row in first)
                found.append((has_all, page, first))
        fitting = [one for one in found if one[0]] or found[:1]
        if len(fitting) != 1:
            shown = ", ".join(repr(page.title) for page in pages[:20])
            cause = (
                "several sheets have these columns" if fitting else f"there is no sheet {sheet!r}"
            )
            raise ValueError(f"{path}: {cause}; name one of {shown} (sheet= or --sheet)")
        _, page, first = fitting[0]
        row, places = _header(path, first, names)
        cells = [
            [_without_zeros(cell_text(one[k])) if k < len(one) else "" for k in places]
            for one in itertools.islice(page.iter_rows(min_row=row + 2), 2**20)
        ]
    yield pd.DataFrame(cells, range(row + 2, row + 2 + len(cells)), range(len(names)), dtype=object)


def _without_zeros(text: str) -> str:
    """`cell_text` writes 1.125 with a fourth decimal, which a name should not have."""
    return re.sub(r"^(\d+\.\d{3})0$", r"\1", text)
