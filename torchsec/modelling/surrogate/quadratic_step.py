"""One step of sequential quadratic programming with the Gauss-Newton matrix, in a fixed number of operations."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import TINY, add_diagonal, solve, solve_lower, solve_upper
from torchsec.modelling.surrogate.curvature import Block
from torchsec.modelling.surrogate.rows import Rows

# The curvature that each auxiliary variable gets, so that the step's dual is a plain quadratic program.
_ON_MAXIMA = 0.3
_INTERIOR_STEPS, _LEAST_GAP = 10, 1e-16
# A row with this many times the room that the worst one lacks will not bind.
_FAR = 1e3
_RIDGE = 1e-9


def _slack_ratios(matrix: Tensor, linear: Tensor) -> Tensor:
    """Each slack over its multiplier, near the optimum. By Mehrotra's method, for a matrix with a unit diagonal."""
    linear = (linear / linear.amax(1, keepdim=True).clamp(min=TINY)).clamp(min=-_FAR)[..., None]
    slack = 1 + linear.abs()
    x = slack.reciprocal()
    for _ in range(_INTERIOR_STEPS):
        ratio, residual, gap = slack / x, linear.baddbmm(matrix, x, alpha=-1), (x * slack).mean(1, keepdim=True)
        root = torch.linalg.cholesky_ex(matrix + ratio[..., 0].diag_embed())[0]
        # The relative changes of x and of its slack add up to −1 in the predictor.
        guess = torch.cholesky_solve(residual, root) / x
        left = 1 + 1 / guess.minimum(-1 - guess).amin(1, keepdim=True).clamp(max=-1)
        aim = (left.square() * gap).clamp(min=_LEAST_GAP) / x + guess * (1 + guess) * slack * (1 - left)
        change = torch.cholesky_solve(residual + aim, root) / x
        by_slack = aim / slack - 1 - change
        length = -0.995 / change.minimum(by_slack).amin(1, keepdim=True).clamp(max=-0.995)
        x, slack = x.addcmul(x, length * change), slack.addcmul(slack, length * by_slack)
    return (slack / x)[..., 0]


def multipliers_for(matrix: Tensor, linear: Tensor) -> Tensor:
    """The minimiser of ½·λᵀ·M·λ − bᵀ·λ over λ ≥ 0, in a fixed number of steps. The last alone carries a gradient."""
    scale = matrix.diagonal(0, 1, 2).rsqrt()
    matrix, linear = add_diagonal(matrix * scale[:, None] * scale[..., None], _RIDGE), linear * scale
    if linear.shape[1] > 1:
        linear = solve(add_diagonal(matrix, _slack_ratios(matrix.detach(), linear.detach())), linear)
    return linear.relu() * scale


class Step(NamedTuple):
    move: Tensor  # [B, n]
    multipliers: Tensor  # [B, m], of which the first is 1
    decrement: Tensor  # [B]: twice what the move gains in its model
    root: Tensor
    normals: Tensor  # [B, C·s, m]: the rows' gradients, in the coordinates where the Hessian is the identity

    def along_constraints(self, block: Block, gradient: Tensor, functions: int) -> Tensor:
        """The Newton move for a further gradient [B, C, s], which leaves the constraints that bind as they are."""
        pull = solve_lower(self.root, gradient[..., None]).flatten(1, 2)
        if functions > 1:
            normals = self.normals[..., 1:functions] * self.multipliers[:, None, 1:functions]
            system = add_diagonal(normals.mT @ normals, _RIDGE + 1e-6 * normals.square().sum(1))
            pull = pull - normals @ solve(system, (normals.mT @ pull)[..., 0])[..., None]
        return _move(block, self.root, pull)


def _move(block: Block, root: Tensor, pull: Tensor) -> Tensor:
    move = -block.parts.scattered(solve_upper(root, pull.unflatten(1, root.shape[1:3]))[..., 0])
    return move.nan_to_num(0.0, 0.0, 0.0)


def constrained_step(block: Block, root: Tensor, gradients: Tensor, rows: Rows, softness: Tensor) -> Step:
    """An instance whose numbers fail does not move.

    Args:
        root: the Cholesky factor [B, C, s, s] of the Hessian.
        gradients: of the rows, [B, m, C, s].
        softness: [B, m]. A row may be violated by this times its multiplier.
    """
    normals = solve_lower(root, gradients.permute(0, 2, 3, 1)).flatten(1, 2)
    slopes = torch.cat([normals, rows.on_maxima.mT / _ON_MAXIMA**0.5], 1)
    products, found = add_diagonal(slopes.mT @ slopes, softness), rows.constant[:, 1:]
    if found.shape[1]:
        found = multipliers_for(products[:, 1:, 1:], found - products[:, 1:, 0]).nan_to_num(0.0, 0.0, 0.0)
    multipliers = pad(found, (1, 0), value=1.0)
    pull = slopes @ multipliers[..., None]
    return Step(_move(block, root, pull[:, : normals.shape[1]]), multipliers, pull.square().sum((1, 2)), root, normals)
