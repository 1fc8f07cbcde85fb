"""What training minimises. Instances without a feasible solution are left out."""

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, safe_divide
from torchsec.core.problem import Problem
from torchsec.core.result import Result


def _mean_over(kept: Tensor, terms: Tensor) -> Tensor:
    return terms.where(kept, 0.0).sum() / kept.sum().clamp(min=1)


def objective_loss(problem: Problem, result: Result) -> Tensor:
    """Minus the mean rate. A power to minimise is averaged in logarithm, since its mean is ruled by rare instances."""
    if not problem.minimise:
        return -_mean_over(~result.value.isinf(), result.value)
    kept = ~result.value.isinf() & (result.value != 0)
    return _mean_over(kept, result.value.where(kept, 1.0).log())


def teacher_loss(result: Result, taught: Result) -> Tensor:
    """The squared distance to the teacher's solution, relative to the size of the two."""

    def energy(parts: list[Tensor]) -> Tensor:
        return torch.stack([abs2(part).reshape(*result.value.shape, -1).sum(-1) for part in parts]).sum(0)

    distance = energy([ours - theirs for ours, theirs in zip(result.solution, taught.solution, strict=True)])
    size = (energy(list(result.solution)).detach() + energy(list(taught.solution))) / 2
    return _mean_over(taught.value.isfinite(), safe_divide(distance, size))
