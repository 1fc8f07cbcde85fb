"""Matrix inequalities. M is semidefinite where −D·M·D has no positive eigenvalue, for any positive diagonal D.

D divides each row and column by the root of the size of its diagonal entry. So a block in watts beside one in channel
gains, as the S-procedure has them, is held to the same tolerance. D moves with the variables, or else shrinking them
all would be the quickest way to lessen any miss.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.linalg import hermitian_part, safe_divide, trace
from torchsec.core.spectral import eigenvalues
from torchsec.modelling import operations
from torchsec.modelling.constraints import Duals, Related, Relation, as_operand, real_numbers
from torchsec.modelling.units import relative_to

# Stands for the size of a diagonal entry that has no terms.
_LEAST_SIZE = 1e-100
# Beside a constant, such as the noise, the other terms count with this share. Less would make the search stiff.
_SHARE_OF_TERMS = 0.1
# The share of its terms by which an entry may differ from its mirror image. It allows for fields in single precision.
_ROUNDING = 1e-5


def semidefinite(matrix: Tensor) -> Related:
    """Each Hermitian matrix [..., n, n] is positive semidefinite. Solving for one that is not Hermitian is an error.

    The tolerance is on the least eigenvalue, once each row and column is scaled to the size of its diagonal's terms.

    Example:
        >>> semidefinite(torch.eye(3).expand(2, 3, 3)).relation.shape
        (2, 3, 3)
    """
    given = as_operand("semidefinite", matrix)
    if given.ndim < 2 or given.shape[-1] != given.shape[-2] or not given.shape[-1]:
        raise InputError(f"semidefinite: expected square matrices [..., n, n], got the shape {tuple(given.shape)}")
    entries = real_numbers(given.to(torch.complex128))
    return Related(entries, torch.zeros(entries.shape), MatrixInequality(tuple(given.shape), given.is_complex()))


@dataclass(frozen=True)
class MatrixInequality(Relation):
    """Its slack is the least eigenvalue. Its multiplier is the dual matrix Y: adding Δ to M is worth Re tr(Y·Δ)."""

    shape: tuple[int, ...]
    is_complex: bool
    description = "a matrix inequality"
    has_faults = True

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return self.shape[:-2]

    def _matrices(self, entries: Tensor) -> Tensor:
        """[..., count, n, n]."""
        pairs = entries.reshape(*entries.shape[:-1], -1, *self.shape[-2:], 2)
        return torch.complex(pairs[..., 0], pairs[..., 1])

    def _scaled(self, entries: Tensor, factors: Tensor) -> Tensor:
        return hermitian_part(self._matrices(entries)) * (factors[..., :, None] * factors[..., None, :])

    def unit(self, whole: Callable[..., Tensor], left: Tensor, constants: Tensor, magnitudes: Tensor) -> Tensor:
        """D's diagonal, [count, n]."""
        given = left, constants, magnitudes
        entries, fixed, terms = (x.reshape(-1, *self.shape[-2:], 2)[..., 0].diagonal(0, 1, 2)[..., None] for x in given)
        moduli, limits = (whole(operations.magnitude_root, whole(operations.squares, x)) for x in (entries, fixed))
        is_zero = whole(operations.is_equal, limits, torch.zeros(()))
        # Measured in its terms alone, the miss of an entry that is far below zero would stop growing with them.
        terms = terms[..., 0] * (1 + (moduli - entries[..., 0]) * (1 - is_zero) / (limits + is_zero)).rsqrt()
        sizes = relative_to(whole, fixed.reshape(-1, 1), terms.reshape(-1, 1), _SHARE_OF_TERMS).reshape(terms.shape)
        return whole(operations.unit, (sizes + _LEAST_SIZE).rsqrt(), 1.0, False)

    def sides(self, whole: Callable[..., Tensor], left: Tensor, right: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        miss = whole(operations.top_eigenvalues, -self._scaled(left, unit), 1)
        return 1 + miss, torch.ones(miss.shape, dtype=torch.float64)

    def relaxed(
        self, whole: Callable[..., Tensor], left: Tensor, right: Tensor, unit: Tensor, width: Tensor
    ) -> tuple[Tensor, Tensor]:
        distance = whole(operations.cone_distance, self._scaled(left, unit))
        return (distance / width - width) / 2, torch.ones(distance.shape, dtype=torch.float64)

    def write_cones(self, cones: Any, used: np.ndarray, limit: np.ndarray) -> Any:
        readings = [cones.no_positive_eigenvalue(slot) for slot in used]
        ends = np.cumsum([len(x.rows) for x in readings])[:-1]

        def multipliers(found: np.ndarray) -> np.ndarray:
            return np.concatenate([x.function(y) for x, y in zip(readings, np.split(found, ends, 1), strict=True)], 1)

        return np.concatenate([x.rows for x in readings]), multipliers

    def _duals(self, duals: Duals, factors: Tensor) -> Tensor:
        weights = factors.new_zeros(*factors.shape, factors.shape[-1], 2).flatten(-4)
        weights = weights if duals.weights is None else duals.weights.nan_to_num(0.0)
        return self._scaled(weights, factors) * duals.multipliers[..., None, None]

    def from_cones(self, duals: Duals) -> tuple[Tensor, Tensor | None]:
        matrices = self._duals(duals, 1 / duals.evaluate()[2])
        shares = safe_divide(matrices, trace(matrices)[..., None, None])
        return trace(matrices), torch.view_as_real(shares).flatten(-4)

    def report(self, name: str, duals: Duals) -> list[tuple[str, Tensor, Tensor]]:
        (entries, _, factors), shape = duals.evaluate(), duals.multipliers.shape[:-1] + self.shape
        least, matrices = eigenvalues(hermitian_part(self._matrices(entries)))[..., 0], self._duals(duals, factors)
        return [(name, least.reshape(shape[:-2]), (matrices if self.is_complex else matrices.real).reshape(shape))]

    def fault(self, left: Tensor, magnitudes: Tensor) -> str | None:
        matrices, sizes = self._matrices(left), self._matrices(magnitudes).abs()
        if ((matrices - matrices.mH).abs() > _ROUNDING * (sizes + sizes.mT)).any():
            return (
                "its matrix is not Hermitian. If it should be, check for a missing conjugate; else use (M + M.mH) / 2"
            )
        return None
