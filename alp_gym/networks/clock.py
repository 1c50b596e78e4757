"""Times since the start of the schedules, read and written as on a clock."""

import math

from alp_gym.networks.units import SECONDS, to_time
from alp_gym.support import checks

DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def read_moment(text: str, unit: str | None, label: str) -> float:
    """The time, from a number or from text such as 9:30 or 2 pm. An error begins with `label`."""
    return checks.number(label, to_time(text, unit, label, "time of day"), 0)


def moment(time: float, unit: str | None) -> str:
    """A time since the start of the schedules. With a unit, it is written as a file may have it."""
    if unit is None:
        return f"{time:g}"
    seconds = time * SECONDS[unit]
    if abs(seconds - round(seconds)) > 1e-6:
        return f"{time:g} {unit}"
    days, rest = divmod(round(seconds), SECONDS["day"])
    clock = f"{rest // 3600}:{rest // 60 % 60:02}" + f":{rest % 60:02}" * (rest % 60 > 0)
    return f"{days} day{'s' * (days > 1)} {clock}" if days else clock


def exact_moment(time: float, unit: str | None, cycle: float = 0.0) -> str:
    """A `weekly_moment` that reads back as the very same number."""
    text = weekly_moment(time, unit, cycle)
    return text if read_moment(text, unit, "") == time else repr(time)


def weekly_moment(time: float, unit: str | None, cycle: float) -> str:
    """A `moment` within a cycle, which has its weekday if the cycle is a week."""
    if unit is None or not math.isclose(cycle * SECONDS[unit], SECONDS["week"]):
        return moment(time, unit)
    day, rest = divmod(round(time * SECONDS[unit]), SECONDS["day"])
    return f"{DAYS[int(day) % 7]} {moment(rest, 's')}"


def span_in_words(begins: float, ends: float, unit: str | None) -> str:
    """A stretch of time, which may have no end."""
    until = "on" if math.isinf(ends) else f"to {moment(ends, unit)}"
    return f"from {moment(begins, unit)} {until}"
