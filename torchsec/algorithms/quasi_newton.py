"""The interior-point method with a BFGS matrix in place of the Hessian, for functions that have only gradients."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.algorithms import interior_point
from torchsec.algorithms.interior_point import Point
from torchsec.core.derivatives import hessian
from torchsec.core.linalg import add_diagonal, identity, matvec, safe_divide
from torchsec.core.loop import Plain, Progress, Stopping, iterate
from torchsec.core.tree import detach


class Differentiable(Protocol):
    """A batch of problems as for `interior_point.Smooth`, without second derivatives."""

    @property
    def objectives(self) -> int: ...

    def evaluate(self, x: Tensor) -> Tensor: ...

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """All functions [B, m] and their Jacobian [B, m, n]."""


class Secant(NamedTuple):
    """An interior point, with the functions there and the estimate of the Lagrangian's Hessian."""

    point: Point
    values: Tensor
    jacobian: Tensor
    curvature: Tensor


class _Known(NamedTuple):
    """A problem whose expansion at the current point is at hand."""

    model: Any
    expansion: tuple[Tensor, Tensor, Tensor]
    subspace: None = None

    @property
    def objectives(self) -> int:
        return self.model.objectives

    def evaluate(self, x: Tensor) -> Tensor:
        return self.model.evaluate(x)

    def expand(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.expansion


@torch.no_grad()
def begin(
    model: Differentiable, x: Tensor, mu: float, guess: Tensor | None = None, curvature: Tensor | None = None
) -> Secant:
    x = x.detach()
    values, jacobian = model.linearise(x)
    curvature = identity(x).expand(len(x), -1, -1) if curvature is None else curvature.detach()
    return Secant(interior_point.begin_at(values, model.objectives, x, mu, guess), values, jacobian, curvature)


@torch.no_grad()
def advance(model: Differentiable, state: Secant, least_mu: float) -> Secant:
    point = interior_point.advance(_Known(model, state[1:]), state.point, least_mu)
    values, jacobian = model.linearise(point.x)
    move, change = point.x - state.point.x, matvec((jacobian - state.jacobian).mT, point.multipliers)
    expected = matvec(state.curvature, move)
    predicted, observed = (move * expected).sum(1, keepdim=True), (move * change).sum(1, keepdim=True)
    # Powell's damping keeps the matrix definite where the problem is not convex.
    trust = safe_divide(0.8 * predicted, predicted - observed).where(observed < 0.2 * predicted, 1.0)
    change = trust * change + (1 - trust) * expected
    gained, lost = safe_divide(change, (move * change).sum(1, keepdim=True)), safe_divide(expected, predicted)
    update = torch.stack([gained, -lost], 2) @ torch.stack([change, expected], 1)
    curvature = state.curvature + update * (move.norm(dim=1) > 1e-11)[:, None, None]
    # A matrix that is too large makes the decrement look small, so the gradient itself must be small too.
    gradient = matvec(jacobian.mT, point.multipliers).square().sum(1)
    return Secant(point._replace(error=point.error + 1e-3 * gradient), values, jacobian, curvature)


@torch.no_grad()
def minimise(model: Differentiable, state: Secant, tol: float, max_steps: int) -> Secant:
    """Step until the error is within `tol`. The answer carries no gradient."""
    floor = interior_point.least_mu(state.point, tol)
    method = Plain(lambda data, at: advance(data, at, floor), lambda at: Progress(at.point.t, at.point.error))
    return iterate(method, detach(model), detach(state), Stopping(tol, max_steps)).state


def attach_gradient(model: Differentiable, point: Point, ridge: float = 0.0) -> Tensor:
    """A solution's x with the gradient of the optimality conditions. `ridge` settles flat directions."""
    point, fixed = detach(point), detach(model)
    curvature = hessian(lambda x: (point.multipliers * fixed.evaluate(x)).sum(1), point.x)
    known = _Known(model, (*model.linearise(point.x), add_diagonal(curvature, ridge)))
    return interior_point.attach_gradient(known, point).x
