"""A comparison as a table for people to read, with its footnotes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from alp_gym.evaluation.compared import Compared
from alp_gym.evaluation.results import (
    FIGURES,
    TAIL,
    Evaluation,
    Waits,
    all_waits,
    listed,
    rank_by_loss,
    status_of,
    waits_name,
    ways_to_lose,
)
from alp_gym.models.measures import LOSS
from alp_gym.networks.clock import moment
from alp_gym.networks.units import suited_unit, time_in_words
from alp_gym.support import text

_MOST_NAMES = 3
"""A row that more rules share has only the first of their names. `alike` has the others."""
_MOST_LEVELS = 2
"""The most service levels that get a column each, so that a table fits a terminal."""


def _coincide(results: Compared, name: str, other: str) -> bool:
    """Whether two policies that were not fitted have the same averages, but for rounding."""
    one, two = results[name], results[other]
    if {name, other} & set(results.fit_seconds) or not (one.stable and two.stable):
        return False
    return all(
        np.allclose(getattr(one, mean), getattr(two, mean), rtol=1e-9, atol=1e-12)
        for mean, _ in FIGURES.values()
    )


def shown_together(results: Compared) -> list[list[str]]:
    """The names in groups that coincide, best first."""
    groups: list[list[str]] = []
    for name in results:
        if group := next((g for g in groups if _coincide(results, g[0], name)), None):
            group.append(name)
        else:
            groups.append([name])
    return sorted(groups, key=lambda group: rank_by_loss(results[group[0]]))


def alike(results: Compared) -> list[str]:
    """A sentence for each row of the `table` that does not name all its rules."""
    groups = [names for names in shown_together(results) if len(names) > _MOST_NAMES]
    return [f"These act as {names[0]} does here: {', '.join(names[1:])}." for names in groups]


def table(results: Compared) -> list[list[str]]:
    """A header, and a row of text for each policy, best first. Rules that coincide share a row."""
    return table_of([cells(results, names) for names in shown_together(results)])


def table_of(rows: Sequence[Mapping[str, str]]) -> list[list[str]]:
    """A header and rows, from each row's cells by title. Empty columns are left out."""
    titles = list(dict.fromkeys(title for row in [max(rows, key=len), *rows] for title in row))
    titles = [title for title in titles if any(row.get(title) for row in rows)]
    return [titles, *([row.get(title, "") for title in titles] for row in rows)]


def loss_title(result: Evaluation) -> str:
    """What the average loss is called, with its unit of time and its horizon if it has them."""
    if result.episodes:
        return "return"
    per = f" per {result.unit}" if result.unit else ""
    over = f" over {horizon_in_words(result)}" if result.horizon else ""
    return f"average loss{per}{over}"


def horizon_in_words(result: Evaluation) -> str:
    """The length of a result's horizon, and when it began if that was not at the time 0."""
    since = f" from {moment(result.horizon_start, result.unit)}" * (result.horizon_start > 0)
    return time_in_words(result.horizon or 0, result.unit) + since


def marked(cell: str, result: Evaluation, figure: str) -> str:
    """A cell, with a mark if it shows a figure that has not settled."""
    return cell + "*" * bool(cell and figure in result.unsettled)


def footnotes(results: Mapping[str, Evaluation], advice: str = "") -> list[str]:
    """A line that explains the marks, for each group of policies whose figures have not settled."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, result in results.items():
        groups.setdefault(result.unsettled, []).append(str(name))
    return [
        f"* Not settled under {', '.join(names)}: {listed(figures)}.{advice}"
        for figures, names in groups.items()
        if figures
    ]


def percent(share: float, error: float) -> str:
    """A share and its half-width in per cent; or nothing, if it is not a number."""
    return "" if math.isnan(share) else text.with_error(100 * share, 100 * error) + "%"


def tail_in_words(waits: Waits, unit: str | None) -> str:
    """The percentile `TAIL`, to three digits."""
    return time_in_words(waits.percentiles[TAIL], unit, digits=3)


def _level_cell(result: Evaluation, queue: str | None, waits: Waits) -> str:
    level = percent(waits.service_level or 0.0, waits.service_level_half_width or 0.0)
    tail = "" if math.isnan(waits.percentiles[TAIL]) else tail_in_words(waits, result.unit)
    return marked(level, result, waits_name(queue)) + f" ({tail})" * bool(level and tail)


def _wait_cells(result: Evaluation, best: Evaluation) -> dict[str, str]:
    """The service levels; of many, only the lowest. Without any, the mean wait from end to end, in
    a unit that suits the best policy's."""
    levels = {
        f"{queue or 'end to end'} within {time_in_words(waits.target, result.unit)}": (queue, waits)
        for queue, waits in all_waits(result)
        if waits.target is not None
    }
    if len(levels) > _MOST_LEVELS:
        lowest = min(
            levels.values(), key=lambda one: np.nan_to_num(one[1].service_level or 0, nan=2)
        )
        levels = {"lowest service level": lowest}
    whole = result.end_to_end
    if levels or whole is None or math.isnan(whole.mean):
        return {f"{title} (p{TAIL})": _level_cell(result, *one) for title, one in levels.items()}
    unit, factor = suited_unit([(best.end_to_end or whole).mean], result.unit)
    title = f"mean wait ({unit})" if unit else "mean wait"
    mean = text.with_error(factor * whole.mean, factor * whole.mean_half_width)
    return {title: marked(mean, result, waits_name(None))}


def _above_optimum(result: Evaluation, optimum: float) -> str:
    """The gap. It is empty for a loss clearly below the optimum, which breaks the optimum's cap."""
    gap = result.average_loss - optimum
    if result.half_width and -3 * result.half_width <= gap <= result.half_width:
        return "within noise"
    share = f"{gap / abs(optimum):z.1%}"
    return "" if share.startswith("-") else share


def cells(results: Compared, names: list[str]) -> dict[str, str]:
    """The row of some policies that coincide, by the columns' titles."""
    result, seconds = results[names[0]], results.fit_seconds.get(names[0])
    loss = behind = gap = ""
    if result.stable:
        mean = result.mean_return if result.episodes else result.average_loss
        loss = marked(text.with_error(mean, result.half_width), result, LOSS)
        value, error = results.difference(names[0], results.best)
        if results.best not in names:
            behind = text.with_error(value * (value > 1e-9 * abs(result.average_loss)), error)
        if results.optimum:
            gap = _above_optimum(result, results.optimum)
    shares = {}
    for way in ways_to_lose(results.results) if results.queues else ():
        title, share = way.replace("_", " "), (getattr(result, key) for key in FIGURES[way])
        shares[title] = "" if result.flooded else marked(percent(*share), result, title)
    return {
        "policy": " = ".join(map(str, names))
        if len(names) <= _MOST_NAMES
        else f"{names[0]}, and {len(names) - 1} alike",
        loss_title(result): loss or status_of(result),
        "behind best": behind,
        "above optimum": gap,
        **shares,
        "truncated": f"{result.truncated_share:.0%}" * bool(result.episodes),
        **_wait_cells(result, results[results.best]),
        "fit time": "" if seconds is None else f"{seconds:.1f} s",
    }
