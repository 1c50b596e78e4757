"""Maps of what each server, dispatch and admission does, and the distributions of the queues."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from alp_gym.events.rates import committed
from alp_gym.models.protocol import as_ints
from alp_gym.networks import status
from alp_gym.networks.derived import entries, finishes_jobs
from alp_gym.networks.description import routing_matrix
from alp_gym.networks.layout import Control
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.parts import Server, Source
from alp_gym.support.arrays import Bools, Floats, Ints, Seed
from planners.reporting.alternatives import with_idle
from planners.reporting.behaviour import Behaviour
from planners.reporting.charts import COLOURS, label, legend_label, new_figure
from planners.reporting.handover import granted_efforts, require_decisions

_MAX_CELLS = 60
"""Along each side of a map. A longer queue has several lengths in a cell."""
_FADE = 3.5
"""A cell fades out over this many powers of ten of its share of the time."""
_FAINTEST = 0.12
"""The least opacity of a cell that was visited at all."""
_IDLE_COLOUR = "#333333"
_LINE_STYLES = ("-", "--", ":", "-.")


def policy_maps(env: Any, policy: Any, seed: Seed = 0) -> list[Figure]:
    """For each server, and then each dispatch and admission, a map of its most frequent choice.

    Its axes are the lengths of two queues, and the rest of the state is averaged out. Colours fade
    where the network rarely goes. Only moments of choice count: a server has none while it is off
    duty, down, blocked, setting up or finishing a job, and a delay has no map. For a server that
    finishes its jobs, the axes count the jobs that wait, and idling counts only while some do.

    Args:
        env: A queueing network, its file or its environment.
        policy: Any policy that `alp_gym.evaluate` takes.
        seed: The seed of the simulation that finds the visited states.
    """
    require_decisions(policy)
    return draw_maps(Behaviour.simulate(env, policy, seed, choices=True))


def queue_lengths(env: Any, policy: Any, seed: Seed = 0) -> list[Figure]:
    """For each server, how often each of its queues holds at least a given number of jobs.

    Args:
        env: A queueing network, its file or its environment.
        policy: Any policy that `alp_gym.evaluate` takes.
        seed: The seed of the simulation that finds the visited states.
    """
    return draw_queue_lengths(Behaviour.simulate(env, policy, seed))


def draw_maps(behaviour: Behaviour) -> list[Figure]:
    """The figures of `policy_maps`, from a simulation that has already been made."""
    model, states = behaviour.model, behaviour.states
    efforts = granted_efforts(model, behaviour.policy, states, np.random.default_rng(0))
    columns = with_idle(model, states, efforts)
    by_title: dict[tuple[str, str], tuple[Control, Floats]] = {}
    for number, control in enumerate(model.layout.controls):
        if control.kind == "none":
            continue
        _, first, last = model.actions.decisions[number]
        choices = efforts[:, first:last]
        if isinstance(control.part, Server):
            idle = columns[:, efforts.shape[1] + number]
            if finishes_jobs(control.part):  # it chooses only briefly, so idling would drown that
                idle = np.minimum(idle, _jobs_left(model, states, efforts, control))
            choices = np.column_stack([choices, idle])
        else:
            choices = choices * _has_room(model, states, control)[:, None]
        key = control.kind, control.part.name  # the members of a pool share one map
        by_title[key] = control, choices + (by_title[key][1] if key in by_title else 0)
    return [_draw_map(behaviour, control, choices) for control, choices in by_title.values()]


def _numbers(model: NetworkModel, control: Control) -> list[int]:
    """The queues that the control serves, or that it sends jobs to."""
    part = control.part
    names = entries(part) if isinstance(part, Source) else filter(None, control.queues)
    return [model.names.index(name) for name in names]


def _jobs_left(model: NetworkModel, states: Ints, efforts: Floats, control: Control) -> Ints:
    """The jobs that wait for this server in each state, once the efforts have taken theirs."""
    after = as_ints(committed(model.table, states, efforts).state.T)
    return np.asarray(status.waiting_jobs(model, after)[:, _numbers(model, control)].sum(axis=1))


def _has_room(model: NetworkModel, states: Ints, control: Control) -> Bools:
    """Whether a dispatch or an admission has a queue that is not full."""
    queues = _numbers(model, control)
    return np.asarray((states[:, queues] < np.array(model.bounds)[queues]).any(axis=1))


def _legend(control: Control) -> tuple[list[str], list[str]]:
    """The name and the colour of each choice."""
    serves = control.kind == "serve"
    names = [
        "admit" if control.kind == "admit" else f"{'serves' if serves else 'to'} {label(name, 14)}"
        for name in control.queues
        if name is not None
    ]
    colours = [COLOURS[i % len(COLOURS)] for i in range(len(names))]
    if serves or None in control.queues:
        return [*names, "idle" if serves else "reject"], [*colours, _IDLE_COLOUR]
    return names, colours


def _draw_map(behaviour: Behaviour, control: Control, choices: Floats) -> Figure:
    network, jobs = behaviour.model.network, "jobs"
    if isinstance(control.part, Server) and finishes_jobs(control.part):
        waiting = status.waiting_jobs(behaviour.model, behaviour.states)
        behaviour, jobs = replace(behaviour, states=waiting), "jobs waiting"
    names, colours = _legend(control)
    shown = _queues_to_show(behaviour, _numbers(behaviour.model, control))
    edges = [_cell_edges(behaviour, queue) for queue in shown]
    pixels = _pixels(_time_in_cells(behaviour, choices, shown, edges), colours)
    x_edges = edges[0]
    y_edges = edges[1] if len(edges) > 1 else np.array([-0.5, 0.5])
    extent = x_edges[0], x_edges[-1], y_edges[0], y_edges[-1]

    figure, axes = new_figure(3.7)
    axes.imshow(pixels, origin="lower", aspect="auto", interpolation="none", extent=extent)
    for axis, queue in zip((axes.xaxis, axes.yaxis), shown, strict=False):
        axis.set_label_text(f"{jobs} in {label(network.queues[queue].name)}")
        axis.set_major_locator(MaxNLocator(6, integer=True))
    if len(shown) == 1:
        axes.set_yticks([])
    axes.set_title(label(control.part.name if control.kind == "serve" else control.name, 34))
    patches = [Patch(color=colour) for colour in colours]
    figure.legend(patches, names, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _queues_to_show(behaviour: Behaviour, served: list[int]) -> list[int]:
    """Two queues: first the control's own, then those that they feed, longest first."""
    mean_lengths = behaviour.shares @ behaviour.states[:, : len(behaviour.model.network.queues)]
    is_served = np.isin(np.arange(len(mean_lengths)), served)
    is_fed = routing_matrix(behaviour.model.network)[served].sum(axis=0) > 0
    order = np.lexsort([-mean_lengths, ~is_fed, ~is_served])  # the last key counts most
    return sorted(order[:2].tolist())


def _distribution(behaviour: Behaviour, queue: int) -> tuple[Ints, Floats]:
    """The lengths that a queue takes, in rising order, and the share of the time at each."""
    lengths, places = np.unique(behaviour.states[:, queue], return_inverse=True)
    return lengths, np.bincount(places, behaviour.shares).astype(float)


def _cell_edges(behaviour: Behaviour, queue: int) -> Floats:
    """Cells from 0 to the queue's 99.9th percentile, or to 4 if that is more and fits."""
    lengths, shares = _distribution(behaviour, queue)
    percentile = lengths[np.searchsorted(shares.cumsum(), 0.999)]
    n_lengths = 1 + int(min(max(percentile, 4), behaviour.model.bounds[queue]))
    return np.arange(-0.5, n_lengths, math.ceil(n_lengths / _MAX_CELLS))


def _time_in_cells(
    behaviour: Behaviour, choices: Floats, shown: list[int], edges: list[Floats]
) -> Floats:
    """`(rows, columns, choices)`: the servers' time that goes to each choice in each cell."""
    lengths = behaviour.states[:, shown]
    histograms = [
        np.histogramdd(lengths, edges, weights=behaviour.shares * servers)[0]
        for servers in choices.T
    ]
    n_columns = len(edges[0]) - 1
    return np.stack(histograms, axis=-1).reshape(n_columns, -1, len(histograms)).swapaxes(0, 1)


def _pixels(time: Floats, colours: list[str]) -> Floats:
    """Each cell in the colour of its most frequent choice, and the fainter the rarer it is."""
    tiny = 1e-300  # keeps the logarithm of an empty cell finite
    total = time.sum(axis=2)
    powers_of_ten = np.log10(total / (total.max() + tiny) + tiny)
    opacity = np.where(total > 0, np.clip(1 + powers_of_ten / _FADE, _FAINTEST, 1), 0)
    palette = np.array([to_rgb(colour) for colour in colours])
    return np.dstack([palette[time.argmax(axis=2)], opacity])


def draw_queue_lengths(behaviour: Behaviour) -> list[Figure]:
    """The figures of `queue_lengths`, from a simulation that has already been made."""
    network = behaviour.model.network
    numbers = {queue.name: number for number, queue in enumerate(network.queues)}
    figures = []
    for server in network.servers:
        figure, axes = new_figure(2.8)
        for i, name in enumerate(server.serves):
            lengths, shares = _distribution(behaviour, numbers[name])
            at_or_above = shares[::-1].cumsum()[::-1]
            visible = at_or_above > 3e-4
            axes.plot(
                lengths[visible],
                at_or_above[visible],
                color=COLOURS[i % len(COLOURS)],
                linestyle=_LINE_STYLES[i % len(_LINE_STYLES)],
                linewidth=2,
                label=legend_label(name, 16),
            )
        axes.set(yscale="log", ylim=(1e-3, 1.2), xlabel="jobs", ylabel="share of time at or above")
        axes.set_title(label(server.name, 34))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.legend(frameon=False)
        figures.append(figure)
    return figures
