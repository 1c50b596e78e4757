"""Comparisons on several variants of one network, as a table, an answer and files."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from alp_gym.evaluation import sheet, table
from alp_gym.evaluation.comparison import RESULT_FILES, Comparison
from alp_gym.evaluation.results import Evaluation, all_waits, waits_name
from alp_gym.networks import units
from alp_gym.networks.description import Network, pools
from alp_gym.support import checks, formats, numerals, storage
from planners.reporting.goals import Goals
from planners.reporting.verdict import long_tails, shortfall

_MOST_SERVERS = 2
"""With more servers, a table shows only the highest utilisation."""
_LEFT_OUT = ("behind best", "above optimum", "fit time")


@dataclass(frozen=True)
class Case:
    """The comparison at one value of each key.

    Attributes:
        values: By the key's path, its value as it was written.
        network: The network that has those values, or None for a model in code.
        results: The evaluations; or None if the network is unstable.
        fitted, rule: The names of the best fitted policy, if any met the bounds, and the best rule.
        goals: What a policy should meet.
        remark: The comparison's verdict, or why there is none.
    """

    values: Mapping[str, str]
    network: Network | None
    results: Comparison | None = None
    fitted: str | None = None
    rule: str | None = None
    goals: Goals = field(default_factory=Goals)
    remark: str = ""

    @property
    def status(self) -> str:
        """What came of the case, in a word or two."""
        return "unstable" if self.results is None else "fitted" if self.fitted else "bounds not met"

    @property
    def shown(self) -> list[str]:
        """The names of the best fitted policy, the best rule and the baseline, if they exist."""
        return list(dict.fromkeys(filter(None, (self.fitted, self.rule, self.goals.baseline))))

    def evaluation(self, name: str | None) -> Evaluation | None:
        """A policy's results, if there is such a policy and it has averages."""
        found = self.results[name] if self.results and name else None
        return found if found and found.stable else None

    def shortfall(self) -> str:
        """Words such as "did not beat LBFS", or nothing if the fitted policy's gain is clear."""
        if not (self.results and self.fitted and self.rule):
            return ""
        return shortfall(self.results, [self.rule], self.fitted, self.goals)

    def meeting(self, surely: bool = False) -> list[str]:
        """Those of the `shown` policies that meet the levels and the caps."""
        return [
            name
            for name in self.shown
            if (result := self.evaluation(name)) and self.goals.met_by(result, surely)
        ]


def lowest_level(result: Evaluation) -> tuple[float, float]:
    """The lowest of the service levels with its half-width; not a number if there is none."""
    levels = [
        (waits.service_level, waits.service_level_half_width or 0.0)
        for _, waits in all_waits(result)
        if waits.service_level is not None and not math.isnan(waits.service_level)
    ]
    return min(levels, default=(math.nan, math.nan))


def best_rule(results: Comparison, rules: Collection[str], goals: Goals) -> str:
    """The best rule that meets the service levels or, if none does, the one that comes closest."""
    best = goals.best(results, rules)
    counted = [name for name in rules if not math.isnan(lowest_level(results[name])[0])]
    if goals.in_time(results[best]) or not counted:
        return best
    return max(counted, key=lambda name: lowest_level(results[name])[0])


def sizes(values: Sequence[str]) -> list[float] | None:
    """Numbers in the order of the values, if all are plain, or all times, or all rates."""
    with suppress(ValueError):
        if len({(v[0] in "+-", v.endswith("%")) for v in values if v.strip("+-0%")}) == 1:
            return [numerals.parse_number(value) for value in values]
    dimensions: tuple[units.Dimension, ...] = ("time", "cost per time")
    for dimension in dimensions:
        with suppress(ValueError):
            return [float(units.parse_amount(value, dimension).value) for value in values]
    return None


@dataclass(frozen=True)
class WhatIf:
    """The cases of one study, and the paths of the keys that it set."""

    cases: Sequence[Case]
    paths: Sequence[str]

    @property
    def varied(self) -> list[str]:
        """The paths at which the cases differ or, if there is only one case, all of them."""
        differing = [p for p in self.paths if len({case.values[p] for case in self.cases}) > 1]
        return differing or list(self.paths)

    def series(self) -> dict[str, list[Case]]:
        """The cases that differ only in the first varied key, by the other keys' values."""
        groups: dict[str, list[Case]] = {}
        for case in self.cases:
            others = ", ".join(f"{path}={case.values[path]}" for path in self.varied[1:])
            groups.setdefault(others, []).append(case)
        return groups

    def table(self) -> list[list[str]]:
        """A header, and each case's rows for its `shown` policies."""
        rows = []
        for case in self.cases:
            values = {path: case.values[path] for path in self.varied}
            if case.fitted is None:
                why = "(unstable)" if case.results is None else "(no fit meets the bounds)"
                rows.append(values | {"policy": why})
            rows += [values | _cells(case, name) for name in case.shown]
        if all(row.get("drop share", "0%") == "0%" for row in rows):
            rows = [row | {"drop share": ""} for row in rows]
        return table.table_of(rows)

    def answer(self) -> list[str]:
        """Where the service level is met: a sentence or two for each of the `series`."""
        judged = next((case for case in self.cases if case.goals.levels), None)
        if judged is None:
            return []
        shares = " and ".join(dict.fromkeys(f"{100 * s:g}%" for s in judged.goals.levels.values()))
        goal = f"the service level of {shares}"
        lines = []
        for others, cases in self.series().items():
            line = _threshold(self.varied[0], cases, goal)
            lines.append(f"With {others}, {line}" if others else line[0].upper() + line[1:])
            if baseline := judged.goals.baseline:
                alone = [replace(case, fitted=None, rule=None) for case in cases]
                line = _threshold(self.varied[0], alone, goal).replace(f", under {baseline}.", ".")
                lines.append(f"Under the baseline, {baseline}, {line}")
        return lines

    def notes(self) -> list[str]:
        """Why some cases have no fitted policy, where it beats no rule, and what is rough."""
        notes, rough = [], []
        for case in self.cases:
            values = ", ".join(f"{path}={case.values[path]}" for path in self.varied)
            if case.fitted is None:
                notes.append(f"{values}: {case.remark}")
            elif missed := case.shortfall():
                notes.append(f"With {values}, the fit {missed}.")
            if case.results and case.fitted and (other := case.goals.baseline or case.rule):
                notes += long_tails(case.results, case.fitted, other, f"the fit with {values}")
            shown = {name: one for name in case.shown if (one := case.evaluation(name))}
            notes += table.footnotes({f"{name} with {values}": one for name, one in shown.items()})
            if not all(result.converged for result in shown.values()):
                rough.append(values)
        if rough:
            notes.append(
                f"Short of the precision asked for, so raise --max-steps: {'; '.join(rough)}."
            )
        return notes

    def to_json(self) -> str:
        """Versioned JSON, in which each case has the whole of its comparison's own JSON."""
        cases = [
            {
                "values": case.values,
                "status": case.status,
                "fitted": case.fitted,
                "best_rule": case.rule,
                "baseline": case.goals.baseline,
                "meeting": case.meeting() if case.goals.levels else None,
                "remark": case.remark,
                "results": case.results and json.loads(case.results.to_json()),
            }
            for case in self.cases
        ]
        header = {"format": "alp-gym what-if", "version": formats.VERSIONS["what-if"]}
        return formats.strict_json(header | {"answer": self.answer(), "cases": cases})

    def save(self, path: storage.PathLike) -> None:
        """Write the cases as `.json`, or as `.csv` with a row for each policy in each case."""
        ending = checks.one_of("the file's ending", Path(path).suffix.lower(), RESULT_FILES)
        storage.write_text(path, self.to_json() if ending == ".json" else self._to_csv())

    def _to_csv(self) -> str:
        rows: list[dict[str, Any]] = []
        for case in self.cases:
            values = {**case.values, "status": case.status}
            if case.results is None:
                rows.append(values)
                continue
            policies = zip(sheet.records(case.results), case.results.values(), strict=True)
            for record, result in policies:
                busy = _utilisations(case.network, result)
                shares = {f"utilisation of {name}": share for name, (share, _) in busy.items()}
                rows.append(values | record | shares)
        return sheet.csv_of(rows)


def _utilisations(network: Network | None, result: Evaluation) -> dict[str, tuple[float, float]]:
    servers = pools(network) if network else ()
    figures = zip(servers, result.utilisation, result.utilisation_half_widths, strict=True)
    return {
        s.name: (share, error) for s, share, error in figures if s.count and not math.isnan(share)
    }


def _cells(case: Case, name: str) -> dict[str, str]:
    assert case.results is not None
    row = table.cells(case.results, [name])
    busy = {f"{s} busy": v for s, v in _utilisations(case.network, case.results[name]).items()}
    resources = case.network.resources if case.network else ()
    in_use = {
        f"{r.name} in use": busy.pop(title)
        for r in resources
        if (title := f"{r.name} busy") in busy
    }
    if len(busy) > _MOST_SERVERS:
        busy = {"busiest server": max(busy.values())}
    busy |= in_use
    shares = {title: table.percent(*figures) for title, figures in busy.items()}
    if case.results[name].flooded:
        shares = {}
    return {title: cell for title, cell in row.items() if title not in _LEFT_OUT} | shares


def _threshold(path: str, cases: list[Case], goal: str) -> str:
    """The least value that meets the goal or, for a key such as the demand, the greatest."""
    if not any(case.meeting() for case in cases):
        return f"no value of {path} that was tried meets {goal}."
    order = sizes([case.values[path] for case in cases])
    if order is None:
        listed = ", ".join(case.values[path] for case in cases if case.meeting())
        return f"these values of {path} meet {goal}: {listed}."
    cases = [cases[i] for i in sorted(range(len(cases)), key=order.__getitem__)]
    if all(case.meeting() for case in cases):
        least = cases[0].values[path]
        return f"every value of {path} that was tried meets {goal}; the least is {least}."
    falls = cases[0].meeting() and not cases[-1].meeting()
    edge = next(case for case in (reversed(cases) if falls else cases) if case.meeting())
    doubt = "" if edge.meeting(surely=True) else " There the 95% interval reaches below the level."
    results = filter(None, map(edge.evaluation, edge.meeting()))
    if any(waits_name(queue) in one.unsettled for one in results for queue in edge.goals.levels):
        doubt += " There the level has not settled, so raise --max-steps."
    return (
        f"the {'greatest' if falls else 'least'} value of {path} that meets {goal} is "
        f"{edge.values[path]}, under {' or '.join(edge.meeting())}.{doubt}"
    )
