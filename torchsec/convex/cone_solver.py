"""First solutions of cone programs, by Moreau, Clarabel and SCS. An instance without one comes back as NaN."""

from functools import cache
from typing import Any

import clarabel
import numpy as np
import scipy.sparse
import scs

from torchsec.convex.cone_program import ConeProgram, Solution
from torchsec.convex.cones import Array, Cones
from torchsec.core.deadline import check_deadline

_QUICK_STEPS, _POLISHING_STEPS, _MOST_STEPS = 700, 300, 20_000
# The default steps end so far from the central path that the solution is a thousand times less exact than the gap.
_TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12) | {"max_step_fraction": 0.8}
# At its default regularisation of 1e-8, Clarabel breaks down on a degenerate program with only four digits found.
_SEMIDEFINITE = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10) | {
    "static_regularization_constant": 1e-6
}


@cache
def _moreau() -> Any:
    """The module, or None where it is not installed, as on Windows."""
    try:
        import moreau
    except ImportError:
        return None
    return moreau


def _by_moreau(program: ConeProgram) -> Solution:
    """All instances in one call. Their blocks share one pattern of entries."""
    moreau, cones, (count, size), rows = _moreau(), program.cones, program.cost.shape, program.limit.shape[1]
    pattern = []
    for matrix, height in ((program.quadratic, size), (program.matrix, rows)):
        pattern += [matrix.indptr[: height + 1], matrix.indices[: matrix.indptr[height]]]
    kinds = moreau.Cones(
        num_zero_cones=cones.zero,
        num_nonneg_cones=cones.nonnegative,
        so_cone_dims=cones.second_order,
        num_exp_cones=cones.exponential,
        power_alphas=cones.power,
    )
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=count, ipm_settings=moreau.IPMSettings(**_TIGHT))
    solver = moreau.CompiledSolver(size, rows, *pattern, kinds, settings)
    solver.setup(program.quadratic.data.reshape(count, -1), program.matrix.data.reshape(count, -1))
    found = solver.solve(program.cost, program.limit)
    refuted = np.array(["Infeasible" in status.name for status in solver.info.status])[:, None]
    return Solution(*(np.where(refuted, np.nan, part) for part in (found.x, found.z, found.s)))


def _row_order(cones: Cones, count: int) -> Array:
    """Clarabel lists a matrix's lower triangle by rows, and SCS by columns."""
    order = np.arange(count)
    for kind, size, rows in cones.groups():
        if kind == "semidefinite":
            places = np.zeros((size, size), int)
            places[np.triu_indices(size)] = np.arange(rows.shape[1])
            order[rows] = rows[:, places.T[np.tril_indices(size)]]
    return order


def run_clarabel(one: ConeProgram) -> tuple[Any, Solution]:
    """Its own report, and its last point."""
    cones, limit = one.cones, one.limit[0]
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += [*map(clarabel.SecondOrderConeT, cones.second_order), *map(clarabel.PSDTriangleConeT, cones.semidefinite)]
    kinds += [clarabel.ExponentialConeT()] * cones.exponential + [*map(clarabel.PowerConeT, cones.power)]
    settings, order = clarabel.DefaultSettings(), _row_order(cones, len(limit))
    settings.verbose, settings.max_threads, settings.chordal_decomposition_enable = False, 1, False
    for name, value in (_SEMIDEFINITE if cones.semidefinite else _TIGHT).items():
        setattr(settings, name, value)
    quadratic, matrix = scipy.sparse.triu(one.quadratic, format="csc"), one.matrix[order].tocsc()
    found = clarabel.DefaultSolver(quadratic, one.cost[0], matrix, limit[order], kinds, settings).solve()
    back = order.argsort()
    return found, Solution(np.array([found.x]), np.array([found.z])[:, back], np.array([found.s])[:, back])


def _by_clarabel(one: ConeProgram) -> dict[str, Array] | None:
    found, solution = run_clarabel(one)
    # Clarabel often gives up on our tolerance at a point that is good enough to refine.
    gap = abs(found.obj_val - found.obj_val_dual) / (1 + abs(found.obj_val))
    if "Infeasible" in str(found.status) or not (found.r_prim < 1e-6 and found.r_dual < 1e-6 and gap < 1e-4):
        return None
    return {name: part[0] for name, part in solution._asdict().items()}


def _by_scs(one: ConeProgram, steps: int, rough: bool = False, **start: Array) -> dict[str, Array] | None:
    data = {"P": scipy.sparse.triu(one.quadratic, format="csc"), "A": one.matrix.tocsc()}
    data |= {"b": one.limit[0], "c": one.cost[0]}
    cones = dict(zip(("z", "l", "q", "s", "ep", "p"), one.cones, strict=True))
    found = scs.SCS(data, cones, eps_abs=1e-10, eps_rel=1e-10, max_iters=steps, verbose=False).solve(
        bool(start), **start
    )
    status = found["info"]["status_val"]
    return found if status == scs.SOLVED or (rough and status == scs.SOLVED_INACCURATE) else None


def _solve_one(one: ConeProgram) -> dict[str, Array] | None:
    if not one.cones.semidefinite:
        return _by_clarabel(one)
    # SCS is the faster and more exact on a well scaled semidefinite program, but crawls or fails on others.
    if found := _by_scs(one, _QUICK_STEPS):
        return found
    if start := _by_clarabel(one):
        return _by_scs(one, _POLISHING_STEPS, False, **start) or start
    return _by_scs(one, _MOST_STEPS, rough=True)


def solve_each(program: ConeProgram) -> Solution:
    solution = Solution(*(np.full_like(part, np.nan) for part in (program.cost, program.limit, program.limit)))
    for row in range(len(program.cost)):
        check_deadline()
        if found := _solve_one(program.take([row])):
            for part, name in zip(solution, Solution._fields, strict=True):
                part[row] = found[name]
    return solution


def solve_together(program: ConeProgram) -> Solution:
    """Moreau is several times as fast on a batch, but is given no semidefinite cones."""
    if _moreau() is None or program.cones.semidefinite or not program.limit.size:
        return solve_each(program)
    return _by_moreau(program)
