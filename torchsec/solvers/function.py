"""A solver from any function of a problem, such as a user's own baseline."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import RepairWarning, warn
from torchsec.core.linalg import abs2, safe_divide
from torchsec.core.method import Outcome
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.solver import Solver
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import select, with_types_of

# Two values of one solution may differ by this share, in single precision.
_SAME_VALUE = 1e-4


class FunctionSolver(Solver):
    """The function returns a solution, or the `Result` of some solver."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        seen = problem.as_seen()
        answer = self.function(seen) if init is None else self.function(seen, init)
        if not isinstance(answer, Result):
            return super().forward(*problem.with_solution(answer, "the model's output"), progress=progress)
        return _judged(problem, answer) if seen is problem else _revalued(problem, answer)

    def is_plain_torch(self) -> bool:
        return True

    def prepared_start(self, problem: Problem, start: Any) -> Any:
        projected = problem._project(start)
        with torch.no_grad():
            violation = problem._violation(start)
            if (is_missed := ~(violation <= FEASIBILITY_TOLERANCE)).any():
                warn(_repair_text(problem, start, projected, violation, is_missed), RepairWarning)
        return select(is_missed, projected, with_types_of(projected, start))

    def run(self, problem: Problem, start: Any) -> Outcome:
        return Outcome(start)


def _repair_text(problem: Problem, given: Any, projected: Any, violation: Tensor, is_missed: Tensor) -> str:
    def length(parts: Any) -> Tensor:
        return torch.cat([abs2(x).reshape(len(x), -1) for x in parts], 1).sum(1).sqrt()[is_missed]

    move = safe_divide(length(map(torch.sub, projected, given)), length(given).maximum(length(projected)))
    before, after = (problem._value(x)[is_missed].nanmean() for x in (given, projected))
    return (
        f"solver: its design is infeasible in {int(is_missed.sum()):,} of {len(is_missed):,} instances, with a "
        f"relative violation of up to {violation[is_missed].max():.3g}. Those were projected, which moved them by up "
        f"to {move.max():.3g} of their size and their mean value from {before:.4g} to {after:.4g}"
    )


def _revalued(problem: Problem, result: Result) -> Result:
    """A solution that was not found has no value."""
    value = problem.value(result.solution).where(result.value.isfinite(), result.value)
    return replace(result, value=value, bound=None)


def _judged(problem: Problem, result: Result) -> Result:
    """It may come from another problem, as that of a baseline which ignores the eavesdropper does."""
    judged = _revalued(problem, result)
    with torch.no_grad():
        is_other = result.value.isfinite() & ~judged.value.isclose(result.value.to(judged.value), _SAME_VALUE, 0.0)
        is_violated = (result.status <= Status.STALLED) & (problem.violation(result.solution) > FEASIBILITY_TOLERANCE)
    if not (is_other | is_violated).any():
        return result
    status = result.status.where(~is_other | (result.status != Status.CONVERGED), Status.FEASIBLE)
    return replace(judged, status=status.where(~is_violated, Status.VIOLATED), constraints=None)
