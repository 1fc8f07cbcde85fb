"""Constraints, and what solvers ask of their entries."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.result import ConstraintLayout


class Constraint(NamedTuple):
    """`sense` is 1 where the limit is a ceiling, and −1 where it is a floor."""

    amount: Any
    limit: Any
    sense: int

    def inequality(self) -> "Constraint":
        """Any object with this method serves as a constraint."""
        return self


def at_most(used: Tensor, limit: Tensor | float) -> Constraint:
    """used ≤ limit, in each entry. The tolerance is relative to the limit, and absolute where that is zero."""
    return Constraint(used, limit, 1)


def at_least(reached: Tensor, floor: Tensor | float) -> Constraint:
    """reached ≥ floor, in each entry. The tolerance is relative to the floor, and absolute where that is zero."""
    return Constraint(reached, floor, -1)


def given_budgets(problem: Any, **used: Tensor) -> dict[str, Constraint]:
    """A constraint for each of these fields that is not None."""
    return {name: at_most(x, budget) for name, x in used.items() if (budget := getattr(problem, name)) is not None}


class Entries:
    """All entries of a statement's constraints, along the last axis of their sides.

    Attributes:
        weights: in a penalty. The entries of one constraint share the weight of a single one.
    """

    def __init__(self, layout: ConstraintLayout) -> None:
        counts = np.array([math.prod(shape) for shape in layout.shapes], np.int64)
        self.senses, self.weights = np.array(layout.entry_senses, float), np.repeat(counts, counts) ** -0.5

    def excess(self, used: Tensor, limit: Tensor) -> Tensor:
        """It is positive where a constraint is violated."""
        return used.new_tensor(self.senses) * (used - limit)

    def finite_sides(self, used: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        """An entry that an infinite side always meets gets finite ones, with room between them."""
        sense = used.new_tensor(self.senses)
        is_slack = (sense * limit == torch.inf) | (sense * used == -torch.inf)
        return used.where(~is_slack, -sense), limit.where(~is_slack, sense)

    def relative_excess(self, used: Tensor, limit: Tensor) -> Tensor:
        used, limit = self.finite_sides(used, limit)
        return self.excess(used, limit) / torch.where(limit == 0, 1.0, limit.abs())

    def knees(self, used: Tensor, limit: Tensor, positive: float, signed: float) -> Tensor:
        """From the sides at some points [B, P, C]: κ for each floor that is positive at all of them, and else zero."""
        is_ratio = (limit > 0).all(1) & (limit.new_tensor(self.senses) < 0)
        return is_ratio * torch.where((used > 0).all(1), used.new_tensor(positive), signed)

    def penalised(self, used: Tensor, limit: Tensor, least: Tensor, knees: Tensor) -> Tensor:
        """What a penalty acts on: the excess over √(limit² + least²), in logarithms or in roots."""
        excess, knee = self.excess(used, limit) / limit.hypot(least), knees.where(knees > 0, 1.0)
        in_logarithms = (1 / knee).asinh() - ((1 - excess) / knee).asinh()
        in_roots = 2 * excess / (1 + (1 + excess.relu()).sqrt())
        return in_logarithms.where(knees > 0, in_roots) * used.new_tensor(self.weights)

    def penalised_slopes(self, limit: Tensor, least: Tensor, knees: Tensor) -> Tensor:
        """Of that in what is used, where it meets its limit."""
        return limit.new_tensor(self.weights) / limit.hypot(least) / (1 + knees.square()).sqrt()
