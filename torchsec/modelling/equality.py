"""Equality constraints. Each real number gets a ceiling from both sides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.modelling import operations
from torchsec.modelling.constraints import Duals, Related, Relation, as_operand, real_numbers
from torchsec.modelling.units import LEAST_SHARE, relative_to


def equal(left: Tensor, right: Tensor | complex) -> Related:
    """left = right, in each entry, real or complex.

    The tolerance is relative to `right` where no variable moves that. Against zero, or between two sides that both
    move, it is relative to the size of the terms that make them up.

    Example:
        >>> equal(torch.ones(2, 3), 1.0).relation.shape
        (2, 3)
    """
    sides = as_operand("equal: left", left), as_operand("equal: right", right)
    try:
        shape = np.broadcast_shapes(*(x.shape for x in sides))
    except ValueError:
        raise InputError(f"equal: its sides have the shapes {[tuple(x.shape) for x in sides]}") from None
    is_complex = any(x.is_complex() for x in sides)
    first, second = (real_numbers((x.to(torch.complex128) if is_complex else x).expand(shape)) for x in sides)
    return Related(first, second, Equality(shape, is_complex))


@dataclass(frozen=True)
class Equality(Relation):
    """Its slack is minus the modulus of the miss. Its multiplier is what a unit more on the right is worth."""

    shape: tuple[int, ...]
    is_complex: bool
    description = "an equality"
    has_halves, limit_side = True, 1

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return 2, *self.shape, 1 + self.is_complex

    def unit(self, whole: Callable[..., Tensor], left: Tensor, constants: Tensor, magnitudes: Tensor) -> Tensor:
        fixed, terms = (x.reshape(-1, 1 + self.is_complex) for x in (constants, magnitudes))
        sizes = relative_to(whole, fixed, terms, LEAST_SHARE)
        return whole(operations.unit, sizes.reshape(-1), 0.0, True)

    def sides(self, whole: Callable[..., Tensor], left: Tensor, right: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        miss = left - right
        return torch.cat([unit + miss, unit - miss]), torch.cat([unit, unit])

    def relaxed(
        self, whole: Callable[..., Tensor], left: Tensor, right: Tensor, unit: Tensor, width: Tensor
    ) -> tuple[Tensor, Tensor]:
        miss, room = left - right, width * unit
        return torch.cat([miss - room, -miss - room]), torch.cat([unit, unit])

    def write_cones(self, cones: Any, used: np.ndarray, limit: np.ndarray) -> Any:
        half = len(used) // 2
        return cones.zero(cones.room(used[:half], limit[:half])), lambda x: np.maximum(np.c_[x, -x], 0.0)

    def signed(self, duals: Duals) -> tuple[Tensor, Tensor]:
        """left − right, and the multiplier."""
        found = []
        for x in ((duals.used - duals.limit) / 2, duals.multipliers):
            first, second = x.unflatten(-1, self.entry_shape).unbind(x.ndim - 1)
            found.append(torch.complex(*(first - second).unbind(-1)) if self.is_complex else (first - second)[..., 0])
        return found[0], found[1]

    def report(self, name: str, duals: Duals) -> list[tuple[str, Tensor, Tensor]]:
        miss, multiplier = self.signed(duals)
        return [(name, -miss.abs(), multiplier)]
