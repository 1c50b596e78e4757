"""Decorators for compiled kernels.

Kernels release the interpreter's lock, so plain threads run them on all cores. They never
allocate: callers pass every array.

Kernels that simulate hold many runs side by side. The last axis of their arrays is the *lane*,
one for each run, and their innermost loops go over lanes without branches, so that they compile
to vector instructions.

The option `_nrt=False` switches off the counting of references to arrays, which would dominate a
simulation step. numba does not document it, nor what `linking` and `kernel_cache` rest on. Each is
checked before it is used, and has a fallback that is slower and gives the same results. Where numba
lacks the option, kernels count references.
"""

import gc
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload

from alp_gym.support.kernel_cache import keep_on_disk
from alp_gym.support.linking import step_compiler
from alp_gym.support.references import Reference

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _can_skip_reference_counts() -> bool:
    """Whether numba knows the option `_nrt`. An unknown option would fail at the first call."""
    try:
        return hasattr(numba.core.registry.cpu_target.options, "_nrt")
    except AttributeError:
        return False


def _options(**options: Any) -> dict[str, Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return options | ({"_nrt": False} if _can_skip_reference_counts() else {})


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_options(**options))(function)
    keep_on_disk(compiled)
    return cast(Function, compiled)


def _step(
    function: Function,
    chosen: Callable[..., Any] | None = None,
    literal: bool = False,
    **options: Any,
) -> Function:
    """Let kernels call the function, or the one that is `chosen` for the types of its arguments.

    It gets no entry from Python, and no cache of its own.
    """
    options = _options(forceinline=True, **options)
    compile_as = overload(function, options, strict=False, prefer_literal=literal)
    compile_as(chosen or (lambda *_: function))
    return function


def specialised(function: Function, *example: Any) -> Function:
    """A kernel that takes only arguments of the example's types, and spends no time checking."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, example))))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    return _compile(function)


def generic_kernel(function: Function) -> Function:
    """A kernel that calls a model's own functions, which may allocate. It is not kept on disk."""
    return cast(Function, numba.njit(nogil=True)(function))


def is_jitted(function: Any) -> bool:
    """Whether numba compiles this function."""
    return isinstance(function, numba.core.dispatcher.Dispatcher)


def inner(function: Function) -> Function:
    """A step of other kernels, merged into its callers."""
    return _step(function, pipeline_class=step_compiler)


def _nothing(*_: Any) -> bool:
    return False


def only_with(field: str) -> Callable[[Function], Function]:
    """For a step that has nothing to do, and so is not compiled, where this field of one of
    its arguments is None. It then returns False."""

    def decorate(function: Function) -> Function:
        def chosen(*kinds: Any) -> Callable[..., Any]:
            fields = (kind.field(field) for kind in kinds if isinstance(kind, Reference))
            return _nothing if numba.types.none in fields else function

        return _step(function, chosen, pipeline_class=step_compiler)

    return decorate


def vector_kernel(function: Function) -> Function:
    """A kernel on finite numbers whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath=True)


def vector_inner(function: Function) -> Function:
    """A step of vector kernels, merged into its callers.

    It is first optimised by itself, once for each constant argument, since its loops run a third
    slower otherwise.
    """
    return _step(function, literal=True, fastmath=True)


class _WorkingClock(event.Listener):  # type: ignore[misc]
    """It stands still while any thread holds numba's compiler, or waits for it."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._stopped_at = self._lost = 0.0

    def on_start(self, _: Any) -> None:
        with self._lock:
            self._stopped_at = self._stopped_at if self._depth else time.perf_counter()
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            self._depth -= 1
            self._lost += 0.0 if self._depth else time.perf_counter() - self._stopped_at

    def read(self) -> float:
        with self._lock:
            return (self._stopped_at if self._depth else time.perf_counter()) - self._lost


_CLOCK = _WorkingClock()
event.register("numba:compiler_lock", _CLOCK)


def working_time() -> float:
    """A clock in seconds that stands still while kernels are compiled or loaded."""
    return _CLOCK.read()


class _Watcher(event.Listener):  # type: ignore[misc]
    """Names each kernel as it compiles, and pauses the garbage collector meanwhile.

    The compiler makes millions of objects that live on, and would have them all scanned many times.
    """

    def __init__(self, on_kernel: Callable[[str], None]) -> None:
        self._on_kernel, self._depth, self._collects = on_kernel, 0, False

    def on_start(self, compiling: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._collects = gc.isenabled()
            gc.disable()
            self._on_kernel(compiling.data["dispatcher"].py_func.__name__.strip("_"))

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0 and self._collects:
            gc.enable()


def watching_the_compiler(on_kernel: Callable[[str], None]) -> AbstractContextManager[Any]:
    """Within this, `on_kernel` gets the name of each kernel that is not found in the cache."""
    watching = event.install_listener("numba:compile", _Watcher(on_kernel))
    return cast(AbstractContextManager[Any], watching)
