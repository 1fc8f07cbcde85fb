"""Solving and differentiating a batch of cone programs whose entries come from cvxpylayers."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torchsec.convex.certificates import dual_bound
from torchsec.convex.cone_program import ConeProgram, Solution
from torchsec.convex.cone_scaling import Scaling, badly_scaled, fit_scaling
from torchsec.convex.cone_solver import solve_each, solve_together
from torchsec.convex.cones import Array, Cones

# A solution with a larger relative residual is not returned.
_ACCEPTED = 1e-5
# Below this residual, no second solver is asked.
_ACCURATE = 1e-9
_ZOOMS = 2


class Pattern(NamedTuple):
    """Where a matrix's listed entries lie."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, compressed_columns: Any, otherwise: tuple[int, int]) -> "Pattern":
        if compressed_columns is None:
            return cls(np.zeros(0, int), np.zeros(0, int), otherwise)
        rows, ends, shape = compressed_columns
        return cls(np.asarray(rows), np.repeat(np.arange(shape[1]), np.diff(ends)), shape)

    def block_diagonal(self, entries: Array) -> Any:
        offsets, (height, width) = np.arange(len(entries))[:, None], self.shape
        places = (self.rows + height * offsets).ravel(), (self.columns + width * offsets).ravel()
        return scipy.sparse.csr_array((entries.ravel(), places), (len(entries) * height, len(entries) * width))


class _Group(NamedTuple):
    """Instances that are solved together. A rescaled one is alone, and its solution is in the scaled units."""

    rows: Array
    program: ConeProgram
    scaling: Scaling | None
    solution: Solution


def _accepted(solution: Solution, error: Array) -> Solution:
    """NaN where it is wrong. An entry within the error of zero becomes zero, which is then a fixed point of steps."""
    x = np.where(abs(solution.x) < np.clip(error, 1e-14, _ACCURATE)[:, None], 0.0, solution.x)
    return Solution(*(np.where(error[:, None] <= _ACCEPTED, part, np.nan) for part in (x, *solution[1:])))


def _solved_in(scaling: Scaling, given: ConeProgram, guess: Solution | None) -> tuple[ConeProgram, Solution, Array]:
    """The scaled program, its solution and the error. Wherever a first solution comes from, it is judged there."""
    program = scaling.program(given)
    best = program.refined(solve_each(program) if guess is None else scaling.scaled(guess))
    if best[1][0] > _ACCURATE:
        second = program.refined(scaling.scaled(solve_each(given)) if guess is None else solve_each(program))
        best = second if second[1][0] < best[1][0] else best
    return program, *best


class ConeBatch:
    """`quadratic` holds the entries of P, `cost` is q with a constant after it, and `affine` holds those of [−A, b].

    Unless the caller's data is `normalised`, each instance is scaled if need be, and every solution is refined.
    """

    def __init__(
        self, patterns: tuple[Pattern, Pattern], cones: Cones, quadratic: Array, cost: Array, affine: Array
    ) -> None:
        self.patterns, cost = patterns, cost[:, :-1]
        rows, columns, (height, _) = patterns[1]
        self.is_limit, limit = columns == cost.shape[1], np.zeros((len(cost), height))
        limit[:, rows[self.is_limit]] = affine[:, self.is_limit]
        matrix = Pattern(rows[~self.is_limit], columns[~self.is_limit], (height, cost.shape[1]))
        # An infinite limit binds nothing.
        entries = np.where(np.isposinf(limit)[:, matrix.rows], 0.0, -affine[:, ~self.is_limit])
        limit[np.isposinf(limit)] = 1.0
        self.program = ConeProgram(
            patterns[0].block_diagonal(quadratic), cost, matrix.block_diagonal(entries), limit, cones
        )
        self.finite = np.isfinite(np.concatenate([quadratic, cost, entries, limit], 1)).all(1)
        self.badly_scaled = badly_scaled(quadratic, cost, entries, limit)
        self.groups: list[_Group] = []

    def solve(self, normalised: bool, refined: bool = False) -> Solution:
        rescaled = self.badly_scaled & (not normalised)
        if len(rows := np.flatnonzero(self.finite & ~rescaled)):
            self._solve_as_given(rows, refined or not normalised)
        for row in np.flatnonzero(self.finite & rescaled):
            self._solve_scaled(np.array([row]))
        return self._gathered()

    def _solve_as_given(self, rows: Array, refined: bool) -> None:
        program, cones = self.program.take(rows), self.program.cones
        # Interior-point methods end within about 1e-4 of the solution on the cones that are not self-dual.
        is_rough = refined or (not cones.semidefinite and bool(cones.exponential or cones.power))
        first = solve_together(program)
        solution, error = program.refined(first) if is_rough else program.refined(first, 0)
        if len(again := np.flatnonzero(error > (_ACCURATE if is_rough and not cones.semidefinite else _ACCEPTED))):
            part = program.take(again)
            second = Solution(*(x[again] for x in first)) if cones.semidefinite else solve_each(part)
            second, new_error = part.refined(second)
            better = new_error < error[again]
            for kept, new in zip((*solution, error), (*second, new_error), strict=True):
                kept[again[better]] = new[better]
        self.groups.append(_Group(rows, program, None, _accepted(solution, error)))

    def _solve_scaled(self, rows: Array) -> None:
        given = self.program.take(rows)
        if (scaling := fit_scaling(given)) is None:
            return
        program, solution, error = _solved_in(scaling, given, None)
        # A loose limit or a negligible cost can mislead the fit, which the size of the solution then shows.
        for _ in range(_ZOOMS):
            if not np.isfinite(solution.x).all() or (closer := scaling.zoomed(program, solution)) is None:
                break
            again = _solved_in(closer, given, scaling.unscaled(solution))
            if again[2][0] > _ACCEPTED:
                break
            scaling, (program, solution, error) = closer, again
        self.groups.append(_Group(rows, program, scaling, _accepted(solution, error)))

    def _gathered(self) -> Solution:
        cost, limit = self.program.cost, self.program.limit
        whole = Solution(*(np.full_like(part, np.nan) for part in (cost, limit, limit)))
        for rows, _, scaling, solution in self.groups:
            for kept, part in zip(whole, scaling.unscaled(solution) if scaling else solution, strict=True):
                kept[rows] = part
        return whole

    def bounds(self) -> Array:
        """Below each instance's least cost, if that is linear. NaN where it was not solved."""
        found = np.full(len(self.finite), np.nan)
        for rows, program, scaling, solution in self.groups:
            found[rows] = dual_bound(program, solution) / (scaling.objective if scaling else 1.0)
        return found

    def gradients(self, in_x: Array, in_y: Array) -> tuple[Array, Array, Array, Array]:
        """The gradients in `quadratic`, `cost` and `affine`, and how far [B] each instance's are from exact."""
        in_cost, in_limit, doubt = np.zeros_like(in_x), np.zeros_like(in_y), np.zeros(len(in_x))
        x, y = np.zeros_like(in_x), np.zeros_like(in_y)
        wanted = np.asarray(in_x.any(1) | in_y.any(1))
        for rows, program, scaling, solution in self.groups:
            if not len(kept := np.flatnonzero(np.isfinite(solution.x).all(1) & wanted[rows])):
                continue
            rows, program = rows[kept], program.take(kept)
            solution, error = program.refined(Solution(*(part[kept] for part in solution)))
            if scaling is None:
                in_cost[rows], in_limit[rows], unexplained = program.adjoint(solution, in_x[rows], in_y[rows])
            else:
                upstream = in_x[rows] * scaling.columns, scaling.slack(in_y[rows]) / scaling.objective
                by_cost, by_limit, unexplained = program.adjoint(solution, *upstream)
                in_cost[rows], in_limit[rows] = scaling.objective * scaling.columns * by_cost, scaling.adjoint(by_limit)
                solution = scaling.unscaled(solution)
            x[rows], y[rows], doubt[rows] = solution.x, solution.y, np.maximum(unexplained, np.sqrt(error))
        (i, j, _), (rows, columns, _) = self.patterns
        in_quadratic = (in_cost[:, i] * x[:, j] + in_cost[:, j] * x[:, i]) / 2
        # With a last entry of 1 in x, b is one more column of −A.
        in_cost, x = np.pad(in_cost, ((0, 0), (0, 1))), np.pad(x, ((0, 0), (0, 1)), constant_values=1.0)
        return in_quadratic, in_cost, in_limit[:, rows] * x[:, columns] - y[:, rows] * in_cost[:, columns], doubt
