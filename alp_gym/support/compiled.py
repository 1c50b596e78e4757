"""Decorators for compiled kernels, and the random stream that kernels draw from.

Kernels release the interpreter's lock, so plain threads run them on all cores. They never
allocate: callers pass every array, and numba's reference counting, which would dominate a
simulation step, is switched off.

Kernels that simulate hold many runs side by side. The last axis of their arrays is the *lane*,
one for each run, and their innermost loops go over lanes without branches, so that they compile
to vector instructions.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from alp_gym.support.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    return _compile(function)


def inner(function: Function) -> Function:
    """A step of other kernels, merged into its callers."""
    return _compile(function, forceinline=True)


def vector_kernel(function: Function) -> Function:
    """A kernel on finite numbers whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath=True)


def vector_inner(function: Function) -> Function:
    """A step of vector kernels, merged into its callers."""
    return _compile(function, fastmath=True, forceinline=True)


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
