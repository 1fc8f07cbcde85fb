"""The exact largest SINR that an eavesdropper can have within its ball of channels.

By the S-lemma, the largest |bᴴg|² / (gᴴNg + 1) over ‖g − ĝ‖ ≤ r is the least over τ > 0 of

    τ·bᴴRb + |bᴴRĝ|² / (1 − r²/τ + ĝᴴNRĝ),   with R = (I + τN)⁻¹,

where that denominator is positive. This is convex in 1/τ, and any τ gives an upper bound.
"""

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, phase_of, safe_divide, safe_sqrt
from torchsec.core.spectral import eigh
from torchsec.core.tree import with_gradient_of

_SECTIONS, _ROUNDS, _LOG_RANGE = 12, 13, 72.0


@torch.no_grad()
def _least_bound(beam: Tensor, noise: Tensor, centres: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The bound at its best τ [B, K], and the direction [B, K, N] of the error that attains it."""
    levels, basis = eigh(noise)
    levels, beam, centres = levels.relu()[:, None], beam[:, None] @ basis.conj(), centres @ basis.conj()
    crossed, received = beam.conj() * centres, levels * abs2(centres)
    weights = torch.stack([abs2(beam).expand_as(received), crossed.real, crossed.imag, received], 3)
    low = (errors / (1 + received.sum(2))).clamp(min=TINY).log()[..., None]
    width, ticks = _LOG_RANGE, torch.arange(1, _SECTIONS, device=beam.device).double() / _SECTIONS
    for _ in range(_ROUNDS):
        logs = low + width * ticks
        tau = logs.exp()
        own, real, imaginary, masked = ((1 + tau[..., None] * levels[:, :, None]).reciprocal() @ weights).unbind(3)
        room = 1 - errors[..., None] / tau + masked
        bounds = (tau * own + (real.square() + imaginary.square()) / room).masked_fill(room <= 0, torch.inf)
        # Where every τ tried is too small, the search moves up.
        bound, flipped = bounds.flip(2).min(2, keepdim=True)
        best = logs.flip(2).gather(2, flipped)
        low, width = best - width / _SECTIONS, 2 * width / _SECTIONS
    # The worst channel is Rĝ + z·Rb, for the z in phase with bᴴRĝ that puts it on the sphere.
    damping = (1 + best.exp() * levels).reciprocal()
    shift = (damping - 1) * centres
    along = _unit(damping * beam) * phase_of((damping * crossed).sum(2, keepdim=True))
    overlap = torch.linalg.vecdot(shift, along).real
    length = safe_sqrt(overlap.square() + errors - abs2(shift).sum(2)) - overlap
    return bound[..., 0], _unit(shift + length[..., None] * along) @ basis.mT


def _unit(vectors: Tensor) -> Tensor:
    return safe_divide(vectors, safe_sqrt(abs2(vectors).sum(2, keepdim=True)))


def _sinr(beam: Tensor, noise: Tensor, channels: Tensor) -> Tensor:
    masking = ((channels.conj() @ noise) * channels).sum(2).real
    return abs2((channels.conj() * beam[:, None]).sum(2)) / (1 + masking)


def worst_sinr(beam: Tensor, noise: Tensor, centres: Tensor, errors: Tensor) -> Tensor:
    """For b [B, N], N ⪰ 0 [B, N, N], centres [B, K, N] and squared radii [B, K], each ball's largest SINR [B, K]."""
    if not errors.any():
        return _sinr(beam, noise, centres)
    bound, directions = _least_bound(beam, noise, centres, errors)
    attained = _sinr(beam, noise, centres + safe_sqrt(errors)[..., None] * directions)
    return with_gradient_of(bound, attained).where(errors > 0, attained)
