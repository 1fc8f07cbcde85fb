"""The kinds of variable. Each holds its set: free coordinates for it, its projection and its violation.

The methods take tensors with any batch axes, from a variable whose names `resolved` has replaced by their values.
"""

import copy
import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchsec.convex.covariance_cone import cone_violation, into_cone, rounded_covariance
from torchsec.core.errors import InputError, check_count, check_number, unknown
from torchsec.core.linalg import abs2, hermitian_part, identity, outer, phase_of, safe_divide, safe_sqrt
from torchsec.core.problem import Problem, with_precision
from torchsec.core.spectral import square_factor
from torchsec.kernels.statement.layout import BOXED, PHASES, SCALED

Axis = str | int

_MOST_BITS = 16


class Variable:
    is_complex: ClassVar[bool] = True
    # For a variable that is a product of two factors: how many columns each has.
    rank = 0
    levels = 0
    # The real coordinates of one entry.
    parts: ClassVar[int] = 1

    def __init__(self, *axes: Axis) -> None:
        self.axes = tuple(axis if isinstance(axis, str) else check_count("axis", axis, 1) for axis in axes)
        self.shape: tuple[int, ...] = ()

    def __repr__(self) -> str:
        options = [
            f"{name}={x!r}" for name, x in vars(self).items() if name in ("low", "high", "bits") and x is not None
        ]
        return f"{type(self).__name__}({', '.join([*map(repr, self.declared_axes), *options])})"

    @property
    def declared_axes(self) -> tuple[Axis, ...]:
        return self.axes

    @property
    def behaviour(self) -> int:
        return SCALED

    @property
    def is_bounded(self) -> bool:
        return self.behaviour != SCALED

    @property
    def can_shrink(self) -> bool:
        """Whether it stays in its set when it is scaled down."""
        return True

    @property
    def is_power(self) -> bool:
        """Whether it is a power, and not an amplitude."""
        return False

    @property
    def scaled_shape(self) -> tuple[int, ...]:
        """Of its parts that can be scaled each by itself."""
        return self.shape

    @property
    def has_tensors(self) -> bool:
        return any(isinstance(x, Tensor) for x in vars(self).values())

    def resolved(self, problem: Problem) -> Self:
        changed = copy.copy(self)
        changed.shape = tuple(problem.shape_of(self.axes))
        return changed

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def width(self) -> int:
        """The number of real coordinates."""
        return math.prod(self.coordinate_shape)

    @property
    def real_size(self) -> int:
        """The number of real numbers in its entries."""
        return math.prod(self.shape) * (1 + self.is_complex)

    def decode(self, coordinates: Tensor) -> Tensor:
        raise NotImplementedError

    def encode(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def project(self, x: Tensor) -> Tensor:
        return x

    def violation(self, x: Tensor, sent: Tensor | None = None) -> Tensor:
        """For x with one batch axis. `sent` is all the power [B] under the budget that x shares, if there is one."""
        return self.flat((x - self.project(x)).abs()).amax(1)

    @staticmethod
    def flat(x: Tensor) -> Tensor:
        return x.reshape(len(x), math.prod(x.shape[1:]))

    def norm(self, x: Tensor) -> Tensor:
        """Of each batch entry, in a shape that broadcasts against x."""
        return safe_sqrt(self.flat(abs2(x)).sum(1)).view(-1, *[1] * len(self.shape))

    @property
    def move_shape(self) -> tuple[int, ...]:
        return self.coordinate_shape

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        """A point of the set near x [B, ...]. A move of length 1 changes it by about its own size."""
        raise NotImplementedError

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        """From complex numbers of size 1, for a budget with this root."""
        raise NotImplementedError

    def invariant(self, x: Tensor) -> Tensor:
        return x

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return with_precision(x, dtype)

    def nudge(self, shares: np.ndarray) -> np.ndarray:
        """Factors on its entries that move each by about its share, and keep it in its set."""
        return 1 + shares


class Complex(Variable):
    """Complex numbers, such as beams.

    Args:
        axes: each a length, or the name of an axis that a field or an option gives its length.

    Example:
        >>> Complex("I", "Nt")
        Complex('I', 'Nt')
    """

    parts = 2

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2)

    def decode(self, coordinates: Tensor) -> Tensor:
        return torch.complex(*coordinates.unbind(-1))

    def encode(self, x: Tensor) -> Tensor:
        return torch.stack([x.real, x.imag], -1)

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        return x + self.norm(x) * self.decode(move)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        return raw * amplitude

    def invariant(self, x: Tensor) -> Tensor:
        """A common phase along the last axis seldom matters."""
        return outer(x[..., None]) if self.shape else x


class Real(Variable):
    """Real numbers, such as powers or positions.

    Args:
        axes: as for `Complex`.
        low, high: bounds on each entry: a number, or the name of a field or an option.

    Example:
        >>> Real("K", low=0, high="power")
        Real('K', low=0.0, high='power')
    """

    is_complex = False

    def __init__(self, *axes: Axis, low: float | str | None = None, high: float | str | None = None) -> None:
        super().__init__(*axes)
        low, high = None if low == -math.inf else low, None if high == math.inf else high
        self.low: Any = low if low is None or isinstance(low, str) else check_number("low", low)
        self.high: Any = high if high is None or isinstance(high, str) else check_number("high", high)

    def resolved(self, problem: Problem) -> Self:
        changed = super().resolved(problem)
        changed.low, changed.high = (self._bound(problem, x) for x in (self.low, self.high))
        return changed

    def _bound(self, problem: Problem, bound: Any) -> Any:
        if not isinstance(bound, str):
            return bound
        if bound not in problem.fields and bound not in problem.option_values:
            raise unknown("bound", bound, [*problem.fields, *problem.option_values])
        if (value := getattr(problem, bound)) is None or bound not in problem.fields:
            return value
        axes = problem.fields[bound].axes
        if [axis for axis in self.axes if axis in axes] != list(axes):
            raise InputError(f"{bound}: has the axes {list(axes)}, so it cannot bound {self!r}")
        own = problem.shape_of(tuple(axis if axis in axes else 1 for axis in self.axes))
        return value.reshape((*problem.batch_shape, *own))

    @property
    def behaviour(self) -> int:
        return SCALED if self.low is None or self.high is None else BOXED

    @property
    def can_shrink(self) -> bool:
        return self.is_power or (self.low is None and self.high is None)

    @property
    def is_power(self) -> bool:
        return isinstance(self.low, float) and self.low == 0

    def decode(self, coordinates: Tensor) -> Tensor:
        if self.behaviour == BOXED:
            return self.low + (self.high - self.low) * coordinates.sin().square()
        if self.low is not None:
            return self.low + coordinates.square()
        return coordinates if self.high is None else self.high - coordinates.square()

    def encode(self, x: Tensor) -> Tensor:
        if self.behaviour == BOXED:
            return safe_divide(x - self.low, self.high - self.low + 0 * x).clamp(0, 1).sqrt().asin()
        if self.low is not None:
            return safe_sqrt(x - self.low)
        return x if self.high is None else safe_sqrt(self.high - x)

    def project(self, x: Tensor) -> Tensor:
        x = x.real if self.low is None else x.real.clamp(min=self.low)
        return x if self.high is None else x.clamp(max=self.high)

    def _extent(self, x: Tensor) -> Tensor:
        return self.high - self.low + 0 * x.real if self.behaviour == BOXED else self.norm(x)

    def violation(self, x: Tensor, sent: Tensor | None = None) -> Tensor:
        miss, extent = (x - self.project(x)).abs(), self._extent(x)
        return self.flat(miss / torch.where(extent == 0, 1.0, extent.abs())).amax(1)

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        extent = self._extent(x)
        return self.project(x + torch.where((extent == 0) & (self.behaviour != BOXED), 1.0, extent) * move)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        if self.behaviour == BOXED:
            return self.low + (self.high - self.low) * raw.real.sigmoid()
        return self.decode(raw.real * amplitude)


class Phases(Variable):
    """Complex numbers of modulus 1, such as a surface's reflection.

    Args:
        axes: as for `Complex`.
        bits: restricts each phase to the multiples of 2π / 2^bits. It is a number, or the name of an option.

    Example:
        >>> Phases("N", bits=2)
        Phases('N', bits=2)
    """

    def __init__(self, *axes: Axis, bits: int | str | None = None) -> None:
        super().__init__(*axes)
        self.bits = bits

    def resolved(self, problem: Problem) -> Self:
        changed, (name, bits) = super().resolved(problem), ("bits", self.bits)
        if isinstance(self.bits, str):
            if self.bits not in problem.option_values:
                raise unknown("option", self.bits, problem.option_values)
            name, bits = self.bits, problem.option_values[self.bits]
        if bits is not None and check_count(name, bits, 1) > _MOST_BITS:
            raise InputError(f"{name}: must be at most {_MOST_BITS}, got {bits}; leave it out for any phase")
        changed.levels = 0 if bits is None else 2 ** int(bits)
        return changed

    @property
    def behaviour(self) -> int:
        return PHASES

    @property
    def can_shrink(self) -> bool:
        return False

    def decode(self, coordinates: Tensor) -> Tensor:
        return torch.exp(1j * coordinates)

    def encode(self, x: Tensor) -> Tensor:
        return x.angle()

    def project(self, x: Tensor) -> Tensor:
        if not self.levels:
            return phase_of(x + 0j)
        step = 2 * math.pi / self.levels
        return torch.exp(1j * step * (x.detach().angle() / step).round()) + 0 * x

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        return x * torch.exp(1j * move * (0 if self.levels else 1))

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        return raw

    def nudge(self, shares: np.ndarray) -> np.ndarray:
        return np.exp(1j * shares)


class Covariance(Variable):
    """Hermitian matrices that are positive semidefinite.

    Args:
        axes: the last is the matrix's size, and any others count several matrices.

    Example:
        >>> Covariance("F", "Nt").axes
        ('F', 'Nt', 'Nt')
    """

    parts = 2

    def __init__(self, *axes: Axis) -> None:
        if not axes:
            raise InputError("Covariance: name its size, as in Covariance('Nt')")
        super().__init__(*axes, axes[-1])

    @property
    def declared_axes(self) -> tuple[Axis, ...]:
        return self.axes[:-1]

    @property
    def is_power(self) -> bool:
        return True

    @property
    def scaled_shape(self) -> tuple[int, ...]:
        return self.shape[:-2]

    def resolved(self, problem: Problem) -> Self:
        changed = super().resolved(problem)
        changed.rank = changed.shape[-1]
        return changed

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.rank, 2)

    def decode(self, coordinates: Tensor) -> Tensor:
        return outer(torch.complex(*coordinates.unbind(-1)))

    def encode(self, x: Tensor) -> Tensor:
        """Its strongest directions."""
        factor = square_factor(x.reshape(-1, *x.shape[-2:])).view(x.shape)[..., -self.rank :]
        return torch.stack([factor.real, factor.imag], -1)

    def project(self, x: Tensor) -> Tensor:
        return into_cone(x.reshape(-1, *x.shape[-2:])).view(x.shape)

    def violation(self, x: Tensor, sent: Tensor | None = None) -> Tensor:
        beside = 0.0 if sent is None else sent.repeat_interleave(math.prod(self.shape[:-2]))
        return self.flat(cone_violation(x.reshape(-1, *x.shape[-2:]), beside).view(x.shape[:-2])).amax(1)

    @property
    def move_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2)

    def moved(self, x: Tensor, move: Tensor) -> Tensor:
        change = identity(x) + torch.complex(*move.unbind(-1))
        return hermitian_part(change @ x @ change.mH)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        return outer(raw * amplitude)

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_covariance(x.reshape(-1, *x.shape[-2:]), dtype).view(x.shape)

    def nudge(self, shares: np.ndarray) -> np.ndarray:
        factors = 1 + shares[..., :1]
        return factors * factors.swapaxes(-1, -2)
