"""A network from a log, and how its simulation compares with the log's own days."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation.waits import ratio
from alp_gym.events import tokens as tk
from alp_gym.files.writing import network_text
from alp_gym.networks.description import Network
from alp_gym.networks.units import suited_unit, time_in_words
from alp_gym.support import storage
from alp_gym.support.arrays import Floats
from alp_gym.support.text import with_error
from planners.reporting.sections import Part, Section

_NEAR = 0.2
"""Two figures agree if they differ by at most this share of the log's, or by a trifle."""
_MOST_APART = 0.25
"""At most this share of the jobs may come in hours, or to queues, at which they clearly differ."""
_JOBS, _WAIT, _ABANDON, _LATE = (
    "jobs a day",
    "mean wait",
    "share that abandons",
    "share that is late",
)


class Pair(NamedTuple):
    """A figure in the log and in the model, each with the half-width of its 95% interval, and the
    gap that is a trifle. The log's interval is from its days, and is 0 for a single day."""

    log: float
    log_half_width: float
    model: float
    model_half_width: float
    trifle: float

    @property
    def agrees(self) -> bool:
        """Whether the model is within a fifth of the log."""
        return not abs(self.model - self.log) > max(_NEAR * self.log, self.trifle)

    @property
    def clearly_differs(self) -> bool:
        """Whether it is not, and by more than chance allows."""
        noise = math.hypot(self.log_half_width, self.model_half_width)
        return not self.agrees and abs(self.model - self.log) > noise


@dataclass(frozen=True)
class CheckedModel:
    """What `from_log` returns.

    Attributes:
        network: The model. Its only rule is the one that the log suggests.
        rows, left_out: The rows that were read, and by the reason those that were left out.
        assumptions: Sentences on what was assumed.
        days: How many were learned from, and how many were held out.
        target: The wait beyond which the check counts a job as late, in hours. One that abandons is
            late too.
        observed, simulated: `(batches, hours, queues, columns)`: the tallies of the days that were
            held out, and of the model's runs. The latter is None if the model is unstable.
    """

    network: Network = field(repr=False)
    rows: int
    left_out: Mapping[str, int]
    assumptions: Sequence[str] = field(repr=False)
    days: tuple[int, int]
    target: float
    observed: Floats = field(repr=False)
    simulated: Floats | None = field(repr=False)

    def figures(self, hours: Any = slice(None), queues: Any = slice(None)) -> dict[str, Pair]:
        """By name, the figures of the jobs that come in some hours of the day to some queues."""
        sources = (
            self.observed,
            np.full_like(self.observed, np.nan) if self.simulated is None else self.simulated,
        )
        found: dict[str, list[float]] = {}
        for tallies in sources:
            sums = (
                tallies[:, hours, queues].reshape(len(tallies), -1, tk.PERIOD_TALLIES).sum(axis=1).T
            )
            came = sums[tk.CAME]
            for name, top, bottom in (
                (_JOBS, came, np.ones(len(came))),
                (_WAIT, sums[tk.WAIT], sums[tk.BEGUN]),
                (_ABANDON, sums[tk.ABANDONED], came),
                (_LATE, came - sums[tk.ON_TIME], came),
            ):
                # A few days say too little of their skewness, and allowing for it would hide all.
                found.setdefault(name, []).extend(ratio(top, bottom, skewed=False))
        trifles = {_JOBS: 1.0, _WAIT: self.target / 20, _ABANDON: 0.003, _LATE: 0.01}
        return {name: Pair._make([*values, trifles[name]]) for name, values in found.items()}

    @cached_property
    def _by_hour(self) -> dict[str, dict[str, Pair]]:
        hours = np.flatnonzero(self.observed[..., tk.CAME].sum(axis=(0, 2)))
        return {f"{hour}:00": self.figures(hours=hour) for hour in hours.tolist()}

    @cached_property
    def _by_queue(self) -> dict[str, dict[str, Pair]]:
        return {q.name: self.figures(queues=k) for k, q in enumerate(self.network.queues)}

    @cached_property
    def doubts(self) -> list[str]:
        """Each way in which the model differs from the log."""
        if self.simulated is None:
            return ["its queues grow without end"]
        whole = self.figures()
        found = [
            f"its {name} is {self._shown(name, pair.model)}, and the log's "
            f"{self._shown(name, pair.log)}"
            + ", though so few days leave room for chance"
            * (not pair.clearly_differs)
            for name, pair in whole.items()
            if not pair.agrees
        ]
        for word, rows in (("from", self._by_hour), ("at", self._by_queue)):
            apart = {name: row for name, row in rows.items() if _differs(row)}
            if (
                len(rows) > 1
                and sum(row[_JOBS].log for row in apart.values()) > _MOST_APART * whole[_JOBS].log
            ):
                found.append(
                    f"it differs {word} {', '.join(list(apart)[:8])}" + ", …" * (len(apart) > 8)
                )
        return found

    @property
    def trusted(self) -> bool:
        """Whether the model agrees with days from which it did not learn."""
        return bool(self.days[1]) and not self.doubts

    @property
    def summary(self) -> str:
        """Whether to trust it, in a sentence."""
        learned, held = (f"{n:,} day{'s' * (n != 1)}" for n in self.days)
        where = (
            f"on the last {held}, which it did not learn from"
            if self.days[1]
            else f"on the {learned} that it learned from"
        )
        if self.doubts:
            return f"Do not trust this model: {where}, {'; '.join(self.doubts)}."
        untested = " No day was held out, so that is no test of it." * (not self.days[1])
        return f"The model agrees with the log to within a fifth, {where}.{untested}"

    def _shown(self, name: str, value: float, half_width: float | None = None) -> str:
        unit, factor = suited_unit([self.figures()[_WAIT].log], "h") if name == _WAIT else ("", 1.0)
        factor, unit = (100.0, "%") if name in (_ABANDON, _LATE) else (factor, unit and f" {unit}")
        if not math.isfinite(value):
            return "-"
        return (
            with_error(factor * value, factor * half_width)
            if half_width
            else f"{factor * value:,.{0 if factor * value >= 100 else 1}f}"
        ) + str(unit)

    def _table(self, title: str, rows: Mapping[str, Mapping[str, Pair]]) -> list[list[str]]:
        short = {_JOBS: "jobs", _WAIT: "wait", _ABANDON: "abandon", _LATE: "late"}
        header = [
            title,
            *(word for name in short.values() for word in (f"{name}: log", "model")),
            "",
        ]
        return [header] + [
            [
                label,
                *(self._shown(name, x) for name, p in row.items() for x in (p.log, p.model)),
                "differs" * _differs(row),
            ]
            for label, row in rows.items()
        ]

    @property
    def on_rows(self) -> str:
        """How many rows were read, and how many were left out and why."""
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        total = sum(self.left_out.values())
        left = f"{total:,} were left out: {reasons}" if total else "none was left out"
        return f"Of {self.rows:,} rows, {left}. The model is from the first {self.days[0]:,} days."

    def sections(self) -> list[Section]:
        """The check, and what was read and assumed."""
        whole = [["", "log", "model"]] + [
            [name, self._shown(name, *pair[:2]), self._shown(name, *pair[2:4])]
            for name, pair in self.figures().items()
        ]
        note = (
            f"A job is late if it waits for over {time_in_words(self.target, 'h')}, or abandons. "
            "The mean wait is of the jobs that are served. ± is the half-width of a 95% interval."
        )
        tables = [self._table("from", self._by_hour), self._table("queue", self._by_queue)]
        return [
            Section(
                "The check",
                note,
                parts=[Part(rows=rows) for rows in (whole, *tables) if len(rows) > 2],
            ),
            Section("What was assumed", self.on_rows, parts=[Part(notes=self.assumptions)]),
        ]

    def save(self, path: storage.PathLike) -> None:
        """Write the network as YAML, with the verdict and the assumptions in its first comments."""
        remarks = [self.summary, self.on_rows, "", *self.assumptions, ""]
        storage.write_text(path, network_text(self.network, remarks))


def _differs(row: Mapping[str, Pair]) -> bool:
    return any(pair.clearly_differs for pair in row.values())
