"""Normalised power budgets: load_j = fixed_j·|x|² + (scaled_j·|x|² + source_j) / p ≤ 1.

Only the multicast network has the variable p, the reciprocal of the source's share of its largest power. It is then the
last real coordinate. The loads are convex in (x, p).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.linalg import abs2, matvec
from torchsec.problems.relay.ratios import pack, unpack


class Budgets(NamedTuple):
    fixed: Tensor  # [B, J, n]
    streams: int = 1
    scaled: Tensor | None = None  # [B, J, n]
    source: Tensor | None = None  # [B, J]

    def packed(self, point: Tensor) -> tuple[Tensor, Tensor | None]:
        """The packed weights, and p [B, 1] where that is a variable. It is NaN unless positive."""
        if self.scaled is None:
            return point, None
        z, p = point.split_with_sizes([point.shape[1] - 1, 1], 1)
        return z, p.where(p > 0, torch.nan)

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The weights [B, r, n] and p [B], which is 1 where it is no variable."""
        z, p = self.packed(point)
        return unpack(z, self.streams), torch.ones_like(z[:, 0]) if p is None else p[:, 0]

    def _by_element(self, z: Tensor) -> Tensor:
        return z.reshape(len(z), 1, self.streams, self.fixed.shape[2], 2)

    def _loads(self, rows: Tensor, z: Tensor) -> Tensor:
        return (rows * self._by_element(z * z).sum((2, 4))).sum(2)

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
        z, p = self.packed(point)
        p = None if p is None else p.clamp(min=1)
        loads = self._loads(self.fixed if p is None else self.rows_at(p[:, 0]), z)
        z = within_budget(z, loads.amax(1))
        return z if p is None else torch.cat([z, p], 1)

    @property
    def is_separable(self) -> bool:
        """Whether a secrecy network has a total budget alone, or one for each relay alone."""
        return self.scaled is None and self.fixed.shape[1] in (1, self.fixed.shape[2])

    def nearest(self, point: Tensor) -> Tensor:
        """The Euclidean projection onto separable budgets: onto a ball, or onto a disc for each relay."""
        x = unpack(point, 1)
        return pack(within_budget(x, matvec(self.fixed, abs2(x[:, 0]))[:, None]))

    def excess(self, point: Tensor) -> Tensor:
        """Each load less one."""
        z, p = self.packed(point)
        if self.scaled is None or self.source is None or p is None:
            return self._loads(self.fixed, z) - 1
        return self._loads(self.fixed.addcdiv(self.scaled, p[..., None]), z).addcdiv(self.source, p) - 1

    def expand(self, point: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each load less one, their Jacobian, and the sum of their Hessians at these multipliers."""
        (z, p), multipliers = self.packed(point), multipliers.unsqueeze(1)
        rows = self.fixed if self.scaled is None or p is None else self.fixed.addcdiv(self.scaled, p[..., None])
        doubled = self._by_element(2 * z)
        jacobian = (rows[:, :, None, :, None] * doubled).flatten(2)
        curvature = (2 * multipliers).bmm(rows)[:, :, None, :, None].expand_as(doubled).flatten(1)
        excess = self._loads(rows, z) - 1
        if self.scaled is None or self.source is None or p is None:
            return excess, jacobian, curvature.diag_embed()
        in_p = (self._loads(self.scaled, z) + self.source) / -(p * p)
        mixed = (multipliers.bmm(self.scaled)[:, :, None, :, None] * doubled).flatten(1) / -(p * p)
        hessian = torch.cat([curvature, multipliers.bmm(in_p.unsqueeze(2)).squeeze(2) * -2 / p], 1).diag_embed()
        hessian[:, -1, :-1] = hessian[:, :-1, -1] = mixed
        return excess.addcdiv(self.source, p), torch.cat([jacobian, in_p.unsqueeze(2)], 2), hessian


def largest_load(rows: Tensor, x: Tensor) -> Tensor:
    """For many weights x [B, S, r, n], the load [B, S] of the tightest budget."""
    return (abs2(x).sum(2) @ rows.mT).amax(2)


def fill(rows: Tensor, x: Tensor) -> Tensor:
    """Many weights [B, S, r, n], each scaled until its tightest budget is used up. Zero stays zero."""
    return within_budget(x, largest_load(rows, x), fill=True)
