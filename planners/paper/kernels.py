"""The compiled loop of the stochastic subgradient method."""

import math
from typing import NamedTuple

from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel, vector_kernel
from alp_gym.support.streams import uniform


class Pool(NamedTuple):
    """Sampled rows in CSR form with their offsets, each divided by its probability."""

    first: Ints
    columns: Ints
    entries: Floats
    offset: Floats


class Region(NamedTuple):
    """Θ: the points with `normal @ θ = level` and `‖θ‖ ≤ radius`."""

    normal: Floats
    level: float
    radius: float


@vector_kernel
def project(region: Region, theta: Floats) -> None:
    """The nearest point of Θ: onto the plane, then into the disc that the ball cuts from it."""
    length = along = 0.0
    for j in range(len(theta)):
        length += region.normal[j] ** 2
        along += region.normal[j] * theta[j]
    length = max(length, 1e-300)
    distance = 0.0
    for j in range(len(theta)):
        theta[j] -= along / length * region.normal[j]
        distance += theta[j] ** 2
    disc = max(region.radius**2 - region.level**2 / length, 0.0)
    shrink = math.sqrt(disc / distance) if distance > disc else 1.0
    for j in range(len(theta)):
        theta[j] = shrink * theta[j] + region.level / length * region.normal[j]


@inner
def _add_penalty(
    pool: Pool, above: float, weight: float, batch: int, theta: Floats, streams: Array, out: Floats
) -> None:
    """Add `weight` times the mean of sampled rows: times -1 where negative, `above` if positive."""
    for _ in range(batch):
        row = int(uniform(streams, 0, 0, True) * len(pool.offset))
        value = pool.offset[row]
        for j in range(pool.first[row], pool.first[row + 1]):
            value += pool.entries[j] * theta[pool.columns[j]]
        sign = -1.0 if value < 0 else above if value > 0 else 0.0
        if sign != 0:
            for j in range(pool.first[row], pool.first[row + 1]):
                out[pool.columns[j]] += sign * weight / batch * pool.entries[j]


class Cost(NamedTuple):
    """c(θ) = loss @ θ + penalty * (negative mass + flow imbalance + Σ [sides @ θ - limits]₊)."""

    loss: Floats
    penalty: float
    sides: Floats
    limits: Floats
    passed: Floats  # counts the steps at which each limit was passed


@kernel
def subgradient(
    cost: Cost, pairs: Pool, flows: Pool, batch: int, theta: Floats, streams: Array, out: Floats
) -> None:
    """Fill `out` with an unbiased estimate of a subgradient of c."""
    for j in range(len(out)):
        out[j] = cost.loss[j]
    _add_penalty(pairs, 0.0, cost.penalty, batch, theta, streams, out)
    _add_penalty(flows, 1.0, cost.penalty, batch, theta, streams, out)
    for i in range(len(cost.limits)):
        value = 0.0
        for j in range(len(out)):
            value += cost.sides[i, j] * theta[j]
        if value > cost.limits[i]:
            cost.passed[i] += 1
            for j in range(len(out)):
                out[j] += cost.penalty * cost.sides[i, j]


@kernel
def descend(
    cost: Cost,
    region: Region,
    pairs: Pool,
    flows: Pool,
    batch: int,
    step_sizes: Floats,
    iterates: Floats,
    streams: Array,
) -> None:
    """Take a step of each size. The rows of `iterates` are θ, its running sum, and working room."""
    theta, total, direction = iterates[0], iterates[1], iterates[2]
    for size in step_sizes:
        subgradient(cost, pairs, flows, batch, theta, streams, direction)
        for j in range(len(theta)):
            total[j] += theta[j]
            theta[j] -= size * direction[j]
        project(region, theta)
