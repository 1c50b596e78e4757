"""Times and rates with a unit, as people write them: 10 min, 1 h 30 min, 0:04:30, 4.5/h, Mon 08:00.

A stored network holds plain numbers in its own `unit`. `written.py` converts them with this module.
"""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from alp_gym.support import checks
from alp_gym.support.numerals import parse_number

SECONDS: dict[str, float] = {
    "ms": 0.001,
    "s": 1,
    "min": 60,
    "h": 3600,
    "day": 86_400,
    "week": 604_800,
}
"""Each unit in the form in which it is stored, with its length."""
SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "ms": "ms msec msecs millisecond milliseconds",
        "s": "s sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "day": "d day days",
        "week": "w wk wks week weeks",
    }.items()
    for spelling in spellings.split()
}

WEEKDAYS = {
    spelling: number
    for number, spellings in enumerate(
        [
            "mon monday",
            "tue tues tuesday",
            "wed weds wednesday",
            "thu thur thurs thursday",
            "fri friday",
            "sat saturday",
            "sun sunday",
        ]
    )
    for spelling in spellings.split()
}
"""The days from the start of a week, which is Monday at 00:00."""

Dimension = Literal["time", "time of day", "rate", "cost per time", "cost per event"]
"""What a number measures. A time of day counts from the start of a schedule."""

_LONGEST = 200
_EXACT_SECONDS = {unit: Fraction(str(length)) for unit, length in SECONDS.items()}
_NAMED_TIMES = {"midnight": "0:00", "noon": "12:00"}
_WEEKDAY = re.compile(rf"({'|'.join(WEEKDAYS)})\b\.?,? ?(.*)")
_WORD = r"[^\W\d_]+"
_HAS_UNIT = re.compile(rf"\d:\d|\d.*?(?<![^\W\d_]){_WORD}\.?$")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_TWELVE_HOURS = re.compile(r"(0?[1-9]|1[0-2])((?:[:.]\d\d){0,2}) ?([ap])(?:\.? ?m\.?)?")
_PER = re.compile(rf"(.+?) ?(?:/ ?|per (\d[\d.,]*)? ?)({_WORD})\.?")
_TERM = re.compile(rf"([+-]?[\d.,][\d.,/ '’_]*(?:e[+-]?\d+)?) ?({_WORD})\.?,? ?")
_EXAMPLES: dict[Dimension, str] = {
    "time": "a time such as 10 min",
    "time of day": "a time such as 8 h or 08:00, or with a weekday Mon 08:00",
    "rate": "a rate such as 4.5/h, or a mean time such as 10 min",
    "cost per time": "a cost per unit of time such as 30/h",
}


class Amount(NamedTuple):
    """A number of seconds, or a number per second, and the unit in which it was written."""

    value: Fraction
    unit: str
    is_time: bool

    def exactly_in(self, unit: str) -> Fraction:
        """The plain number, where `unit` is the unit of time."""
        length = _EXACT_SECONDS[unit]
        exact = self.value / length if self.is_time else self.value * length
        most = Fraction(10**300)  # the checks refuse such sizes
        return max(min(exact, most), -most)

    def in_unit(self, unit: str) -> float:
        """The same, rounded to a float."""
        return float(self.exactly_in(unit))


def unit_named(word: Any) -> str:
    """A unit as it is stored, from any of its spellings."""
    spelling = word.strip().casefold().removesuffix(".") if isinstance(word, str) else ""
    if spelling == "m":
        raise ValueError("the unit 'm' could be minutes or months; write min")
    if spelling not in SPELLINGS:
        got = repr(word[:60]) if isinstance(word, str) else f"a {type(word).__name__}"
        raise ValueError(f"expected one of the units {', '.join(SECONDS)}, got {got}")
    return SPELLINGS[spelling]


def has_unit(value: Any) -> bool:
    """Whether a value is text that is meant as a number with a unit, or as a clock time."""
    if not isinstance(value, str) or len(value) > _LONGEST:
        return False
    text = value.strip().casefold()
    return bool(_HAS_UNIT.search(text) or _WEEKDAY.match(text) or text in _NAMED_TIMES)


def names_weekday(value: Any) -> bool:
    """Whether a value is text such as Mon 08:00."""
    return isinstance(value, str) and bool(_WEEKDAY.match(value.strip().casefold()))


def parse_amount(written: str, dimension: Dimension) -> Amount:
    """The time or the rate that some text with a unit stands for, or a `ValueError`."""
    text = " ".join(written.casefold().split())
    per = _PER.fullmatch(text)
    if per and dimension in ("rate", "cost per time"):
        unit = unit_named(per[3])
        if length := Fraction(parse_number(per[2] or "1")) * _EXACT_SECONDS[unit]:
            return Amount(Fraction(parse_number(per[1])) / length, unit, is_time=False)
    elif not per and dimension == "rate" and "/" in text:
        raise ValueError(
            f"{written!r} could be a rate or a mean time; write it as in 3 per 10 min, or 0.3 min"
        )
    elif not per and dimension != "cost per time" and (time := _time(text, dimension)):
        if dimension != "rate":
            return time
        if time.value > 0:
            return Amount(1 / time.value, time.unit, is_time=False)
        raise ValueError(f"expected a mean time above 0, got {written!r}")
    raise ValueError(f"expected {_EXAMPLES[dimension]}, got {written!r}")


def _time(text: str, dimension: Dimension) -> Amount | None:
    """A sum of terms such as 1 day 8 h, of which the last may be a clock time."""
    seconds, units = Fraction(0), []
    if dimension == "time of day":
        if weekday := _WEEKDAY.fullmatch(text):
            seconds += WEEKDAYS[weekday[1]] * _EXACT_SECONDS["day"]
            text = weekday[2] or "midnight"
        text = _NAMED_TIMES.get(text, text)
        if twelve := _TWELVE_HOURS.fullmatch(text):
            hour = int(twelve[1]) % 12 + 12 * (twelve[3] == "p")
            text = f"{hour}{twelve[2].replace('.', ':') or ':00'}"
    while term := _TERM.match(text):
        units.append(unit_named(term[2]))
        if (number := parse_number(term[1])) < 0 or term[1].startswith("-"):
            return None
        seconds += Fraction(str(number)) * _EXACT_SECONDS[units[-1]]
        text = text[term.end() :]
    if clock := _CLOCK.fullmatch(text):
        if clock[3] is None and dimension != "time of day":
            raise ValueError(
                f"{text!r} could be hours and minutes, or minutes and seconds; "
                f"write {text}:00 or 0:{text:0>5}"
            )
        seconds += 3600 * int(clock[1]) + 60 * int(clock[2])
        seconds += Fraction((clock[3] or "0").replace(",", "."))
        units.append("h")
    elif text or not units:
        return None
    return Amount(seconds, units[0], is_time=True)


def to_time(value: Any, unit: str | None, label: str, dimension: Dimension = "time") -> float:
    """A time as a plain number in a network's `unit`, from a number or from text such as "8 h".

    An error begins with `label`.
    """
    if not isinstance(value, str):
        return checks.number(label, value)
    try:
        if not has_unit(value):
            return parse_number(value)
        amount = parse_amount(value, dimension)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    if unit is None:
        raise ValueError(
            f"{label}: {value!r} has a unit, and the network has none; give a plain number, or "
            "set the network's key unit"
        )
    return amount.in_unit(unit)


def suited_unit(times: Iterable[float], unit: str | None) -> tuple[str | None, float]:
    """The largest unit, up to `unit`, of which the longest time is at least one; and the factor
    from `unit` to it."""
    longest = max(filter(math.isfinite, times), default=0.0)
    for shown in reversed(SECONDS) if unit and longest > 0 else ():
        factor = SECONDS[unit or shown] / SECONDS[shown]
        if factor >= 1 and (longest * factor >= 1 - 1e-9 or shown == "ms"):
            return shown, factor
    return unit, 1.0


def _rounded(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):.6g}"


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-9 * number


def time_in_words(time: float, unit: str | None, digits: int = 6, up_to: str | None = None) -> str:
    """A time in the network's unit or, if it is below one of those, in a smaller unit. With
    `up_to`, it is in the largest unit, up to that one, of which it is a whole number."""
    if unit is None:
        return _rounded(time, digits)
    seconds = time * SECONDS[unit]
    fitting = [
        name for name, size in SECONDS.items() if size <= min(seconds * (1 + 1e-9), SECONDS[unit])
    ]
    if up_to:
        sizes = [(name, size) for name, size in SECONDS.items() if 60 <= size <= SECONDS[up_to]]
        fitting = [name for name, size in sizes if _is_whole(seconds / size)] or fitting
    shown = fitting[-1] if fitting else "ms" if unit == "ms" else "s"
    number = _rounded(seconds / SECONDS[shown], digits)
    return f"{number} {shown}" + "s" * (shown in ("day", "week") and number != "1")
