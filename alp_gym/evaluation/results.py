"""What an evaluation returns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from alp_gym.models.measures import LOSS, STATE, Measures
from alp_gym.support.arrays import Floats


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages. Half-widths are of 95% intervals, and 0 for exact values.

    Attributes:
        average_loss: The loss per step, or in continuous time per unit of time. Infinite when
            the policy is unstable.
        drop_share: The jobs dropped over the jobs that arrive. 0 for a model without queues.
        queue_lengths: The mean of each coordinate of the state.
        utilisation: For each server or pool, the share of its time that it is busy.
        time_in_system: The mean time from a job's arrival until it leaves, served or not.
        method: "simulation" or "exact".
        steps: The steps simulated, warm-up included.
        converged: Whether the requested precision was reached and the averages had settled.
        stable: False when the queues grew without end, or deadlocked.
        abandon_share: The jobs that abandon a queue over the jobs that arrive.
        deadlocked: Whether a run deadlocked by blocking, or for exact values whether one can. There
            are then no averages: the loss and the lengths are infinite, and the shares not a
                number.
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


WAYS_TO_LOSE = {"drop_share": "drops", "abandon_share": "is abandoned by"}
"""The figures that count lost jobs, each with the verb that a sentence uses for it."""


def lost_shares(result: Evaluation) -> dict[str, float]:
    """Each way in which a policy loses jobs, as a verb for sentences, with its share of them."""
    return {verb: getattr(result, name) for name, verb in WAYS_TO_LOSE.items()}


def half_width(batches: Floats) -> float:
    """The half-width of the 95% Student interval for the mean of independent batches."""
    if len(batches) == 1:
        return 0.0
    quantile = special.stdtrit(len(batches) - 1, 0.975)
    return float(quantile * batches.std(ddof=1) / math.sqrt(len(batches)))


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
    measures: Measures, batches: Floats, errors: Floats | None = None, **status: Any
) -> Evaluation:
    """An evaluation from each batch's averages of the measures.

    Exact averages come as one batch, with bounds on their `errors` if those are not negligible.
    """
    means = batches.mean(axis=0)
    widths = np.array([half_width(column) for column in batches.T]) if errors is None else errors
    fields: dict[str, Any] = {}
    for name, pair in FIGURES.items():
        for field, vector in zip(pair, (means, widths), strict=True):
            if name not in measures:
                fields[field] = () if name == "utilisation" else 0.0
                continue
            value = measures.pick(name, vector)
            if name in _GROWING and not status.get("stable", True):
                value = np.full_like(value, math.inf)
            fields[field] = tuple(value.tolist()) if value.ndim else float(value)
    return Evaluation(**fields, **status)


def deadlock(measures: Measures, **status: Any) -> Evaluation:
    """The evaluation of a policy under which the network deadlocks."""
    nothing = np.full((1, measures.size), math.nan)
    return summarise(measures, nothing, stable=False, converged=False, deadlocked=True, **status)
