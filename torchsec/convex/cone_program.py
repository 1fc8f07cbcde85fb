"""A batch of cone programs, and their optimality conditions, which check, refine and differentiate a solution.

    minimise ½ xᵀP x + qᵀx  subject to  A x + s = b,  s in the cone

With v = s − y for the multipliers y, and Π the projection onto the cone, a solution is a root of

    F(x, v) = (P x + q + Aᵀ(Π v − v),  A x + Π v − b).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from torchsec.convex.cones import Array, Cones

_NEWTON_STEPS = 12
# Rounding leaves about this much in the residual of data of size 1.
_EXACT = 1e-13
# Multipliers and auxiliary variables are often not unique. This ridge picks one of them.
_RIDGE = 1e-11
_REFINEMENTS = 3


class Solution(NamedTuple):
    x: Array  # [B, n]
    y: Array  # [B, m]
    s: Array  # [B, m]


class _Residual(NamedTuple):
    point: Solution
    values: Array  # F, [B, n + m]
    slope: Any  # the derivative of Π
    error: Array  # [B]


def _largest(*arrays: Array) -> Array:
    return abs(np.concatenate(arrays, 1)).max(1, initial=0.0)


class ConeProgram(NamedTuple):
    """P [B·n, B·n] and A [B·m, B·n] are sparse, with a diagonal block for each instance."""

    quadratic: Any
    cost: Array  # q, [B, n]
    matrix: Any
    limit: Array  # b, [B, m]
    cones: Cones

    def take(self, rows: Any) -> "ConeProgram":
        if len(rows) == len(self.cost):
            return self
        columns, lines = (np.arange(x.size).reshape(x.shape)[rows].ravel() for x in (self.cost, self.limit))
        quadratic, matrix = self.quadratic[columns][:, columns], self.matrix[lines][:, columns]
        return ConeProgram(quadratic, self.cost[rows], matrix, self.limit[rows], self.cones)

    def _residual(self, x: Array, v: Array) -> _Residual:
        s, slope = self.cones.project(v)
        curved, priced = ((m @ u.ravel()).reshape(x.shape) for m, u in ((self.quadratic, x), (self.matrix.T, s - v)))
        dual, primal = curved + self.cost + priced, (self.matrix @ x.ravel()).reshape(v.shape) + s - self.limit
        # Row by row, so that one loose limit does not excuse the others. The sizes of x and y earn no allowance, or
        # the iterates of an unbounded program would pass.
        error = _largest(dual / (1 + _largest(self.cost))[:, None], primal / (1 + abs(self.limit) + abs(s)))
        return _Residual(
            Solution(x, s - v, s), np.concatenate([dual, primal], 1), slope, np.nan_to_num(error, nan=np.inf)
        )

    def _jacobian(self, slope: Any, ridge: Array) -> Any:
        """∂F/∂(x, v), as if x and y each paid a proximal term of weight `ridge` [B]."""
        on_x, on_y = (scipy.sparse.diags_array(np.repeat(ridge, x.shape[1])) for x in (self.cost, self.limit))
        outside = scipy.sparse.eye_array(slope.shape[0]) - slope
        blocks = [[self.quadratic + on_x, -(self.matrix.T @ outside)], [self.matrix, slope + on_y @ outside]]
        return scipy.sparse.block_array(blocks, format="csc")

    def _stacked(self, vectors: Array) -> Array:
        return np.concatenate([part.ravel() for part in np.split(vectors, [self.cost.shape[1]], 1)])

    def _split(self, stacked: Array) -> tuple[Array, Array]:
        return stacked[: self.cost.size].reshape(self.cost.shape), stacked[self.cost.size :].reshape(self.limit.shape)

    def refined(self, solution: Solution, steps: int = _NEWTON_STEPS) -> tuple[Solution, Array]:
        """The solution after Newton's method on F, and its relative error [B], which is infinite for NaN."""
        found = np.isfinite(np.concatenate(solution, 1)).all(1)
        x, v = (np.where(found[:, None], part, 0.0) for part in (solution.x, solution.s - solution.y))
        best, error = Solution(*map(np.copy, solution)), np.full(len(x), np.inf)
        rows, program, idle = np.arange(len(x)), self, np.where(found, 0, 2)
        for step in range(steps + 1):
            residual = program._residual(x, v)
            better = (residual.error < error[rows]) & found[rows]
            # A step may lose while it finds the right face of the cone, so one setback is allowed.
            idle = np.where(better & (residual.error < error[rows] / 2), 0, idle + 1)
            error[rows[better]] = residual.error[better]
            for kept, part in zip(best, residual.point, strict=True):
                kept[rows[better]] = part[better]
            going = np.flatnonzero((error[rows] > _EXACT) & (idle < 2) & (residual.error < 1e3))
            if step == steps or not len(going):
                break
            if len(going) < len(rows):
                rows, program, x, v, idle = rows[going], program.take(going), x[going], v[going], idle[going]
                residual = program._residual(x, v)
            factor = splu(program._jacobian(residual.slope, np.clip(residual.error / 10, _RIDGE, 1e-5)))
            in_x, in_v = program._split(factor.solve(-program._stacked(residual.values)))
            x, v = np.nan_to_num(x + in_x), np.nan_to_num(v + in_v)
        return best, error

    def adjoint(self, solution: Solution, in_x: Array, in_y: Array) -> tuple[Array, Array, Array]:
        """From a loss's gradients in x and y: its gradients in q and b, and the share [B] that they leave unexplained.

        That share is zero unless the loss changes along a set of optimal solutions, where it has no derivative.
        """
        slope = self.cones.project(solution.s - solution.y)[1]
        wanted = np.concatenate([in_x.ravel(), slope @ in_y.ravel() - in_y.ravel()])
        exact, ridged = (self._jacobian(slope, np.full(len(in_x), ridge)) for ridge in (0.0, _RIDGE))
        factor, answer = splu(ridged), np.zeros_like(wanted)
        for _ in range(_REFINEMENTS):
            answer += factor.solve(wanted - exact.T @ answer, "T")
        # Each refinement adds the same multiple of any flat direction, so one more tells how much to take off.
        answer -= _REFINEMENTS * factor.solve(wanted - exact.T @ answer, "T")
        unexplained, size = (_largest(*self._split(vector)) for vector in (wanted - exact.T @ answer, wanted))
        in_cost, in_limit = self._split(answer)
        return -in_cost, in_limit, unexplained / np.maximum(size, 1e-300)
