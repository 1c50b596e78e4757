"""The page about a roster."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from alp_gym.networks.clock import weekly_moment
from alp_gym.networks.description import day_of
from alp_gym.support.arrays import Floats
from planners.reporting import roster_words
from planners.reporting.charts import BLUE, COLOURS, RED, label, legend_label, new_figure
from planners.reporting.page import page_of
from planners.reporting.roster import Findings, Levels

_WIDE = 9.0


def render(found: Findings, command: str) -> str:
    """The HTML."""
    figures = {
        "The roster": [_against_demand(found)],
        "By period": [
            _levels(found, one) for one in found.chosen.levels if not one.target.is_implied
        ],
    }
    sections = [s._replace(figures=figures.get(s.title, ())) for s in roster_words.sections(found)]
    return page_of(found.network.name, roster_words.decision(found), sections, command)


def _by_time(found: Findings, height: float) -> tuple[Figure, Axes]:
    cycle, day, unit = found.cover.cycle, day_of(found.network), found.network.unit
    figure, axes = new_figure(height, _WIDE)
    ticks = np.arange(0, cycle, day if day < cycle <= 14 * day else cycle / 8)
    axes.set_xticks(ticks, [weekly_moment(t, unit, cycle).removesuffix(" 0:00") for t in ticks])
    axes.set_xlim(0, cycle)
    return figure, axes


def _edges(found: Findings, slots: int) -> Floats:
    return np.linspace(0, found.cover.cycle, found.cover.slots // slots + 1)


def _against_demand(found: Findings) -> Figure:
    figure, axes = _by_time(found, 3.2)
    edges, below = _edges(found, 1), np.zeros(found.cover.slots)
    for k, on_duty in enumerate(found.cover.on_duty(found.people)):
        name, colour = legend_label(found.cover.pools[k].name), COLOURS[k % len(COLOURS)]
        axes.stairs(
            below + on_duty, edges, baseline=below, fill=True, color=colour, alpha=0.5, label=name
        )
        below = below + on_duty
    axes.stairs(found.work, edges, baseline=None, color="black", label=" work arriving")
    axes.set(title="The roster against demand", ylabel="people on duty", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def _levels(found: Findings, levels: Levels) -> Figure:
    figure, axes = _by_time(found, 2.4)
    target, edges = levels.target, _edges(found, found.shown_slots)
    shares, errors = levels.by(found.shown_slots)
    shares, asked = (
        (shares, target.share) if target.lost is None else (1 - shares, 1 - target.share)
    )
    axes.errorbar((edges[1:] + edges[:-1]) / 2, shares, errors, fmt="o", markersize=3, color=BLUE)
    axes.axhline(asked, color=RED, linestyle="--", linewidth=1)
    axes.set(title=label(roster_words.target_in_words(found, target), 80))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
