"""The barrier method for concave-convex saddle problems (Loyka and Charalambous, Algorithms 1 to 3)."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.core.linalg import add_diagonal, cholesky, diagonal, solve, solve_lower
from torchsec.core.search import backtrack


class Saddle(Protocol):
    """A function f_t of the point (x, y), with barrier terms weighted by 1/t, to maximise in x and minimise in y."""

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
    """The paper's α, β and μ, and the largest t, past which rounding would undo the progress."""

    alpha: float
    beta: float
    mu: float
    last_t: float


# A Newton step from a residual this small, in the barrier's own metric, lands on the centre.
_CENTRED = 1e-2


def newton_step(saddle: Saddle, data: Any, path: Path, schedule: Schedule) -> Path:
    """One step of Algorithm 2, with the line search of Algorithm 1.

    The residual is measured in the metric of the Hessian's two definite blocks. In the paper's Euclidean norm, the
    steps shrink to nothing once the blocks' eigenvalues spread over many decades.
    """
    t = path.t.detach()
    residual, hessian = saddle.derivatives(data, path.point, t)
    direction = -solve(hessian, residual)
    with torch.no_grad():
        x, y = slice(None, saddle.maximised), slice(saddle.maximised, None)
        metric = _root(-hessian[:, x, x]), _root(hessian[:, y, y])
        norm = _norm(metric, residual)
        centred = t.sqrt() * norm <= _CENTRED

    def shrinks(trial: tuple[Any, ...], length: Tensor) -> Tensor:
        part, point, move, weight, roots, old_norm = trial
        return (
            _norm(roots, saddle.gradient(part, point + length[:, None] * move, weight))
            <= (1 - schedule.alpha * length) * old_norm
        )

    # At the centre the residual is rounding noise, which no step shrinks, so any point of the domain will do.
    trial = data, path.point, direction, t, metric, norm.masked_fill(centred, torch.finfo(norm.dtype).max)
    length = backtrack(shrinks, trial, schedule.beta)
    return Path(path.point + length[:, None] * direction, t, centred.to(t.dtype))


def _root(block: Tensor) -> Tensor:
    return cholesky(add_diagonal(block, 1e-12 * diagonal(block)))


def _norm(roots: tuple[Tensor, Tensor], residual: Tensor) -> Tensor:
    parts = residual.split([root.shape[1] for root in roots], 1)
    return torch.cat([solve_lower(root, part[..., None]) for root, part in zip(roots, parts, strict=True)], 1).norm(
        dim=(1, 2)
    )


def barrier_step(saddle: Saddle, data: Any, path: Path, schedule: Schedule) -> Path:
    """One Newton step of Algorithm 3, which first raises t where the last centre has been reached."""
    raised = (path.t * schedule.mu).clamp(max=schedule.last_t)
    return newton_step(saddle, data, path._replace(t=path.t.where(path.centred == 0, raised)), schedule)
