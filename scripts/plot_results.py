"""Draws the manual's plots of its files of data: `python scripts/plot_results.py`.

The measuring scripts write those files into their output folders. Copy one to docs/results/data to
publish it.
"""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
OURS, THEIRS = {"color": "#0072B2", "label": "DualALP"}, {"color": "#D55E00", "label": "best rule"}


def cells(name: str, title: str) -> list[str]:
    """A column of a file of data."""
    with (DOCS / f"results/data/{name}.csv").open(encoding="utf-8") as file:
        return [row[title] for row in csv.DictReader(file)]


def column(name: str, title: str) -> np.ndarray:
    """The same as numbers, with shares in per cent."""
    return np.array([cell.rstrip("%") for cell in cells(name, title)], float)


def lines() -> Figure:
    """Each line's losses, as shares of the published one."""
    figure, name = Figure(figsize=(8, 4), layout="constrained"), "re-entrant-lines"
    axes, published = figure.subplots(), column(name, "published") / 100
    for title, style in (("long run", OURS), ("best rule", THEIRS)):
        losses, errors = (column(name, one) / published for one in (title, f"{title}: half-width"))
        axes.errorbar(cells(name, "network"), losses, errors, fmt="o", markersize=4, **style)
    axes.axhline(100, color="grey", label="best published")
    axes.set_ylabel("loss, % of the best published")
    axes.tick_params("x", labelrotation=90, labelsize=8)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def gaps() -> Figure:
    """The gaps on the random networks, in the order of the best rule's."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    names = {"random-networks": "in the long run", "random-schedules": "with schedules"}
    for axes, (name, title) in zip(figure.subplots(1, 2, sharey=True), names.items(), strict=True):
        order = np.argsort(column(name, "best rule's gap"))
        for style in (OURS, THEIRS):
            axes.plot(column(name, f"{style['label']}'s gap")[order], "o", markersize=4, **style)
        axes.set_yscale("symlog", linthresh=1)
        axes.set(title=title, xlabel="networks", xticks=[])
        axes.yaxis.set_major_formatter("{x:g}%")
    figure.axes[0].set_ylabel("above the optimum")
    figure.axes[0].legend(frameon=False)
    return figure


def lost_sales() -> Figure:
    """The gaps to Deep Controlled Learning."""
    figure, name = Figure(figsize=(8, 3.6), layout="constrained"), "lost-sales"
    axes, published = figure.subplots(), column(name, "DCL")
    cases = zip(*(cells(name, title) for title in ("demand", "penalty", "lead time")), strict=True)
    labels = [*map(", ".join, cases)]
    for style in (OURS, THEIRS):
        losses, errors = (column(name, style["label"] + end) for end in ("", ": half-width"))
        shares = 100 * (losses / published - 1), 100 * errors / published
        axes.errorbar(labels, *shares, fmt="o", markersize=4, **style)
    axes.axhline(0, color="grey")
    axes.set(xlabel="demand, penalty, lead time", ylabel="% above DCL")
    axes.tick_params("x", labelrotation=90, labelsize=8)
    axes.legend(frameon=False)
    return figure


def other_models() -> Figure:
    """Each model's gap to its optimum, or to its best rule."""
    figure, name = Figure(figsize=(8, 4), layout="constrained"), "other-models"
    axes = figure.subplots()
    rows = list(zip(*(cells(name, title) for title in ("model", "beside", "gap")), strict=True))
    for label, colour in (("optimum", OURS["color"]), ("best rule", THEIRS["color"])):
        own = {
            model: float(gap.rstrip("%"))
            for model, beside, gap in rows
            if gap and beside.startswith("optimum") == (label == "optimum")
        }
        bars = axes.barh(list(own), list(own.values()), color=colour, label=f"beside the {label}")
        axes.bar_label(bars, fmt="%+.2f%%", fontsize=8, padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("loss of DualALP, % above")
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    for image, draw in {
        "re-entrant-lines": lines,
        "random-networks": gaps,
        "lost-sales": lost_sales,
        "other-models": other_models,
    }.items():
        draw().savefig(DOCS / f"images/{image}.png", dpi=100)
