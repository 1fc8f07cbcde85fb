"""The test for `CONVERGED`, for a method that has no multipliers to offer."""

from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import collected_warnings
from torchsec.core.origin import is_ours
from torchsec.core.status import Status
from torchsec.core.tree import detach, rows_of, take, tree_map
from torchsec.modelling.acceptance import exceeds_zero_limit
from torchsec.modelling.diagnosis import without_ceiling
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.optimality import allowance
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import trace

# Such methods stop on a step's gain or length, and end about as near to an optimum as a search with this tolerance.
_LEAST_TOL = 1e-5
# An optimum of zero is measured against its change when the solution shrinks by the first share. It counts as zero if
# it is below the search's gain, or below the second share of that change.
_SHRINKING, _ROUNDING = 0.03, 1e-9


def confirmed(problem: Any, solution: Any, status: Tensor, tol: float, is_finished: bool) -> Tensor:
    """A claim stands if the local search from its solution gains little, and ends at a point that passes the test.

    With `is_finished`, a statement in which a variable runs away is refused, whatever the status.
    """
    is_claimed = status == Status.CONVERGED
    may_run_away = is_finished and not is_ours(type(problem)) and _has_no_ceiling(problem)
    rows = rows_of(status <= Status.STALLED if may_run_away else is_claimed)
    if not len(rows) or any(x.resolved(problem).levels for x in problem.free_variables().values()):
        return status
    with torch.no_grad(), collected_warnings():
        part, given = problem[rows].map_fields(lambda _, x: x.detach()), take(detach(solution), rows)
        value, optimum = part._value(given), ProgramSearch(sees_whole_batch=may_run_away).run(part, given)
        assert optimum.value is not None and optimum.status is not None and optimum.constraints is not None
        change = (part._value(tree_map(lambda x: (1 - _SHRINKING) * x, given)) - value).abs().nan_to_num(0.0, 0.0)
        gain, size = (optimum.value - value).abs(), optimum.value.abs()
        is_zero = size <= gain.fmax(_ROUNDING * change)
        is_near = gain <= allowance(max(tol, _LEAST_TOL)) * size.fmax(change * is_zero)
        earned = optimum.status.where(is_near & (optimum.status <= Status.FEASIBLE), Status.STALLED)
        # A search that ends just past a limit of zero may owe its gain to that, so it shows nothing either way.
        is_past = exceeds_zero_limit(optimum.constraints.used, optimum.constraints.limit).any(1)
        earned = earned.masked_fill(is_past & (earned == Status.STALLED), Status.FEASIBLE)
    return status.index_copy(0, rows, earned).where(is_claimed, status)


def _has_no_ceiling(problem: Any) -> bool:
    return bool(without_ceiling(Formulation.of(trace(problem).statement, problem), problem))
