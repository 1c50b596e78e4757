"""References to named tuples, by which a kernel hands its tables to its steps.

numba passes a tuple member by member, and an array as seven words, so a call of a step that takes a
table of events would have hundreds of arguments. Writing those out, and optimising them away again,
would be half of the time for compiling. A reference is one word, and its fields are read as those
of the tuple are.
"""

import hashlib
from typing import Any, TypeVarTuple

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)

Records = TypeVarTuple("Records")

_MOST_FIELDS = 4
"""A tuple within another is passed whole, and so can be unpacked, if it has no more fields."""


def references(*records: *Records) -> tuple[*Records]:
    """In a kernel, a reference to each named tuple. It holds until the kernel returns."""
    return records


class Reference(types.Type):  # type: ignore[misc]
    """numba's type for a reference to a tuple of the type `target`."""

    def __init__(self, target: Any) -> None:
        self.target = target
        digest = hashlib.sha256(target.name.encode()).hexdigest()[:16]
        super().__init__(f"{target.instance_class.__name__}_{digest}")

    def field(self, name: str) -> Any:
        """The type of a field, or None if there is none of that name."""
        kind = dict(zip(self.target.fields, self.target, strict=True)).get(name)
        is_large = isinstance(kind, types.BaseNamedTuple) and len(kind) > _MOST_FIELDS
        return Reference(kind) if is_large else kind


@register_model(Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager[kind.target].get_value_type().as_pointer())


@infer_global(references)
class _Call(AbstractTemplate):  # type: ignore[misc]
    def generic(self, kinds: Any, _: Any) -> Any:
        return types.Tuple([Reference(kind) for kind in kinds])(*kinds)


@lower_builtin(references, types.VarArg(types.BaseNamedTuple))  # type: ignore[untyped-decorator]
def _store(context: Any, builder: Any, signature: Any, records: Any) -> Any:
    places = [cgutils.alloca_once_value(builder, record) for record in records]
    return context.make_tuple(builder, signature.return_type, places)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name)


@lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
    if isinstance(kind.field(name), Reference):
        return place
    return impl_ret_borrowed(context, builder, kind.field(name), builder.load(place))
