"""A network's Bellman operator as stencils, one for each kind of state.

A state's *kind* is each queue's length up to the number of servers that may work on it, which is
all that decides who can be busy. In continuous time, servers that share no queue choose apart.
"""

import itertools
import math

import numpy as np
from scipy.sparse import csgraph

from alp_gym.models.protocol import as_ints
from alp_gym.networks.events import outcomes
from alp_gym.networks.model import NetworkModel
from alp_gym.support.arrays import Bools, Floats, Ints
from alp_gym.support.checks import TooLargeError
from planners.exact.grid_kernels import Stencils

_MAX_OPTIONS = 2_000_000


def kind_limits(model: NetworkModel) -> Ints:
    """For each queue, the length from which on states are alike."""
    return np.minimum(model.capacity, model.bounds) * (not model.layout.literal)


def in_fours(offsets: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Terms in rows of four, padded with weights of 0."""
    padding = 0, -len(weights) % 4
    return np.pad(offsets, padding).reshape(-1, 4), np.pad(weights, padding).reshape(-1, 4)


def _groups(model: NetworkModel) -> list[tuple[Ints, Bools]]:
    """For each group of pools: the joint actions in which only it varies, and its activities."""
    net, allocations = model.layout, model.actions.allocations
    pool, queue = net.activities["pool"], net.activities["queue"]
    linked = (pool == pool[:, None]) | (queue == queue[:, None]) | net.discrete
    count, labels = csgraph.connected_components(linked)
    moved = allocations != allocations[0]
    return [(np.flatnonzero(~moved[:, labels != g].any(axis=1)), labels == g) for g in range(count)]


def build_stencils(
    model: NetworkModel, strides: Ints, discount: float, busy_prices: Floats
) -> tuple[Stencils, float]:
    """The stencils, and the largest probability with which any step moves."""
    net, groups, limits = model.layout, _groups(model), kind_limits(model)
    if (count := math.prod(limits + 1.0) * sum(len(g[0]) for g in groups)) > _MAX_OPTIONS:
        raise TooLargeError(f"the exact solver would weigh {count:,.0f} ways to assign the servers")
    arrivals, chances = outcomes(net, [0] * len(net.activities))
    quiet = float(chances[~arrivals.any(axis=1)].sum())
    known: dict[tuple[int, ...], tuple[Ints, Floats, float]] = {}

    def terms(busy: tuple[int, ...], group: int) -> tuple[Ints, Floats, float]:
        """The first group of a tick has its arrivals and the chance of staying put."""
        if (key := (group, *busy)) not in known:
            changes, weights = outcomes(net, busy, arrivals=not net.discrete and group == 0)
            moves = changes.any(axis=1)
            moving = float(weights[moves].sum())
            weights = np.append(weights[moves], (group == 0) - moving)
            known[key] = (
                *in_fours(np.append(changes[moves] @ strides, 0), discount * weights),
                moving,
            )
        return known[key]

    options, entries, prices, actions, most = [0], [], [], [], 0.0
    for kind in itertools.product(*map(range, limits + 1)):
        moving = 0.0
        for g, (numbers, members) in enumerate(groups):
            busy = model.busy(as_ints([kind]).repeat(len(numbers), axis=0), numbers) * members
            distinct = np.sort(np.unique(busy, axis=0, return_index=True)[1])
            distinct = distinct[
                np.argsort(-busy[distinct].sum(axis=1), kind="stable")
            ]  # ties: work
            entries += [terms(tuple(row), g) for row in busy[distinct].tolist()]
            moving += max(entry[2] for entry in entries[options[-1] :])
            prices += (busy[distinct] @ busy_prices[net.activities["pool"]]).tolist()
            actions += numbers[distinct].tolist()
            options.append(len(entries))
        most = max(most, 1 - quiet * (1 - moving) if net.discrete else moving)
    offsets, weights, _ = zip(*entries, strict=True)
    stencils = Stencils(
        np.arange(0, len(options), len(groups)),
        as_ints(options),
        as_ints(np.cumsum([0, *map(len, offsets)])),
        np.array(prices, float),
        as_ints(actions),
        as_ints(np.concatenate(offsets)),
        np.concatenate(weights),
    )
    return stencils, most
