"""Giving each element of a surface its best phase in turn."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsec.core.linalg import abs2, phase_of, safe_divide, safe_sqrt
from torchsec.core.tree import needs_gradient
from torchsec.information.gaussian import log_det_rate
from torchsec.kernels.batch import can_compile
from torchsec.problems.ris.surface import Surface, on_levels

# An element that changes less than this keeps its phase.
_NO_EFFECT = 1e-28


def _best_phase(bob: tuple[Tensor, Tensor], eve: tuple[Tensor, Tensor], levels: int) -> Tensor:
    """The v that maximises (a + Re(b·v)) / (c + Re(d·v)), given (a, b) and (c, d)."""
    (a, b), (c, d) = bob, eve
    square, half, constant = c * c - abs2(d), a * c - (b * d.conj()).real, a * a - abs2(b)
    best = phase_of(b - d * safe_divide(half + safe_sqrt(half * half - square * constant), square)).conj()
    if not levels:
        return best
    # The ratio has one peak on the circle, so the best level lies beside it.
    near = on_levels(best[:, None] * torch.exp(1j * a.new_tensor([-1, 1]) * math.pi / levels), levels)
    ratios = (a[:, None] + (b[:, None] * near).real) / (c[:, None] + (d[:, None] * near).real)
    return near.gather(1, ratios.argmax(1, keepdim=True))[:, 0]


def sweep_elements(surface: Surface, covariance: Tensor, reflection: Tensor) -> Tensor:
    """Each element in turn takes its best phase. On the unit circle, each determinant is affine in one element."""
    probes = torch.exp(2j * math.pi / 3 * torch.arange(3, dtype=torch.float64, device=reflection.device))
    channel, chosen = surface.channel(reflection), []
    for out, into, old in zip(
        surface.reflected.unbind(2), surface.incident.unbind(1), reflection.unbind(1), strict=True
    ):
        path = out[:, :, None] * into[:, None]
        trials = channel[:, None] + (probes - old[:, None])[..., None, None] * path[:, None]
        rates = (log_det_rate(h @ covariance[:, None] @ h.mH) for h in surface.sides(trials))
        bob, eve = ((x.mean(1), 2 * (x * probes.conj()).mean(1)) for x in (rate.softmax(1) for rate in rates))
        # An element that changes nothing keeps its phase.
        chosen.append(_best_phase(bob, eve, surface.levels).where(abs2(bob[1]) + abs2(eve[1]) > _NO_EFFECT, old))
        channel = channel + (chosen[-1] - old)[:, None, None] * path
    return torch.stack(chosen, 1)


def sweep_for_one_beam(surface: Surface, covariance: Tensor, reflection: Tensor) -> Tensor:
    """The same for a covariance of rank one and receivers with one antenna, compiled where that can be."""
    if (
        surface.levels
        or reflection.device.type != "cpu"
        or needs_gradient((*surface[:3], covariance, reflection))
        or not can_compile()
    ):
        return sweep_elements(surface, covariance, reflection)
    from torchsec.problems.ris.element_kernel import sweep_amplitudes  # Numba takes a while to load

    level, column = covariance.diagonal(dim1=1, dim2=2).real.max(1)
    beam = safe_divide(covariance.take_along_dim(column[:, None, None], 2), safe_sqrt(level)[:, None, None])
    heard, paths = (surface.channel(reflection) @ beam)[..., 0], surface.reflected * (surface.incident @ beam).mT
    arrays = [np.array(x.numpy(force=True), np.complex128, order="C") for x in (heard, paths, reflection)]
    sweep_amplitudes(*arrays, 9 * _NO_EFFECT)
    return torch.from_numpy(arrays[2])
