"""The three forms of a network's action, and the conversions between them.

- *Choices*: for each server, the position of a queue in its list, or the next number to idle.
- *Allocation*: the number of servers on each activity.
- *Number*: a row of the table of all allocations, in which the first server varies slowest.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from alp_gym.models.protocol import as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.networks.layout import Layout
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.checks import TooLargeError

MAX_ACTIONS = 20_000


class Actions:
    """The actions of one network."""

    def __init__(self, net: Layout) -> None:
        self._pools: list[tuple[int, int, int]] = net.pools.tolist()
        self._options = net.pools["last"] - net.pools["first"] + net.idling
        self._first = np.repeat(net.pools["first"], net.pools["count"])
        self._last = np.repeat(net.pools["last"], net.pools["count"])
        self.sizes: Ints = np.repeat(self._options, net.pools["count"])
        self.count = math.prod(
            math.comb(count + int(options) - 1, count)
            for (count, _, _), options in zip(self._pools, self._options, strict=True)
        )

    def require_listable(self) -> None:
        """Refuse a job that lists joint actions when there are too many."""
        if self.count > MAX_ACTIONS:
            raise TooLargeError(
                f"this network has about 10^{math.log10(self.count):.1f} joint actions, and at "
                f"most {MAX_ACTIONS:,} can be listed; DualALP and the rules need no list"
            )

    @cached_property
    def choices(self) -> Ints:
        """The choices of each numbered action."""
        self.require_listable()
        by_pool = [
            itertools.combinations_with_replacement(range(options), count)
            for (count, _, _), options in zip(self._pools, self._options, strict=True)
        ]
        return as_ints([sum(parts, ()) for parts in itertools.product(*by_pool)])

    @cached_property
    def allocations(self) -> Ints:
        """The allocation of each numbered action."""
        return self.allocate(self.choices)

    @cached_property
    def _numbers(self) -> StateIndex:
        return StateIndex.of(self.allocations)

    def allocate(self, choices: Ints) -> Ints:
        """Allocations from choices."""
        activity = self._first + choices
        rows, servers = np.nonzero(activity < self._last)
        allocations = np.zeros((len(choices), self._last[-1]), np.int64)
        np.add.at(allocations, (rows, activity[rows, servers]), 1)
        return allocations

    def choose(self, allocations: Ints) -> Ints:
        """Choices from allocations."""
        parts = []
        for count, first, last in self._pools:
            filled = allocations[:, first:last].cumsum(axis=1)
            parts.append((filled[:, None, :] <= np.arange(count)[:, None]).sum(axis=2))
        return as_ints(np.hstack(parts))

    def joint(self, by_server: Sequence[Floats]) -> Floats:
        """The probability of each numbered action, when lone servers choose independently."""
        joint = np.ones((len(by_server[0]), self.count))
        for odds, column in zip(by_server, self.choices.T, strict=True):
            joint *= odds[:, column]
        return joint

    def number(self, allocations: Ints) -> Ints:
        """Numbers from allocations."""
        return as_ints(self._numbers.find(allocations))
