"""Limited-memory BFGS for a batch of smooth unconstrained problems. A step costs one evaluation and O(n) more."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import put, rows_of, select, take

_MEMORY = 6
# Variables are of size 1, and the first step knows no curvature.
_FIRST_STEP = 0.1


class Smooth(Protocol):
    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The loss [B] at y [B, n], and its gradient."""


class State(NamedTuple):
    y: Tensor
    loss: Tensor
    gradient: Tensor
    scale: Tensor  # [B, 1], the first guess of the inverse curvature
    length: Tensor  # [B, 1], the share of a full step that the next one takes
    # Steps, changes of the gradient, and the reciprocals of their products.
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...]

    def is_done(self, tol: float | Tensor) -> Tensor:
        return ~((self.gradient.abs().amax(1) > tol) & (self.length[:, 0] > 1e-10))


def begin(function: Smooth, y: Tensor, padded: bool = False) -> State:
    """A `padded` state has all its pairs from the start, so that it can join a batch that is under way."""
    loss, gradient = function.expand(y)
    scale = _FIRST_STEP / gradient.abs().amax(1, keepdim=True).clamp(min=1e-12)
    nothing = torch.zeros_like(y), torch.zeros_like(y), torch.zeros_like(scale)
    return State(y, loss, gradient, scale, torch.ones_like(scale), (nothing,) * (_MEMORY * padded))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[:, None]


def _direction(state: State) -> Tensor:
    direction, shares = -state.gradient, []
    for step, change, weight in reversed(state.pairs):
        shares.append(weight * _dot(step, direction))
        direction = direction.addcmul(shares[-1], change, value=-1)
    direction = state.scale * direction
    for step, change, weight in state.pairs:
        direction = direction.addcmul(shares.pop() - weight * _dot(change, direction), step)
    return direction


def advance(function: Smooth, state: State) -> State:
    """A refused step still teaches its curvature, and shortens the next. So no instance waits for a line search."""
    step = _direction(state)
    step = step * state.length.minimum(1 / step.abs().amax(1, keepdim=True))
    loss, gradient = function.expand(state.y + step)
    change = (gradient - state.gradient).nan_to_num(0.0, 0.0, 0.0)
    curvature, size = _dot(step, change), _dot(change, change)
    useful = curvature > 1e-8 * (size * _dot(step, step)).sqrt()
    accepted = loss <= state.loss + 1e-4 * _dot(step, state.gradient)[:, 0] + 1e-14 * state.loss.abs()
    point = select(accepted, (state.y + step, loss, gradient), (state.y, state.loss, state.gradient))
    scale = (curvature / size).where(useful, state.scale * torch.where(accepted[:, None], 3.0, 1.0))
    length = (4 * state.length).clamp(max=1).where(accepted[:, None], state.length / 4)
    pair = step, change, safe_divide(useful.double(), curvature)
    return State(*point, scale, length, (*state.pairs[1 - _MEMORY :], pair))


@torch.no_grad()
def minimise(function: Smooth, y: Tensor, steps: int, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The last point, its loss, and the steps taken. An instance stops once no entry of its gradient passes `tol`."""
    state, rows = begin(function, y), torch.arange(len(y), device=y.device)
    answer = y, state.loss, torch.zeros_like(state.loss)
    for count in range(1, steps + 1):
        check_deadline()
        state = advance(function, state)
        if count % 5 and count < steps:
            continue
        answer = put(answer, rows, (state.y, state.loss, torch.full_like(state.loss, count)))
        going = rows_of(~state.is_done(tol))
        if not len(going):
            break
        if len(going) < len(rows):
            rows, function, state = take((rows, function, state), going)
    return answer
