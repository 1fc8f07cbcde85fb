"""Bounds on a cone program's optimum from dual points that are checked here, so that no solver's tolerance counts."""

import math

import numpy as np

from torchsec.convex.cone_program import ConeProgram, Solution
from torchsec.convex.cone_scaling import fit_scaling
from torchsec.convex.cone_solver import run_clarabel
from torchsec.convex.cones import Array
from torchsec.core.deadline import check_deadline

# A dual point's residual is allowed for at all points up to so many times the solution's size. A proof that nothing is
# feasible has no solution, and covers the second multiple of the scaled data's size.
_REACH, _REACH_OF_REFUTATION = 10.0, 1e6
_ROUNDING = 1e-13
# Newton's method has found the solution if it leaves no larger a residual.
_REFINED = 1e-11


def _dual_value(program: ConeProgram, y: Array, reach: Array | float) -> Array:
    """By weak duality, a value [B] below the linear cost of each feasible point whose entries are within the reach."""
    y = y + program.cones.project(-y)[0]
    residuals, worth = program.cost + (program.matrix.T @ y.ravel()).reshape(program.cost.shape), program.limit * y
    return np.asarray(-(worth + _ROUNDING * abs(worth)).sum(1) - (abs(residuals) * reach).sum(1))


def dual_bound(program: ConeProgram, solution: Solution) -> Array:
    """[B]. It holds however rough the solution is, and is NaN without one."""
    sizes, is_solved = abs(solution.x), np.isfinite(solution.y).all(1)
    found = _dual_value(program, np.nan_to_num(solution.y), _REACH * (sizes + sizes.mean(1, keepdims=True)))
    return np.where(is_solved, found, math.nan)


def _certified(one: ConeProgram) -> tuple[Solution, float]:
    """The multipliers are refined, so that those of slack cones are zero. The bound is from the rough ones too."""
    found, rough = run_clarabel(one)
    if "Infeasible" in str(found.status) or not np.isfinite(np.concatenate(rough, 1)).all():
        is_refuted = _dual_value(one._replace(cost=0 * one.cost), np.nan_to_num(rough.y), _REACH_OF_REFUTATION) > 0
        return Solution(*(x * math.nan for x in rough)), math.inf if is_refuted else -math.inf
    refined, error = one.refined(rough)
    bound = np.fmax(dual_bound(one, rough), dual_bound(one, refined)).item()
    return refined if error < _REFINED else refined._replace(x=rough.x), bound


def solve_certified(program: ConeProgram, is_wanted: Array) -> tuple[Solution, Array]:
    """Each instance by itself, scaled. Its bound is infinite where Farkas's lemma shows that nothing is feasible."""
    solution = Solution(*(np.full_like(part, math.nan) for part in (program.cost, program.limit, program.limit)))
    bounds = np.full(len(program.cost), -math.inf)
    for row in np.flatnonzero(is_wanted):
        check_deadline()
        if (scaling := fit_scaling(one := program.take([row]))) is None:
            continue
        found, bound = _certified(scaled := scaling.program(one))
        if np.isfinite(found.x).all() and (closer := scaling.zoomed(scaled, found)):
            scaling, (found, bound) = closer, _certified(closer.program(one))
        bounds[row] = bound / scaling.objective
        for kept, part in zip(solution, scaling.unscaled(found), strict=True):
            kept[row] = part
    return solution, bounds
