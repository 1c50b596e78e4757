"""Array type names, and batching."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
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


def by_lane(rows: Array) -> Floats:
    """A batch of rows as kernels take it: a copy with a column for each."""
    return np.array(rows.T, np.float64, order="C")
