"""Designs that split the channel into parallel streams and share the power among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.water_filling import share_power
from torchsec.core.linalg import abs2, add_diagonal, gram, outer, safe_divide, safe_sqrt, trace
from torchsec.core.spectral import eigh, generalised_eigh
from torchsec.problems.wiretap.link import Link


class Streams(NamedTuple):
    """Unit beams [B, n, r], and the power gains [B, r] that the design assumes for Bob and for Eve."""

    beams: Tensor
    bob: Tensor
    eve: Tensor

    def factor(self, power: Tensor) -> Tensor:
        return self.beams * safe_sqrt(share_power(self.bob, self.eve, power))[:, None]

    def covariance(self, power: Tensor) -> Tensor:
        return outer(self.factor(power))


def gsvd_streams(link: Link) -> Streams:
    """The beams of the generalised SVD, which arrive orthogonal at both receivers."""
    bob, eve = (safe_divide(x, trace(x)[:, None, None]) for x in (gram(link.bob), gram(link.eve)))
    # Within Eve's null space any basis is a GSVD. The ridge picks the orthogonal one, which wastes no power.
    beams = generalised_eigh(bob, add_diagonal(bob + eve, 1e-9))[1][..., -link.most_streams :]
    beams = beams * abs2(beams).sum(1, keepdim=True).rsqrt()
    return Streams(beams, abs2(link.bob @ beams).sum(1), abs2(link.eve @ beams).sum(1))


def waterfilling_streams(link: Link) -> Streams:
    """Bob's eigenbeams, with Eve ignored."""
    gains, beams = eigh(gram(link.bob))
    return Streams(beams, gains, torch.zeros_like(gains))
