import os
import subprocess
import sys

import pytest

from alp_gym.support.parallel import meanwhile, parallel_map

OVERLAPPING_FITS = """
import threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from alp_gym.support.parallel import single_threaded_blas

def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

def first():
    with single_threaded_blas():
        first_began.set()
        second_began.wait()
    first_ended.set()

def second():
    first_began.wait()
    with single_threaded_blas():
        second_began.set()
        first_ended.wait()
        return blas_threads()

first_began, second_began, first_ended = (threading.Event() for _ in range(3))
before = blas_threads()
with ThreadPoolExecutor(2) as executor:
    executor.submit(first)
    assert executor.submit(second).result() == {1}
    assert blas_threads() == before
"""


def test_overlapping_fits_keep_blas_at_one_thread_and_leave_it_as_it_was():
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", OVERLAPPING_FITS], check=True, env=variables)


def test_maps_within_a_map_keep_their_order():
    def row(i):
        return parallel_map(lambda j: 10 * i + j, range(10))

    assert parallel_map(row, range(10)) == [list(range(i, i + 10)) for i in range(0, 100, 10)]


def test_an_offered_job_runs_once_even_if_every_thread_is_busy():
    runs = []

    def offer(i):
        result = meanwhile(lambda: runs.append(i) or i * i)
        return result(), result()

    assert parallel_map(offer, range(20)) == [(i * i, i * i) for i in range(20)]
    assert sorted(runs) == list(range(20))


def test_an_offered_job_raises_where_its_result_is_wanted():
    result = meanwhile(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result()
