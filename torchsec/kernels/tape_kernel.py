"""Running a tape in lanes: its values forwards, and its gradient backwards.

A kink, which is the larger of two numbers or a norm, is the largest μ·z over a set of weights μ. It is smoothed to
the largest μ·z − width·|μ − centre|²/2, which is exact once the centre has reached the optimum's multiplier.
"""

import math
from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels.angles import phasor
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
from torchsec.kernels.views import View, as_complex, clear, copy, new_complex_lanes, new_lanes, new_reals, part

EVERYTHING = -1
EXACT, SMOOTH = range(2)
# A backward pass gives the gradient. It can also pass each extremum's adjoint to both sides, whichever is the larger,
# or drop the sign at each logarithm, quotient and inverse, so that wanted and unwanted powers do not cancel.
GRADIENT, BOTH_SIDES, MAGNITUDES = range(3)
# The widths at which a kink is exact, and at which it is the straight line that its centre gives.
SHARP, STRAIGHT = 1e-280, 1e280


@compiled
def allocate(space: View, tape: Tape) -> "Machine":
    return Machine(
        tape,
        new_lanes(space, tape.slots),
        new_lanes(space, tape.slots),
        new_lanes(space, (2, tape.slots - tape.first_varying)),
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
    remembered: View  # [2, varying slots]: values and adjoints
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
        self.forward(op.CONSTANTS, EVERYTHING, EXACT, self.widths)
        for i in range(len(tape.fixed)):
            self.fixed[2 * i], self.fixed[2 * i + 1] = (
                lane(values[tape.fixed[i]], 0),
                lane(values[tape.fixed[i] + 1], 0),
            )

    def forward(self, parts: int, within: int, mode: int, centres: View) -> None:
        """Runs the instructions that belong to one of the `parts`, and also to one of `within`."""
        tape, v = self.tape, self.values
        for number in range(len(tape.code)):
            if not (tape.code[number, op.PARTS] & parts and tape.code[number, op.PARTS] & within):
                continue
            kind, rows, length, flag = instruction(tape, number)
            if kind <= op.COPY:
                _arithmetic(kind, rows, v)
            elif kind < op.EXTREMUM:
                _functions(kind, rows, v, flag)
            elif kind == op.EXTREMUM:
                self.extremum(rows, flag, mode, centres)
            elif kind == op.NORM:
                self.norm(rows, length, mode, centres)
            elif kind == op.INVERT and length == 2:
                _invert_two_by_two(rows, tape.lists, v)
            elif kind == op.INVERT:
                for e in range(len(rows)):
                    self.invert(rows[e, 0], part(tape.lists, rows[e, 1], length * length), length)
            elif kind == op.GRAM:
                _gram(rows, tape.lists, flag, length // flag, v)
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
        squares = lanes(1.0)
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
        result = as_complex(part(v, out + 3, 2 * size * size), (size, size))
        for i in range(size):
            for j in range(size):
                result[i, j] = work[i, size + j]

    def varying(self, slots: View) -> View:
        return part(slots, self.tape.first_varying, self.tape.slots - self.tape.first_varying)

    def clear_adjoints(self) -> None:
        clear(self.varying(self.adjoints))

    def backward(self, parts: int, within: int, mode: int) -> None:
        """From the outputs' adjoints."""
        tape, v, g, through_all = self.tape, self.values, self.adjoints, mode == BOTH_SIDES
        for number in range(len(tape.code) - 1, -1, -1):
            if not (tape.code[number, op.PARTS] & parts and tape.code[number, op.PARTS] & within):
                continue
            kind, rows, length, flag = instruction(tape, number)
            if mode == MAGNITUDES and (kind == op.LOG or kind == op.LOG1P or kind == op.INVERT):
                for e in range(len(rows)):
                    g[rows[e, 0]] = abs(g[rows[e, 0]])
            if mode == MAGNITUDES and kind == op.DIVIDE:
                for e in range(len(rows)):
                    share = abs(g[rows[e, 0]] / v[rows[e, 2]])
                    g[rows[e, 1]] += share
                    g[rows[e, 2]] += share * abs(v[rows[e, 0]])
            elif kind <= op.COPY:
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
                    entries = part(tape.lists, rows[e, 1], length * length)
                    self.invert_backward(rows[e, 0], entries, length, flag, 1.0 if mode == MAGNITUDES else -1.0)
            elif kind == op.GRAM:
                _gram_backward(rows, tape.lists, flag, length // flag, v, g)
            else:
                _sums_backward(kind, rows, tape.lists, length, flag, v, g, self.fixed)

    def remember(self) -> None:
        copy(self.remembered[0], self.varying(self.values))
        copy(self.remembered[1], self.varying(self.adjoints))

    def recall(self) -> None:
        copy(self.varying(self.values), self.remembered[0])

    def change(self, slot: int) -> Lanes:
        """Since `remember`."""
        place = slot - self.tape.first_varying
        return self.values[slot] - self.remembered[0, place] if place >= 0 else lanes(0.0)

    def curvature_product(self, variable: int, centres: View) -> None:
        """Leaves in a variable's adjoints the Gauss-Newton matrix times its change since `remember`."""
        tape, g, slopes, lists = self.tape, self.adjoints, self.remembered[1], self.tape.lists
        own = op.FIRST_VARIABLE << min(variable, op.LAST_BIT)
        self.forward(own, EVERYTHING, SMOOTH, centres)
        self.clear_adjoints()
        for number in range(len(tape.code)):
            if not tape.code[number, op.CURVED] & own:
                continue
            kind, rows, length, size = instruction(tape, number)
            for e in range(len(rows)):
                out, a, b = rows[e, 0] - tape.first_varying, rows[e, 1], rows[e, 2]
                if kind == op.SQUARES or kind == op.NORM:
                    weight = abs(slopes[out])
                    if kind == op.NORM:
                        weight *= 0.5 / larger(abs(self.remembered[0, out]), self.widths[rows[e, 3]])
                    for k in range(length):
                        g[lists[a + k]] += (weight + weight) * self.change(lists[a + k])
                elif kind == op.PHASOR:
                    g[a] += sqrt(abs2(_complex(slopes, out))) * self.change(a)
                elif kind == op.GRAM:
                    matrix, trace, columns = (
                        as_complex(part(slopes, out, 2 * size * size), (size, size)),
                        lanes(0.0),
                        length // size,
                    )
                    for i in range(size):
                        trace += matrix[i, i].real
                    for i in range(size):
                        for j in range(size):
                            entry = (matrix[i, j] + conj(matrix[j, i])) * where(trace < 0, -1.0, 1.0)
                            for k in range(columns):
                                other = lists[a + j * columns + k]
                                moved = join(self.change(other), self.change(other + 1))
                                _add_complex(g, lists[a + i * columns + k], entry * moved)
                else:
                    for k in range(length):
                        first, second, entry = lists[a + k], lists[b + k], _complex(slopes, out)
                        _add_complex(g, first, entry * join(self.change(second), self.change(second + 1)))
                        _add_complex(g, second, conj(entry) * join(self.change(first), self.change(first + 1)))
        self.backward(own, EVERYTHING, GRADIENT)

    def invert_backward(self, out: int, entries: View, size: int, uses_inverse: int, sign: float) -> None:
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
                    total = add_product(total, sign * conj(inverse[k, i]), work[k, j])
                _add_complex(g, entries[i * size + j], total)


@compiled
def instruction(tape: Tape, number: int) -> tuple[int, View, int, int]:
    """Its operation, its rows, its lists' length, and its flag."""
    code = tape.code[number]
    rows = part(tape.rows, code[op.FIRST_ROW], code[op.LAST_ROW] - code[op.FIRST_ROW])
    return code[op.OPERATION], rows, code[op.LENGTH], code[op.FLAG]


@compiled
def _invert_two_by_two(rows: View, lists: View, v: View) -> None:
    for e in range(len(rows)):
        out, entries = rows[e, 0], part(lists, rows[e, 1], 4)
        a, b, c, d = _complex(v, entries[0]), _complex(v, entries[1]), _complex(v, entries[2]), _complex(v, entries[3])
        determinant, result = add_product(a * d, -b, c), as_complex(part(v, out + 1, 10), 5)
        v[out], inverse = 0.5 * log(abs2(determinant)), conj(determinant) / abs2(determinant)
        result[0], result[1], result[2], result[3], result[4] = (
            determinant,
            d * inverse,
            -b * inverse,
            -c * inverse,
            a * inverse,
        )


@compiled
def _gram(rows: View, lists: View, size: int, length: int, v: View) -> None:
    for e in range(len(rows)):
        out, a = as_complex(part(v, rows[e, 0], 2 * size * size), (size, size)), rows[e, 1]
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(length):
                    first, second = lists[a + i * length + k], lists[a + j * length + k]
                    total = add_product(total, _complex(v, first), conj(_complex(v, second)))
                out[j, i], out[i, j] = conj(total), total


@compiled
def _gram_backward(rows: View, lists: View, size: int, length: int, v: View, g: View) -> None:
    for e in range(len(rows)):
        out, a = as_complex(part(g, rows[e, 0], 2 * size * size), (size, size)), rows[e, 1]
        for i in range(size):
            for j in range(size):
                weight = out[i, j] + conj(out[j, i])
                for k in range(length):
                    slot, other = lists[a + i * length + k], lists[a + j * length + k]
                    total = add_product(_complex(g, slot), weight, _complex(v, other))
                    g[slot], g[slot + 1] = total.real, total.imag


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
                # The second term makes up for the rounding of the sum.
                a += v[rows[e, 0] + 1]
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
            g[a] += g[out] / (1.0 + v[a] + v[out + 1])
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
