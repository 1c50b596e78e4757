"""What `staff` finds: a roster, its rule, and how it fares beside other rosters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.periods import shares
from alp_gym.events import tokens as tk
from alp_gym.heuristics import Rule
from alp_gym.networks.description import Network
from alp_gym.networks.shifts import Cover, Tour
from alp_gym.support.arrays import Bools, Floats, Ints

RULE_NAME = "roster's rule"
"""Its name under the staffed network's `rules`."""
STANDARD, FITTED, USUAL, TODAY = "best standard rule", "fitted rule", "usual practice", "today"
"""The names of the rosters beside it."""


class Target(NamedTuple):
    """A share of the jobs that must be in time, or must not be lost.

    Attributes:
        name: A queue, a stream's `due_name`, "max_abandon" or "max_drop".
        row, share: Its row of the tallies, and the least share.
        slots: The slots of each period in which it must hold.
        within, lost: The time of a service level, or the column of the losses that a cap bounds.
        is_implied: Whether it was not asked for, and only keeps a queue from growing without end.
    """

    name: str
    row: int
    share: float
    slots: int
    within: float | None = None
    lost: int | None = None
    is_implied: bool = False

    def levels(self, tallies: Floats) -> "Levels":
        """Its levels, from `tallies_by_period`."""
        own = tallies[:, :, self.row]
        came = own[..., tk.CAME]
        return Levels(
            self, own[..., tk.ON_TIME] if self.lost is None else came - own[..., self.lost], came
        )


@dataclass(frozen=True)
class Levels:
    """For each run and slot, the jobs that `came` in a mean cycle, and the `good` ones of those."""

    target: Target
    good: Floats
    came: Floats

    def by(self, slots: int) -> tuple[Floats, Floats]:
        """The level in each period of so many slots, and its half-width. Both are not a number
        where no job came."""
        good, came = (x.reshape(len(x), -1, slots).sum(axis=2) for x in (self.good, self.came))
        levels, half_widths = shares(good, came)
        return np.minimum(levels, 1.0), half_widths

    @cached_property
    def judged(self) -> tuple[Floats, Floats]:
        """The same in the periods of the target."""
        return self.by(self.target.slots)

    def short(self, surely: bool = False) -> Bools:
        """Whether each period misses the target; with `surely`, whether its interval reaches
        below."""
        levels, half_widths = self.judged
        return np.asarray(levels - surely * half_widths < self.target.share)


class Outcome(NamedTuple):
    """A roster's name, the name of its rule, its wages in a cycle, and its levels."""

    name: str
    rule: str
    cost: float
    levels: Sequence[Levels]


@dataclass(frozen=True)
class Findings:
    """A roster with its rule.

    Attributes:
        network: The network whose `count` is the roster, and whose first rule is its rule.
        rule: That rule, as a policy.
        cover, people: The tours, and the people on each.
        work: For each slot, the servers that the arriving work would keep busy.
        chosen, others: How it fares, and how these do where they apply: the cheapest roster under
            the other of the best standard rule and the fitted one, the usual practice, and today's
            `count`.
        cycles: The number of cycles behind its levels.
        shown_slots: The slots of a period in a table.
        is_checked: Whether its levels are from fresh runs. After Ctrl-C they may not be.
        interrupted: Whether Ctrl-C ended the search.
    """

    network: Network = field(repr=False)
    rule: Rule = field(repr=False)
    cover: Cover = field(repr=False)
    people: Ints = field(repr=False)
    work: Floats = field(repr=False)
    chosen: Outcome = field(repr=False)
    others: Sequence[Outcome] = field(repr=False)
    cycles: int
    shown_slots: int = field(repr=False)
    is_checked: bool
    interrupted: bool

    @property
    def cost(self) -> float:
        """The wages in a cycle."""
        return self.chosen.cost

    @property
    def passes(self) -> bool:
        """Whether fresh runs show that every target is met, in each of its periods."""
        return self.is_checked and not any(one.short(True).any() for one in self.chosen.levels)

    @property
    def roster(self) -> list[tuple[Tour, int]]:
        """Each tour that is worked, with its people, in the order of the pools and the starts."""
        pools = [pool.name for pool in self.cover.pools]
        worked = [
            (tour, n) for tour, n in zip(self.cover.tours, self.people.tolist(), strict=True) if n
        ]
        return sorted(
            worked, key=lambda one: (pools.index(one[0].pool), one[0].start, -one[0].length)
        )
