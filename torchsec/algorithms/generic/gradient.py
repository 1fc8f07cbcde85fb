"""The gradient of the generic solver's answer. It asks only first derivatives of the problem's functions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import newton, optimality
from torchsec.algorithms.generic.functions import Program
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.linalg import add_diagonal, identity
from torchsec.core.tree import repeat

# Balances rounding against the third derivative, for coordinates of size 1.
_DIFFERENCE = 1e-5
# Above the error of a Hessian by differences.
_RIDGE = 1e-8


def _all_functions(program: Program, y: Tensor) -> Tensor:
    losses, constraints = program.functions(y)
    return torch.cat([losses.flatten(1), constraints], 1)


class _Weighted(NamedTuple):
    program: Program
    multipliers: Tensor

    def value(self, y: Tensor) -> Tensor:
        return (self.multipliers * _all_functions(self.program, y)).sum(1)

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.value, y, False)


def envelope(program: Program, y: Tensor, multipliers: Tensor) -> Tensor:
    """The Lagrangian in the value's units. By the envelope theorem it has the optimal value's gradient."""
    return _Weighted(program, multipliers).value(y) * (program.unit if program.problem.minimise else -program.unit)


def solution_with_gradient(program: Program, y: Tensor, multipliers: Tensor) -> Any:
    moves, many = _DIFFERENCE * identity(y), repeat(program, y.shape[1])
    ahead, behind = (_all_functions(many, (y[:, None] + sign * moves).flatten(0, 1)) for sign in (1, -1))
    jacobian = (ahead - behind).unflatten(0, y.shape).mT / (2 * _DIFFERENCE)
    with torch.no_grad():
        hessian = add_diagonal(newton.hessian(_Weighted(program, multipliers), y), _RIDGE)
        groups, members = program.functions(y)[0].shape[1:]
    expansion = optimality.Expansion(_all_functions(program, y), jacobian, hessian)
    slack = optimality.slacks(expansion.values, (groups, members))
    # A multiplier that is all but zero belongs to a function that does not bind.
    y = optimality.attach_gradient(y, expansion, multipliers * (multipliers > slack), slack, (groups, members))
    return program.point(y)
