"""The two sides of each of `benchmark.py`'s jobs.

A side takes its sizes, does its set-up, and returns the function to time. That function returns
the answer, on which both sides must agree, and how many units of work it did.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

Timed = Callable[[], tuple[float, float]]
Buffers = tuple[int, ...]


def network(buffers: Buffers) -> Any:
    """The four-queue network."""
    return gym.make("alp_gym:RybkoStolyar-v0", buffers=buffers)
