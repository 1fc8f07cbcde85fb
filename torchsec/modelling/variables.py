"""The kinds of variable."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsec.convex.covariance_cone import cone_violation, into_cone, rounded_covariance
from torchsec.core.errors import InputError, check_count, check_number, unknown
from torchsec.core.linalg import hermitian_part, identity, outer, phase_of, safe_divide, safe_sqrt
from torchsec.core.problem import Problem
from torchsec.core.spectral import matrix_function, square_factor
from torchsec.core.tree import spread
from torchsec.modelling.operations import as_complex
from torchsec.modelling.variable import Axis, Variable

_MOST_BITS = 16
# A real variable's entries may differ in scale, and a stiff one would hide the others. Up to so many step each alone.
_MOST_APART = 16
# Coordinates that are angles are drawn with this deviation, which makes them all but uniform.
_ANGLE_SPREAD = 10.0
# For DCA, artificial noise starts with this share of the amplitude beside other variables. Its first steps all but
# switch that off, so it gets the second share of the identity back.
_FACTOR_SHARE, _FULL_RANK = 0.3, 0.05
# A factor's column of zeros could never grow, so a given covariance gets this share of its size in every direction.
_RIDGE = 1e-12


def _loops() -> Any:
    from torchsec.kernels import descents

    return descents


class Complex(Variable):
    """Complex numbers, such as beams.

    Args:
        axes: each a length, or the name of an axis that a field or an option gives its length.

    Example:
        >>> Complex("I", "Nt")
        Complex('I', 'Nt')
    """

    is_bounded = False
    can_vanish = can_shrink = has_linear_chart = is_convex = True

    def decode(self, coordinates: Tensor) -> Tensor:
        return torch.complex(*coordinates.unbind(-1))

    def encode(self, x: Tensor) -> Tensor:
        return torch.stack([x.real, x.imag], -1)

    def project(self, x: Tensor) -> Tensor:
        return x

    def retract(self, x: Tensor, step: Tensor) -> Tensor:
        return x + self.norm(x) * self.decode(step)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        return raw * amplitude

    def invariant(self, x: Tensor) -> Tensor:
        """A common phase along the last axis seldom matters."""
        return outer(x[..., None]) if self.shape else x

    def descend(self, x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _loops().in_plane(x, gradient, gain)

    def factor(self, z: Tensor) -> Tensor:
        return as_complex(z)

    def beam_norms(self, z: Tensor) -> Tensor:
        return self.flat(z.flatten(max(len(self.shape), 1)).norm(dim=-1))


class Real(Variable):
    """Real numbers, such as powers or positions.

    Args:
        axes: as for `Complex`.
        low, high: bounds on each entry: a number, or the name of a field or an option.

    Example:
        >>> Real("K", low=0, high="power")
        Real('K', low=0.0, high='power')
    """

    is_complex, parts, spread = False, 1, _ANGLE_SPREAD
    can_vanish = has_linear_chart = is_convex = True

    def __init__(self, *axes: Axis, low: float | str | None = None, high: float | str | None = None) -> None:
        super().__init__(*axes)
        low, high = None if low == -math.inf else low, None if high == math.inf else high
        self.low = low if low is None or isinstance(low, str) else check_number("low", low)
        self.high = high if high is None or isinstance(high, str) else check_number("high", high)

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

    def check(self, name: str, problem: Problem) -> None:
        own = self.resolved(problem)
        if own.is_bounded and torch.as_tensor(own.low > own.high, device=problem.device).any():
            raise InputError(f"{name}: its bound {self.low!r} lies above {self.high!r}")

    @property
    def is_bounded(self) -> bool:  # type: ignore[override]
        return self.low is not None and self.high is not None

    @property
    def can_shrink(self) -> bool:  # type: ignore[override]
        return self.is_power or (self.low is None and self.high is None)

    @property
    def is_power(self) -> bool:  # type: ignore[override]
        return isinstance(self.low, float) and self.low == 0

    def decode(self, coordinates: Tensor) -> Tensor:
        if self.is_bounded:
            return self.low + (self.high - self.low) * coordinates.sin().square()
        if self.low is not None:
            return self.low + coordinates.square()
        return coordinates if self.high is None else self.high - coordinates.square()

    def encode(self, x: Tensor) -> Tensor:
        if self.is_bounded:
            return safe_divide(x - self.low, self.high - self.low + 0 * x).clamp(0, 1).sqrt().asin()
        if self.low is not None:
            return safe_sqrt(x - self.low)
        return x if self.high is None else safe_sqrt(self.high - x)

    def project(self, x: Tensor) -> Tensor:
        x = x.real if self.low is None else x.real.clamp(min=self.low)
        return x if self.high is None else x.clamp(max=self.high)

    def _extent(self, x: Tensor) -> Tensor:
        return self.high - self.low + 0 * x.real if self.is_bounded else self.norm(x)

    def violation(self, x: Tensor, sent: Tensor | None = None) -> Tensor:
        violation, extent = (x - self.project(x)).abs(), self._extent(x)
        return self.flat(violation / torch.where(extent == 0, 1.0, extent.abs())).amax(1)

    def retract(self, x: Tensor, step: Tensor) -> Tensor:
        extent = self._extent(x)
        return self.project(x + torch.where((extent == 0) & (not self.is_bounded), 1.0, extent) * step)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        if self.is_bounded:
            return self.low + (self.high - self.low) * raw.real.sigmoid()
        return self.decode(raw.real * amplitude)

    @property
    def descent_sizes(self) -> list[int]:
        return [self.real_size] if self.real_size > _MOST_APART else [1] * self.real_size

    def descend(self, x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _loops().in_box(x, gradient, gain, *self.bounds(len(x)), self.descent_sizes[0])

    def factor(self, z: Tensor) -> Tensor:
        return z

    def to_chart(self, x: Tensor, size: Tensor) -> Tensor:
        return x

    def chart_point(self, coordinates: Tensor) -> Tensor:
        return self.decode(coordinates)

    def coordinates_at(self, z: Tensor) -> Tensor:
        return self.encode(z)

    @property
    def interval(self) -> tuple[float, float]:
        return self.low if isinstance(self.low, float) else -math.inf, self.high if isinstance(
            self.high, float
        ) else math.inf

    @property
    def chart_degree(self) -> int:
        return 1 + self.is_power

    def coordinate_size(self, size: Tensor) -> Tensor:
        is_squared = (self.low is None) != (self.high is None)
        return (size * math.sqrt(self.width)).sqrt() if is_squared else super().coordinate_size(size)

    def chart_frame(self) -> tuple[Any, Any]:
        if self.is_bounded:
            return self.low, math.sqrt(self.width) * ((self.high - self.low) / 2)
        return (self.high, -1.0) if self.high is not None else (0.0 if self.low is None else self.low, 1.0)

    def metric(self, y: Tensor) -> Tensor:
        """A small power takes shorter steps."""
        metric = super().metric(y)
        return metric / (y * (self.width * metric).sqrt() + 0.02) if self.is_power else metric


class Phases(Variable):
    """Complex numbers of modulus 1, such as a surface's reflection.

    Args:
        axes: as for `Complex`.
        bits: restricts each phase to the multiples of 2π / 2^bits. It is a number, or the name of an option.

    Example:
        >>> Phases("N", bits=2)
        Phases('N', bits=2)
    """

    parts, spread, has_angles = 1, _ANGLE_SPREAD, True
    chart_name, set_name = "angles", "circle"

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

    def decode(self, coordinates: Tensor) -> Tensor:
        return torch.exp(1j * coordinates)

    def encode(self, x: Tensor) -> Tensor:
        return x.angle()

    def project(self, x: Tensor) -> Tensor:
        if not self.levels:
            return phase_of(x + 0j)
        step = 2 * math.pi / self.levels
        return torch.exp(1j * step * (x.detach().angle() / step).round()) + 0 * x

    def retract(self, x: Tensor, step: Tensor) -> Tensor:
        return x * torch.exp(1j * step * (0 if self.levels else 1))

    def perturbation(self, shares: np.ndarray) -> np.ndarray:
        return np.exp(1j * shares)

    def descend(self, x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _loops().on_circles(x, gradient, gain)

    def factor(self, z: Tensor) -> Tensor:
        return torch.complex(z.cos(), z.sin())

    def first_point(self, turns: Tensor, is_alone: bool) -> Tensor:
        return turns


class Covariance(Variable):
    """Hermitian matrices that are positive semidefinite.

    Args:
        axes: the last is the matrix's size, and any others count several matrices.

    Example:
        >>> Covariance("F", "Nt").axes
        ('F', 'Nt', 'Nt')
    """

    is_bounded, chart_name = False, "F·Fᴴ"
    can_vanish = can_shrink = is_power = has_linear_chart = is_convex = True

    def __init__(self, *axes: Axis) -> None:
        if not axes:
            raise InputError("Covariance: name its size, as in Covariance('Nt')")
        super().__init__(*axes, axes[-1])

    @property
    def declared_axes(self) -> tuple[Axis, ...]:
        return self.axes[:-1]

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
    def step_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2)

    def retract(self, x: Tensor, step: Tensor) -> Tensor:
        change = identity(x) + torch.complex(*step.unbind(-1))
        return hermitian_part(change @ x @ change.mH)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        return outer(raw * amplitude)

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_covariance(x.reshape(-1, *x.shape[-2:]), dtype).view(x.shape)

    def perturbation(self, shares: np.ndarray) -> np.ndarray:
        factors = 1 + shares[..., :1]
        return factors * factors.swapaxes(-1, -2)

    def example(self, entries: Tensor) -> Tensor:
        return entries @ entries.mH

    def descend(self, x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _loops().in_cone(x, gradient, gain, self.shape[-1])

    @property
    def semidefinite_size(self) -> int:
        return self.shape[-1]

    @property
    def entry_interval(self) -> tuple[Any, Any]:
        return np.where(np.eye(self.shape[-1])[..., None] * (1, 0), 0.0, -math.inf), math.inf

    def least_along(self, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The least eigenvalue of each gradient G, times the largest trace."""
        shape = len(gradient), -1, *self.shape[-2:]
        slopes = np.nan_to_num(gradient).view(complex).reshape(shape)
        least = np.linalg.eigvalsh(slopes + slopes.conj().swapaxes(2, 3))[..., 0] / 2
        return np.where(least < 0, least * high[:, ::2].reshape(shape).trace(0, 2, 3), 0.0).sum(1)

    def factor(self, z: Tensor) -> Tensor:
        return as_complex(z)

    def from_factor(self, factor: Tensor) -> Tensor:
        return outer(factor)

    def to_chart(self, x: Tensor, size: Tensor) -> Tensor:
        relative = safe_divide(x, spread(size, x).square()).flatten(0, -3)
        root = matrix_function(
            relative, lambda x: (x.relu() + _RIDGE).sqrt(), lambda x: (x.relu() + _RIDGE).rsqrt() / 2
        )
        factor = spread(size, x) * root[0].view(x.shape)
        return torch.stack([factor.real, factor.imag], -1)

    def first_point(self, turns: Tensor, is_alone: bool) -> Tensor:
        eye = torch.eye(self.rank, dtype=turns.dtype, device=turns.device).expand_as(turns)
        return torch.stack([eye, 0 * eye], -1) * math.sqrt(self.rank) * (1.0 if is_alone else _FACTOR_SHARE)

    def beam_norms(self, z: Tensor) -> Tensor:
        return self.flat(z.flatten(-3).norm(dim=-1))

    def with_full_rank(self, y: Tensor, first: Tensor) -> Tensor:
        return y.addcdiv(first, first.norm(dim=1, keepdim=True), value=_FULL_RANK)
