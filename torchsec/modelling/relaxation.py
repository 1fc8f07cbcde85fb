"""A statement whose selections may lie anywhere between 0 and 1, with the sums that their counts fix."""

from functools import cache
from typing import Any

from torchsec.modelling.equality import equal
from torchsec.modelling.restating import as_stated, restated, subclass
from torchsec.modelling.variables import Real


@cache
def _with_counts(kind: Any, counts: tuple[tuple[str, int], ...]) -> type:
    def constraints(self: Any, x: Any) -> Any:
        stated = as_stated(self, kind).constraints(x) or {}
        return {**stated, **{f"count of {name}": equal(getattr(x, name).sum(-1), count) for name, count in counts}}

    return subclass(
        kind,
        {},
        objective=lambda self, x: as_stated(self, kind).objective(x),
        constraints=constraints,
        starts=kind.starts,
    )


def relaxed(problem: Any) -> Any:
    """For instances that share their counts."""
    selections = {name: x.resolved(problem) for name, x in problem.free_variables().items() if x.is_selection}
    counts = tuple((name, x.count) for name, x in selections.items() if x.count is not None)
    changed = restated(problem, _with_counts(problem.__class__, counts), {})
    changed.variables = {**problem.variables, **{name: Real(*x.axes, low=0, high=1) for name, x in selections.items()}}
    return changed
