"""Damped Newton steps for a batch of smooth unconstrained problems that are too ill-conditioned for limited memory."""

import torch
from torch import Tensor

from torchsec.algorithms.limited_memory import Smooth, State
from torchsec.core.linalg import hermitian_part, matvec
from torchsec.core.spectral import eigh
from torchsec.core.tree import repeat, select

# Central differences of the gradient are then exact to about ten digits, for variables of size 1.
_DIFFERENCE = 1e-7
_CORRECTIONS = 3
_FIRST_DAMPING, _LEAST_DAMPING = 10.0, 1e-4


def hessian(function: Smooth, y: Tensor) -> Tensor:
    moves = _DIFFERENCE * torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    many = repeat(function, len(moves))
    ahead, behind = (many.expand((y[:, None] + sign * moves).flatten(0, 1))[1] for sign in (1, -1))
    return hermitian_part((ahead - behind).view(len(y), -1, y.shape[1])) / (2 * _DIFFERENCE)


def advance(function: Smooth, state: State) -> State:
    """A step, and further ones with the same matrix, which lead back to the floor of a curved valley.

    The damping is inversely proportional to the state's `length`.
    """
    curvatures, axes = eigh(hessian(function, state.y))
    inverse = (axes / (curvatures.abs() + _FIRST_DAMPING / state.length)[:, None]) @ axes.mT
    best, y, gradient = state[:3], state.y, state.gradient
    for _ in range(1 + _CORRECTIONS):
        y = y - matvec(inverse, gradient)
        loss, gradient = function.expand(y)
        best = select(loss <= best[1] + 1e-14 * best[1].abs(), (y, loss, gradient), best)
    moved = (best[0] != state.y).any(1, keepdim=True)
    length = (state.length * torch.where(moved, 1 / 0.3, 0.2)).clamp(max=_FIRST_DAMPING / _LEAST_DAMPING)
    return State(*best, state.scale, length, state.pairs)
