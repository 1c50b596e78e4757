"""What an evaluation returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from alp_gym.evaluation.measures import split_measures
from alp_gym.models.protocol import Model
from alp_gym.policies.domain import Domain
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
        time_in_system: The mean time from a job's arrival until it leaves or is dropped.
        method: "simulation" or "exact".
        steps: The steps simulated, warm-up included.
        converged: Whether the requested precision was reached and the averages had settled.
        stable: False when the queues grew without end.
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


def half_width(batches: Floats) -> float:
    """The half-width of the 95% Student interval for the mean of independent batches."""
    if len(batches) == 1:
        return 0.0
    quantile = special.stdtrit(len(batches) - 1, 0.975)
    return float(quantile * batches.std(ddof=1) / math.sqrt(len(batches)))


def summarise(model: Model, batches: Floats, **status: Any) -> Evaluation:
    """An evaluation from each batch's averages of the measures. One batch stands for exact."""
    loss, lengths, drops, busy = split_measures(model, batches)
    share = time = np.zeros(len(batches))
    if (network := Domain.of(model).network) is not None:
        share, time = (
            part.sum(axis=1) / (network.arrival_rate or math.inf) for part in (drops, lengths)
        )
        busy = busy / network.layout.pools["count"]
    result = Evaluation(
        float(loss.mean()),
        half_width(loss),
        float(share.mean()),
        half_width(share),
        tuple(lengths.mean(axis=0).tolist()),
        tuple(map(half_width, lengths.T)),
        tuple(busy.mean(axis=0).tolist()),
        tuple(map(half_width, busy.T)),
        float(time.mean()),
        half_width(time),
        **status,
    )
    if result.stable:
        return result
    endless: dict[str, Any] = dict.fromkeys(
        ("queue_lengths", "queue_half_widths"), (math.inf,) * len(model.bounds)
    )
    endless |= dict.fromkeys(
        ("average_loss", "half_width", "time_in_system", "time_half_width"), math.inf
    )
    return dataclasses.replace(result, **endless)
