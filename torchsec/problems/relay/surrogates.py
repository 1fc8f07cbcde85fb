"""The convex subproblems of the relay DC algorithms, in the form that the interior-point method takes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import matvec
from torchsec.core.spectral import eigenvalues
from torchsec.problems.relay.network import Network, with_budgets
from torchsec.problems.relay.ratios import spread_over

Expansion = tuple[Tensor, Tensor, Tensor]


def split_curvatures(network: Network, served_only: bool) -> Tensor:
    """The ρ [B, K] for which ρ/2·‖x‖² less each loss is convex (Tran, Theorems 2.1 and 4.2)."""
    convex, concave = network.ratios.curvature_bounds()
    if network.is_multicast:
        # The thesis takes the largest over the destinations.
        return eigenvalues(concave)[..., -1].amax(1, keepdim=True).expand(-1, network.objectives)
    matrices = concave[:, :1] if served_only else concave[:, :1] + convex[:, 1:]
    return (eigenvalues(matrices)[..., -1] / network.unit[:, None]).clamp(min=1e-9)


class Majorant(NamedTuple):
    """Loss k is replaced by values_k + slopes_k·d + curvatures_k/2·‖d‖² with d = x − centre. p has no curvature."""

    network: Network
    centre: Tensor
    values: Tensor
    slopes: Tensor
    curvatures: Tensor

    @property
    def objectives(self) -> int:
        return self.values.shape[1]

    @property
    def subspace(self) -> Tensor | None:
        return self.network.subspace

    def curved(self) -> Tensor:
        """1 for each coordinate of the weights, and 0 for p."""
        size = self.centre.shape[1]
        return (torch.arange(size, device=self.centre.device) < size - self.network.is_multicast).to(self.centre.dtype)

    def losses(self, x: Tensor) -> Tensor:
        move = x - self.centre
        return self.values + matvec(self.slopes, move) + self.curvatures / 2 * (move.square() @ self.curved())[:, None]

    def evaluate(self, x: Tensor) -> Tensor:
        return torch.cat([self.losses(x), self.network.budgets.excess(x)], 1)

    def expand(self, x: Tensor, multipliers: Tensor) -> Expansion:
        weights, curved = multipliers[:, : self.objectives], self.curved()
        jacobian = self.slopes + self.curvatures[..., None] * ((x - self.centre) * curved)[:, None]
        hessian = ((weights * self.curvatures).sum(1, keepdim=True) * curved).diag_embed()
        return with_budgets(self.network, x, multipliers, (self.losses(x), jacobian, hessian))


class Fractions(NamedTuple):
    """CCCP's bound on 1/SNR: the noise, which is convex, over the tangent values + slopes·d of the convex signal."""

    network: Network
    centre: Tensor
    values: Tensor
    slopes: Tensor

    @classmethod
    def at(cls, network: Network, centre: Tensor) -> "Fractions":
        z, p = centre[:, None, :-1], centre[:, -1:]
        received = network.real.receive(z)
        # Dividing by the least SNR makes the worst fraction 1.
        level = (received.upper / received.lower).amin(2).detach() * (p / p.detach())
        values, in_weights = (
            received.upper[:, 0] / level,
            network.real.half_slopes(z, received)[0] * (2 / level[..., None]),
        )
        slopes = torch.cat([in_weights, (-values / p)[..., None]], 2)
        return cls(network, centre, values, slopes)

    @property
    def objectives(self) -> int:
        return self.values.shape[1]

    @property
    def subspace(self) -> None:
        return None

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        noise = spread_over(self.network.ratios.noise, self.network.budgets.streams)
        noise, signal = torch.nn.functional.pad(noise, (0, 1)), self.values + matvec(self.slopes, x - self.centre)
        signal = signal.where(signal > 0, torch.nan)
        return noise, signal, (1 + matvec(noise, x.square())) / signal

    def evaluate(self, x: Tensor) -> Tensor:
        return torch.cat([self._parts(x)[2], self.network.budgets.excess(x)], 1)

    def expand(self, x: Tensor, multipliers: Tensor) -> Expansion:
        (noise, signal, fractions), weights = self._parts(x), multipliers[:, : self.objectives]
        growth = self.slopes / signal[..., None]
        jacobian = 2 * noise * x[:, None] / signal[..., None] - fractions[..., None] * growth
        mixed = (jacobian.mT * weights[:, None]) @ growth
        hessian = matvec(noise.mT, 2 * weights / signal).diag_embed() - mixed - mixed.mT
        return with_budgets(self.network, x, multipliers, (fractions, jacobian, hessian))
