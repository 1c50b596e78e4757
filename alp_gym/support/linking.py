"""A way to compile the steps of kernels that spends nothing on the steps by themselves.

numba optimises every function and makes machine code of it, and does both again in each caller into
which the function is merged. A step five calls deep is thus compiled six times. Here it is only
translated, and the kernel at the top is optimised once.

This overrides two methods that numba does not document. Where they are missing or no longer called,
steps are compiled in full, which is slower and gives the same results.
"""

from typing import Any

from numba.core import codegen
from numba.core.compiler import Compiler

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_KNOWN = all(hasattr(_Library, name) for name in ("_finalize_specific", "_get_module_for_linking"))


class _StepLibrary(_Library):  # type: ignore[misc]
    """The code of a step, which callers link to and nothing runs."""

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


class StepCompiler(Compiler):  # type: ignore[misc]
    """numba's usual passes, with their output in a `_StepLibrary`."""

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        if library is None and _KNOWN:
            library = _StepLibrary(target.codegen(), "step")
        super().__init__(typing, target, library, *others)
