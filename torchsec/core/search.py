"""Scalar searches, one for each instance: backtracking and root finding."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.device import poll_interval
from torchsec.core.implicit import attach_gradient
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import leaves, needs_gradient, rows_of, take

Curve = Callable[[Any, Tensor], Tensor]


@torch.no_grad()
def backtrack(accept: Curve, data: Any, shrink: float = 0.5, tries: int = 40) -> Tensor:
    """The first of 1, shrink, shrink², … at which `accept(data, length)` holds, or 0 if none does."""
    sample = leaves(data)[0]
    lengths = trial = torch.ones(len(sample), dtype=torch.float64, device=sample.device)
    rows = torch.arange(len(sample), device=sample.device)
    interval, accepted = poll_interval(sample), None
    for count in range(1, tries + 1):
        accepted = accept(data, trial) if accepted is None else accepted | accept(data, trial)
        if count % interval and count < tries:
            trial = trial.where(accepted, trial * shrink)
        else:
            if not len(refused := rows_of(~accepted)):
                return lengths
            if len(refused) < len(rows):
                rows, data, trial = take((rows, data, trial), refused)
            trial, accepted = trial * shrink, None
        lengths = lengths.index_copy(0, rows, trial)
    return lengths.index_fill(0, rows, 0.0)


@torch.no_grad()
def bracketed_root(curve: Curve, data: Any, low: Tensor, high: Tensor, tolerance: float = 1e-14) -> Tensor:
    """A root of a curve that is negative at `low` and not at `high`, by false position with Anderson-Björck scaling."""
    rows, roots = torch.arange(len(low), device=low.device), high.clone()
    old, new, at_old, at_new = low, high, curve(data, low), curve(data, high)
    for count in range(200):
        pending = ((new - old).abs() > tolerance * new.abs().clamp(min=1)) & (at_new * at_old < 0)
        roots[rows] = new.where(at_new.abs() <= at_old.abs(), old) if count == 0 else new
        if not pending.all():
            rows, data, old, new, at_old, at_new = take((rows, data, old, new, at_old, at_new), rows_of(pending))
        if not len(rows):
            break
        share = at_new / (at_new - at_old)
        # A step of at least the tolerance closes the bracket; an occasional halving bounds the work.
        least = (tolerance / 2 * new.abs().clamp(min=1) / (new - old).abs()).clamp(max=0.5)
        share = torch.full_like(share, 0.5) if count % 8 == 7 else share.nan_to_num(0.5).clamp(least, 1 - least)
        trial = new + share * (old - new)
        at_trial = curve(data, trial)
        crossed, damping = at_trial * at_new < 0, 1 - at_trial / at_new
        old, at_old = new.where(crossed, old), at_new.where(crossed, at_old * damping.where(damping > 0, 0.5))
        new, at_new = trial, at_trial
    return roots


@torch.no_grad()
def first_crossing(curve: Curve, data: Any, low: Tensor, stride: float, strides: int) -> tuple[Tensor, Tensor]:
    """The first root from `low` upwards that a scan in strides can see, and whether there was one."""
    rows, high = torch.arange(len(low), device=low.device), low.clone()
    found, part = torch.ones_like(low, dtype=torch.bool), data
    for _ in range(strides):
        short = rows_of(~(curve(part, high[rows]) >= 0))
        rows, part = rows[short], take(part, short)
        if not len(rows):
            break
        high[rows] += stride
    found[rows] = False
    high = high.where(found, low)
    return bracketed_root(curve, data, (high - stride).maximum(low), high), found


def attach_root(curve: Curve, data: Any, root: Tensor, delta: float = 1e-5) -> Tensor:
    """`root` itself, with the gradient that the implicit function theorem gives it."""
    if not needs_gradient(data):
        return root
    with torch.no_grad():
        slope = (curve(data, root + delta) - curve(data, root - delta)) / (2 * delta)
    return attach_gradient(root, curve(data, root), lambda miss: safe_divide(miss, slope))
