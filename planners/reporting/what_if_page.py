"""The plot and the page of comparisons on several variants of one network."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from alp_gym.evaluation.results import Evaluation
from alp_gym.evaluation.table import loss_title
from planners.reporting import charts, page
from planners.reporting.sections import Part, Section
from planners.reporting.what_if import WhatIf, lowest_level, sizes

Reading = Callable[[Evaluation], tuple[float, float]]
"""A figure of an evaluation, with its half-width."""


def _mean_wait(result: Evaluation) -> tuple[float, float]:
    whole = result.end_to_end
    return (whole.mean, whole.mean_half_width) if whole else (math.nan, math.nan)


def draw(study: WhatIf) -> Figure:
    """The loss, and the service level or the wait, against the values of the first varied key."""
    judged = next((case for case in study.cases if case.results), study.cases[0])
    panels: dict[str, Reading] = {}
    sample = judged.results[judged.results.best] if judged.results else None
    panels[loss_title(sample) if sample else ""] = lambda one: (one.average_loss, one.half_width)
    if judged.goals.levels:
        panels["lowest service level" if len(judged.goals.levels) > 1 else "service level"] = (
            lowest_level
        )
    elif sample and sample.end_to_end:
        panels[f"mean wait ({sample.unit})" if sample.unit else "mean wait"] = _mean_wait

    path, series = study.varied[0], study.series()
    values = list(dict.fromkeys(case.values[path] for case in study.cases))
    if order := sizes(values):
        values = [value for _, value in sorted(zip(order, values, strict=True))]
    height = 0.8 + 2.2 * len(panels) + 0.25 * len(series)
    figure = Figure(figsize=(5.2, height), layout="constrained")
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (title, read) in zip(rows, panels.items(), strict=True):
        for i, (others, cases) in enumerate(series.items()):
            cases = sorted(cases, key=lambda case: values.index(case.values[path]))
            places = [values.index(case.values[path]) for case in cases]
            lines = {
                ("fitted", "o-"): [case.evaluation(case.fitted) for case in cases],
                ("best rule", "s--"): [case.evaluation(case.rule) for case in cases],
            }
            if baseline := judged.goals.baseline:
                lines[baseline, "^:"] = [case.evaluation(baseline) for case in cases]
            for j, ((name, style), results) in enumerate(lines.items()):
                points = np.array([read(one) if one else (math.nan, 0) for one in results])
                colour = charts.COLOURS[(i if others else j) % len(charts.COLOURS)]
                label = charts.legend_label(f"{name}, {others}" if others else name, 60)
                axes.errorbar(places, *points.T, fmt=style, color=colour, markersize=4, label=label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylabel(title)
    if judged.goals.levels:
        rows[-1].yaxis.set_major_formatter(PercentFormatter(1))
        for share in set(judged.goals.levels.values()):
            rows[-1].axhline(share, color=charts.GREY, linestyle=":")
    stable = {case.values[path] for case in study.cases if case.results}
    ticks = [charts.label(value, 14) + "\nunstable" * (value not in stable) for value in values]
    rows[-1].set_xticks(range(len(values)), ticks, rotation=90 * (len(values) > 8))
    rows[-1].set(xlabel=charts.label(path, 50), xlim=(-0.4, len(values) - 0.6))
    columns = 2 if len(series) == 1 else 1
    entries = rows[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def render(study: WhatIf, command: str) -> str:
    """The HTML of the page. `command` is the command line that repeats the comparisons."""
    network = study.cases[0].network
    assert network is not None
    heading = " ".join(study.answer()) or f"What if {' and '.join(study.varied)} changed?"
    rules = "the best rule, with the baseline" if network.rules else "the best standard rule"
    note = f"For each value, the best fitted policy and {rules}. Intervals are 95%."
    table = Part(rows=study.table())
    section = Section(network.name, " ".join([note, *study.notes()]), [draw(study)], [table])
    return page.page_of(network.name, heading, [section], command)
