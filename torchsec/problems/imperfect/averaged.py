"""A program's own statement over a sample of errors: its mean or its outage level, and its constraints' moments."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchsec.modelling import Program
from torchsec.modelling.constraints import Constraint
from torchsec.problems.scenarios import Criterion, over_scenarios

# An outage level is smoothed over this share of the values' deviation, so that several draws decide it.
WIDTH = 0.15
_NEWTON_STEPS = 5
# A deviation counts as at least this share of the mean, and as at least the second number.
_LEAST_SHARE, _LEAST = 1e-6, 1e-100


def _level(values: Tensor, probability: float) -> Tensor:
    """Below it lies this share of the values, once each is blurred. The logarithm of a tail is nearly linear."""
    if probability > 0.5:
        return -_level(-values, 1 - probability)
    mean = values.mean()
    deviation = ((values - mean).square().mean() + (_LEAST_SHARE * mean).square() + _LEAST).sqrt()
    scores = (values - mean) / (WIDTH * deviation)
    level: Any = NormalDist().inv_cdf(probability) / WIDTH
    for _ in range(_NEWTON_STEPS):
        below = (level - scores).sigmoid()
        share, slope = below.mean(), (below * (1 - below)).mean()
        level = level - (WIDTH * (share / probability).log() * share / (slope + _LEAST_SHARE * share)).tanh() / WIDTH
    return mean + WIDTH * deviation * level


def kappa_field(constraint: str) -> str:
    """Holds its number of deviations. A constraint may have any name, and a field only a Python name."""
    return f"kappa_{constraint.encode().hex()}"


def deviation_of(excess: Tensor) -> Tensor:
    """Over the first axis."""
    return torch.linalg.vector_norm(excess - excess.mean(0), dim=0) / math.sqrt(len(excess))


@dataclass(frozen=True)
class Outage(Criterion):
    """Each constraint holds at its mean plus so many deviations, whose number a field gives for each entry."""

    probability: float

    def objective(self, values: Tensor, minimise: bool) -> Tensor:
        return _level(values, 1 - self.probability if minimise else self.probability)

    def constraint(self, problem: Any, name: str, given: Constraint) -> Constraint:
        # A limit that no error moves is only expanded. It may be infinite.
        is_fixed = given.limit.stride(0) == 0
        excess = given.amount if is_fixed else given.amount - given.limit
        deviation = deviation_of(excess)
        margin = getattr(problem, kappa_field(name)).reshape(deviation.shape) * deviation
        limit = given.limit[0] if is_fixed else given.limit.mean(0)
        return Constraint(given.amount.mean(0) + given.sense * margin, limit, given.sense)


def averaged(problem: Any, count: int, seed: int) -> Program:
    criterion = Outage(problem.outage_probability) if problem.outage_probability else Criterion()
    return over_scenarios(problem.problem, problem.true_channels(count, f"design {seed}"), criterion)


def under_a_mean(inner: Any, channels: dict[str, Tensor]) -> Program:
    return over_scenarios(inner, channels, Criterion())
