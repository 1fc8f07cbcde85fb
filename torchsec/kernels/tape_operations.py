"""A tape's smooth operations, forwards on its values `v` and backwards on its adjoints `g`."""

import math

from torchsec.kernels import tape as op
from torchsec.kernels.angles import phasor
from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY
from torchsec.kernels.numbers import (
    WIDTH,
    Lanes,
    abs2,
    add_product,
    any_lane,
    conj,
    exp,
    join,
    lane,
    lane_numbers,
    lanes,
    larger,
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
                    total = add_product(complex_at(g, slot), weight, complex_at(v, other))
                    g[slot], g[slot + 1] = total.real, total.imag


@compiled
def complex_at(v: View, slot: int) -> Lanes:
    return join(v[slot], v[slot + 1])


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
def arithmetic_backward(kind: int, rows: View, v: View, g: View) -> None:
    if kind <= op.SUBTRACT:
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
                result = where(a == 0.0, -math.inf, log(a))
            elif kind == op.LOG1P:
                # The second term makes up for the rounding of the sum.
                offset = v[rows[e, 0] + 1]
                a += offset
                if any_lane(offset < 0):
                    a = where(offset < 0, (1.0 + a) / (1.0 + (a - offset) * (1 / _CEILING)) - 1.0, a)
                result = log(1.0 + a) + where(abs(a) < 1e-3, (a - ((1.0 + a) - 1.0)) * (1.0 - a), 0.0)
            elif kind == op.EXP:
                result = where(a < -700.0, 0.0, where(a > 700.0, math.inf, exp(a)))
            elif kind == op.SQRT:
                result = sqrt(a)
            elif kind == op.SIGMOID:
                result = 1.0 / (1.0 + exp(-a))
            elif kind == op.LOG_ADD_EXP:
                result = larger(a, v[rows[e, 2]]) + log(1.0 + exp(-abs(a - v[rows[e, 2]])))
            elif kind == op.SELECT:
                result = where(v[rows[e, 3]] == 0.0, v[rows[e, 2]], a)
            else:
                result = a
                for k in range(WIDTH):
                    result = where(lane_numbers() == k, math.atan2(lane(a, k), lane(v[rows[e, 2]], k)), result)
            v[rows[e, 0]] = result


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
            g[a] += where(v[a] == 0.0, 0.0, g[out] / v[a])
        elif kind == op.LOG1P:
            g[a] += g[out] / (1.0 + v[a] + v[out + 1])
            if any_lane(v[out + 1] < 0):
                g[a] -= where(v[out + 1] < 0, g[out] / (_CEILING + v[a]), 0.0)
        elif kind == op.EXP:
            g[a] += g[out] * v[out]
        elif kind == op.SQRT:
            g[a] += where(v[out] == 0.0, 0.0, 0.5 * g[out] / v[out])
        elif kind == op.SIGMOID:
            g[a] += g[out] * v[out] * (1.0 - v[out])
        elif kind == op.LOG_ADD_EXP:
            g[a] += g[out] * exp(v[a] - v[out])
            g[b] += g[out] * exp(v[b] - v[out])
        elif kind == op.SELECT:
            g[a] += where(v[rows[e, 3]] == 0.0, 0.0, g[out])
            g[b] += where(v[rows[e, 3]] == 0.0, g[out], 0.0)
        else:
            share = g[out] / (v[a] * v[a] + v[b] * v[b] + TINY)
            g[a] += share * v[b]
            g[b] -= share * v[a]


@compiled
def sums(kind: int, rows: View, lists: View, length: int, sign: int, v: View, fixed: View) -> None:
    """A complex product keeps four sums apart, so that no addition waits for the last."""
    for e in range(len(rows)):
        out, a, b = rows[e, 0], rows[e, 1], rows[e, 2]
        rr = ii = ri = ir = lanes(0.0)
        if kind == op.FIXED_DOT:
            for k in range(length):
                x, y, slot = fixed[2 * (a + k)], fixed[2 * (a + k) + 1], lists[b + k]
                rr, ii, ri, ir = rr + x * v[slot], ii + y * v[slot + 1], ri + x * v[slot + 1], ir + y * v[slot]
        elif kind == op.COMPLEX_DOT:
            for k in range(length):
                p, q, slot = v[lists[a + k]], v[lists[a + k] + 1], lists[b + k]
                rr, ii, ri, ir = rr + p * v[slot], ii + q * v[slot + 1], ri + p * v[slot + 1], ir + q * v[slot]
        elif kind == op.SQUARES:
            for k in range(length):
                rr += v[lists[a + k]] * v[lists[a + k]]
        elif kind == op.SUM:
            for k in range(length):
                rr += v[lists[a + k]]
        else:
            for k in range(length):
                rr += v[lists[a + k]] * v[lists[b + k]]
        if kind >= op.COMPLEX_DOT:
            v[out], v[out + 1] = rr - ii * sign, ir + ri * sign
        else:
            v[out] = rr


@compiled
def sums_backward(kind: int, rows: View, lists: View, length: int, sign: int, v: View, g: View, fixed: View) -> None:
    for e in range(len(rows)):
        out, a, b = rows[e, 0], rows[e, 1], rows[e, 2]
        real = g[out]
        if kind == op.FIXED_DOT:
            imaginary = g[out + 1]
            signed_real, signed_imaginary = real * sign, imaginary * sign
            for k in range(length):
                x, y, slot = fixed[2 * (a + k)], fixed[2 * (a + k) + 1], lists[b + k]
                g[slot] = (g[slot] + real * x) + imaginary * y
                g[slot + 1] = (g[slot + 1] + signed_imaginary * x) - signed_real * y
        elif kind == op.COMPLEX_DOT:
            adjoint = join(real, g[out + 1])
            for k in range(length):
                first, second = lists[a + k], lists[b + k]
                add_complex(g, first, adjoint * join(v[second], v[second + 1] * -sign))
                on_second = adjoint * conj(complex_at(v, first))
                add_complex(g, second, join(on_second.real, on_second.imag * sign))
        elif kind == op.SQUARES:
            for k in range(length):
                g[lists[a + k]] += (real + real) * v[lists[a + k]]
        elif kind == op.SUM:
            for k in range(length):
                g[lists[a + k]] += real
        else:
            for k in range(length):
                first, second = lists[a + k], lists[b + k]
                g[first] += real * v[second]
                g[second] += real * v[first]
