"""The random streams that kernels draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from alp_gym.support.arrays import Array
from alp_gym.support.compiled import inner


@inner
def advanced(seed: Any, count: int) -> Any:
    """The state of a SplitMix64 stream (Steele, Lea and Flood, 2014) after so many numbers."""
    return seed + np.uint64(count) * np.uint64(0x9E3779B97F4A7C15)


@inner
def scrambled(z: Any) -> Any:
    """The 64 random bits of a stream's state. They can seed another stream."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


@inner
def number_at(seed: Any, place: int) -> float:
    """The number in [0, 1) at this place of the stream that begins at `seed`."""
    bits = scrambled(advanced(seed, place + 1)) >> np.uint64(12)
    return float(np.uint64(bits | np.uint64(0x3FF0000000000000)).view(np.float64)) - 1.0


@inner
def uniform(streams: Array, which: int, lane: int, live: bool) -> float:
    """The next number in [0, 1) of one stream.

    A lane that is not `live` gets 2, which is above every probability, and uses no number.
    """
    seed = streams[which, lane]
    following, number = advanced(seed, 1), number_at(seed, 0)  # no call in a branch, to vectorise
    streams[which, lane] = following if live else seed
    return number if live else 2.0


def new_streams(rng: np.random.Generator, *shape: int) -> Array:
    """Independent starting points for `uniform`."""
    return rng.integers(0, 2**64, size=shape, dtype=np.uint64)


@contextmanager
def own_global_generators(seed: int) -> Iterator[None]:
    """Seed the global generators, which some environments draw from, and then put them back."""
    legacy: Any = np.random
    before = random.getstate(), legacy.get_state(legacy=False)
    random.seed(seed)
    legacy.seed(seed)
    try:
        yield
    finally:
        random.setstate(before[0])
        legacy.set_state(before[1])
