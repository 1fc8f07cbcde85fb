"""A tape's smooth operations, forwards on its values `v` and backwards on its adjoints `g`."""

import math

from torchsec.kernels import tape as op
from torchsec.kernels.angles import phasor
from torchsec.kernels.compiler import compiled
from torchsec.kernels.elementary import expm1, exponential, log1p, log_add_exp, logarithm, power, tanh
from torchsec.kernels.linalg import TINY
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    abs2,
    add_product,
    any_lane,
    conj,
    join,
    lane,
    lane_numbers,
    lanes,
    log,
    sqrt,
    where,
)
from torchsec.kernels.views import View, as_complex, part

# `LOG1P` adds its second slot to x. Where that is negative, x also counts only up to about this much.
_CEILING = 100.0


@compiled
def invert_two_by_two(rows: View, lists: View, v: View) -> None:
    for e in range(len(rows)):
        out, entries = rows[e, 0], part(lists, rows[e, 1], 4)
        a, b = complex_at(v, entries[0]), complex_at(v, entries[1])
        c, d = complex_at(v, entries[2]), complex_at(v, entries[3])
        determinant, result = add_product(a * d, -b, c), as_complex(part(v, out + 1, 10), 5)
        v[out], result[0] = 0.5 * log(abs2(determinant)), determinant
        inverse = conj(determinant) / abs2(determinant)
        result[1], result[2], result[3], result[4] = d * inverse, -b * inverse, -c * inverse, a * inverse


@compiled
def log_determinant_two_by_two_backward(rows: View, lists: View, v: View, g: View) -> None:
    """Where nothing else of the inversion is used."""
    for e in range(len(rows)):
        out, entries = rows[e, 0], part(lists, rows[e, 1], 4)
        adjoint, inverse = g[out], as_complex(part(v, out + 3, 8), 4)
        add_complex(g, entries[0], adjoint * conj(inverse[0]))
        add_complex(g, entries[1], adjoint * conj(inverse[2]))
        add_complex(g, entries[2], adjoint * conj(inverse[1]))
        add_complex(g, entries[3], adjoint * conj(inverse[3]))


@compiled
def gram_of_two(rows: View, lists: View, length: int, v: View) -> None:
    for e in range(len(rows)):
        out, a = as_complex(part(v, rows[e, 0], 8), 4), rows[e, 1]
        upper, lower, shared = lanes(0.0), lanes(0.0), 0.0
        for k in range(length):
            first, second = complex_at(v, lists[a + k]), complex_at(v, lists[a + length + k])
            upper, lower, shared = upper + abs2(first), lower + abs2(second), add_product(shared, first, conj(second))
        out[0], out[1], out[2], out[3] = upper, shared, conj(shared), lower


@compiled
def gram_of_two_backward(rows: View, lists: View, length: int, v: View, g: View) -> None:
    for e in range(len(rows)):
        out, a = as_complex(part(g, rows[e, 0], 8), 4), rows[e, 1]
        upper, lower, shared = 2.0 * out[0].real, 2.0 * out[3].real, out[1] + conj(out[2])
        for k in range(length):
            top, bottom = lists[a + k], lists[a + length + k]
            first, second = complex_at(v, top), complex_at(v, bottom)
            set_complex(g, top, add_product(complex_at(g, top) + upper * first, shared, second))
            set_complex(g, bottom, add_product(complex_at(g, bottom) + lower * second, conj(shared), first))


@compiled
def gram(rows: View, lists: View, size: int, length: int, v: View) -> None:
    for e in range(len(rows)):
        out, a = as_complex(part(v, rows[e, 0], 2 * size * size), (size, size)), rows[e, 1]
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(length):
                    first, second = lists[a + i * length + k], lists[a + j * length + k]
                    total = add_product(total, complex_at(v, first), conj(complex_at(v, second)))
                out[j, i], out[i, j] = conj(total), total


@compiled
def gram_backward(rows: View, lists: View, size: int, length: int, v: View, g: View) -> None:
    for e in range(len(rows)):
        out, a = as_complex(part(g, rows[e, 0], 2 * size * size), (size, size)), rows[e, 1]
        for i in range(size):
            for j in range(size):
                weight = out[i, j] + conj(out[j, i])
                for k in range(length):
                    slot, other = lists[a + i * length + k], lists[a + j * length + k]
                    set_complex(g, slot, add_product(complex_at(g, slot), weight, complex_at(v, other)))


@compiled
def complex_at(v: View, slot: int) -> Lanes:
    return join(v[slot], v[slot + 1])


@compiled
def set_complex(v: View, slot: int, value: Lanes) -> None:
    v[slot], v[slot + 1] = value.real, value.imag


@compiled
def add_complex(g: View, slot: int, amount: Lanes) -> None:
    g[slot] += amount.real
    g[slot + 1] += amount.imag


@compiled
def arithmetic(kind: int, rows: View, v: View) -> None:
    if kind == op.ADD:
        for e in range(len(rows)):
            v[rows[e, 0]] = v[rows[e, 1]] + v[rows[e, 2]]
    elif kind == op.SUBTRACT:
        for e in range(len(rows)):
            v[rows[e, 0]] = v[rows[e, 1]] - v[rows[e, 2]]
    elif kind == op.MULTIPLY:
        for e in range(len(rows)):
            v[rows[e, 0]] = v[rows[e, 1]] * v[rows[e, 2]]
    elif kind == op.DIVIDE:
        for e in range(len(rows)):
            v[rows[e, 0]] = v[rows[e, 1]] / v[rows[e, 2]]
    else:
        for e in range(len(rows)):
            v[rows[e, 0]] = v[rows[e, 1]]


@compiled
def arithmetic_backward(kind: int, rows: View, v: View, g: View, is_fixed: int) -> None:
    """`is_fixed` says that every second operand is a constant."""
    if is_fixed and kind == op.MULTIPLY:
        for e in range(len(rows)):
            g[rows[e, 1]] += g[rows[e, 0]] * v[rows[e, 2]]
    elif kind <= op.SUBTRACT and not is_fixed:
        sign = 1.0 if kind == op.ADD else -1.0
        for e in range(len(rows)):
            adjoint = g[rows[e, 0]]
            g[rows[e, 1]] += adjoint
            g[rows[e, 2]] += sign * adjoint
    elif kind == op.MULTIPLY:
        for e in range(len(rows)):
            adjoint, a, b = g[rows[e, 0]], rows[e, 1], rows[e, 2]
            g[a] += adjoint * v[b]
            g[b] += adjoint * v[a]
    elif kind == op.DIVIDE:
        for e in range(len(rows)):
            share, a, b = g[rows[e, 0]] / v[rows[e, 2]], rows[e, 1], rows[e, 2]
            g[a] += share
            g[b] -= share * v[rows[e, 0]]
    else:
        for e in range(len(rows)):
            g[rows[e, 1]] += g[rows[e, 0]]


@compiled
def functions(kind: int, rows: View, v: View, sign: int) -> None:
    if kind == op.COMPLEX_MULTIPLY:
        for e in range(len(rows)):
            out, b = rows[e, 0], rows[e, 2]
            product = complex_at(v, rows[e, 1]) * join(v[b], v[b + 1] * sign)
            v[out], v[out + 1] = product.real, product.imag
    elif kind == op.PHASOR:
        for e in range(len(rows)):
            out, turned = rows[e, 0], phasor(v[rows[e, 1]])
            v[out], v[out + 1] = turned.real, turned.imag
    else:
        for e in range(len(rows)):
            a = v[rows[e, 1]]
            if kind == op.LOG:
                result = logarithm(a)
            elif kind == op.LOG1P:
                offset = v[rows[e, 0] + 1]
                a += offset
                if any_lane(offset < 0):
                    a = where(offset < 0, (1.0 + a) / (1.0 + (a - offset) * (1 / _CEILING)) - 1.0, a)
                result = log1p(a)
            elif kind == op.EXP:
                result = exponential(a)
            elif kind == op.SQRT:
                result = sqrt(a)
            elif kind == op.SIGMOID:
                result = 1.0 / (1.0 + exponential(-a))
            elif kind == op.LOG_ADD_EXP:
                result = log_add_exp(a, v[rows[e, 2]])
            elif kind == op.EXPM1:
                result = expm1(a)
            elif kind == op.TANH:
                result = tanh(a)
            elif kind == op.POWER:
                result = power(a, v[rows[e, 2]])
            elif kind == op.UNLESS_NAN:
                result = where(a == a, a, v[rows[e, 2]])
            elif kind == op.SELECT:
                result = where(v[rows[e, 3]] == 0.0, v[rows[e, 2]], a)
            else:
                result = a
                for k in range(WIDTH):
                    result = where(lane_numbers() == k, math.atan2(lane(a, k), lane(v[rows[e, 2]], k)), result)
            v[rows[e, 0]] = result


@compiled
def _pass_on(g: View, out: int, operand: int, slope: Lanes) -> None:
    """An entry that a mask has hidden may have no finite slope."""
    g[operand] += where(g[out] == 0.0, 0.0, g[out] * slope)


@compiled
def functions_backward(kind: int, rows: View, v: View, g: View, sign: int) -> None:
    if kind == op.COMPLEX_MULTIPLY:
        for e in range(len(rows)):
            adjoint, a, b = complex_at(g, rows[e, 0]), rows[e, 1], rows[e, 2]
            add_complex(g, a, adjoint * join(v[b], v[b + 1] * -sign))
            on_b = adjoint * conj(complex_at(v, a))
            add_complex(g, b, join(on_b.real, on_b.imag * sign))
        return
    for e in range(len(rows)):
        out, a, b = rows[e, 0], rows[e, 1], rows[e, 2]
        if kind == op.PHASOR:
            g[a] += g[out + 1] * v[out] - g[out] * v[out + 1]
        elif kind == op.LOG:
            _pass_on(g, out, a, where(v[a] == 0.0, 0.0, 1.0 / v[a]))
        elif kind == op.LOG1P:
            g[a] += g[out] / (1.0 + v[a] + v[out + 1])
            if any_lane(v[out + 1] < 0):
                g[a] -= where(v[out + 1] < 0, g[out] / (_CEILING + v[a]), 0.0)
        elif kind == op.EXP:
            _pass_on(g, out, a, v[out])
        elif kind == op.SQRT:
            _pass_on(g, out, a, where(v[out] == 0.0, 0.0, 0.5 / v[out]))
        elif kind == op.SIGMOID:
            g[a] += g[out] * v[out] * (1.0 - v[out])
        elif kind == op.LOG_ADD_EXP:
            _pass_on(g, out, a, exponential(v[a] - v[out]))
            _pass_on(g, out, b, exponential(v[b] - v[out]))
        elif kind == op.EXPM1:
            _pass_on(g, out, a, exponential(v[a]))
        elif kind == op.TANH:
            g[a] += g[out] * (1.0 - v[out] * v[out])
        elif kind == op.POWER:
            slope = v[b] * power(v[a], v[b] - 1.0)
            _pass_on(g, out, a, where((v[a] == 0.0) & (v[b] < 1.0), 0.0, slope))
            _pass_on(g, out, b, where(v[a] == 0.0, 0.0, v[out] * log(v[a])))
        elif kind == op.UNLESS_NAN:
            g[a] += where(v[a] == v[a], g[out], 0.0)
            g[b] += where(v[a] == v[a], 0.0, g[out])
        elif kind == op.SELECT:
            g[a] += where(v[rows[e, 3]] == 0.0, 0.0, g[out])
            g[b] += where(v[rows[e, 3]] == 0.0, g[out], 0.0)
        else:
            share = g[out] / (v[a] * v[a] + v[b] * v[b] + TINY)
            g[a] += share * v[b]
            g[b] -= share * v[a]


@compiled
def fixed_dots(rows: View, lists: View, length: int, v: View, fixed: View) -> None:
    """Two rows with one list share its loads. A lone row stands in for its own partner."""
    e = 0
    while e < len(rows):
        entries = part(lists, rows[e, 2], length)
        other = e + (e + 1 < len(rows) and rows[e + 1, 2] == rows[e, 2])
        upper, lower = part(fixed, rows[e, 1], length), part(fixed, rows[other, 1], length)
        first, second = 0.0, 0.0
        for k in range(length):
            entry = complex_at(v, entries[k])
            first, second = add_product(first, upper[k], entry), add_product(second, lower[k], entry)
        set_complex(v, rows[e, 0], first)
        set_complex(v, rows[other, 0], second)
        e = other + 1


@compiled
def fixed_dots_backward(rows: View, lists: View, length: int, g: View, fixed: View) -> None:
    e = 0
    while e < len(rows):
        entries, upper, first = (
            part(lists, rows[e, 2], length),
            part(fixed, rows[e, 1], length),
            complex_at(g, rows[e, 0]),
        )
        if e + 1 < len(rows) and rows[e + 1, 2] == rows[e, 2]:
            lower, second, e = part(fixed, rows[e + 1, 1], length), complex_at(g, rows[e + 1, 0]), e + 1
            for k in range(length):
                total = add_product(complex_at(g, entries[k]), conj(upper[k]), first)
                set_complex(g, entries[k], add_product(total, conj(lower[k]), second))
        else:
            for k in range(length):
                set_complex(g, entries[k], add_product(complex_at(g, entries[k]), conj(upper[k]), first))
        e += 1


@compiled
def sums(kind: int, rows: View, lists: View, length: int, sign: int, v: View) -> None:
    if kind == op.COMPLEX_DOT:
        for e in range(len(rows)):
            out, a, b = rows[e, 0], rows[e, 1], rows[e, 2]
            # Four sums apart, so that no addition waits for the last.
            rr = ii = ri = ir = lanes(0.0)
            for k in range(length):
                p, q, slot = v[lists[a + k]], v[lists[a + k] + 1], lists[b + k]
                rr, ii, ri, ir = rr + p * v[slot], ii + q * v[slot + 1], ri + p * v[slot + 1], ir + q * v[slot]
            v[out], v[out + 1] = rr - ii * sign, ir + ri * sign
    elif kind == op.SQUARES and length == 2:
        for e in range(len(rows)):
            a, b = v[lists[rows[e, 1]]], v[lists[rows[e, 1] + 1]]
            v[rows[e, 0]] = a * a + b * b
    else:
        for e in range(len(rows)):
            entries, total = part(lists, rows[e, 1], length), lanes(0.0)
            for k in range(length * (kind == op.SQUARES)):
                total += v[entries[k]] * v[entries[k]]
            for k in range(length * (kind == op.SUM)):
                total += v[entries[k]]
            for k in range(length * (kind == op.DOT)):
                total += v[entries[k]] * v[lists[rows[e, 2] + k]]
            v[rows[e, 0]] = total


@compiled
def sums_backward(kind: int, rows: View, lists: View, length: int, flag: int, v: View, g: View) -> None:
    if kind == op.COMPLEX_DOT:
        for e in range(len(rows)):
            adjoint = complex_at(g, rows[e, 0])
            for k in range(length):
                first, second = lists[rows[e, 1] + k], lists[rows[e, 2] + k]
                add_complex(g, first, adjoint * join(v[second], v[second + 1] * -flag))
                on_second = adjoint * conj(complex_at(v, first))
                add_complex(g, second, join(on_second.real, on_second.imag * flag))
    elif kind == op.SQUARES:
        for e in range(len(rows)):
            entries, twice = part(lists, rows[e, 1], length), 2.0 * g[rows[e, 0]]
            for k in range(length):
                g[entries[k]] += twice * v[entries[k]]
    elif kind == op.SUM:
        for e in range(len(rows)):
            entries, adjoint = part(lists, rows[e, 1], length), g[rows[e, 0]]
            for k in range(length):
                g[entries[k]] += adjoint
    else:
        for e in range(len(rows)):
            first, second, adjoint = part(lists, rows[e, 1], length), part(lists, rows[e, 2], length), g[rows[e, 0]]
            for k in range(length):
                g[second[k]] += adjoint * v[first[k]]
            for k in range(length * (not flag)):
                g[first[k]] += adjoint * v[second[k]]
