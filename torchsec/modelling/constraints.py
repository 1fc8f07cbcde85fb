"""Constraints, and what solvers ask of their entries."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.result import ConstraintLayout
from torchsec.modelling.precision import holds_tensors, stacked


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


class Duals(NamedTuple):
    """Of one constraint at an answer, with any batch axes. The functions cost a run of the statement."""

    used: Tensor
    limit: Tensor
    multipliers: Tensor
    weights: Tensor | None  # of the kink that its `sides` end in
    # Its two operands, and its unit.
    evaluate: Callable[[], tuple[Tensor, ...]]


class Relation:
    """A kind of constraint that solvers meet as ceilings on a miss, which is measured in a *unit*.

    The unit follows the size of the terms at the point. The analysis does not see it.
    A subclass is a frozen dataclass. Operands, their magnitudes and the sides are flat vectors of real numbers.
    """

    description: ClassVar[str]
    shape: tuple[int, ...]  # as it was stated
    # Whether its entries are two halves, of which the second mirrors the first.
    has_halves: ClassVar[bool] = False
    limit_side: ClassVar[int] = 0
    # Whether `fault` can find any.
    has_faults: ClassVar[bool] = False

    @property
    def entry_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def unit(self, whole: Callable[..., Tensor], left: Tensor, constants: Tensor, magnitudes: Tensor) -> Tensor:
        """From the constant terms of the operand on its `limit_side`, and from the size of the terms in both.

        `whole(function, *arguments)` records one of the functions in `operations.py`.
        """
        raise NotImplementedError

    def sides(self, whole: Callable[..., Tensor], left: Tensor, right: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """What is used, and its limit."""
        raise NotImplementedError

    def relaxed(
        self, whole: Callable[..., Tensor], left: Tensor, right: Tensor, unit: Tensor, width: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For DCA, the excess and the limit of the points that miss it by no more than `width` units."""
        raise NotImplementedError

    def write_cones(self, cones: Any, used: np.ndarray, limit: np.ndarray) -> Any:
        """From the slots of its sides. Returns its rows, and the map from their multipliers to its own."""
        raise NotImplementedError

    def from_cones(self, duals: Duals) -> tuple[Tensor, Tensor | None]:
        """The multipliers and the weights, from those of a cone program, which has no units."""
        return duals.multipliers, duals.weights

    def report(self, name: str, duals: Duals) -> list[tuple[str, Tensor, Tensor]]:
        """The slack and the multiplier, as the user stated it."""
        raise NotImplementedError

    def fault(self, left: Tensor, magnitudes: Tensor) -> str | None:
        """Why it makes no sense for these operands [B, ·]."""
        return None


class Related(NamedTuple):
    """What `constraints` gives for such a kind."""

    left: Tensor
    right: Tensor
    relation: Relation


def as_operand(label: str, x: Any) -> Tensor:
    """In double precision, real or complex."""
    if not isinstance(x, Tensor | int | float | complex | np.ndarray | np.number | list | tuple):
        raise InputError(f"{label}: must be a tensor or a number, got {type(x).__name__}")
    x = stacked(x) if holds_tensors(x) else x
    tensor = x if isinstance(x, Tensor) else torch.tensor(np.array(x) * 1.0)
    return tensor.to(torch.complex128) if tensor.is_complex() else tensor.double()


def real_numbers(x: Tensor) -> Tensor:
    """All of them in one vector, with each complex entry as two."""
    return (torch.stack([x.real, x.imag], -1) if x.is_complex() else x).reshape(-1)


def given_budgets(problem: Any, **used: Tensor) -> dict[str, Constraint]:
    """A constraint for each of these fields that is not None."""
    return {name: at_most(x, budget) for name, x in used.items() if (budget := getattr(problem, name)) is not None}


class Entries:
    """All entries of a statement's constraints, along the last axis of their sides.

    Attributes:
        weights: in a penalty. The entries of one constraint share the weight of a single one.
        places: of each constraint's entries.
        mirrors: for an entry of an equality, the entry that bounds it from the other side. Any other has its own.
    """

    def __init__(self, layout: ConstraintLayout) -> None:
        counts = np.array([math.prod(shape) for shape in layout.shapes], np.int64)
        self.senses, self.weights = np.array(layout.entry_senses, float), np.repeat(counts, counts) ** -0.5
        self.places = [slice(end - count, end) for count, end in zip(counts, counts.cumsum(), strict=True)]
        self.mirrors, self.is_related = np.arange(counts.sum()), np.zeros(counts.sum(), bool)
        for number, relation in layout.relations:
            own = self.places[number]
            self.mirrors[own] = np.roll(self.mirrors[own], counts[number] // 2 * relation.has_halves)
            self.is_related[own] = True
        self.is_equality = self.mirrors != np.arange(counts.sum())

    def netted(self, multipliers: Tensor) -> Tensor:
        """Only the difference between the multipliers of an equality's two sides counts."""
        if not self.is_equality.any():
            return multipliers
        return (multipliers - multipliers[..., self.mirrors] * multipliers.new_tensor(self.is_equality)).relu()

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
