"""A way to compile the steps of kernels that spends nothing on the steps by themselves.

numba optimises every function and makes machine code of it, and does both again in each caller into
which the function is merged. A step five calls deep is thus compiled six times. Here it is only
translated, and the kernel at the top is optimised once.

This overrides two methods that numba does not document. So it is done only up to the release that
is known to allow it, and only once a small kernel has been compiled in this way and has given the
right answer. Otherwise steps are compiled in full, which takes about half as long again and gives
the same results.
"""

from functools import cache
from typing import Any

import numba
from numba.core.compiler import Compiler

NEWEST_NUMBA = (0, 68)
"""The newest release on which the tests have passed with this shortcut."""


def _shortened() -> Any:
    """The usual passes of numba, with their output in a library that makes no machine code."""
    from numba.core.codegen import JITCodeLibrary

    class StepLibrary(JITCodeLibrary):  # type: ignore[misc]
        def _optimize_final_module(self) -> None:
            """Leave that to the kernel."""

        def _finalize_specific(self) -> None:
            """Set aside the callers' copy, and have no machine code made of the functions."""
            self._finalized = True
            if self._get_module_for_linking() is not self._final_module:
                for function in self._final_module.functions:
                    if not function.is_declaration:
                        function.linkage = "available_externally"
            super()._finalize_specific()

    def compiler(typing: Any, target: Any, library: Any, *others: Any) -> Any:
        return Compiler(typing, target, library or StepLibrary(target.codegen(), "step"), *others)

    return compiler


@cache
def _compiler() -> Any:
    """The shortened compiler if it works, or else the usual one."""
    if numba.version_info.short > NEWEST_NUMBA:
        return Compiler
    try:
        shortened = _shortened()
        options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        step = numba.njit(pipeline_class=shortened, **options)(lambda x: x + 1)
        return shortened if numba.njit(lambda x: step(x))(1) == 2 else Compiler
    except Exception:  # a change in numba may show as any error
        return Compiler


def step_compiler(*arguments: Any, **keywords: Any) -> Any:
    """What numba takes as the `pipeline_class` of a step."""
    return _compiler()(*arguments, **keywords)
