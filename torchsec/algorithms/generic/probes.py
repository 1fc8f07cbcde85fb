"""Finding what in a problem's own functions would mislead a search that follows their gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsec.core.derivatives import value_and_gradient
from torchsec.core.problem import Problem
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.core.tree import select

# After this many halvings, only a jump is left of a change in a function of size 1.
_HALVINGS, _JUMP = 36, 1e-5
_DIFFERENCE = 1e-6


def _is_zero(value: Any) -> bool:
    if isinstance(value, Tensor):
        return not value.requires_grad and not value.any()
    return isinstance(value, int | float) and value == 0


class WithoutPositiveParts(TorchFunctionMode):
    """Within it, max(x, 0) is x, so that a rate below zero keeps its slope. `found` says whether there was one."""

    found = False

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, name = options or {}, getattr(function, "__name__", "")
        given = [x for x in (*arguments, *options.values()) if x is not None and not isinstance(x, bool)]
        is_floor = name in ("clamp", "clip", "clamp_min") and options.get("max") is None and arguments[1:2] != (None,)
        if len(given) == 2 and (is_floor or name in ("maximum", "max", "fmax")):
            zeros = [x for x in given if _is_zero(x) and (is_floor or isinstance(x, Tensor))]
            given, name = [x for x in given if not any(x is zero for zero in zeros)], "relu"
        if name == "relu" and len(given) == 1 and isinstance(given[0], Tensor) and given[0].requires_grad:
            self.found = True
            return given[0].expand_as(function(*arguments, **options))
        return function(*arguments, **options)


@torch.no_grad()
def unstated_parts(problem: Problem, raw: Any) -> tuple[bool, ...]:
    """For each part of these solutions, whether the projection holds it to something that `_constraints` leave out."""
    inside, unstated = problem._project(raw), []
    before = problem._constraints(inside)
    for name, part in zip(problem.solution_axes, raw, strict=True):
        moved = inside._replace(**{name: part})
        after = problem._constraints(moved)
        assert before is not None and after is not None
        is_stated = (after > before.clamp(min=0) + 1e-12).any(1)
        is_outside = problem._violation(moved) > problem._violation(inside) + 100 * FEASIBILITY_TOLERANCE
        unstated.append(bool((is_outside & ~is_stated).any()))
    return tuple(unstated)


def is_misleading(loss: Callable[[Tensor], Tensor], start: Tensor, end: Tensor) -> Tensor:
    """Whether the loss [B] jumps between two points [B, n], or has another slope than its gradient says."""

    def at(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient = value_and_gradient(loss, y, False)
        return y, value, (gradient * (end - start)).sum(1)

    def unexplained(a: tuple[Tensor, ...], b: tuple[Tensor, ...], length: float) -> Tensor:
        return (b[1] - a[1] - length * (a[2] + b[2]) / 2).abs()

    low, high, near = at(start), at(end), at(start + _DIFFERENCE * (end - start))
    is_wrong = unexplained(low, near, _DIFFERENCE) > _DIFFERENCE * (1e-3 + 0.05 * (low[2].abs() + near[2].abs()))
    for halving in range(1, _HALVINGS + 1):
        middle = at((low[0] + high[0]) / 2)
        is_first = unexplained(low, middle, 0.5**halving) > unexplained(middle, high, 0.5**halving)
        low, high = select(is_first, (low, middle), (middle, high))
    return is_wrong | (unexplained(low, high, 0.5**_HALVINGS) > _JUMP)
