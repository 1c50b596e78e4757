"""The table of a policy's waits, service levels and throughputs."""

import math

from alp_gym.evaluation.results import TAIL, Evaluation, Waits, all_waits, waits_name
from alp_gym.evaluation.table import marked
from alp_gym.networks.units import suited_unit, time_in_words
from alp_gym.support.text import shorten

_LEVELS, _LEVELS_WITH_TARGETS = (80, 95), (95, TAIL)
"""The percentiles that are shown. More would not fit a terminal."""
_NAME_WIDTH = 40
_MISSING = "-"


def waits_table(result: Evaluation) -> list[list[str]]:
    """A header, a row for each queue, due date and end to end; or no rows if there are no waits.

    With a network's unit, the header names that of the waits and that of the throughput.
    """
    if result.end_to_end is None:
        return []
    rows = all_waits(result)
    unit, factor = suited_unit((waits.mean for _, waits in rows), result.unit)
    has_targets = any(waits.target is not None for _, waits in rows)
    levels = _LEVELS_WITH_TARGETS if has_targets else _LEVELS
    some_left = any(waits.left for _, waits in rows)
    table = [
        [
            "wait at",
            f"mean ({unit})" if unit else "mean",
            *(f"{level}th pct" for level in levels),
            *["within target"] * has_targets,
            f"served/{result.unit}" if unit else "throughput",
            *["left"] * some_left,
        ]
    ]
    for name, waits in rows:
        times = [(waits.mean, waits.mean_half_width)]
        times += [(waits.percentiles[p], waits.percentile_half_widths[p]) for p in levels]
        table.append(
            [
                marked(shorten(name or "end to end", _NAME_WIDTH), result, waits_name(name)),
                *(_figure(time * factor, error * factor) for time, error in times),
                *[_service_level(waits, result.unit)] * has_targets,
                _figure(waits.throughput, waits.throughput_half_width),
                *[_figure(waits.left, waits.left_half_width)] * some_left,
            ]
        )
    return table


def note_on_those_left(result: Evaluation) -> list[str]:
    """What the column "left" means, if the table has it."""
    note = (
        "Left: the jobs whose wait is not over when the horizon ends. Each counts with its wait so "
        "far, so the true waits are longer. For the target, it is followed beyond the horizon."
    )
    return [note] * any(waits.left for _, waits in all_waits(result))


def _service_level(waits: Waits, unit: str | None) -> str:
    level, error = waits.service_level, waits.service_level_half_width
    if waits.target is None or level is None or error is None or math.isnan(level):
        return _MISSING
    return f"{_figure(100 * level, 100 * error)}% in {time_in_words(waits.target, unit)}"


def _figure(value: float, half_width: float) -> str:
    """`value±half_width`, to at most three digits. The half-width is rounded up."""
    if not math.isfinite(value):
        return _MISSING
    if not 1e-9 * abs(value) < half_width < math.inf:
        return f"{value:.4g}"
    digits = max(0, -math.floor(math.log10(max(half_width / 2, abs(value) / 100))))
    error = math.ceil(half_width * 10**digits - 1e-9) / 10**digits
    return f"{value:.{digits}f}±{error:.{digits}f}"
