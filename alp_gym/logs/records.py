"""A log's rows as *visits*: a job comes to a queue, and is served there or gives up."""

import datetime
import re
import unicodedata
import zoneinfo
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from alp_gym.logs import cells, stamps
from alp_gym.logs.stamps import DAY, Stamps
from alp_gym.networks.timetables.days import ORDERS
from alp_gym.support import checks, decoding
from alp_gym.support.arrays import Array, Bools, Floats, Ints
from alp_gym.support.tables import is_total

MAX_QUEUES, MAX_SERVERS, MAX_DAYS = 200, 20_000, 3_660
_TIMES, _NAMES = ("arrived", "began", "ended", "gave_up", "date"), ("queue", "server", "case")
_NO_VALUE = ("", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n")
"""In a column of times, these say that there is none."""
_CLOCK_ERROR = 2.0
"""A time that is up to so many seconds too early is put down to rounding."""
_MOST_AT_MIDNIGHT, _MOST_LEFT_OUT = 0.01, 0.5


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Which columns of a log hold what, and how to read them.

    Attributes:
        arrived, began, ended: When a job came, when its service began, and when that ended. A row
            with no time under `began` is a job that abandoned at its `ended`. A step of a case
            needs no `arrived`: it comes when the step before it ends.
        queue, server, case: Its kind of work, who served it, and the case whose step it is.
        gave_up: When it abandoned, if that has a column of its own.
        date: Its day, if the other columns have only times. A time that is earlier than the one
            before it then falls on the next day.
        missing: Texts that stand for an empty cell, such as "0:00:00".
        dates: "day first", "month first" or "year first", where a date could be read in two ways.
        zone: The place's time zone, such as "Europe/Paris". Times with a zone are turned into it,
            and for times without, it tells when the clocks change.
        sheet, encoding: A workbook's sheet, and a text file's code page.
    """

    began: str
    ended: str
    arrived: str | None = None
    queue: str | None = None
    server: str | None = None
    case: str | None = None
    gave_up: str | None = None
    date: str | None = None
    missing: Sequence[str] = ()
    dates: str | None = None
    zone: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for key in (*_TIMES, *_NAMES):
            if not isinstance(
                name := getattr(self, key), str | None if key not in ("began", "ended") else str
            ):
                raise checks.wrong(key, name, "the name of a column")
        if self.arrived is None and self.case is None:
            raise ValueError("arrived: name the column of the times at which the jobs came")
        if self.dates is not None:
            checks.one_of("dates", self.dates, ORDERS)
        if self.zone is not None and self.zone not in zoneinfo.available_timezones():
            hint = checks.suggestion(self.zone, zoneinfo.available_timezones())
            raise checks.wrong("zone", self.zone, f"a name such as Europe/Paris{hint}")
        if isinstance(self.missing, str):
            object.__setattr__(self, "missing", [self.missing])


@dataclass(frozen=True)
class Visits:
    """The rows that were kept, in the order of their arrivals. Times are seconds since 1970.

    Attributes:
        arrived, began, ended: In a time that never jumps. `began` is not a number for a job that
            gave up, and `ended` is then when it did.
        ahead: The seconds by which the local clock is ahead of that time.
        queue, server: Their numbers among `queues` and `servers`. An unknown server has −1.
        following: The queue of its case's next step, or −1.
        is_first: Whether it comes from outside.
        tick: The precision of the times, in seconds.
        rows, left_out, notes: The rows that were read, those left out by the reason, and sentences
            on what was assumed.
    """

    arrived: Floats
    began: Floats
    ended: Floats
    ahead: Array
    queue: Ints
    server: Ints
    following: Ints
    is_first: Bools
    queues: Sequence[str] = field(kw_only=True)
    servers: Sequence[str] = field(kw_only=True)
    tick: float = field(kw_only=True)
    rows: int = field(kw_only=True)
    left_out: Counter[str] = field(kw_only=True)
    notes: Sequence[str] = field(kw_only=True)

    def only(self, chosen: Any) -> "Visits":
        """Some of them."""
        return replace(
            self, **{f.name: getattr(self, f.name)[chosen] for f in fields(self) if not f.kw_only}
        )

    @property
    def served(self) -> Bools:
        """Whether each was served."""
        return np.isfinite(self.began)

    @property
    def waited_until(self) -> Floats:
        """When each stopped waiting."""
        return np.fmin(self.began, self.ended)

    @property
    def local(self) -> Floats:
        """When each came, by the local clock, in seconds since a Monday at 0:00."""
        return np.asarray(self.arrived + self.ahead + 3 * DAY)


class _Table:
    """The columns of a log as numbers, with the row of each entry.

    `respelled` has each name that was taken for an earlier one in another letter case.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout, self.left_out = path, layout, Counter[str]()
        self.names: dict[str, dict[str, int]] = {key: {} for key in ("queue", "server")}
        self.respelled: dict[str, str] = {}
        self._spellings: dict[tuple[str, str], str] = {}
        self._reader = stamps.Reader()
        self._keys = [key for key in (*_TIMES, *_NAMES) if getattr(layout, key)]
        pieces = list(self._pieces())
        if not sum(len(piece["row"]) for piece in pieces):
            raise ValueError(f"{path}: it has no row below its header")
        self.columns: dict[str, Any] = {}
        for key in list(pieces[0]):
            parts = [piece.pop(key) for piece in pieces]
            is_time = key in _TIMES
            self.columns[key] = (
                Stamps(*map(np.concatenate, zip(*parts, strict=True)))
                if is_time
                else np.concatenate(parts)
            )
        self.days = self._reader.days(layout.dates)

    def fault(self, row: int, key: str, cause: str) -> ValueError:
        return ValueError(f"{self.path}, row {row}, column {getattr(self.layout, key)!r}: {cause}")

    def _pieces(self) -> Iterator[dict[str, Any]]:
        layout = self.layout
        titles = [getattr(layout, key) for key in self._keys]
        nothing = [
            *{f(word) for word in _NO_VALUE for f in (str, str.upper, str.title)},
            "NaN",
            "NaT",
            " ",
        ]
        missing = [
            *layout.missing,
            *(f"0{text}" for text in layout.missing if re.match(r"\d:", text)),
        ]
        for piece in cells.read_columns(self.path, titles, layout.sheet, layout.encoding):
            piece = self._without_other_rows(piece.set_axis(self._keys, axis=1))
            found: dict[str, Any] = {"row": piece.index.to_numpy(np.int32)}
            for key in self._keys:
                absent = piece[key].isin(missing + nothing * (key in _TIMES)).to_numpy()
                texts = np.where(absent, "", piece[key].to_numpy(object))

                def fault(
                    place: int, cause: str, key: str = key, rows: Ints = found["row"]
                ) -> ValueError:
                    return self.fault(rows[place], key, cause)

                found[key] = (
                    self._reader.read(texts.tolist(), fault)
                    if key in _TIMES
                    else self._numbered(key, texts, fault)
                )
            yield found

    def _without_other_rows(self, piece: pd.DataFrame) -> pd.DataFrame:
        """Blank rows, the header on a further page, and totals."""
        filled = (piece != "").to_numpy()
        again = (piece["began"].isin([self.layout.began, self.layout.began.title()])).to_numpy()
        totals = np.zeros(len(piece), bool)
        for key in {self._keys[0], "queue"} & {*self._keys}:
            values = piece[key].to_numpy(object)
            words = {
                text
                for text in {*values[-3:], *(pd.unique(values) if key == "queue" else ())}
                if text.strip() and is_total(text.strip())
            }
            totals |= piece[key].isin(words).to_numpy() & (~filled.all(axis=1) | (key != "queue"))
        self.left_out.update(
            {"repeat the header": int(again.sum()), "are totals": int(totals.sum())}
        )
        return piece[filled.any(axis=1) & ~again & ~totals]

    def _numbered(self, key: str, texts: Array, fault: stamps.Fault) -> Array:
        """A number for each name, or −1 for none. A case gets a hash, since cases may be
        millions."""
        codes, distinct = pd.factorize(texts)
        names = [
            (name if name.isascii() else decoding.tidy(name)).strip().strip("\0")
            for name in distinct
        ]
        for code, name in enumerate(names):
            if "+" in name and re.fullmatch(r"\d([.,]\d+)?E\+\d\d", name):
                cause = (
                    f"the spreadsheet has rounded a long number to {name}; format the column as "
                    f"text"
                )
                raise fault(int(np.argmax(codes == code)), cause)
        if key == "case":
            hashes = pd.util.hash_array(np.array(names, object)) >> np.uint64(1)
            return np.where(np.array(names, object) == "", -1, hashes.astype(np.int64))[codes]
        known, most = self.names[key], MAX_QUEUES if key == "queue" else MAX_SERVERS
        names = [self._first_spelling(key, name) for name in names]
        numbers = [known.setdefault(name, len(known)) if name else -1 for name in names]
        if len(known) > most:
            raise checks.TooLargeError(
                f"{key}: its column has over {most:,} names, which is the limit"
            )
        return np.array(numbers, np.int32)[codes]

    def _first_spelling(self, key: str, name: str) -> str:
        folded = unicodedata.normalize("NFKC", name).casefold()
        if (first := self._spellings.setdefault((key, folded), name)) != name:
            self.respelled[name] = first
        return first


def _timeline(table: _Table, notes: list[str]) -> tuple[dict[str, Floats], Array]:
    """The times of each column in a time that never jumps, and how far the local clock is ahead."""
    layout, rows, found = table.layout, table.columns["row"], dict[str, Floats]()
    day = (
        table.days[table.columns.pop("date").dates] * DAY
        if layout.date
        else np.full(len(rows), np.nan)
    )
    before, ahead, zoned = day.copy(), np.full(len(rows), np.nan, np.float32), set[bool]()
    for key in (key for key in _TIMES[:-1] if getattr(layout, key)):
        dates, seconds, offsets = table.columns.pop(key)
        has_time = np.isfinite(seconds)
        _require_times(table, key, dates, seconds)
        times = table.days[dates] * DAY + np.nan_to_num(seconds)
        if (alone := has_time & (dates < 0)).any():
            if not layout.date and np.isnan(before[alone]).any():
                cause = "it has a time and no date; name the column of the dates (date= or --date)"
                raise table.fault(rows[alone & np.isnan(before)][0], key, cause)
            beside = before // DAY * DAY + seconds
            beside += DAY * (beside < before - DAY / 2) * bool(found)
            times[alone] = beside[alone]
        before = np.where(np.isfinite(times) & (key != "ended"), times, before)
        zoned |= set(np.unique(np.isfinite(offsets[has_time])).tolist())
        if len(zoned) > 1:
            place = (
                np.argmax(has_time & np.isnan(offsets))
                if np.isnan(offsets[has_time]).any()
                else has_time.argmax()
            )
            raise table.fault(rows[place], key, "some times have a zone and some have none")
        if layout.zone and True not in zoned:
            offsets = _offsets(layout.zone, times, is_local=True)
        found[key] = times - np.nan_to_num(offsets)
        offsets = _offsets(layout.zone, found[key], is_local=False) if layout.zone else offsets
        ahead = np.where(np.isnan(ahead) & np.isfinite(times), offsets, ahead).astype(np.float32)
    used = np.unique(ahead[np.isfinite(ahead)])
    if len(used) and np.ptp(used) > 3600 and not layout.zone:
        raise ValueError("zone: the times are in several zones; name the one of the place itself")
    if used.tolist() == [0] and not layout.zone:
        notes.append(
            "The times are in UTC, and so are the schedules. For local time, name the zone."
        )
    return found, np.nan_to_num(ahead)


def _require_times(table: _Table, key: str, dates: Ints, seconds: Floats) -> None:
    """A spreadsheet writes midnight as a bare date, and many programs write "no time" as
    midnight."""
    given, rows = np.isfinite(seconds) | (dates >= 0), table.columns["row"]
    midnight = given & ~(seconds > 0)
    if (
        midnight.sum() > max(_MOST_AT_MIDNIGHT * given.sum(), 2)
        and not (seconds[seconds > 0] % 900 == 0).all()
    ):
        cause = (
            f"{midnight.sum():,} times are at midnight exactly; if that stands for no time, say so"
        )
        raise table.fault(rows[midnight][0], key, f"{cause} (missing= or --missing)")
    if given.any() and not (seconds > 0).any():
        raise table.fault(rows[given][0], key, "it has dates, and no times of day")


def _offsets(zone: str, times: Floats, is_local: bool) -> Floats:
    """Those of a zone at some times. Of a local time that occurs twice, the first is taken."""
    codes, quarters = pd.factorize(times // 900)
    place, start = (
        zoneinfo.ZoneInfo(zone),
        datetime.datetime(1970, 1, 1, tzinfo=zoneinfo.ZoneInfo(zone)),
    )
    moments = (start + datetime.timedelta(seconds=900 * quarter) for quarter in quarters)
    found = [
        (m if is_local else place.fromutc(m)).utcoffset() or datetime.timedelta() for m in moments
    ]
    return np.array([*(offset.total_seconds() for offset in found), np.nan])[codes]


def read_visits(path: Path, layout: Layout) -> Visits:
    """The visits in a log."""
    table, notes = _Table(path, layout), list[str]()
    if table.respelled:
        name, first = next(iter(table.respelled.items()))
        notes.append(
            f"Names that differ only in letter case count as one, as {name!r} and {first!r}."
        )
    times, ahead = _timeline(table, notes)
    count, began, ended = len(ahead), times["began"], times["ended"]
    if layout.gave_up:
        ended = np.where(np.isnan(began), times["gave_up"], ended)
    arrived = times.get("arrived", np.fmin(began, ended))
    queue, server, case = (
        table.columns.get(key, np.full(count, 0 if key == "queue" else -1)) for key in _NAMES
    )
    tick, kept = _tick(arrived, ended), np.ones(count, bool)
    slack = max(_CLOCK_ERROR, tick)
    reasons = {
        "have no time of arrival": np.isnan(arrived),
        "have no end": np.isnan(ended),
        "have no queue": queue < 0,
        "have no case": (case < 0) & bool(layout.case),
        "were served, and have no server": np.isfinite(began) & (server < 0) & bool(layout.server),
        "begin before they arrive": began < arrived - slack,
        "end before they begin": ended < np.fmax(began, arrived) - slack,
    }
    middle = np.nanmedian(arrived) if np.isfinite(arrived).any() else 0.0
    reasons["are years away from the others"] = (
        np.fmax(abs(arrived - middle), abs(ended - middle)) > MAX_DAYS / 2 * DAY
    )
    rows = count + table.left_out.total()
    for reason, holds in reasons.items():
        table.left_out[reason], kept = int((holds & kept).sum()), kept & ~holds
    if kept.sum() < _MOST_LEFT_OUT * count:
        reason, number = table.left_out.most_common(1)[0]
        raise ValueError(
            f"{path}: {number:,} of its {rows:,} rows {reason}; are the columns named rightly?"
        )
    if early := int((kept & (began < arrived)).sum()):
        notes.append(
            f"{early:,} services begin up to {slack:g} s before the job came, and count as no wait."
        )
    if tick >= 60 and np.nanmedian(ended - began) < 10 * tick:
        notes.append(
            "The times are in whole minutes, as a spreadsheet may save them, so short waits are "
            "lost."
        )
    began = np.maximum(began, arrived)
    visits = Visits(
        *(arrived, began, np.fmax(ended, np.fmax(began, arrived)), ahead, queue, server),
        *(np.full(count, -1, np.int32), np.ones(count, bool)),
        queues=list(table.names["queue"]) or ["jobs"],
        servers=list(table.names["server"]),
        tick=tick,
        rows=rows,
        left_out=+table.left_out,
        notes=notes,
    ).only(kept)
    if layout.case:
        visits = _as_steps(visits, case[kept], layout.arrived is None, notes)
    return visits.only(np.argsort(visits.arrived, kind="stable"))


def _tick(*columns: Floats) -> float:
    some = np.concatenate(
        [times[np.isfinite(times)][:: 1 + len(times) // 10_000] for times in columns]
    )
    return next((tick for tick in (60.0, 1.0) if (some % tick == 0).all()), 0.001)


def _as_steps(visits: Visits, cases: Ints, infers_arrivals: bool, notes: list[str]) -> Visits:
    """The visits with their routes. A step comes when the one before it ends."""
    order = np.lexsort([visits.ended, visits.waited_until, cases])
    visits, cases = visits.only(order), cases[order]
    is_first, before = np.append(True, cases[1:] != cases[:-1]), np.roll(visits.ended, 1)
    following = np.where(np.roll(is_first, -1), -1, np.roll(visits.queue, -1))
    if overlapping := int((~is_first & (visits.waited_until < before - visits.tick)).sum()):
        notes.append(f"{overlapping:,} steps overlap the one before. The model takes them in turn.")
    notes.append("A case that the end of the log cuts short counts as done after its last step.")
    if infers_arrivals:
        notes.append(
            "A step comes when the one before it ends, and a case's first step has no wait."
        )
        visits = replace(
            visits, arrived=np.where(is_first, visits.arrived, np.minimum(before, visits.arrived))
        )
    return replace(visits, following=following, is_first=is_first)
