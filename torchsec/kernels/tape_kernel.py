"""Running a tape in lanes: its values forwards, and its gradient backwards.

A kink, which is the larger of two numbers or a norm, is the largest μ·z over a set of weights μ. It is smoothed to
the largest μ·z − width·|μ − centre|²/2, which is exact once the centre has reached the optimum's multiplier.
"""

import math
from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels.compiler import compiled, with_compiled_methods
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
    smaller,
    sqrt,
    where,
)
from torchsec.kernels.tape import Tape
from torchsec.kernels.views import View, as_complex, clear, new_complex_lanes, new_lanes, new_reals, part

EXACT, SMOOTH = range(2)
# The widths at which a kink is exact, and at which it is the straight line that its centre gives.
SHARP, STRAIGHT = 1e-280, 1e280
# Adding and subtracting this rounds to a whole number.
_ROUNDER = 1.5 * 2**52
_PI_REST = 1.2246467991473532e-16


@compiled
def nearest_whole(x: Lanes) -> Lanes:
    return (x + _ROUNDER) - _ROUNDER


@compiled
def phasor(x: Lanes) -> Lanes:
    """exp(jx), from Taylor's series within a quarter turn of a multiple of π."""
    turns = nearest_whole(x * (1 / math.pi))
    rest = (x - turns * math.pi) - turns * _PI_REST
    s, sign = rest * rest, 1.0 - 2.0 * abs(turns - 2.0 * nearest_whole(0.5 * turns))
    cosine = 1 / 20922789888000 - s * (1 / 6402373705728000 - s * (1 / 2432902008176640000))
    cosine = 1 / 40320 - s * (1 / 3628800 - s * (1 / 479001600 - s * (1 / 87178291200 - s * cosine)))
    cosine = 1.0 - s * (1 / 2 - s * (1 / 24 - s * (1 / 720 - s * cosine)))
    sine = 1 / 1307674368000 - s * (1 / 355687428096000 - s * (1 / 121645100408832000))
    sine = 1 / 5040 - s * (1 / 362880 - s * (1 / 39916800 - s * (1 / 6227020800 - s * sine)))
    sine = 1.0 - s * (1 / 6 - s * (1 / 120 - s * sine))
    return join(sign * cosine, sign * rest * sine)


@compiled
def allocate(space: View, tape: Tape) -> "Machine":
    return Machine(
        tape,
        new_lanes(space, tape.slots),
        new_lanes(space, tape.slots),
        new_reals(space, 2 * len(tape.fixed)),
        new_lanes(space, tape.kinks),
        new_lanes(space, tape.kinks),
        new_complex_lanes(space, (tape.largest_matrix, 2 * tape.largest_matrix)),
    )


@with_compiled_methods
class Machine(NamedTuple):
    tape: Tape
    values: View
    adjoints: View
    fixed: View
    # For each kink.
    widths: View
    weights: View
    scratch: View

    def compute_constants(self) -> None:
        """Once the inputs are in their slots."""
        tape, values = self.tape, self.values
        for i in range(len(tape.literals)):
            values[tape.literal_slots[i]] = tape.literals[i]
        self.forward(op.CONSTANTS, op.CONSTANTS, EXACT, self.widths)
        for i in range(len(tape.fixed)):
            self.fixed[2 * i], self.fixed[2 * i + 1] = (
                lane(values[tape.fixed[i]], 0),
                lane(values[tape.fixed[i] + 1], 0),
            )

    def forward(self, first_part: int, last_part: int, mode: int, centres: View) -> None:
        tape, v = self.tape, self.values
        for number in range(tape.ends[first_part], tape.ends[last_part + 1]):
            kind, length, flag = tape.code[number, 0], tape.code[number, 3], tape.code[number, 4]
            rows = part(tape.rows, tape.code[number, 1], tape.code[number, 2] - tape.code[number, 1])
            if kind <= op.COPY:
                _arithmetic(kind, rows, v)
            elif kind < op.EXTREMUM:
                _functions(kind, rows, v, flag)
            elif kind == op.EXTREMUM:
                self.extremum(rows, flag, mode, centres)
            elif kind == op.NORM:
                self.norm(rows, length, mode, centres)
            elif kind == op.INVERT:
                for e in range(len(rows)):
                    self.invert(rows[e, 0], part(tape.lists, rows[e, 1], length * length), length)
            else:
                _sums(kind, rows, tape.lists, length, flag, v, self.fixed)

    def extremum(self, rows: View, sign: int, mode: int, centres: View) -> None:
        v = self.values
        for e in range(len(rows)):
            a, b, kink = v[rows[e, 1]], v[rows[e, 2]], rows[e, 3]
            lead = (a - b) * sign
            if mode == EXACT:
                weight, bias = where(lead > 0, 1.0, 0.0), 0.0 * lead
            else:
                weight = smaller(larger(centres[kink] + lead / self.widths[kink], 0.0), 1.0)
                bias = (weight - centres[kink]) * (weight - centres[kink]) * self.widths[kink] * (0.5 * sign)
            v[rows[e, 0]] = weight * a + (1.0 - weight) * b - bias
            if kink >= 0:
                self.weights[kink] = weight

    def norm(self, rows: View, length: int, mode: int, centres: View) -> None:
        v, lists = self.values, self.tape.lists
        for e in range(len(rows)):
            first, kink, square = rows[e, 1], rows[e, 3], lanes(0.0)
            width = lanes(SHARP) if mode == EXACT else self.widths[kink]
            for k in range(length):
                moved = v[lists[first + k]] if mode == EXACT else v[lists[first + k]] + width * centres[kink + k]
                square += moved * moved
            total, share = sqrt(square), 1.0 / larger(sqrt(square), width)
            if mode != EXACT:
                total = lanes(0.0)
            for k in range(length * (kink >= 0)):
                entry = v[lists[first + k]]
                self.weights[kink + k] = weight = share * (
                    entry if mode == EXACT else entry + width * centres[kink + k]
                )
                if mode != EXACT:
                    total += weight * entry - 0.5 * width * (weight - centres[kink + k]) * (weight - centres[kink + k])
            v[rows[e, 0]] = total

    def invert(self, out: int, entries: View, size: int) -> None:
        """Gauss-Jordan elimination. A lane swaps rows only for a much larger pivot."""
        v, work, determinant, logarithm = self.values, self.scratch, join(lanes(1.0), lanes(0.0)), lanes(0.0)
        for i in range(size):
            for j in range(size):
                work[i, j], work[i, size + j] = _complex(v, entries[i * size + j]), 1.0 * (i == j)
        for k in range(size):
            for i in range(k + 1, size):
                swaps = abs2(work[i, k]) > 64.0 * abs2(work[k, k])
                if any_lane(swaps):
                    determinant = where(swaps, -determinant, determinant)
                    for j in range(k, 2 * size):
                        upper, lower = work[k, j], work[i, j]
                        work[k, j], work[i, j] = where(swaps, lower, upper), where(swaps, upper, lower)
            square = abs2(work[k, k])
            determinant, logarithm, inverse = (
                determinant * work[k, k],
                logarithm + log(square),
                conj(work[k, k]) / square,
            )
            for j in range(k + 1, 2 * size):
                work[k, j] *= inverse
            for i in range(size):
                factor = -work[i, k]
                for j in range(k + 1, 2 * size * (i != k)):
                    work[i, j] = add_product(work[i, j], factor, work[k, j])
        v[out], v[out + 1], v[out + 2] = 0.5 * logarithm, determinant.real, determinant.imag
        result = as_complex(part(v, out + 3, 2 * size * size), (size, size))
        for i in range(size):
            for j in range(size):
                result[i, j] = work[i, size + j]

    def clear_adjoints(self) -> None:
        clear(part(self.adjoints, self.tape.first_varying, self.tape.slots - self.tape.first_varying))

    def backward(self, last_part: int, through_all: bool) -> None:
        """From the outputs' adjoints. `through_all` passes each extremum's to both sides, whichever is the larger."""
        tape, v, g = self.tape, self.values, self.adjoints
        for number in range(tape.ends[last_part + 1] - 1, tape.ends[op.CONSTRAINTS] - 1, -1):
            kind, length, flag = tape.code[number, 0], tape.code[number, 3], tape.code[number, 4]
            rows = part(tape.rows, tape.code[number, 1], tape.code[number, 2] - tape.code[number, 1])
            if kind <= op.COPY:
                _arithmetic_backward(kind, rows, v, g)
            elif kind < op.EXTREMUM:
                _functions_backward(kind, rows, v, g, flag)
            elif kind == op.EXTREMUM:
                for e in range(len(rows)):
                    adjoint, weight = g[rows[e, 0]], self.weights[rows[e, 3]]
                    g[rows[e, 1]] += adjoint if through_all else adjoint * weight
                    g[rows[e, 2]] += adjoint if through_all else adjoint - adjoint * weight
            elif kind == op.NORM:
                for e in range(len(rows)):
                    for k in range(length):
                        g[tape.lists[rows[e, 1] + k]] += g[rows[e, 0]] * self.weights[rows[e, 3] + k]
            elif kind == op.INVERT:
                for e in range(len(rows)):
                    self.invert_backward(rows[e, 0], part(tape.lists, rows[e, 1], length * length), length, flag)
            else:
                _sums_backward(kind, rows, tape.lists, length, flag, v, g, self.fixed)

    def invert_backward(self, out: int, entries: View, size: int, uses_inverse: int) -> None:
        v, g, work = self.values, self.adjoints, self.scratch
        inverse = as_complex(part(v, out + 3, 2 * size * size), (size, size))
        on_inverse, on_determinant = as_complex(part(g, out + 3, 2 * size * size), (size, size)), _complex(g, out + 1)
        # The determinant may overflow where only its logarithm is used.
        factor = g[out] + where(abs2(on_determinant) > 0, on_determinant * conj(_complex(v, out + 1)), 0.0)
        for i in range(size * uses_inverse):
            for j in range(size):
                work[i, j] = 0.0
                for k in range(size):
                    work[i, j] = add_product(work[i, j], on_inverse[i, k], conj(inverse[j, k]))
        for i in range(size):
            for j in range(size):
                total = factor * conj(inverse[j, i])
                for k in range(size * uses_inverse):
                    total = add_product(total, -conj(inverse[k, i]), work[k, j])
                _add_complex(g, entries[i * size + j], total)


@compiled
def _complex(v: View, slot: int) -> Lanes:
    return join(v[slot], v[slot + 1])


@compiled
def _add_complex(g: View, slot: int, amount: Lanes) -> None:
    g[slot] += amount.real
    g[slot + 1] += amount.imag


@compiled
def _arithmetic(kind: int, rows: View, v: View) -> None:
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
def _arithmetic_backward(kind: int, rows: View, v: View, g: View) -> None:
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
def _functions(kind: int, rows: View, v: View, sign: int) -> None:
    if kind == op.COMPLEX_MULTIPLY:
        for e in range(len(rows)):
            out, b = rows[e, 0], rows[e, 2]
            product = _complex(v, rows[e, 1]) * join(v[b], v[b + 1] * sign)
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
                # The quotient undoes the rounding of the sum.
                rounded = (1.0 + a) - 1.0
                result = where(rounded == 0.0, a, log(1.0 + a) * (a / rounded))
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
def _functions_backward(kind: int, rows: View, v: View, g: View, sign: int) -> None:
    if kind == op.COMPLEX_MULTIPLY:
        for e in range(len(rows)):
            adjoint, a, b = _complex(g, rows[e, 0]), rows[e, 1], rows[e, 2]
            _add_complex(g, a, adjoint * join(v[b], v[b + 1] * -sign))
            on_b = adjoint * conj(_complex(v, a))
            _add_complex(g, b, join(on_b.real, on_b.imag * sign))
        return
    for e in range(len(rows)):
        out, a, b = rows[e, 0], rows[e, 1], rows[e, 2]
        if kind == op.PHASOR:
            g[a] += g[out + 1] * v[out] - g[out] * v[out + 1]
        elif kind == op.LOG:
            g[a] += where(v[a] == 0.0, 0.0, g[out] / v[a])
        elif kind == op.LOG1P:
            g[a] += g[out] / (1.0 + v[a])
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
def _sums(kind: int, rows: View, lists: View, length: int, sign: int, v: View, fixed: View) -> None:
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
def _sums_backward(kind: int, rows: View, lists: View, length: int, sign: int, v: View, g: View, fixed: View) -> None:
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
                _add_complex(g, first, adjoint * join(v[second], v[second + 1] * -sign))
                on_second = adjoint * conj(_complex(v, first))
                _add_complex(g, second, join(on_second.real, on_second.imag * sign))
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
