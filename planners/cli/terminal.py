"""What the commands print: tables and JSON on standard output, progress on standard error."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from alp_gym.support.formats import strict_json
from alp_gym.support.text import printable
from planners.cli.warming import Warming, attended_compiling
from planners.reporting.sections import Section

_PIPE_WIDTH = 160


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH, highlight=False)


def print_lines(*lines: str) -> None:
    """Print plain text, in which nothing is read as markup."""
    for line in lines:
        sys.stdout.write(printable(line) + "\n")


def print_json(content: object) -> None:
    """Print plain values as JSON."""
    sys.stdout.write(strict_json(content))


def print_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table.

    Args:
        rows: The header, and then the other rows.
        text_columns: How many columns are aligned left. The rest hold numbers.
    """
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i, title in enumerate(rows[0]):
        table.add_column(
            Text(title), justify="left" if i < text_columns else "right", overflow="fold"
        )
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console().print(table)


def print_sections(sections: Sequence[Section]) -> None:
    """Print the parts of a report, without its figures."""
    for section in sections:
        print_lines("", f"{section.title}:", *filter(None, [section.note]))
        for part in section.parts:
            print_lines(
                *filter(None, [part.heading]), *(f"  {term}: {words}" for term, words in part.terms)
            )
            if part.rows:
                print_table(part.rows, part.text_columns)
            print_lines(*part.notes)


@contextmanager
def progress() -> Iterator[Warming]:
    """Show the library's log on standard error: as one changing line on a terminal."""
    console = Console(stderr=True)

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if console.is_terminal:
                status.update(Text(printable(record.getMessage())))
            else:
                sys.stderr.write(printable(record.getMessage()) + "\n")

    handler = Handler()
    loggers = [logging.getLogger(name) for name in ("alp_gym", "planners")]
    with console.status("Starting") as status, attended_compiling() as warming:
        for logger in loggers:
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
        try:
            yield warming
        finally:
            for logger in loggers:
                logger.removeHandler(handler)
                logger.setLevel(logging.NOTSET)
