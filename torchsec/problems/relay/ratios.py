"""The one shape that every relay receiver's rate has.

For weights x [B, r, n] with r streams, receiver k hears S = ‖x·beam_k‖² coherently and N = Σ noise_k·|x|² incoherently:

    ratio_k(x) = ln(floor_k + S + noise_weight_k·N) − ln(1 + jamming·S + N).

Real coordinates are the real and imaginary part of each entry of x in turn.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, add_diagonal


def pack(x: Tensor) -> Tensor:
    """[..., r, n] complex to [..., 2·r·n] real."""
    return torch.view_as_real(x.resolve_conj()).flatten(-3)


def unpack(coordinates: Tensor, streams: int) -> Tensor:
    return torch.complex(*coordinates.unflatten(-1, (streams, -1, 2)).unbind(-1))


def spread_over(weights: Tensor, streams: int) -> Tensor:
    """One real number for each element [..., n], repeated for each of its real coordinates."""
    return weights[..., None, :, None].expand(*weights.shape[:-1], streams, -1, 2).flatten(-3)


def real_operator(matrix: Tensor) -> Tensor:
    """The real matrix that acts on one stream's packed weights as the complex `matrix` acts on that stream."""
    top, bottom = torch.stack([matrix.real, -matrix.imag], -1), torch.stack([matrix.imag, matrix.real], -1)
    return torch.stack([top, bottom], 2).flatten(3).flatten(1, 2)


class Ratios(NamedTuple):
    beams: Tensor  # [B, K, n]
    noise: Tensor  # [B, K, n]
    floor: Tensor  # [B, K]
    noise_weight: Tensor  # [B, K]
    jamming: float

    def receive(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For many weights x [B, S, r, n]: the amplitudes [B, S, r, K], and the two logarithms' arguments."""
        amplitudes = (x.flatten(1, 2) @ self.beams.mT).unflatten(1, x.shape[1:3])
        coherent, incoherent = abs2(amplitudes).sum(2), abs2(x).sum(2) @ self.noise.mT
        upper = (self.floor[:, None] + coherent).addcmul(self.noise_weight[:, None], incoherent)
        return amplitudes, upper, 1 + (incoherent + self.jamming * coherent if self.jamming else incoherent)

    def values(self, x: Tensor) -> Tensor:
        """The ratios [B, S, K] at many weights [B, S, r, n]."""
        _, upper, lower = self.receive(x)
        return (upper / lower).log()

    def forms(self) -> tuple[Tensor, Tensor]:
        """The Hermitian matrices [B, K, n, n] of each upper and each lower argument, less their constants."""
        coherent = self.beams.conj()[..., :, None] * self.beams[..., None, :]
        upper = add_diagonal(coherent, self.noise_weight[..., None] * self.noise)
        return upper, add_diagonal(self.jamming * coherent, self.noise)

    def curvature_bounds(self) -> tuple[Tensor, Tensor]:
        """Matrices that bound the Hessian of each ratio, and of its negative, everywhere (Tran, Proposition 2.1)."""
        upper, lower = self.forms()
        upper = upper / self.floor[..., None, None]
        return 2 * upper + lower / 2, upper / 2 + 2 * lower
