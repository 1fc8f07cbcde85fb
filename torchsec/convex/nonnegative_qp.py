"""Small quadratic programs over the non-negative orthant: the duals of Newton steps under inequality constraints."""

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, add_diagonal, matvec, safe_divide, solve
from torchsec.core.tree import rows_of, take

_RIDGE = 1e-12


def solve_on_support(matrix: Tensor, right: Tensor, support: Tensor) -> Tensor:
    """The x that is zero off the support and meets the support's rows of S x = b, for positive semidefinite S."""
    scale = matrix.detach().diagonal(dim1=-2, dim2=-1).clamp(min=TINY).rsqrt() * support
    scaled = matrix * scale[:, :, None] * scale[:, None, :]
    # The ridge settles constraints that depend on each other; the second solve removes its bias from the rest.
    ridged = add_diagonal(scaled, (~support).to(matrix.dtype) + _RIDGE)
    first = solve(ridged, right * scale)
    return (first + _RIDGE * solve(ridged, first)) * scale


def nonnegative_qp(matrix: Tensor, linear: Tensor, guess: Tensor | None = None) -> Tensor:
    """The minimiser of ½ xᵀ S x − bᵀ x over x ≥ 0, for S [B, K, K] and b [B, K]. `guess` masks the likely support."""
    if linear.shape[1] == 1:
        return safe_divide(linear, matrix[:, 0]).relu()
    support = _find_support(matrix.detach(), linear.detach(), linear > 0 if guess is None else guess)
    return solve_on_support(matrix, linear, support).relu()


def _find_support(matrix: Tensor, linear: Tensor, support: Tensor) -> Tensor:
    """Block principal pivoting. Flipping one index at a time cannot cycle, and takes over when blocks stop paying."""
    rows = torch.arange(len(linear), device=linear.device)
    size, answer = linear.shape[1], support.clone()
    fewest, chances = torch.full_like(rows, size + 1), torch.full_like(rows, 3)
    for _ in range(20 + 10 * size):
        x = solve_on_support(matrix, linear, support)
        slack = matvec(matrix, x) - linear
        wrong = torch.where(support, x < 0, slack < -1e-11 * (matvec(matrix.abs(), x.abs()) + linear.abs()))
        faults = wrong.sum(1)
        chances, fewest = (chances - 1).masked_fill(faults < fewest, 3), fewest.minimum(faults)
        support = support ^ (wrong & ((chances > 0)[:, None] | (wrong.cumsum(1) == 1)))
        answer[rows] = support
        pending = rows_of(faults > 0)
        if not len(pending):
            break
        rows, matrix, linear, support, fewest, chances = take((rows, matrix, linear, support, fewest, chances), pending)
    return answer
