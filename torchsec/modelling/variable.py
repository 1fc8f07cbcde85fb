"""What solvers ask of a variable. A new kind gives `decode`, `encode` and `project`, and may leave the rest.

The defaults suit a bounded set with smooth coordinates, such as a sphere. The methods take tensors with any batch axes,
from a variable whose names `resolved` has replaced by their values.
"""

import copy
import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import check_count
from torchsec.core.linalg import abs2, safe_sqrt
from torchsec.core.problem import Problem, with_precision

Axis = str | int


class Variable:
    """It has *coordinates* y, which are free, for the default solver. DCA moves it in a *chart* z of the same shape."""

    is_complex: ClassVar[bool] = True
    # The real coordinates of one entry.
    parts: ClassVar[int] = 2
    # Whether its coordinates have no unit, so that their size need not be found.
    is_bounded = True
    # The standard deviation of such coordinates at a random point.
    spread: ClassVar[float] = 1.0
    # Whether a coordinate of zero switches its entry off. In a bounded variable, so does each multiple of π.
    can_vanish: ClassVar[bool] = False
    # Whether it stays in its set when it is scaled down.
    can_shrink = False
    # Whether it is a power, and not an amplitude.
    is_power = False
    # Whether `factor` is linear in the chart, and whether the chart holds angles.
    has_linear_chart: ClassVar[bool] = False
    has_angles: ClassVar[bool] = False
    # For `describe`: its chart, and its set where that is curved.
    chart_name: ClassVar[str] = ""
    set_name: ClassVar[str] = "set"
    # Whether its set is convex. That is then all entries within `low` and `high`, or all semidefinite matrices.
    is_convex: ClassVar[bool] = False
    # For a product of two factors, how many columns each has.
    rank = 0
    # For a discrete variable, how many values each coordinate takes in a turn of 2π.
    levels = 0
    # Whether those are zeros and ones, and how many along its last axis are then ones, if that is fixed.
    is_selection: ClassVar[bool] = False
    count: Any = None
    # Bounds on each entry.
    low: Any = None
    high: Any = None

    def __init__(self, *axes: Axis) -> None:
        self.axes = tuple(axis if isinstance(axis, str) else check_count("axis", axis, 1) for axis in axes)
        self.shape: tuple[int, ...] = ()

    def __repr__(self) -> str:
        options = (f"{name}={x!r}" for name, x in self.options.items())
        return f"{type(self).__name__}({', '.join([*map(repr, self.declared_axes), *options])})"

    @property
    def options(self) -> dict[str, Any]:
        """As it was declared. One that is a string names a field or an option of the problem."""
        return {k: x for k, x in vars(self).items() if k not in ("axes", "shape", "rank", "levels") and x is not None}

    @property
    def declared_axes(self) -> tuple[Axis, ...]:
        return self.axes

    @property
    def pinned_fields(self) -> tuple[str, ...]:
        """The names whose values decide what its set is, so that instances which differ in them are solved apart."""
        return ()

    @property
    def has_tensors(self) -> bool:
        return any(isinstance(x, Tensor) for x in vars(self).values())

    def resolved(self, problem: Problem) -> Self:
        changed = copy.copy(self)
        changed.shape = tuple(problem.shape_of(self.axes))
        return changed

    def check(self, name: str, problem: Problem) -> None:
        """Raises `InputError` for options that make no sense."""
        self.resolved(problem)

    @property
    def scaled_shape(self) -> tuple[int, ...]:
        """Of its parts that can be scaled each by itself."""
        return self.shape

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        return self.shape if self.parts == 1 else (*self.shape, self.parts)

    @property
    def width(self) -> int:
        """The number of real coordinates."""
        return math.prod(self.coordinate_shape)

    @property
    def real_size(self) -> int:
        """The number of real numbers in its entries."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @staticmethod
    def flat(x: Tensor) -> Tensor:
        return x.reshape(len(x), math.prod(x.shape[1:]))

    def norm(self, x: Tensor) -> Tensor:
        """Of each batch entry, in a shape that broadcasts against x."""
        return safe_sqrt(self.flat(abs2(x)).sum(1)).view(-1, *[1] * len(self.shape))

    # Its set.

    def decode(self, coordinates: Tensor) -> Tensor:
        raise NotImplementedError

    def encode(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def violation(self, x: Tensor, sent: Tensor | None = None) -> Tensor:
        """For x with one batch axis. `sent` is all the power [B] under the budget that x shares, if there is one."""
        return self.flat((x - self.project(x)).abs()).amax(1)

    @property
    def orthonormal_size(self) -> int:
        """That of the matrices in its coordinates, if it only depends on their rows made orthonormal."""
        return 0

    @property
    def step_shape(self) -> tuple[int, ...]:
        return self.coordinate_shape

    def retract(self, x: Tensor, step: Tensor) -> Tensor:
        """A point of the set near x [B, ...]. A step of length 1 changes it by about its own size."""
        return self.decode(self.encode(x) + step)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        """From complex numbers of size 1, for a budget with this root."""
        return raw if self.is_complex else raw.real

    def example(self, entries: Tensor) -> Tensor:
        """What a statement is first run on, from arbitrary entries."""
        return entries.clone()

    def invariant(self, x: Tensor) -> Tensor:
        return x

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return with_precision(x, dtype)

    def random_coordinates(self, normal: Tensor, share: Tensor) -> Tensor:
        """From normal draws [count, width], in units of its size. An unbounded variable takes this share of that."""
        if self.is_bounded:
            return self.spread * normal / math.sqrt(self.width)
        return share * normal / normal.norm(dim=1, keepdim=True)

    def amplitudes(self, coordinates: Tensor, size: Tensor) -> Tensor:
        """How far each coordinate is from switching its entry off, beside the variable's size."""
        if not self.can_vanish:
            return torch.ones_like(coordinates)
        return (coordinates.sin() if self.is_bounded else coordinates / size).abs()

    def revived(self, coordinates: Tensor, least: Tensor) -> Tensor:
        """Moved away from where the gradient vanishes, so that their norm from there is at least this."""
        rest = coordinates - (coordinates * (2 / math.pi)).round() * (math.pi / 2) if self.is_bounded else coordinates
        least = least * self.can_vanish / math.sqrt(self.width)
        return coordinates + (least.copysign(rest) - rest) * (rest.abs() < least)

    # For a discrete variable.

    @property
    def choice_count(self) -> int:
        return int(self.levels**self.width)

    def choices(self, numbers: Tensor) -> Tensor:
        """The points [len(numbers), ...] with these numbers, each below `choice_count`."""
        digits = numbers[:, None] // self.levels ** torch.arange(self.width, device=numbers.device) % self.levels
        return self.decode(digits.view(-1, *self.coordinate_shape).double() * (2 * math.pi / self.levels))

    def on_levels(self, z: Tensor) -> Tensor:
        """A point of its chart, rounded."""
        return (z / (2 * math.pi / self.levels)).round() * (2 * math.pi / self.levels)

    def sums(self, x: Tensor) -> list[tuple[Tensor, Any]]:
        """The sums that its set fixes, each with its value. A search must keep to them while it relaxes the levels."""
        return []

    # For the test of an optimum. Points and gradients are NumPy arrays [B, real_size].

    def perturbation(self, shares: np.ndarray) -> np.ndarray:
        """Factors on its entries that move each by about its share."""
        return 1 + shares

    def bounds(self, count: int) -> list[np.ndarray]:
        """The least and the largest of each real number, for so many instances or in one row for all."""
        given = (x.numpy(force=True) if isinstance(x, Tensor) else x for x in (self.low, self.high))
        ends = [end if x is None else x for x, end in zip(given, (-math.inf, math.inf), strict=True)]
        if not self.has_tensors:
            return [np.full((1, self.real_size), x) for x in ends]
        shape = np.broadcast_shapes(self.shape, *map(np.shape, ends))
        return [np.full(shape, x, float).reshape(count, -1) for x in ends]

    @property
    def descent_sizes(self) -> list[int]:
        """Of the parts of a point that `descend` moves each alone."""
        return [self.real_size]

    def descend(self, x: np.ndarray, gradient: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a move of its own size could gain to first order [B], and x after the steps that should gain `gain`."""

        def decoded(y: Tensor) -> Tensor:
            return self.flat(torch.view_as_real(self.decode(y)) if self.is_complex else self.decode(y))

        point = torch.from_numpy(x.view(complex) if self.is_complex else x).view(-1, *self.shape)
        with torch.inference_mode(False):
            y, slope = self.encode(point.clone()), torch.tensor(gradient, device="cpu")
            slope = torch.autograd.functional.vjp(decoded, y, slope)[1]
        steepness = self.flat(slope).norm(dim=1)
        step = torch.from_numpy(gain) / (steepness.square() + 1e-300)
        moved = decoded(y - slope * step.view(-1, *[1] * (y.ndim - 1)))
        return (steepness * self.flat(y).norm(dim=1)).numpy(), moved.numpy()

    # For a convex set.

    @property
    def semidefinite_size(self) -> int:
        """That of the matrices in its last two axes, if they must be positive semidefinite."""
        return 0

    @property
    def entry_interval(self) -> tuple[Any, Any]:
        """Of the real numbers [*shape, 1 or 2] in its entries, for all instances."""
        return self.interval

    def least_along(self, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A bound [B] below gradient·x, for the points of its set between these ends."""
        return np.where(gradient == 0, 0.0, gradient * np.where(gradient > 0, low, high)).sum(1)

    # Its chart.

    def factor(self, z: Tensor) -> Tensor:
        """What DCA's split takes for its amplitudes."""
        return self.decode(z)

    def from_factor(self, factor: Tensor) -> Tensor:
        return factor

    def to_chart(self, x: Tensor, size: Tensor) -> Tensor:
        """`size` [B] is that of z."""
        return self.encode(x)

    def chart_point(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def coordinates_at(self, z: Tensor) -> Tensor:
        return z

    @property
    def interval(self) -> tuple[float, float]:
        """Of each real number in the chart and in the factor, for all instances."""
        return -math.inf, math.inf

    @property
    def chart_degree(self) -> int:
        """2 if the chart holds powers."""
        return 1

    def coordinate_size(self, size: Tensor) -> Tensor:
        """Of its coordinates, from that of its chart."""
        return torch.full_like(size, math.sqrt(self.width)) if self.is_bounded else size

    def chart_frame(self) -> tuple[Any, Any]:
        """The offset and the scale that give z from a vector of length 1. An unbounded variable's size comes on top."""
        return 0.0, math.sqrt(self.width) if self.is_bounded else 1.0

    def first_point(self, turns: Tensor, is_alone: bool) -> Tensor:
        """In the chart, with entries of size 1, from an angle [B, *shape] for each."""
        return torch.stack([turns.cos(), turns.sin()], -1) if self.parts == 2 else 1 + 0.8 * turns.sin()

    def metric(self, y: Tensor) -> Tensor:
        """For damping [B, width], in units of its size. A variable that has outgrown that takes longer steps."""
        return torch.ones_like(y) / (1 if self.is_bounded else y.square().sum(1, keepdim=True).clamp(min=1))

    def beam_norms(self, z: Tensor) -> Tensor:
        """Of the parts [B, count] that can grow from all but zero."""
        return self.flat(z)[:, :0]

    def with_full_rank(self, y: Tensor, first: Tensor) -> Tensor:
        """A point [B, width] from which every direction can still grow. `first` is its first point."""
        return y
