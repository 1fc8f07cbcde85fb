"""Normalised power budgets: load_j = fixed_j·|x|² + (scaled_j·|x|² + source_j) / p ≤ 1.

Only the multicast network has the variable p, the reciprocal of the source's share of its largest power. It is then the
last real coordinate. The loads are convex in (x, p).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, add_diagonal, matvec
from torchsec.problems.relay.ratios import pack, spread_over, unpack


class Budgets(NamedTuple):
    fixed: Tensor  # [B, J, n]
    streams: int = 1
    scaled: Tensor | None = None  # [B, J, n]
    source: Tensor | None = None  # [B, J]

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The weights [B, r, n] and p [B], which is 1 where it is no variable and NaN unless positive."""
        if self.scaled is None:
            return unpack(point, self.streams), torch.ones_like(point[:, 0])
        return unpack(point[:, :-1], self.streams), point[:, -1].where(point[:, -1] > 0, torch.nan)

    def join(self, x: Tensor, p: Tensor) -> Tensor:
        return pack(x) if self.scaled is None else torch.cat([pack(x), p[:, None]], 1)

    def rows_at(self, p: Tensor) -> Tensor:
        """The budgets at a fixed p that leaves room for the weights, as rows·|x|² ≤ 1."""
        if self.scaled is None or self.source is None:
            return self.fixed
        room = (1 - self.source / p[:, None]).clamp(min=1e-12)
        return (self.fixed + self.scaled / p[:, None, None]) / room[..., None]

    def shrink(self, point: Tensor) -> Tensor:
        """A feasible point: p is raised to 1 if need be, and then the weights are scaled down together."""
        x, p = self.split(point)
        p = p.clamp(min=1)
        return self.join(x * largest_load(self.rows_at(p), x[:, None]).clamp(min=1).rsqrt()[..., None], p)

    @property
    def is_separable(self) -> bool:
        """Whether a secrecy network has a total budget alone, or one for each relay alone."""
        return self.scaled is None and self.fixed.shape[1] in (1, self.fixed.shape[2])

    def nearest(self, point: Tensor) -> Tensor:
        """The Euclidean projection onto separable budgets: onto a ball, or onto a disc for each relay."""
        x = unpack(point, 1)
        return pack(x * matvec(self.fixed, abs2(x[:, 0])).clamp(min=1).rsqrt()[:, None])

    def excess(self, point: Tensor) -> Tensor:
        """Each load less one."""
        x, p = self.split(point)
        powers = abs2(x).sum(1)
        if self.scaled is None or self.source is None:
            return matvec(self.fixed, powers) - 1
        return matvec(self.fixed, powers) + (matvec(self.scaled, powers) + self.source) / p[:, None] - 1

    def expand(self, point: Tensor, prices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each load less one, their Jacobian, and the sum of their Hessians at these prices."""
        x, p = self.split(point)
        rows = self.fixed if self.scaled is None else self.fixed + self.scaled / p[:, None, None]
        jacobian = spread_over(rows, self.streams) * pack(2 * x)[:, None]
        curvature = spread_over(2 * matvec(rows.mT, prices), self.streams)
        if self.scaled is None or self.source is None:
            return self.excess(point), jacobian, curvature.diag_embed()
        p, pad = p[:, None], torch.nn.functional.pad
        in_p = -(matvec(self.scaled, abs2(x).sum(1)) + self.source) / p**2
        mixed = pad(-spread_over(matvec(self.scaled.mT, prices), self.streams) * pack(2 * x) / p**2, (0, 1))
        border = pad(mixed[:, None], (0, 0, mixed.shape[1] - 1, 0))
        curvature = torch.cat([curvature, -2 * (prices * in_p).sum(1, keepdim=True) / p], 1)
        return (
            self.excess(point),
            torch.cat([jacobian, in_p[..., None]], 2),
            add_diagonal(border + border.mT, curvature),
        )


def largest_load(rows: Tensor, x: Tensor) -> Tensor:
    """For many weights x [B, S, r, n], the load [B, S] of the tightest budget."""
    return (abs2(x).sum(2) @ rows.mT).amax(2)


def fill(rows: Tensor, x: Tensor) -> Tensor:
    """Many weights [B, S, r, n], each scaled until its tightest budget is used up. Zero stays zero."""
    return x * largest_load(rows, x).clamp(min=TINY).rsqrt()[..., None, None]
