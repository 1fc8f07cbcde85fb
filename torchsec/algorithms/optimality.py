"""The gradient of a local optimum of: minimise Σ over groups of max over j of f_gj(x), subject to c(x) ≤ 0."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core import implicit
from torchsec.core.linalg import add_diagonal, identity, matvec, solve

# Settles the directions along which nothing changes, such as a common phase.
_RIDGE = 1e-10


class Expansion(NamedTuple):
    """All functions at a point: the losses group by group, then the constraints."""

    values: Tensor  # [B, m]
    jacobian: Tensor  # [B, m, n]
    hessian: Tensor  # [B, n, n], of the Lagrangian


def slacks(values: Tensor, losses: tuple[int, int]) -> Tensor:
    """How far [B, m] each loss is below its group's worst, and each constraint below zero."""
    grouped, constraints = values.detach().tensor_split([losses[0] * losses[1]], 1)
    grouped = grouped.unflatten(1, losses)
    return torch.cat([(grouped.amax(2, keepdim=True) - grouped).flatten(1), -constraints], 1).clamp(min=1e-14)


def attach_gradient(
    x: Tensor,
    expansion: Expansion,
    multipliers: Tensor,
    slack: Tensor,
    losses: tuple[int, int],
    subspace: Tensor | None = None,
) -> Tensor:
    """x [B, n], with the gradient of the Karush-Kuhn-Tucker conditions.

    The multipliers stay unknowns, since the smaller matrix without them loses a digit for each one of the slack.

    Args:
        x: the optimum.
        expansion: the functions there, with their graph in the problem's data.
        multipliers, slack: [B, m] each.
        losses: the number of groups, and of losses in each.
        subspace: an orthogonal projector [B, n, n] onto the directions in which x may move.
    """
    (values, jacobian, hessian), (groups, members), pad = expansion, losses, torch.nn.functional.pad
    normals, balance = jacobian.mT, matvec(jacobian.mT, multipliers)
    if subspace is not None:
        outside = identity(subspace) - subspace
        normals, hessian = subspace @ normals, subspace @ hessian + outside
        balance = matvec(subspace, balance) + matvec(outside, x.detach())
    with torch.no_grad():
        group = torch.arange(values.shape[1], device=x.device) // members
        in_worst = -(group == torch.arange(groups, device=x.device)[:, None]).to(x.dtype).expand(len(x), -1, -1)
        # Weighting each row by its share keeps active and inactive constraints at the same size.
        share, rest = multipliers / (multipliers + slack), slack / (multipliers + slack)
        curvature = pad(add_diagonal(hessian, _RIDGE), (0, groups, 0, groups))
        top = torch.cat([curvature, torch.cat([normals, in_worst], 1)], 2)
        bottom = torch.cat([torch.cat([jacobian, in_worst.mT], 2) * share[..., None], -rest.diag_embed()], 2)
        matrix = torch.cat([top, bottom], 1)
    residual = torch.cat([pad(balance, (0, groups)), share * values], 1)
    return implicit.attach_gradient(x, residual, lambda miss: solve(matrix, miss)[:, : x.shape[1]])
