"""The laws of service and of patience in a log."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import optimize, special

from alp_gym.networks.distributions import EXPONENTIAL, MAX_CV, Distribution
from alp_gym.support.arrays import Bools, Floats

_POINTS, _FEWEST = 100, 30
"""Measured times are kept as so many points. Fewer times than the second number show no shape."""
_BINS = 400

_SURVIVALS: Mapping[str, Callable[[Floats, float], Floats]] = {
    "gamma": lambda t, cv: special.gammaincc(cv**-2, t * cv**-2),
    "lognormal": lambda t, cv: special.ndtr(
        -(np.log(t + 1e-300) + math.log1p(cv**2) / 2) / math.sqrt(math.log1p(cv**2))
    ),
}
"""The chance that a time with the mean 1 and this cv exceeds t."""


def measured(times: Floats) -> Distribution:
    """The shape of some times: the means of groups of equal size, in the order of their lengths."""
    if len(times) < _FEWEST or not times.any():
        return EXPONENTIAL
    points = [group.mean() for group in np.array_split(np.sort(times), min(_POINTS, len(times)))]
    return {"kind": "empirical", "samples": [float(f"{point:.3g}") for point in points]}


def patience(waits: Floats, gave_up: Bools, tick: float) -> tuple[float, Distribution] | None:
    """The mean and the shape of the patience, or None if no job gave up.

    A job that was served had at least as much patience as it waited, so the waits are censored. The
    exponential law's estimate is all the waiting over the number that gave up. A gamma or a
    lognormal law takes its place if it has a better Bayesian information criterion.
    """
    if not (count := int(gave_up.sum())):
        return None
    mean = max(waits.sum(), tick) / count
    if count < _FEWEST:
        return mean, EXPONENTIAL
    # The waits are sorted into bins, whose edges lie midway between the values that can occur.
    inner: Any = (
        np.unique((np.quantile(waits[waits > 0], np.linspace(0, 1, _BINS)) // tick + 0.5) * tick)
        if waits.any()
        else []
    )
    edges = np.unique([0.0, tick / 2, *inner, waits.max() + tick])
    lost, served = (np.histogram(waits[which], edges)[0] for which in (gave_up, ~gave_up))
    reached = np.histogram(waits[~gave_up], edges, weights=waits[~gave_up])[0] / np.maximum(
        served, 1
    )

    def misfit(logs: Any, kind: str) -> float:
        scale, cv = np.exp(logs)
        beyond, outlasts = (_SURVIVALS[kind](t / scale, cv) for t in (edges, reached))
        return float(
            -lost @ np.log(np.maximum(-np.diff(beyond), 1e-300))
            - served @ np.log(outlasts + 1e-300)
        )

    best: tuple[float, float, Distribution] = (
        misfit([math.log(mean), 0], "gamma"),
        mean,
        EXPONENTIAL,
    )
    bounds = [(math.log(mean) - 5, math.log(mean) + 5), (math.log(0.05), math.log(MAX_CV))]
    for kind in _SURVIVALS:
        found = optimize.minimize(
            misfit, [math.log(mean), 0], (kind,), "Nelder-Mead", bounds=bounds
        )
        if (criterion := found.fun + math.log(len(waits)) / 2) < best[0]:
            best = (
                criterion,
                math.exp(found.x[0]),
                {"kind": kind, "cv": float(f"{math.exp(found.x[1]):.3g}")},
            )
    return best[1:]
