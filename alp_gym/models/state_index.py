"""Numbers for the states that have been seen, in a compiled hash table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Array, Ints, chunks, narrowed
from alp_gym.support.compiled import inner, kernel

_WIDENED = 2**20
"""The kernels read 64-bit states. Narrower ones are copied, this many entries at a time."""


@inner
def locate(slots: Array, rows: Ints, states: Ints, i: int) -> int:
    """The slot that holds the number of `states[i]`, or the free slot where it belongs.

    Eight states that differ only in their first variable get adjacent slots, and so share a line of
    the processor's cache. A probe steps over such a group.
    """
    first = int(states[i, 0])
    code = np.uint64(first >> 3) * np.uint64(0x9E3779B97F4A7C15)
    for k in range(1, rows.shape[1]):
        code = (code ^ code >> np.uint64(29)) + np.uint64(states[i, k])
        code *= np.uint64(0x9E3779B97F4A7C15)
    mask = len(slots) - 1
    slot = (int(np.int64(code >> np.uint64(32))) + (first & 7)) & mask
    while slots[slot] >= 0:
        differs = 0
        for k in range(rows.shape[1]):
            differs |= rows[slots[slot], k] ^ states[i, k]
        if differs == 0:
            break
        slot = (slot + 9) & mask
    return slot


@kernel
def _add(slots: Array, rows: Ints, size: int, states: Ints, numbers: Ints) -> tuple[int, int]:
    """Number states until the table is full. Returns the new size and how many were done."""
    for i in range(len(states)):
        slot = locate(slots, rows, states, i)
        if slots[slot] < 0:
            if size == len(rows):
                return size, i
            slots[slot] = size
            for k in range(rows.shape[1]):
                rows[size, k] = states[i, k]
            size += 1
        numbers[i] = slots[slot]
    return size, len(states)


@kernel
def _find(slots: Array, rows: Ints, states: Ints, numbers: Ints) -> None:
    for i in range(len(states)):
        numbers[i] = slots[locate(slots, rows, states, i)]


class StateIndex:
    """Gives the numbers 0, 1, 2, ... to distinct states in the order of their first sight."""

    def __init__(self, width: int) -> None:
        self.size = 0
        self.rows = np.empty((256, width), np.int32)
        self.slots = np.full(512, -1, np.int32)

    @classmethod
    def of(cls, states: Ints) -> "StateIndex":
        """An index of these states."""
        index = cls(states.shape[1])
        index.add(states)
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        return StateIndex.of, (narrowed(self.stored),)

    @property
    def stored(self) -> Ints:
        """The distinct states, by number, as a view of the table's own 32-bit rows."""
        return self.rows[: self.size]

    @property
    def states(self) -> Ints:
        """A 64-bit copy of the distinct states, which is what models take."""
        return as_ints(self.stored)

    def add(self, states: Ints) -> Ints:
        """The number of each state, new ones included."""
        numbers = np.empty(len(states), np.int32)
        for part in self._parts(states):
            self._number(as_ints(states[part]), numbers[part])
        return numbers

    def find(self, states: Ints) -> Ints:
        """The number of each state, or -1 for one that was never added."""
        numbers = np.empty(len(states), np.int32)
        for part in self._parts(states):
            _find(self.slots, self.rows, as_ints(states[part]), numbers[part])
        return numbers

    def _parts(self, states: Ints) -> Iterator[slice]:
        return chunks(len(states), _WIDENED // self.rows.shape[1])

    def _number(self, states: Ints, numbers: Ints) -> None:
        """Fill in the numbers of these states, and make room for new ones as they come."""
        done = 0
        while True:
            self.size, more = _add(self.slots, self.rows, self.size, states[done:], numbers[done:])
            done += more
            if done == len(states):
                return
            self._grow()

    def _grow(self) -> None:
        known = self.stored
        capacity = len(self.rows) * (8 if self.size < 2**16 else 2)
        self.rows = np.empty((capacity, known.shape[1]), np.int32)
        self.slots = np.full(2 * capacity, -1, np.int32)
        self.size = 0
        self.add(known)
