"""A batch of multiuser programs, as the solvers see them. A point x is real, [B, I users, n]."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.core.derivatives import value_and_gradient
from torchsec.core.linalg import cholesky, diagonal, logdet_from_cholesky, matvec, solve_lower, to_real
from torchsec.core.tree import needs_gradient


class Convex(Protocol):
    """A convex function for each user, of that user's own variables."""

    def value(self, x: Tensor) -> Tensor:
        """[B, I], and not finite outside the domain."""

    def gradient(self, x: Tensor) -> Tensor: ...

    def hessian(self, x: Tensor) -> Tensor: ...


class Pencil(NamedTuple):
    """The Hermitian matrices base + Σ x[p]·slopes[p], from [B, I, k, k] and [B, I, n, k, k]."""

    base: Tensor
    slopes: Tensor

    def at(self, x: Tensor) -> Tensor:
        return self.base + (x[..., None, None] * self.slopes).sum(2)

    def whitened_slopes(self, x: Tensor) -> Tensor:
        matrix = self.at(x)
        inverse = solve_lower(cholesky(matrix), torch.diag_embed(torch.ones_like(matrix[..., 0])))[:, :, None]
        return inverse @ self.slopes @ inverse.mH


class Logs(NamedTuple):
    """−Σ log(offsets + slopes·x) − Σ log det(pencil). It is also the barrier of the set where it is finite."""

    offsets: Tensor  # [B, I, m]
    slopes: Tensor  # [B, I, m, n]
    pencils: tuple[Pencil, ...] = ()

    def _arguments(self, x: Tensor) -> Tensor:
        return self.offsets + matvec(self.slopes, x)

    def value(self, x: Tensor) -> Tensor:
        return -self._arguments(x).log().sum(2) - sum(logdet_from_cholesky(cholesky(p.at(x))) for p in self.pencils)

    def gradient(self, x: Tensor) -> Tensor:
        traces = (diagonal(pencil.whitened_slopes(x)).sum(3) for pencil in self.pencils)
        return -matvec(self.slopes.mT, 1 / self._arguments(x)) - sum(traces)

    def hessian(self, x: Tensor) -> Tensor:
        roots = [to_real(pencil.whitened_slopes(x).flatten(3)) for pencil in self.pencils]
        root = torch.cat([(self.slopes / self._arguments(x)[..., None]).mT, *roots], 3)
        return root @ root.mT


class Objective(Protocol):
    def value(self, x: Tensor) -> Tensor:
        """The function θ to minimise, [B]."""

    def kept(self, centre: Tensor) -> Convex:
        """The part of θ that each user keeps, with the others fixed at `centre`. The rest is linearised."""


class Model(NamedTuple):
    """Minimise `objective` inside each user's `private` set, subject to Σ_i coupling[i]·x[i] ≤ limit."""

    objective: Objective
    private: Logs
    coupling: Tensor  # [B, I, P, n]
    limit: Tensor  # [B, P]
    interior: Tensor  # strictly feasible

    def loads(self, x: Tensor) -> Tensor:
        """What each user takes of each shared resource, [B, I, P]."""
        return matvec(self.coupling, x)

    def slack(self, x: Tensor) -> Tensor:
        return self.limit - self.loads(x).sum(1)

    def restore(self, x: Tensor) -> Tensor:
        """x, moved towards the interior just enough to meet the shared limits."""
        overload = (1 - self.slack(x) / self.slack(self.interior)).amax(1).clamp(min=1)
        return self.interior + (x - self.interior) / overload[:, None, None]


class Subproblem(NamedTuple):
    """(8): each user minimises kept(x) + linear·x + τ/2·‖x − centre‖², and the limits couple them."""

    model: Model
    kept: Any
    linear: Tensor
    centre: Tensor
    proximal: float

    @classmethod
    def at(cls, model: Model, centre: Tensor, proximal: float) -> "Subproblem":
        kept = model.objective.kept(centre)
        slope = value_and_gradient(model.objective.value, centre, needs_gradient((model, centre)))[1]
        return cls(model, kept, slope - kept.gradient(centre), centre, proximal)

    def value(self, x: Tensor, mu: Tensor) -> Tensor:
        """Each user's cost [B, I], with the barrier of its own set at the weight mu [B]."""
        simple = (self.linear * x + self.proximal / 2 * (x - self.centre).square()).sum(2)
        return self.kept.value(x) + simple + mu[:, None] * self.model.private.value(x)

    def gradient(self, x: Tensor, mu: Tensor) -> Tensor:
        simple = self.linear + self.proximal * (x - self.centre)
        return self.kept.gradient(x) + simple + mu[:, None, None] * self.model.private.gradient(x)

    def hessian(self, x: Tensor, mu: Tensor) -> Tensor:
        curved = self.kept.hessian(x) + mu[:, None, None, None] * self.model.private.hessian(x)
        return curved + self.proximal * torch.diag_embed(torch.ones_like(x))
