"""Dates and times in the cells of a log, as numbers.

A cell has a date, a time of day, or both, and perhaps a zone. Millions of cells have few distinct
dates and times, so each cell is only cut in three, and each distinct piece is read once. The order
of day and month is settled last, from all the dates together.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from alp_gym.networks.timetables.days import ORDERS, date_in, likely_readings, zone_offset
from alp_gym.support.arrays import Array, Floats, Ints

DAY = 86_400
_EPOCH, _SERIAL_ZERO = datetime.date(1970, 1, 1), datetime.date(1899, 12, 30)
_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d|60))?")
_REST = re.compile(
    r"([.,]\d+)? ?(?:([ap])\.? ?m\.?)? ?(z|utc|gmt|(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?)?"
)
_SERIAL = re.compile(r"([2-7]\d{4})?(?:^0)?([.,]\d+)?")
"""A spreadsheet's count of days from 1954 to 2119, or its fraction of a day alone."""
_UNIX = re.compile(r"(\d{9,10})(\d{3}|[.,]\d+)?")
_DIGITS_ONLY = {6: r"(\d\d)(\d\d)(\d\d)", 8: r"((?:19|20)\d\d)(\d\d)(\d\d)"}

Fault = Callable[[int, str], ValueError]
"""Makes the error for the cell at a position, from its cause."""


class Stamps(NamedTuple):
    """The cells of one column.

    Attributes:
        dates: The number of each one's date among those that the `Reader` has met, or −1.
        seconds: Its time of day, or not a number.
        offsets: The seconds by which its zone is ahead of UTC, or not a number.
    """

    dates: Ints
    seconds: Floats
    offsets: Array


def _cut(cell: str) -> tuple[str, str, str]:
    """The date, the clock, and what follows that."""
    colon = cell.find(":")
    if colon < 0:
        return _from_number(cell)
    start = colon - 2 if cell[colon - 2 : colon].isdecimal() else colon - 1
    end = colon + 6 if cell[colon + 3 : colon + 4] == ":" else colon + 3
    return cell[:start], cell[start:end], cell[end:]


def _from_number(cell: str) -> tuple[str, str, str]:
    """The same for a cell with no clock: a spreadsheet's number, Unix time, or else a date."""
    cell = cell.strip()
    if unix := _UNIX.fullmatch(cell):
        (days, seconds), zone = divmod(int(unix[1]), DAY), "z"
        date, fraction = _EPOCH + datetime.timedelta(days), f".{(unix[2] or '0').lstrip('.,')}"
    elif cell and (serial := _SERIAL.fullmatch(cell)):
        thousandths = round(float("0" + (serial[2] or "").replace(",", ".")) * DAY * 1000)
        seconds, fraction, zone = thousandths // 1000, f".{thousandths % 1000:03}", ""
        date = _SERIAL_ZERO + datetime.timedelta(int(serial[1] or 0))
    else:
        return cell, "", ""
    clock = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if date == _SERIAL_ZERO else date.isoformat(), clock, fraction + zone


def _distinct(texts: Sequence[str]) -> tuple[Ints, list[str]]:
    codes, found = pd.factorize(np.array(texts, object))
    return codes, [" ".join(text.casefold().split()) for text in found]


class Reader:
    """Reads the cells of all a log's columns of time."""

    def __init__(self) -> None:
        self._dates: dict[str, int] = {}
        self._faults: dict[str, ValueError] = {}

    def read(self, cells: Sequence[str], fault: Fault) -> Stamps:
        """Those of some cells. One that is empty has neither a date nor a time."""

        def refuse(codes: Ints, code: int, why: str = "") -> ValueError:
            place = int(np.argmax(codes == code))
            example = "expected a time such as 2025-03-31 14:05:09"
            return fault(place, f"{example}, got {cells[place][:60]!r}{why}")

        pieces = zip(*map(_cut, cells), strict=True) if len(cells) else ((), (), ())
        (by_date, dates), (by_clock, clocks), (by_rest, rests) = map(_distinct, pieces)
        numbers = []
        for code, date in enumerate(re.sub(r"(?<=\d)t$|[ ,]+(at)?$|^'", "", one) for one in dates):
            if date and date not in self._dates:
                self._dates[date], self._faults[date] = len(self._dates), refuse(by_date, code)
                if not any(_date(date, order) for order in ORDERS):
                    raise self._faults[date]
            numbers.append(self._dates.get(date, -1))
        times = np.full((len(clocks), 3), np.nan)
        for code, clock in enumerate(clocks):
            if found := _CLOCK.fullmatch(clock):
                times[code] = int(found[1]), 60 * int(found[2]) + int(found[3] or 0), bool(found[3])
            if clock and not (found and times[code, 0] < 48):
                raise refuse(by_clock, code)
        more = np.full((len(rests), 3), np.nan)
        for code, rest in enumerate(rests):
            if not (found := _REST.fullmatch(rest)):
                raise refuse(by_rest, code, "; a zone is written as Z or +01:00")
            half, zone = {"a": 0, "p": 12}.get(found[2], np.nan), zone_offset(found[3] or "")
            fraction = float(found[1].replace(",", ".")) if found[1] else np.nan
            more[code] = fraction, half, np.nan if zone is None else zone
        (hours, within, has_seconds), (fractions, halves, offsets) = (
            times[by_clock].T,
            more[by_rest].T,
        )
        if (cut_off := np.isfinite(fractions) & (has_seconds == 0)).any():
            raise refuse(
                cut_off, True, "; the spreadsheet has cut off its hour, so format the column"
            )
        if (impossible := np.isfinite(halves) & (hours > 12)).any():
            raise refuse(impossible, True)
        hours = np.where(np.isfinite(halves), hours % 12 + halves, hours)
        seconds = 3600 * hours + within + np.nan_to_num(fractions)
        return Stamps(np.array(numbers, np.int32)[by_date], seconds, offsets.astype(np.float32))

    def days(self, order: str | None) -> Floats:
        """The days since 1970 of each date that was met, and last not a number, for the date −1."""
        texts = list(self._dates)
        readings = {
            name: {t: _date(t, name) for t in texts} for name in ([order] if order else ORDERS)
        }
        best = max(readings.values(), key=lambda dates: sum(map(bool, dates.values())))
        for text in (text for text in texts if best[text] is None):
            raise ValueError(f"{self._faults[text]}, whose date is not in the form of the others")
        sound: dict[str, dict[str, datetime.date]] = {}
        for name, read in readings.items():
            if all(read.values()) and read not in sound.values():
                sound[name] = {text: date for text, date in read.items() if date}
        (name, dates), *others = (
            likely_readings(sound, texts).items() if len(sound) > 1 else sound.items()
        )
        for other, theirs in others:
            text = next(text for text in texts if dates[text] != theirs[text])
            raise ValueError(
                f"dates: {text!r} could be {dates[text]:%d %B %Y} or {theirs[text]:%d %B %Y}; "
                f"say which, with {name!r} or {other!r}"
            )
        return np.array([*((dates[text] - _EPOCH).days for text in texts), np.nan])


def _date(text: str, order: str) -> datetime.date | None:
    """As in a table of demand, but it must have a year, and may be six or eight digits alone."""
    if text.isdecimal():
        digits = re.fullmatch(_DIGITS_ONLY.get(len(text), "$^"), text)
        if digits and order != "year first" and len(text) == 6 and int(digits[1]) > 31:
            return None
        return date_in("-".join(digits.groups()), order) if digits else None
    has_year = len(re.findall(r"\d+", text)) > 2 - bool(re.search("[a-z]", text))
    return date_in(text, order) if has_year else None
