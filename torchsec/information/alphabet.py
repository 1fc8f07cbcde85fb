"""Constellations, and the vectors of symbols that several streams send together."""

import cmath
import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError, unknown
from torchsec.core.fields import Field, convert
from torchsec.core.transforms import outside_transforms

GAUSSIAN = "gaussian"
MOST_VECTORS = 4096

Points = tuple[complex, ...]

_NAMED = {
    "bpsk": [1, -1],
    "qpsk": [complex(a, b) for a in (1, -1) for b in (1, -1)],
    "8psk": [cmath.exp(0.25j * math.pi * k) for k in range(8)],
    "16qam": [complex(a, b) for a in (-3, -1, 1, 3) for b in (-3, -1, 1, 3)],
}


def constellation_points(given: Any) -> Points | None:
    """Equally likely points scaled to unit mean energy, or None for Gaussian input."""
    if isinstance(given, str):
        if given.lower() == GAUSSIAN:
            return None
        if given.lower() not in _NAMED:
            raise InputError(f"{unknown('constellation', given, [GAUSSIAN, *_NAMED])}; or give a list of points")
        return _named_points(given.lower())
    with outside_transforms():
        points = convert("constellation", Field("channel"), given).numpy(force=True).astype(complex)
    if points.ndim != 1 or len(set(points)) < 2:
        raise InputError(f"constellation: expected a list of at least two different points, got shape {points.shape}")
    return tuple((points / np.sqrt(np.mean(abs(points) ** 2))).tolist())


@lru_cache
def _named_points(name: str) -> Points | None:
    return constellation_points(_NAMED[name])


def _labels(values: np.ndarray) -> np.ndarray:
    """The same whole number for values that are equal up to rounding."""
    # The offset keeps lattice points away from the edges of the rounding.
    return np.unique(np.round(values.ravel() * 1e9 + 0.31 + 0.31j), return_inverse=True)[1].reshape(values.shape)


class Alphabet:
    """All vectors of `streams` points. The constellation's rotational symmetry leaves only `leaders` to average."""

    def __init__(self, points: Points, streams: int) -> None:
        self.size, self.streams, self.points = len(points) ** streams, streams, np.array(points)
        if self.size > MOST_VECTORS:
            raise InputError(
                f"constellation: {len(points)} points on {streams} streams make {self.size:,} symbol vectors, and "
                f"the limit is {MOST_VECTORS:,}; use fewer streams or points"
            )
        self.digits = np.stack(np.unravel_index(np.arange(self.size), (len(points),) * streams), 1)
        self.order = next(order for order in range(len(points), 0, -1) if self._is_symmetric(order))
        orbits = self._least_images(self.points, self.digits)
        _, self.leaders, counts = np.unique(orbits, return_index=True, return_counts=True)
        self.shares = counts / self.size

    def _is_symmetric(self, order: int) -> bool:
        before, after = _labels(np.stack([self.points, cmath.exp(2j * math.pi / order) * self.points]))
        return bool((np.sort(before) == np.sort(after)).all())

    def _least_images(self, values: np.ndarray, digits: np.ndarray) -> np.ndarray:
        """For vectors of `values`, given by their digits, a number that those a turn apart have in common."""
        labels = _labels(np.stack([values * cmath.exp(2j * math.pi * k / self.order) for k in range(self.order)]))
        powers = (labels.max() + 1) ** np.arange(self.streams)
        return np.minimum.reduce(
            [sum(turned[digits[..., i]] * powers[i] for i in range(self.streams)) for turned in labels]
        )

    @cached_property
    def vectors(self) -> Tensor:
        """[streams, size]."""
        return constant(self.points[self.digits].T)

    @cached_property
    def differences(self) -> tuple[Tensor, Tensor]:
        """The differences [streams, U] that no rotation relates, and which one each (leader, vector) pair has."""
        gaps = (self.points[:, None] - self.points).ravel()
        digits = (self.digits[self.leaders, None] * len(self.points) + self.digits).astype(np.int32)
        _, first, which = np.unique(self._least_images(gaps, digits), return_index=True, return_inverse=True)
        return constant(gaps[digits.reshape(-1, self.streams)[first]].T), constant(which.reshape(len(self.leaders), -1))


def constant(array: np.ndarray) -> Tensor:
    """A CPU tensor that is safe to cache, whatever mode the caller is in."""
    with torch.inference_mode(False), outside_transforms():
        return torch.from_numpy(np.ascontiguousarray(array))


@lru_cache(maxsize=16)
def alphabet(points: Points, streams: int) -> Alphabet:
    return Alphabet(points, streams)
