"""Work on all cores. Callers split work the same way whatever the number of threads."""

import itertools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
_PREFIX = "alp-gym"


def thread_count() -> int:
    """The cores that this process may use, or `NUMBA_NUM_THREADS` where that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=_PREFIX)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Within this, linear algebra gives the same bits on any number of cores."""
    return threadpool_limits(1, "blas")


def spans(length: int, threaded: bool) -> list[tuple[int, int]]:
    """`range(length)` in one piece, or in a piece for each thread."""
    edges = [length * i // thread_count() for i in range(thread_count() + 1)]
    return list(itertools.pairwise(edges)) if threaded else [(0, length)]


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], executor: Executor | None = None
) -> list[Result]:
    """`function` of each item, in order, on the executor or else on this process's threads."""
    work = list(items)
    if executor is None:
        nested = threading.current_thread().name.startswith(_PREFIX)
        if nested or len(work) == 1 or thread_count() == 1:
            return [function(item) for item in work]
        executor = _pool(os.getpid())
    return list(executor.map(function, work))
