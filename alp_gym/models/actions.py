"""How an environment's actions relate to a model's action numbers."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from alp_gym.models.protocol import as_ints
from alp_gym.support import checks
from alp_gym.support.arrays import Array, Bools, Floats, Ints, draw_columns

MOST_LISTED = 100_000


class Actions:
    """The plain case, in which the environment's action is the model's action number.

    Attributes:
        count: The number of actions.
        parts: For an action that is a row of choices, how many options each choice has. None for
            an action that is one number.
        listable: Whether the actions are few enough to list.
        countable: Whether their numbers fit in an integer of the machine.
    """

    parts: Ints | None = None
    listable = countable = True
    part_in_words = "server and each further decision"

    def __init__(self, count: int) -> None:
        self.count = count

    @cached_property
    def edges(self) -> Ints:
        """Where each part of an action begins in a row of masks, and where the last one ends."""
        return as_ints(np.cumsum([0, *([self.count] if self.parts is None else self.parts)]))

    def by_part(self, table: Array) -> list[Array]:
        """A table in the layout of the masks, cut into one for each part."""
        return np.split(table, self.edges[1:-1], axis=1)

    def first_if_barred(self, actions: Ints, masks: Bools) -> Ints:
        """The actions, with the first open choice in place of each that the masks rule out."""
        rows, choices = np.arange(len(actions)), actions.reshape(len(actions), -1).T
        parts = zip(self.by_part(masks), choices, strict=True)
        kept = [np.where(mask[rows, own], own, mask.argmax(axis=1)) for mask, own in parts]
        return np.stack(kept, axis=1).reshape(actions.shape)

    def require_listable(self) -> None:
        """Refuse a job that lists the actions, when there are too many."""
        if not self.listable:
            raise self.too_many_to_list()

    def too_many_to_list(self) -> checks.TooLargeError:
        """The error for such a job."""
        return checks.TooLargeError(f"{self.count:,} actions are too many to list")

    def check(self, actions: Any, n: int) -> Ints:
        """A batch of `n` of the environment's actions, or an error that names a wrong one."""
        shape: tuple[int, ...] = (n,)
        limit: Any = self.count
        expected = f"a whole number from 0 to {self.count - 1}"
        if (parts := self.parts) is not None:
            shape, limit = (n, len(parts)), parts
            expected = (
                f"{len(parts)} whole numbers, one for each {self.part_in_words}, "
                f"below {parts[:24].tolist()}"
            )
        try:
            array = np.asarray(actions)
        except ValueError:
            raise checks.wrong("action", actions, expected) from None
        if array.shape != shape or array.dtype.kind not in "iu":
            shown = array[0] if array.shape[:1] == (1,) else array
            many = "" if n == 1 else f" in each of {n} environments"
            raise checks.wrong("action", shown, expected + many)
        bad = (array < 0) | (array >= limit)
        if bad.any():
            raise checks.wrong("action", array[np.argwhere(bad)[0, 0]], expected)
        return as_ints(array)

    def to_numbers(self, actions: Any, n: int) -> Ints:
        """The model's action numbers, from a batch of `n` of the environment's actions."""
        return self.check(actions, n)

    def from_numbers(self, numbers: Ints) -> Ints:
        """The environment's actions, from the model's action numbers."""
        return numbers

    def draw(self, odds: Sequence[Floats], rng: np.random.Generator | None) -> Ints:
        """The environment's actions, drawn by their odds; without `rng` the most probable.

        `odds` holds one table `(n, count)` over the action numbers or, where an action has
        independent parts, a table for each part.
        """
        picks = [p.argmax(axis=1) if rng is None else draw_columns(p, rng) for p in odds]
        return self._from_picks(picks)

    def _from_picks(self, picks: list[Ints]) -> Ints:
        return self.from_numbers(picks[0])

    def joint(self, odds: Sequence[Floats]) -> Floats:
        """`(n, count)`: the probability of each action number, from odds as `draw` takes them."""
        return odds[0]

    def shared_choices(self, numbers: Ints) -> Ints:
        """`(n, count)`: how many choices each of these actions has in common with every action."""
        return as_ints(self.certain(numbers))

    def certain(self, numbers: Ints) -> Floats:
        """`(n, count)`: the probabilities of a policy that takes these action numbers."""
        return np.asarray(numbers[:, None] == np.arange(self.count), np.float64)


class SeveralActions(Actions):
    """Several decisions at once. In an action's number the first of them varies slowest.

    A model with such actions takes them as numbers `(n,)` or as rows `(n, decisions)`, so that its
    simulation needs no numbers.
    """

    part_in_words = "decision"
    parts: Ints

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__(math.prod(sizes))
        self.parts, self._sizes = as_ints(sizes), tuple(sizes)
        self.listable = self.countable = self.count <= MOST_LISTED

    def to_numbers(self, actions: Any, n: int) -> Ints:
        """See `Actions`. Where they are too many to number, rows stand for them."""
        rows = self.check(actions, n)
        return as_ints(np.ravel_multi_index(tuple(rows.T), self._sizes)) if self.listable else rows

    def from_numbers(self, numbers: Ints) -> Ints:
        """See `Actions`."""
        if numbers.ndim == 2:
            return numbers
        return as_ints(np.stack(np.unravel_index(numbers, self._sizes), axis=1))

    def _from_picks(self, picks: list[Ints]) -> Ints:
        return self.from_numbers(picks[0]) if len(picks) == 1 else as_ints(np.stack(picks, axis=1))

    def joint(self, odds: Sequence[Array]) -> Array:
        """See `Actions`."""
        self.require_listable()
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), odds)
