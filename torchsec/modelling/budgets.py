"""The constraints that scaling the variables down can meet exactly, such as a total or a per-antenna power.

Such a *budget* is a ceiling in which no channel has a part, and what it limits grows as the square of the amplitudes.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import shrinkage
from torchsec.core.linalg import safe_sqrt
from torchsec.core.tree import spread
from torchsec.modelling.graph import Graph, Value, sources_of
from torchsec.modelling.instance import VARIABLE, examples, tracing
from torchsec.modelling.precision import in_double
from torchsec.modelling.statement import Statement, Traced, run_batch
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
    # Whether a limit of zero leaves nothing to the parts that count towards it, unlike a null or a difference.
    silences: bool


def _scaled(variable: Variable, x: Tensor, share: Tensor) -> Tensor:
    """With this share of its power."""
    return x * spread(share if variable.is_power else safe_sqrt(share), x)


def _has_no_field(used: Value | Tensor) -> bool:
    """A field among the weights may hold zeros, which its example does not."""
    return all(name.startswith(VARIABLE) for name in sources_of(used))


def _is_definite(variable: Variable, name: str, owned: Tensor, sides: Graph, inputs: Mapping[str, Tensor]) -> bool:
    """Whether no direction within the owned parts escapes the sum, as all but one do that of |a·w|²."""
    x = inputs[VARIABLE + name]
    if variable.rank:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            (slope,) = torch.autograd.grad(sides.run({**inputs, VARIABLE + name: x})[0].sum(), x)
        values = torch.linalg.eigvalsh(slope + slope.mH)[owned]
        return bool((values[:, 0] > 1e-9 * values[:, -1]).all())
    turned = {**inputs, VARIABLE + name: x if variable.is_power else _turned(x)}
    return torch.allclose(sides.run(turned)[0], sides.run(inputs)[0], 1e-9, 0.0)


def _turned(x: Tensor) -> Tensor:
    """With other phases or signs."""
    turns = torch.arange(2, x.numel() + 2, dtype=torch.float64).square().view(x.shape)
    return x * (torch.exp(1j * turns) if x.is_complex() else turns.cos().sign())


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
        is_counted = (total != 0) | (first != 0) | (second != 0)
        owners[name] = (first / total).round().where(is_counted, -1)
        overlaps |= bool((is_counted & ~((second / total - (first / total) ** 2).abs() <= 1e-6)).any())
    owners = {name: (x * 0 if overlaps else x).nan_to_num(0.0).where(x != -1, -1).long() for name, x in owners.items()}
    # A maximum has a slope in only one of its parts, but needs all of them scaled.
    if not torch.allclose(used({name: 1 - (x >= 0).double() for name, x in owners.items()}), 0 * plain):
        owners, overlaps = {name: 0 * x for name, x in owners.items()}, True
    is_sum = not overlaps and all((total >= 0).all() for total in moments[0]) and _has_no_field(sides.outputs[0])
    silences = is_sum and all(_is_definite(x, name, owners[name] >= 0, sides, inputs) for name, x in scaled.items())
    return Budget(number, sides, owners, overlaps, silences)


def is_written_as_zero(limit: Value | Tensor) -> bool:
    return isinstance(limit, Tensor) and bool((limit == 0).any())


def _is_total(sides: Graph, inputs: Mapping[str, Tensor], name: str) -> bool:
    """Whether this one number is zero just where the variable is, as a norm is, and a sum or a level in dB is not."""
    if (
        sides.outputs[0].shape.numel() != 1
        or not _has_no_field(sides.outputs[0])
        or is_written_as_zero(sides.outputs[1])
    ):
        return False
    silent = {key: 0 * x if key.startswith(VARIABLE) else x for key, x in inputs.items()}
    with torch.enable_grad():
        x = inputs[VARIABLE + name].clone().requires_grad_()
        used = sides.run(silent | {VARIABLE + name: x})[0].sum()
        if not used.requires_grad or not ((x.conj() * torch.autograd.grad(used, x)[0]).real > 0).all():
            return False
    turned = sides.run(silent | {VARIABLE + name: _turned(x.detach())})[0]
    return bool(sides.run(silent)[0] == 0) and torch.allclose(turned, used.detach(), 1e-9, 0.0)


def _fixed_ceilings(statement: Statement, problem: Any) -> Iterator[tuple[int, Any, Any]]:
    """The number and the sides of each ceiling whose limit no variable moves, and in which no channel has a part."""
    channels = {name for name, field in problem.fields.items() if field.kind == "channel"}
    for number, (used, limit) in enumerate(zip(*(statement.graph.outputs[k::2] for k in (1, 2)), strict=True)):
        is_fixed = not any(name.startswith(VARIABLE) for name in sources_of(limit))
        if statement.layout.senses[number] > 0 and is_fixed and not sources_of(used) & channels:
            yield number, used, limit


def _example_inputs(traced: Traced, problem: Any) -> dict[str, Tensor]:
    return examples(problem, ()) | {name: in_double(x.detach()) for name, x in traced.captured.items()}


def _find(traced: Traced, problem: Any) -> list[Budget]:
    statement, found = traced.statement, []
    variables = {name: x.resolved(problem) for name, x in problem.free_variables().items() if x.can_shrink}
    inputs = _example_inputs(traced, problem)
    for number, used, limit in _fixed_ceilings(statement, problem):
        scaled = {name: x for name, x in variables.items() if VARIABLE + name in sources_of(used)}
        if not scaled or (budget := _as_budget(number, statement.graph.giving([used, limit]), inputs, scaled)) is None:
            continue
        if budget.silences or not is_written_as_zero(limit):
            found.append(budget)
    # Meeting each antenna's budget first leaves the others more of the total.
    return sorted(found, key=lambda x: -x.sides.outputs[0].shape.numel())


def budgets_of(traced: Traced, problem: Any) -> list[Budget]:
    key = "budgets", repr(problem.free_variables()), problem.device
    if key not in traced.statement.derived:
        with tracing(problem.device):
            traced.statement.derived[key] = _find(traced, problem)
    return traced.statement.derived[key]


def has_only_budgets(traced: Traced, problem: Any) -> bool:
    return len(budgets_of(traced, problem)) == len(traced.statement.layout.names)


def totals_of(traced: Traced, problem: Any) -> set[tuple[int, str]]:
    """The pairs of a constraint's number and a variable that must be zero as a whole where that limit is."""
    statement, found = traced.statement, set[tuple[int, str]]()
    with tracing(problem.device):
        inputs = _example_inputs(traced, problem)
        for number, used, limit in _fixed_ceilings(statement, problem):
            names = (name for name in problem.free_variables() if VARIABLE + name in sources_of(used))
            found |= {(number, x) for x in names if _is_total(statement.graph.giving([used, limit]), inputs, x)}
    for budget in budgets_of(traced, problem):
        if budget.silences and budget.sides.outputs[0].shape.numel() == 1:
            found |= {(budget.number, name) for name, owners in budget.owners.items() if (owners == 0).all()}
    return found


def shares_within(budget: Budget, used: Tensor, limit: Tensor) -> dict[str, Tensor]:
    """The share of its power that each part of each variable may keep. The sides' last axis is the budget's entries."""
    shares = shrinkage(used, limit) if budget.silences else shrinkage(used, limit).masked_fill(limit == 0, 1.0)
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
