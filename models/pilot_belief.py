"""The effective channels given the pilots, as a function of the reflection, at a power and a noise of 1.

Antennas are those of the prior's basis. A user's position shows only on the first, where its channel is z.
"""

import math

import torch
from torch import Tensor

from torchsec.core.linalg import identity
from torchsec.models.layers import is_steadied
from torchsec.problems import FromPilots
from torchsec.problems.pilots.evidence import Evidence

_GOLDEN = (math.sqrt(5) - 1) / 2


def _sample(logits: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Priority sampling with fixed random numbers: the likely components and a fair draw of the rest, weighted."""
    total = logits.shape[2]
    if total <= count:
        return torch.arange(total, device=logits.device).expand(logits.shape), logits.softmax(2)
    luck = -((torch.arange(1, total + 1, device=logits.device).double() * _GOLDEN) % 1).log()
    keys, chosen = (logits + luck).topk(count + 1)
    own = logits.gather(2, chosen[..., :-1])
    # In training, a component that was drawn passes on the slope of its chance to be drawn.
    floor = keys[..., -1:].detach() + own - own.detach() if is_steadied() else keys[..., -1:]
    return chosen[..., :-1], own.maximum(floor).softmax(2)


class Belief:
    """Each user has P positions with the probabilities `weights` [B, I, P]. An eavesdropper has its prior moments."""

    def __init__(self, problem: FromPilots, fineness: float, positions: int) -> None:
        prior, gain = problem.prior_channels(fineness), (problem.power / problem.noise)[:, None, None]
        evidence = Evidence(prior, problem.phases, problem.received, problem.pilot_variance)
        chosen, self.weights = _sample(evidence.log_likelihoods(), positions)
        known = evidence.given(chosen, self.weights)
        self.basis, self.phases, self.size = prior.basis, known.phases, gain.sqrt()
        self.along, self.direct = self.size * known.along, self.size * known.direct
        self.scattered, self.variance = self.size[..., None] * known.scattered, gain * known.variance
        # Small products are several times faster in real numbers.
        self.cascade, self.first = torch.view_as_real(known.cascade).flatten(3), identity(prior.basis)[0]
        self.eavesdroppers = problem.sizes.get("K", 0)
        if (eves := prior.eves) is not None:
            along, across = len(prior.arriving) * eves.scattered.mean((0, 1))
            direct, cascade = eves.direct.flatten(0, 1), eves.cascade.flatten(0, 1)
            white = eves.direct_variance.mean() + across + (along - across) * self.first
            self.eve_direct = gain * (direct.mH @ direct / len(direct) + white.diag_embed())
            self.eve_cascade = cascade.mT @ cascade.conj() / len(cascade)

    def _cascade_for(self, reflections: int) -> Tensor:
        return self.cascade if reflections > 1 else self.cascade.flatten(1, 2)[:, None]

    def on_first(self, reflection: Tensor) -> Tensor:
        """z [B, I, P], for one reflection [B, 1, N] or one for each user."""
        turned = torch.stack([reflection.conj(), 1j * reflection.conj()], 2)
        parts = self._cascade_for(reflection.shape[1]) @ torch.view_as_real(turned).flatten(3).mT
        return self.along + self.size * torch.view_as_complex(parts).view_as(self.along)

    def slopes_through_first(self, slopes: Tensor, reflections: int) -> Tensor:
        """[B, reflections, N], from those in z."""
        parts = torch.view_as_real(self.size * slopes).view(len(slopes), reflections, -1, 2).mT
        product = (parts @ self._cascade_for(reflections)).unflatten(3, (-1, 2))
        real, imaginary = torch.view_as_complex(product).conj().unbind(2)
        return real + 1j * imaginary

    def common(self, reflection: Tensor) -> Tensor:
        """The part [B, I, Nt] of each user's mean channel that does not depend on its position."""
        return self.direct + ((reflection @ self.phases.mH)[..., None] * self.scattered).sum(2)

    def slopes_through_common(self, slopes: Tensor) -> Tensor:
        return (slopes[:, :, None] * self.scattered.conj()).sum((1, 3))[:, None] @ self.phases

    def eavesdropping(self, reflection: Tensor) -> tuple[Tensor, Tensor]:
        """An eavesdropper's mean of hᴴh [B, Nt, Nt], and the slope of its first entry in the reflection."""
        slope = self.size.square() * (reflection @ self.eve_cascade)
        leak = (slope * reflection.conj()).real.sum(2, keepdim=True)
        return self.eve_direct + leak * self.first.diag_embed(), slope
