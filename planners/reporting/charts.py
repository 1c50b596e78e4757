"""Charts of results, and the style of all figures. Error bars are 95% intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.results import Evaluation, status_of
from alp_gym.networks.description import pools
from alp_gym.networks.units import suited_unit
from alp_gym.policies.base import Policy
from alp_gym.resolve import as_network_model
from alp_gym.support.text import shorten

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
"""Okabe and Ito's palette, which readers with any common colour blindness can tell apart."""
BLUE, ORANGE, GREEN, PURPLE, SKY_BLUE, RED, YELLOW = COLOURS
GREY = "#666666"

_WIDTH = 4.4
"""In inches. Figures are narrow, so that their text stays legible on a phone."""


def label(name: str, width: int = 22) -> str:
    """A user's name in at most `width` characters, which matplotlib won't read as mathematics."""
    return shorten(name, width).replace("$", r"\$")


def legend_label(name: str, width: int = 22) -> str:
    """A `label` behind a space, because legends leave out names that begin with an underscore."""
    return " " + label(name, width)


def new_figure(height: float = 3.0, width: float = _WIDTH) -> tuple[Figure, Axes]:
    """A figure of this size in inches, with one pair of axes. Pyplot does not know of it."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _bars(
    rows: Mapping[str, tuple[float, float]], title: str, results: Mapping[str, Evaluation]
) -> tuple[Figure, Axes]:
    """A horizontal bar for each name, from its value and the half-width of its interval."""
    figure, axes = new_figure(0.9 + 0.3 * len(rows))
    values, errors = np.nan_to_num(np.reshape(list(rows.values()), (-1, 2)).T, posinf=0)
    axes.barh(range(len(rows)), values, 0.65, xerr=errors, color=SKY_BLUE, capsize=3)
    notes = {name: f" ({status_of(one)})" for name, one in results.items() if not one.stable}
    names = [label(name, 24) + notes.get(name, "") for name in rows]
    axes.set_yticks(range(len(rows)), names)
    axes.set(xlabel=title, ylim=(len(rows) - 0.4, -0.6))
    return figure, axes


def _best_first(results: Comparison) -> list[tuple[str, Evaluation]]:
    return sorted(results.items(), key=lambda entry: entry[1].average_loss)


def comparison(results: Comparison) -> Figure:
    """Each policy's average loss, with the optimum or the lower bound where it is known.

    Args:
        results: What `alp_gym.compare` returned.
    """
    rows = {name: (one.average_loss, one.half_width) for name, one in _best_first(results)}
    figure, axes = _bars(rows, "average loss", results)
    for name, value in (("optimum", results.optimum), ("lower bound", results.lower_bound)):
        if value is not None:
            axes.axvline(value, color="black", linestyle="--")
            axes.set_title(f"dashed: the {name}, {value:.4g}", size=10)
    return figure


def learning_curve(policy: Policy) -> Figure:
    """The loss of each round's policy, exploration included, against the time spent.

    Args:
        policy: What a planner's `fit` returned. The rounds come from its report.
    """
    report = policy.report
    if report is None:
        raise ValueError("policy: it was not fitted, so it has no learning curve")
    figure, axes = new_figure()
    rounds = [
        (one.seconds, one.average_loss, one.half_width)
        for one in report.history
        if one.half_width is not None
    ]
    if rounds:
        times, losses, errors = np.transpose(rounds)
        axes.errorbar(times, losses, errors, color=BLUE, fmt="o", markersize=3, label="rounds")
    if report.start_loss is not None:
        start = f"start: {label(report.start)}"
        axes.axhline(report.start_loss, color=GREY, linestyle=":", label=start)
    loss = report.average_loss
    if loss is not None and np.ndim(loss) == 0:
        axes.plot(report.seconds, loss, "*", color=RED, markersize=11, label="returned")
        figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=0.6)
    axes.set(xlabel="seconds of fitting", ylabel="average loss", xlim=(0, None))
    return figure


def utilisation(env: Any, result: Evaluation) -> Figure:
    """The share of its time that each server is busy, and each resource in use. Delays have none.

    Args:
        env: A queueing network, its file or its environment.
        result: What `alp_gym.evaluate` returned for a policy on that network.
    """
    servers = pools(as_network_model(env, "utilisation").network)
    shares = zip(result.utilisation, result.utilisation_half_widths, strict=True)
    rows = {s.name: share for s, share in zip(servers, shares, strict=True) if s.count is not None}
    figure, axes = _bars(
        rows, "time busy", dict.fromkeys(rows, result) if result.deadlocked else {}
    )
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def time_in_system(results: Comparison) -> Figure:
    """Each policy's mean time from a job's arrival until it leaves or is dropped.

    Args:
        results: What `alp_gym.compare` returned for a network.
    """
    times = {name: (one.time_in_system, one.time_half_width) for name, one in _best_first(results)}
    unit, factor = suited_unit((time for time, _ in times.values()), results[results.best].unit)
    rows = {name: (factor * time, factor * error) for name, (time, error) in times.items()}
    figure, _ = _bars(rows, "mean time in system" + f" ({unit})" * bool(unit), results)
    return figure


def frontier(curves: Mapping[str, Sequence[Evaluation]], rules: Mapping[str, Evaluation]) -> Figure:
    """Average loss against drop share. Unstable policies are left out.

    Args:
        curves: By name, the evaluations of one planner's policies, which are joined by a line.
        rules: By name, the evaluations to show as single points.
    """
    figure, axes = new_figure(4.2)
    markers = "os^vD<>"
    colours = (BLUE, ORANGE, GREEN, PURPLE, SKY_BLUE, RED, GREY)
    series = [(name, results, "-") for name, results in curves.items()]
    series += [(name, [result], "") for name, result in rules.items()]
    for i, (name, results, line_style) in enumerate(series):
        points = sorted(
            (one.drop_share, one.average_loss, one.half_width, one.drop_half_width)
            for one in results
            if one.stable
        )
        if not points:
            continue
        drop_shares, losses, loss_errors, drop_errors = np.transpose(points)
        axes.errorbar(
            drop_shares,
            losses,
            yerr=loss_errors,
            xerr=drop_errors,
            fmt=markers[i % len(markers)] + line_style,
            color=colours[i % len(colours)],
            markersize=5,
            label=legend_label(name),
        )
    axes.set(xlabel="drop share", ylabel="average loss")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=0.8)
    return figure
