import errno
import functools
import gc
import importlib
import itertools
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import codegen

from alp_gym.support import compiled, kernel_cache, linking
from alp_gym.support.references import references
from planners.cli import warming
from planners.cli.foreseen import foreseen_kernels
from planners.common.fitting import Clock
from planners.studies.plan import Plan


def test_kernels_run_where_no_cache_can_be_written():
    code = """
import numba.core.caching
numba.core.caching.CacheImpl._locator_classes = []  # what numba finds on a read-only system
import numpy as np
from alp_gym.models.state_index import StateIndex
assert StateIndex(1).add(np.array([[7], [3], [7]])).tolist() == [0, 1, 0]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_kernels_count_no_references():
    """Without numba's runtime, which does the counting, a kernel cannot allocate either."""

    @compiled.kernel
    def allocate():
        return np.zeros(3).sum()

    assert numba.njit(allocate.py_func)() == 0
    with pytest.raises((numba.NumbaError, RuntimeError)):
        allocate()


def test_kernels_run_where_numba_always_counts_references(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = """
from numba.core.cpu import CPUTargetOptions
from alp_gym.support import compiled
(owner,) = [kind for kind in CPUTargetOptions.__mro__ if "_nrt" in vars(kind)]
del owner._nrt
compiled._can_skip_reference_counts.cache_clear()
import numpy as np
from alp_gym.models import state_index
from importlib import reload
index = reload(state_index)
assert "_nrt" not in index._add.targetoptions
assert index.StateIndex(1).add(np.array([[7], [3], [7]])).tolist() == [0, 1, 0]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def write_package(folder, answer):
    """A kernel, whose answer comes from a step in another file that it imports as a module."""
    (package := folder / "package").mkdir(exist_ok=True)
    head = "from alp_gym.support.compiled import inner, kernel\n"
    caller = "import package.step as steps\n@kernel\ndef run():\n    return steps.step()\n"
    (package / "caller.py").write_text(head + caller)
    (package / "step.py").write_text(f"{head}@inner\ndef step():\n    return {answer}\n")


def answer_and_cache_hits(folder, preamble=""):
    """Run that kernel in a new process."""
    code = f"{preamble}\nfrom package.caller import run\nprint(run(), len(run.stats.cache_hits))"
    output = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=folder)
    return tuple(map(int, output.split()))


def answers_and_cache_hits(folder, answers, preamble=""):
    return [write_package(folder, n) or answer_and_cache_hits(folder, preamble) for n in answers]


def test_a_kernel_is_compiled_once_and_again_when_a_file_that_it_calls_changes(tmp_path):
    assert answers_and_cache_hits(tmp_path, (7, 7, 8)) == [(7, 0), (7, 1), (8, 0)]
    assert sorted(path.suffix for path in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]


def test_the_kernels_of_planners_are_renewed_when_any_file_of_either_package_changes(monkeypatch):
    def digest_after_editing(name):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "read_bytes", lambda path: b"new" * path.match(name))
            patch.setattr(kernel_cache, "_source_digest", kernel_cache._source_digest.__wrapped__)
            return kernel_cache._source_digest("planners")

    names = "no file", "alp_gym/events/tokens.py", "planners/dual/search.py"
    assert len(set(map(digest_after_editing, names))) == 3


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """Makes the kernel anew, as another process would. Returns its answer and its cache hits."""
    write_package(tmp_path, 123456789)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load():
        sys.modules.pop("package.caller", None)
        run = importlib.import_module("package.caller").run
        return run(), len(run.stats.cache_hits)

    yield load
    for name in "package", "package.step", "package.caller":
        del sys.modules[name]


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        *itertools.product(
            ["nbi", "nbc"], [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[::-1]]
        ),
        ("nbc", lambda b: b.replace(b".text", b".test")),  # it is still a pickle
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(ending, damage, load_kernel, tmp_path):
    assert load_kernel() == (123456789, 0)
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [load_kernel(), load_kernel()] == [(123456789, 0), (123456789, 1)]


def test_no_kernel_runs_the_code_that_was_made_for_other_types(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def new_kernel():
        return compiled.kernel(lambda x: x + x)

    assert new_kernel()(1) == 2 and new_kernel()(0.25) == 0.5
    for_integers, for_reals = sorted(tmp_path.rglob("*.nbc"))
    for_reals.write_bytes(for_integers.read_bytes())
    assert new_kernel()(0.25) == 0.5


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EACCES, errno.EROFS])
def test_a_cache_that_cannot_be_written_or_mended_is_done_without(
    number, load_kernel, tmp_path, monkeypatch
):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail)
        assert load_kernel() == (123456789, 0) and not list(tmp_path.rglob("*.nb*"))
    load_kernel()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"damaged")
    monkeypatch.setattr(os, "replace", fail)
    assert load_kernel() == (123456789, 0)


def test_a_command_waits_for_a_kernel_that_the_other_process_compiles(load_kernel, monkeypatch):
    waits = []
    monkeypatch.setitem(kernel_cache.awaited, "run", lambda: waits.append(1))
    assert load_kernel() == (123456789, 0) and load_kernel() == (123456789, 1)
    assert waits == [1]


def test_no_stale_kernel_runs_where_numba_names_its_cache_files_otherwise(tmp_path):
    preamble = """
from numba.core.caching import CacheImpl
CacheImpl.get_filename_base = lambda self, name, flags: name.partition("_")[0]
"""
    assert answers_and_cache_hits(tmp_path, (7, 8), preamble) == [(7, 0), (8, 0)]


@pytest.mark.parametrize(
    "change_numba",
    [
        None,
        lambda patch: patch.setattr(linking, "NEWEST_NUMBA", (0, 1)),
        lambda patch: patch.delattr(codegen, "JITCodeLibrary"),
        lambda patch: patch.setattr(codegen, "JITCodeLibrary", codegen.CodeLibrary),
    ],
)
def test_steps_compile_in_full_only_where_numba_is_not_as_expected(change_numba, monkeypatch):
    monkeypatch.setattr(linking, "_compiler", functools.cache(linking._compiler.__wrapped__))
    is_known = numba.version_info.short <= linking.NEWEST_NUMBA
    step = compiled.inner(lambda x: 3 * x)
    kernel = compiled.generic_kernel(lambda x: step(x) + 1)
    if change_numba:
        change_numba(monkeypatch)
    assert kernel(2) == 7
    assert (linking._compiler() is not linking.Compiler) == (is_known and not change_numba)


def test_compiling_is_announced_once_for_a_kernel_and_its_steps():
    @compiled.inner
    def step():
        return 7

    @compiled.generic_kernel
    def whole():
        return step()

    names = []
    with compiled.watching_the_compiler(names.append):
        assert whole() == whole() == 7
    assert names == ["whole"]
    assert gc.isenabled()


def test_a_second_process_compiles_beside_a_simulator(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(warming, "thread_count", lambda: 2)

    @compiled.generic_kernel
    def run_slots():
        return 7

    with warming.attended_compiling():
        assert run_slots() == 7
    cached = " ".join(path.name for path in tmp_path.rglob("*.nbc"))
    assert all(name in cached for name in ("_find", "add_products", "eliminate_panel"))


@pytest.mark.parametrize(
    ("name", "waits", "optimum", "kernels"),
    [
        ("call-centre", True, True, {"run_jobs"}),
        ("call-centre", False, True, set()),
        ("rybko-stolyar", False, True, {"mix", "sweep_slabs"}),
        ("rybko-stolyar", False, False, set()),
    ],
)
def test_only_the_kernels_that_a_comparison_needs_are_foreseen(name, waits, optimum, kernels):
    foreseen = foreseen_kernels(Plan(name, waits=waits), optimum)
    assert set(foreseen) == kernels
    for compile_kernel in pickle.loads(pickle.dumps(foreseen)).values():
        compile_kernel()


def test_a_fits_clock_stands_still_while_a_kernel_compiles():
    def slow_to_compile():
        return 7

    numba.extending.overload(slow_to_compile)(lambda: time.sleep(1) or slow_to_compile)
    kernel, clock = compiled.generic_kernel(lambda: slow_to_compile()), Clock(0.9)
    assert kernel() == 7 and clock.allows()
    time.sleep(0.9)
    assert not clock.allows()


class Inner(NamedTuple):
    values: np.ndarray
    a: int = 1
    b: int = 2
    c: int = 3
    d: float = 0.5


class Outer(NamedTuple):
    inner: Inner
    extra: bool | None


@pytest.mark.parametrize(("extra", "expected"), [(True, [3.5, 9]), (None, [3.5, 0])])
def test_steps_read_and_write_through_references_and_are_left_out_for_none(extra, expected):
    @compiled.only_with("extra")
    def mark(outer):
        outer.inner.values[1] = 9

    @compiled.generic_kernel
    def whole(outer):
        (outer,) = references(outer)
        outer.inner.values[0] = outer.inner.c + outer.inner.d
        mark(outer)

    whole(outer := Outer(Inner(np.zeros(2)), extra))
    assert outer.inner.values.tolist() == expected
