"""Array type names, and batching."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# These tell a reader what an array holds; numpy's own stubs get that wrong too often to check it.
Floats: TypeAlias = Array
Ints: TypeAlias = Array
Bools: TypeAlias = Array
Seed = int | np.random.Generator | None


def chunks(length: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` that cover `range(length)`; one empty slice for length 0."""
    size = max(size, 1)
    for begin in range(0, max(length, 1), size):
        yield slice(begin, min(begin + size, length))


def draw_columns(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One column for each row, drawn with that row's probabilities."""
    cumulative = probabilities.cumsum(axis=1)
    level = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
    return np.asarray((cumulative > level).argmax(axis=1))


def first_least(values: Floats, firsts: Ints, tie: float = 0.0, share: float = 0.0) -> Ints:
    """For each group of values, which begin at `firsts`, the position of the first that is within
    `tie`, plus this share of its size, of the group's least."""
    least = np.minimum.reduceat(values, firsts)
    limits = least + tie + share * np.abs(np.nan_to_num(least))
    ties = np.flatnonzero(values <= limits.repeat(np.diff(firsts, append=len(values))))
    return np.asarray(ties[np.searchsorted(ties, firsts)])


def by_lane(rows: Array) -> Floats:
    """A batch of rows as kernels take it: a copy with a column for each."""
    return np.array(rows.T, np.float64, order="C")


def stack_padded(arrays: Sequence[Array]) -> Array:
    """Arrays of different lengths as one, padded with zeros."""
    shape = (len(arrays), max(1, *map(len, arrays)), *arrays[0].shape[1:])
    stacked = np.zeros(shape, arrays[0].dtype)
    for row, entries in zip(stacked, arrays, strict=True):
        row[: len(entries)] = entries
    return stacked


def narrowed(numbers: Ints) -> Ints:
    """Whole numbers in the smallest type that holds them, to be sent to another process."""
    ends = map(np.min_scalar_type, (int(numbers.min(initial=0)), int(numbers.max(initial=0))))
    return numbers.astype(np.promote_types(*ends))
