"""The path-following method of `convex/quadratic.py`, compiled. Each part of d is padded to whole lanes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.convex import quadratic
from torchsec.convex.quadratic import MOST_STEPS, ON_AUXILIARIES, PATIENCE, TOLERANCE, Point, Quadratics
from torchsec.core.tree import detach, put, rows_of, take
from torchsec.kernels import batch
from torchsec.kernels.compiler import with_compiled_methods
from torchsec.kernels.linalg import EPS, scale
from torchsec.kernels.numbers import larger, smaller, sqrt
from torchsec.kernels.symmetric import (
    add_multiple,
    add_outer_products,
    dot,
    factorise,
    padded,
    solve_transposed,
    solve_triangular,
)
from torchsec.kernels.views import View, clear, copy, flat, new_reals, part, shaped

# An instance that ends with a larger error goes to torch, whose pivoting copes with dependent constraints.
_LARGEST_ERROR = 1e-9


class Answer(NamedTuple):
    d: View
    t: View
    multipliers: View
    slack: View
    error: View  # [1]


class Vectors(NamedTuple):
    """A point, or a move. The last two have an idle entry in front, for the first function."""

    d: View  # [C·s]
    t: View
    multipliers: View  # [m]
    slack: View


@with_compiled_methods
class Task(NamedTuple):
    """The convex step."""

    program: Quadratics

    def vectors(self, space: View) -> Vectors:
        count, parts, size, _ = self.program.hessians.shape
        d, t = new_reals(space, parts * padded(size)), new_reals(space, padded(self.program.on_auxiliaries.shape[1]))
        return Vectors(d, t, new_reals(space, count), new_reals(space, count))

    def allocate(self, space: View) -> "PathFollowing":
        (count, parts, size, _), directions = self.program.hessians.shape, len(self.program.directions)
        width, rows, auxiliaries = (
            padded(size),
            padded(count + directions),
            padded(self.program.on_auxiliaries.shape[1]),
        )
        return PathFollowing(
            self.program,
            self.vectors(space),
            self.vectors(space),
            self.vectors(space),
            new_reals(space, (count, parts * width)),
            new_reals(space, (directions, parts * width)),
            new_reals(space, (count, parts, width, width)),
            new_reals(space, (count, parts)),
            new_reals(space, (count, parts * width)),
            new_reals(space, parts * width),
            new_reals(space, (width, width)),
            new_reals(space, (parts, width + 1, width)),
            new_reals(space, (parts * width, rows)),
            new_reals(space, (2, rows + 1, rows)),
            new_reals(space, (auxiliaries + 1, rows)),
            new_reals(space, (2, auxiliaries + 1, auxiliaries)),
        )


@with_compiled_methods
class PathFollowing(NamedTuple):
    given: Quadratics
    point: Vectors
    move: Vectors
    # The Lagrangian's gradient; how far each product of a slack and its multiplier should fall; and each row's error.
    residual: Vectors
    gradients: View  # [m, C·s]
    directions: View  # [R, C·s]
    hessians: View  # [m, C, s, s]
    is_curved: View  # [m, C]
    slopes: View  # [m, C·s]
    spare: View  # [C·s]
    block: View  # [s, s]
    roots: View  # [C, s + 1, s]
    normals: View  # [C·s, m + R]
    # Each is a matrix and its factor: for the rows, and for t once those are eliminated.
    in_rows: View
    couplings: View  # [Y + 1, m + R], whose last row is the right side
    in_t: View

    def load(self) -> None:
        given, (count, parts, size, _), width = self.given, self.given.hessians.shape, len(self.block)
        for c in range(parts):
            for k in range(len(self.directions)):
                copy(part(self.directions[k], c * width, size), part(given.directions[k], c * size, size))
            for i in range(count):
                copy(part(self.gradients[i], c * width, size), part(given.gradients[i], c * size, size))
                for j in range(size):
                    self.is_curved[i, c] += given.hessians[i, c, j, j] != 0
                for j in range(size if self.is_curved[i, c] else 0):
                    copy(self.hessians[i, c, j], given.hessians[i, c, j])
        for i in range(1, count):
            self.point.slack[i] = larger(-given.constant[i], 0.1)
            self.point.multipliers[i] = 0.1 / self.point.slack[i]
        self.point.multipliers[0] = 1.0

    def halved_slopes(self, d: View) -> None:
        """Of the quadratic parts, in `slopes`."""
        (count, parts, size, _), width = self.given.hessians.shape, len(self.block)
        clear(self.slopes)
        for i in range(count):
            for c in range(parts):
                for j in range(size if self.is_curved[i, c] else 0):
                    add_multiple(part(self.slopes[i], c * width, width), d[c * width + j], self.hessians[i, c, j])
        for k in range(len(self.directions)):
            along = dot(self.directions[k], d)
            for i in range(count):
                if self.given.on_directions[i, k] != 0:
                    add_multiple(self.slopes[i], self.given.on_directions[i, k] * along, self.directions[k])

    def evaluate(self) -> float:
        """Returns the error."""
        given, point, residual = self.given, self.point, self.residual
        self.halved_slopes(point.d)
        clear(residual.d)
        clear(residual.t)
        add_multiple(residual.t, 2 * ON_AUXILIARIES, point.t)
        gap, size, primal, dual = 0.0, 0.0, 0.0, 0.0
        for i in range(len(point.slack)):
            value = given.constant[i] + point.slack[i] + dot(self.slopes[i], point.d) + dot(self.gradients[i], point.d)
            for k in range(given.on_auxiliaries.shape[1]):
                value += given.on_auxiliaries[i, k] * point.t[k]
                residual.t[k] += point.multipliers[i] * given.on_auxiliaries[i, k]
            add_multiple(self.slopes[i], 1.0, self.slopes[i])
            add_multiple(self.slopes[i], 1.0, self.gradients[i])
            add_multiple(residual.d, point.multipliers[i], self.slopes[i])
            residual.slack[i], residual.multipliers[i] = value if i else 0.0, point.slack[i] * point.multipliers[i]
            gap, size, primal = (
                gap + residual.multipliers[i],
                size + point.multipliers[i],
                primal + abs(residual.slack[i]),
            )
        for own in (residual.d, residual.t):
            for k in range(len(own)):
                dual = abs(own[k]) if not abs(own[k]) <= dual else dual
        return gap / size + primal / 10 + dual / size / 100

    def factor_parts(self) -> bool:
        """Of the Lagrangian's Hessian. The normals become the rows' slopes where that is the identity."""
        (count, parts, size, _), width, normals = self.given.hessians.shape, len(self.block), self.normals
        for k in range(len(self.directions)):
            weight = 0.0
            for i in range(count):
                weight += 2 * self.point.multipliers[i] * self.given.on_directions[i, k]
            for j in range(len(normals)):
                normals[j, count + k] = sqrt(weight) * self.directions[k, j]
        for i in range(1, count):
            for j in range(len(normals)):
                normals[j, i] = self.slopes[i, j]
        for c in range(parts):
            clear(self.block)
            for i in range(count):
                if self.is_curved[i, c]:
                    add_multiple(flat(self.block), 2 * self.point.multipliers[i], flat(self.hessians[i, c]))
            if not factorise(self.roots[c], self.block, size, 0.0, 1e-13):
                return False
            for j in range(size):
                for k in range(j):
                    add_multiple(normals[c * width + j], -self.roots[c, k, j], normals[c * width + k])
                scale(normals[c * width + j], self.roots[c, width, j])
        return True

    def factor(self) -> bool:
        if not self.factor_parts():
            return False
        (count, auxiliaries), rows = self.given.on_auxiliaries.shape, len(self.point.slack) + len(self.directions)
        matrix, inner = part(self.in_rows[0], 0, self.in_rows.shape[2]), part(self.in_t[0], 0, self.in_t.shape[2])
        clear(matrix)
        for j in range(len(self.spare)):
            self.spare[j] = 1.0
        add_outer_products(matrix, rows, self.normals, self.spare)
        for i in range(rows):
            matrix[i, i] += self.point.slack[i] / self.point.multipliers[i] if 0 < i < count else 1.0
        if not factorise(self.in_rows[1], matrix, rows, 0.0, 8 * EPS):
            return False
        clear(self.couplings)
        for k in range(auxiliaries):
            for i in range(1, count):
                self.couplings[k, i] = self.given.on_auxiliaries[i, k]
            solve_transposed(self.in_rows[1], rows, self.couplings[k])
            for j in range(k + 1):
                inner[j, k] = dot(self.couplings[j], self.couplings[k]) + 2 * ON_AUXILIARIES * (j == k)
        return factorise(self.in_t[1], inner, auxiliaries, 0.0, 8 * EPS)

    def find_move(self) -> None:
        (count, auxiliaries), rows = self.given.on_auxiliaries.shape, len(self.point.slack) + len(self.directions)
        point, move, residual, size = self.point, self.move, self.residual, self.given.hessians.shape[2]
        by_part, found = shaped(move.d, (len(self.roots), len(self.block))), self.couplings[len(self.couplings) - 1]
        copy(move.d, residual.d)
        for c in range(len(by_part)):
            solve_transposed(self.roots[c], size, by_part[c])
        clear(found)
        for i in range(1, count):
            found[i] = residual.slack[i] - residual.multipliers[i] / point.multipliers[i]
        for j in range(len(move.d)):
            add_multiple(found, -move.d[j], self.normals[j])
        solve_transposed(self.in_rows[1], rows, found)
        for k in range(auxiliaries):
            move.t[k] = -residual.t[k] - dot(self.couplings[k], found)
        solve_transposed(self.in_t[1], auxiliaries, move.t)
        solve_triangular(self.in_t[1], auxiliaries, move.t)
        for k in range(auxiliaries):
            add_multiple(found, move.t[k], self.couplings[k])
        solve_triangular(self.in_rows[1], rows, found)
        for j in range(len(move.d)):
            move.d[j] = -move.d[j] - dot(self.normals[j], found)
        for c in range(len(by_part)):
            solve_triangular(self.roots[c], size, by_part[c])
        for i in range(1, count):
            move.multipliers[i] = found[i]
            move.slack[i] = -(residual.multipliers[i] + point.slack[i] * found[i]) / point.multipliers[i]

    def longest(self, share: float) -> float:
        point, move, fall = self.point, self.move, share
        for i in range(1, len(point.slack)):
            fall = larger(fall, larger(-move.slack[i] / point.slack[i], -move.multipliers[i] / point.multipliers[i]))
        return share / fall

    def step(self) -> None:
        point, move, residual, count = self.point, self.move, self.residual, len(self.point.slack)
        self.find_move()
        length, aim = self.longest(1.0), 0.0
        self.halved_slopes(move.d)
        for i in range(1, count):
            aim += larger((1 - length) ** 2, 1e-4) * residual.multipliers[i] / (count - 1)
        for i in range(1, count):
            residual.slack[i] += smaller(dot(self.slopes[i], move.d) * length**2, 1.0)
            residual.multipliers[i] += length * move.slack[i] * move.multipliers[i] - aim
        self.find_move()
        length = self.longest(0.995)
        add_multiple(point.d, length, move.d)
        add_multiple(point.t, length, move.t)
        for i in range(1, count):
            point.slack[i] += length * move.slack[i]
            point.multipliers[i] += length * move.multipliers[i]

    def solve(self, task: Task, answer: Answer) -> None:
        """The answer is the iterate with the least error."""
        point, size, idle = self.point, self.given.hessians.shape[2], 0
        self.load()
        answer.error[0] = math.inf
        for steps in range(MOST_STEPS + 1):
            error = self.evaluate()
            idle = 0 if error < 0.99 * answer.error[0] else idle + 1
            if steps and error < answer.error[0]:
                answer.error[0] = error
                for c in range(len(self.roots)):
                    copy(part(answer.d, c * size, size), part(point.d, c * len(self.block), size))
                copy(answer.t, part(point.t, 0, len(answer.t)))
                copy(answer.multipliers, part(point.multipliers, 1, len(answer.slack)))
                copy(answer.slack, part(point.slack, 1, len(answer.slack)))
            if answer.error[0] <= TOLERANCE or idle >= PATIENCE or not self.factor():
                return
            self.step()


def minimise_compiled(program: Quadratics) -> Tensor:
    """As `minimise_natively`, for a program on the CPU."""
    fixed = detach(program)
    count, rows, size = fixed.gradients.shape
    answer = Answer(
        *(np.full((count, x), np.nan) for x in (size, fixed.on_auxiliaries.shape[2], rows - 1, rows - 1, 1))
    )
    batch.run(Task(Quadratics._make(np.require(x.numpy(), float, ["C", "W"]) for x in fixed)), answer, count)
    *parts, errors = map(torch.from_numpy, answer)
    point = Point(*parts)
    if len(failed := rows_of(errors[:, 0] > _LARGEST_ERROR)):
        point = put(point, failed, quadratic.follow_path(take(fixed, failed)))
    return quadratic.with_implicit_gradient(program, point)
