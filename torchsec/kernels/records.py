"""Named numbers in compiled code, which can be assigned. They lie in a view, in the order of a class's annotations."""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, lower_setattr_generic, models, register_model

from torchsec.kernels.numbers import LANES, REAL, WIDTH
from torchsec.kernels.views import View, ViewType

T = TypeVar("T")


def _lengths(kind: type) -> dict[str, int]:
    """An attribute whose default is a tuple takes as many places, and reads as a view."""
    return {name: len(x) if isinstance(x := getattr(kind, name, None), tuple) else 1 for name in kind.__annotations__}


def record_size(kind: type) -> int:
    return sum(_lengths(kind).values())


class RecordType(types.Type):
    def __init__(self, kind: type, dtype: Any) -> None:
        self.dtype, self.members, first = dtype, {}, 0
        for name, length in _lengths(kind).items():
            scalar = {int: types.intp, bool: types.boolean}.get(kind.__annotations__[name], dtype)
            self.members[name], first = (first, length, ViewType(REAL, 1) if length > 1 else scalar), first + length
        super().__init__(f"Record({kind.__qualname__}, {dtype})")

    def pointer(self, context: Any, builder: Any, record: Any, name: str) -> Any:
        place = builder.gep(record, [ir.IntType(64)(self.members[name][0] * (WIDTH if self.dtype == LANES else 1))])
        return builder.bitcast(place, context.get_value_type(self.dtype).as_pointer())


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, ir.DoubleType().as_pointer())


@infer_getattr
class _Members(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return kind.members[name][2] if name in kind.members else None


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, kind: RecordType, record: Any, name: str) -> Any:
    pointer, (_, length, member) = kind.pointer(context, builder, record, name), kind.members[name]
    if length > 1:
        return cgutils.make_anonymous_struct(builder, [pointer, ir.IntType(64)(length)])
    return context.cast(builder, builder.load(pointer, align=8), kind.dtype, member)


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, value = signature.args[0], context.cast(builder, values[1], signature.args[1], signature.args[0].dtype)
    builder.store(value, kind.pointer(context, builder, values[0], name), align=8)


def record_of(kind: type[T]) -> Callable[[View], T]:
    """For compiled code, a function that gives the start of a view of reals or of lanes as such a record."""

    @intrinsic
    def as_record(typing: Any, view: Any) -> Any:
        return RecordType(kind, view.dtype)(view), lambda _, builder, __, values: builder.extract_value(values[0], 0)

    return as_record
