"""A network's diagram: a band for each server, a box for each queue, an arrow for each route.

Lengths are in the units of the axes, in which y runs downwards.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle

from alp_gym.networks.derived import batch_at, finishes_jobs, has_setups, routes, service_shapes
from alp_gym.networks.description import Network, is_closed
from alp_gym.networks.parts import Queue, Resource, Server, Source
from alp_gym.networks.schedules import Schedule
from alp_gym.resolve import as_network_model
from planners.reporting.charts import BLUE, GREEN, GREY, RED, label, new_figure
from planners.reporting.times import distribution_facts, value_range

Point = tuple[float, float]

_COLUMNS = 3
_ROW_HEIGHT, _LINE_HEIGHT, _GAP = 0.6, 0.15, 0.08
_BOX_WIDTH, _BOX_HEIGHT = 0.62, 0.36
_BAND_COLOUR = "#EEEEEE"
_TEXT_BACKING = {"fc": _BAND_COLOUR, "ec": "none", "pad": 1}


def network(env: Any) -> Figure:
    """Servers as bands and queues as boxes, with arrivals, routes and departures as arrows.

    A queue that an earlier server also serves is dashed, and has its arrows in the earlier band.
    Sources have the first band, a dispatch has dashed arrows, and a queue that blocks has a heavy
    frame. A queue's resources are named above its box.

    Args:
        env: A queueing network, its file or its environment.
    """
    description = as_network_model(env, "a diagram").network
    queues = {queue.name: queue for queue in description.queues}
    height = sum(_band_height(len(s.serves), _traits(s)) + _GAP for s in description.servers)
    top = _band_height(len(description.sources)) + _GAP if description.sources else 0.0
    figure, axes = new_figure(1.25 * (top + height) + 0.1)
    axes.set(xlim=(-0.1, 3.3), ylim=(top + height, 0))
    axes.set_axis_off()

    boxes: dict[str, FancyBboxPatch] = {}
    centres: dict[str, Point] = {}
    if description.sources:
        places = _draw_band(axes, "sources", "", len(description.sources), 0.0)
        for source, centre in zip(description.sources, places, strict=True):
            boxes[source.name] = _draw_box(axes, centre, source.name, source.arrival, GREEN)
            centres[source.name] = centre
            _draw_admission(axes, centre, source)
    for server in description.servers:
        count = "∞" if server.count is None else value_range(server.count)
        title, traits = label(server.name, 34) + f" × {count}" * (count != "1"), _traits(server)
        places = _draw_band(axes, title, traits, len(server.serves), top)
        for (name, rate), centre in zip(server.serves.items(), places, strict=True):
            box = _draw_box(axes, centre, name, rate, BLUE)
            if queues[name].when_full == "block":
                box.set(edgecolor="black", linewidth=2.5)
            if name in boxes:
                box.set_linestyle("--")
            else:
                boxes[name], centres[name] = box, centre
                _draw_arrival_and_departure(axes, centre, queues[name])
                _draw_admission(axes, centre, queues[name])
                _draw_resources(
                    axes, centre, [r for r in description.resources if name in r.held_in]
                )
        top += _band_height(len(server.serves), traits) + _GAP
    senders: list[Queue | Source] = [*description.sources, *description.queues]
    for part in senders:
        _draw_routes(axes, part, boxes, centres)
    return figure


def caption(description: Network) -> str:
    """Sentences that explain the marks in this network's diagram."""
    senders: list[Queue | Source] = [*description.sources, *description.queues]
    sentences = ["Each band is a server and each box a queue."]
    if description.sources:
        sentences.append("The green boxes in the first band are sources.")
    if not is_closed(description):
        sentences.append("A short arrow into a box is an arrival, and one out of it a departure.")
    scheduled = [*(s.arrival for s in description.sources), *(s.count for s in description.servers)]
    if any(isinstance(value, Mapping) for value in scheduled):
        sentences.append("A range is that of a schedule.")
    if any(server.distribution != "exponential" for server in description.servers):
        sentences.append("A cv is the standard deviation of the service times over their mean.")
    if any(part.dispatch for part in senders):
        sentences.append("The policy chooses among dashed arrows.")
    if any(part.fork for part in senders):
        sentences.append(
            "A job splits along the heavy arrows, and goes on when all parts are done."
        )
    if description.resources:
        sentences.append(
            "A yellow tag names what a job holds at that queue, and how many there are."
        )
    if any(queue.abandon_to for queue in description.queues):
        sentences.append("Jobs that abandon follow the dotted arrows.")
    if any(queue.when_full == "block" for queue in description.queues):
        sentences.append("When a queue with a heavy frame is full, it blocks jobs from the others.")
    return " ".join(sentences)


def _traits(server: Server) -> str:
    shapes = service_shapes(server, distribution_facts).values()
    cvs, batches = [shape["cv"] for shape in shapes], [batch_at(server, q) for q in server.serves]
    traits = {
        f"cv {_span(cvs, '.2g')}": any(shape["kind"] != "exponential" for shape in shapes),
        f"batches of {_span(batches, 'd')}": max(batches) > 1,
        "no preemption": finishes_jobs(server) and max(batches) == 1,
        "set-ups": has_setups(server),
        "breakdowns": server.time_to_failure is not None,
    }
    return ", ".join(trait for trait, applies in traits.items() if applies)


def _span(values: list[Any], style: str) -> str:
    return "–".join(dict.fromkeys(format(end(values), style) for end in (min, max)))


def _band_height(n_boxes: int, traits: str = "") -> float:
    return _ROW_HEIGHT * math.ceil(n_boxes / _COLUMNS) + 0.22 + _LINE_HEIGHT * bool(traits)


def _draw_band(axes: Axes, title: str, traits: str, n_boxes: int, top: float) -> list[Point]:
    """Draw a band, and return the centre of each of its boxes."""
    height = _band_height(n_boxes, traits)
    axes.add_patch(Rectangle((-0.1, top), 3.4, height, color=_BAND_COLOUR, zorder=0))
    axes.text(
        -0.05, top + 0.13, title, va="center", size=9, weight="bold", zorder=5, bbox=_TEXT_BACKING
    )
    if traits:
        top += _LINE_HEIGHT
        axes.text(-0.05, top + 0.13, traits, va="center", size=8, bbox=_TEXT_BACKING)
    spacing = 3.3 / min(n_boxes, _COLUMNS)
    places = (divmod(i, _COLUMNS) for i in range(n_boxes))
    return [(spacing * (col + 0.5) - 0.05, top + 0.5 + _ROW_HEIGHT * row) for row, col in places]


def _draw_box(
    axes: Axes, centre: Point, name: str, rate: float | Schedule, colour: str
) -> FancyBboxPatch:
    x, y = centre
    box = FancyBboxPatch(
        (x - _BOX_WIDTH / 2, y - _BOX_HEIGHT / 2),
        _BOX_WIDTH,
        _BOX_HEIGHT,
        "round,pad=0.02",
        facecolor="white",
        edgecolor=colour,
        zorder=3,
    )
    axes.add_patch(box)
    text = f"{label(name, 11)}\nrate {value_range(rate, 3, '–')}"
    axes.text(x, y, text, ha="center", va="center", size=8.5, zorder=4)
    return box


def _draw_admission(axes: Axes, centre: Point, part: Queue | Source) -> None:
    if part.may_reject:
        x, y = centre[0] - _BOX_WIDTH / 2 - 0.04, centre[1] + 0.05
        axes.text(x, y, "may\nreject", ha="right", va="top", size=7, linespacing=1)


def _draw_resources(axes: Axes, centre: Point, resources: list[Resource]) -> None:
    names = [f"{label(one.name, 9)} × {value_range(one.count, joint='–')}" for one in resources]
    text = ", ".join(names[:2]) + ", …" * (len(names) > 2)
    tag = {"boxstyle": "round,pad=0.15", "fc": "#FFE9B3", "ec": "none"}
    if names:
        x, y = centre[0], centre[1] - _BOX_HEIGHT / 2 - 0.03
        axes.text(x, y, text, ha="center", va="center", size=7, bbox=tag, zorder=6)


def _draw_arrival_and_departure(axes: Axes, centre: Point, queue: Queue) -> None:
    """The arrows are slanted, so that those of two boxes side by side do not read as a route."""
    x, y = centre
    style: dict[str, Any] = {"mutation_scale": 10, "shrinkA": 0, "shrinkB": 0}
    if queue.arrival:
        axes.add_patch(
            FancyArrowPatch((x - 0.47, y - 0.2), (x - 0.32, y - 0.06), color=GREEN, **style)
        )
    if None in routes(queue):
        axes.add_patch(
            FancyArrowPatch((x + 0.32, y + 0.06), (x + 0.47, y + 0.2), color=RED, **style)
        )


def _bend(start: Point, end: Point, centres: Iterable[Point]) -> float:
    """The curvature of an arrow, which is greater where it must go round a box in its column."""
    (x, y), (end_x, end_y) = start, end
    if abs(y - end_y) <= 0.1:
        return 0.45
    in_the_way = any(
        min(y, end_y) < box_y < max(y, end_y) and max(abs(box_x - x), abs(box_x - end_x)) < 0.1
        for box_x, box_y in centres
    )
    return min(0.8, 2.2 / abs(y - end_y)) if in_the_way else 0.1


def _draw_routes(
    axes: Axes, part: Queue | Source, boxes: dict[str, FancyBboxPatch], centres: dict[str, Point]
) -> None:
    """An arrow to each next queue, with its probability if that is below 1."""
    x, y = centres[part.name]
    ways = [(name, 1.0, "--") for name in part.dispatch]
    ways += [(name, probability, "-") for name, probability in part.next.items()]
    if isinstance(part, Queue):
        ways += [(name, p, ":") for name, p in part.abandon_to.items() if name != part.name]
    branches = [(name, p, "-") for branch in part.fork for name, p in branch.items()]
    for number, (target, probability, style) in enumerate([*branches, *ways]):
        if target == part.name:
            again = "or again" if part.dispatch else f"{probability:.0%} again"
            axes.text(x, y + 0.26, again, ha="center", va="center", size=8)
        elif probability > 0:
            target_x, target_y = centres[target]
            bend = _bend((x, y), (target_x, target_y), centres.values())
            arrow = FancyArrowPatch(
                (x, y),
                (target_x, target_y),
                patchA=boxes[part.name],
                patchB=boxes[target],
                connectionstyle=f"arc3,rad={bend}",
                linestyle=style,
                arrowstyle="-|>",
                mutation_scale=12,
                color=BLUE if number < len(branches) else GREY,
                linewidth=2.0 if number < len(branches) else 1.0,
                zorder=2,
            )
            axes.add_patch(arrow)
            if probability < 1:
                aside = bend * (y - target_y) / 2  # the middle of the arc is off the straight line
                middle = (x + target_x) / 2 + aside, (y + target_y + bend * (target_x - x)) / 2
                axes.text(*middle, f"{probability:.0%}", size=8, bbox=_TEXT_BACKING)
