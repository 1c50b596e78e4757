"""What a comparison returns, and its forms as a table and as a file."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation.results import (
    FIGURES,
    TAIL,
    WAYS_TO_LOSE,
    Evaluation,
    Waits,
    half_width,
    listed,
    waits_name,
)
from alp_gym.models.measures import LOSS, due_name
from alp_gym.networks.clock import moment
from alp_gym.networks.units import suited_unit, time_in_words
from alp_gym.simulate.job_runs import MAX_JOBS
from alp_gym.support import checks, formats, storage, text


class Difference(NamedTuple):
    """One policy's average loss minus another's, with the half-width of its 95% interval."""

    value: float
    half_width: float


@dataclass(frozen=True, repr=False)
class Comparison(Mapping[str, Evaluation]):
    """A mapping from names to evaluations that were made on common random numbers.

    Attributes:
        results: That mapping.
        batches: Each policy's loss in each independent batch of runs.
        queues: The names of the queues.
        fit_seconds: How long each fitted policy took.
        optimum, lower_bound: What no policy can beat, where the command line computed it.
    """

    results: Mapping[str, Evaluation]
    batches: Mapping[str, tuple[float, ...]]
    queues: tuple[str, ...] = ()
    fit_seconds: Mapping[str, float] = field(default_factory=dict)
    optimum: float | None = None
    lower_bound: float | None = None

    def __getitem__(self, name: str) -> Evaluation:
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    @property
    def best(self) -> str:
        """The name with the lowest average loss."""
        return best_of(self, self)

    def difference(self, name: str, other: str) -> Difference:
        """`name`'s average loss minus `other`'s. The interval comes from paired runs.

        If either loss is exact, its bound on the error adds to the other's half-width.
        """
        value = self[name].average_loss - self[other].average_loss
        if not math.isfinite(value):
            return Difference(value, math.inf)
        if "exact" in (self[name].method, self[other].method) and name != other:
            return Difference(value, self[name].half_width + self[other].half_width)
        return Difference(value, half_width(np.subtract(self.batches[name], self.batches[other])))

    def __repr__(self) -> str:
        rows = [[text.printable(cell) for cell in row] for row in table(self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *map(text.printable, alike(self) + footnotes(self))])

    def _repr_html_(self) -> str:
        return text.render("table.html", rows=table(self), notes=alike(self) + footnotes(self))

    def to_json(self) -> str:
        """The versioned JSON that `load` reads.

        A policy whose `status` is not "stable" has null for the averages that it lacks.
        """
        policies = {
            name: {
                **asdict(result),
                "status": status_of(result),
                "behind_best": self.difference(name, self.best)._asdict(),
                "fit_seconds": self.fit_seconds.get(name),
                "batches": () if result.deadlocked else self.batches[name],
            }
            for name, result in self.items()
        }
        content = {
            "format": "alp-gym results",
            "version": formats.VERSIONS["results"],
            "queues": self.queues,
            "best": self.best,
            "optimum": self.optimum,
            "lower_bound": self.lower_bound,
            "policies": policies,
        }
        return formats.strict_json(content)

    def save(self, path: storage.PathLike) -> None:
        """Write the results as `.json`, or as `.csv` for a spreadsheet."""
        if checks.one_of("the file's ending", Path(path).suffix.lower(), RESULT_FILES) == ".json":
            return storage.write_text(path, self.to_json())
        return storage.write_text(path, csv_of(records(self)))

    @classmethod
    def load(cls, path: storage.PathLike) -> "Comparison":
        """Results that `save` or `--json` wrote as JSON."""
        data = Path(path).read_bytes()
        with formats.damage_in(path, "results"):
            stored = json.loads(data)
            found, version = stored.get("format"), int(stored.get("version", 0))
        formats.check_format(path, "results", found, version)
        with formats.damage_in(path, "results"):
            policies = stored["policies"].items()
            return cls(
                {name: _evaluation(entry) for name, entry in policies},
                {name: tuple(entry["batches"]) for name, entry in policies},
                tuple(stored["queues"]),
                {name: e["fit_seconds"] for name, e in policies if e["fit_seconds"] is not None},
                stored["optimum"],
                stored["lower_bound"],
            )


RESULT_FILES = (".json", ".csv")
_MOST_NAMES = 3
"""A row that more rules share has only the first of their names. `alike` has the others."""
_MOST_LEVELS = 2
"""The most service levels that get a column each, so that a table fits a terminal."""


def _order(result: Evaluation) -> tuple[bool, float]:
    return result.deadlocked, result.average_loss


def best_of(results: Comparison, names: Iterable[str]) -> str:
    """The one of these with the lowest average loss. A policy that deadlocks comes last."""
    return min(names, key=lambda name: _order(results[name]))


def status_of(result: Evaluation) -> str:
    """Whether a result has averages, and if not then why, in a word or few."""
    if result.deadlocked or result.flooded:
        return "deadlocks" if result.deadlocked else f"over {MAX_JOBS:,} jobs"
    return "stable" if result.stable else "unstable"


def _evaluation(entry: Mapping[str, Any]) -> Evaluation:
    def restore(value: Any, name: str) -> Any:
        """A null was an infinite average, or a share of a run that deadlocked."""
        if name in ("waits", "due"):
            return {queue: _waits(one) for queue, one in value.items()}
        if name == "end_to_end":
            return value and _waits(value)
        if name in ("horizon", "unit"):
            return value
        if isinstance(value, list):
            return tuple(restore(one, name) for one in value)
        is_share = any(name in FIGURES[share] for share in (*WAYS_TO_LOSE, "utilisation"))
        return (math.nan if is_share else math.inf) if value is None else value

    stored = (f.name for f in fields(Evaluation) if f.name in entry)  # later fields have defaults
    return Evaluation(**{name: restore(entry[name], name) for name in stored})


def _waits(entry: Mapping[str, Any]) -> Waits:
    def restore(value: Any) -> Any:
        """A null was a figure for which no job was counted. JSON writes the levels as text."""
        if isinstance(value, Mapping):
            return {int(level): restore(wait) for level, wait in value.items()}
        return math.nan if value is None else value

    absent = ("target", "service_level", "service_level_half_width")
    names = [f.name for f in fields(Waits) if entry["target"] is not None or f.name not in absent]
    return Waits(**{name: restore(entry[name]) for name in names if name in entry})


def all_waits(result: Evaluation) -> list[tuple[str | None, Waits]]:
    """The waits at each queue by its name, the times in the system under each stream's
    `due_name`, and under None the waits from end to end."""
    whole = [(None, result.end_to_end)] if result.end_to_end else []
    due = [(due_name(stream), times) for stream, times in result.due.items()]
    return [*result.waits.items(), *due, *whole]


def records(results: Comparison) -> list[dict[str, Any]]:
    """For each policy, its figures by the titles of their columns in a spreadsheet."""
    shares = [key for name in _ways_to_lose(results) for key in FIGURES[name]]
    keys = ["average_loss", "half_width", *shares, "stable", "steps"]
    found = []
    for name, result in results.items():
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


def _ways_to_lose(results: Comparison) -> list[str]:
    """The shares of lost jobs to show: the drop share, and any other that is not always 0."""
    used = {name for name in WAYS_TO_LOSE for one in results.values() if getattr(one, name) > 0}
    return [name for name in WAYS_TO_LOSE if name in used or name == "drop_share"]


def _coincide(results: Comparison, name: str, other: str) -> bool:
    """Whether two policies that were not fitted have the same averages, but for rounding."""
    one, two = results[name], results[other]
    if {name, other} & set(results.fit_seconds) or not (one.stable and two.stable):
        return False
    return all(
        np.allclose(getattr(one, mean), getattr(two, mean), rtol=1e-9, atol=1e-12)
        for mean, _ in FIGURES.values()
    )


def shown_together(results: Comparison) -> list[list[str]]:
    """The names in groups that coincide, best first."""
    groups: list[list[str]] = []
    for name in results:
        if group := next((g for g in groups if _coincide(results, g[0], name)), None):
            group.append(name)
        else:
            groups.append([name])
    return sorted(groups, key=lambda group: _order(results[group[0]]))


def alike(results: Comparison) -> list[str]:
    """A sentence for each row of the `table` that does not name all its rules."""
    groups = [names for names in shown_together(results) if len(names) > _MOST_NAMES]
    return [f"These act as {names[0]} does here: {', '.join(names[1:])}." for names in groups]


def table(results: Comparison) -> list[list[str]]:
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


def cells(results: Comparison, names: list[str]) -> dict[str, str]:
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
    for way in _ways_to_lose(results) if results.queues else ():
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
