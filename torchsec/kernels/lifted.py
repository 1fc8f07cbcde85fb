"""Semidefinite programs with concave terms, for eight in the lanes, and a bound on each that is checked here.

    maximise    c·y   over   low ≤ y ≤ high  and  real blocks X ⪰ 0
    subject to  Σ terms(y) + ⟨Aᵢ, X⟩ + bᵢ = 0   in each sum, whose terms are linear and whose first is −y
                Σ terms(y) + bₖ ≥ 0             in each other row, whose terms are concave

The method is primal-dual from an infeasible start, with the HKM direction and Mehrotra's corrector. Its linear system
has an unknown for each row, where that of `matrix_inequalities.py` would have one for each entry of X.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import linalg
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.lifted_terms import EXP, LINEAR, LOG, POWER
from torchsec.kernels.linalg import TINY, add_scaled, inner, product, scale
from torchsec.kernels.numbers import WIDTH, Lanes, any_lane, exp, lanes, larger, log, smaller, where
from torchsec.kernels.views import View, as_lanes, as_reals, clear, copy, new_lanes, part, shaped

# The columns of the tables of terms, of blocks and of pieces. A piece is the part of one Aᵢ in one block.
_ROW, _VARIABLE, _KIND = range(3)
_SIZE, _FIRST_ENTRY, _FIRST_COORDINATE, _FIRST_PIECE, _LAST_PIECE = range(5)
_WIDTH, _FIRST_SUPPORT, _FIRST_NUMBER = range(1, 4)
# A program ends once its bound is below its cutoff, or its gap is within the larger of these shares: of the objective,
# and of the objective's distance from the cutoff.
CUTOFF, TOLERANCE, SHARE_OF_ROOM = range(3)
_X, _S, _X_STEP, _S_STEP, _INVERSE, _RESIDUAL, _TARGET, _MATRICES = range(8)
_MOST_STEPS, _PATIENCE, _BISECTIONS = 80, 6, 6
# In one step the argument of a logarithm or a power falls by at most this share, and an exponent rises by this much.
_LARGEST_FALL, _LARGEST_RISE = 0.9, 2.0
# A step is progress if it leaves less than this share of the error. So is one that is not this short, while this share
# of the first residuals is left.
_GAIN, _SHORT, _LEFT = 0.9, 1e-3, 1e-4
# A variable whose interval is narrower than this share of its ends is fixed.
_NARROW = 1e-11
_ROUNDING, _DAMPING, _LEAST_SHARE = 1e-15, 1e-4, 1e-6


class Answer(NamedTuple):
    y: View
    matrices: View  # X
    parts: View  # ⟨Aᵢ, X⟩
    multipliers: View
    # Each feasible point has c·y ≤ bound + Σ slope·(y − the end of its interval towards which that slope rises).
    bound: View
    slopes: View


class Pattern(NamedTuple):
    """What all programs share."""

    terms: View
    by_variable: View  # the terms' numbers
    variable_starts: View
    blocks: View
    pieces: View
    supports: View
    # Each row's place in the order of elimination, and for each place the later ones that it meets in the factor.
    places: View
    fill_starts: View
    fill: View
    sums: int


@with_compiled_methods
class Task(NamedTuple):
    """The lifted programs."""

    pattern: Pattern
    matrices: View  # [instances, ·], the pieces' entries
    instances: View  # of each lane
    masks: View  # 0 for a coordinate that is left out
    traces: View  # a bound on each block's
    coefficients: View
    parameters: View
    offsets: View
    cost: View
    low: View
    high: View
    sizes: View  # of y, where its interval has no end
    goals: View

    def allocate(self, space: View) -> "Lifted":
        blocks, size, terms, rows = self.pattern.blocks, len(self.cost), len(self.coefficients), len(self.offsets)
        largest = entries = 0
        for b in range(len(blocks)):
            largest, entries = max(largest, blocks[b, _SIZE]), entries + blocks[b, _SIZE] ** 2
        return Lifted(
            self.pattern,
            new_lanes(space, self.matrices.shape[1]),
            new_lanes(space, (_MATRICES, entries)),
            new_lanes(space, (3, largest * largest)),
            new_lanes(space, terms),
            new_lanes(space, size),
            new_lanes(space, size),
            new_lanes(space, size),
            new_lanes(space, size),
            new_lanes(space, rows),
            new_lanes(space, rows),
            new_lanes(space, rows),
            new_lanes(space, (2, rows)),
            new_lanes(space, (2, rows + 2 * size)),
            new_lanes(space, (2, rows + 2 * size)),
            new_lanes(space, rows + 2 * size),
            new_lanes(space, (rows, rows)),
        )


@compiled
def _term(kind: int, y: Lanes, p: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Its value and two derivatives."""
    if kind == LOG:
        return log(y), 1.0 / y, -1.0 / (y * y)
    if kind == POWER:
        value = exp(p * log(y))
        return value, p * value / y, p * (p - 1.0) * value / (y * y)
    if kind == EXP:
        value = exp(y - p)
        return value, value, value
    return (y - p) * (y - p), 2.0 * (y - p), lanes(2.0)


@compiled
def _is_definite(matrix: View) -> Any:
    """It leaves the factor."""
    is_definite = lanes(1.0) > 0
    linalg.cholesky(matrix)
    for i in range(len(matrix)):
        is_definite = is_definite & (matrix[i, i] < math.inf)
    return is_definite


@compiled
def _times_transpose(out: View, a: View, columns: View, b: View) -> None:
    """a[:, columns]·bᵀ. Two rows meet four at a time, so that each entry that is read serves several sums."""
    last = len(b) - 1
    for i in range(0, len(a), 2):
        upper, lower = a[i], a[min(i + 1, len(a) - 1)]
        for j in range(0, len(b), 4):
            p, q, r, s = b[j], b[min(j + 1, last)], b[min(j + 2, last)], b[min(j + 3, last)]
            up = uq = ur = us = lp = lq = lr = ls = lanes(0.0)
            for k in range(len(columns)):
                x, y = upper[columns[k]], lower[columns[k]]
                up, uq, ur, us = up + x * p[k], uq + x * q[k], ur + x * r[k], us + x * s[k]
                lp, lq, lr, ls = lp + y * p[k], lq + y * q[k], lr + y * r[k], ls + y * s[k]
            sums = up, uq, ur, us, lp, lq, lr, ls
            for k in range(8):
                if i + k // 4 < len(a) and j + k % 4 <= last:
                    out[i + k // 4, j + k % 4] = sums[k]


@compiled
def _symmetrise(a: View) -> None:
    for i in range(len(a)):
        for j in range(i):
            a[i, j] = a[j, i] = 0.5 * (a[i, j] + a[j, i])


@with_compiled_methods
class Lifted(NamedTuple):
    pattern: Pattern
    pieces: View
    blocks: View  # [matrices, ·]
    scratch: View
    slopes: View  # of the terms
    y: View
    move: View
    gradient: View
    compliance: View  # the reciprocal of each variable's entry in the Hessian, which is diagonal
    values: View  # of the rows, without X
    parts: View
    row_sizes: View
    spare: View
    # For the rows, and then for the variables' lower and upper ends: slacks and multipliers, and their steps.
    pairs: View
    steps: View
    has_slack: View  # 1 or 0
    normal: View

    def block(self, kind: int, b: int) -> View:
        size = self.pattern.blocks[b, _SIZE]
        return shaped(part(self.blocks[kind], self.pattern.blocks[b, _FIRST_ENTRY], size * size), (size, size))

    def room(self, number: int, b: int) -> View:
        return shaped(self.scratch[number], (self.pattern.blocks[b, _SIZE], self.pattern.blocks[b, _SIZE]))

    def piece(self, k: int) -> tuple[View, View]:
        """Its matrix, and the coordinates of its block that it has."""
        table, width = self.pattern.pieces[k], self.pattern.pieces[k, _WIDTH]
        matrix = shaped(part(self.pieces, table[_FIRST_NUMBER], width * width), (width, width))
        return matrix, part(self.pattern.supports, table[_FIRST_SUPPORT], width)

    def applied(self, k: int, matrix: View) -> Lanes:
        """⟨A, matrix⟩."""
        (own, support), total = self.piece(k), lanes(0.0)
        for i in range(len(own)):
            row, along = matrix[support[i]], lanes(0.0)
            for j in range(len(own)):
                along += own[i, j] * row[support[j]]
            total += along
        return total

    def apply(self, out: View, kind: int) -> None:
        clear(out)
        for b in range(len(self.pattern.blocks)):
            for k in range(self.pattern.blocks[b, _FIRST_PIECE], self.pattern.blocks[b, _LAST_PIECE]):
                out[self.pattern.pieces[k, _ROW]] += self.applied(k, self.block(kind, b))

    def subtract_combination(self, out: View, b: int, weights: View) -> None:
        for k in range(self.pattern.blocks[b, _FIRST_PIECE], self.pattern.blocks[b, _LAST_PIECE]):
            (own, support), weight = self.piece(k), weights[self.pattern.pieces[k, _ROW]]
            for i in range(len(own)):
                for j in range(len(own)):
                    out[support[i], support[j]] -= weight * own[i, j]

    def dual_matrix(self, task: Task, out: View, b: int, weights: View) -> None:
        """A coordinate that is left out has a price, or nothing would bound it."""
        clear(out)
        masks = as_lanes(task.masks, len(task.masks))
        for i in range(len(out)):
            out[i, i] = (1.0 - masks[self.pattern.blocks[b, _FIRST_COORDINATE] + i]) * self.unit(task)
        self.subtract_combination(out, b, weights)

    def unit(self, task: Task) -> Lanes:
        """Of the objective."""
        total, size = lanes(TINY), len(self.y)
        for j in range(size):
            total += abs(as_lanes(task.cost, size)[j]) * as_lanes(task.sizes, size)[j]
        return total

    def load(self, task: Task) -> None:
        entries, masks = as_reals(self.pieces, (len(self.pieces), WIDTH)), as_lanes(task.masks, len(task.masks))
        for e in range(len(entries)):
            for lane in range(WIDTH):
                entries[e, lane] = task.matrices[task.instances[lane], e]
        for b in range(len(self.pattern.blocks)):
            first = self.pattern.blocks[b, _FIRST_COORDINATE]
            for k in range(self.pattern.blocks[b, _FIRST_PIECE], self.pattern.blocks[b, _LAST_PIECE]):
                own, support = self.piece(k)
                for i in range(len(own)):
                    for j in range(len(own)):
                        own[i, j] *= masks[first + support[i]] * masks[first + support[j]]

    def begin(self, task: Task) -> None:
        """Every product of a slack and its multiplier starts at the objective's unit."""
        size, rows, unit, sizes = len(self.y), len(self.values), self.unit(task), as_lanes(task.sizes, len(self.y))
        for j in range(size):
            low, high = as_lanes(task.low, size)[j], as_lanes(task.high, size)[j]
            has_low, has_high = low > -math.inf, high < math.inf
            below = where(has_low & has_high, 0.5 * (high - low), sizes[j])
            self.y[j] = where(has_low, low + below, where(has_high, high - below, 0.0))
            is_free = ~(has_low & has_high) | (high - low > _NARROW * abs(low) + 1e-100)
            self.pairs[0, rows + j] = self.pairs[0, rows + size + j] = where(is_free, below, 1.0)
            self.has_slack[rows + j] = where(has_low & is_free, 1.0, 0.0)
            self.has_slack[rows + size + j] = where(has_high & is_free, 1.0, 0.0)
        clear(self.pairs[1])
        self.linearise(task)
        for k in range(rows):
            self.row_sizes[k] = 1e-100
        for t in range(len(self.slopes)):
            row, j = self.pattern.terms[t, _ROW], self.pattern.terms[t, _VARIABLE]
            self.row_sizes[row] += abs(self.slopes[t]) * sizes[j]
        for k in range(rows):
            self.has_slack[k] = 1.0 * (k >= self.pattern.sums)
            self.pairs[0, k] = larger(self.values[k], self.row_sizes[k])
        for k in range(len(self.has_slack)):
            self.pairs[1, k] = self.has_slack[k] * unit / self.pairs[0, k]
        clear(self.blocks)
        for b in range(len(self.pattern.blocks)):
            linalg.add_identity(self.block(_X, b), lanes(1.0 / self.pattern.blocks[b, _SIZE]))
            linalg.add_identity(self.block(_S, b), unit * self.pattern.blocks[b, _SIZE])

    def linearise(self, task: Task) -> None:
        """The rows' values and the terms' slopes. It leaves the curvature of the Lagrangian in `compliance`."""
        count = len(self.slopes)
        copy(self.values, as_lanes(task.offsets, len(self.values)))
        clear(self.compliance)
        for t in range(count):
            row, j, kind = self.pattern.terms[t, _ROW], self.pattern.terms[t, _VARIABLE], self.pattern.terms[t, _KIND]
            c = as_lanes(task.coefficients, count)[t]
            if kind == LINEAR:
                self.values[row] += c * self.y[j]
                self.slopes[t] = c
            else:
                value, slope, second = _term(kind, self.y[j], as_lanes(task.parameters, count)[t])
                self.values[row] += where(c == 0.0, 0.0, c * value)
                self.slopes[t] = where(c == 0.0, 0.0, c * slope)
                self.compliance[j] -= where(c == 0.0, 0.0, self.pairs[1, row] * c * second)

    def combine(self, out: View, task: Task, weights: View) -> None:
        """The gradient of the objective and the weighted rows."""
        copy(out, as_lanes(task.cost, len(out)))
        for t in range(len(self.slopes)):
            out[self.pattern.terms[t, _VARIABLE]] += weights[self.pattern.terms[t, _ROW]] * self.slopes[t]

    def checked_bound(self, task: Task) -> Lanes:
        """By weak duality, with the rows' tangents. It holds for any multipliers. Its slopes go to `gradient`."""
        size, weights, slopes = len(self.y), self.spare[0], self.gradient
        low, high = as_lanes(task.low, size), as_lanes(task.high, size)
        copy(weights, part(self.pairs[1], 0, len(weights)))
        self.combine(slopes, task, weights)
        # A slope towards an infinite end moves into the multiplier of the sum that defines that variable.
        last, change = -1, lanes(0.0)
        for t in range(len(self.slopes)):
            row, j = self.pattern.terms[t, _ROW], self.pattern.terms[t, _VARIABLE]
            if row < self.pattern.sums:
                if row != last:
                    last, change = row, where(abs(where(slopes[j] > 0, high[j], low[j])) < math.inf, 0.0, slopes[j])
                    weights[row] += change
                slopes[j] += change * self.slopes[t]
        bound = inner(as_lanes(task.cost, size), self.y)
        extent = abs(bound)
        for k in range(len(weights)):
            bound += weights[k] * self.values[k]
            extent += abs(weights[k]) * (abs(self.values[k]) + abs(as_lanes(task.offsets, len(weights))[k]))
        for t in range(len(self.slopes)):
            extent += abs(
                weights[self.pattern.terms[t, _ROW]] * self.slopes[t] * self.y[self.pattern.terms[t, _VARIABLE]]
            )
        for j in range(size):
            bound += where(slopes[j] == 0.0, 0.0, slopes[j] * (where(slopes[j] > 0, high[j], low[j]) - self.y[j]))
        for b in range(len(self.pattern.blocks)):
            matrix, trace, rounding = self.room(0, b), as_lanes(task.traces, len(task.traces))[b], lanes(0.0)
            self.dual_matrix(task, matrix, b, weights)
            for i in range(len(matrix)):
                rounding += _ROUNDING * abs(matrix[i, i])
            shift = where(trace < math.inf, larger(-self.block(_RESIDUAL, b)[0, 0], 0.0) + 2.0 * rounding, 0.0)
            linalg.add_identity(matrix, shift - rounding)
            bound += where(_is_definite(matrix), where(trace < math.inf, shift * trace, 0.0), math.inf)
        return bound + _ROUNDING * extent

    def measure(self, task: Task) -> tuple[Lanes, Lanes, Lanes]:
        """The sum and the number of the complementary products, and what the rows' residuals are worth."""
        self.linearise(task)
        self.apply(self.parts, _X)
        gap, order, missed, unit = lanes(0.0), lanes(0.0), lanes(0.0), self.unit(task)
        for k in range(len(self.has_slack)):
            gap, order = gap + self.has_slack[k] * self.pairs[0, k] * self.pairs[1, k], order + self.has_slack[k]
        for k in range(len(self.values)):
            residual = abs(self.values[k] + self.parts[k] - self.has_slack[k] * self.pairs[0, k])
            missed += residual * (abs(self.pairs[1, k]) + _DAMPING * unit / self.row_sizes[k])
        for b in range(len(self.pattern.blocks)):
            self.dual_matrix(task, self.block(_RESIDUAL, b), b, self.pairs[1])
            add_scaled(self.block(_RESIDUAL, b), -1.0, self.block(_S, b))
            gap, order = gap + inner(self.block(_X, b), self.block(_S, b)), order + self.pattern.blocks[b, _SIZE]
        return gap, larger(order, 1.0), missed

    def add_entry(self, first: int, second: int, amount: Lanes) -> None:
        a, b = self.pattern.places[first], self.pattern.places[second]
        self.normal[min(a, b), max(a, b)] += amount

    def add_block(self, b: int) -> None:
        """⟨Aᵢ, X·Aₖ·S⁻¹⟩ for all its pieces."""
        x, inverse, half, whole = self.block(_X, b), self.block(_INVERSE, b), self.room(0, b), self.room(1, b)
        copy(inverse, self.block(_S, b))
        linalg.invert(inverse)
        _symmetrise(inverse)
        for k in range(self.pattern.blocks[b, _FIRST_PIECE], self.pattern.blocks[b, _LAST_PIECE]):
            own, support = self.piece(k)
            _times_transpose(half, inverse, support, own)
            _times_transpose(whole, x, support, half)
            for other in range(self.pattern.blocks[b, _FIRST_PIECE], k + 1):
                self.add_entry(
                    self.pattern.pieces[k, _ROW], self.pattern.pieces[other, _ROW], self.applied(other, whole)
                )

    def assemble(self, task: Task, mu: Lanes) -> None:
        pattern, size, rows = self.pattern, len(self.y), len(self.values)
        for k in range(rows):
            place = pattern.places[k]
            self.normal[place, place] = self.pairs[0, k] / self.pairs[1, k] if k >= pattern.sums else lanes(0.0)
            for e in range(pattern.fill_starts[k], pattern.fill_starts[k + 1]):
                self.normal[k, pattern.fill[e]] = 0.0
        for j in range(size):
            below, above, reach = rows + j, rows + size + j, larger(as_lanes(task.sizes, size)[j], abs(self.y[j]))
            stiffness = self.pairs[1, below] / self.pairs[0, below] + self.pairs[1, above] / self.pairs[0, above]
            is_open = (as_lanes(task.high, size)[j] - as_lanes(task.low, size)[j]) == math.inf
            stiffness += self.compliance[j] + where(is_open, _DAMPING * mu / (reach * reach), 0.0)
            self.compliance[j] = where(is_open | (self.has_slack[below] > 0), 1.0 / stiffness, 0.0)
            own = part(
                pattern.by_variable,
                pattern.variable_starts[j],
                pattern.variable_starts[j + 1] - pattern.variable_starts[j],
            )
            for a in range(len(own)):
                row, weight = pattern.terms[own[a], _ROW], self.slopes[own[a]] * self.compliance[j]
                for c in range(a + 1):
                    other = pattern.terms[own[c], _ROW]
                    self.add_entry(row, other, (2.0 if other == row and c < a else 1.0) * weight * self.slopes[own[c]])
        for b in range(len(pattern.blocks)):
            self.add_block(b)

    def factor(self) -> None:
        """As Uᵀ·D·U, with D's reciprocals on the diagonal. A row that the others imply is left out."""
        pattern, normal, given = self.pattern, self.normal, self.spare[0]
        for k in range(len(normal)):
            given[k] = normal[k, k]
        for k in range(len(normal)):
            later = part(pattern.fill, pattern.fill_starts[k], pattern.fill_starts[k + 1] - pattern.fill_starts[k])
            row = normal[k]
            row[k] = where(given[k] > TINY, 1.0 / larger(row[k], 10.0 * _ROUNDING * given[k]), 0.0)
            for a in range(len(later)):
                weight, target = row[later[a]] * row[k], normal[later[a]]
                for c in range(a, len(later)):
                    target[later[c]] -= weight * row[later[c]]

    def solve_normal(self, x: View) -> None:
        pattern, normal, ordered = self.pattern, self.normal, self.spare[1]
        for k in range(len(x)):
            ordered[pattern.places[k]] = x[k]
        for k in range(len(x)):
            for e in range(pattern.fill_starts[k], pattern.fill_starts[k + 1]):
                ordered[pattern.fill[e]] -= normal[k, pattern.fill[e]] * (normal[k, k] * ordered[k])
        for k in range(len(x) - 1, -1, -1):
            total = ordered[k]
            for e in range(pattern.fill_starts[k], pattern.fill_starts[k + 1]):
                total -= normal[k, pattern.fill[e]] * ordered[pattern.fill[e]]
            ordered[k] = total * normal[k, k]
        for k in range(len(x)):
            x[k] = ordered[pattern.places[k]]

    def find_step(self, task: Task, aim: Lanes, corrects: bool) -> None:
        """Towards products of `aim`. It corrects for the products of the last steps."""
        pattern, size, rows = self.pattern, len(self.y), len(self.values)
        slacks, duals, slack_steps, dual_steps = self.pairs[0], self.pairs[1], self.steps[0], self.steps[1]
        # Until the end, the steps of the slacks hold what each product lacks.
        for k in range(len(slacks)):
            lack = aim - slacks[k] * duals[k] - (slack_steps[k] * dual_steps[k] if corrects else lanes(0.0))
            slack_steps[k] = self.has_slack[k] * lack
        for b in range(len(pattern.blocks)):
            half = self.room(0, b)
            product(half, self.block(_X, b), self.block(_RESIDUAL, b))
            if corrects:
                product(self.room(1, b), self.block(_X_STEP, b), self.block(_S_STEP, b))
                add_scaled(half, 1.0, self.room(1, b))
            scale(half, -1.0)
            linalg.add_identity(half, aim)
            product(self.block(_TARGET, b), half, self.block(_INVERSE, b))
            copy(self.block(_S_STEP, b), self.block(_RESIDUAL, b))
        self.combine(self.move, task, duals)
        for j in range(size):
            below, above = rows + j, rows + size + j
            pull = duals[below] + slack_steps[below] / slacks[below] - duals[above] - slack_steps[above] / slacks[above]
            self.move[j] = (self.move[j] + pull) * self.compliance[j]
        clear(dual_steps)
        for _ in range(1 + corrects):
            self.meet_rows()
        for b in range(len(pattern.blocks)):
            copy(self.block(_X_STEP, b), self.block(_TARGET, b))
            add_scaled(self.block(_X_STEP, b), -1.0, self.block(_X, b))
        for k in range(rows):
            slack_steps[k] = (
                (slack_steps[k] - slacks[k] * dual_steps[k]) / duals[k] if k >= pattern.sums else lanes(0.0)
            )
        for k in range(rows, len(slacks)):
            step = self.has_slack[k] * (self.move[k - rows] if k < rows + size else -self.move[k - rows - size])
            slack_steps[k], dual_steps[k] = step, (slack_steps[k] - duals[k] * step) / slacks[k]

    def meet_rows(self) -> None:
        """Adds to the steps of the multipliers, so that those of y and X meet the linearised rows."""
        pattern, change = self.pattern, self.spare[0]
        self.apply(change, _TARGET)
        add_scaled(change, 1.0, self.values)
        for t in range(len(self.slopes)):
            change[pattern.terms[t, _ROW]] += self.slopes[t] * self.move[pattern.terms[t, _VARIABLE]]
        for k in range(pattern.sums, len(change)):
            change[k] -= self.pairs[0, k] + (self.steps[0, k] - self.pairs[0, k] * self.steps[1, k]) / self.pairs[1, k]
        scale(change, -1.0)
        self.solve_normal(change)
        add_scaled(self.steps[1], 1.0, change)
        for t in range(len(self.slopes)):
            j = pattern.terms[t, _VARIABLE]
            self.move[j] += self.compliance[j] * self.slopes[t] * change[pattern.terms[t, _ROW]]
        for b in range(len(pattern.blocks)):
            step, half = self.room(0, b), self.room(1, b)
            clear(step)
            self.subtract_combination(step, b, change)
            add_scaled(self.block(_S_STEP, b), 1.0, step)
            product(half, self.block(_X, b), step)
            product(step, half, self.block(_INVERSE, b))
            add_scaled(self.block(_TARGET, b), -1.0, step)
            _symmetrise(self.block(_TARGET, b))

    def stays_definite(self, kind: int, b: int, length: Lanes) -> Any:
        trial = self.room(0, b)
        copy(trial, self.block(kind, b))
        add_scaled(trial, length, self.block(kind + _X_STEP, b))
        return _is_definite(trial)

    def longest(self, share: Lanes) -> Lanes:
        """Up to 1, and up to about this share of the way to the boundary."""
        fall = share
        for k in range(len(self.has_slack)):
            relative = smaller(self.steps[0, k] / self.pairs[0, k], self.steps[1, k] / self.pairs[1, k])
            fall = larger(fall, where(self.has_slack[k] > 0, -relative, 0.0))
        length = 1.0 / fall
        for b in range(len(self.pattern.blocks)):
            for kind in (_X, _S):
                is_inside = self.stays_definite(kind, b, length)
                if not any_lane(~is_inside):
                    continue
                # In odds, so that a bisection resolves both a short step and one that is nearly whole.
                low, high = lanes(-8.0), lanes(6.0)
                for _ in range(_BISECTIONS):
                    middle = 0.5 * (low + high)
                    fits = self.stays_definite(kind, b, length / (1.0 + exp(-middle)))
                    low, high = where(fits, middle, low), where(fits, high, middle)
                length = where(is_inside, length, length / (1.0 + exp(-low)))
        return share * length

    def trusted(self, length: Lanes) -> Lanes:
        """No longer than the terms' tangents are of use."""
        for t in range(len(self.slopes)):
            j, kind = self.pattern.terms[t, _VARIABLE], self.pattern.terms[t, _KIND]
            if kind in (LOG, POWER, EXP):
                rate = self.move[j] / _LARGEST_RISE if kind == EXP else -self.move[j] / (_LARGEST_FALL * self.y[j])
                length = where((rate * length > 1.0) & ~(self.slopes[t] == 0.0), 1.0 / rate, length)
        return length

    def advance(self, task: Task, mu: Lanes) -> Lanes:
        self.assemble(task, mu)
        self.factor()
        self.find_step(task, lanes(0.0), False)
        length = self.trusted(self.longest(lanes(1.0)))
        self.find_step(task, larger((1.0 - length) * (1.0 - length), 1e-2) * mu, True)
        length = self.trusted(self.longest(0.9 + 0.09 * length))
        add_scaled(self.y, length, self.move)
        add_scaled(self.pairs, length, self.steps)
        add_scaled(part(self.blocks, _X, 2), length, part(self.blocks, _X_STEP, 2))
        return length

    def write(self, out: View, mask: Any, values: View) -> None:
        kept = as_lanes(out, len(out))
        for k in range(len(kept)):
            kept[k] = where(mask, values[k], kept[k])

    def solve(self, task: Task, answer: Answer) -> None:
        """The answer is each lane's iterate with the least error, and its least bound."""
        self.load(task)
        self.begin(task)
        goals, bounds = as_lanes(task.goals, len(task.goals)), as_lanes(answer.bound, 1)
        least, idle, is_open, bounds[0] = lanes(math.inf), lanes(0.0), lanes(1.0) > 0, math.inf
        length, left = lanes(0.0), lanes(1.0)
        for _ in range(_MOST_STEPS):
            gap, order, missed = self.measure(task)
            bound, objective = self.checked_bound(task), inner(as_lanes(task.cost, len(self.y)), self.y)
            is_tighter, is_better = is_open & (bound < bounds[0]), is_open & (gap + missed < least)
            has_gained = (gap + missed < _GAIN * least) | (
                bound - objective < _GAIN * (bounds[0] - objective)
            ) & is_tighter
            bounds[0], least = where(is_tighter, bound, bounds[0]), where(is_better, gap + missed, least)
            self.write(answer.slopes, is_tighter, self.gradient)
            self.write(answer.y, is_better, self.y)
            self.write(answer.matrices, is_better, self.blocks[_X])
            self.write(answer.parts, is_better, self.parts)
            self.write(answer.multipliers, is_better, self.pairs[1])
            wanted = goals[TOLERANCE] * larger(abs(objective), _LEAST_SHARE * self.unit(task))
            wanted = larger(
                wanted, where(goals[CUTOFF] > -math.inf, goals[SHARE_OF_ROOM] * (objective - goals[CUTOFF]), 0.0)
            )
            is_solved = (least < wanted) & ((bounds[0] - objective < 2.0 * wanted) | (least < 1e-3 * wanted))
            # While the rows are far from met, the multipliers must grow, and with them the error.
            is_approaching = (length > _SHORT) & (left > _LEFT)
            idle = where(has_gained | is_approaching, 0.0, idle + 1.0)
            is_open = (
                is_open & ~is_solved & ~(bounds[0] < goals[CUTOFF]) & (idle < _PATIENCE) & (gap + missed < math.inf)
            )
            if not any_lane(is_open):
                break
            length = self.advance(task, gap / order)
            left *= 1.0 - length
