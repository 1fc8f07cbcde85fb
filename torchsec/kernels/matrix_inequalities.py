"""Small linear matrix inequalities, for eight instances in the lanes.

    minimise c·x   subject to   S = B + Σ xᵢ·Aᵢ ⪰ 0 in each Hermitian block, or S = 0 in a block of size 1

The method is primal-dual from an infeasible start, with the HKM direction and Mehrotra's corrector. An equality takes
a step of the method of multipliers instead, so equalities may be redundant.
"""

import math
from typing import Any, NamedTuple

from torchsec.kernels import linalg
from torchsec.kernels.compiler import compiled, with_compiled_methods
from torchsec.kernels.linalg import TINY, add_scaled, inner, product, scale
from torchsec.kernels.numbers import Lanes, abs2, any_lane, conj, exp, lanes, larger, log, smaller, sqrt, where
from torchsec.kernels.views import View, as_complex, as_lanes, clear, copy, flat, new_lanes, part, shaped

# The columns of a block's row in the table. It has so many of the matrices Aᵢ, of which the last is B.
_SIZE, _COUNT, _FIRST_COLUMN, _FIRST_ENTRY, _FIRST_DUAL, _FIRST_ROW, _IS_EQUALITY = range(7)
# The error is the largest of the relative gap and the residuals. It stops at the first, and fails above the second.
_TOLERANCE, _LARGEST_ERROR = 1e-9, 1e-6
_MOST_STEPS, _PATIENCE, _REFINEMENTS = 60, 3, 1
# S and Z start at this multiple of the identity. An objective below the second number counts as zero.
_START, _LEAST_OBJECTIVE = 10.0, 1e-3
# The scales are fitted in so many sweeps. In their second half, an entry whose square is this many nats too small
# counts as if it were no smaller, since it may be mere rounding.
_SWEEPS, _NEGLIGIBLE = 40, 6.0
# An equality gives way as if its slack were this multiple of μ over its multiplier, with μ at least the second number.
_SOFTNESS, _LEAST_MU = 1e-3, 1e-7
_RIDGE = 1e-14
# The dual residual is allowed for at all points up to so many times the solution's size.
_REACH = 10.0
# The matrices of each block: S and Z, their steps, S's Cholesky factor, what multiplies a step of S from the
# right, S's residual, and the Z that a step aims at.
_S, _Z, _S_STEP, _Z_STEP, _ROOT, _RIGHT, _RESIDUAL, _TARGET, _KINDS = range(9)


class Answer(NamedTuple):
    x: View
    duals: View  # each block's Z
    bound: View  # [1]


@with_compiled_methods
class Task(NamedTuple):
    """The matrix inequalities."""

    table: View
    columns: View  # the number of each matrix's variable, or n for B
    matrices: View
    cost: View

    def allocate(self, space: View) -> "PrimalDual":
        size, last, largest = len(self.cost), self.table[len(self.table) - 1], 0
        for b in range(len(self.table)):
            largest = max(largest, self.table[b, _SIZE])
        return PrimalDual(
            self.table,
            self.columns,
            new_lanes(space, len(self.matrices)),
            new_lanes(space, len(self.matrices) // 2),
            new_lanes(space, 2 * (size + 1) * largest * largest),
            new_lanes(space, (_KINDS, last[_FIRST_DUAL] + 2 * last[_SIZE] ** 2)),
            new_lanes(space, (3, 2 * largest * largest)),
            new_lanes(space, (3, last[_FIRST_ROW] + last[_SIZE] + 1)),
            new_lanes(space, (3, size + 1)),
            new_lanes(space, size),
            new_lanes(space, size + 1),
            new_lanes(space, size + 1),
            new_lanes(space, size + 1),
            new_lanes(space, (size, size)),
        )


@compiled
def _hermitian_part(a: View) -> None:
    for i in range(len(a)):
        for j in range(i + 1):
            mean = 0.5 * (a[i, j] + conj(a[j, i]))
            a[i, j], a[j, i] = mean, conj(mean)


@compiled
def _as_triangle(a: View) -> None:
    """The factor itself, from what `cholesky` left."""
    for i in range(len(a)):
        a[i, i] = 1.0 / a[i, i].real
        for j in range(i):
            a[j, i] = 0.0


@compiled
def _add_gram(out: View, rows: View, places: View) -> None:
    """To the lower triangle. Two rows meet four at a time, so that no addition waits for the last."""
    last = len(rows) - 1
    for i in range(0, len(rows), 2):
        upper, lower = rows[i], rows[min(i + 1, last)]
        for j in range(0, min(i + 2, len(rows)), 4):
            a, b, c, d = rows[j], rows[min(j + 1, last)], rows[min(j + 2, last)], rows[min(j + 3, last)]
            ua = ub = uc = ud = la = lb = lc = ld = lanes(0.0)
            for k in range(len(upper)):
                ua, ub, uc, ud = ua + upper[k] * a[k], ub + upper[k] * b[k], uc + upper[k] * c[k], ud + upper[k] * d[k]
                la, lb, lc, ld = la + lower[k] * a[k], lb + lower[k] * b[k], lc + lower[k] * c[k], ld + lower[k] * d[k]
            sums = ua, ub, uc, ud, la, lb, lc, ld
            for k in range(8):
                if j + k % 4 <= i + k // 4 <= last:
                    out[places[i + k // 4], places[j + k % 4]] += sums[k]


@with_compiled_methods
class PrimalDual(NamedTuple):
    table: View
    columns: View
    matrices: View
    logarithms: View  # of their entries' squares
    scaled: View  # room for one block's matrices
    blocks: View  # [kinds, ·]
    scratch: View
    # The logarithms of the squared scales, and room for sums and counts. The last row is the cost's.
    row_scales: View
    column_scales: View
    cost: View
    # Each has a last entry, which multiplies B.
    x: View
    move: View
    step: View
    schur: View

    def block(self, kind: int, b: int) -> View:
        size = self.table[b, _SIZE]
        return as_complex(part(self.blocks[kind], self.table[b, _FIRST_DUAL], 2 * size * size), (size, size))

    def matrix(self, b: int, k: int) -> View:
        size = self.table[b, _SIZE]
        first = self.table[b, _FIRST_ENTRY] + 2 * size * size * k
        return as_complex(part(self.matrices, first, 2 * size * size), (size, size))

    def column(self, b: int, k: int) -> int:
        return self.columns[self.table[b, _FIRST_COLUMN] + k]

    def spare(self, number: int, b: int) -> View:
        return as_complex(self.scratch[number], (self.table[b, _SIZE], self.table[b, _SIZE]))

    def note_misfit(self, logarithm: Lanes, first: int, second: int, column: int, least: float) -> None:
        rows, columns, is_given = self.row_scales, self.column_scales, logarithm > -math.inf
        misfit = larger(logarithm + 0.5 * (rows[0, first] + rows[0, second]) + columns[0, column], least)
        misfit, count = where(is_given, misfit, 0.0), where(is_given, 1.0, 0.0)
        for own, place in ((rows, first), (rows, second), (columns, column)):
            own[1, place] += misfit
            own[2, place] += count

    def fit_scales(self) -> None:
        """Rows and columns take turns to bring the geometric mean of their entries to 1."""
        rows, columns, last = self.row_scales, self.column_scales, self.row_scales.shape[1] - 1
        entries = as_complex(self.matrices, len(self.logarithms))
        for e in range(len(entries)):
            self.logarithms[e] = where(abs2(entries[e]) > 1e-290, log(abs2(entries[e])), -math.inf)
        clear(rows)
        clear(columns)
        for sweep in range(_SWEEPS):
            least, own = -_NEGLIGIBLE if 2 * sweep >= _SWEEPS else -math.inf, columns if sweep % 2 else rows
            clear(part(own, 1, 2))
            for b in range(len(self.table)):
                size, first = self.table[b, _SIZE], self.table[b, _FIRST_ROW]
                for k in range(self.table[b, _COUNT]):
                    found = shaped(
                        part(self.logarithms, self.table[b, _FIRST_ENTRY] // 2 + size * size * k, size * size),
                        (size, size),
                    )
                    for i in range(size):
                        for j in range(i + 1):
                            if any_lane(found[i, j] > -math.inf):
                                self.note_misfit(found[i, j], first + i, first + j, self.column(b, k), least)
            for k in range(len(self.cost)):
                self.note_misfit(
                    where(abs(self.cost[k]) > 1e-145, log(self.cost[k] * self.cost[k]), -math.inf), last, last, k, least
                )
            for k in range(own.shape[1]):
                own[0, k] -= own[1, k] / larger(own[2, k], 1.0)

    def apply_scales(self) -> None:
        """From here on the scales are factors on amplitudes."""
        rows, columns = self.row_scales[0], self.column_scales[0]
        for k in range(len(rows)):
            rows[k] = exp(0.25 * rows[k])
        for k in range(len(columns)):
            columns[k] = exp(0.5 * columns[k])
        for k in range(len(self.cost)):
            self.cost[k] *= columns[k] * rows[len(rows) - 1] * rows[len(rows) - 1]
        for b in range(len(self.table)):
            own = part(rows, self.table[b, _FIRST_ROW], self.table[b, _SIZE])
            for k in range(self.table[b, _COUNT]):
                matrix = self.matrix(b, k)
                for i in range(len(own)):
                    for j in range(len(own)):
                        matrix[i, j] *= own[i] * own[j] * columns[self.column(b, k)]

    def add_combination(self, out: View, b: int, x: View) -> None:
        for k in range(self.table[b, _COUNT]):
            add_scaled(out, x[self.column(b, k)], self.matrix(b, k))

    def dual_residuals(self, kind: int) -> None:
        """Leaves ⟨Aᵢ, ·⟩ − cᵢ in `step`, and last ⟨B, ·⟩."""
        clear(self.step)
        add_scaled(part(self.step, 0, len(self.cost)), -1.0, self.cost)
        for b in range(len(self.table)):
            for k in range(self.table[b, _COUNT]):
                self.step[self.column(b, k)] += inner(self.matrix(b, k), self.block(kind, b))

    def measure(self) -> tuple[Lanes, Lanes, Lanes]:
        """The mean of the products of S's and Z's eigenvalues, the error, and the bound."""
        gap, order, error, size = lanes(0.0), 0, lanes(0.0), len(self.cost)
        for b in range(len(self.table)):
            residual = self.block(_RESIDUAL, b)
            clear(residual)
            self.add_combination(residual, b, self.x)
            add_scaled(residual, -1.0, self.block(_S, b))
            gap += inner(self.block(_S, b), self.block(_Z, b))
            order += len(residual) * (not self.table[b, _IS_EQUALITY])
            error = larger(error, inner(residual, residual) / (1.0 + inner(self.block(_S, b), self.block(_S, b))))
        self.dual_residuals(_Z)
        mean, allowed = lanes(0.0), lanes(0.0)
        for k in range(size):
            mean += abs(self.x[k]) / size
        for k in range(size):
            allowed += abs(self.step[k]) * _REACH * (abs(self.x[k]) + mean)
        objective, bound = inner(self.cost, part(self.x, 0, size)), -self.step[size] - allowed
        share = larger(gap, abs(objective - bound) / _REACH) / larger(abs(objective), _LEAST_OBJECTIVE)
        return gap / order, larger(share, sqrt(error)) + 0.0 * bound, bound

    def factor(self, mu: Lanes) -> None:
        """The Schur matrix is the Gram matrix of all L⁻¹·Aᵢ·R, for S = L·Lᴴ and Z = R·Rᴴ, so it stays definite."""
        schur = self.schur
        clear(schur)
        for b in range(len(self.table)):
            root, right, count = self.block(_ROOT, b), self.spare(0, b), self.table[b, _COUNT] - 1
            if self.table[b, _IS_EQUALITY]:
                root[0, 0], right[0, 0], self.block(_RIGHT, b)[0, 0] = (
                    1.0 / sqrt(_SOFTNESS * smaller(larger(mu, _LEAST_MU), 1.0)),
                    1.0,
                    1.0,
                )
            else:
                copy(root, self.block(_S, b))
                copy(right, self.block(_Z, b))
                copy(self.block(_RIGHT, b), right)
                linalg.cholesky(root)
                linalg.cholesky(right)
                _as_triangle(right)
            scaled = as_complex(self.scaled, (count, len(root), len(root)))
            for k in range(count):
                product(scaled[k], self.matrix(b, k), right)
                linalg.solve_lower(root, scaled[k])
            _add_gram(
                schur,
                shaped(self.scaled, (count, 2 * len(flat(root)))),
                part(self.columns, self.table[b, _FIRST_COLUMN], count),
            )
        for k in range(len(schur)):
            schur[k, k] += _RIDGE * schur[k, k] + TINY
        linalg.cholesky(schur)

    def divide(self, matrix: View, b: int) -> None:
        """By S, from the left."""
        linalg.solve_lower(self.block(_ROOT, b), matrix)
        linalg.solve_upper(self.block(_ROOT, b), matrix)

    def find_step(self, aim: Lanes, corrects: bool) -> None:
        """Towards S·Z = aim·I. It corrects for the product of the last steps."""
        for b in range(len(self.table)):
            target, half = self.block(_TARGET, b), self.spare(0, b)
            product(target, self.block(_RESIDUAL, b), self.block(_RIGHT, b))
            if corrects and not self.table[b, _IS_EQUALITY]:
                product(half, self.block(_S_STEP, b), self.block(_Z_STEP, b))
                add_scaled(target, lanes(1.0), half)
                linalg.add_identity(target, -aim)
            self.divide(target, b)
            scale(target, -1.0)
            if self.table[b, _IS_EQUALITY]:
                target[0, 0] += self.block(_Z, b)[0, 0]
            copy(self.block(_S_STEP, b), self.block(_RESIDUAL, b))
        clear(self.move)
        for _ in range(1 + _REFINEMENTS * corrects):
            self.meet_dual_equations()
        for b in range(len(self.table)):
            copy(self.block(_Z_STEP, b), self.block(_TARGET, b))
            add_scaled(self.block(_Z_STEP, b), -1.0, self.block(_Z, b))
            scale(self.block(_S_STEP, b), 1.0 - self.table[b, _IS_EQUALITY])

    def meet_dual_equations(self) -> None:
        """Adds to the steps of x and S, so that the target for Z has ⟨Aᵢ, Z⟩ = cᵢ."""
        self.dual_residuals(_TARGET)
        self.step[len(self.cost)], right = 0.0, shaped(self.step, (len(self.cost), 1))
        linalg.solve_lower(self.schur, right)
        linalg.solve_upper(self.schur, right)
        add_scaled(self.move, lanes(1.0), self.step)
        for b in range(len(self.table)):
            change, half = self.spare(0, b), self.spare(1, b)
            clear(change)
            self.add_combination(change, b, self.step)
            add_scaled(self.block(_S_STEP, b), lanes(1.0), change)
            product(half, change, self.block(_RIGHT, b))
            self.divide(half, b)
            add_scaled(self.block(_TARGET, b), -1.0, half)
            _hermitian_part(self.block(_TARGET, b))

    def longest(self, kind: int, share: Lanes) -> Lanes:
        """Up to 1, and up to this share of the way to the cones' boundary."""
        fall = share
        for b in range(len(self.table)):
            if self.table[b, _IS_EQUALITY]:
                continue
            root, half, whole = self.spare(0, b), self.spare(1, b), self.spare(2, b)
            copy(root, self.block(kind, b))
            copy(half, self.block(kind + _S_STEP, b))
            linalg.cholesky(root)
            linalg.solve_lower(root, half)
            for i in range(len(half)):
                for j in range(len(half)):
                    whole[i, j] = conj(half[j, i])
            linalg.solve_lower(root, whole)
            linalg.eigh(whole, half)
            for i in range(len(whole)):
                fall = larger(fall, -whole[i, i].real)
        return share / fall

    def advance(self, mu: Lanes) -> None:
        self.factor(mu)
        self.find_step(lanes(0.0), False)
        length = smaller(self.longest(_S, lanes(1.0)), self.longest(_Z, lanes(1.0)))
        self.find_step(larger((1.0 - length) * (1.0 - length), 1e-3) * mu, True)
        primal, dual = self.longest(_S, 0.9 + 0.09 * length), self.longest(_Z, 0.9 + 0.09 * length)
        add_scaled(self.x, primal, self.move)
        add_scaled(self.blocks[_S], primal, self.blocks[_S_STEP])
        add_scaled(self.blocks[_Z], dual, self.blocks[_Z_STEP])

    def write(self, answer: Answer, mask: Any, mu: Lanes, bound: Lanes) -> None:
        """In the given units. A block that has room gets no multiplier at all."""
        rows, columns, size = self.row_scales[0], self.column_scales[0], len(self.cost)
        x, duals, unit = (
            as_lanes(answer.x, size),
            as_lanes(answer.duals, len(answer.duals)),
            1.0 / (rows[len(rows) - 1] * rows[len(rows) - 1]),
        )
        for k in range(size):
            x[k] = where(mask, self.x[k] * columns[k] / columns[size], x[k])
        bounds = as_lanes(answer.bound, 1)
        bounds[0] = where(mask, bound * unit / columns[size], bounds[0])
        for b in range(len(self.table)):
            found, own = self.block(_Z, b), part(rows, self.table[b, _FIRST_ROW], self.table[b, _SIZE])
            out = as_complex(part(duals, self.table[b, _FIRST_DUAL], 2 * len(flat(found))), found.shape)
            kept = where(inner(found, found) > mu * (not self.table[b, _IS_EQUALITY]), unit, 0.0)
            for i in range(len(own)):
                for j in range(len(own)):
                    out[i, j] = where(mask, found[i, j] * (own[i] * own[j] * kept), out[i, j])

    def solve(self, task: Task, answer: Answer) -> None:
        """The answer is each lane's iterate with the least error."""
        copy(self.matrices, as_lanes(task.matrices, len(self.matrices)))
        copy(self.cost, as_lanes(task.cost, len(self.cost)))
        self.fit_scales()
        self.apply_scales()
        clear(self.x)
        clear(self.blocks)
        self.x[len(self.cost)], least, idle = 1.0, lanes(math.inf), lanes(0.0)
        for b in range(len(self.table)):
            for kind in (_S, _Z):
                linalg.add_identity(self.block(kind, b), lanes(_START * (not self.table[b, _IS_EQUALITY])))
        for _ in range(_MOST_STEPS):
            mu, error, bound = self.measure()
            is_better = (error < least) & (idle < _PATIENCE) & (least > _TOLERANCE)
            self.write(answer, is_better, mu, bound)
            least = where(is_better, error, least)
            idle = where(is_better, 0.0, where((least < _LARGEST_ERROR) | ~(error < math.inf), idle + 1.0, idle))
            if not any_lane((idle < _PATIENCE) & (least > _TOLERANCE)):
                break
            self.advance(mu)
        scale(self.x, math.nan)
        self.write(answer, ~(least < _LARGEST_ERROR), lanes(math.nan), lanes(math.nan))
