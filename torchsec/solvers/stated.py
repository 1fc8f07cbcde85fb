"""What the solvers of statements share: the option `hold`, and the warning that names a missed constraint."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from torchsec.core.errors import InputError, SearchWarning, warn
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.status import Status
from torchsec.core.transforms import uncompiled
from torchsec.modelling import Program
from torchsec.modelling.statement import traced_once
from torchsec.solvers.base import Classical, option, with_options

HOLD = "for a `Program`, variables to keep fixed, each at an array, a number or `random`."
_UNNAMED_MISS = "the last point misses a limit of zero in that constraint's own small units, or leaves a variable's set"


def held_values(name: str, values: Any) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{name}: expected a mapping like {{'reflection': 0}}, got {values!r:.60}")
    return dict(values)


def warn_of_misses(result: Result) -> Result:
    refuted = 0 if result.bound is None else int((result.status == Status.INFEASIBLE).sum())
    if result.constraints is not None and (refuted or (result.status == Status.NOT_FOUND).any()):
        causes = "; ".join(result.missed()) or _UNNAMED_MISS
        proof = f". It is proven that there is none for {refuted:,} of them" * bool(refuted)
        warn(f"no feasible solution was found: {causes}{proof}", SearchWarning)
    return result


def with_known_bound(problem: Problem, result: Result) -> Result:
    is_unknown = result.bound is not None and (result.bound == math.inf * (-1 if problem.minimise else 1)).all()
    return dataclasses.replace(result, bound=None) if is_unknown else result


@with_options
class Holding(Classical):
    """A solver of statements that can keep variables fixed."""

    hold: Mapping[str, Any] | None = option(HOLD, held_values)

    def posed(self, problem: Problem) -> Problem:
        return problem.holding(**self.hold) if self.hold and isinstance(problem, Program) else problem

    @uncompiled
    @traced_once()
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        """As `Solver.forward`, with a warning that names the constraints which a program misses."""
        return with_known_bound(problem, warn_of_misses(super().forward(self.posed(problem), init, progress=progress)))
