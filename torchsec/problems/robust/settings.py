"""Searching the source's power and the leakage, where no closed form fixes them.

Each convex program solved gives a bound on the second-hop SINR at every setting. A grid is searched with those bounds
until its best point is known, and a quasi-Newton method then refines that point.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.limited_memory import minimise
from torchsec.core.implicit import attach_gradient
from torchsec.core.linalg import identity, matvec, safe_divide
from torchsec.core.spectral import matrix_function
from torchsec.core.tree import detach, needs_gradient, repeat, rows_of, take
from torchsec.problems.robust.link import Link

# From a link, θ [B, K] and a tolerance, to an object whose `hop_sinr` bounds the second-hop SINR at other θ and touches
# it here.
Cutter = Callable[[Link, Tensor, float], Any]
# From a link and θ [B, K] to the second-hop SINR [B], with its gradient.
HopSinr = Callable[[Link, Tensor], Tensor]

STATIONARY = 1e-3
_GRID_SIDE = {1: 48, 2: 16}
_MOST_CUTS, _MOST_STEPS = 24, 40


def angle_grid(link: Link, side: int) -> Tensor:
    """The centres of equal cells, [B, side ** free_angles, free_angles]."""
    ticks = (torch.arange(side, device=link.power.device).double() + 0.5) * (math.pi / 2 / side)
    return (
        torch.cartesian_prod(*[ticks] * link.free_angles).view(1, -1, link.free_angles).expand(len(link.power), -1, -1)
    )


def _losses(link: Link, cut: Any, angles: Tensor) -> Tensor:
    setting = link.setting(angles)
    return link.loss(setting, cut.hop_sinr(link.strictness(setting)))


def _cut_at(link: Link, cutter: Cutter, angles: Tensor, tol: float) -> Any:
    return cutter(link, link.strictness(link.setting(angles[:, None]))[:, 0], tol)


def slope(link: Link, cut: Any, angles: Tensor, delta: float = 1e-6) -> tuple[Tensor, Tensor]:
    """The loss at the angles where the cut touches, and its gradient."""
    moves = delta * identity(angles)
    losses = _losses(link, cut, angles[:, None] + torch.cat([0 * moves[:1], moves, -moves]))
    ahead, behind = losses[:, 1:].chunk(2, 1)
    return losses[:, 0], (ahead - behind) / (2 * delta)


class _Landscape(NamedTuple):
    link: Link
    cutter: Cutter

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return slope(self.link, _cut_at(self.link, self.cutter, y, 1e-8), y)


def _best_on_grid(link: Link, cutter: Cutter) -> Tensor:
    grid = angle_grid(link, _GRID_SIDE[link.free_angles])
    hoped = link.loss(link.setting(grid), torch.ones_like(grid[..., 0]))
    tried = torch.zeros_like(hoped, dtype=torch.bool)
    for _ in range(_MOST_CUTS):
        best = hoped.argmin(1, keepdim=True)
        rows = rows_of(~tried.gather(1, best)[:, 0])
        if not len(rows):
            break
        tried.scatter_(1, best, True)
        part = take(link, rows)
        cut = _cut_at(part, cutter, grid[0, best[rows, 0]], 1e-4)
        hoped[rows] = hoped[rows].maximum(_losses(part, cut, grid[rows]))
    return grid[0, hoped.masked_fill(~tried, torch.inf).argmin(1)]


@torch.no_grad()
def best_angles(link: Link, cutter: Cutter) -> Tensor:
    if not link.free_angles:
        return link.power.new_zeros(len(link.power), 0)
    link = detach(link)
    return minimise(_Landscape(link, cutter), _best_on_grid(link, cutter), _MOST_STEPS, STATIONARY / 20)[0].clone()


def attach_angles(link: Link, hop_sinr: HopSinr, angles: Tensor, delta: float = 7e-4) -> Tensor:
    """The best angles, with the gradient that they have as a stationary point, from differences of the loss."""
    count = link.free_angles
    if not count or not needs_gradient(link):
        return angles
    ticks = torch.arange(-1, 2, device=angles.device).double()
    stencil = torch.cartesian_prod(*[ticks] * count).view(-1, count)
    setting = link.setting(angles[:, None] + delta * stencil)
    hop_sinrs = hop_sinr(repeat(link, len(stencil)), link.strictness(setting).flatten(0, 1))
    losses = link.loss(setting, hop_sinrs.view(len(angles), -1))
    on_axis = (stencil.abs().sum(1, keepdim=True) == 1) * stencil
    gradient = losses @ on_axis / (2 * delta)
    with torch.no_grad():
        centre = losses[:, len(stencil) // 2, None]
        hessian = ((losses - centre) @ on_axis.abs()).diag_embed()
        hessian += (losses @ stencil.prod(1) / 4)[:, None, None] * (1 - identity(angles))
        curved = 1e-4 * delta**2
        inverse = matrix_function(hessian, lambda x: safe_divide(delta**2 * (x > curved).double(), x), torch.zeros_like)
    return attach_gradient(angles, gradient, lambda miss: matvec(inverse[0].nan_to_num(0.0), miss))
