"""Damped Newton steps for a batch of smooth unconstrained problems that are too ill-conditioned for limited memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.limited_memory import Smooth
from torchsec.core.linalg import hermitian_part, matvec
from torchsec.core.loop import Plain, Stopping, Verdict, iterate
from torchsec.core.spectral import eigh
from torchsec.core.tree import repeat, select

# Central differences of the gradient are then exact to about ten digits, for variables of size 1.
_DIFFERENCE = 1e-7
_CORRECTIONS = 3


class _State(NamedTuple):
    y: Tensor
    loss: Tensor
    gradient: Tensor
    damping: Tensor


def _hessian(function: Smooth, y: Tensor) -> Tensor:
    moves = _DIFFERENCE * torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    many = repeat(function, len(moves))
    ahead, behind = (many.expand((y[:, None] + sign * moves).flatten(0, 1))[1] for sign in (1, -1))
    return hermitian_part((ahead - behind).view(len(y), -1, y.shape[1])) / (2 * _DIFFERENCE)


def _advance(function: Smooth, state: _State) -> _State:
    """A step, and further ones with the same matrix, which lead back to the floor of a curved valley."""
    curvatures, axes = eigh(_hessian(function, state.y))
    inverse = (axes / (curvatures.abs() + state.damping[:, None])[:, None]) @ axes.mT
    best, (y, _, gradient, _) = state[:3], state
    for _ in range(1 + _CORRECTIONS):
        y = y - matvec(inverse, gradient)
        loss, gradient = function.expand(y)
        best = select(loss <= best[1] + 1e-14 * best[1].abs(), (y, loss, gradient), best)
    moved = (best[0] != state.y).any(1)
    return _State(*best, (state.damping * torch.where(moved, 0.3, 5.0)).clamp(min=1e-4))


@torch.no_grad()
def minimise(function: Smooth, y: Tensor, steps: int, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """As `limited_memory.minimise`."""
    method = Plain(_advance, lambda state: Verdict(state.loss, state.gradient.abs().amax(1)))
    first = _State(y, *function.expand(y), torch.full_like(y[:, 0], 10.0))
    trace = iterate(method, function, first, Stopping(tol, steps))
    return trace.state.y, trace.state.loss, trace.iterations.to(y.dtype)
