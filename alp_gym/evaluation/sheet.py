"""A comparison as rows for a spreadsheet."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from alp_gym.evaluation.compared import Compared
from alp_gym.evaluation.results import (
    FIGURES,
    Waits,
    all_waits,
    status_of,
    ways_to_lose,
)
from alp_gym.support import text


def records(results: Compared) -> list[dict[str, Any]]:
    """For each policy, its figures by the titles of their columns in a spreadsheet."""
    shares = [key for name in ways_to_lose(results.results) for key in FIGURES[name]]
    keys = ["average_loss", "half_width", *shares, "stable", "steps"]
    found = []
    for name, result in results.results.items():
        behind = results.difference(name, results.best)
        record: dict[str, Any] = {"policy": name, **{key: getattr(result, key) for key in keys}}
        record |= {"behind_best": behind.value, "behind_best_half_width": behind.half_width}
        record["fit_seconds"] = results.fit_seconds.get(name)
        lengths = zip(results.queues, result.queue_lengths, strict=False)
        record |= {f"mean {queue}": length for queue, length in lengths}
        if result.deadlocked or result.flooded:
            known = ("policy", "stable", "steps", "fit_seconds")
            record = {title: value if title in known else None for title, value in record.items()}
            record["average_loss"] = status_of(result)
        further = {key: getattr(result, key) for key in ("horizon", "horizon_start", "unit")}
        further["unsettled"] = "; ".join(result.unsettled)
        if result.episodes:
            record |= {
                key: getattr(result, key) for key in ("mean_return", "episodes", "truncated_share")
            }
        record |= {key: value for key, value in further.items() if value}
        for queue, waits in all_waits(result):
            place = "end_to_end" if queue is None else f"at {queue}"
            record |= {f"{title} {place}": value for title, value in _wait_figures(waits).items()}
        found.append(record)
    return found


def _wait_figures(waits: Waits) -> dict[str, float | None]:
    """A figure for which no job was counted is left blank."""
    figures = {"mean_wait": waits.mean, "mean_wait_half_width": waits.mean_half_width}
    for level, wait in waits.percentiles.items():
        figures[f"wait_p{level}"] = wait
        figures[f"wait_p{level}_half_width"] = waits.percentile_half_widths[level]
    keys = ["throughput", "throughput_half_width"]
    if waits.target is not None:
        keys += ["target", "service_level", "service_level_half_width"]
    if waits.left:
        keys += ["left", "left_half_width"]
    figures |= {key: getattr(waits, key) for key in keys}
    return {title: None if math.isnan(value) else value for title, value in figures.items()}


def csv_of(rows: Sequence[Mapping[str, Any]]) -> str:
    """CSV with a column for each title that any of the records has."""
    titles = list(dict.fromkeys(title for row in rows for title in row))
    return text.csv_text([titles, *([row.get(title) for title in titles] for row in rows)])
