"""The constraints that scaling the variables down can meet exactly, such as a total or a per-antenna power.

Such a *budget* is a ceiling in which no channel has a part, and what it limits grows as the square of the amplitudes.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import shrinkage
from torchsec.core.linalg import safe_sqrt
from torchsec.core.tree import spread
from torchsec.modelling.analysis import Analysis, chart_graphs, field_ranges
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import Graph, Value, sources_of
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.statement import Traced, TracedProblem, run_batch
from torchsec.modelling.variable import Variable


class Budget(NamedTuple):
    number: int  # among the constraints
    sides: Graph
    # For each variable in it: the entry of the budget that each of its entries counts towards, or −1 for none.
    owners: dict[str, Tensor]
    # Whether some of its entries limit the same part of a variable. All parts are then scaled alike.
    overlaps: bool
    # Whether it is zero only where all the parts that count towards it are, unlike a null or a difference.
    is_definite: bool


class Ceilings(NamedTuple):
    budgets: list[Budget]
    # The pairs of a constraint's number and a variable that must be zero as a whole where that one limit is.
    totals: set[tuple[int, str]]


def _scaled(variable: Variable, x: Tensor, share: Tensor) -> Tensor:
    """With this share of its power."""
    return x * spread(share if variable.is_power else safe_sqrt(share), x)


def is_written_as_zero(limit: Value | Tensor) -> bool:
    return isinstance(limit, Tensor) and bool((limit == 0).any())


def _fixed_ceilings(statement: TracedProblem, problem: Any) -> Iterator[tuple[int, Any, Any]]:
    """The number and the sides of each ceiling whose limit no variable moves, and in which no channel has a part."""
    channels = {name for name, field in problem.fields.items() if field.kind == "channel"}
    for number, (used, limit) in enumerate(zip(*(statement.graph.outputs[k::2] for k in (1, 2)), strict=True)):
        is_fixed = not any(name.startswith(VARIABLE) for name in sources_of(limit))
        is_ceiling = statement.layout.senses[number] > 0 and number not in dict(statement.layout.relations)
        if is_ceiling and is_fixed and not sources_of(used) & channels:
            yield number, used, limit


def analysed(graph: Graph, side: Any, problem: Any, names: Collection[str]) -> tuple[Analysis, dict[str, Variable]]:
    """A constraint's side, as a function of those of these variables that it has."""
    variables = {x: problem.variables[x].resolved(problem) for x in names if VARIABLE + x in sources_of(side)}
    decoders = chart_graphs(variables, lambda x, z: x.from_factor(x.factor(z)))
    return Analysis(graph.giving([side]), decoders, field_ranges(problem), decoders), variables


def _is_a_power(analysis: Analysis, scaled: dict[str, Variable]) -> bool:
    degrees = analysis.degrees({VARIABLE + name: x.chart_degree for name, x in scaled.items()}).homogeneous
    return bool(scaled) and bool(((degrees == 2) | analysis.is_zero)[analysis.outputs[0].ravel()].all())


def as_budget(number: int, sides: Graph, analysis: Analysis, scaled: dict[str, Variable]) -> Budget:
    used = analysis.outputs[0].ravel()
    (first, last), vanishes = analysis.dependents(used), analysis.must_vanish(used)
    parts = {name: analysis.inputs[VARIABLE + name].reshape(*x.scaled_shape, -1) for name, x in scaled.items()}
    owners = {name: last[x].max(-1) for name, x in parts.items()}
    overlaps = any((first[x].min(-1) < owners[name]).any() for name, x in parts.items())
    is_definite = not overlaps and all((vanishes[x].all(-1) | (owners[name] < 0)).all() for name, x in parts.items())
    tensors = {name: torch.tensor(np.minimum(x, 0) if overlaps else x) for name, x in owners.items()}
    return Budget(number, sides, tensors, overlaps, is_definite)


@cached(
    lambda traced, problem: (traced.statement, repr(problem.free_variables()), problem.device, *problem.fields.items())
)
def ceilings_of(traced: Traced, problem: Any) -> Ceilings:
    graph, found = traced.statement.graph, Ceilings([], set())
    with tracing(problem.device):
        for number, used, limit in _fixed_ceilings(traced.statement, problem):
            analysis, variables = analysed(graph, used, problem, problem.free_variables())
            scaled = {name: x for name, x in variables.items() if problem.variables[name].can_shrink}
            sides = graph.giving([used, limit])
            budget = as_budget(number, sides, analysis, scaled) if _is_a_power(analysis, scaled) else None
            if is_budget := budget is not None and (budget.is_definite or not is_written_as_zero(limit)):
                found.budgets.append(budget)
            if used.shape.numel() == 1 and (is_budget or not is_written_as_zero(limit)):
                vanishes = analysis.must_vanish(analysis.outputs[0].ravel())
                found.totals.update((number, x) for x in variables if vanishes[analysis.inputs[VARIABLE + x]].all())
    # Meeting each antenna's budget first leaves the others more of the total.
    found.budgets.sort(key=lambda x: -x.sides.outputs[0].shape.numel())
    return found


def budgets_of(traced: Traced, problem: Any) -> list[Budget]:
    return ceilings_of(traced, problem).budgets


def totals_of(traced: Traced, problem: Any) -> set[tuple[int, str]]:
    return ceilings_of(traced, problem).totals


def has_only_budgets(traced: Traced, problem: Any) -> bool:
    return len(budgets_of(traced, problem)) == len(traced.statement.layout.names)


def shares_within(budget: Budget, used: Tensor, limit: Tensor) -> dict[str, Tensor]:
    """The share of its power that each part of each variable may keep. The sides' last axis is the budget's entries."""
    shares = shrinkage(used, limit) if budget.is_definite else shrinkage(used, limit).masked_fill(limit == 0, 1.0)
    shares = shares.amin(-1, keepdim=True).expand_as(shares) if budget.overlaps else shares
    shares = torch.nn.functional.pad(shares, (0, 1), value=1.0)
    return {name: shares[..., owners] for name, owners in budget.owners.items()}


def within_budgets(traced: Traced, problem: Any, solution: Any) -> Any:
    """Scaled down just enough to meet each budget in turn."""
    for budget in budgets_of(traced, problem):
        sides = run_batch(budget.sides.run, problem.graph_inputs(solution._asdict()), traced.captured)
        shares = shares_within(budget, *sides).items()
        solution = solution._replace(**{k: _scaled(problem.variables[k], getattr(solution, k), x) for k, x in shares})
    return solution
