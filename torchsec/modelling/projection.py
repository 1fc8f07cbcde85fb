"""A feasible point near a given one, with its gradient.

A few Gauss-Newton steps on the violated constraints serve most points, and autograd follows them. Any other gets the
nearest feasible point, which costs more, and above all so does its gradient.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.convex.nonnegative_qp import nonnegative_qp
from torchsec.core.linalg import abs2, add_diagonal, matvec
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import all_finite, needs_gradient, put, rows_of, take
from torchsec.modelling.nearest import nearest
from torchsec.modelling.statement import Traced

_TOLERANCE, _MOST_STEPS = 1e-10, 10
# A step changes no variable by more than this share of its size.
_LONGEST = 0.6
# So many of the worst constraints get rows of their own. The others share one.
_MOST_ROWS = 24


def restored(traced: Traced, problem: Any, solution: Any) -> Any:
    """For a solution whose parts lie in their own sets. Where no feasible point is found, it stays as it is."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return restored(traced, problem.map_fields(lambda _, x: x.clone()), take(solution, _all(problem)))
    with torch.no_grad():
        stepped = _stepped(traced, problem, solution)
        is_met = (problem.functions(traced, stepped)[1] <= FEASIBILITY_TOLERANCE / 10).all(1)
    met, missed = rows_of(is_met), rows_of(~is_met & all_finite(solution))
    stepped = take(stepped, met)
    # Steps that lead nowhere are kept out of the graph.
    if len(met) and _needs_gradient(traced, problem, solution):
        stepped = _stepped(traced, problem[met], take(solution, met))
    found = put(solution, met, stepped)
    return put(found, missed, nearest(problem[missed], take(solution, missed))) if len(missed) else found


def _needs_gradient(traced: Traced, problem: Any, solution: Any) -> bool:
    return needs_gradient((*problem.field_tensors().values(), *traced.captured.values(), solution))


def _stepped(traced: Traced, problem: Any, solution: Any) -> Any:
    rows = _all(problem)
    for _ in range(_MOST_STEPS):
        with torch.no_grad():
            excess = problem[rows].functions(traced, take(solution, rows))[1]
        rows = rows[rows_of((excess > _TOLERANCE).any(1) & excess.isfinite().all(1))]
        if not len(rows):
            break
        moved, is_moving = _step(traced, problem[rows], take(solution, rows))
        solution, rows = put(solution, rows, moved), rows[rows_of(is_moving)]
    return solution


def _all(problem: Any) -> Tensor:
    return torch.arange(len(problem), device=problem.device)


def _step(traced: Traced, problem: Any, solution: Any) -> tuple[Any, Tensor]:
    variables = {name: x.resolved(problem) for name, x in problem.free_variables().items()}
    widths = [math.prod(x.step_shape) for x in variables.values()]
    keeps_graph = _needs_gradient(traced, problem, solution)

    def moved(move: Tensor) -> Any:
        pieces = zip(variables.items(), move.split(widths, 1), strict=True)
        return solution._replace(
            **{k: x.retract(getattr(solution, k), p.view(len(p), *x.step_shape)) for (k, x), p in pieces}
        )

    with torch.enable_grad():
        still = torch.zeros(len(problem), sum(widths), dtype=torch.float64, device=problem.device, requires_grad=True)
        excess = problem.functions(traced, moved(still))[1]
        # In its root, a budget is linear in the amplitudes. A constraint that only just holds must not be broken.
        violations = 2 * ((1 + excess.clamp(min=-1e-3)).sqrt() - 1)
        violations = violations.sort(dim=1, descending=True, stable=True)[0]
        count = min(int((violations > -1e-6).sum(1).max()), _MOST_ROWS)
        rest = violations[:, count:].relu().square().sum(1, keepdim=True)
        residual = torch.cat(
            [violations[:, :count] * (violations[:, :count] > -1e-6), rest / (rest + 1e-300).sqrt()], 1
        )
        if not residual.requires_grad:
            return solution, torch.zeros_like(excess[:, 0], dtype=torch.bool)
        options: dict[str, Any] = {"retain_graph": True, "create_graph": keeps_graph, "materialize_grads": True}
        jacobian = torch.stack([torch.autograd.grad(row.sum(), still, **options)[0] for row in residual.unbind(1)], 1)
    residual, jacobian = (
        residual.relu() if keeps_graph else residual.detach().relu(),
        jacobian.nan_to_num(0.0, 0.0, 0.0),
    )
    products = jacobian @ jacobian.mT
    damping = 1e-9 * abs2(jacobian).sum(2) + 1e-100
    # As equations, two constraints with nearly one normal could be met only by a huge step.
    move = -matvec(jacobian.mT, nonnegative_qp(add_diagonal(products, damping), residual * (abs2(jacobian).sum(2) > 0)))
    length = (abs2(move).sum(1, keepdim=True) + 1e-300).sqrt()
    # A budget that is exceeded many times over can be met in one step, as long as that stops short of zero.
    longest = torch.where(residual[:, :1] > 20, 0.9, _LONGEST)
    return moved(move * (longest / length).clamp(max=1)), length[:, 0].detach() > 1e-14
