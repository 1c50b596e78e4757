"""The best assignment of units to options, with no list of joint actions.

Given a price g_a for a unit on each option a, the best efforts solve the transport problem

    minimise Σ_a g_a u_a  over whole numbers u ≥ 0,
    such that each decision uses at most its units, and each variable gives at most its supply.

Filling the cheapest option first is not optimal, since it may take the only variable that another
decision can claim. So the problem is solved as a flow of least cost, by cancelling cycles (Klein
1967). Its *nodes* are the decisions and then the variables. An *exchange* goes forwards along
options, from a decision to a variable, and backwards, at the price −g_a, along options in use. It
either returns to where it began, or begins and ends where something is spare or is given up.

    repeat:
        find an exchange with a negative price, by Bellman and Ford's method; stop if there is none
        move as many units along it as it can take

Any feasible efforts will do to begin with, so a simulation goes on from those of its last event.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import inner, kernel

_NONE = -1


class Flow(NamedTuple):
    """A transport problem, its present solution, and working room.

    Attributes:
        ends: `(options, 2)`: the nodes of each option's decision and of its variable.
        decisions: How many of the nodes are decisions.
        prices, efforts: g and u.
        spare: What those efforts leave of each node's limit.
        distance, via: The price of the cheapest path to each node, and its last option.
    """

    ends: Ints
    decisions: int
    prices: Floats
    efforts: Ints
    spare: Ints
    distance: Floats
    via: Ints


def new_flow(ends: Ints, decisions: int, nodes: int) -> Flow:
    """Room for a problem of this shape."""
    return Flow(
        np.ascontiguousarray(ends, np.int64),
        decisions,
        prices=np.zeros(len(ends)),
        efforts=np.zeros(len(ends), np.int64),
        spare=np.zeros(nodes, np.int64),
        distance=np.zeros(nodes),
        via=np.zeros(nodes, np.int64),
    )


@inner
def _before(flow: Flow, node: int) -> int:
    """The node before this one on its cheapest path."""
    return int(flow.ends[flow.via[node], 1 if node < flow.decisions else 0])


@inner
def _find_exchange(flow: Flow) -> int:
    """A node from which `via` leads back along an exchange with a negative price, or −1."""
    ends, decisions, prices, efforts = flow.ends, flow.decisions, flow.prices, flow.efforts
    spare, distance, via = flow.spare, flow.distance, flow.via
    for node in range(len(spare)):
        distance[node] = np.inf if node < decisions and spare[node] == 0 else 0.0
        via[node] = _NONE
    changed = _NONE
    for _ in range(len(spare)):
        changed = _NONE
        for a in range(len(ends)):
            d, k = np.uint64(ends[a, 0]), np.uint64(ends[a, 1])
            if prices[a] < 0 and distance[d] + prices[a] < distance[k]:
                distance[k], via[k], changed = distance[d] + prices[a], a, ends[a, 1]
            elif efforts[a] > 0 and distance[k] - prices[a] < distance[d]:
                distance[d], via[d], changed = distance[k] - prices[a], a, ends[a, 0]
        end, least = _NONE, 0.0
        for node in range(len(spare)):
            if distance[node] < least and (node < decisions or spare[node] > 0):
                end, least = node, distance[node]
        if end != _NONE or changed == _NONE:
            return end
    return changed  # Paths that still get cheaper go round a cycle.


@inner
def _exchange(flow: Flow, end: int) -> None:
    """Move as many units as can go along the path to `end`, or round the cycle that leads to it."""
    first = end
    for _ in range(len(flow.spare)):
        first = first if flow.via[first] == _NONE else _before(flow, first)
    units = 2**62
    if flow.via[first] != _NONE:
        end = first
    else:
        units = flow.spare[first] if first < flow.decisions else units
        units = units if end < flow.decisions else min(units, flow.spare[end])
    for moving in (False, True):
        node = end
        while True:
            a, backwards = flow.via[node], node < flow.decisions
            if moving:
                step = -units if backwards else units
                flow.efforts[a] += step
                flow.spare[flow.ends[a, 0]] -= step
                flow.spare[flow.ends[a, 1]] -= step
            elif backwards:
                units = min(units, flow.efforts[a])
            node = _before(flow, node)
            if node == first:
                break


@inner
def improve(flow: Flow) -> float:
    """Make `flow.efforts` optimal, and return their price.

    The prices first lose their last bits, so that the price of every path is an exact sum.
    Otherwise rounding could give a cycle a negative price, and the search would never end.
    """
    total = large = 0.0
    for a in range(len(flow.ends)):
        large += 4 * len(flow.spare) * abs(flow.prices[a])
    for a in range(len(flow.ends)):
        flow.prices[a] = (flow.prices[a] + large) - large
    while True:
        end = _find_exchange(flow)
        if end == _NONE:
            break
        _exchange(flow, end)
    for a in range(len(flow.ends)):
        total += flow.efforts[a] * flow.prices[a]
    return total


@inner
def solve(flow: Flow, limits: Ints) -> float:
    """`improve` from no efforts at all, within these limits of the nodes."""
    for node in range(len(limits)):
        flow.spare[node] = limits[node]
    for a in range(len(flow.ends)):
        flow.efforts[a], flow.prices[a] = 0, min(flow.prices[a], 0.0)
    return improve(flow)


@kernel
def solve_each(flow: Flow, prices: Floats, limits: Ints, efforts: Ints) -> None:
    """Fill a row of `efforts` for each row of `prices` and `limits`."""
    for row in range(len(prices)):
        for a in range(len(flow.ends)):
            flow.prices[a] = prices[row, a]
        solve(flow, limits[row])
        for a in range(len(flow.ends)):
            efforts[row, a] = flow.efforts[a]
