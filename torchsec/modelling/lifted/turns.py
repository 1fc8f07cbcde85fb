"""Which variables can be lifted together. Those that multiply each other take turns."""

from collections.abc import Collection
from typing import Any

import numpy as np

from torchsec.modelling.caching import cached
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.lifted.form import LiftedForm
from torchsec.modelling.lifted.parsing import NotLiftable, analysis_of, degrees
from torchsec.modelling.statement import trace


def form_of(problem: Any, gates: tuple[str, ...] = ()) -> LiftedForm:
    return LiftedForm.of(Formulation.of(trace(problem).statement, problem), problem, gates)


@cached(lambda problem, gates=(): (Formulation.of(trace(problem).statement, problem), problem.minimise, gates))
def obstacle(problem: Any, gates: tuple[str, ...] = ()) -> NotLiftable | None:
    try:
        form_of(problem, gates)
    except NotLiftable as error:
        return NotLiftable(str(error))
    return None


def with_only(problem: Any, names: Collection[str], solution: Any = None) -> Any:
    """With the other variables held: at this solution, or anywhere if only the statement is asked about."""
    others = [x for x in problem.free_variables() if x not in names]
    return (
        problem.holding(**{x: 1.0 if solution is None else getattr(solution, x) for x in others}) if others else problem
    )


def multiply(problem: Any, names: Collection[str]) -> bool:
    """Whether they have a product that none of them has alone, and that is not linear in the lifted variables."""
    analysis, variables = analysis_of(Formulation.of(trace(problem).statement, problem), problem), problem.variables

    def degree(own: Collection[str]) -> float:
        weights = {
            VARIABLE + x: 1 if variables[x].is_complex or (degrees(analysis, [x]) == 2).any() else 2 for x in own
        }
        found = analysis.degrees(weights).polynomial
        return float(found.max(initial=2, where=np.isfinite(found)))

    return degree(names) > max(degree([x]) for x in names)


@cached(lambda problem: (Formulation.of(trace(problem).statement, problem), problem.minimise))
def turns_of(problem: Any) -> list[tuple[list[str], NotLiftable | None]]:
    """Each group of variables, and what keeps it from being lifted. The beams come first."""
    variables, groups = problem.free_variables(), list[list[str]]()
    for name in sorted(variables, key=lambda x: (not variables[x].is_convex, not variables[x].is_complex)):
        fits = (x for x in groups if not multiply(problem, [*x, name]) and not obstacle(with_only(problem, [*x, name])))
        if (group := next(fits, None)) is None:
            groups.append([name])
        else:
            group.append(name)
    return [(x, obstacle(with_only(problem, x))) for x in groups]
