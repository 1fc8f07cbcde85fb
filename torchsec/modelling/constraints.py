"""The two kinds of constraint."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Constraint(NamedTuple):
    """`sense` is 1 where the limit is a ceiling, and −1 where it is a floor."""

    amount: Any
    limit: Any
    sense: int


def at_most(used: Tensor, limit: Tensor | float) -> Constraint:
    """used ≤ limit, in each entry. The tolerance is relative to the limit, and absolute where that is zero."""
    return Constraint(used, limit, 1)


def at_least(reached: Tensor, floor: Tensor | float) -> Constraint:
    """reached ≥ floor, in each entry. The tolerance is relative to the floor, and absolute where that is zero."""
    return Constraint(reached, floor, -1)


def given_budgets(problem: Any, **used: Tensor) -> dict[str, Constraint]:
    """A constraint for each of these fields that is not None."""
    return {name: at_most(x, budget) for name, x in used.items() if (budget := getattr(problem, name)) is not None}


def finite_sides(amount: Tensor, limit: Tensor, sense: Tensor) -> tuple[Tensor, Tensor]:
    """An entry that an infinite side always meets gets finite ones, with room between them."""
    is_idle = (sense * limit == torch.inf) | (sense * amount == -torch.inf)
    return amount.where(~is_idle, -sense), limit.where(~is_idle, sense)


def relative_excess(amount: Tensor, limit: Tensor, sense: Tensor) -> Tensor:
    amount, limit = finite_sides(amount, limit, sense)
    return sense * (amount - limit) / torch.where(limit == 0, 1.0, limit.abs())
