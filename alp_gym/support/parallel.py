"""Work on all cores. Callers split work the same way whatever the number of threads."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
_AT_WORK = ContextVar("at_work", default=False)


def thread_count() -> int:
    """The cores that this process may use, or `NUMBA_NUM_THREADS` where that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count() - 1, thread_name_prefix="alp-gym")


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
    if executor is not None:
        return list(executor.map(function, work))
    if _AT_WORK.get() or len(work) <= 1 or thread_count() == 1:
        return [function(item) for item in work]
    results: list[Any] = [None] * len(work)
    waiting = deque(enumerate(work))

    def take_items() -> None:
        token = _AT_WORK.set(True)
        try:
            while (taken := _pop(waiting)) is not None:
                results[taken[0]] = function(taken[1])
        finally:
            waiting.clear()  # after a failure, the other threads stop too
            _AT_WORK.reset(token)

    # The caller works too: waking a thread costs as much as a small job.
    pool = _pool(os.getpid())
    helpers = [pool.submit(take_items) for _ in range(min(thread_count(), len(work)) - 1)]
    take_items()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def _pop(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
