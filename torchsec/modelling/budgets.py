"""The constraints that scaling the variables down can meet exactly, such as a total or a per-antenna power.

Such a *budget* is a ceiling in which no channel has a part, and what it limits grows as the square of the amplitudes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import shrinkage
from torchsec.core.linalg import safe_sqrt
from torchsec.core.tree import spread
from torchsec.modelling.graph import Graph, sources_of
from torchsec.modelling.recording import in_double
from torchsec.modelling.statement import VARIABLE, Traced, examples, run_batch, tracing
from torchsec.modelling.variables import Variable

# A power is known by following these factors exactly. They are far apart, so that no threshold lies beyond both.
_TEST_SHARES = (1e-9, 0.37, 1e9)


class Budget(NamedTuple):
    number: int  # among the constraints
    sides: Graph
    # For each variable in it: the entry of the budget that each of its entries counts towards, or −1 for none.
    owners: dict[str, Tensor]
    # Whether some of its entries limit the same part of a variable. All parts are then scaled alike.
    overlaps: bool


def _scaled(variable: Variable, x: Tensor, share: Tensor) -> Tensor:
    """With this share of its power."""
    return x * spread(share if variable.is_power else safe_sqrt(share), x)


def _as_budget(number: int, sides: Graph, inputs: Mapping[str, Tensor], scaled: dict[str, Variable]) -> Budget | None:
    def used(shares: Mapping[str, Tensor]) -> Tensor:
        changed = {VARIABLE + name: _scaled(scaled[name], inputs[VARIABLE + name], x) for name, x in shares.items()}
        return sides.run({**inputs, **changed})[0]

    ones = {name: torch.ones(x.scaled_shape, dtype=torch.float64) for name, x in scaled.items()}
    plain = used(ones)
    for share in _TEST_SHARES:
        if not torch.allclose(used({name: share * x for name, x in ones.items()}), share * plain, 1e-9, 0.0):
            return None
    with torch.enable_grad():
        loads, places = used({name: x.requires_grad_() for name, x in ones.items()}), torch.arange(len(plain)).double()
        # Each part's slopes, weighted by the entry's place and by its square, tell whether it has just one entry.
        moments = [torch.autograd.grad(loads @ places**k, list(ones.values()), retain_graph=True) for k in range(3)]
    owners, overlaps = {}, False
    for name, total, first, second in zip(ones, *moments, strict=True):
        owners[name] = (first / total).round().where(total != 0, -1).long()
        overlaps |= bool(((second / total - (first / total) ** 2).abs() > 1e-6).any())
    return Budget(number, sides, owners, overlaps)


def _find(traced: Traced, problem: Any) -> list[Budget]:
    graph, senses, found = traced.statement.graph, traced.statement.layout.senses, []
    channels = {name for name, field in problem.fields.items() if field.kind == "channel"}
    variables = {name: x.resolved(problem) for name, x in problem.free_variables().items() if x.can_shrink}
    inputs = examples(problem, ()) | {name: in_double(x.detach()) for name, x in traced.captured.items()}
    for number, (used, limit) in enumerate(zip(graph.outputs[1::2], graph.outputs[2::2], strict=True)):
        scaled = {name: x for name, x in variables.items() if VARIABLE + name in sources_of(used)}
        is_fixed = not any(name.startswith(VARIABLE) for name in sources_of(limit))
        if senses[number] > 0 and scaled and is_fixed and not sources_of(used) & channels:
            found.append(_as_budget(number, graph.giving([used, limit]), inputs, scaled))
    # Meeting each antenna's budget first leaves the others more of the total.
    return sorted(filter(None, found), key=lambda x: -x.sides.outputs[0].shape.numel())


def budgets_of(traced: Traced, problem: Any) -> list[Budget]:
    key = "budgets", repr(problem.free_variables()), problem.device
    if key not in traced.statement.derived:
        with tracing(problem.device):
            traced.statement.derived[key] = _find(traced, problem)
    return traced.statement.derived[key]


def has_only_budgets(traced: Traced, problem: Any) -> bool:
    return len(budgets_of(traced, problem)) == len(traced.statement.layout.names)


def shares_within(budget: Budget, used: Tensor, limit: Tensor) -> dict[str, Tensor]:
    """The share of its power that each part of each variable may keep. The sides' last axis is the budget's entries."""
    shares = shrinkage(used, limit)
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
