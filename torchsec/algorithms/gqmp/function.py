"""Generalised quadratic matrix functions, Σ α·g(Xᴴ A X) + constant, and their algebra."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.measures import Convex, Measure, Terms, Trace
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.errors import InputError, check_number
from torchsec.core.fields import as_tensor
from torchsec.core.linalg import inner
from torchsec.core.matrices import hermitian


@dataclass(frozen=True, eq=False)
class Atom:
    """φ(X_Sᴴ A X_S) for the `columns` S of X, or all of them. An atom used twice is evaluated once."""

    measure: Measure
    matrix: Tensor
    columns: tuple[int, ...] | None = None
    extra: Tensor | None = None


class Summand(NamedTuple):
    sign: int
    weight: float | Tensor  # not negative
    atom: Atom


@dataclass(frozen=True, eq=False)
class MatrixFunction:
    """Σ α·g(Xᴴ A X) + constant. Build one with `composite` or `quadratic`, and combine them with +, − and numbers.

    Matrices may have batch axes, and a constant may be a tensor of the batch shape.

    Example:
        >>> import torchsec as ts
        >>> margin = ts.algorithms.quadratic([[1.0, 0.0], [0.0, -1.0]]) - 0.5
        >>> margin.value(torch.eye(2, 1, dtype=torch.complex128)).item()
        0.5
    """

    summands: tuple[Summand, ...]
    constant: float | Tensor = 0.0

    @classmethod
    def of(cls, atom: Atom, weight: float = 1.0) -> "MatrixFunction":
        return cls((Summand(1, weight, atom),))

    def __add__(self, other: Any) -> "MatrixFunction":
        if isinstance(other, MatrixFunction):
            return MatrixFunction(self.summands + other.summands, self.constant + other.constant)
        constant = other if isinstance(other, Tensor) else check_number("constant", other)
        return replace(self, constant=self.constant + constant)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "MatrixFunction":
        factor = check_number("α", factor)
        flip = -1 if factor < 0 else 1
        summands = tuple(Summand(flip * sign, abs(factor) * weight, atom) for sign, weight, atom in self.summands)
        return MatrixFunction(summands, factor * self.constant)

    __rmul__ = __mul__

    def __neg__(self) -> "MatrixFunction":
        return -1 * self

    def __sub__(self, other: Any) -> "MatrixFunction":
        return self + -other

    def __rsub__(self, other: Any) -> "MatrixFunction":
        return -self + other

    def weighted(self, weights: Tensor) -> "MatrixFunction":
        """The function times weights that are not negative, one for each instance."""
        summands = tuple(summand._replace(weight=weights * summand.weight) for summand in self.summands)
        return MatrixFunction(summands, weights * self.constant)

    def _each(self, *points: Tensor) -> list[tuple[float | Tensor, Terms, list[Tensor]]]:
        points = tuple(as_tensor("X", x).to(torch.complex128) for x in points)
        parts = []
        for sign, weight, atom in self.summands:
            if points[0].ndim < 2 or points[0].shape[-2] != atom.matrix.shape[-1]:
                raise InputError(f"X: expected shape [..., {atom.matrix.shape[-1]}, r], got {tuple(points[0].shape)}")
            batch = torch.broadcast_shapes(atom.matrix.shape[:-2], *(x.shape[:-2] for x in points))
            picked = [(x if atom.columns is None else x[..., atom.columns]).expand(*batch, -1, -1) for x in points]
            parts.append((weight, Terms(atom.measure, sign, atom.matrix.to(torch.complex128), atom.extra), picked))
        return parts

    def value(self, x: Tensor) -> Tensor:
        """The function at X [..., n, r]."""
        parts = (weight * terms.sign * terms.measure.value(terms, point) for weight, terms, (point,) in self._each(x))
        return sum(parts, self.constant)  # type: ignore[return-value]

    def lower_bound(self, x: Tensor, centre: Tensor) -> Tensor:
        """The concave bound (30) that touches the function at `centre`. It is NaN where U(X) leaves a g's domain."""
        total, differentiable = self.constant, torch.is_grad_enabled()
        for weight, terms, (point, anchor) in self._each(x, centre):
            measure = terms.measure
            value, gradient = value_and_gradient(lambda y, t=terms: t.measure.value(t, y), anchor, differentiable)  # type: ignore[misc]
            remainder = measure.remainder(terms, anchor, measure.anchor(terms, anchor, differentiable), point - anchor)
            total = total + weight * (terms.sign * (value + inner(gradient, point - anchor)) + remainder)
        return total  # type: ignore[return-value]

    def upper_bound(self, x: Tensor, centre: Tensor) -> Tensor:
        """The convex bound that touches the function at `centre`."""
        return -(-self).lower_bound(x, centre)


def composite(g: Callable[[Tensor], Tensor], matrix: Any, *, increasing: bool) -> MatrixFunction:
    """The function g(Xᴴ A X).

    Args:
        g: a convex, twice differentiable torch function from Hermitian matrices [..., r, r] to real [...]. Outside its
            domain it must return NaN.
        matrix: A, Hermitian and possibly indefinite, [..., n, n].
        increasing: whether g never falls as its argument grows in the semidefinite order. Otherwise it never rises.
    """
    if not callable(g):
        raise InputError("g: expected a torch function of Hermitian matrices")
    return MatrixFunction.of(Atom(Convex(g, bool(increasing)), hermitian("matrix", matrix)))


def quadratic(matrix: Any) -> MatrixFunction:
    """The function tr(Xᴴ A X), for Hermitian and possibly indefinite A [..., n, n]."""
    return MatrixFunction.of(Atom(Trace(), hermitian("matrix", matrix)))
