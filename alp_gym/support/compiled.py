"""Decorators for compiled kernels.

Kernels release the interpreter's lock, so plain threads run them on all cores. They never
allocate: callers pass every array, and numba's reference counting, which would dominate a
simulation step, is switched off.

Kernels that simulate hold many runs side by side. The last axis of their arrays is the *lane*,
one for each run, and their innermost loops go over lanes without branches, so that they compile
to vector instructions.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _source_mark(name: str) -> str:
    """A digest of a module's source, and of the project's modules that it imported names from."""
    module = sys.modules[name]
    homes = {str(getattr(value, "__module__", name)) for value in vars(module).values()} - {name}
    own = "alp_gym", name.partition(".")[0]
    marks = [_source_mark(home) for home in sorted(homes) if home.partition(".")[0] in own]
    source = Path(str(module.__file__)).read_bytes()
    return hashlib.sha256(source + "".join(marks).encode()).hexdigest()[:12]


def _compile(function: Function, **options: Any) -> Function:
    """numba renews its cache when a kernel's own file changes, but not when a file that it calls
    does, as after an upgrade. Cached code is filed by name, so the name carries those files' mark.
    """
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        function.__qualname__ += f"_{_source_mark(function.__module__)}"
        return cast(Function, numba.njit(cache=True, **options)(function))
    except (RuntimeError, OSError):  # no cache folder is writable, or there is no source file
        return cast(Function, numba.njit(**options)(function))


def specialised(function: Function, *example: Any) -> Function:
    """A kernel that takes only arguments of the example's types, and spends no time checking."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, example))))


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
