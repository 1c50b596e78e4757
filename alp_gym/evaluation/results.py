"""What an evaluation returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from alp_gym.models.measures import LOSS, STATE, Measures, due_name
from alp_gym.simulate.job_runs import MAX_JOBS
from alp_gym.support.arrays import Floats

PERCENTILES = (50, 80, 90, 95, 99)
TAIL = 99
"""The percentile that stands beside a service level, which says nothing of those who miss it."""
TOO_MANY_JOBS = f"over {MAX_JOBS:,} jobs, the most that can be followed one by one"
_MOST_LISTED = 6


@dataclass(frozen=True)
class Waits:
    """How long jobs wait until their service first begins. Half-widths are of 95% intervals.

    From end to end, a job's wait is the sum of those at its queues, and counts when it leaves
    served. A figure for which no job was counted is not a number.

    Attributes:
        mean, percentiles: Of the jobs that were served, and of those that are `left`, with their
            waits so far. The percentiles are by level, such as 90.
        throughput: The jobs that finish in a unit of time.
        target, service_level: The target of the wait, if there is one, and the share of all jobs
            that meet it. A job that is dropped or abandons does not. One that is `left` is followed
            beyond the horizon, to see whether it does.
        left: The mean number of jobs whose wait was not over when the horizon ended.
    """

    mean: float
    mean_half_width: float
    percentiles: Mapping[int, float]
    percentile_half_widths: Mapping[int, float]
    throughput: float
    throughput_half_width: float
    target: float | None = None
    service_level: float | None = None
    service_level_half_width: float | None = None
    left: float = 0.0
    left_half_width: float = 0.0


def waits_name(queue: str | None) -> str:
    """What `Evaluation.unsettled` calls a queue's `Waits`, or with None those from end to end."""
    return "waits from end to end" if queue is None else f"waits at {queue}"


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages. Half-widths are of 95% intervals, and 0 for exact values.

    Attributes:
        average_loss: The loss per step, or in continuous time per unit of time. Infinite when
            the policy is unstable.
        drop_share: The jobs dropped over the jobs that arrive. 0 for a model without queues.
        queue_lengths: The mean of each coordinate of the state.
        utilisation: For each server or pool, the share of its time that it is busy; and then for
            each resource, the share that is in use.
        time_in_system: The mean time from a job's arrival until it leaves, served or not.
        method: "simulation" or "exact".
        steps: The steps simulated, warm-up included.
        converged: Whether the requested precision was reached and every figure had settled.
        stable: False when the queues grew without end, deadlocked, or `flooded` the simulator.
        abandon_share: The jobs that abandon a queue over the jobs that arrive.
        deadlocked: Whether a run deadlocked, or for exact values whether one can. There
            are then no averages: the loss and the lengths are infinite, and the shares not a
            number.
        waits, end_to_end: The `Waits` at each queue by name, and through the whole network, where
            the simulation followed the jobs.
        horizon: The time over which the averages were taken, or None for the long run.
        unit: The network's unit of time, if it has one. Times are in it, and rates per it.
        horizon_start: The time of the schedules at which the horizon began.
        unsettled: The names of the figures that still drift or are very rough, such as "loss" or
            "waits at calls". Their intervals may miss the truth.
        flooded: Whether a run held more jobs than the simulator can follow. Nothing is then known
            of the averages, which are given as for an unstable policy.
        due: For each stream with a due date, `Waits` whose times are its jobs' whole times in the
            system. Its target is the `due`, and its service level the share of jobs on time.
        episodes, truncated_share: Where whole episodes were played, their number, and the share
            that a limit on the steps ended. The loss is then an episode's total, or minus its
            return.
    """

    average_loss: float
    half_width: float
    drop_share: float
    drop_half_width: float
    queue_lengths: tuple[float, ...]
    queue_half_widths: tuple[float, ...]
    utilisation: tuple[float, ...]
    utilisation_half_widths: tuple[float, ...]
    time_in_system: float
    time_half_width: float
    method: str
    steps: int = 0
    converged: bool = True
    stable: bool = True
    abandon_share: float = 0.0
    abandon_half_width: float = 0.0
    deadlocked: bool = False
    waits: Mapping[str, Waits] = field(default_factory=dict, hash=False)
    end_to_end: Waits | None = field(default=None, hash=False)
    horizon: float | None = None
    unit: str | None = None
    horizon_start: float = 0.0
    unsettled: tuple[str, ...] = ()
    flooded: bool = False
    due: Mapping[str, Waits] = field(default_factory=dict, hash=False)
    episodes: int = 0
    truncated_share: float = 0.0

    @property
    def mean_return(self) -> float:
        """Minus the loss: the mean total of an episode's rewards, or else the average reward."""
        return 0.0 - self.average_loss

    @property
    def total(self) -> tuple[float, float]:
        """The total loss of an episode or over the horizon, and the half-width of its interval."""
        if not (self.episodes or self.horizon):
            raise ValueError("the long run has no total; evaluate with horizon=")
        time = 1 if self.episodes else self.horizon or 1
        return self.average_loss * time, self.half_width * time

    @property
    def settled(self) -> bool:
        """Whether the loss has settled."""
        return LOSS not in self.unsettled


def listed(figures: Sequence[str]) -> str:
    """The names of some figures, for a sentence. Of many, only the first are given."""
    more = len(figures) - _MOST_LISTED
    return ", ".join(figures[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


WAYS_TO_LOSE = {"drop_share": "drops", "abandon_share": "is abandoned by"}
"""The figures that count lost jobs, each with the verb that a sentence uses for it."""


def lost_shares(result: Evaluation) -> dict[str, float]:
    """Each way in which a policy loses jobs, as a verb for sentences, with its share of them."""
    return {verb: getattr(result, name) for name, verb in WAYS_TO_LOSE.items()}


def half_width(batches: Floats, *, skewed: bool = False) -> float:
    """The half-width of the 95% Student interval for the mean of independent batches.

    With `skewed`, it is the longer side of Willink's (2005) interval, which allows for skewness.
    """
    if len(batches) == 1:
        return 0.0
    quantile = special.stdtrit(len(batches) - 1, 0.975)
    if skewed and (a := abs(skewness(batches)) / (6 * math.sqrt(len(batches)))) > 1e-9:
        quantile = (1 - np.cbrt(1 - 6 * a * (quantile + a))) / (2 * a)
    return float(quantile * batches.std(ddof=1) / math.sqrt(len(batches)))


def skewness(batches: Floats) -> float:
    """The third moment about the mean, over the cube of the standard deviation."""
    deviation = float(batches.std())
    return float(np.mean(((batches - batches.mean()) / deviation) ** 3)) if deviation > 0 else 0.0


FIGURES = {
    LOSS: ("average_loss", "half_width"),
    STATE: ("queue_lengths", "queue_half_widths"),
    "drop_share": ("drop_share", "drop_half_width"),
    "abandon_share": ("abandon_share", "abandon_half_width"),
    "utilisation": ("utilisation", "utilisation_half_widths"),
    "time_in_system": ("time_in_system", "time_half_width"),
}
"""For each measure, the fields of an `Evaluation` that hold its mean and its half-width."""
_GROWING = (LOSS, STATE, "time_in_system")
"""The measures that have no finite average under an unstable policy."""


def summarise(
    measures: Measures,
    batches: Floats,
    errors: Floats | None = None,
    *,
    skewed: bool = False,
    least_error: float = 0.0,
    **status: Any,
) -> Evaluation:
    """An evaluation from each batch's averages of the measures.

    Exact averages come as one batch, with bounds on their `errors` if those are not negligible.
    `skewed` is as for `half_width`. The half-widths of the loss and the lengths are at least the
    share `least_error` of their means.
    """
    means = batches.mean(axis=0)
    widths = (
        np.array([half_width(column, skewed=skewed) for column in batches.T])
        if errors is None
        else errors
    )
    fields: dict[str, Any] = {}
    for name, pair in FIGURES.items():
        for key, vector in zip(pair, (means, widths), strict=True):
            if name not in measures:
                fields[key] = () if name == "utilisation" else 0.0
                continue
            value = measures.pick(name, vector)
            if name in _GROWING and vector is widths and least_error:
                value = np.maximum(value, least_error * np.abs(measures.pick(name, means)))
            if name in _GROWING and not status.get("stable", True):
                value = np.full_like(value, math.inf)
            fields[key] = tuple(value.tolist()) if value.ndim else float(value)
    return Evaluation(**fields, **status)


def deadlock(measures: Measures, **status: Any) -> Evaluation:
    """The evaluation of a policy under which the network deadlocks."""
    nothing = np.full((1, measures.size), math.nan)
    return summarise(measures, nothing, stable=False, converged=False, deadlocked=True, **status)


def rank_by_loss(result: Evaluation) -> tuple[bool, float]:
    """A key that sorts the best result first, and those that deadlock last."""
    return result.deadlocked, result.average_loss


def status_of(result: Evaluation) -> str:
    """Whether a result has averages, and if not then why, in a word or few."""
    if result.deadlocked or result.flooded:
        return "deadlocks" if result.deadlocked else f"over {MAX_JOBS:,} jobs"
    return "stable" if result.stable else "unstable"


def all_waits(result: Evaluation) -> list[tuple[str | None, Waits]]:
    """The waits at each queue by its name, the times in the system under each stream's
    `due_name`, and under None the waits from end to end."""
    whole = [(None, result.end_to_end)] if result.end_to_end else []
    due = [(due_name(stream), times) for stream, times in result.due.items()]
    return [*result.waits.items(), *due, *whole]


def ways_to_lose(results: Mapping[str, Evaluation]) -> list[str]:
    """The shares of lost jobs to show: the drop share, and any other that is not always 0."""
    used = {name for name in WAYS_TO_LOSE for one in results.values() if getattr(one, name) > 0}
    return [name for name in WAYS_TO_LOSE if name in used or name == "drop_share"]
