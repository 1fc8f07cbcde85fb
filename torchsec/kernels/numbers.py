"""Numbers for compiled code: real or complex, and single or eight side by side.

Eight *lanes* are one SIMD vector. A search puts one start in each, so that all eight take the same instructions and no
inner loop depends on the compiler's vectoriser. Arithmetic mixes all four kinds, and a variable that starts as `0.0`
takes the kind of what is added to it. So one routine serves single numbers and lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, lower_getattr_generic, models, register_model

WIDTH = 8

# Annotations for compiled code. Numba infers the real types.
Lanes = Any
Number = Any

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR, _BITS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
# Fused multiply-adds are allowed. Reordering is not, and NaN and infinity keep their meaning.
_FLAGS = ("contract", "nsz")


class NumberType(types.Type):
    def __init__(self, is_wide: bool, is_complex: bool) -> None:
        self.is_wide, self.is_complex = is_wide, is_complex
        super().__init__("Complex" * is_complex + "Lanes" * is_wide)

    def unify(self, context: Any, other: Any) -> Any:
        return _widest(self, other) if _is_number(other) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if _is_number(other) and _widest(self, other) == self else None


class MaskType(types.Type):
    """A truth value for each lane."""


REAL, COMPLEX = types.float64, NumberType(False, True)
LANES, COMPLEX_LANES, MASK = NumberType(True, False), NumberType(True, True), MaskType("Mask")


@register_model(NumberType)
class _NumberModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: NumberType) -> None:
        part = _VECTOR if kind.is_wide else _DOUBLE
        super().__init__(manager, kind, ir.LiteralStructType([part, part]) if kind.is_complex else part)


@register_model(MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: MaskType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))


def _is_number(kind: Any) -> bool:
    return isinstance(kind, NumberType | types.Number | types.Boolean)


def _is_wide(kind: Any) -> bool:
    return kind == MASK or getattr(kind, "is_wide", False)


def _is_complex(kind: Any) -> bool:
    return isinstance(kind, types.Complex) or getattr(kind, "is_complex", False)


def _kind(is_wide: bool, is_complex: bool) -> Any:
    return NumberType(is_wide, is_complex) if is_wide or is_complex else REAL


def _widest(*kinds: Any) -> Any:
    return _kind(any(map(_is_wide, kinds)), any(map(_is_complex, kinds)))


class _Code:
    """Emits instructions on the real and imaginary parts of numbers, all single or all in lanes."""

    def __init__(self, context: Any, builder: Any, is_wide: bool) -> None:
        self.context, self.builder, self.is_wide = context, builder, is_wide

    def parts(self, value: Any, kind: Any) -> list[Any]:
        if _is_complex(kind):
            parts = [self.builder.extract_value(value, index) for index in (0, 1)]
        else:
            parts = [value if _is_wide(kind) else self.context.cast(self.builder, value, kind, REAL)]
        return [self.splat(part) for part in parts] if self.is_wide and not _is_wide(kind) else parts

    def padded(self, value: Any, kind: Any, wanted: Any) -> list[Any]:
        return [*self.parts(value, kind), self.constant(0.0)][: 1 + _is_complex(wanted)]

    def splat(self, value: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), value, _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))

    def constant(self, value: float) -> Any:
        return _VECTOR([value] * WIDTH) if self.is_wide else _DOUBLE(value)

    def joined(self, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(self.builder, parts)

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def subtract(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=_FLAGS)

    def multiply(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=_FLAGS)

    def negate(self, a: Any) -> Any:
        return self.builder.fneg(a, flags=_FLAGS)

    def call(self, name: str, a: Any) -> Any:
        name = f"llvm.{name}.{f'v{WIDTH}' * self.is_wide}f64"
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(a.type, [a.type]), name)
        return self.builder.call(function, [a])

    def choose(self, a: Any, comparison: str, b: Any, if_true: Any, if_false: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(comparison, a, b), if_true, if_false)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        total = self.constant(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = self.add(self.multiply(total, x), self.constant(coefficient))
        return total


def _sum(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(code.add, a, b), *a[len(b) :], *b[len(a) :]]


def _difference(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(code.subtract, a, b), *a[len(b) :], *map(code.negate, b[len(a) :])]


def _product(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [code.multiply(x, y) for x in a for y in b]
    return terms if len(terms) < 4 else [code.subtract(terms[0], terms[3]), code.add(terms[1], terms[2])]


def _quotient(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    (divisor,) = b
    if len(a) == 1:
        return [code.builder.fdiv(a[0], divisor)]
    return _product(code, a, [code.builder.fdiv(code.constant(1.0), divisor)])


def _operator(function: Any, result: Callable[..., Any], emit: Callable[..., list[Any]]) -> None:
    class Template(AbstractTemplate):
        def generic(self, kinds: tuple[Any, ...], options: Any) -> Any:
            is_ours = all(map(_is_number, kinds)) and any(isinstance(kind, NumberType) for kind in kinds)
            return result(*kinds)(*kinds) if is_ours else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, _is_wide(signature.return_type))
        return code.joined(emit(code, *map(code.parts, values, signature.args)))

    infer_global(function)(Template)
    pairs = (
        (NumberType, NumberType),
        (NumberType, types.Number),
        (types.Number, NumberType),
        (NumberType, types.Boolean),
    )
    for operands in [(NumberType,)] if function in (operator.neg, abs) else pairs:
        lower_builtin(function, *operands)(lower)


def _comparison(symbol: str) -> Callable[..., list[Any]]:
    return lambda code, a, b: [code.builder.fcmp_ordered(symbol, *a, *b)]


for _name, _emit in {"add": _sum, "sub": _difference, "mul": _product, "truediv": _quotient}.items():
    _operator(getattr(operator, _name), _widest, _emit)
    _operator(getattr(operator, "i" + _name), _widest, _emit)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(getattr(operator, _name), lambda *_: MASK, _comparison(_symbol))
_operator(operator.neg, _widest, lambda code, a: list(map(code.negate, a)))
_operator(abs, lambda _: LANES, lambda code, a: [code.call("fabs", *a)])


def _logic(function: Any, instruction: str, count: int) -> None:
    class Template(AbstractTemplate):
        def generic(self, kinds: tuple[Any, ...], options: Any) -> Any:
            return MASK(*kinds) if kinds == (MASK,) * count else None

    infer_global(function)(Template)
    lower_builtin(function, *[MaskType] * count)(lambda _, builder, __, values: getattr(builder, instruction)(*values))


_logic(operator.and_, "and_", 2)
_logic(operator.or_, "or_", 2)
_logic(operator.invert, "not_", 1)


@infer_getattr
class _Parts(AttributeTemplate):
    key = NumberType

    def generic_resolve(self, kind: NumberType, name: str) -> Any:
        return _kind(kind.is_wide, False) if name in ("real", "imag") else None


@lower_getattr_generic(NumberType)
def _part(context: Any, builder: Any, kind: NumberType, value: Any, name: str) -> Any:
    return _Code(context, builder, kind.is_wide).padded(value, kind, COMPLEX)[name == "imag"]


@lower_cast(types.Number, NumberType)
@lower_cast(NumberType, NumberType)
def _widened(context: Any, builder: Any, kind: Any, wanted: NumberType, value: Any) -> Any:
    code = _Code(context, builder, wanted.is_wide)
    return code.joined(code.padded(value, kind, wanted))


def _elementwise(result: Any, kinds: tuple[Any, ...], emit: Callable[..., list[Any]]) -> tuple[Any, Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, _is_wide(result))
        return code.joined(emit(code, *map(code.parts, values, signature.args)))

    return result(*kinds), lower


@intrinsic
def lanes(context: Any, x: Any) -> Any:
    """x in every lane."""
    return _elementwise(_widest(x, LANES), (x,), lambda code, a: a)


@intrinsic
def join(context: Any, real: Any, imaginary: Any) -> Any:
    return _elementwise(_widest(real, imaginary, COMPLEX), (real, imaginary), lambda code, a, b: a + b)


@intrinsic
def conj(context: Any, x: Any) -> Any:
    return _elementwise(_widest(x), (x,), lambda code, a: [a[0], *map(code.negate, a[1:])])


def _real_product(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    terms = list(map(code.multiply, a, b))
    return terms if len(terms) == 1 else [code.add(*terms)]


@intrinsic
def abs2(context: Any, x: Any) -> Any:
    return _elementwise(_kind(_is_wide(x), False), (x,), lambda code, a: _real_product(code, a, a))


@intrinsic
def real_product(context: Any, x: Any, y: Any) -> Any:
    """Re(x* y)."""
    return _elementwise(_kind(_is_wide(x) or _is_wide(y), False), (x, y), _real_product)


def _accumulate(code: _Code, total: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
    if len(a) + len(b) < 4:
        return _sum(code, total, _product(code, a, b))
    real, imaginary = [*total, code.constant(0.0)][:2]
    real = code.subtract(code.add(real, code.multiply(a[0], b[0])), code.multiply(a[1], b[1]))
    return [real, code.add(code.add(imaginary, code.multiply(a[0], b[1])), code.multiply(a[1], b[0]))]


@intrinsic
def add_product(context: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x·y, in four fused operations for complex numbers, where the plain expression takes six."""
    return _elementwise(_widest(total, x, y), (total, x, y), _accumulate)


@intrinsic
def larger(context: Any, x: Any, y: Any) -> Any:
    """The larger, and x if either is NaN."""
    return _elementwise(_widest(x, y), (x, y), lambda code, a, b: [code.choose(*b, ">", *a, *b, *a)])


@intrinsic
def smaller(context: Any, x: Any, y: Any) -> Any:
    return _elementwise(_widest(x, y), (x, y), lambda code, a, b: [code.choose(*b, "<", *a, *b, *a)])


@intrinsic
def sqrt(context: Any, x: Any) -> Any:
    return _elementwise(_widest(x), (x,), lambda code, a: [code.call("sqrt", *a)])


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


def _log(code: _Code, parts: list[Any]) -> list[Any]:
    """x = m·2^e with m within a factor √2 of 1, and ln m = 2·artanh((m − 1)/(m + 1))."""
    (x,), builder, one = parts, code.builder, code.constant(1.0)
    if not code.is_wide:
        return [code.call("log", x)]
    root_half, bits = 0x3FE6A09E667F3BCD, builder.bitcast(x, _BITS)
    biased = builder.lshr(builder.add(bits, _bits((1023 << 52) - root_half)), _bits(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(builder.sub(biased, _bits(1023)), _bits(52))), _VECTOR)
    exponent = builder.fsub(
        builder.bitcast(builder.or_(biased, _bits(0x433 << 52)), _VECTOR), code.constant(2**52 + 1023)
    )
    ratio = builder.fdiv(code.subtract(mantissa, one), code.add(mantissa, one))
    series = code.multiply(ratio, code.polynomial(code.multiply(ratio, ratio), [2 / (2 * k + 1) for k in range(10)]))
    answer = code.add(code.multiply(exponent, code.constant(math.log(2))), series)
    answer = code.choose(x, "<", code.constant(math.inf), answer, x)
    return [code.choose(x, ">", code.constant(0.0), answer, code.constant(math.nan))]


def _exp(code: _Code, parts: list[Any]) -> list[Any]:
    """2^k·exp(x − k·ln 2), for the nearest whole k."""
    (x,), builder = parts, code.builder
    if not code.is_wide:
        return [code.call("exp", x)]
    low, high, rounder = code.constant(-700.0), code.constant(700.0), code.constant(1.5 * 2**52)
    x = code.choose(x, "<", low, low, code.choose(x, ">", high, high, x))
    rounded = builder.fadd(builder.fmul(x, code.constant(1 / math.log(2))), rounder)
    rest = code.subtract(x, code.multiply(builder.fsub(rounded, rounder), code.constant(math.log(2))))
    power = builder.shl(builder.add(builder.bitcast(rounded, _BITS), _bits(1023)), _bits(52))
    series = code.polynomial(rest, [1 / math.factorial(k) for k in range(13)])
    return [code.multiply(series, builder.bitcast(power, _VECTOR))]


@intrinsic
def log(context: Any, x: Any) -> Any:
    """In lanes, NaN unless x is positive."""
    return _elementwise(_widest(x), (x,), _log)


@intrinsic
def exp(context: Any, x: Any) -> Any:
    """In lanes, x is first clipped to ±700."""
    return _elementwise(_widest(x), (x,), _exp)


@intrinsic
def where(context: Any, condition: Any, x: Any, y: Any) -> Any:
    result = _widest(condition, x, y)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, _is_wide(result))
        pairs = zip(code.padded(values[1], x, result), code.padded(values[2], y, result), strict=True)
        return code.joined([builder.select(values[0], *pair) for pair in pairs])

    return result(condition, x, y), lower


@intrinsic
def lane_numbers(context: Any) -> Any:
    """0, 1, ... 7."""
    return LANES(), lambda *_: _VECTOR([float(k) for k in range(WIDTH)])


@intrinsic
def lane(context: Any, x: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, True)
        return code.joined([builder.extract_element(part, values[1]) for part in code.parts(values[0], x)])

    return _kind(False, _is_complex(x))(x, types.intp), lower


@intrinsic
def lane_sum(context: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, order = values[0], ir.VectorType(_INDEX, WIDTH)
        for distance in (4, 2, 1):
            total = builder.fadd(
                total, builder.shuffle_vector(total, total, order([k ^ distance for k in range(WIDTH)]))
            )
        return builder.extract_element(total, _INDEX(0))

    return REAL(LANES), lower


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if mask != MASK:
            return values[0]
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(WIDTH)))

    return types.boolean(mask), lower
