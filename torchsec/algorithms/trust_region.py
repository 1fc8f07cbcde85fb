"""The global maximum of a quadratic, or of a ratio of two, over the unit ball.

A quadratic of u is given by the symmetric matrix M [..., m + 1, m + 1] in [1, u]·M·[1, u]ᵀ.
"""

import torch
from torch import Tensor

from torchsec.core.spectral import eigh

_MOST_STEPS, _TOLERANCE = 60, 1e-13


def value_at(quadratic: Tensor, u: Tensor) -> Tensor:
    lifted = torch.nn.functional.pad(u, (1, 0), value=1.0)
    return (lifted[..., :, None] * quadratic * lifted[..., None, :]).sum((-2, -1))


def largest(quadratic: Tensor) -> Tensor:
    """The point [..., m]. It is (λI − A)⁻¹·b for the λ of Moré and Sorensen's secular equation."""
    size = quadratic[..., 1:, :].abs().amax((-2, -1), keepdim=True)
    scaled = quadratic / size.where(size > 0, 1.0)
    values, vectors = eigh(scaled[..., 1:, 1:])
    slopes, gaps = (scaled[..., :1, 1:] @ vectors)[..., 0, :], values[..., -1:].relu() - values
    # Newton's steps on 1 / ‖u‖ rise to the root from here, and never pass it.
    shift = (slopes.abs() - gaps).amax(-1, keepdim=True).clamp(min=_TOLERANCE)
    for _ in range(_MOST_STEPS):
        squares = (slopes / (gaps + shift)).square()
        length = squares.sum(-1, keepdim=True).sqrt()
        if not (is_outside := length > 1 + _TOLERANCE).any():
            break
        step = (length - 1) * length.square() / (squares / (gaps + shift)).sum(-1, keepdim=True)
        shift = shift + step.where(is_outside, 0.0)
    u = slopes / (gaps + shift)
    u = u / u.norm(dim=-1, keepdim=True).clamp(min=1)
    # Where the most convex direction has no slope, it takes the room that is left.
    filled = (1 - u[..., :-1].square().sum(-1)).relu().sqrt().copysign(u[..., -1])
    u[..., -1] = filled.where((values[..., -1] > 0) & (length[..., 0] < 1 - _TOLERANCE**0.5), u[..., -1])
    return (vectors @ u[..., None])[..., 0]


def largest_ratio(numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    """By Dinkelbach's method, for [n, m + 1, m + 1] and a positive denominator. Also whether each has converged."""
    u = largest(numerator * denominator[:, :1, :1] - denominator * numerator[:, :1, :1])
    rows, is_open = torch.arange(len(u), device=u.device), denominator[:, 1:].flatten(1).any(1)
    for _ in range(_MOST_STEPS):
        if not len(rows := rows[is_open]):
            break
        above, below = numerator[rows], denominator[rows]
        ratio = value_at(above, u[rows]) / value_at(below, u[rows])
        found = largest(above - ratio[:, None, None] * below)
        gain = value_at(above, found) / value_at(below, found) - ratio
        u[rows] = found.where(gain[:, None] > 0, u[rows])
        # It converges superlinearly, so what is left is far less than the last gain.
        is_open = gain > _TOLERANCE**0.5 * ratio.abs()
    return u, torch.ones_like(u[:, 0], dtype=torch.bool).index_fill(0, rows[is_open] if len(rows) else rows, False)
