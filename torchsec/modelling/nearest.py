"""The nearest feasible point as a statement of its own, which the default search solves and differentiates."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import collected_warnings
from torchsec.core.linalg import abs2, safe_divide
from torchsec.core.status import Status
from torchsec.core.tree import detach, put, rows_of, take, with_types_of
from torchsec.modelling.convex_search import ProvingSearch
from torchsec.modelling.restating import as_stated, restated, subclass
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.variable import Axis

_GIVEN = "point_to_approach_"
# The point's error is about the root of this.
_TOL = 1e-12


@cache
def _approaching(kind: Any, axes: tuple[tuple[str, tuple[Axis, ...]], ...]) -> type:
    """Its objective is 1 plus the squared distance, with each variable in units of its given norm."""

    def objective(self: Any, x: Any) -> Tensor:
        pairs = ((getattr(x, name), getattr(self, _GIVEN + name)) for name, _ in axes)
        return sum((abs2(a - b).sum() * safe_divide(torch.ones(()), abs2(b).sum()) for a, b in pairs), torch.ones(()))

    return subclass(
        kind,
        {_GIVEN + name: own for name, own in axes},
        objective=objective,
        constraints=lambda self, x: as_stated(self, kind).constraints(x),
        minimise=True,
        sufficient_ranks=lambda _: {},
    )


def _around(problem: Any, solution: Any) -> Any:
    kind = _approaching(problem.__class__, tuple((name, x.axes) for name, x in problem.variables.items()))
    return restated(problem, kind, {_GIVEN + name: x for name, x in solution._asdict().items()})


def nearest(problem: Any, solution: Any) -> Any:
    """A local search finds it. Where that fails, a second begins at the default solver's answer, if it has one."""
    search, near = ProgramSearch(tol=_TOL, sees_whole_batch=False), _around(problem, solution)

    def keep(rows: Tensor, outcome: Any) -> Tensor:
        nonlocal solution
        found = rows_of(is_found := outcome.status <= Status.STALLED)
        solution = put(solution, rows[found], with_types_of(solution, take(outcome.solution, found)))
        return is_found

    with collected_warnings():
        rows = torch.arange(len(problem), device=problem.device)
        rows = rows[~keep(rows, search.resumed(finishes=False).run(near, detach(solution)))]
        if len(rows):
            rows = rows[keep(rows, ProvingSearch(sees_whole_batch=False).run(problem[rows], None))]
        if len(rows):
            keep(rows, search.run(near[rows], take(detach(solution), rows)))
    return solution
