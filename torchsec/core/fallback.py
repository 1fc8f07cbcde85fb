"""Returning the start, where it is feasible and a solver has ended at something worse."""

from typing import Any

import torch
from torch import Tensor

from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach, select, spread, tree_map, with_gradient_of, with_types_of

# A smaller loss of value is rounding.
_ROUNDING = 1e-12


def no_worse_than(
    start: Any, problem: Problem, outcome: Outcome, value: Tensor, status: Tensor
) -> tuple[Outcome, Tensor, Tensor]:
    """The outcome, its value and its status.

    Within the tolerance on feasibility the two are one answer, which keeps the solver's status and gradient.
    """
    with torch.no_grad():
        given = problem._value(start)
        loss = ((value - given) if problem.minimise else (given - value)).where(status <= Status.STALLED, torch.inf)
        if (is_kept := loss > _ROUNDING * given.abs()).any():
            is_kept &= problem._violation(start) <= FEASIBILITY_TOLERANCE
        is_other = is_kept & (loss > FEASIBILITY_TOLERANCE * given.abs())
    if not is_kept.any():
        return outcome, value, status
    start = with_types_of(outcome.solution, start)
    found, exact = (outcome.solution, value), (start, problem._value(start))
    solution, value = select(is_other, exact, tree_map(with_gradient_of, select(is_kept, exact, found), found))
    report, prices = outcome.constraints, outcome.prices
    if report is not None:
        used, limit = select(is_kept, problem._sides(detach(solution)), (report.used, report.limit))
        report = report._replace(used=used, limit=limit, multipliers=_unknown(report.multipliers, is_other))
    outcome = outcome._replace(
        solution=solution, constraints=report, prices=tree_map(lambda x: _unknown(x, is_other), prices)
    )
    return outcome, value, status.masked_fill(is_other & (status != Status.MAX_STEPS), Status.STALLED)


def _unknown(x: Tensor, mask: Tensor) -> Tensor:
    return x.masked_fill(spread(mask, x), torch.nan)
