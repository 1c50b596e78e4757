"""What a comparison returns, and its stored form."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from alp_gym.evaluation.compared import Difference
from alp_gym.evaluation.results import (
    FIGURES,
    WAYS_TO_LOSE,
    Evaluation,
    Waits,
    half_width,
    rank_by_loss,
    status_of,
)
from alp_gym.evaluation.sheet import csv_of, records
from alp_gym.evaluation.table import alike, footnotes, table
from alp_gym.support import checks, formats, storage, text

RESULT_FILES = (".json", ".csv")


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


def best_of(results: Comparison, names: Iterable[str]) -> str:
    """The one of these with the lowest average loss. A policy that deadlocks comes last."""
    return min(names, key=lambda name: rank_by_loss(results[name]))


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
