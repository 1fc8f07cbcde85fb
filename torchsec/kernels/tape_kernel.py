"""Running a tape in lanes: its values forwards, and its gradient backwards.

A kink, which is the larger of two numbers or a norm, is the largest μ·z over a set of weights μ. It is smoothed to
the largest μ·z − width·|μ − centre|²/2, which is exact once the centre has reached the optimum's multiplier.
"""

from typing import NamedTuple

from torchsec.kernels import tape as op
from torchsec.kernels import tape_operations as operations
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.linalg import inner
from torchsec.kernels.numbers import (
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
from torchsec.kernels.tape import Inputs, Tape
from torchsec.kernels.tape_operations import add_complex, complex_at
from torchsec.kernels.views import View, as_complex, clear, new_complex_lanes, new_complexes, new_lanes, part

EVERYTHING = -1
# A forward pass takes each kink as it is, smoothed, or as μ·z with its centre for μ, unless that centre is NaN.
EXACT, SMOOTH, WEIGHTED = range(3)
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
        new_complexes(space, len(tape.fixed)),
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

    def load(self, inputs: Inputs) -> None:
        """Takes one instance's inputs, and computes all that depends on no variable."""
        tape, values = self.tape, self.values
        for i in range(len(inputs.shared_slots)):
            values[inputs.shared_slots[i]] = inputs.shared_values[i]
        for i in range(len(inputs.own_slots)):
            values[inputs.own_slots[i]] = inputs.own_values[i]
        for i in range(len(tape.literals)):
            values[tape.literal_slots[i]] = tape.literals[i]
        self.forward(op.CONSTANTS, EVERYTHING, EXACT, self.widths)
        for i in range(len(tape.fixed)):
            self.fixed[i] = lane(complex_at(values, tape.fixed[i]), 0)

    def forward(self, parts: int, within: int, mode: int, centres: View) -> None:
        """Runs the instructions that belong to one of the `parts`, and also to one of `within`."""
        tape, v = self.tape, self.values
        for number in range(len(tape.code)):
            if not (tape.code[number, op.PARTS] & parts and tape.code[number, op.PARTS] & within):
                continue
            kind, rows, length, flag = instruction(tape, number)
            if kind <= op.COPY:
                operations.arithmetic(kind, rows, v)
            elif kind < op.EXTREMUM:
                operations.functions(kind, rows, v, flag)
            elif kind == op.EXTREMUM:
                self.extremum(rows, flag, mode, centres)
            elif kind == op.NORM:
                self.norm(rows, length, SMOOTH if mode == SMOOTH else EXACT, centres)
                if mode == WEIGHTED:
                    self.weigh_norm(rows, length, centres)
            elif kind == op.INVERT and length == 2:
                operations.invert_two_by_two(rows, tape.lists, v)
            elif kind == op.INVERT:
                for e in range(len(rows)):
                    self.invert(rows[e, 0], part(tape.lists, rows[e, 1], length * length), length)
            elif kind == op.GRAM and flag == 2:
                operations.gram_of_two(rows, tape.lists, length // 2, v)
            elif kind == op.GRAM:
                operations.gram(rows, tape.lists, flag, length // flag, v)
            elif kind == op.FIXED_DOT:
                operations.fixed_dots(rows, tape.lists, length, v, self.fixed)
            else:
                operations.sums(kind, rows, tape.lists, length, flag, v)

    def extremum(self, rows: View, sign: int, mode: int, centres: View) -> None:
        v = self.values
        for e in range(len(rows)):
            a, b, kink = v[rows[e, 1]], v[rows[e, 2]], rows[e, 3]
            # A side may be infinite, as where a mask takes it out.
            lead = where(a == b, 0.0, (a - b) * sign)
            if mode == SMOOTH:
                weight = smaller(larger(centres[kink] + lead / self.widths[kink], 0.0), 1.0)
                bias = (weight - centres[kink]) * (weight - centres[kink]) * self.widths[kink] * (0.5 * sign)
            else:
                weight, bias = where(lead > 0, 1.0, 0.0), where(lead == lead, 0.0, lead)
            if mode == WEIGHTED:
                weight = where(centres[kink] == centres[kink], smaller(larger(centres[kink], 0.0), 1.0), weight)
            v[rows[e, 0]] = where(weight == 1.0, a, where(weight == 0.0, b, weight * a + (1.0 - weight) * b)) - bias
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

    def weigh_norm(self, rows: View, length: int, centres: View) -> None:
        v, lists = self.values, self.tape.lists
        for e in range(len(rows)):
            first, kink, total = rows[e, 1], rows[e, 3], lanes(0.0)
            own = part(centres, kink, length)
            size = larger(sqrt(inner(own, own)), 1.0)
            for k in range(length):
                self.weights[kink + k] = weight = where(size == size, own[k] / size, self.weights[kink + k])
                total += weight * v[lists[first + k]]
            v[rows[e, 0]] = total

    def invert(self, out: int, entries: View, size: int) -> None:
        """Gauss-Jordan elimination. A lane swaps rows only for a much larger pivot."""
        v, work, determinant, logarithm = self.values, self.scratch, join(lanes(1.0), lanes(0.0)), lanes(0.0)
        for i in range(size):
            for j in range(size):
                work[i, j], work[i, size + j] = complex_at(v, entries[i * size + j]), 1.0 * (i == j)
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
                operations.arithmetic_backward(kind, rows, v, g, flag)
            elif kind < op.EXTREMUM:
                operations.functions_backward(kind, rows, v, g, flag)
            elif kind == op.EXTREMUM:
                for e in range(len(rows)):
                    adjoint, weight = g[rows[e, 0]], self.weights[rows[e, 3]]
                    g[rows[e, 1]] += adjoint if through_all else adjoint * weight
                    g[rows[e, 2]] += adjoint if through_all else adjoint - adjoint * weight
            elif kind == op.NORM:
                for e in range(len(rows)):
                    for k in range(length):
                        g[tape.lists[rows[e, 1] + k]] += g[rows[e, 0]] * self.weights[rows[e, 3] + k]
            elif kind == op.INVERT and length == 2 and not flag:
                operations.log_determinant_two_by_two_backward(rows, tape.lists, v, g)
            elif kind == op.INVERT:
                for e in range(len(rows)):
                    entries = part(tape.lists, rows[e, 1], length * length)
                    self.invert_backward(rows[e, 0], entries, length, flag, 1.0 if mode == MAGNITUDES else -1.0)
            elif kind == op.GRAM and flag == 2:
                operations.gram_of_two_backward(rows, tape.lists, length // 2, v, g)
            elif kind == op.GRAM:
                operations.gram_backward(rows, tape.lists, flag, length // flag, v, g)
            elif kind == op.FIXED_DOT:
                operations.fixed_dots_backward(rows, tape.lists, length, g, self.fixed)
            else:
                operations.sums_backward(kind, rows, tape.lists, length, flag, v, g)

    def invert_backward(self, out: int, entries: View, size: int, uses_inverse: int, sign: float) -> None:
        v, g, work = self.values, self.adjoints, self.scratch
        inverse = as_complex(part(v, out + 3, 2 * size * size), (size, size))
        on_inverse, on_determinant = as_complex(part(g, out + 3, 2 * size * size), (size, size)), complex_at(g, out + 1)
        # The determinant may overflow where only its logarithm is used.
        factor = g[out] + where(abs2(on_determinant) > 0, on_determinant * conj(complex_at(v, out + 1)), 0.0)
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
                add_complex(g, entries[i * size + j], total)


@compiled
def instruction(tape: Tape, number: int) -> tuple[int, View, int, int]:
    """Its operation, its rows, its lists' length, and its flag."""
    code = tape.code[number]
    rows = part(tape.rows, code[op.FIRST_ROW], code[op.LAST_ROW] - code[op.FIRST_ROW])
    return code[op.OPERATION], rows, code[op.LENGTH], code[op.FLAG]
