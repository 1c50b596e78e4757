import subprocess
import sys


def test_kernels_run_where_no_cache_can_be_written():
    code = """
import numba.core.caching
numba.core.caching.CacheImpl._locator_classes = []  # what numba finds on a read-only system
import numpy as np
from alp_gym.models.state_index import StateIndex
assert StateIndex(1).add(np.array([[7], [3], [7]])).tolist() == [0, 1, 0]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_kernel_is_compiled_once_and_again_when_a_file_that_it_calls_changes(tmp_path):
    (package := tmp_path / "package").mkdir()
    head = "from alp_gym.support.compiled import inner, kernel\n"
    caller = "from package.step import step\n@kernel\ndef run():\n    return step()\n"
    (package / "caller.py").write_text(head + caller)

    def answer_and_hits(answer):
        (package / "step.py").write_text(f"{head}@inner\ndef step():\n    return {answer}\n")
        code = "from package.caller import run; print(run(), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [answer_and_hits(n) for n in (7, 7, 8)] == [[b"7", b"0"], [b"7", b"1"], [b"8", b"0"]]
