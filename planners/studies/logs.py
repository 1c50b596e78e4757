"""`from_log`: a network from the first days of a log, checked against the last."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from alp_gym.evaluation.periods import tallies_by_period
from alp_gym.evaluation.waits import ratio
from alp_gym.events import tokens as tk
from alp_gym.heuristics import Rule
from alp_gym.networks.description import Network
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.units import SECONDS, to_time
from alp_gym.support import checks
from alp_gym.support.arrays import Floats
from alp_gym.support.storage import PathLike
from planners.reporting.log_check import CheckedModel

if TYPE_CHECKING:
    from alp_gym.logs.demand import Calendar
    from alp_gym.logs.records import Visits

logger = logging.getLogger(__name__)

_DAY, _HOUR = int(SECONDS["day"]), int(SECONDS["h"])
_VISITS, _CYCLES = 2**21, (16, 1024)
"""The check simulates about so many visits, in at least and at most so many cycles."""
_CLOSE_ENOUGH, _MOST_FACTOR, _HALVINGS = 0.1, 2.0, 7
_JOBS_IN_A_SLOT = 25
"""By default, slots are halved from an hour while an open one has so many jobs, in all its days."""


def from_log(
    path: PathLike,
    *,
    period: str = "1 day",
    step: str | None = None,
    hold_out: float = 0.25,
    target_wait: str | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    **layout: Any,
) -> CheckedModel:
    """A network from a log with a row for each call, or for each step of a case.

    Args:
        path: A CSV file, perhaps gzipped, or an `.xlsx` workbook.
        period, step: Demand and staff repeat after "1 day" or "1 week", and change at each step. By
            default that is an hour, or half an hour if the jobs are many.
        hold_out: The share of the days, the last ones, that are kept for the check. With 0, it is
            made on the days from which the model was learned.
        target_wait: That of every queue, such as "20 s". Without one, the check takes the wait that
            four in five of the served jobs kept to.
        seed, executor: For the simulation.
        layout: The columns, by the keys of `alp_gym.logs.records.Layout`: `arrived`, `began`,
            `ended`, `queue`, `server`, `case` and others.
    """
    from alp_gym.logs import demand, network, records

    columns, repeats = records.Layout(**layout), _seconds("period", period)
    if repeats not in (_DAY, 7 * _DAY):
        raise checks.wrong("period", period, "1 day or 1 week")
    if step is not None and (_DAY % _seconds("step", step) or _seconds("step", step) % 300):
        raise checks.wrong("step", step, "a multiple of 5 min that divides a day")
    checks.number("hold_out", hold_out, 0, 0.9)
    checks.whole("seed", seed)
    target = None if target_wait is None else _seconds("target_wait", target_wait) / _HOUR

    logger.info("Reading %s", path)
    visits = records.read_visits(Path(path).expanduser(), columns)
    days, notes = demand.whole_days(visits)
    first_held = len(days) - _held_days(days, hold_out, int(repeats))
    day = visits.local // _DAY
    learned = network.with_served_queues(
        visits.only(np.isin(day, range(days[0], days[first_held - 1] + 1)))
    )
    if not learned.is_first.any():
        raise ValueError(
            f"{path}: no job in its first days was served; is `began` the right column?"
        )
    if unknown := int((~np.isin(visits.queues, learned.queues))[visits.queue].sum()):
        visits.left_out["are at a queue that served no job on the days that were learned from"] = (
            unknown
        )
    held_days = days[first_held:] if first_held < len(days) else days
    held = network.renumbered(visits.only(np.isin(day, held_days)), list(learned.queues))
    notes, rows, left_out = [*visits.notes, *notes], visits.rows, visits.left_out
    del visits, day

    logger.info("Estimating the network")
    calendar = demand.Calendar(days[:first_held], int(repeats), _HOUR)
    jobs = calendar.folded(calendar.by_day(learned.local[learned.is_first]))
    usual = _HOUR // 2 if np.median(jobs[jobs > 0]) >= 2 * _JOBS_IN_A_SLOT else _HOUR
    calendar = replace(calendar, step=int(_seconds("step", step)) if step else usual)
    draft = network.draft_of(learned, calendar, Path(path).name.partition(".")[0], target)
    if target is None:
        waits = (learned.began - learned.arrived)[learned.served]
        target = max(float(f"{np.quantile(waits, 0.8):.1g}"), learned.tick) / _HOUR

    logger.info("Simulating it beside the log")
    visits_in_cycle = len(learned.queue) / first_held * repeats / _DAY
    cycles = int(np.clip(_VISITS / visits_in_cycle, *_CYCLES))
    simulate = partial(_simulated, target=target, cycles=cycles, executor=executor)
    first, last = (demand.Calendar(own, int(repeats), _HOUR) for own in (calendar.days, held_days))
    factor = _calibration(
        _observed(learned, first, target),
        lambda factor: simulate(draft.staffed(factor), first, cycles=cycles // 4, seed=seed + 1),
    )
    on_factor = (
        f"The counts of servers were multiplied by {factor:.3g}, to match the first days' waits."
    )
    return CheckedModel(
        network=draft.staffed(factor),
        rows=rows,
        left_out=dict(left_out),
        assumptions=[*notes, *draft.notes, *[on_factor] * (factor != 1)],
        days=(first_held, len(days) - first_held),
        target=target,
        observed=_observed(held, last, target),
        simulated=simulate(draft.staffed(factor), last, seed=seed),
    )


def _calibration(observed: Floats, simulate: Callable[[float], Floats | None]) -> float:
    """The factor on the servers under which the model's congestion is that of the log. It is 1
    unless the two differ by a tenth, and by the log's standard error.

    Real staff follow the day's demand, and the moments at which jobs wait are also those at which
    few are at hand. Both make the measured counts too low.
    """

    def congestion(tallies: Floats) -> Floats:
        """The geometric mean of the mean wait and the share that abandons, with its relative
        error."""
        sums = tallies.sum(axis=(1, 2)).T
        figures = [ratio(sums[tk.WAIT], sums[tk.BEGUN])]
        figures += [ratio(sums[tk.ABANDONED], sums[tk.CAME])] * bool(
            observed[..., tk.ABANDONED].any()
        )
        means, errors = np.maximum(np.nan_to_num(figures), 1e-300).T
        return np.array([np.log(means).mean(), (errors / means).mean()])

    def excess(factor: float) -> float:
        tallies = simulate(factor)
        return math.inf if tallies is None else float(congestion(tallies)[0] - aim)

    aim, noise = congestion(observed)
    if not observed[..., tk.WAIT].any() or abs(gap := excess(1.0)) <= max(_CLOSE_ENOUGH, noise / 2):
        return 1.0
    low, high = (1.0, _MOST_FACTOR) if gap > 0 else (1 / _MOST_FACTOR, 1.0)
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return round(high, 3)


def _seconds(name: str, time: Any) -> float:
    if not isinstance(time, str) or time.strip().replace(".", "", 1).isdecimal():
        raise checks.wrong(name, time, "a time with its unit, such as 30 min")
    return checks.positive(name, to_time(time, "s", name))


def _held_days(days: Floats, share: float, period: int) -> int:
    """How many of the last days are held out. The others must still span a period."""
    if np.ptp(days) + 1 < period // _DAY - 2:
        raise ValueError(f"period: the log spans only {np.ptp(days) + 1:.0f} days; give 1 day")
    weekdays = days % (period // _DAY)
    needed = int(np.unique(weekdays, return_index=True)[1].max()) + 1
    return min(math.ceil(share * len(days) - 1e-9), len(days) - needed)


def _observed(visits: "Visits", hours: "Calendar", target: float) -> Floats:
    """`(days, hours, queues, columns)`: the tallies of the log, as `Jobs.periods` has them."""
    found = np.zeros((*hours.places.shape, len(visits.queues), tk.PERIOD_TALLIES))
    waits = np.nan_to_num(visits.began - visits.arrived) / _HOUR
    on_time = visits.served & (waits <= target * (1 + 1e-9))
    columns = {tk.CAME: np.ones(len(waits)), tk.BEGUN: visits.served, tk.WAIT: waits}
    columns |= {tk.ON_TIME: on_time, tk.ABANDONED: ~visits.served}
    for k in range(len(visits.queues)):
        local = visits.local[own := visits.queue == k]
        for column, values in columns.items():
            found[:, :, k, column] = hours.by_day(local, values[own])
    return found


def _simulated(
    network: Network,
    hours: "Calendar",
    target: float,
    cycles: int,
    seed: int,
    executor: Executor | None,
) -> Floats | None:
    """The same for runs of the network, each with a mean day like those held out. It is None if the
    network's queues would grow without end."""
    model = NetworkModel(network, long_run=False)
    if model.instability:
        return None
    model, cycle = model.with_waits({q.name: target for q in network.queues}), hours.period // _HOUR
    found = tallies_by_period(
        model, Rule(model, next(iter(network.rules))), (cycle, cycle), cycles, seed, executor
    )
    return np.asarray(found[:, hours.places, : len(network.queues)].mean(axis=1))
