"""Convex statements, with their bounds, against CVXPY with Clarabel. Exits with 1 if one is not proven."""

import sys
import warnings

import cvxpy as cp
import numpy as np
import torch
from held_out import CONVEX
from threadpoolctl import threadpool_limits
from timing import SEED, fastest, row, shown, warm_up

import torchsec as ts

BATCH, INSTANCES = 256, 8


def clarabel_seconds(name: str, problem: ts.Problem) -> tuple[float, float]:
    """Clarabel's own time, and CVXPY's whole."""
    objective, constraints = CONVEX[name].in_cvxpy(**{k: x.numpy() for k, x in problem.field_tensors().items()})
    program = cp.Problem((cp.Minimize if problem.minimise else cp.Maximize)(objective), constraints)
    whole = fastest(lambda: program.solve("CLARABEL"), most=1)[0]
    return program.solver_stats.solve_time, whole


def main() -> int:
    torch.set_num_threads(1)
    is_met = True
    row("statement", "alone", "in a batch", "largest gap", "Clarabel", "CVXPY")
    for name, case in CONVEX.items():
        warm_up(problem := case.problem(BATCH, SEED))
        seconds, result = fastest(lambda x=problem: ts.solve(x), most=2)
        alone = np.mean([fastest(lambda x=problem[k]: ts.solve(x), most=2)[0] for k in range(INSTANCES)])
        peers, gap = (
            np.mean([clarabel_seconds(name, problem[k]) for k in range(INSTANCES)], 0),
            result.gap / result.value.abs(),
        )
        is_infeasible = result.status == ts.Status.INFEASIBLE
        row(name, shown(alone), shown(seconds / BATCH), f"{gap[~is_infeasible].max():.0e}", *map(shown, peers))
        is_met &= bool(((result.status == ts.Status.CONVERGED) & (gap < 2e-5) | is_infeasible).all())
    return int(not is_met)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        sys.exit(main())
