"""The scalar functions φ of W = Xᴴ A X from which GQMP functions are built, and the curved parts of their bounds.

With D = X − X0, both of the paper's theorems replace W by U = W − Dᴴ A° D, where A° is the part of A whose removal can
only lower the term. Theorem 2 evaluates a concave term at U, and Theorem 1 a convex term's tangent. A *remainder* is
such a bound less the term's own tangent in X: it is concave, and vanishes to second order at X0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchsec.core.derivatives import value_and_gradient
from torchsec.core.errors import InputError
from torchsec.core.linalg import gram, hermitian_part, inner, trace
from torchsec.core.spectral import positive_part


class Terms(NamedTuple):
    """T terms sign·φ of one measure and sign. `matrices` is A [B, T, n, n], or R with A = Rᴴ R if that is rooted."""

    measure: "Measure"
    sign: int
    matrices: Tensor
    extras: Tensor | None


class Conic(NamedTuple):
    """A remainder in the step d as `measure.conic(base + slopes·d) + offset − tangent·d`, for [B, T] terms."""

    base: Tensor
    slopes: Tensor
    offset: Tensor
    tangent: Tensor


class Measure:
    """A monotone function of a Hermitian matrix. Tensors have any leading axes, and X is [..., n, r]."""

    # Whether terms are given by a root R of A, and so take M = R X.
    rooted = False
    # False where the value rests on quadrature or sampling.
    exact = True
    increasing = True
    concave = True

    def value(self, terms: Terms, x: Tensor) -> Tensor:
        """φ, without the sign."""
        return self.of_matrix(hermitian_part(x.mH @ terms.matrices @ x), terms.extras)

    def of_matrix(self, matrix: Tensor, extras: Tensor | None) -> Tensor:
        raise NotImplementedError

    def coarse(self) -> "Measure":
        """A cheaper approximation, for screening starts."""
        return self

    def term_bytes(self, terms: Terms, columns: int) -> int:
        """Roughly the memory that one term's value and gradient take, at an X with this many columns."""
        return 4096

    def bound_bytes(self, terms: Terms, columns: int) -> int:
        """The same for its bound, which may hold the term's samples for each row of its matrix."""
        return self.term_bytes(terms, columns) * terms.matrices.shape[-2] // 2

    def is_curved(self, sign: int) -> bool:
        """Whether sign·φ is concave, so that its bound is Theorem 2's and not a quadratic."""
        return self.concave == (sign > 0)

    def expand(self, terms: Terms, x: Tensor, differentiable: bool) -> tuple[Tensor, Tensor, Tensor]:
        """W, φ and its gradient G."""
        matrix = hermitian_part(x.mH @ terms.matrices @ x)
        value, slope = value_and_gradient(lambda w: self.of_matrix(w, terms.extras), matrix, differentiable)
        return matrix, value, hermitian_part(slope)

    def anchor(self, terms: Terms, x: Tensor, differentiable: bool) -> tuple[Tensor, ...]:
        """What the remainder needs of X0: here the expansion, and the part of A that stays in U."""
        direction = -1 if self.increasing == (terms.sign > 0) else 1
        return *self.expand(terms, x, differentiable), direction * positive_part(direction * terms.matrices)

    def remainder(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], move: Tensor) -> Tensor:
        matrix, value, slope, kept = anchor
        bend = move.mH @ kept @ move
        if not self.is_curved(terms.sign):
            return terms.sign * inner(slope, bend)
        linear = 2 * hermitian_part(x.mH @ terms.matrices @ move)
        return terms.sign * (
            self.of_matrix(matrix + linear + hermitian_part(bend), terms.extras) - value - inner(slope, linear)
        )

    def conic_form(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], moves: Tensor) -> Conic:
        """A curved remainder for cvxpylayers, given the unit `moves` [B, T, size, n, r]."""
        raise InputError(
            "backend: a concave term without a conic form cannot run through cvxpylayers. Only Gaussian inputs and the "
            "fading approximations have one; use backend='native'"
        )

    def conic(self, argument: Any, columns: int) -> Any:
        """The concave CVXPY expression of `conic_form`'s argument."""
        raise NotImplementedError


@dataclass(frozen=True)
class Convex(Measure):
    """The user's own convex g."""

    function: Callable[[Tensor], Tensor]
    increasing: bool = True
    concave = False

    def of_matrix(self, matrix: Tensor, extras: Tensor | None) -> Tensor:
        value = self.function(matrix)
        if not isinstance(value, Tensor) or value.is_complex() or value.shape != matrix.shape[:-2]:
            raise InputError("g: must map Hermitian matrices [..., r, r] to a real tensor [...]")
        return value


@dataclass(frozen=True)
class Trace(Measure):
    """tr W. Being linear, it is bounded by Theorem 1 whatever its sign."""

    def of_matrix(self, matrix: Tensor, extras: Tensor | None) -> Tensor:
        return trace(matrix)

    def is_curved(self, sign: int) -> bool:
        return False


def gram_change(received: Tensor, change: Tensor) -> Tensor:
    """The first-order change in Mᴴ M."""
    return 2 * hermitian_part(received.mH @ change)


def squared_change(weight: Tensor, change: Tensor) -> Tensor:
    """tr(weight·Δᴴ Δ)."""
    return inner(weight, gram(change))
