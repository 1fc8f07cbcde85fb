"""What training minimises. Instances without a finite value are left out."""

from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, safe_divide
from torchsec.core.problem import Problem

# A violation of 1% costs as much as so many percent of the value.
_PENALTY = 6.0


def _mean_over(kept: Tensor, terms: Tensor) -> Tensor:
    return terms.where(kept, 0.0).sum() / kept.sum().clamp(min=1)


def objective_loss(problem: Problem, value: Tensor) -> Tensor:
    """Minus the mean rate. A power to minimise is averaged in logarithm, since its mean is ruled by rare instances."""
    if not problem.minimise:
        return -_mean_over(value.isfinite(), value)
    kept = value.isfinite() & (value != 0)
    return _mean_over(kept, value.where(kept, 1.0).log())


def shortfall_loss(shortfall: Tensor) -> Tensor:
    return _PENALTY * _mean_over(shortfall.isfinite(), shortfall)


def teacher_loss(problem: Problem, solution: Any, taught: Any, solved: Tensor) -> Tensor:
    """The relative squared distance between what two solutions send, which no common phase or rotation changes."""
    ours, theirs = (problem.apply_flat(type(problem)._invariants, x) for x in (solution, taught))

    def energy(part: Tensor) -> Tensor:
        return abs2(part).reshape(*solved.shape, -1).sum(-1)

    pairs = zip(ours, theirs, strict=True)
    distances = [safe_divide(energy(a - b), (energy(a).detach() + energy(b)) / 2) for a, b in pairs]
    return _mean_over(solved, torch.stack(distances).mean(0))
