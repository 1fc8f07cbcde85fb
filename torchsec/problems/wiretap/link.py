"""A wiretap channel normalised by its noise and its budgets, on which all solvers work."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import normalise_budgets
from torchsec.core.linalg import (
    abs2,
    add_diagonal,
    cholesky,
    gram,
    hermitian_part,
    orthonormal_span,
    safe_divide,
    safe_sqrt,
    solve_lower,
)
from torchsec.information.gaussian import gaussian_information, log_det_rate


class Link(NamedTuple):
    """Maximise ln det(I + Hb Q Hbᴴ) − ln det(I + He Q Heᴴ) over Q ⪰ 0 with weights·diag(Q) ≤ 1.

    The physical covariance is basis·Q·basisᴴ, and the columns of `basis` [B, Nt, n] are orthogonal.
    `weights` [B, K, n] has a row for each budget; with a total budget alone it is one row of ones.
    """

    bob: Tensor
    eve: Tensor
    weights: Tensor
    basis: Tensor
    bits_per_nat: float

    @property
    def most_streams(self) -> int:
        return min(self.bob.shape[1:])

    def to_physical(self, covariance: Tensor) -> Tensor:
        return hermitian_part(self.basis @ covariance @ self.basis.mH)

    def from_physical(self, covariance: Tensor) -> Tensor:
        inverse = safe_divide(self.basis, abs2(self.basis).sum(1, keepdim=True))
        return inverse.mH @ covariance.to(inverse.dtype) @ inverse

    def amplified(self, power: Tensor) -> "Link":
        """The link with every budget multiplied by `power`."""
        gain = safe_sqrt(power)[:, None, None]
        return self._replace(bob=self.bob * gain, eve=self.eve * gain, basis=self.basis * gain)

    def rate(self, covariance: Tensor) -> Tensor:
        return rate_in_nats(self.bob, self.eve, covariance)

    def factor_rate(self, factor: Tensor) -> Tensor:
        """The rate of Q = F Fᴴ in nats."""
        return gaussian_information(self.bob @ factor) - gaussian_information(self.eve @ factor)

    def strength(self) -> Tensor:
        """tr Wb + tr We, the scale of all rounding errors."""
        return (abs2(self.bob).sum((1, 2)) + abs2(self.eve).sum((1, 2))).detach()


def make_link(bob: Tensor, eve: Tensor, power: Tensor | None, antenna_power: Tensor | None, unit: float) -> Link:
    """Scale each antenna by the most that it may send, so that a zero budget becomes a zero channel."""
    most, weights = normalise_budgets(power, antenna_power, bob.shape[-1])
    gain = safe_sqrt(most)
    return Link(bob * gain[:, None], eve * gain[:, None], weights, gain.diag_embed().to(bob.dtype), unit)


def in_row_space(link: Link) -> Link:
    """The same optimum in Nb + Ne dimensions: under a total budget, power outside the channels' rows is wasted."""
    stacked = torch.cat([link.bob, link.eve], 1)
    size = stacked.shape[1]
    # The span of rank-deficient channels has no derivative, so gradients take the full-size route.
    if link.weights.shape[1] > 1 or size >= stacked.shape[2] or stacked.requires_grad:
        return link
    span = orthonormal_span(stacked.mH)
    return Link(link.bob @ span, link.eve @ span, link.weights[..., :size], link.basis @ span, link.bits_per_nat)


def rate_in_nats(bob: Tensor, eve: Tensor, covariance: Tensor) -> Tensor:
    return log_det_rate(bob @ covariance @ bob.mH) - log_det_rate(eve @ covariance @ eve.mH)


def logdet_slope(channel: Tensor, covariance: Tensor) -> Tensor:
    """Z = (I + W Q)⁻¹ W with W = Hᴴ H: the gradient of ln det(I + H Q Hᴴ)."""
    return gram(solve_lower(cholesky(add_diagonal(channel @ covariance @ channel.mH, 1.0)), channel))
