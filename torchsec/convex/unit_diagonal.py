"""Maximise tr(A X) / tr(B X) over X ⪰ 0 with a unit diagonal: the relaxation of a ratio over phases."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.inequalities import Blocks, solve_inequalities, start_inside, with_gradient
from torchsec.core.linalg import TINY, add_diagonal, diagonal, inner, trace
from torchsec.core.spectral import eigenvalues, generalised_eigh


class _Dual(NamedTuple):
    """The least λ for which λB + diag(y) ⪰ A and Σ y ≤ 0, in x = (y, λ). A step costs O(n³)."""

    cost: Tensor
    constant: Blocks
    bottom: Tensor

    def apply(self, x: Tensor) -> Blocks:
        y = x[:, :-1]
        return add_diagonal(x[:, -1:, None] * self.bottom, y)[:, None], -y.sum(1).view(-1, 1, 1, 1)

    def adjoint(self, blocks: Blocks) -> Tensor:
        return torch.cat(
            [diagonal(blocks[0][:, 0]) - blocks[1][:, 0, 0], inner(self.bottom, blocks[0][:, 0])[:, None]], 1
        )

    def schur(self, left: Blocks, right: Blocks) -> Tensor:
        middle = left[0][:, 0] @ self.bottom @ right[0][:, 0]
        last = torch.cat([diagonal(middle), inner(self.bottom, middle)[:, None]], 1)
        square = (left[0][:, 0] * right[0][:, 0].mT).real + (left[1] * right[1])[:, 0]
        return torch.cat([torch.cat([square, last[:, :-1, None]], 2), last[:, None]], 1)


def maximise_ratio(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """X, and a proven bound on the ratio. A and B [B, n, n] are semidefinite, and B ⪰ I/n, so that tr(B X) ≥ 1."""
    size, scale = top.shape[1], trace(top).detach().clamp(min=TINY)
    top, zeros = top / scale[:, None, None], torch.zeros_like(diagonal(top))
    cost = torch.nn.functional.pad(zeros, (0, 1), value=1.0)
    dual = _Dual(cost, (-top[:, None], zeros[:, :1, None, None]), bottom)
    with torch.no_grad():
        level = 2 * generalised_eigh(top, bottom)[0][:, -1:] + 1e-12
        start = start_inside(dual, torch.cat([zeros - level / (4 * size), level], 1))
    point = with_gradient(dual, solve_inequalities(dual, start, 1e-8))
    with torch.no_grad():
        uncovered = eigenvalues(top - dual.apply(point.x)[0][:, 0])[:, -1]
        bound = point.x[:, -1] + (point.x[:, :-1].sum(1) + size * uncovered).relu()
    lifted = point.dual[0][:, 0]
    return lifted * (size / trace(lifted))[:, None, None], bound * scale
