"""Waits, service levels and throughputs, from the tallies of independent batches of runs.

A mean or a share is a ratio of two sums, and its interval comes from the batches' residuals about
it. A percentile is read off the pooled histogram, between the shortest and the longest wait in its
bin. Its interval is that of the share of waits below it, mapped back through the histogram
(Woodruff 1952).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.results import PERCENTILES, Evaluation, Waits, half_width
from alp_gym.events import tokens as tk
from alp_gym.events.tokens import Jobs, judged
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.networks.description import due_streams
from alp_gym.networks.model import require_network
from alp_gym.support.arrays import Floats


class WaitTally(NamedTuple):
    """The `waits` and the `bins` of `Jobs`, summed over the runs of each batch; and `extremes`."""

    waits: Floats
    bins: Floats
    extremes: Floats

    @classmethod
    def of(cls, jobs: Jobs | None, batches: int) -> "WaitTally | None":
        """The tallies of runs that fall into so many equal batches, if they measure waits."""
        if jobs is None or not jobs.bins.size:
            return None
        waits, bins = (
            part.reshape(batches, -1, *part.shape[1:]).sum(axis=1, dtype=float)
            for part in (jobs.waits, jobs.bins)
        )
        return cls(waits, bins, jobs.extremes)

    def plus(self, other: "WaitTally", weight: int = 1) -> "WaitTally":
        """These tallies, and a multiple of others."""
        sums = self.waits + weight * other.waits, self.bins + weight * other.bins
        return WaitTally(*sums, tk.widest(self.extremes, other.extremes))


def ratio(top: Floats, bottom: Floats, skewed: bool = True) -> tuple[float, float]:
    """The ratio of the batches' sums and its half-width; not a number if nothing was counted."""
    if not bottom.any():
        return math.nan, math.nan
    value = top.sum() / bottom.sum()
    return float(value), half_width(top - value * bottom, skewed=skewed) / float(bottom.mean())


def _percentile(bins: Floats, extremes: Floats, level: float) -> tuple[float, float]:
    if not (used := bins.any(axis=0)).any():
        return math.nan, math.nan
    below, jobs, extremes = bins[:, used].cumsum(axis=1), bins.sum(axis=1), extremes[used]
    below = np.column_stack([np.zeros(len(bins)), below])
    shares = below.sum(axis=0) / jobs.sum()

    def bin_at(share: float) -> int:
        return int(np.clip(np.searchsorted(shares, share - 1e-12), 1, len(extremes))) - 1

    def wait_at(share: float) -> float:
        place = bin_at(share)
        return float(np.interp(share, shares[place : place + 2], extremes[place]))

    error = max(ratio(below[:, bin_at(level) + j], jobs)[1] for j in (0, 1))
    wait = wait_at(level)
    return wait, max(wait_at(level + error) - wait, wait - wait_at(level - error))


def with_waits(
    result: Evaluation,
    model: BaseModel,
    tally: WaitTally,
    time: float,
    runs: float,
    least_error: float = 0.0,
) -> Evaluation:
    """The evaluation, with the waits at each queue and from end to end, and the due dates.

    Args:
        result, model, tally: The evaluation, the network, and the tallies of its batches.
        time, runs: The time that a batch has run in all, and its number of runs.
        least_error: A mean's half-width is at least this share of it.
    """
    assert model.targets is not None
    found, ones = [], np.ones(len(tally.waits))
    for row, target in enumerate(model.targets.tolist()):
        counts, bins, extremes = tally.waits[:, row].T, tally.bins[:, row], tally.extremes[row]
        levels = {p: _percentile(bins, extremes, p / 100) for p in PERCENTILES}
        level = ratio(counts[tk.ON_TIME], judged(counts.T))
        mean, error = ratio(counts[tk.WAIT], counts[tk.BEGUN] + counts[tk.LEFT])
        waits = Waits(
            mean,
            max(error, least_error * mean),
            {p: wait for p, (wait, _) in levels.items()},
            {p: error for p, (_, error) in levels.items()},
            *ratio(counts[tk.FINISHED], time * ones),
            *((target, *level) if target < math.inf else ()),
        )
        left, error = ratio(counts[tk.LEFT], runs * ones)
        found.append(replace(waits, left=left, left_half_width=error))
    by_queue = dict(zip(model.measures.labels(STATE), found, strict=False))
    streams = due_streams(require_network(model, "a wait").network)
    due = {one.name: own for one, own in zip(streams, found[len(by_queue) : -1], strict=True)}
    return replace(result, waits=by_queue, due=due, end_to_end=found[-1])
