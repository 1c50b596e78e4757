"""The kernels' machine code on disk. It only saves time, so no fault of it may change a run.

numba renews a cached kernel when the kernel's own file changes, but not when a file that it calls
does, as after an upgrade in place. So each cache file has in its name a digest of the whole
package's source, and files with another digest are deleted. A file that is damaged is compiled
again, and one that cannot be written is done without.

This rests on classes that numba does not document. Where they are missing, or the digest does not
reach the file's name, nothing is cached, and each process compiles the kernels that it uses.
"""

import hashlib
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

_Cache: Any = getattr(caching, "FunctionCache", object)
_FILE_NAME = re.compile(r"_([0-9a-f]{12})-\d+\.py.*\.nb[ic]")
"""The end of the name of a kernel's index or machine code: its digest, line and Python."""

awaited: dict[str, Callable[[], object]] = {}
"""By name, the kernels that another process is compiling, each with a way to wait for it."""


@cache
def _source_digest(package: str) -> str:
    """A digest of every Python file of a package, and of `alp_gym`, which its kernels may call."""
    digest = hashlib.sha256(b"" if package == "alp_gym" else _source_digest("alp_gym").encode())
    for folder in sys.modules[package].__path__:
        for path in sorted(Path(folder).rglob("[!.]*.py")):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _delete_outdated(folder: str, digest: str) -> None:
    for path in Path(folder).iterdir():
        if (found := _FILE_NAME.search(path.name)) and found[1] != digest:
            with suppress(OSError):
                path.unlink()


class _CheckedFiles:
    """numba's files of one kernel, with a checksum and the key beside each piece of machine code.

    One wrong byte would otherwise be run. So would the code for other types of arguments, where the
    index was written and the code was not.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps((key, code))
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        checksum, content = self._files.load(key) or (None, b"")
        if zlib.crc32(content) != checksum:
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None


class _KernelCache(_Cache):  # type: ignore[misc]
    _cache_file: Any

    def __init__(self, function: Any) -> None:
        self._digest = _source_digest(function.__module__.partition(".")[0])
        self._kernel = function.__name__
        function.__qualname__ += f"_{self._digest}"
        super().__init__(function)
        self._cache_file = _CheckedFiles(self._cache_file)
        if self._digest not in self._impl.filename_base:
            self.disable()

    def load_overload(self, *key: Any) -> Any:
        if wait := awaited.pop(self._kernel, None):
            wait()
        try:
            return super().load_overload(*key)
        except Exception:  # damaged bytes can make `pickle` raise any error
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):  # it also reads the index, which may be damaged and read-only
            _delete_outdated(self.cache_path, self._digest)
            super().save_overload(*entry)


def keep_on_disk(kernel: Any) -> None:
    """Give a kernel a cache, unless no folder can be written to or it has no source file."""
    with suppress(RuntimeError, OSError, AttributeError, TypeError):
        kernel._cache = _KernelCache(kernel.py_func)
