"""Plots of the load, the queues and the service level by the hour. Bands are 95% intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from alp_gym.evaluation.horizon import Horizon
from alp_gym.evaluation.profile import Curve, Profile, profile
from alp_gym.evaluation.table import percent
from alp_gym.models.measures import due_name
from alp_gym.networks.clock import weekly_moment
from alp_gym.networks.description import due_streams, streams
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.schedules import Schedule, values_at
from alp_gym.networks.units import SECONDS, suited_unit, time_in_words
from alp_gym.policies.outside import as_policy
from alp_gym.resolve import as_network_model
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Seed
from planners.reporting.charts import COLOURS, GREY, label, legend_label, new_figure

_MOST_SHOWN = 6
"""Of more pools or queues, only the busiest or the longest get a figure."""
_LINE_STYLES = ("-", "--", "-.")
_HARDLY_ANY = 1e-3
"""The staff that stands in for none, under which the work that arrives is still finite."""


def by_hour(
    env: Any,
    policies: Mapping[str, Any],
    *,
    horizon: float | str | Horizon | None = None,
    start: Any = None,
    seed: Seed = 0,
) -> list[Figure]:
    """Each pool's load and staff, and each queue's length and service level, hour by hour.

    The figures cover the horizon from the start, or else one cycle of the schedules once the cycles
    repeat. A long time comes in days, and of one that is too long to simulate only the beginning is
    shown. A queue without a `target_wait` has its mean wait in place of the service level. A wait
    counts in the hour in which it ends, and in the last one if the horizon cuts it short. At most
    six pools and six queues are shown.

    Args:
        env: A queueing network in continuous time, its file or its environment.
        policies: By name, policies that `alp_gym.evaluate` takes.
        horizon, start: As in `alp_gym.evaluate`. A network without a schedule needs a horizon.
        seed: The seed of the simulation, in which all the policies meet the same jobs.
    """
    model = as_network_model(env, "a plot by the hour")
    if not isinstance(policies, Mapping) or not policies:
        raise checks.wrong("policies", policies, "a mapping from names to policies")
    return draw(model, profiles_of(model, policies, horizon, start, seed))


def profiles_of(
    model: NetworkModel,
    policies: Mapping[str, Any],
    horizon: Any,
    start: Any = None,
    seed: Seed = 0,
) -> dict[str, Profile]:
    """The profile of each policy, on the same jobs."""
    common = int(checks.generator(seed).integers(2**63))
    return {
        name: profile(model, as_policy(model, policy), horizon, start, common)
        for name, policy in policies.items()
    }


def levels_table(model: NetworkModel, found: Profile) -> list[list[str]]:
    """The service levels in each piece of time in which jobs are counted; or no rows at all."""
    network, (means, half_widths) = model.network, found.service_levels
    names = [*(q.name for q in network.queues), *(due_name(s.name) for s in due_streams(network))]
    targets = model.with_waits().targets
    assert targets is not None
    columns = np.flatnonzero(np.isfinite(targets))[:_MOST_SHOWN].tolist()
    titles = [
        f"{[*names, 'end to end'][k]} within {time_in_words(targets[k], network.unit)}"
        for k in columns
    ]
    rows = [
        [
            weekly_moment(time, network.unit, model.timeline.cycle),
            *(percent(means[p, k], half_widths[p, k]) for k in columns),
        ]
        for p, time in enumerate(found.edges[:-1].tolist())
        if np.isfinite(means[p, columns]).any()
    ]
    return [["from", *titles], *rows] if rows else []


def draw(model: NetworkModel, profiles: Mapping[str, Profile]) -> list[Figure]:
    """The figures of `by_hour`."""
    network, first = model.network, next(iter(profiles.values()))
    pools = [s for s, server in enumerate(network.servers) if server.count is not None]
    delayed = {name for server in network.servers if server.count is None for name in server.serves}
    queues = _largest(first.lengths, list(range(len(network.queues))))
    waits = [(k, network.queues[k].name, network.queues[k].target_wait) for k in queues]
    waits = [row for row in waits if row[1] not in delayed]
    dues = enumerate(due_streams(network), len(network.queues))
    waits += [(row, stream.name, stream.due) for row, stream in dues][:_MOST_SHOWN]
    if network.target_wait is not None:
        waits.append((-1, "end to end", network.target_wait))

    staff, work = _staff_and_work(model, first.edges)
    figures = [
        _load(model, profiles, s, staff[:, s], work[:, s]) for s in _largest(first.busy, pools)
    ]
    figures += [_length(model, profiles, k) for k in queues]
    figures += [_service(model, profiles, *row) for row in waits]
    for figure in figures:
        figure.axes[0].set_ylim(0, None)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, columnspacing=1)
    return figures


def _largest(curve: Curve, columns: list[int]) -> list[int]:
    return sorted(sorted(columns, key=lambda k: -curve.means[:, k].mean())[:_MOST_SHOWN])


def _staff_and_work(model: NetworkModel, edges: Floats) -> tuple[Floats, Floats]:
    """`(pieces, pools)`: the mean staff on duty, and the servers that the arriving work needs."""
    network, timeline = model.network, model.timeline
    spent = np.diff([timeline.time_in_slots(edge) for edge in edges], axis=0)

    def means(value: float | Schedule) -> Floats:
        return np.asarray(spent @ values_at(value, timeline.middles) / np.diff(edges))

    staff = np.column_stack([means(server.count or 1) for server in network.servers])
    if not streams(network):
        return staff, np.full_like(staff, np.nan)
    rates = {s.name: means(s.arrival) for s in streams(network)}
    work = [
        counts * offered_load(network, {name: r[i] for name, r in rates.items()}, counts).servers
        for i, counts in enumerate(np.maximum(staff, _HARDLY_ANY))
    ]
    return staff, np.array(work)


def _load(
    model: NetworkModel, profiles: Mapping[str, Profile], pool: int, staff: Floats, work: Floats
) -> Figure:
    title = f"Load of {label(model.network.servers[pool].name)}"
    figure, axes = _plot(model, profiles, "busy", pool, title, "servers busy")
    edges = _shown_times(model, next(iter(profiles.values())).edges)[0]
    axes.stairs(staff, edges, fill=True, color="#E4E4E4", zorder=0, label=" staff on duty")
    if np.isfinite(work).any():
        axes.stairs(work, edges, baseline=None, color=GREY, ls=":", lw=1.5, label=" work arriving")
    return figure


def _length(model: NetworkModel, profiles: Mapping[str, Profile], queue: int) -> Figure:
    title = f"Queue at {label(model.names[queue])}"
    return _plot(model, profiles, "lengths", queue, title, "jobs, those in service included")[0]


def _service(
    model: NetworkModel, profiles: Mapping[str, Profile], row: int, name: str, target: float | None
) -> Figure:
    where = f"{'at' if 0 <= row < len(model.network.queues) else 'from'} {label(name)}"
    if target is None:
        waits = np.concatenate([one.waits.means[:, row] for one in profiles.values()])
        unit, factor = suited_unit(waits, model.network.unit)
        measure = f"mean wait ({unit})" if unit else "mean wait"
        return _plot(model, profiles, "waits", row, f"Wait {where}", measure, factor)[0]
    verb = "left" if row >= len(model.network.queues) else "begun"
    measure = f"{verb} within {time_in_words(target, model.network.unit)}"
    figure, axes = _plot(model, profiles, "service_levels", row, f"Service level {where}", measure)
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _plot(
    model: NetworkModel,
    profiles: Mapping[str, Profile],
    curve: str,
    column: int,
    title: str,
    measure: str,
    factor: float = 1.0,
) -> tuple[Figure, Axes]:
    """A line with a band for each policy, from one column of the curve with this name."""
    figure, axes = new_figure(3.2)
    for i, (name, one) in enumerate(profiles.items()):
        edges, unit = _shown_times(model, one.edges)
        means, errors = (factor * values[:, column] for values in getattr(one, curve))
        middles, colour = (edges[:-1] + edges[1:]) / 2, COLOURS[i % len(COLOURS)]
        style = _LINE_STYLES[i % len(_LINE_STYLES)]
        axes.plot(middles, means, style, color=colour, label=legend_label(name, 20))
        axes.fill_between(middles, means - errors, means + errors, color=colour, alpha=0.25, lw=0)
        axes.set(xlim=edges[[0, -1]], xlabel=f"time ({unit})" if unit else "time")
    axes.set(title=title, ylabel=measure)
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 4, 6, 10]))
    return figure, axes


def _shown_times(model: NetworkModel, edges: Floats) -> tuple[Floats, str | None]:
    """The edges in the largest unit of which they span more than two, and that unit."""
    if (unit := model.network.unit) is None:
        return edges, None
    seconds = edges * SECONDS[unit]
    fitting = [name for name in ("min", "h", "day") if np.ptp(seconds) > 2 * SECONDS[name]]
    shown = fitting[-1] if fitting else "s"
    return seconds / SECONDS[shown], shown
