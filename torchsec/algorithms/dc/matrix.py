"""DC constraints in the semidefinite order, and bilinear equalities (Yang et al., section III)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.dc.term import jacobian
from torchsec.core.errors import InputError
from torchsec.core.linalg import TINY, hermitian_part, matvec
from torchsec.core.spectral import eigenvalues, matrix_function


@dataclass(frozen=True, kw_only=True, eq=False)
class MatrixTerm:
    """The constraint affine(x) + factor(x)·divisor(x)⁻¹·factor(x)ᴴ − subtracted(x) ⪯ 0, on Hermitian p×p matrices.

    Attributes:
        affine: an affine CVXPY expression [p, p], whose Hermitian part counts.
        factor: an affine CVXPY expression [p, q], or None.
        divisor: an affine CVXPY expression, a scalar or [q, q], which the constraint keeps semidefinite.
        subtracted: a torch function from `(x, data)` to [B, p, p] that is convex in the semidefinite order, as X·Xᴴ is.
            Every step replaces it by its tangent.

    Example:
        >>> import torchsec as ts
        >>> import numpy as np
        >>> expands = ts.algorithms.MatrixTerm(affine=np.eye(2), subtracted=lambda x, data: x @ x.mH)
    """

    affine: Any
    factor: Any = None
    divisor: Any = 1.0
    subtracted: Callable[[Any, Any], Tensor] | None = None


@dataclass(frozen=True, eq=False)
class Product:
    """The constraint result = left·right, between affine CVXPY expressions. The factors hold no parameters.

    Each factor is a matrix, or a scalar that multiplies the other.

    Example:
        >>> import torchsec as ts
        >>> import cvxpy as cp
        >>> area = ts.algorithms.Product(cp.Variable((1, 1)), cp.Variable((1, 1)), cp.Variable((1, 1)))
    """

    result: Any
    left: Any
    right: Any


def _affine(label: str, given: Any) -> Any:
    """The expression as a matrix."""
    import cvxpy as cp

    expression = given if isinstance(given, cp.Expression) else cp.Constant(given)
    if not (expression.is_affine() and expression.is_dcp(dpp=True)) or expression.ndim > 2:
        raise InputError(
            f"{label}: `{expression}` must be an affine matrix, with parameters in one factor of a product"
        )
    return expression if expression.ndim == 2 else cp.reshape(expression, (expression.size, 1), order="C")


def _embedded(matrix: Any, is_complex: bool) -> Any:
    """The real symmetric matrix that is semidefinite exactly when the Hermitian part of `matrix` is."""
    import cvxpy as cp

    if is_complex:
        real, imaginary = (
            (cp.real(matrix), cp.imag(matrix)) if matrix.is_complex() else (matrix, np.zeros(matrix.shape))
        )
        matrix = cp.bmat([[real, -imaginary], [imaginary, real]])
    return (matrix + matrix.T) / 2


def _adjoint(matrix: Any) -> Any:
    return matrix.H if matrix.is_complex() else matrix.T


def _hermitian_variable(size: int, is_complex: bool) -> Any:
    import cvxpy as cp

    free = cp.Variable((size, size))
    return (free + free.T) / 2 + 1j * (free - free.T) / 2 if is_complex else (free + free.T) / 2


class Convexified(NamedTuple):
    """A constraint in a step: its parameters, its limits, its slack's trace, and the limit with the multiplier."""

    parameters: list[Any]
    limits: list[Any]
    excess: Any
    priced: Any


class MatrixLimit:
    """A `MatrixTerm` over the program's private leaves."""

    def __init__(self, label: str, term: MatrixTerm, is_complex: bool) -> None:
        self.label, self.subtracted = label, term.subtracted
        if term.subtracted is not None and not callable(term.subtracted):
            raise InputError(f"{label}.subtracted: expected a torch function of (x, data)")
        self.parts = {"affine": _affine(f"{label}.affine", term.affine)}
        self.size, columns = self.parts["affine"].shape
        if self.size != columns:
            raise InputError(f"{label}.affine: must be square, got shape {term.affine.shape}")
        if term.factor is not None:
            factor, divisor = _affine(f"{label}.factor", term.factor), _affine(f"{label}.divisor", term.divisor)
            rank = factor.shape[1]
            if factor.shape[0] != self.size or divisor.shape not in ((1, 1), (rank, rank)):
                raise InputError(
                    f"{label}: affine is {self.size}×{self.size}, so factor must be {self.size}×q and divisor a scalar "
                    f"or q×q; got {factor.shape} and {divisor.shape}"
                )
            self.parts |= {"factor": factor, "divisor": divisor[0, 0] * np.eye(rank) if divisor.size == 1 else divisor}
        self.is_complex = is_complex or any(part.is_complex() for part in self.parts.values())

    def _subtracted(self, x: Any, data: Any, count: int) -> Tensor:
        assert self.subtracted is not None
        matrix = self.subtracted(x, data)
        if not isinstance(matrix, Tensor) or matrix.shape != (count, self.size, self.size):
            raise InputError(f"{self.label}.subtracted: must return a tensor [B, {self.size}, {self.size}]")
        if matrix.is_complex() and not self.is_complex:
            raise InputError(f"{self.label}.subtracted: is complex, but the variables and the other parts are real")
        return hermitian_part(matrix.to(torch.complex128))

    def infeasibility(self, values: dict[str, Tensor], x: Any, data: Any, for_scale: bool) -> Tensor:
        """The largest eigenvalue, from the values of the CVXPY parts. `for_scale` leaves out a singular divisor."""
        total, faults = hermitian_part(values["affine"]), []
        if self.subtracted is not None:
            total = total - self._subtracted(x, data, len(total))
        if "factor" in values:
            divisor = hermitian_part(values["divisor"])
            least = 1e-9 * divisor.abs().amax((1, 2)).maximum(total.abs().amax((1, 2))).clamp(TINY, 1).detach()[:, None]
            inverse, levels = matrix_function(
                divisor, lambda x: ((x > least) | (not for_scale)) / x.maximum(least), torch.zeros_like
            )
            total, faults = (
                total + values["factor"] @ inverse @ values["factor"].mH,
                [] if for_scale else [-levels[:, 0]],
            )
        return torch.stack([eigenvalues(total)[:, -1], *faults]).amax(0)

    def tangent(self, z: Tensor, data: Any, as_variable: Callable[[Tensor], Any]) -> list[Tensor]:
        """The slope and the constant of the subtracted part, whose real and imaginary parts are held as their sum."""
        if self.subtracted is None:
            return []

        def packed(point: Tensor, own_data: Any) -> Tensor:
            matrix = self._subtracted(as_variable(point), own_data, len(point))
            return (matrix.real + matrix.imag).flatten(1)

        values, slope = jacobian(packed, z, data)
        return [slope, values - matvec(slope, z)]

    def convexified(self, z: Any, shared_slack: Any) -> Convexified:
        """(28b) and (28c), or with a shared slack s, the same with s·I."""
        import cvxpy as cp

        size, parameters, room, limits, excess = self.size, [], -self.parts["affine"], [], 0
        if self.subtracted is not None:
            parameters = [cp.Parameter((size**2, z.size)), cp.Parameter(size**2)]
            packed = cp.reshape(parameters[0] @ z + parameters[1], (size, size), order="C")
            room = room + packed + (1j * packed if self.is_complex else 0)
        if shared_slack is None:
            slack = _hermitian_variable(size, self.is_complex)
            limits = [_embedded(slack, self.is_complex) >> 0]
            room, excess = room + slack, cp.trace(cp.real(slack) if self.is_complex else slack)
        else:
            room = room + shared_slack * np.eye(size)
        if "factor" in self.parts:
            factor = self.parts["factor"]
            room = cp.bmat([[room, factor], [_adjoint(factor), self.parts["divisor"]]])
        limits.append(_embedded(room, self.is_complex) >> 0)
        return Convexified(parameters, limits, excess, limits[-1])

    def multiplier(self, dual: Tensor) -> Tensor:
        """Φ, from the dual variable of the embedded limit."""
        if self.is_complex:
            (a, b), (c, d) = (half.chunk(2, 2) for half in dual.chunk(2, 1))
            dual = torch.complex(a + d, c - b)
        return dual[:, : self.size, : self.size].to(torch.complex128)


class ProductLimit:
    """A `Product` by Lemma 1, with the trace condition on both diagonal blocks.

    The paper has it on the first block alone. Once that condition has a slack, the second block can grow for free, and
    then any result passes at almost no penalty. With both, the least slack is twice the nuclear norm of the miss.
    """

    def __init__(self, label: str, product: Product) -> None:
        self.label, self.size = label, 1
        result, left, right = (_affine(f"{label}.{name}", part) for name, part in vars(product).items())
        if left.size == 1 and right.shape[0] != 1:
            left = left[0, 0] * np.eye(right.shape[0])
        elif right.size == 1 and left.shape[1] != 1:
            right = right[0, 0] * np.eye(left.shape[1])
        if left.shape[1] != right.shape[0] or result.shape != (left.shape[0], right.shape[1]):
            raise InputError(f"{label}: the shapes do not fit: {result.shape} = {left.shape} times {right.shape}")
        if left.parameters() or right.parameters():
            raise InputError(f"{label}: left and right must hold no parameters; give that factor a variable of its own")
        self.parts = {"result": result, "left": left, "right": right}
        self.is_complex = any(part.is_complex() for part in self.parts.values())
        self._squares: tuple[Tensor, Tensor] | None = None

    def learn_factors(self, at_basis: dict[str, Tensor]) -> None:
        """Keep both factors as one affine map of z, given their values at each unit vector and, last, at zero."""
        images = torch.cat([torch.view_as_real(at_basis[name]).flatten(1) for name in ("left", "right")], 1)
        self._squares = images[:-1] - images[-1], images[-1]

    def infeasibility(self, values: dict[str, Tensor], x: Any, data: Any, for_scale: bool) -> Tensor:
        return (values["result"] - values["left"] @ values["right"]).abs().amax((1, 2))

    def tangent(self, z: Tensor, data: Any, as_variable: Callable[[Tensor], Any]) -> list[Tensor]:
        """The slope and the constant of ‖left‖² + ‖right‖²."""
        assert self._squares is not None
        linear, offset = (part.to(z.device) for part in self._squares)
        entries = z @ linear + offset
        slope = 2 * entries @ linear.T
        return [slope, (entries.square().sum(1) - (slope * z).sum(1))[:, None]]

    def convexified(self, z: Any, shared_slack: Any) -> Convexified:
        import cvxpy as cp

        (result, left, right), parameters = self.parts.values(), [cp.Parameter(z.size), cp.Parameter(1)]
        first, second = (_hermitian_variable(size, self.is_complex) for size in result.shape)
        rows = [[first, result, left], [_adjoint(result), second, _adjoint(right)]]
        lifted = cp.bmat([*rows, [_adjoint(left), right, np.eye(left.shape[1])]])
        traces = cp.trace(first) + cp.trace(second)
        miss = (cp.real(traces) if self.is_complex else traces) - parameters[0] @ z - parameters[1]
        limits = [_embedded(lifted, self.is_complex) >> 0]
        if shared_slack is None:
            # The miss is never negative, so it is its own slack, and its multiplier is the penalty.
            slack = cp.Variable(1)
            return Convexified(parameters, [*limits, limit := miss <= slack], cp.sum(slack), limit)
        return Convexified(parameters, [*limits, limit := miss <= shared_slack], 0, limit)

    def multiplier(self, dual: Tensor) -> Tensor:
        return dual[:, :, None].to(torch.complex128)
