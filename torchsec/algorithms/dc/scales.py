"""How much a function changes when its argument changes by its own size. Tolerances are shares of that."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import safe_divide
from torchsec.core.tree import put, repeat, rows_of, take

# From points [B, n] and their data to values [B, m].
Function = Callable[[Tensor, Any], Tensor]

_PROBE = 1e-2
# A variable that is zero is measured against this share of the largest one.
_LEAST_SHARE = 1e-3
# The penalties' defaults suit functions whose scale is within this factor of 1.
_ORDINARY = 1e3


@torch.no_grad()
def variation(function: Function, z: Tensor, data: Any, sizes: Sequence[int]) -> Tensor:
    """The scale [B, m] of a function at z, whose variables have `sizes` coordinates each."""
    own = torch.cat([part.abs().amax(1, keepdim=True).expand_as(part) for part in z.split(list(sizes), 1)], 1)
    mixed = (1.0 + torch.arange(2 * z.shape[1], device=z.device, dtype=z.dtype)).square().sin().view(2, -1)
    # The second move keeps every sign, so it stays in the domain of a logarithm.
    moves = torch.stack([own + _LEAST_SHARE * own.amax(1, keepdim=True), z], 1) * (mixed + mixed.sign()) / 2
    probes = z[:, None] + _PROBE * torch.cat([0 * moves[:, :1], moves, -moves], 1)
    values = function(probes.flatten(0, 1), repeat(data, 5)).unflatten(0, (-1, 5))
    return (values - values[:, :1]).abs().nan_to_num(0.0, 0.0).amax(1) / _PROBE


def relative_excess(function: Function, z: Tensor, values: Tensor, data: Any, sizes: Sequence[int]) -> Tensor:
    """The worst violation [B] of function ≤ 0, as about the share by which z would have to move. It is at most 1."""
    scales, missed = torch.zeros_like(values), rows_of((values > 0).any(1))
    if len(missed):
        scales = put(scales, missed, variation(function, *take((z, data), missed), sizes))
    shares = safe_divide(values.relu(), values.relu() + scales).nan_to_num(1.0)
    return torch.nn.functional.pad(shares, (0, 1)).amax(1)


def unit_for(scale: Tensor) -> Tensor:
    """The scale where it is far from 1, and otherwise 1."""
    return scale.where((scale > 0) & scale.isfinite() & ((scale < 1 / _ORDINARY) | (scale > _ORDINARY)), 1.0)
