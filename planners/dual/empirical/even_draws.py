"""Random numbers that are spread evenly over the draws from one state: quasi-Monte Carlo.

The j-th uniform number of draw m is the fractional part of m √p_j, for the j-th of some primes
(Richtmyer 1951). The share of n such draws in which an event occurs is then off by about 1 / n, and
not 1 / √n.
"""

import math
from typing import Any

import numpy as np

from alp_gym.support.arrays import Array

_PRIMES = 2, 5, 3, 13, 17, 7, 11, 29, 37, 41, 19, 23
_ROOTS = np.array([math.isqrt(prime << 128) % 2**64 for prime in _PRIMES], np.uint64)
"""Their fractional parts, in units of 2⁻⁶⁴, so that the whole part overflows."""


class EvenDraws(np.random.Generator):
    """A generator for one call of a simulator. Its `random`, on which a `choice` with chances
    rests, is even if it is asked for a row for each draw. All else is as usual.

    Args:
        seed: That of the other numbers.
        places: Each row's m.
    """

    def __init__(self, seed: int, places: Array) -> None:
        super().__init__(np.random.PCG64(seed))
        self._places, self._roots = places.astype(np.uint64), _ROOTS

    def random(self, size: Any = None, *further: Any, **named: Any) -> Any:
        """See `numpy.random.Generator`."""
        rows, *shape = np.atleast_1d(size).tolist() or [None]
        if further or named or rows != len(self._places) or math.prod(shape) > len(self._roots):
            return super().random(size, *further, **named)
        own, self._roots = np.split(self._roots, [math.prod(shape)])
        return ((self._places[:, None] * own >> np.uint64(11)) / 2**53).reshape(size)
