"""Arrays for compiled code: a pointer and a shape, in row-major order.

Unlike NumPy's they can hold lanes, and cost nothing to pass around. There are no negative indices and no slices. With
`NUMBA_BOUNDSCHECK=1`, every index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model

from torchsec.kernels.numbers import COMPLEX, COMPLEX_LANES, LANES, REAL, WIDTH

# An annotation for compiled code. Numba infers the real type.
View = Any
# A number for each instance: an array in Python, and a float in compiled code.
Scalar = Any

_INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()
_DOUBLES = {REAL: 1, types.int64: 1, COMPLEX: 2, LANES: WIDTH, COMPLEX_LANES: 2 * WIDTH}


class ViewType(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")


@register_model(ViewType)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([_DOUBLE.as_pointer(), *[_INTEGER] * kind.ndim]))


def _opened(builder: Any, view: Any) -> tuple[Any, list[Any]]:
    pointer, *shape = (builder.extract_value(view, k) for k in range(len(view.type.elements)))
    return pointer, shape


def _doubles(builder: Any, dtype: Any, shape: list[Any]) -> Any:
    count = _INTEGER(_DOUBLES[dtype])
    for length in shape:
        count = builder.mul(count, length, flags=["nsw"])
    return count


def _integers(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    pairs = zip(cgutils.unpack_tuple(builder, value), kind, strict=True) if _is_tuple(kind) else [(value, kind)]
    return [context.cast(builder, *pair, types.intp) for pair in pairs]


def _is_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple)


def _rank(index: Any) -> int:
    return len(index) if _is_tuple(index) else 1


def _require(context: Any, builder: Any, value: Any, comparison: str, limit: Any) -> None:
    if config.BOUNDSCHECK:
        with builder.if_then(builder.not_(builder.icmp_unsigned(comparison, value, limit))):
            context.call_conv.return_user_exc(builder, IndexError, (f"out of bounds in {builder.function.name:.90}",))


def _inner(dtype: Any, ndim: int) -> Any:
    return ViewType(dtype, ndim) if ndim else dtype


def _locate(context: Any, builder: Any, dtype: Any, view: Any, indices: list[Any]) -> tuple[Any, list[Any]]:
    (pointer, shape), offset = _opened(builder, view), _INTEGER(0)
    for index, length in zip(indices, shape, strict=False):
        _require(context, builder, index, "<", length)
        offset = builder.add(builder.mul(offset, length, flags=["nsw"]), index, flags=["nsw"])
    rest = shape[len(indices) :]
    return builder.gep(pointer, [builder.mul(offset, _doubles(builder, dtype, rest), flags=["nsw"])], True), rest


def _read(context: Any, builder: Any, dtype: Any, pointer: Any, shape: list[Any]) -> Any:
    if shape:
        return cgutils.make_anonymous_struct(builder, [pointer, *shape])
    return builder.load(builder.bitcast(pointer, context.get_value_type(dtype).as_pointer()), align=8)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, kinds: tuple[Any, ...], options: Any) -> Any:
        view, index = kinds
        return _inner(view.dtype, view.ndim - _rank(index))(*kinds) if isinstance(view, ViewType) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, kinds: tuple[Any, ...], options: Any) -> Any:
        view, index, _ = kinds
        return types.none(view, index, view.dtype) if isinstance(view, ViewType) and _rank(index) == view.ndim else None


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, kinds: tuple[Any, ...], options: Any) -> Any:
        return types.intp(*kinds) if isinstance(kinds[0], ViewType) else None


@infer_getattr
class _Shape(AttributeTemplate):
    key = ViewType

    def resolve_shape(self, view: ViewType) -> Any:
        return types.UniTuple(types.intp, view.ndim)


@lower_builtin(operator.getitem, ViewType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    dtype, indices = signature.args[0].dtype, _integers(context, builder, values[1], signature.args[1])
    return _read(context, builder, dtype, *_locate(context, builder, dtype, values[0], indices))


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    indices = _integers(context, builder, values[1], signature.args[1])
    pointer = _locate(context, builder, signature.args[0].dtype, values[0], indices)[0]
    builder.store(values[2], builder.bitcast(pointer, values[2].type.as_pointer()), align=8)
    return context.get_dummy_value()


lower_builtin(len, ViewType)(lambda context, builder, signature, values: builder.extract_value(values[0], 1))
lower_getattr(ViewType, "shape")(lambda _, builder, __, view: cgutils.pack_array(builder, _opened(builder, view)[1]))


def _recast(dtype: Any, view: ViewType, shape: Any) -> tuple[Any, Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (pointer, old), new = _opened(builder, values[0]), _integers(context, builder, values[1], shape)
        _require(context, builder, _doubles(builder, dtype, new), "<=", _doubles(builder, view.dtype, old))
        return _read(context, builder, dtype, pointer, new)

    return ViewType(dtype, _rank(shape))(view, shape), lower


@intrinsic
def shaped(context: Any, view: Any, shape: Any) -> Any:
    """The start of the same memory, in another shape."""
    return _recast(view.dtype, view, shape)


@intrinsic
def as_complex(context: Any, view: Any, shape: Any) -> Any:
    """The same, with each two reals as one complex number."""
    return _recast({REAL: COMPLEX, LANES: COMPLEX_LANES}[view.dtype], view, shape)


@intrinsic
def as_lanes(context: Any, view: Any, shape: Any) -> Any:
    """The same, with each eight reals as lanes."""
    return _recast(LANES, view, shape)


@intrinsic
def as_reals(context: Any, view: Any, shape: Any) -> Any:
    return _recast(REAL, view, shape)


@intrinsic
def flat(context: Any, view: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, shape = _opened(builder, values[0])
        return _read(context, builder, view.dtype, pointer, [_doubles(builder, REAL, shape)])

    return ViewType(view.dtype, 1)(view), lower


@intrinsic
def part(context: Any, view: Any, first: Any, count: Any) -> Any:
    """`view[first : first + count]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, (length, *rest) = _opened(builder, values[0])
        _require(context, builder, builder.add(values[1], values[2]), "<=", length)
        pointer = builder.gep(pointer, [builder.mul(values[1], _doubles(builder, view.dtype, rest))])
        return _read(context, builder, view.dtype, pointer, [values[2], *rest])

    return view(view, types.intp, types.intp), lower


@intrinsic
def clear(context: Any, view: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, shape = _opened(builder, values[0])
        cgutils.memset(builder, pointer, builder.mul(_doubles(builder, view.dtype, shape), _INTEGER(8)), 0)
        return context.get_dummy_value()

    return types.none(view), lower


@intrinsic
def copy(context: Any, target: Any, source: Any) -> Any:
    """All of `source`, to the start of `target`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (to, room), (start, shape) = (_opened(builder, value) for value in values)
        count = _doubles(builder, source.dtype, shape)
        _require(context, builder, count, "<=", _doubles(builder, target.dtype, room))
        cgutils.raw_memmove(builder, to, start, count, 8)
        return context.get_dummy_value()

    return (types.none(target, source), lower) if target.dtype == source.dtype else None


def _allocator(dtype: Any) -> Callable[..., View]:
    """Takes the next piece of a workspace, whose first entry counts what is taken. It writes nothing else."""

    @intrinsic
    def allocate(context: Any, space: Any, shape: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start, lengths = _opened(builder, values[0])[0], _integers(context, builder, values[1], shape)
            taken = builder.fptosi(builder.load(start), _INTEGER)
            size = builder.and_(builder.add(_doubles(builder, dtype, lengths), _INTEGER(WIDTH - 1)), _INTEGER(-WIDTH))
            builder.store(builder.sitofp(builder.add(taken, size), _DOUBLE), start)
            return _read(context, builder, dtype, builder.gep(start, [taken]), lengths)

        return ViewType(dtype, _rank(shape))(space, shape), lower

    return allocate


new_reals, new_integers, new_complexes, new_lanes, new_complex_lanes = map(_allocator, _DOUBLES)


def _element(array: Any) -> Any:
    return {types.complex128: COMPLEX, REAL: REAL, types.int64: types.int64}[array.dtype]


def _row_type(kind: Any) -> Any:
    if _is_tuple(kind):
        return types.BaseTuple.from_types(list(map(_row_type, kind)), getattr(kind, "instance_class", None))
    return _inner(_element(kind), kind.ndim - 1) if isinstance(kind, types.Array) else kind


def _row(context: Any, builder: Any, kind: Any, value: Any, row: Any) -> Any:
    if _is_tuple(kind):
        items = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, _row_type(kind), [_row(context, builder, *item, row) for item in items])
    if not isinstance(kind, types.Array):
        return value
    array, dtype = context.make_array(kind)(context, builder, value), _element(kind)
    shape, pointer = cgutils.unpack_tuple(builder, array.shape), builder.bitcast(array.data, _DOUBLE.as_pointer())
    own = builder.select(builder.icmp_signed("==", shape[0], _INTEGER(1)), _INTEGER(0), row)
    whole = _read(context, builder, dtype, pointer, shape)
    return _read(context, builder, dtype, *_locate(context, builder, dtype, whole, [own]))


@intrinsic
def instance_of(context: Any, arrays: Any, row: Any) -> Any:
    """One row of each NumPy array in nested tuples. An array of one row is shared by all, and so is a plain number."""
    return _row_type(arrays)(arrays, types.intp), lambda context, builder, _, values: _row(
        context, builder, arrays, *values
    )
