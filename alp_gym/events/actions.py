"""The three forms of an action in a table of events, and the conversions between them.

- *Choices*: for each unit of each decision, the position of an option among the decision's own, or
  the next number to idle. A decision that is a choice has no such number.
- *Allocation*: the number of units on each option.
- *Number*: a row of the list of all allocations, in which the first decision varies slowest.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from alp_gym.events.table import NONE, EventTable, is_choice
from alp_gym.models.actions import Actions
from alp_gym.models.protocol import as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.checks import TooLargeError

MAX_ACTIONS = 20_000
MAX_NUMBERS = 2**62


class JointActions(Actions):
    """The actions of one table.

    Args:
        table: The table.
        numbered: Whether the environment's action is a number. Otherwise it is the choices.

    Attributes:
        sizes: How many things each unit can choose from.
        decisions: For each decision, its units and the span `first:last` of its options.
        units, firsts: For each decision, its units and its first option.
        is_choice: Whether each decision is a choice, whose options claim nothing.
        idling: Whether a unit may be given to no option.
        n_options: The length of an allocation.
        decision_of, claimed: For each option, its decision, and the variable it claims or NONE.
        fills: For each option of a choice, the variable that it adds to; otherwise NONE.
        takes: For each option, the most of its variable that one unit takes at once.
    """

    def __init__(self, table: EventTable, numbered: bool) -> None:
        decisions = table.decisions
        self.decisions: list[tuple[int, int, int]] = decisions.tolist()
        self.units, self.firsts = as_ints(decisions["size"]), as_ints(decisions["first"])
        self.is_choice, self.idling = is_choice(table), table.idling
        self.n_options = len(table.options)
        self.decision_of = as_ints(table.options["decision"])
        self.claimed = as_ints(table.options["variable"])
        self.fills = np.full(self.n_options, NONE, np.int64)
        self.takes = np.ones(self.n_options, np.int64)
        self._lacks = np.zeros(self.n_options, np.int64)
        if table.instants is not None:
            self._lacks = table.instants.gates["lacks"][self.claimed] * (self.claimed != NONE)
            self.fills = as_ints(table.instants.effects["fills"])
            self.takes = as_ints(table.instants.effects["takes"])
        self._idles = self.idling & ~self.is_choice
        self._options = (decisions["last"] - decisions["first"] + self._idles).tolist()
        self._units = decisions["size"].tolist()
        self._first = np.repeat(decisions["first"], self._units)
        self._last = np.repeat(decisions["last"], self._units)
        self.sizes: Ints = np.repeat(self._options, self._units)
        self._ways = [
            math.comb(units + options - 1, units)
            for units, options in zip(self._units, self._options, strict=True)
        ]
        super().__init__(math.prod(self._ways))
        self.numbered, self.parts = numbered, None if numbered else self.sizes
        self.listable = self.count <= MAX_ACTIONS
        self.countable = self.count <= MAX_NUMBERS

    def too_many_to_list(self) -> TooLargeError:
        """See `Actions`."""
        return TooLargeError(
            f"this network has about 10^{math.log10(self.count):.1f} joint actions, and at "
            f"most {MAX_ACTIONS:,} can be listed; DualALP and the rules need no list"
        )

    @cached_property
    def rival_groups(self) -> Ints:
        """The group of each option. Different groups share no units, variables or stocks."""
        variable, decision = self.claimed, self.decision_of
        shared = (variable == variable[:, None]) & (variable != NONE)
        shared |= self._lacks & self._lacks[:, None] > 0
        return as_ints(csgraph.connected_components(shared | (decision == decision[:, None]))[1])

    @cached_property
    def choices(self) -> Ints:
        """The choices of each numbered action."""
        self.require_listable()
        by_decision = [
            itertools.combinations_with_replacement(range(options), units)
            for units, options in zip(self._units, self._options, strict=True)
        ]
        return as_ints([sum(parts, ()) for parts in itertools.product(*by_decision)])

    @cached_property
    def allocations(self) -> Ints:
        """The allocation of each numbered action."""
        return self.allocate(self.choices)

    @cached_property
    def _numbers(self) -> StateIndex:
        return StateIndex.of(self.allocations)

    def allocate(self, choices: Ints) -> Ints:
        """Allocations from choices."""
        option = self._first + choices
        rows, units = np.nonzero(option < self._last)
        allocations = np.zeros((len(choices), self.n_options), np.int64)
        np.add.at(allocations, (rows, option[rows, units]), 1)
        return allocations

    def number(self, allocations: Ints) -> Ints:
        """Numbers from allocations."""
        if self.listable:
            return as_ints(self._numbers.find(allocations))
        numbers = np.zeros(len(allocations), np.int64)
        for (units, first, _), ways, before in zip(
            self.decisions, self._ways, self._earlier, strict=True
        ):
            left = units - allocations[:, first : first + len(before)].cumsum(axis=1)
            numbers = numbers * ways + before[np.arange(len(before)), left].sum(axis=1)
        return numbers

    def allocations_of(self, numbers: Ints) -> Ints:
        """Allocations from numbers."""
        if self.listable:
            return self.allocations[numbers]
        allocations = np.zeros((len(numbers), self.n_options), np.int64)
        parts = zip(self.decisions, self._ways, self._earlier, strict=True)
        for (units, first, last), ways, before in reversed(list(parts)):
            (numbers, rank), had = np.divmod(numbers, ways), np.full(len(numbers), units)
            for j, counts in enumerate(before):
                left = np.searchsorted(counts, rank, side="right") - 1
                allocations[:, first + j], rank, had = had - left, rank - counts[left], left
            if first + len(before) < last:  # no unit idles, so the last option has the rest
                allocations[:, last - 1] = had
        return allocations

    @cached_property
    def _earlier(self) -> list[Ints]:
        """For each decision, the combinatorial number system that numbers its allocations.

        Entry (j, s) counts those that agree before option j, and leave fewer than s units for the
        p later ones: C(s − 1 + p, p).
        """
        if not self.countable:
            raise TooLargeError(
                f"this network has about 10^{math.log10(self.count):.1f} joint actions, which are "
                "too many to number; DualALP and the rules need no numbers"
            )
        return [
            as_ints(
                [[math.comb(s - 1 + p, p) for s in range(units + 1)] for p in range(n - 1, 0, -1)]
            ).reshape(n - 1, units + 1)
            for units, n in zip(self._units, self._options, strict=True)
        ]

    def to_choices(self, actions: Any, n: int) -> Ints:
        """Choices, from a batch of `n` of the environment's actions."""
        checked = self.check(actions, n)
        return self.choices[checked] if self.numbered else checked

    def to_numbers(self, actions: Any, n: int) -> Ints:
        """See `Actions`."""
        checked = self.check(actions, n)
        return checked if self.numbered else self.number(self.allocate(checked))

    def from_numbers(self, numbers: Ints) -> Ints:
        """See `Actions`."""
        if self.numbered:
            return numbers
        if self.listable:
            return self.choices[numbers]
        return self.from_allocations(self.allocations_of(numbers))

    def from_allocations(self, allocations: Ints) -> Ints:
        """The environment's actions, from allocations."""
        if self.numbered:
            return self.number(allocations)
        parts = []
        for units, first, last in self.decisions:
            filled = allocations[:, first:last].cumsum(axis=1)
            parts.append((filled[:, None, :] <= np.arange(units)[:, None]).sum(axis=2))
        return as_ints(np.hstack(parts))

    def shared_choices(self, numbers: Ints) -> Ints:
        """See `Actions`."""
        return as_ints((self.choices[numbers, None] == self.choices).sum(axis=2))

    def _from_picks(self, picks: list[Ints]) -> Ints:
        if len(picks) == 1:
            return self.from_numbers(picks[0])
        choices = np.stack(picks, axis=1)
        return self.number(self.allocate(choices)) if self.numbered else choices

    def joint(self, odds: Sequence[Floats]) -> Floats:
        """See `Actions`. A decision's units are alike, so an action sums over their orders."""
        if len(odds) == 1:
            return odds[0]
        joint, first = np.ones((len(odds[0]), len(self.choices))), 0
        for units, options in zip(self._units, self._options, strict=True):
            own = self.choices[:, first : first + units]
            if units == 1:
                joint *= odds[first][:, own[:, 0]]
            else:
                chances = _sorted_choices(odds[first : first + units], options)
                joint *= np.column_stack([chances[tuple(picks)] for picks in own.tolist()])
            first += units
        return joint


def _sorted_choices(odds: Sequence[Floats], options: int) -> dict[tuple[int, ...], Any]:
    """The probability of each sorted tuple of independent choices."""
    chances: dict[tuple[int, ...], Any] = {(): 1.0}
    for unit in odds:
        earlier, chances = chances, defaultdict(float)
        for (picks, chance), pick in itertools.product(earlier.items(), range(options)):
            chances[tuple(sorted((*picks, pick)))] += chance * unit[:, pick]
    return chances
