"""What a comparison returns, and its forms as a table and as a file."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation.results import FIGURES, WAYS_TO_LOSE, Evaluation, half_width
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
        """`name`'s average loss minus `other`'s. The interval comes from paired runs."""
        value = self[name].average_loss - self[other].average_loss
        if not math.isfinite(value):
            return Difference(value, math.inf)
        if self[name].method == "exact" and name != other:  # bounds on errors add up
            return Difference(value, self[name].half_width + self[other].half_width)
        return Difference(value, half_width(np.subtract(self.batches[name], self.batches[other])))

    def __repr__(self) -> str:
        rows = [[text.printable(cell) for cell in row] for row in table(self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        return text.html_table(table(self))

    def to_json(self) -> str:
        """The versioned JSON that `load` reads.

        A policy whose `status` is "unstable" or "deadlocks" has null for the averages that it
        lacks.
        """
        policies = {
            name: {
                **asdict(result),
                "status": _status(result),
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
        shares = [key for name in _ways_to_lose(self) for key in FIGURES[name]]
        keys = ["average_loss", "half_width", *shares, "stable", "steps"]
        header = ["policy", *keys, "behind_best", "behind_best_half_width", "fit_seconds"]
        rows: list[list[Any]] = [[*header, *(f"mean {queue}" for queue in self.queues)]]
        for name, result in self.items():
            if result.deadlocked:
                known: dict[str, Any] = {
                    "policy": name,
                    "average_loss": _status(result),
                    "stable": False,
                }
                known |= {"steps": result.steps, "fit_seconds": self.fit_seconds.get(name)}
                rows.append([known.get(title) for title in rows[0]])
                continue
            rows.append([name, *(getattr(result, key) for key in keys)])
            rows[-1] += [*self.difference(name, self.best), self.fit_seconds.get(name)]
            rows[-1] += result.queue_lengths[: len(self.queues)]
        return storage.write_text(path, text.csv_text(rows))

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


def _order(result: Evaluation) -> tuple[bool, float]:
    return result.deadlocked, result.average_loss


def best_of(results: Comparison, names: Iterable[str]) -> str:
    """The one of these with the lowest average loss. A policy that deadlocks comes last."""
    return min(names, key=lambda name: _order(results[name]))


def _status(result: Evaluation) -> str:
    return "deadlocks" if result.deadlocked else "stable" if result.stable else "unstable"


def _evaluation(entry: Mapping[str, Any]) -> Evaluation:
    def restore(value: Any, name: str) -> Any:
        """A null was an infinite average, or a share of a run that deadlocked."""
        if isinstance(value, list):
            return tuple(restore(one, name) for one in value)
        is_share = any(name in FIGURES[share] for share in (*WAYS_TO_LOSE, "utilisation"))
        return (math.nan if is_share else math.inf) if value is None else value

    stored = (f.name for f in fields(Evaluation) if f.name in entry)  # later fields have defaults
    return Evaluation(**{name: restore(entry[name], name) for name in stored})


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


def table(results: Comparison) -> list[list[str]]:
    """A header, and a row of text for each policy, best first. Rules that coincide share a row."""
    rows = [_row(results, names) for names in shown_together(results)]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    return [titles, *([row[title] for title in titles] for row in rows)]


def _above_optimum(result: Evaluation, optimum: float) -> str:
    """The gap. It is empty for a loss clearly below the optimum, which breaks the optimum's cap."""
    gap = result.average_loss - optimum
    if result.half_width and -3 * result.half_width <= gap <= result.half_width:
        return "within noise"
    share = f"{gap / abs(optimum):z.1%}"
    return "" if share.startswith("-") else share


def _row(results: Comparison, names: list[str]) -> dict[str, str]:
    result, seconds = results[names[0]], results.fit_seconds.get(names[0])
    loss = behind = gap = ""
    if result.stable:
        loss = text.with_error(result.average_loss, result.half_width)
        value, error = results.difference(names[0], results.best)
        if results.best not in names:
            behind = text.with_error(value * (value > 1e-9 * abs(result.average_loss)), error)
        if results.optimum:
            gap = _above_optimum(result, results.optimum)
    shares = {}
    for way in _ways_to_lose(results) if results.queues else ():
        share, error = (100 * getattr(result, key) for key in FIGURES[way])
        cell = "" if result.deadlocked else text.with_error(share, error) + "%"
        shares[way.replace("_", " ")] = cell
    return {
        "policy": " = ".join(map(str, names)),
        "average loss": loss or _status(result),
        "behind best": behind,
        "above optimum": gap,
        **shares,
        "fit time": "" if seconds is None else f"{seconds:.1f} s",
    }
