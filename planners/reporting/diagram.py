"""A network's diagram: a band for each server, a box for each queue, an arrow for each route.

Lengths are in the units of the axes, in which y runs downwards.
"""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle

from alp_gym.networks.parts import ROUNDING, Queue, Server
from alp_gym.resolve import as_network_model
from planners.reporting.charts import BLUE, GREEN, GREY, RED, label, new_figure

Point = tuple[float, float]

_COLUMNS = 3
_ROW_HEIGHT = 0.6
_BOX_WIDTH, _BOX_HEIGHT = 0.62, 0.36
_BAND_COLOUR = "#EEEEEE"
_TEXT_BACKING = {"fc": _BAND_COLOUR, "ec": "none", "pad": 1}


def network(env: Any) -> Figure:
    """Servers as bands and queues as boxes, with arrivals, routes and departures as arrows.

    A queue that an earlier server also serves is dashed, and has its arrows in the earlier band.

    Args:
        env: A queueing network, its file or its environment.
    """
    description = as_network_model(env, "a diagram").network
    queues = {queue.name: queue for queue in description.queues}
    height = sum(_rows_height(server) + 0.3 for server in description.servers)
    figure, axes = new_figure(1.25 * height + 0.1)
    axes.set(xlim=(-0.1, 3.3), ylim=(height, 0))
    axes.set_axis_off()

    boxes: dict[str, FancyBboxPatch] = {}
    centres: dict[str, Point] = {}
    top = 0.0
    for server in description.servers:
        for name, centre in _draw_band(axes, server, top).items():
            box = _draw_box(axes, centre, name, server.serves[name], dashed=name in boxes)
            if name not in boxes:
                boxes[name] = box
                centres[name] = centre
                _draw_arrival_and_departure(axes, centre, queues[name])
        top += _rows_height(server) + 0.3
    for queue in description.queues:
        _draw_routes(axes, queue, boxes, centres)
    return figure


def _rows_height(server: Server) -> float:
    return _ROW_HEIGHT * math.ceil(len(server.serves) / _COLUMNS)


def _draw_band(axes: Axes, server: Server, top: float) -> dict[str, Point]:
    """Draw a server's band, and return the centre of the box of each queue that it serves."""
    band = Rectangle((-0.1, top), 3.4, _rows_height(server) + 0.22, color=_BAND_COLOUR, zorder=0)
    axes.add_patch(band)
    title = label(server.name, 34) + (f" × {server.count}" if server.count > 1 else "")
    axes.text(-0.05, top + 0.13, title, va="center", size=9, weight="bold", bbox=_TEXT_BACKING)
    spacing = 3.3 / min(len(server.serves), _COLUMNS)
    centres = {}
    for i, name in enumerate(server.serves):
        row, column = divmod(i, _COLUMNS)
        centres[name] = (spacing * (column + 0.5) - 0.05, top + 0.5 + _ROW_HEIGHT * row)
    return centres


def _draw_box(axes: Axes, centre: Point, name: str, rate: float, dashed: bool) -> FancyBboxPatch:
    x, y = centre
    box = FancyBboxPatch(
        (x - _BOX_WIDTH / 2, y - _BOX_HEIGHT / 2),
        _BOX_WIDTH,
        _BOX_HEIGHT,
        "round,pad=0.02",
        facecolor="white",
        edgecolor=BLUE,
        linestyle="--" if dashed else "-",
        zorder=3,
    )
    axes.add_patch(box)
    text = f"{label(name, 11)}\nrate {rate:.3g}"
    axes.text(x, y, text, ha="center", va="center", size=8.5, zorder=4)
    return box


def _draw_arrival_and_departure(axes: Axes, centre: Point, queue: Queue) -> None:
    x, y = centre
    style: dict[str, Any] = {"mutation_scale": 10, "shrinkA": 0, "shrinkB": 0}
    if queue.arrival > 0:
        axes.add_patch(FancyArrowPatch((x - 0.52, y), (x - 0.32, y), color=GREEN, **style))
    if sum(queue.next.values()) < 1 - ROUNDING:
        axes.add_patch(FancyArrowPatch((x + 0.32, y), (x + 0.5, y), color=RED, **style))


def _draw_routes(
    axes: Axes, queue: Queue, boxes: dict[str, FancyBboxPatch], centres: dict[str, Point]
) -> None:
    """An arrow to each next queue, with its probability if that is below 1."""
    x, y = centres[queue.name]
    for target, probability in queue.next.items():
        if target == queue.name:
            axes.text(x, y + 0.26, f"{probability:.0%} again", ha="center", va="center", size=8)
        elif probability > 0:
            target_x, target_y = centres[target]
            same_row = abs(y - target_y) <= 0.1
            arrow = FancyArrowPatch(
                (x, y),
                (target_x, target_y),
                patchA=boxes[queue.name],
                patchB=boxes[target],
                connectionstyle=f"arc3,rad={0.45 if same_row else 0.1}",
                arrowstyle="-|>",
                mutation_scale=12,
                color=GREY,
                zorder=2,
            )
            axes.add_patch(arrow)
            if probability < 1:
                middle = (x + target_x) / 2, (y + target_y) / 2
                axes.text(*middle, f"{probability:.0%}", size=8, bbox=_TEXT_BACKING)
