"""Solving a statement with its discrete variables held at given choices."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.first_order import without_gradient
from torchsec.core.method import Outcome
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import detach, tree_map
from torchsec.modelling import relations
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.optimality import allowance
from torchsec.modelling.statement import Traced, by_statement, trace

_INFEASIBLE = 1e200
_NO_GRADIENT = "this solver is not differentiated. Give its design to the default solver as `init`, which is"


def discrete_variables(problem: Any) -> dict[str, Any]:
    resolved = {name: x.resolved(problem) for name, x in problem.free_variables().items()}
    return {name: x for name, x in resolved.items() if x.levels}


def solved_at(search: Any, problem: Any, choice: dict[str, Tensor], start: Any = None) -> Outcome:
    """For a flat batch. Where nothing is left to search for, the value is its own bound."""
    if len(choice) < len(problem.free_variables()):
        outcome: Outcome = search.run(problem.holding(**choice), start and start._replace(**choice))
        return outcome
    return by_statement(evaluated, problem, problem.solution_type(**problem.held(), **choice))


def evaluated(traced: Traced, problem: Any, solution: Any) -> Outcome:
    formulation = Formulation.of(traced.statement, problem)
    solution = solution._make(map(problem.typed, problem.variables, solution))
    value, y = problem._value(solution), formulation.encode(problem, detach(solution)._asdict())
    used, limit = detach(problem.sides(traced, solution))
    is_feasible = (formulation.constraints.relative_excess(used, limit) <= FEASIBILITY_TOLERANCE).all(1)
    status = torch.where(is_feasible & ~value.isnan(), Status.CONVERGED, Status.INFEASIBLE)
    weights = y.new_zeros(len(y), formulation.kink_count)
    report = relations.report(
        formulation,
        traced,
        problem,
        Optimum(y, value, used, limit, 0 * used.nan_to_num(0, 0, 0), weights, y, status, status, status),
    )
    bound = value.detach().masked_fill(status != Status.CONVERGED, math.inf if problem.minimise else -math.inf)
    return Outcome(solution, status, 0 * status, bound, inner_iterations=0 * status, value=value, constraints=report)


def judged(problem: Any, solution: Any) -> Outcome:
    """A design that no search has priced, so that its multipliers are NaN."""
    found: Any = by_statement(evaluated, problem, solution)
    report, status = found.constraints, torch.where(found.status == Status.CONVERGED, Status.FEASIBLE, Status.NOT_FOUND)
    stated = tuple((name, slack, math.nan * x) for name, slack, x in report.stated)
    report = report._replace(multipliers=math.nan * report.multipliers, stated=stated)
    return Outcome(found.solution, status, found.iterations, value=found.value, constraints=report)


def without_gradients(problem: Any, outcome: Outcome, stated: Any = None) -> Outcome:
    """For a baseline that is not differentiated. Its value at a fixed design would have a wrong gradient.

    `stated` is the inner problem of a wrapper.
    """
    value = problem._value(outcome.solution)
    # A budget moves the design, though the objective does not have it.
    given = *problem.field_tensors().values(), *trace(problem if stated is None else stated).captured.values()
    source = sum((x.sum().real for x in given if x.requires_grad), value.sum())
    solution, value = tree_map(lambda x: without_gradient(x, source, _NO_GRADIENT), (outcome.solution, value))
    return outcome._replace(solution=solution, value=value)


def merits(problem: Any, outcome: Any) -> Tensor:
    """The losses. An infeasible design comes after all others, by how much it misses."""
    report = outcome.constraints
    misses = (-report.slack() / report.limit.abs().where(report.limit != 0, 1.0)).relu().sum(1).nan_to_num(math.inf)
    return losses(problem, outcome).minimum(_INFEASIBLE * (1 + misses))


def losses(problem: Any, outcome: Any) -> Tensor:
    """Infinite where it is not feasible."""
    found = outcome.value.detach() * (1 if problem.minimise else -1)
    return found.where((outcome.status <= Status.STALLED) & ~found.isnan(), math.inf)


def with_bound(problem: Any, outcome: Any, bound: Tensor | None, tol: float) -> Outcome:
    """For an outcome at one choice, and a bound over all choices. Only that can make it `CONVERGED`."""
    loss, status = (
        losses(problem, outcome),
        outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE),
    )
    status = status.masked_fill(status == Status.INFEASIBLE, Status.NOT_FOUND)
    if bound is None:
        bound = torch.full_like(loss, -math.inf if problem.minimise else math.inf)
    least = bound if problem.minimise else -bound
    status = status.masked_fill((loss < math.inf) & (loss - least <= allowance(tol) * loss.abs()), Status.CONVERGED)
    status = status.masked_fill((least == math.inf) & (loss == math.inf), Status.INFEASIBLE)
    return outcome._replace(status=status, bound=bound)
