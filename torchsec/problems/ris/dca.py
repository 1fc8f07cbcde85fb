"""The DC split for a surface. A point is the covariance's entries, and then the reflection.

On the unit circle ρ·‖v‖² is constant, so adding it makes the rate convex in v, and its tangent is maximised over discs.
At the new v, Eve's rate is replaced by its tangent in what she receives, which keeps any null on her.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate
from torchsec.convex.covariance_cone import into_cone
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.convex.layer import Program, solve_program
from torchsec.convex.logdet import maximise_natively, maximise_with_layer
from torchsec.core.linalg import TINY, abs2, add_diagonal, cholesky, gram, phase_of, solve_lower, trace
from torchsec.core.loop import Progress
from torchsec.core.tree import select
from torchsec.problems.ris.alternating import Alternating, Task, best_beam
from torchsec.problems.ris.model import RisDesign, RisWiretap
from torchsec.problems.ris.surface import on_levels
from torchsec.problems.wiretap.beams import start_factor

# ρ is measured in the gradient's mean size. Near 0, the step is that of aligning each element with its gradient.
_FIRST_RHO, _LEAST_RHO = 0.5, 0.05


class _Tangents(NamedTuple):
    centre: Tensor
    ascent: Tensor  # the gradient in v, [B, N]
    rho: Tensor  # [B, 1]
    eve_root: Tensor  # of the covariance that Eve receives, with her noise


def _program(elements: int) -> Program:
    import cvxpy as cp

    direction, v = cp.Parameter((elements, 2)), cp.Variable((elements, 2))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(direction, v))), [cp.norm(v, axis=1) <= 1])
    return Program(problem, [direction], [v])


def pack(covariance: Tensor, reflection: Tensor) -> Tensor:
    return torch.cat([covariance.flatten(1), reflection], 1)


def unpack(data: Task, x: Tensor) -> tuple[Tensor, Tensor]:
    antennas = data.surface.direct.shape[2]
    return x[:, : antennas**2].unflatten(1, (antennas, antennas)), x[:, antennas**2 :]


class RisDCA(DCA):
    """`tol` is on a step's gain in bits, times ρ where that is above 1. ρ rises in place of a step that would lose."""

    tol = 1e-5
    patience = 30
    backend = "native"
    prefers_inference = True

    def footprint(self, problem: RisWiretap) -> int:
        return Alternating().footprint(problem)

    def prepare(self, problem: RisWiretap) -> Task:
        return Task.of(problem)

    def init(self, data: Task, start: RisDesign | None) -> Iterate:
        covariance, reflection = (None, data.surface.aligned()) if start is None else data.problem.encode(start)
        link = data.surface.link(reflection)
        covariance = gram(start_factor(link).mH) if covariance is None else covariance
        covariance = select(trace(covariance) > 0, covariance, best_beam(link))
        return Iterate.first(pack(covariance, reflection), torch.full_like(trace(covariance), _FIRST_RHO))

    def linearise(self, data: Task, centre: Tensor, memory: Tensor) -> _Tangents:
        covariance, reflection = unpack(data, centre)
        ascent, eve = data.surface.ascent(reflection, covariance), data.surface.link(reflection).eve
        rho = memory.detach()[:, None] * (abs2(ascent).mean(1, keepdim=True) + TINY**2).sqrt()
        return _Tangents(centre, ascent, rho, cholesky(add_diagonal(eve @ covariance @ eve.mH, 1.0)))

    def minimise(self, data: Task, surrogate: _Tangents, memory: Tensor) -> tuple[Tensor, Tensor]:
        direction = surrogate.ascent / surrogate.rho + unpack(data, surrogate.centre)[1]
        if self.backend == "cvxpylayers":
            (solved,) = solve_program(_program, (direction.shape[1],), torch.view_as_real(phase_of(direction)))
            direction = torch.view_as_complex(solved.contiguous())
        reflection = on_levels(direction, data.surface.levels)
        link = data.surface.link(reflection)
        cost = gram(solve_lower(surrogate.eve_root, link.eve))
        if self.backend == "cvxpylayers":
            return pack(maximise_with_layer(link.bob, cost, link.weights), reflection), memory
        return pack(maximise_natively(link.bob, cost, link.weights, None)[0], reflection), memory

    def accept(self, data: Task, state: Iterate, surrogate: _Tangents, x: Tensor, multipliers: Tensor) -> Iterate:
        with torch.no_grad():
            link, rho = data.surface.link(unpack(data, x)[1]), state.memory
            gain = (self.utility(data, x) - self.utility(data, surrogate.centre)) / link.strength().clamp(1e-6, 1)
            gained = gain > -1e-3 * self.tol
        rho_next = (rho * torch.where(gained, 0.7, 4.0)).clamp(min=_LEAST_RHO)
        return Iterate(
            select(gained, x, surrogate.centre), rho_next, (gain.abs() * rho.clamp(min=1)).where(gained, 1.0)
        )

    def reweighted(self, data: Task, surrogate: _Tangents, factor: Tensor) -> _Tangents:
        return surrogate._replace(rho=surrogate.rho / factor[:, None])

    def feasible(self, data: Task, x: Tensor) -> Tensor:
        covariance, reflection = unpack(data, x)
        covariance = into_cone(covariance)
        return pack(
            within_budget(covariance, trace(covariance), is_power=True), on_levels(reflection, data.surface.levels)
        )

    def utility(self, data: Task, x: Tensor) -> Tensor:
        covariance, reflection = unpack(data, x)
        return data.surface.link(reflection).rate(covariance) / math.log(2)

    def terminate(self, data: Task, state: Iterate, local: None) -> Progress:
        return Progress(self.utility(data, state.x).relu(), state.residual)

    def output(self, data: Task, state: Iterate) -> RisDesign:
        return data.decode(*unpack(data, state.x))
