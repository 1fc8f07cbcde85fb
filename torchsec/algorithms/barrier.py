"""The barrier method for concave-convex saddle problems (Loyka and Charalambous, Algorithms 1 to 3)."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.core.linalg import matvec, solve
from torchsec.core.search import backtrack


class Saddle(Protocol):
    """A function f_t(x, y) with barrier terms weighted by 1/t, to maximise in x and minimise in y. A point is (x, y)."""

    @property
    def maximised(self) -> int:
        """The length of x."""

    def gradient(self, data: Any, point: Tensor, t: Tensor) -> Tensor:
        """The gradient, which is NaN outside the domain."""

    def derivatives(self, data: Any, point: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian."""


class Path(NamedTuple):
    """A point near the central path, its barrier parameter, and 1 if it has reached the centre for that parameter."""

    point: Tensor
    t: Tensor
    centred: Tensor


class Schedule(NamedTuple):
    """The paper's α, β and μ."""

    alpha: float
    beta: float
    mu: float


# A Newton step this short, in the barrier's own metric, lands on the centre for all practical purposes.
_CENTRED = 1e-2


def newton_step(saddle: Saddle, data: Any, path: Path, schedule: Schedule) -> Path:
    """One step of Algorithm 2, with the line search of Algorithm 1 on the norm of the residual."""
    t = path.t.detach()
    residual, hessian = saddle.derivatives(data, path.point, t)
    direction = -solve(hessian, residual)
    with torch.no_grad():
        parts = slice(None, saddle.maximised), slice(saddle.maximised, None)
        decrement = sum((direction[:, p] * matvec(hessian[:, p, p], direction[:, p])).sum(1).abs() for p in parts)
        centred = t * decrement <= _CENTRED

    def shrinks(trial: tuple[Any, Tensor, Tensor, Tensor, Tensor, Tensor], length: Tensor) -> Tensor:
        part, point, move, weight, norm, close = trial
        new_norm = saddle.gradient(part, point + length[:, None] * move, weight).norm(dim=1)
        # At the centre the residual is rounding noise, which no step shrinks.
        return (new_norm <= (1 - schedule.alpha * length) * norm) | (close & new_norm.isfinite())

    length = backtrack(shrinks, (data, path.point, direction, t, residual.norm(dim=1), centred), schedule.beta)
    return Path(path.point + length[:, None] * direction, t, centred.to(t.dtype))


def barrier_step(saddle: Saddle, data: Any, path: Path, schedule: Schedule) -> Path:
    """One Newton step of Algorithm 3, which first raises t where the last centre has been reached."""
    return newton_step(saddle, data, path._replace(t=path.t.where(path.centred == 0, path.t * schedule.mu)), schedule)
