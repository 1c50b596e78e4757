"""The day of each row, from its date or its weekday, and what the rows' time zones imply."""

import datetime
import itertools
import re
from collections.abc import Sequence
from contextlib import suppress

from alp_gym.networks.timetables.frame import DAY, HOUR, Frame
from alp_gym.networks.timetables.stamps import When
from alp_gym.support.sheets import Row
from alp_gym.support.tables import Table

ORDERS = {"day first": "%d %m {}", "month first": "%m %d {}", "year first": "{} %m %d"}
"""The format of a date in numbers, in which the year's own format is still to be filled in."""
_LEAP_YEAR = 2000
"""Stands in for a year that is left out."""
_LEAST_DAYS_IN_A_ZONE = 30
"""Summer time changes the zone less often than this."""

Dates = dict[str, datetime.date]


def read_dates(
    table: Table, moments: Sequence[tuple[Row, When]], order: str | None, frame: Frame
) -> Dates:
    """The date that each text stands for. All are read in one order of day, month and year."""
    rows = {when.date: row for row, when in reversed(moments) if when.date}
    texts = list(reversed(rows))
    daily = frame.divides(DAY) and any(when.time for _, when in moments)
    readings = {name: {text: date_in(text, name) for text in texts} for name in ORDERS}
    if order:
        readings = {order: readings[order]}
    best = max(readings.values(), key=lambda dates: sum(map(bool, dates.values())))
    for text in texts:
        if best[text] is None:
            cause = f"expected a date in the form of the others, got {text!r}"
            raise table.fault(rows[text], f"{cause}; a date such as 2025-03-31 is always read")
        if not daily and not _has_year(text):
            cause = f"the date {text!r} has no year, so its weekday is unknown; add the year"
            raise table.fault(rows[text], cause)
    sound: dict[str, Dates] = {}
    for name, dates in readings.items():
        if all(dates.values()) and dates not in sound.values():
            sound[name] = {text: date for text, date in dates.items() if date}
    sound = likely_readings(_with_right_weekdays(table, moments, sound), texts)
    name, *others = sorted(sound, key=lambda name: _stride(sound[name]))
    if others and not daily:
        text = next(text for text in texts if sound[name][text] != sound[others[0]][text])
        one, other = (f"{sound[key][text]:%d %B %Y}".lstrip("0") for key in (name, others[0]))
        doubt = f"the date {text!r} could be {one} or {other}"
        advice = f"give dates: {name} or dates: {others[0]} beside file"
        if not _stride(sound[name]) <= 7 < _stride(sound[others[0]]):
            raise table.fault(rows[text], f"{doubt}; {advice}")
        taken = "It is read as the former, since the days then follow one another"
        table.warn(rows[text], f"{doubt}. {taken}; to state it, {advice}")
    return sound[name]


def _has_year(text: str) -> bool:
    return len(re.findall(r"\d+|[a-z]{3,}", text)) > 2 or text.isdecimal()


def date_in(text: str, order: str) -> datetime.date | None:
    """A date in this order, if it is one. One that shows its own order is read in that."""
    with suppress(ValueError, OverflowError):
        if re.search("[a-z]", text) or text.isdecimal():
            from dateutil import parser

            default = datetime.datetime(_LEAP_YEAR, 1, 1)
            return parser.parse(text, default=default).date()
        numbers = re.findall(r"\d+", text)
        if len(numbers) == 2:
            numbers.append(str(_LEAP_YEAR))
        form = ORDERS["year first" if len(numbers[0]) == 4 else order]
        year = "%Y" if max(map(len, numbers)) == 4 else "%y"
        return datetime.datetime.strptime(" ".join(numbers), form.format(year)).date()
    return None


def _with_right_weekdays(
    table: Table, moments: Sequence[tuple[Row, When]], readings: dict[str, Dates]
) -> dict[str, Dates]:
    """The readings that agree with the weekdays which the table gives beside its dates."""
    for row, when in moments:
        if when.weekdays and when.date and _has_year(when.date):
            readings = {
                name: dates
                for name, dates in readings.items()
                if dates[when.date].weekday() in when.weekdays
            }
            if not readings:
                raise table.fault(row, f"the date {when.date!r} does not fall on the row's weekday")
    return readings


def likely_readings(readings: dict[str, Dates], texts: list[str]) -> dict[str, Dates]:
    """The readings but for those that nobody means.

    With points the day comes first, unless another order brings the days closer. A year of two
    digits comes first only if nothing else fits, or if the rows would otherwise be years apart.
    """
    near = {name: dates for name, dates in readings.items() if _stride(dates) < 360} or readings
    closest = min(near, key=lambda name: _stride(near[name]))
    if closest == "day first" and all("." in text for text in texts):
        return {"day first": near["day first"]}
    return {name: dates for name, dates in near.items() if name != "year first"} or near


def _stride(dates: Dates) -> int:
    """The median number of days from one date to the next."""
    gaps = sorted((b - a).days for a, b in itertools.pairwise(sorted(set(dates.values()))))
    return gaps[(len(gaps) - 1) // 2] if gaps else 0


def check_zones(table: Table, zones: Sequence[tuple[int, str, Row]]) -> None:
    """Times are read by the clock that is written, so refuse the clocks of several places.

    `zones` has the day and the zone of each row, in the order of time.
    """
    changed = None
    for (_, before, _), (day, zone, row) in itertools.pairwise(zones):
        if zone == before or (shift := _shift(before, zone)) == 0:
            continue
        too_soon = changed is not None and 0 < day - changed < _LEAST_DAYS_IN_A_ZONE
        if too_soon or (shift or 0) > HOUR or not (zone and before):
            cause = f"its time zone is {zone.upper() or 'not given'}"
            other = f"that of the time before it is {before.upper() or 'not given'}"
            raise table.fault(row, f"{cause}, and {other}; give all the times in local time")
        changed = day
    if all(zone_offset(zone) == 0 for _, zone, _ in zones):
        table.warn(
            zones[0][2],
            "the times are in UTC, and are read by that clock. If the network's other times are "
            "local, convert these; if not, write them without a zone",
        )


def zone_offset(zone: str) -> int | None:
    """The seconds by which a zone is ahead of UTC, if it shows them."""
    if found := re.match(r"(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?", zone):
        return int(f"{found[1]}1") * (HOUR * int(found[2]) + 60 * int(found[3] or 0))
    return 0 if zone in ("z", "utc", "gmt") else None


def _shift(zone: str, other: str) -> int | None:
    """The seconds between two zones, if both show their offsets."""
    first, second = zone_offset(zone), zone_offset(other)
    return None if first is None or second is None else abs(first - second)
