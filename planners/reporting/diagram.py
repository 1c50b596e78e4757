"""A network's diagram: a band for each server, a box for each queue, an arrow for each route."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle

from alp_gym.networks.description import Network, Queue
from alp_gym.networks.faults import ROUNDING
from planners.reporting.style import COLOURS, GREY, label, new_figure

_COLUMNS = 3
_BOX = 0.62, 0.36


def _box(
    axes: Axes, x: float, y: float, queue: Queue, rate: float, repeated: bool
) -> FancyBboxPatch:
    corner = x - _BOX[0] / 2, y - _BOX[1] / 2
    style = "--" if repeated else "-"
    box = FancyBboxPatch(
        corner, *_BOX, "round,pad=0.02", fc="white", ec=COLOURS[0], ls=style, zorder=3
    )
    axes.add_patch(box)
    axes.text(
        x,
        y,
        f"{label(queue.name, 11)}\nrate {rate:.3g}",
        ha="center",
        va="center",
        size=8.5,
        zorder=4,
    )
    if not repeated:
        ends = [(queue.arrival > 0, -0.52, -0.32, COLOURS[2])]
        ends.append((sum(queue.next.values()) < 1 - ROUNDING, 0.32, 0.5, COLOURS[5]))
        for _, tail, head, colour in filter(lambda end: end[0], ends):
            arrow = FancyArrowPatch(
                (x + tail, y), (x + head, y), color=colour, mutation_scale=10, shrinkA=0, shrinkB=0
            )
            axes.add_patch(arrow)
    return box


def draw_network(network: Network) -> Figure:
    """The diagram. A queue that an earlier server also serves is dashed."""
    lines = [-(-len(server.serves) // _COLUMNS) for server in network.servers]
    height = sum(0.6 * n + 0.3 for n in lines)
    figure, axes = new_figure(1.25 * height + 0.1)
    axes.set(xlim=(-0.1, 3.3), ylim=(height, 0))
    axes.set_axis_off()
    queues, top = {queue.name: queue for queue in network.queues}, 0.0
    boxes: dict[str, tuple[FancyBboxPatch, tuple[float, float]]] = {}
    for server, n in zip(network.servers, lines, strict=True):
        axes.add_patch(Rectangle((-0.1, top), 3.4, 0.6 * n + 0.22, color="#EEEEEE", zorder=0))
        pool = f" × {server.count}" if server.count > 1 else ""
        backing = {"fc": "#EEEEEE", "ec": "none", "pad": 1}
        axes.text(
            -0.05,
            top + 0.13,
            label(server.name, 34) + pool,
            va="center",
            size=9,
            weight="bold",
            bbox=backing,
        )
        for i, (name, rate) in enumerate(server.serves.items()):
            spacing = 3.3 / min(len(server.serves), _COLUMNS)
            place = spacing * (i % _COLUMNS + 0.5) - 0.05, top + 0.5 + 0.6 * (i // _COLUMNS)
            boxes.setdefault(name, (_box(axes, *place, queues[name], rate, name in boxes), place))
        top += 0.6 * n + 0.3
    for queue in network.queues:
        for name, share in queue.next.items():
            (source, a), (target, b) = boxes[queue.name], boxes[name]
            if share > 0 and name != queue.name:
                curve = f"arc3,rad={0.1 if abs(a[1] - b[1]) > 0.1 else 0.45}"
                ends: dict[str, Any] = {
                    "patchA": source,
                    "patchB": target,
                    "connectionstyle": curve,
                }
                axes.add_patch(
                    FancyArrowPatch(
                        a, b, arrowstyle="-|>", mutation_scale=12, color=GREY, zorder=2, **ends
                    )
                )
            if name == queue.name:
                axes.text(a[0], a[1] + 0.26, f"{share:.0%} again", ha="center", va="center", size=8)
            elif 0 < share < 1:
                axes.text(
                    (a[0] + b[0]) / 2, (a[1] + b[1]) / 2, f"{share:.0%}", size=8, bbox=backing
                )
    return figure
