"""The problem that `sample-average` solves: a smooth stand-in for the value, over errors of its own."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import safe_sqrt
from torchsec.core.problem import Problem
from torchsec.problems.artificial_noise import SecureDownlink
from torchsec.problems.imperfect.averaged import WIDTH
from torchsec.problems.imperfect.model import ImperfectCSI

# In the value's units. One draw's worst case is smoothed by this much, which is far less than the draws differ.
_TEMPERATURE = 0.01


def _smooth_value(true: Problem, solution: Any) -> Tensor:
    if (terms := true._worst_case_terms(solution)) is None:
        return true._value(solution)
    terms = terms.reshape(len(terms), -1, terms.shape[-1])
    groups = -_TEMPERATURE * (-terms / _TEMPERATURE).logsumexp(2)
    if not isinstance(true, SecureDownlink):
        return groups.sum(1)
    # Each user counts with its positive part.
    return torch.nn.functional.softplus(groups, 1 / _TEMPERATURE).sum(1)


def _smooth_quantile(values: Tensor, probability: float) -> Tensor:
    """The level below which this share of the values lies, once each is blurred."""
    width = WIDTH * safe_sqrt(values.var(1, keepdim=True)) + 1e-9

    def newton(level: Tensor) -> Tensor:
        below = ((level - values) / width).sigmoid()
        slope = (below * (1 - below)).mean(1, keepdim=True).detach().clamp(min=1e-9)
        return level - width.detach() * ((below.mean(1, keepdim=True) - probability) / slope).clamp(-2, 2)

    with torch.no_grad():
        level = values.quantile(probability, 1, keepdim=True)
        for _ in range(8):
            level = newton(level)
    return newton(level)[:, 0]


def sampled(problem: ImperfectCSI, count: int, seed: int, **held: Tensor) -> ImperfectCSI:
    """`held` gives parts of the solution that all instances take, whatever the search tries."""
    errors, design = problem.errors(count, f"design {seed}"), copy.copy(problem)

    def value(batch: ImperfectCSI, solution: Any) -> Tensor:
        solution = solution._replace(**{name: x.expand(len(batch), *x.shape) for name, x in held.items()})
        values = batch.over_errors(errors, _smooth_value, solution)
        return values.mean(1) if batch.outage_probability is None else _smooth_quantile(values, batch.quantile)

    design.stand_in_value = value
    return design
