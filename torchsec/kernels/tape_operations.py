"""The loops of a tape's primitives: forwards on its values `v`, and backwards on its adjoints `g`.

A kink, such as the larger of two numbers, a norm or the largest eigenvalue, is the largest μ·z over a set of weights μ.
It is smoothed to the largest μ·z − width·|μ − centre|²/2, which is exact once the centre is the optimum's multiplier.

A curved primitive also has a `gauss_newton` loop. That adds to its arguments' adjoints its curvature at a base point,
times their move from there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchsec.kernels import elementary, primitives, ranking
from torchsec.kernels.angles import phasor
from torchsec.kernels.compiler import C, compiled, switch
from torchsec.kernels.linalg import inner
from torchsec.kernels.numbers import (
    Lanes,
    abs2,
    add_product,
    any_lane,
    conj,
    join,
    lane,
    lanes,
    larger,
    log,
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.primitives import Primitive
from torchsec.kernels.tape import FIRST_IS_FIXED, ONLY_FIRST_OUTPUT, SECOND_IS_FIXED
from torchsec.kernels.views import View, as_complex, part

# A forward pass takes each kink as it is, smoothed, or as μ·z with its centre for μ, unless that centre is NaN.
EXACT, SMOOTH, WEIGHTED = range(3)
# A backward pass gives the gradient. It can also pass each extremum's adjoint to both sides, whichever is the larger,
# or drop the sign at each logarithm, quotient and inverse, so that wanted and unwanted powers do not cancel.
GRADIENT, BOTH_SIDES, MAGNITUDES = range(3)
# The widths at which a kink is exact, and at which it is the straight line that its centre gives.
SHARP, STRAIGHT = 1e-280, 1e280
# Where the offset of ln(1 + offset + x) is negative, x also counts only up to about this much.
_SATURATION = 100.0


class Step(NamedTuple):
    """One instruction, with the mode of the pass and the machine's arrays."""

    opcode: int
    rows: View
    length: int
    flag: int
    traits: int
    mode: int
    lists: View
    fixed: View
    scratch: View
    # For each kink.
    widths: View
    weights: View
    centres: View


class Base(NamedTuple):
    """The varying slots, from number `first` on, at the point where a Gauss-Newton matrix is taken."""

    values: View
    adjoints: View
    first: int


_LOOPS: dict[Primitive, type] = {}


def _loops_of(*served: Primitive) -> Callable[[C], C]:
    def register(loops: C) -> C:
        for name, loop in list(vars(loops).items()):
            if isinstance(loop, staticmethod):
                setattr(loops, name, compiled(loop.__func__))
        _LOOPS.update(dict.fromkeys(served, loops))
        return loops

    return register


@compiled
def complex_at(v: View, slot: int) -> Lanes:
    return join(v[slot], v[slot + 1])


@compiled
def _set_complex(v: View, slot: int, value: Lanes) -> None:
    v[slot], v[slot + 1] = value.real, value.imag


@compiled
def _add_complex(g: View, slot: int, amount: Lanes) -> None:
    g[slot] += amount.real
    g[slot + 1] += amount.imag


@compiled
def _change(base: Base, v: View, slot: int) -> Lanes:
    return v[slot] - base.values[slot - base.first] if slot >= base.first else lanes(0.0)


@compiled
def _complex_change(base: Base, v: View, slot: int) -> Lanes:
    return join(_change(base, v, slot), _change(base, v, slot + 1))


@compiled
def _pass_on(g: View, out: int, operand: int, slope: Lanes) -> None:
    """An entry that a mask has hidden may have no finite slope."""
    g[operand] += where(g[out] == 0.0, 0.0, g[out] * slope)


def _elementary(function: Any) -> None:
    value, derivative = compiled(function.value), compiled(function.derivative)

    class Unary:
        @staticmethod
        def forward(s: Step, v: View) -> None:
            for e in range(len(s.rows)):
                v[s.rows[e, 0]] = value(elementary, v[s.rows[e, 1]])

        @staticmethod
        def backward(s: Step, v: View, g: View) -> None:
            for e in range(len(s.rows)):
                out, a = s.rows[e, 0], s.rows[e, 1]
                _pass_on(g, out, a, derivative(elementary, v[a], v[out])[0])

    class Binary:
        @staticmethod
        def forward(s: Step, v: View) -> None:
            for e in range(len(s.rows)):
                v[s.rows[e, 0]] = value(elementary, v[s.rows[e, 1]], v[s.rows[e, 2]])

        @staticmethod
        def backward(s: Step, v: View, g: View) -> None:
            for e in range(len(s.rows)):
                out, a, b = s.rows[e, 0], s.rows[e, 1], s.rows[e, 2]
                slopes = derivative(elementary, v[a], v[b], v[out])
                _pass_on(g, out, a, slopes[0])
                _pass_on(g, out, b, slopes[1])

    _loops_of(function)(Unary if function.value.__code__.co_argcount == 2 else Binary)


for _function in (x for x in primitives.PRIMITIVES if x.value):
    _elementary(_function)


@_loops_of(primitives.COPY, primitives.UNIT)
class _Copy:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            v[s.rows[e, 0]] = v[s.rows[e, 1]]

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            g[s.rows[e, 1]] += g[s.rows[e, 0]]


@_loops_of(primitives.ADD)
class _Add:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            v[s.rows[e, 0]] = v[s.rows[e, 1]] + v[s.rows[e, 2]]

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            adjoint = g[s.rows[e, 0]]
            g[s.rows[e, 1]] += adjoint
            if not s.traits & SECOND_IS_FIXED:
                g[s.rows[e, 2]] += adjoint


@_loops_of(primitives.SUBTRACT)
class _Subtract:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            v[s.rows[e, 0]] = v[s.rows[e, 1]] - v[s.rows[e, 2]]

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            adjoint = g[s.rows[e, 0]]
            g[s.rows[e, 1]] += adjoint
            g[s.rows[e, 2]] -= adjoint


@_loops_of(primitives.MULTIPLY)
class _Multiply:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            v[s.rows[e, 0]] = v[s.rows[e, 1]] * v[s.rows[e, 2]]

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            adjoint, a, b = g[s.rows[e, 0]], s.rows[e, 1], s.rows[e, 2]
            g[a] += adjoint * v[b]
            if not s.traits & SECOND_IS_FIXED:
                g[b] += adjoint * v[a]


@_loops_of(primitives.DIVIDE)
class _Divide:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            v[s.rows[e, 0]] = v[s.rows[e, 1]] / v[s.rows[e, 2]]

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            out, a, b = s.rows[e, 0], s.rows[e, 1], s.rows[e, 2]
            share, on_denominator = g[out] / v[b], -v[out]
            if s.mode == MAGNITUDES:
                share, on_denominator = abs(share), abs(on_denominator)
            g[a] += share
            g[b] += share * on_denominator


@_loops_of(primitives.SELECT)
class _Select:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            v[s.rows[e, 0]] = where(v[s.rows[e, 3]] == 0.0, v[s.rows[e, 2]], v[s.rows[e, 1]])

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            adjoint, is_second = g[s.rows[e, 0]], v[s.rows[e, 3]] == 0.0
            g[s.rows[e, 1]] += where(is_second, 0.0, adjoint)
            g[s.rows[e, 2]] += where(is_second, adjoint, 0.0)


@_loops_of(primitives.LOG1P)
class _Log1p:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            offset = v[s.rows[e, 0] + 1]
            a = v[s.rows[e, 1]] + offset
            if any_lane(offset < 0):
                a = where(offset < 0, (1.0 + a) / (1.0 + (a - offset) * (1 / _SATURATION)) - 1.0, a)
            v[s.rows[e, 0]] = elementary.log1p(a)

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            out, a = s.rows[e, 0], s.rows[e, 1]
            g[a] += g[out] / (1.0 + v[a] + v[out + 1])
            if any_lane(v[out + 1] < 0):
                g[a] -= where(v[out + 1] < 0, g[out] / (_SATURATION + v[a]), 0.0)


@_loops_of(primitives.PHASOR)
class _Phasor:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            _set_complex(v, s.rows[e, 0], phasor(v[s.rows[e, 1]]))

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            out = s.rows[e, 0]
            g[s.rows[e, 1]] += g[out + 1] * v[out] - g[out] * v[out + 1]

    @staticmethod
    def gauss_newton(s: Step, v: View, g: View, base: Base) -> None:
        for e in range(len(s.rows)):
            weight = sqrt(abs2(complex_at(base.adjoints, s.rows[e, 0] - base.first)))
            g[s.rows[e, 1]] += weight * _change(base, v, s.rows[e, 1])


@_loops_of(primitives.SUM)
class _Sum:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            entries, total = part(s.lists, s.rows[e, 1], s.length), lanes(0.0)
            for k in range(s.length):
                total += v[entries[k]]
            v[s.rows[e, 0]] = total

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            entries, adjoint = part(s.lists, s.rows[e, 1], s.length), g[s.rows[e, 0]]
            for k in range(s.length):
                g[entries[k]] += adjoint


@_loops_of(primitives.SQUARES)
class _Squares:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            entries, total = part(s.lists, s.rows[e, 1], s.length), lanes(0.0)
            if s.length == 2:
                total = v[entries[0]] * v[entries[0]] + v[entries[1]] * v[entries[1]]
            else:
                for k in range(s.length):
                    total += v[entries[k]] * v[entries[k]]
            v[s.rows[e, 0]] = total

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            entries, twice = part(s.lists, s.rows[e, 1], s.length), 2.0 * g[s.rows[e, 0]]
            for k in range(s.length):
                g[entries[k]] += twice * v[entries[k]]

    @staticmethod
    def gauss_newton(s: Step, v: View, g: View, base: Base) -> None:
        for e in range(len(s.rows)):
            entries, weight = part(s.lists, s.rows[e, 1], s.length), 2.0 * abs(base.adjoints[s.rows[e, 0] - base.first])
            for k in range(s.length):
                g[entries[k]] += weight * _change(base, v, entries[k])


@_loops_of(primitives.DOT)
class _Dot:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            a, b, total = part(s.lists, s.rows[e, 1], s.length), part(s.lists, s.rows[e, 2], s.length), lanes(0.0)
            for k in range(s.length):
                total += v[a[k]] * v[b[k]]
            v[s.rows[e, 0]] = total

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            a, b, adjoint = (
                part(s.lists, s.rows[e, 1], s.length),
                part(s.lists, s.rows[e, 2], s.length),
                g[s.rows[e, 0]],
            )
            for k in range(s.length):
                g[b[k]] += adjoint * v[a[k]]
            for k in range(0 if s.traits & FIRST_IS_FIXED else s.length):
                g[a[k]] += adjoint * v[b[k]]


@compiled
def _product_backward(v: View, g: View, adjoint: Lanes, a: int, b: int, sign: int) -> None:
    _add_complex(g, a, adjoint * join(v[b], v[b + 1] * -sign))
    on_b = adjoint * conj(complex_at(v, a))
    _add_complex(g, b, join(on_b.real, on_b.imag * sign))


@_loops_of(primitives.COMPLEX_MULTIPLY)
class _ComplexMultiply:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            b = s.rows[e, 2]
            _set_complex(v, s.rows[e, 0], complex_at(v, s.rows[e, 1]) * join(v[b], v[b + 1] * s.flag))

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            _product_backward(v, g, complex_at(g, s.rows[e, 0]), s.rows[e, 1], s.rows[e, 2], s.flag)


@_loops_of(primitives.COMPLEX_DOT, primitives.INNER_PRODUCT)
class _ComplexDot:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            out, a, b = s.rows[e, 0], s.rows[e, 1], s.rows[e, 2]
            # Four sums apart, so that no addition waits for the last.
            rr = ii = ri = ir = lanes(0.0)
            for k in range(s.length):
                p, q, slot = v[s.lists[a + k]], v[s.lists[a + k] + 1], s.lists[b + k]
                rr, ii, ri, ir = rr + p * v[slot], ii + q * v[slot + 1], ri + p * v[slot + 1], ir + q * v[slot]
            v[out], v[out + 1] = rr - ii * s.flag, ir + ri * s.flag

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            adjoint = complex_at(g, s.rows[e, 0])
            for k in range(s.length):
                _product_backward(v, g, adjoint, s.lists[s.rows[e, 1] + k], s.lists[s.rows[e, 2] + k], s.flag)

    @staticmethod
    def gauss_newton(s: Step, v: View, g: View, base: Base) -> None:
        for e in range(len(s.rows)):
            weight = complex_at(base.adjoints, s.rows[e, 0] - base.first)
            for k in range(s.length):
                a, b = s.lists[s.rows[e, 1] + k], s.lists[s.rows[e, 2] + k]
                _add_complex(g, a, weight * _complex_change(base, v, b))
                _add_complex(g, b, conj(weight) * _complex_change(base, v, a))


@_loops_of(primitives.FIXED_DOT)
class _FixedDot:
    """Two rows with one list share its loads."""

    @staticmethod
    def forward(s: Step, v: View) -> None:
        rows, e = s.rows, 0
        while e < len(rows):
            entries = part(s.lists, rows[e, 2], s.length)
            # A lone row stands in for its own partner.
            other = e + (e + 1 < len(rows) and rows[e + 1, 2] == rows[e, 2])
            upper, lower = part(s.fixed, rows[e, 1], s.length), part(s.fixed, rows[other, 1], s.length)
            first, second = 0.0, 0.0
            for k in range(s.length):
                entry = complex_at(v, entries[k])
                first, second = add_product(first, upper[k], entry), add_product(second, lower[k], entry)
            _set_complex(v, rows[e, 0], first)
            _set_complex(v, rows[other, 0], second)
            e = other + 1

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        rows, e = s.rows, 0
        while e < len(rows):
            entries, upper = part(s.lists, rows[e, 2], s.length), part(s.fixed, rows[e, 1], s.length)
            first = complex_at(g, rows[e, 0])
            if e + 1 < len(rows) and rows[e + 1, 2] == rows[e, 2]:
                lower, second, e = part(s.fixed, rows[e + 1, 1], s.length), complex_at(g, rows[e + 1, 0]), e + 1
                for k in range(s.length):
                    total = add_product(complex_at(g, entries[k]), conj(upper[k]), first)
                    _set_complex(g, entries[k], add_product(total, conj(lower[k]), second))
            else:
                for k in range(s.length):
                    _set_complex(g, entries[k], add_product(complex_at(g, entries[k]), conj(upper[k]), first))
            e += 1


@compiled
def _gram_of_two(entries: View, length: int, v: View, out: View) -> None:
    upper, lower, shared = lanes(0.0), lanes(0.0), 0.0
    for k in range(length):
        first, second = complex_at(v, entries[k]), complex_at(v, entries[length + k])
        upper, lower, shared = upper + abs2(first), lower + abs2(second), add_product(shared, first, conj(second))
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = upper, shared, conj(shared), lower


@compiled
def _gram_of_two_backward(entries: View, length: int, v: View, g: View, out: View) -> None:
    upper, lower, shared = 2.0 * out[0, 0].real, 2.0 * out[1, 1].real, out[0, 1] + conj(out[1, 0])
    for k in range(length):
        top, bottom = entries[k], entries[length + k]
        first, second = complex_at(v, top), complex_at(v, bottom)
        _set_complex(g, top, add_product(complex_at(g, top) + upper * first, shared, second))
        _set_complex(g, bottom, add_product(complex_at(g, bottom) + lower * second, conj(shared), first))


@compiled
def _matrix(v: View, first: int, size: int) -> View:
    return as_complex(part(v, first, 2 * size * size), (size, size))


@_loops_of(primitives.GRAM)
class _Gram:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        size, length = s.flag, s.length // s.flag
        for e in range(len(s.rows)):
            a = part(s.lists, s.rows[e, 1], s.length)
            if size == 2:
                _gram_of_two(a, length, v, _matrix(v, s.rows[e, 0], 2))
                continue
            out = _matrix(v, s.rows[e, 0], size)
            for i in range(size):
                for j in range(i + 1):
                    total = 0.0
                    for k in range(length):
                        first, second = a[i * length + k], a[j * length + k]
                        total = add_product(total, complex_at(v, first), conj(complex_at(v, second)))
                    out[j, i], out[i, j] = conj(total), total

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        size, length = s.flag, s.length // s.flag
        for e in range(len(s.rows)):
            a = part(s.lists, s.rows[e, 1], s.length)
            if size == 2:
                _gram_of_two_backward(a, length, v, g, _matrix(g, s.rows[e, 0], 2))
                continue
            out = _matrix(g, s.rows[e, 0], size)
            for i in range(size):
                for j in range(size):
                    weight = out[i, j] + conj(out[j, i])
                    for k in range(length):
                        slot, other = a[i * length + k], a[j * length + k]
                        _set_complex(g, slot, add_product(complex_at(g, slot), weight, complex_at(v, other)))

    @staticmethod
    def gauss_newton(s: Step, v: View, g: View, base: Base) -> None:
        size, length = s.flag, s.length // s.flag
        for e in range(len(s.rows)):
            a, trace = part(s.lists, s.rows[e, 1], s.length), lanes(0.0)
            weights = _matrix(base.adjoints, s.rows[e, 0] - base.first, size)
            for i in range(size):
                trace += weights[i, i].real
            for i in range(size):
                for j in range(size):
                    weight = (weights[i, j] + conj(weights[j, i])) * where(trace < 0, -1.0, 1.0)
                    for k in range(length):
                        _add_complex(g, a[i * length + k], weight * _complex_change(base, v, a[j * length + k]))


@compiled
def _invert_two_by_two(out: int, entries: View, v: View) -> None:
    a, b = complex_at(v, entries[0]), complex_at(v, entries[1])
    c, d = complex_at(v, entries[2]), complex_at(v, entries[3])
    determinant, result = add_product(a * d, -b, c), as_complex(part(v, out + 1, 10), 5)
    v[out], result[0] = 0.5 * log(abs2(determinant)), determinant
    inverse = conj(determinant) / abs2(determinant)
    result[1], result[2], result[3], result[4] = d * inverse, -b * inverse, -c * inverse, a * inverse


@compiled
def _invert(out: int, entries: View, size: int, v: View, work: View) -> None:
    """Gauss-Jordan elimination. A lane swaps rows only for a much larger pivot."""
    determinant, logarithm, squares = join(lanes(1.0), lanes(0.0)), lanes(0.0), lanes(1.0)
    for i in range(size):
        for j in range(size):
            work[i, j], work[i, size + j] = complex_at(v, entries[i * size + j]), 1.0 * (i == j)
    for k in range(size):
        for i in range(k + 1, size):
            swaps = abs2(work[i, k]) > 64.0 * abs2(work[k, k])
            if any_lane(swaps):
                determinant = where(swaps, -determinant, determinant)
                for j in range(k, 2 * size):
                    upper, lower = work[k, j], work[i, j]
                    work[k, j], work[i, j] = where(swaps, lower, upper), where(swaps, upper, lower)
        square = abs2(work[k, k])
        determinant, squares, inverse = determinant * work[k, k], squares * square, conj(work[k, k]) / square
        if k % 3 == 2 or k == size - 1:
            logarithm, squares = logarithm + log(squares), lanes(1.0)
        for j in range(k + 1, 2 * size):
            work[k, j] *= inverse
        for i in range(size):
            factor = -work[i, k]
            for j in range(k + 1, 2 * size * (i != k)):
                work[i, j] = add_product(work[i, j], factor, work[k, j])
    v[out], v[out + 1], v[out + 2] = 0.5 * logarithm, determinant.real, determinant.imag
    result = _matrix(v, out + 3, size)
    for i in range(size):
        for j in range(size):
            result[i, j] = work[i, size + j]


@compiled
def _work(s: Step) -> View:
    return as_complex(s.scratch, (s.flag, 2 * s.flag))


@_loops_of(primitives.INVERT)
class _Invert:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        for e in range(len(s.rows)):
            if s.flag == 2:
                _invert_two_by_two(s.rows[e, 0], part(s.lists, s.rows[e, 1], 4), v)
            else:
                _invert(s.rows[e, 0], part(s.lists, s.rows[e, 1], s.length), s.flag, v, _work(s))

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        size, work, sign = s.flag, _work(s), 1.0 if s.mode == MAGNITUDES else -1.0
        inverted = 0 if s.traits & ONLY_FIRST_OUTPUT else size
        for e in range(len(s.rows)):
            out, entries = s.rows[e, 0], part(s.lists, s.rows[e, 1], s.length)
            if size == 2 and not inverted:
                adjoint, flat = g[out], as_complex(part(v, out + 3, 8), 4)
                _add_complex(g, entries[0], adjoint * conj(flat[0]))
                _add_complex(g, entries[1], adjoint * conj(flat[2]))
                _add_complex(g, entries[2], adjoint * conj(flat[1]))
                _add_complex(g, entries[3], adjoint * conj(flat[3]))
                continue
            inverse, on_inverse = _matrix(v, out + 3, size), _matrix(g, out + 3, size)
            # The determinant may overflow where only its logarithm is used.
            on_determinant = complex_at(g, out + 1)
            factor = g[out] + where(abs2(on_determinant) > 0, on_determinant * conj(complex_at(v, out + 1)), 0.0)
            for i in range(inverted):
                for j in range(size):
                    work[i, j] = 0.0
                    for k in range(size):
                        work[i, j] = add_product(work[i, j], on_inverse[i, k], conj(inverse[j, k]))
            for i in range(size):
                for j in range(size):
                    total = factor * conj(inverse[j, i])
                    for k in range(inverted):
                        total = add_product(total, sign * conj(inverse[k, i]), work[k, j])
                    _add_complex(g, entries[i * size + j], total)


@_loops_of(primitives.MAXIMUM, primitives.MINIMUM)
class _Extremum:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        centres, sign = s.centres, s.flag
        for e in range(len(s.rows)):
            a, b, kink = v[s.rows[e, 1]], v[s.rows[e, 2]], s.rows[e, 3]
            # A side may be infinite, as where a mask takes it out.
            lead = where(a == b, 0.0, (a - b) * sign)
            if s.mode == SMOOTH:
                weight = smaller(larger(centres[kink] + lead / s.widths[kink], 0.0), 1.0)
                bias = (weight - centres[kink]) * (weight - centres[kink]) * s.widths[kink] * (0.5 * sign)
            else:
                weight, bias = where(lead > 0, 1.0, 0.0), where(lead == lead, 0.0, lead)
            if s.mode == WEIGHTED:
                weight = where(centres[kink] == centres[kink], smaller(larger(centres[kink], 0.0), 1.0), weight)
            v[s.rows[e, 0]] = where(weight == 1.0, a, where(weight == 0.0, b, weight * a + (1.0 - weight) * b)) - bias
            if kink >= 0:
                s.weights[kink] = weight

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        for e in range(len(s.rows)):
            adjoint, weight = g[s.rows[e, 0]], s.weights[s.rows[e, 3]]
            g[s.rows[e, 1]] += adjoint if s.mode == BOTH_SIDES else adjoint * weight
            g[s.rows[e, 2]] += adjoint if s.mode == BOTH_SIDES else adjoint - adjoint * weight


@compiled
def _weighted_sum_backward(s: Step, g: View) -> None:
    for e in range(len(s.rows)):
        for k in range(s.length):
            g[s.lists[s.rows[e, 1] + k]] += g[s.rows[e, 0]] * s.weights[s.rows[e, 3] + k]


@_loops_of(primitives.NORM)
class _Norm:
    @staticmethod
    def forward(s: Step, v: View) -> None:
        centres, is_smooth = s.centres, s.mode == SMOOTH
        for e in range(len(s.rows)):
            entries, kink, square = part(s.lists, s.rows[e, 1], s.length), s.rows[e, 3], lanes(0.0)
            width = s.widths[kink] if is_smooth else lanes(SHARP)
            for k in range(s.length):
                moved = v[entries[k]] + width * centres[kink + k] if is_smooth else v[entries[k]]
                square += moved * moved
            total, share = lanes(0.0) if is_smooth else sqrt(square), 1.0 / larger(sqrt(square), width)
            for k in range(s.length * (kink >= 0)):
                entry = v[entries[k]]
                s.weights[kink + k] = weight = share * (entry + width * centres[kink + k] if is_smooth else entry)
                if is_smooth:
                    total += weight * entry - 0.5 * width * (weight - centres[kink + k]) * (weight - centres[kink + k])
            if s.mode == WEIGHTED:
                given, total = part(centres, kink, s.length), lanes(0.0)
                size = larger(sqrt(inner(given, given)), 1.0)
                for k in range(s.length):
                    s.weights[kink + k] = weight = where(size == size, given[k] / size, s.weights[kink + k])
                    total += weight * v[entries[k]]
            v[s.rows[e, 0]] = total

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        _weighted_sum_backward(s, g)

    @staticmethod
    def gauss_newton(s: Step, v: View, g: View, base: Base) -> None:
        for e in range(len(s.rows)):
            entries, out = part(s.lists, s.rows[e, 1], s.length), s.rows[e, 0] - base.first
            weight = abs(base.adjoints[out]) * (1.0 / larger(abs(base.values[out]), s.widths[s.rows[e, 3]]))
            for k in range(s.length):
                g[entries[k]] += weight * _change(base, v, entries[k])


@_loops_of(primitives.TOP_SUM, primitives.TOP_EIGENVALUES)
class _TopSum:
    """The flag is the size of the matrices, or zero for lists."""

    @staticmethod
    def forward(s: Step, v: View) -> None:
        weights, room = part(s.scratch, 0, s.length), part(s.scratch, s.length, 3 * s.length)
        for e in range(len(s.rows)):
            entries, kink, total = part(s.lists, s.rows[e, 1], s.length), s.rows[e, 3], lanes(0.0)
            width = s.widths[kink] if s.mode == SMOOTH else lanes(SHARP)
            for k in range(s.length):
                weights[k] = v[entries[k]] + width * s.centres[kink + k] if s.mode == SMOOTH else v[entries[k]]
                if s.mode == WEIGHTED:
                    is_given = s.centres[kink] == s.centres[kink]
                    weights[k], width = where(is_given, s.centres[kink + k], weights[k]), where(is_given, 1.0, SHARP)
            if s.flag:
                ranking.onto_fantope(weights, s.flag, int(lane(v[s.rows[e, 2]], 0)), width, room)
            else:
                ranking.onto_capped_simplex(weights, int(lane(v[s.rows[e, 2]], 0)), width, room)
            for k in range(s.length):
                entry, weight = v[entries[k]], weights[k]
                total += where((weight == 0.0) & (entry == entry), 0.0, weight * entry)
                if s.mode == SMOOTH:
                    total -= 0.5 * width * (weight - s.centres[kink + k]) * (weight - s.centres[kink + k])
                if kink >= 0:
                    s.weights[kink + k] = weight
            v[s.rows[e, 0]] = total

    @staticmethod
    def backward(s: Step, v: View, g: View) -> None:
        _weighted_sum_backward(s, g)


# Each takes an opcode, and the arguments of that primitive's loop.
forward, backward, gauss_newton = (
    switch([getattr(_LOOPS[x], loop, None) for x in primitives.PRIMITIVES])
    for loop in ("forward", "backward", "gauss_newton")
)
