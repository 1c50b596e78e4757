"""Keeps a user's code from cutting a real value to a whole number unawares.

numpy and numba both store 2.5 as 2 in an array of integers, and say nothing. A state is such an
array, so a model with a real-valued state would be taken for another model. Here each store of a
real value is checked: in numpy by a class of arrays, and in numba by a pass of the compiler. A real
that is a whole number, such as the result of `np.floor`, passes.
"""

from typing import Any

import numba
import numpy as np
from numba.core import compiler, ir, ir_utils, types
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference

from alp_gym.support.arrays import Array
from alp_gym.support.compiled import generic_kernel

HOW_REAL = "for real states, write the start of a simulator in numpy with floats, as (0.0, 5.0)"


class NotWholeError(ValueError):
    """Its arguments are the place in a user's code, and the value that would have been cut."""

    def __str__(self) -> str:
        place, value = self.args
        return (
            f"{place}: {value} would be cut to a whole number. States and actions are whole "
            f"numbers, so round it, or count in a smaller unit; {HOW_REAL}"
        )


def refuse_fractions(place: str, values: Array) -> None:
    """Raise for the first of these values that is not a whole number."""
    if values.dtype.kind in "fO":
        reals = values.astype(np.float64)
        if (cut := (reals != np.floor(reals)) | np.isinf(reals)).any():
            raise NotWholeError(place, reals[cut][0])


class WholeArray(np.ndarray):  # type: ignore[type-arg,unused-ignore]
    """The states that a model in numpy is given. Arrays that it derives from them are such too."""

    def _check(self, values: Any) -> None:
        if self.dtype.kind in "iu" and not isinstance(values, int | np.integer):
            refuse_fractions("the model's states", np.asarray(values))

    def __setitem__(self, key: Any, values: Any) -> None:
        self._check(values)
        super().__setitem__(key, values)

    def fill(self, value: Any) -> None:
        """See `numpy.ndarray`."""
        self._check(value)
        super().fill(value)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:  # type: ignore[override,unused-ignore]
        """A sum is a plain number, as it is for a plain array."""
        if array.ndim == 0:
            return array[()]
        return array.view(WholeArray) if array.dtype.kind in "iu" else np.asarray(array)


@generic_kernel
def whole(place: str, value: Any) -> int:
    """In compiled code, a number as an integer, which it must equal."""
    if np.int64(value) != value:
        raise NotWholeError(place, value)
    return np.int64(value)  # type: ignore[return-value]


@generic_kernel
def _all_whole(place: str, values: Any) -> None:
    for value in np.asarray(values).flat:
        whole(place, value)


def _holds_reals(kind: Any) -> bool:
    if isinstance(kind, numba.types.BaseTuple):
        return any(map(_holds_reals, kind))
    return isinstance(getattr(kind, "dtype", getattr(kind, "type", kind)), types.Float)


def _store(state: Any, statement: Any) -> tuple[Any, Any] | None:
    """The variables `(array, value)` of a statement `array[…] = value` or `array.fill(value)`."""
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        return statement.target, statement.value
    if isinstance(statement, ir.Assign) and getattr(statement.value, "op", None) == "call":
        method = ir_utils.guard(ir_utils.get_definition, state.func_ir, statement.value.func)
        fills = getattr(method, "op", None) == "getattr" and method.attr == "fill"
        if fills and statement.value.args:
            return method.value, statement.value.args[0]
    return None


def _check_before(state: Any, scope: Any, statement: Any) -> list[Any]:
    """In numba's typed intermediate code, the statements of the check that one needs, if any."""
    if not (store := _store(state, statement)):
        return []
    target, stored = (state.typemap[variable.name] for variable in store)
    target = getattr(target, "array_type", target)  # that of `array.flat`
    holds_integers = isinstance(target, types.Array) and isinstance(target.dtype, types.Integer)
    if not (holds_integers and _holds_reals(stored)):
        return []
    loc, added = statement.loc, []

    def assign(value: Any, kind: Any) -> Any:
        variable = scope.redefine("$checked", loc)
        state.typemap[variable.name] = kind
        added.append(ir.Assign(value, variable, loc))
        return variable

    check = whole if isinstance(stored, types.Number) else _all_whole
    kind = numba.typeof(check)
    function = assign(ir.Global(check.__name__, check, loc), kind)
    place = assign(ir.Const(f"{loc.filename}, line {loc.line}", loc), types.unicode_type)
    call = ir.Expr.call(function, [place, store[1]], (), loc)
    signature = state.typingctx.resolve_function_type(kind, (types.unicode_type, stored), {})
    state.calltypes[call] = signature
    assign(call, signature.return_type)
    return added


@register_pass(mutates_CFG=False, analysis_only=False)
class _CheckStores(FunctionPass):  # type: ignore[misc]
    """Puts a check before each statement that stores reals in an array of integers.

    Code that has no such statement stays as it is. numba itself refuses `array += 0.5`.
    """

    _name = "alp_gym_check_stores"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            block.body = [
                statement
                for original in block.body
                for statement in (*_check_before(state, block.scope, original), original)
            ]
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


class CheckingCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba's usual passes, and the one that checks stores."""

    def define_pipelines(self) -> list[Any]:
        """See numba's `CompilerBase`."""
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_CheckStores, NopythonTypeInference)
        passes.finalize()
        return [passes]
