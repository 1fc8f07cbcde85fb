"""Sharing power among parallel channels."""

import torch
from torch import Tensor

from torchsec.core.device import is_traced
from torchsec.core.linalg import TINY, safe_divide


def share_power(bob: Tensor, eve: Tensor, power: Tensor) -> Tensor:
    """The p ≥ 0 with Σ p = `power` that maximises Σ ln(1 + b·p) − ln(1 + e·p), or zero if no stream has b > e.

    At water level ν, a stream in use has (1 + b·p)(1 + e·p) = (b − e)·ν. Newton's method finds ν, which is measured
    from the best stream's threshold so that low SNRs lose no digits.
    """
    bob, eve = bob * power[:, None], eve * power[:, None]
    useful = bob - eve > 1e-13 * bob.amax(1, keepdim=True) + TINY
    bob, eve = bob.where(useful, 1.0), eve.where(useful, 0.0)
    margin = (bob - eve) * useful
    ratio = safe_divide(margin, margin.amax(1, keepdim=True))
    shortfall, both, product = ratio - 1, bob + eve, 4 * bob * eve

    def newton(level: Tensor) -> tuple[Tensor, Tensor]:
        surplus = shortfall.addcmul(ratio, level)
        used = surplus.relu()
        root = (both * both).addcmul(product, used).sqrt()
        shares = (used + used) / (both + root)
        slope = (ratio / root * (surplus >= 0)).sum(1, keepdim=True)
        return shares, safe_divide(1 - shares.sum(1, keepdim=True), slope)

    with torch.no_grad():
        level = torch.zeros_like(power)[:, None]
        low, high = level, (bob + eve + bob * eve).gather(1, margin.argmax(1, keepdim=True))
        for _ in range(100):
            change = newton(level)[1]
            if not is_traced() and not (change.abs() > 1e-13 * level).any():
                break
            low, high = level.where(change >= 0, low), level.where(change < 0, high)
            level = level + change
            level = level.where((low <= level) & (level <= high * (1 + 1e-13)), (low + high) / 2)
    shares = newton(level + newton(level)[1])[0]
    return power[:, None] * safe_divide(shares, shares.sum(1, keepdim=True))
