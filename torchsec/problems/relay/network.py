"""A relay network normalised by its noise and its budgets, as a problem of minimising the worst of several losses.

In a secrecy network, receiver 0 is the destination and loss k is eavesdropper k's rate less the destination's. In the
multicast network, loss m is −ln SNR at destination m.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, gram, identity, matvec, phase_of, safe_divide, safe_sqrt
from torchsec.core.spectral import matrix_function
from torchsec.core.tree import spread
from torchsec.problems.relay.budgets import Budgets
from torchsec.problems.relay.ratios import Ratios, pack, real_operator, unpack
from torchsec.problems.relay.real_ratios import RealRatios


class Network(NamedTuple):
    """`scale` [B, r, n] turns weights into physical ones.

    Secrecy losses are divided by `unit` [B], their size at low SNR. The multicast network's unit is 1.
    """

    ratios: Ratios
    real: RealRatios
    budgets: Budgets
    scale: Tensor
    unit: Tensor
    # The multicast source's largest gain p1 [B]; None in a secrecy network.
    source_gain: Tensor | None = None
    subspace: Tensor | None = None

    @property
    def is_multicast(self) -> bool:
        return self.source_gain is not None

    @property
    def objectives(self) -> int:
        return self.ratios.floor.shape[1] - (not self.is_multicast)

    @property
    def to_null(self) -> Tensor:
        """The beams [B, ·, n] that should hear little: the jammed destination's, or the eavesdroppers'."""
        beams = self.ratios.beams
        return beams[:, :0] if self.is_multicast else beams[:, :1] if self.ratios.jamming else beams[:, 1:]

    def in_null_space(self) -> "Network":
        return self._replace(subspace=real_operator(null_projector(self.to_null)))

    def in_standard_phase(self, point: Tensor) -> Tensor:
        """The equivalent point whose streams arrive in phase at a reference: the sum of the served beams.

        Of two streams, only the first reaches that reference, and the second is in phase at a second one.
        """
        (x, p), beams = self.budgets.split(point), self.ratios.beams
        served = beams if self.is_multicast else beams[:, 1:] if self.ratios.jamming else beams[:, :1]
        received = matvec(x, served.sum(1))
        size = safe_sqrt(abs2(received).sum(1, keepdim=True))
        received = safe_divide(received, size).where(size > 0, identity(x)[0, : x.shape[1]])
        first = matvec(x.mT, received.conj())
        if x.shape[1] == 1:
            return self.budgets.join(first[:, None], p)
        second = received[:, :1] * x[:, 1] - received[:, 1:] * x[:, 0]
        return self.budgets.join(
            torch.stack([first, second * phase_of((second * served[:, 0]).sum(1, keepdim=True)).conj()], 1), p
        )

    def combine(self, ratios: Tensor) -> Tensor:
        """Anything linear in the ratios, along axis 1, as the same for the losses, without the multicast's ln p."""
        if self.is_multicast:
            return -ratios
        destination, eavesdroppers = ratios.split_with_sizes([1, self.objectives], 1)
        return (eavesdroppers - destination) / spread(self.unit, ratios)

    def distribute(self, weights: Tensor) -> Tensor:
        """Weights on the losses, along the last axis, as weights on the ratios."""
        return -weights if self.is_multicast else torch.cat([-weights.sum(-1, keepdim=True), weights], -1)

    def worst_losses(self, x: Tensor) -> Tensor:
        """For many weights [B, S, r, n] at one p, the worst loss [B, S] without ln p."""
        return self.combine(self.ratios.values(x).mT).amax(1)

    def losses(self, point: Tensor) -> Tensor:
        z, p = self.budgets.packed(point)
        losses = self.combine(self.real.receive(z.unsqueeze(1)).ratios.squeeze(1))
        return losses if p is None else losses + p.log()

    def in_bits(self, worst: Tensor) -> Tensor:
        """The problem's value where this is the worst loss."""
        gain = -worst * self.unit
        return (gain.exp().log1p() / 2 if self.is_multicast else gain.relu()) / math.log(2)

    def bits(self, point: Tensor) -> Tensor:
        return self.in_bits(self.losses(point).amax(1))

    def expand_losses(self, point: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, p = self.budgets.packed(point)
        ratios, jacobian, hessian = self.real.expand(z, self.distribute(weights) / self.unit[:, None])
        losses, jacobian = self.combine(ratios), self.combine(jacobian)
        if p is None:
            return losses, jacobian, hessian
        jacobian = torch.cat([jacobian, p.reciprocal()[:, None].expand(-1, self.objectives, 1)], 2)
        hessian = torch.nn.functional.pad(hessian, (0, 1, 0, 1))
        hessian[:, -1, -1:] = weights.sum(1, keepdim=True) / -(p * p)
        return losses + p.log(), jacobian, hessian

    def evaluate(self, x: Tensor) -> Tensor:
        return torch.cat([self.losses(x), self.budgets.excess(x)], 1)

    def expand(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        losses = self.expand_losses(x, multipliers[:, : self.objectives])
        values, jacobian, hessian = with_budgets(self, x, multipliers, losses)
        # Turning the streams' phases, or mixing them, changes nothing. Curvature along those moves picks one answer.
        turns = _turns(self.budgets.packed(x.detach())[0], self.budgets.streams)
        turns = torch.nn.functional.pad(turns, (0, 1)) if self.is_multicast else turns
        return values, jacobian, hessian.baddbmm(turns.mT, turns)


def with_budgets(
    network: Network, x: Tensor, multipliers: Tensor, losses: tuple[Tensor, Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The expansion of some losses, followed by that of the network's budgets."""
    budgets = network.budgets.expand(x, multipliers[:, losses[0].shape[1] :])
    return torch.cat([losses[0], budgets[0]], 1), torch.cat([losses[1], budgets[1]], 1), losses[2] + budgets[2]


def _turns(z: Tensor, streams: int) -> Tensor:
    """The unit tangents at the packed weights of the unitary mixing of their streams."""
    x = unpack(z / torch.linalg.vector_norm(z, dim=1, keepdim=True).clamp(min=TINY), streams)
    if streams == 1:
        return pack(1j * x[:, None])
    sign = 1 - 2 * torch.arange(2, device=x.device)[:, None]
    return pack(torch.stack([1j * x, 1j * sign * x, 1j * x.flip(1), sign * x.flip(1)], 1))


def null_projector(beams: Tensor) -> Tensor:
    """The orthogonal projector onto the weights that none of the beams [B, K, n] hears."""
    unit = beams * abs2(beams).sum(2, keepdim=True).clamp(min=TINY).rsqrt()
    received = matrix_function(gram(unit), lambda values: (values > 1e-13).to(values.dtype), torch.zeros_like)[0]
    return identity(received) - received
