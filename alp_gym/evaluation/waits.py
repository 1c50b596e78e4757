"""Waits, service levels and throughputs, from the tallies of independent batches of runs.

A mean or a share is a ratio of two sums, and its interval comes from the batches' residuals about
it. A percentile is read off the pooled histogram. Its interval is that of the share of waits below
it, mapped back through the histogram (Woodruff 1952).
"""

import math
from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.results import PERCENTILES, Waits, half_width
from alp_gym.events import tokens as tk
from alp_gym.events.tokens import Jobs
from alp_gym.networks.model import NetworkModel
from alp_gym.support.arrays import Floats


class WaitTally(NamedTuple):
    """The `waits` and the `bins` of `Jobs`, summed over the runs of each batch."""

    waits: Floats
    bins: Floats

    @classmethod
    def of(cls, jobs: Jobs, batches: int) -> "WaitTally":
        """The tallies of runs that fall into so many equal batches."""
        parts = jobs.waits, jobs.bins
        return cls(*(part.reshape(batches, -1, *part.shape[1:]).sum(axis=1) for part in parts))

    def plus(self, other: "WaitTally", weight: int = 1) -> "WaitTally":
        """These tallies, and a multiple of others."""
        return WaitTally(self.waits + weight * other.waits, self.bins + weight * other.bins)


def ratio(top: Floats, bottom: Floats) -> tuple[float, float]:
    """The ratio of the batches' sums and its half-width; not a number if nothing was counted."""
    if not bottom.any():
        return math.nan, math.nan
    value = top.sum() / bottom.sum()
    return float(value), half_width(top - value * bottom, skewed=True) / float(bottom.mean())


def _percentile(bins: Floats, edges: Floats, level: float) -> tuple[float, float]:
    if not bins.any():
        return math.nan, math.nan
    below, jobs = bins.cumsum(axis=1), bins.sum(axis=1)
    shares = below.sum(axis=0) / jobs.sum()

    def wait_at(share: float) -> float:
        last = int(np.searchsorted(shares, min(share, 1.0)))
        span = slice(max(last - 1, 0), last + 1)
        return float(np.interp(share, shares[span], edges[span]))

    reached = int(np.searchsorted(shares, level))
    error = max(ratio(below[:, j], jobs)[1] for j in (max(reached - 1, 0), reached))
    wait = wait_at(level)
    return wait, max(wait_at(level + error) - wait, wait - wait_at(level - error))


def summarise_waits(
    model: NetworkModel, tally: WaitTally, time: float, least_error: float = 0.0
) -> tuple[dict[str, Waits], Waits]:
    """The waits at each queue and from end to end, where each batch has run for this long.

    A mean's half-width is at least the share `least_error` of it.
    """
    assert model.targets is not None
    edges, found = tk.bin_edges(model.timed[1].scale), []
    for row, target in enumerate(model.targets.tolist()):
        counts = tally.waits[:, row].T
        levels = {p: _percentile(tally.bins[:, row], edges, p / 100) for p in PERCENTILES}
        level = ratio(counts[tk.ON_TIME], counts[tk.BEGUN] + counts[tk.LOST])
        mean, error = ratio(counts[tk.WAIT], counts[tk.BEGUN])
        found.append(
            Waits(
                mean,
                max(error, least_error * mean),
                {p: wait for p, (wait, _) in levels.items()},
                {p: error for p, (_, error) in levels.items()},
                *ratio(counts[tk.FINISHED], np.full(counts.shape[1], time)),
                *((target, *level) if target < math.inf else ()),
            )
        )
    return dict(zip(model.names, found[:-1], strict=False)), found[-1]
