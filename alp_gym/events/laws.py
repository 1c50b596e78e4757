"""Distributions with a mean of 1, and draws from them.

A draw is a function of one seed. It takes as many numbers as it needs from the stream that begins
there, so no other draw depends on how many that is.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from alp_gym.support.arrays import Array, Floats
from alp_gym.support.compiled import inner
from alp_gym.support.streams import number_at

EXPONENTIAL, DETERMINISTIC, GAMMA, LOGNORMAL, UNIFORM, MIXTURE, EMPIRICAL = range(7)


class Law(NamedTuple):
    """A kind of distribution with its `points`, and its second moment.

    The points are the shape of a gamma; σ of a lognormal; half the width of a uniform; the
    probability and the mean of each phase of a mixture of exponentials; or measured times.
    """

    kind: int = EXPONENTIAL
    points: tuple[float, ...] = ()
    second_moment: float = 2.0


def law_of(distribution: str | Mapping[str, Any]) -> Law:
    """The law of a distribution that has been checked."""
    if isinstance(distribution, str):
        return Law() if distribution == "exponential" else Law(DETERMINISTIC, (), 1.0)
    if "samples" in distribution:
        times = np.divide(distribution["samples"], np.mean(distribution["samples"]))
        return Law(EMPIRICAL, tuple(times.tolist()), float(np.mean(times**2)))
    if "phases" in distribution:
        return _mixture(
            *np.array([(p["probability"], p["mean"]) for p in distribution["phases"]]).T
        )
    square = distribution["cv"] ** 2
    if distribution["kind"] == "hyperexponential":  # two phases with equal shares of the mean
        chances = (1 + np.array([1, -1]) * math.sqrt((square - 1) / (square + 1))) / 2
        return _mixture(chances, 1 / chances)
    if distribution["kind"] == "gamma":
        return Law(GAMMA, (1 / square,), 1 + square)
    if distribution["kind"] == "lognormal":
        return Law(LOGNORMAL, (math.sqrt(math.log1p(square)),), 1 + square)
    return Law(UNIFORM, (min(math.sqrt(3 * square), 1.0),), 1 + square)


def tail_weight(law: Law) -> float:
    """E[S⁴] / E[S²]², or 1 for a law so light that it does not matter. An exponential has 6.

    A queue's mean grows with E[S²], and the mean of S² over n draws has a relative variance of
    (this weight − 1) / n.
    """
    points, second = np.array(law.points), law.second_moment
    if law.kind == GAMMA:
        return float(np.prod(1 + np.arange(4) / points[0])) / second**2
    if law.kind == MIXTURE:
        return float(24 * points[::2] @ points[1::2] ** 4) / second**2
    if law.kind == EMPIRICAL:
        return float(np.mean(points**4)) / second**2
    return {EXPONENTIAL: 6.0, LOGNORMAL: second**4}.get(law.kind, 1.0)


def _mixture(chances: Floats, means: Floats) -> Law:
    means = means / (chances @ means)
    points = np.column_stack([chances, means]).ravel()
    return Law(MIXTURE, tuple(points.tolist()), float(2 * chances @ means**2))


@inner
def _normal(seed: Any, used: int) -> tuple[float, int]:
    """A standard normal by Marsaglia's polar method, and how many numbers are then used."""
    while True:
        x, y = 2 * number_at(seed, used) - 1, 2 * number_at(seed, used + 1) - 1
        square, used = x * x + y * y, used + 2
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square), used


@inner
def gamma(shape: float, seed: Any) -> float:
    """A draw of scale 1, by Marsaglia and Tsang (2000), with their step for a shape below 1."""
    d, used = shape + (shape < 1) - 1 / 3, 1
    c = 1 / math.sqrt(9 * d)
    while True:
        x, used = _normal(seed, used)
        root, level, used = 1 + c * x, 1 - number_at(seed, used), used + 1
        v = root * root * root
        if v > 0 and (
            level < 1 - 0.0331 * x**4 or math.log(level) < x * x / 2 + d * (1 - v + math.log(v))
        ):
            return float(d * v * ((1 - number_at(seed, 0)) ** (1 / shape) if shape < 1 else 1.0))


@inner
def draw(timer: Any, points: Array, seed: Any) -> float:
    """A time from the law of a `TIMER` record, which has a span of the `points`."""
    kind, first, level = timer.law, timer.first, number_at(seed, 0)
    if kind == EXPONENTIAL:
        return -math.log(1 - level)
    if kind == DETERMINISTIC:
        return 1.0
    if kind == GAMMA:
        return float(gamma(points[first], seed) / points[first])
    if kind == LOGNORMAL:
        return math.exp(points[first] * (_normal(seed, 0)[0] - points[first] / 2))
    if kind == UNIFORM:
        return float(1 + points[first] * (2 * level - 1))
    if kind == EMPIRICAL:
        return float(points[first + int(level * (timer.last - first))])
    while first + 2 < timer.last and level >= points[first]:
        level, first = level - points[first], first + 2
    return float(-points[first + 1] * math.log(1 - number_at(seed, 1)))
