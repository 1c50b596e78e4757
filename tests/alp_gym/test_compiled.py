import gc
import subprocess
import sys

import numba
import numpy as np
import pytest

from alp_gym.support import compiled
from planners.cli import warming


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


def answers_and_cache_hits(folder, answers, preamble=""):
    """Run a kernel in a new process for each answer, which a step in another file returns."""
    (package := folder / "package").mkdir()
    head = "from alp_gym.support.compiled import inner, kernel\n"
    caller = "from package.step import step\n@kernel\ndef run():\n    return step()\n"
    (package / "caller.py").write_text(head + caller)
    code = f"{preamble}\nfrom package.caller import run\nprint(run(), len(run.stats.cache_hits))"
    results = []
    for answer in answers:
        (package / "step.py").write_text(f"{head}@inner\ndef step():\n    return {answer}\n")
        output = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=folder)
        results.append(tuple(map(int, output.split())))
    return results


def test_a_kernel_is_compiled_once_and_again_when_a_file_that_it_calls_changes(tmp_path):
    assert answers_and_cache_hits(tmp_path, (7, 7, 8)) == [(7, 0), (7, 1), (8, 0)]


def test_no_stale_kernel_runs_where_numba_names_its_cache_files_otherwise(tmp_path):
    preamble = """
from numba.core.caching import CacheImpl
CacheImpl.get_filename_base = lambda self, name, flags: name.partition("_")[0]
"""
    assert answers_and_cache_hits(tmp_path, (7, 8), preamble) == [(7, 0), (8, 0)]


def test_steps_compile_in_full_where_numba_hides_its_libraries(tmp_path):
    preamble = "from alp_gym.support import linking\nlinking._KNOWN = False"
    assert answers_and_cache_hits(tmp_path, (7,), preamble) == [(7, 0)]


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
