"""The two sides of each of `benchmark.py`'s jobs.

A side takes its sizes, does its set-up, and returns the function to time. That function returns
the answer, on which both sides must agree, and how many units of work it did.
"""

import os
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any
from unittest import mock

import gymnasium as gym

from alp_gym import Network, Queue, Server

Timed = Callable[[], tuple[float, float]]
Buffers = tuple[int, ...]
TINY, MEDIUM, PAPER = (5, 4, 4, 5), (15, 10, 10, 15), (38, 25, 25, 38)


def network(buffers: Buffers) -> Any:
    """The four-queue network."""
    return gym.make("alp_gym:RybkoStolyar-v0", buffers=buffers)


def line_of(queues: int) -> Network:
    """A line with three queues at each station."""
    names = list(map(str, range(queues)))
    return Network(
        [
            Queue(name, 0.2 * (k == 0), next=dict.fromkeys(names[k + 1 : k + 2], 1.0))
            for k, name in enumerate(names)
        ],
        [Server(names[k], dict.fromkeys(names[k : k + 3], 1.0)) for k in range(0, queues, 3)],
    )


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    warnings.simplefilter("ignore")
    return function(*arguments), peak_megabytes()


def apart(function: Callable[..., Any], *arguments: Any, threads: int | None = None) -> Any:
    """The function's result and its peak megabytes, from a new process."""
    limit = {} if threads is None else {"NUMBA_NUM_THREADS": str(threads)}
    with mock.patch.dict(os.environ, limit), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()
