"""The receivers' ratios in real coordinates, with their derivatives. The iterative solvers spend their time here."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.problems.relay.ratios import Ratios, pack, spread_over


class Reception(NamedTuple):
    """For many weights [B, S, N]: the real and imaginary amplitudes of each stream, and the logarithms' arguments."""

    amplitudes: Tensor  # [B, S, 2·r, K]
    upper: Tensor  # [B, S, K]
    lower: Tensor

    @property
    def ratios(self) -> Tensor:
        return (self.upper / self.lower).log()


class RealRatios(NamedTuple):
    """`Ratios` as a function of the N = 2·r·n packed weights."""

    beams: Tensor  # [B, 2·K, 2·n]: from one stream to the real parts of its amplitudes, then the imaginary parts
    noise: Tensor | None  # [B, K, N]
    floor: Tensor  # [B, 1, K]
    noise_weight: Tensor  # [B, 1, K]
    jamming: float
    streams: int

    @classmethod
    def of(cls, ratios: Ratios, streams: int, noisy: bool) -> "RealRatios":
        """Unless `noisy`, the receivers hear nothing incoherently, and that work is skipped."""
        beams = pack(torch.cat([ratios.beams, -1j * ratios.beams], 1).conj()[:, :, None])
        noise = spread_over(ratios.noise, streams) if noisy else None
        return cls(beams, noise, ratios.floor[:, None], ratios.noise_weight[:, None], ratios.jamming, streams)

    def receive(self, z: Tensor) -> Reception:
        batch, count, size = z.shape
        amplitudes = z.reshape(batch, count * self.streams, size // self.streams).bmm(self.beams.mT)
        amplitudes = amplitudes.view(batch, count, 2 * self.streams, self.floor.shape[2])
        coherent = (amplitudes * amplitudes).sum(2)
        upper, lower = self.floor + coherent, 1 + self.jamming * coherent
        if self.noise is None:
            return Reception(amplitudes, upper, lower)
        incoherent = (z * z).bmm(self.noise.mT)
        return Reception(amplitudes, upper.addcmul(self.noise_weight, incoherent), lower + incoherent)

    def _shares(self, received: Reception, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """The slopes [B, S, K] of Σ weights·ratios in each receiver's coherent power, and in its incoherent one."""
        on_upper, on_lower = weights / received.upper, weights / received.lower
        on_incoherent = None if self.noise is None else on_upper * self.noise_weight - on_lower
        return on_upper.sub(on_lower, alpha=self.jamming) if self.jamming else on_upper, on_incoherent

    def half_gradient(self, z: Tensor, received: Reception, weights: Tensor) -> Tensor:
        """Half the gradient of Σ weights·ratios at many weights [B, S, N]."""
        on_coherent, on_incoherent = self._shares(received, weights)
        weighted = (received.amplitudes * on_coherent.unsqueeze(2)).view(len(z), -1, self.beams.shape[1])
        gradient = weighted.bmm(self.beams).view_as(z)
        if self.noise is None or on_incoherent is None:
            return gradient
        return gradient.addcmul_(on_incoherent.bmm(self.noise), z)

    def half_slopes(self, z: Tensor, received: Reception) -> tuple[Tensor, Tensor | None]:
        """At one point [B, 1, N], half the gradients [B, K, N] of the upper and, if they vary, the lower arguments."""
        batch, receivers = len(z), self.floor.shape[2]
        real, imaginary = received.amplitudes.view(batch, self.streams, 2, receivers, 1).transpose(1, 3).unbind(2)
        to_real, to_imaginary = self.beams.unsqueeze(2).chunk(2, 1)
        coherent = (real * to_real).addcmul(imaginary, to_imaginary).flatten(2)
        if self.noise is None:
            return coherent, self.jamming * coherent if self.jamming else None
        incoherent = self.noise * z
        lower = incoherent.add(coherent, alpha=self.jamming) if self.jamming else incoherent
        return coherent.addcmul(self.noise_weight.mT, incoherent), lower

    def expand(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At one point [B, N]: the ratios, their Jacobian, and the sum of their Hessians with weights [B, K]."""
        z, weights = z.unsqueeze(1), weights.unsqueeze(1)
        received = self.receive(z)
        on_coherent, on_incoherent = self._shares(received, 2 * weights)
        upper, lower = self.half_slopes(z, received)
        jacobian = upper * (2 / received.upper).mT
        hessian = (jacobian.mT * -weights).bmm(jacobian)
        if lower is not None:
            falling = lower * (2 / received.lower).mT
            jacobian, hessian = jacobian - falling, hessian.baddbmm(falling.mT * weights, falling)
        block = (self.beams.mT * torch.cat([on_coherent, on_coherent], 2)).bmm(self.beams)
        width = block.shape[1]
        for first in range(0, z.shape[2], width):
            hessian[:, first : first + width, first : first + width].add_(block)
        if self.noise is not None and on_incoherent is not None:
            hessian.diagonal(0, 1, 2).add_(on_incoherent.bmm(self.noise).squeeze(1))
        return received.ratios.squeeze(1), jacobian, hessian
