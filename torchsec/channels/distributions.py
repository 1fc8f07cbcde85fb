"""Seeded distributions for the fields of a problem. Draws are made on the CPU, so a seed means the same everywhere."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsec.core.device import require_memory
from torchsec.core.errors import InputError, check_count, check_number, check_seed
from torchsec.core.fields import Field, as_tensor, check_finite, convert
from torchsec.core.spectral import eigenvalues, matrix_function
from torchsec.problems.pilots.prior import Mixture


class Distribution(ABC):
    """A distribution of one field. A subclass implements `draw`.

    Example:
        >>> import torchsec as ts
        >>> class Signs(ts.channels.Distribution):
        ...     def draw(self, batch, generator):
        ...         return torch.randn(*batch, 4, generator=generator).double().sign()
        >>> Signs().sample(100).shape
        torch.Size([100, 4])
    """

    # In a scenario, distributions that name one stream get one seed. Otherwise each field has its own.
    stream: str | None = None
    # How many components `gaussian_mixture` usually needs.
    points = 1

    @abstractmethod
    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Independent draws in double precision, with `batch` as their leading axes."""

    def sample(self, batch: int | Sequence[int] = (), *, seed: int = 0) -> Tensor:
        """Draws with this batch shape, which depend on `seed` alone."""
        shape = as_shape("batch", batch, 0)
        count = math.prod(shape)
        require_memory(count * self.draw_bytes(), f"batch: drawing {count:,} of these", "Draw fewer, or smaller ones")
        with torch.device("cpu"):
            return self.draw(shape, torch.Generator().manual_seed(check_seed("seed", seed)))

    def draw_bytes(self) -> int:
        """The memory that one draw takes while it is made, or 0 if that is not known."""
        return 0

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        """The distribution with other lengths of some of its `axes`. One that cannot grow stays as it is."""
        return self

    def for_field(self, name: str, field: Field, noise: float | None) -> Self:
        """The distribution as a scenario uses it for this field. `noise` is the problem's, if that is one number."""
        return self

    def beside(self, name: str, earlier: Sequence["Distribution"]) -> Self:
        """The distribution of this field, in a scenario whose earlier fields have these."""
        return self

    def noise_scale(self) -> Tensor | None:
        """The power gain for each receiver that stands in for a noise level of its own, if it has one."""
        return None

    def gaussian_mixture(self, points: int) -> Mixture:
        """The distribution of a matrix as a prior for pilots, with at most this many components."""
        raise InputError(
            f"this {type(self).__name__} is no prior for pilots. Those are the links of a geometry, complex Rayleigh "
            "channels, and Rician ones with fixed angles"
        )

    def coordinates(self) -> list[str]:
        """The names that `moved` takes, such as `bob.x`."""
        return []

    def moved(self, places: Mapping[str, float]) -> Self:
        """The distribution with nodes at other coordinates, in metres."""
        return self


def _resized(shape: Sequence[int], axes: Sequence[str], sizes: Mapping[str, int]) -> tuple[int, ...]:
    return tuple(sizes.get(axis, size) for axis, size in zip(axes, shape, strict=True))


def _changed(distribution: Any, **attributes: Any) -> Any:
    changed = copy.copy(distribution)
    vars(changed).update(attributes)
    return changed


def as_shape(name: str, shape: int | Sequence[int], least: int) -> tuple[int, ...]:
    return tuple(check_count(name, size, least) for size in (shape if isinstance(shape, Sequence) else [shape]))


def _power(name: str, value: float | str, *, positive: bool = False) -> float:
    tensor = convert(name, Field("noise" if positive else "budget"), value)
    if tensor.ndim:
        raise InputError(f"{name}: expected one number, got shape {tuple(tensor.shape)}")
    return tensor.item()


class Rayleigh(Distribution):
    """Independent CN(0, gain) entries.

    Args:
        shape: the shape of one channel, such as (receive antennas, transmit antennas).
        gain: the mean power of an entry, linear or like "-90 dB".
        real: draw real N(0, gain) entries instead.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.Rayleigh((2, 4), gain="-90 dB").sample(100, seed=1).shape
        torch.Size([100, 2, 4])
    """

    def __init__(self, shape: Sequence[int], gain: float | str = 1.0, real: bool = False) -> None:
        self.shape, self.gain, self.real = as_shape("shape", shape, 1), _power("gain", gain), real

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        dtype = torch.float64 if self.real else torch.complex128
        return math.sqrt(self.gain) * torch.randn(batch + self.shape, generator=generator, dtype=dtype)

    def draw_bytes(self) -> int:
        return 32 * math.prod(self.shape)

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return _changed(self, shape=_resized(self.shape, axes, sizes))

    def gaussian_mixture(self, points: int) -> Mixture:
        if self.real or len(self.shape) != 2:
            return super().gaussian_mixture(points)
        mean = torch.zeros(self.shape[0], 1, self.shape[1], dtype=torch.complex128)
        return Mixture(mean, mean.real[..., 0] + self.gain)


class Rician(Distribution):
    """sqrt(K / (K + 1))·(line of sight) + sqrt(1 / (K + 1))·(Rayleigh), for linear arrays spaced half a wavelength.

    Args:
        shape: the shape of one channel. Each axis is an array of antennas.
        k_factor: K, linear or like "6 dB".
        gain: the mean power of an entry.
        angles: the direction of the line of sight at each array, in degrees from broadside. By default these
            directions, and the common phase, are uniformly random for each draw.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.Rician((2, 4), k_factor="6 dB").sample(100, seed=1).shape
        torch.Size([100, 2, 4])
    """

    def __init__(
        self,
        shape: Sequence[int],
        k_factor: float | str,
        gain: float | str = 1.0,
        angles: Sequence[float] | None = None,
    ) -> None:
        self.scattered, self.k_factor = Rayleigh(shape, gain), _power("k_factor", k_factor)
        self.angles = None if angles is None else [math.radians(check_number("angles", angle)) for angle in angles]
        if self.angles is not None and len(self.angles) != len(self.scattered.shape):
            raise InputError(f"angles: expected one for each axis of shape {self.scattered.shape}, got {angles}")

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        shape, scattered = self.scattered.shape, self.scattered.draw(batch, generator)
        if self.angles is None:
            turns = torch.rand((len(shape) + 1, *batch) + (1,) * len(shape), generator=generator, dtype=torch.float64)
            phase, angles = 2 * math.pi * turns[0], math.pi * (turns[1:] - 0.5)
        else:
            phase, angles = torch.zeros((), dtype=torch.float64), torch.tensor(self.angles, dtype=torch.float64)
        return (self._line_of_sight(phase, angles) + scattered) / math.sqrt(self.k_factor + 1)

    def _line_of_sight(self, phase: Tensor, angles: Tensor) -> Tensor:
        shape = self.scattered.shape
        for axis, size in enumerate(shape):
            positions = torch.arange(size).reshape((size,) + (1,) * (len(shape) - axis - 1))
            phase = phase + math.pi * angles[axis].sin() * positions
        return math.sqrt(self.k_factor * self.scattered.gain) * torch.exp(1j * phase)

    def gaussian_mixture(self, points: int) -> Mixture:
        if self.angles is None or len(self.angles) != 2:
            return super().gaussian_mixture(points)
        angles, share = torch.tensor(self.angles, dtype=torch.float64), 1 / (self.k_factor + 1)
        mean = share**0.5 * self._line_of_sight(angles.new_zeros(()), angles)
        return Mixture(mean[:, None], share * self.scattered.gaussian_mixture(points).variance)

    def draw_bytes(self) -> int:
        return 3 * self.scattered.draw_bytes()

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return _changed(self, scattered=self.scattered.resized(axes, sizes))


class UncertainMean(Distribution):
    """Independent entries exp(jθ) / sqrt(Γ) + CN(0, Γ / (Γ + 1)) with uniform θ, as in Tran's multicast experiments.

    Args:
        shape: the shape of one channel.
        uncertainty: Γ.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.UncertainMean((10,)).sample(100, seed=1).shape
        torch.Size([100, 10])
    """

    def __init__(self, shape: Sequence[int], uncertainty: float = 10.0) -> None:
        self.uncertainty = check_number("uncertainty", uncertainty, above=0)
        self.scattered = Rayleigh(shape, uncertainty / (uncertainty + 1))

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        scattered = self.scattered.draw(batch, generator)
        turns = torch.rand(scattered.shape, generator=generator, dtype=torch.float64)
        return scattered + torch.exp(2j * math.pi * turns) / math.sqrt(self.uncertainty)

    def draw_bytes(self) -> int:
        return 3 * self.scattered.draw_bytes()

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return _changed(self, scattered=self.scattered.resized(axes, sizes))


class Kronecker(Distribution):
    """H = Rr^½ G Rt^½ with G Rayleigh, so that E[H Hᴴ] ∝ Rr and E[Hᴴ H] ∝ Rt.

    Args:
        shape: (receive antennas, transmit antennas).
        receive: the correlation matrix Rr, or a number ρ for the exponential model ρ^|i − j|.
        transmit: the same for Rt.
        gain: the mean power of an entry of G.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.Kronecker((2, 4), transmit=0.7).sample(100, seed=1).shape
        torch.Size([100, 2, 4])
    """

    def __init__(self, shape: Sequence[int], receive: Any = 0.0, transmit: Any = 0.0, gain: float | str = 1.0) -> None:
        self.white, self.sides = Rayleigh(shape, gain), (receive, transmit)
        if len(self.white.shape) != 2:
            raise InputError(f"shape: expected (receive antennas, transmit antennas), got {shape}")
        with torch.device("cpu"):
            self.receive_root = _correlation_root("receive", receive, self.white.shape[0])
            self.transmit_root = _correlation_root("transmit", transmit, self.white.shape[1])

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return self.receive_root @ self.white.draw(batch, generator) @ self.transmit_root

    def draw_bytes(self) -> int:
        return 2 * self.white.draw_bytes()

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        if any(torch.as_tensor(side).ndim for side in self.sides):
            return self
        return type(self)(_resized(self.white.shape, axes, sizes), *self.sides, gain=self.white.gain)


def _exponential(rho: Tensor, size: int) -> Tensor:
    return rho ** (torch.arange(size)[:, None] - torch.arange(size)).abs()


def _correlation_root(name: str, given: Any, size: int) -> Tensor:
    require_memory(160 * size**2, f"{name}: a correlation matrix for {size:,} antennas", "Use fewer")
    matrix = as_tensor(name, given).cpu()
    check_finite(name, matrix)
    if matrix.ndim == 0:
        if matrix.is_complex() or matrix.abs() > 1:
            raise InputError(f"{name}: a correlation coefficient lies between -1 and 1, got {given}")
        matrix = _exponential(matrix, size)
    if matrix.shape != (size, size):
        raise InputError(f"{name}: expected a number or a {size}×{size} matrix, got shape {tuple(matrix.shape)}")
    matrix, slack = matrix.to(torch.complex128), 1e-6 * matrix.abs().max()
    if (matrix - matrix.mH).abs().max() > slack or eigenvalues(matrix)[0] < -slack:
        raise InputError(f"{name}: a correlation matrix must be Hermitian and positive semidefinite")
    return matrix_function(matrix.detach(), lambda values: values.relu().sqrt(), torch.zeros_like)[0]


class ExponentialCorrelation(Distribution):
    """Correlation matrices ρ^|i − j|, each with its own ρ, uniform between `low` and `high`.

    Args:
        count: the number of matrices in a draw.
        antennas: the size of each.
        low: the least ρ.
        high: the greatest ρ.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.ExponentialCorrelation(3, 2, low=0.1, high=0.5).sample(100, seed=1).shape
        torch.Size([100, 3, 2, 2])
    """

    def __init__(self, count: int, antennas: int, low: float, high: float) -> None:
        self.count, self.antennas = check_count("count", count, 1), check_count("antennas", antennas, 1)
        self.low, self.high = check_number("low", low), check_number("high", high)
        if not -1 <= low <= high <= 1:
            raise InputError(f"low, high: expected -1 ≤ low ≤ high ≤ 1, got {low} and {high}")

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        shares = torch.rand((*batch, self.count, 1, 1), generator=generator, dtype=torch.float64)
        return _exponential(self.low + (self.high - self.low) * shares, self.antennas)

    def draw_bytes(self) -> int:
        return 32 * self.count * self.antennas**2

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return _changed(self, count=sizes.get(axes[0], self.count), antennas=sizes.get(axes[1], self.antennas))


class LogUniform(Distribution):
    """A power that is uniform in decibels, for training one model over a range of budgets.

    Args:
        low: the least value, linear or like "0 dB".
        high: the greatest value.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.LogUniform("0 dB", "20 dB").sample(100, seed=1).shape
        torch.Size([100])
    """

    def __init__(self, low: float | str, high: float | str) -> None:
        self.low, self.high = _power("low", low, positive=True), _power("high", high, positive=True)
        if self.low > self.high:
            raise InputError(f"low: must not exceed high, got {low} and {high}")

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return self.low * (self.high / self.low) ** torch.rand(batch, generator=generator, dtype=torch.float64)


class Uniform(Distribution):
    """Real numbers that are uniform in an interval, such as the positions of users in a square.

    Args:
        low, high: the ends of the interval.
        shape: that of one draw.

    Example:
        >>> import torchsec as ts
        >>> ts.channels.Uniform(-50, 50, (3, 2)).sample(100, seed=1).shape
        torch.Size([100, 3, 2])
    """

    def __init__(self, low: float, high: float, shape: Sequence[int] = ()) -> None:
        self.low, self.high, self.shape = (
            check_number("low", low),
            check_number("high", high),
            as_shape("shape", shape, 1),
        )
        if self.low > self.high:
            raise InputError(f"low: must not exceed high, got {low} and {high}")

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        shares = torch.rand((*batch, *self.shape), generator=generator, dtype=torch.float64)
        return self.low + (self.high - self.low) * shares

    def draw_bytes(self) -> int:
        return 32 * math.prod(self.shape)


class Directions(Distribution):
    """Direction cosines along x and y, as a last axis, of paths that leave a planar array uniformly over the sphere.

    Args:
        shape: how many paths there are, such as (users, paths).

    Example:
        >>> import torchsec as ts
        >>> ts.channels.Directions((2, 4)).sample(100, seed=1).shape
        torch.Size([100, 2, 4, 2])
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = as_shape("shape", shape, 1)

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        points = torch.randn((*batch, *self.shape, 3), generator=generator, dtype=torch.float64)
        return points[..., :2] / points.norm(dim=-1, keepdim=True)

    def draw_bytes(self) -> int:
        return 64 * math.prod(self.shape)

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return _changed(self, shape=_resized(self.shape, axes[:-1], sizes))


class Steering(Distribution):
    """Steering vectors exp(jπ·n·sin θ) of a linear array with half-wavelength spacing, towards uniform angles θ.

    Args:
        shape: (targets, antennas).

    Example:
        >>> import torchsec as ts
        >>> ts.channels.Steering((2, 8)).sample(100, seed=1).shape
        torch.Size([100, 2, 8])
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = as_shape("shape", shape, 1)

    def draw(self, batch: tuple[int, ...], generator: torch.Generator) -> Tensor:
        turns = torch.rand((*batch, *self.shape[:-1], 1), generator=generator, dtype=torch.float64)
        return torch.exp(1j * math.pi * (math.pi * (turns - 0.5)).sin() * torch.arange(self.shape[-1]))

    def draw_bytes(self) -> int:
        return 48 * math.prod(self.shape)

    def resized(self, axes: Sequence[str], sizes: Mapping[str, int]) -> Self:
        return _changed(self, shape=_resized(self.shape, axes, sizes))
