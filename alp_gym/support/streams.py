"""The random streams that kernels draw from."""

import numpy as np

from alp_gym.support.arrays import Array
from alp_gym.support.compiled import inner


@inner
def uniform(streams: Array, which: int, lane: int, live: bool) -> float:
    """The next number in [0, 1) of one SplitMix64 stream (Steele, Lea and Flood, 2014).

    A lane that is not `live` gets 2, which is above every probability, and uses no number.
    """
    z = streams[which, lane] + np.uint64(0x9E3779B97F4A7C15)
    streams[which, lane] = z if live else streams[which, lane]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    one_to_two = np.uint64((z >> np.uint64(12)) | np.uint64(0x3FF0000000000000)).view(np.float64)
    return float(one_to_two) - 1.0 if live else 2.0


def new_streams(rng: np.random.Generator, *shape: int) -> Array:
    """Independent starting points for `uniform`."""
    return rng.integers(0, 2**64, size=shape, dtype=np.uint64)
