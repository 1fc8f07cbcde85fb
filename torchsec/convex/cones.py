"""Projections onto the cones of a cone program, with their derivatives. The order of the rows is that of SCS."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

Array = np.ndarray
# Enough halvings to reach the last bit of a root, in a bracket of at most 60.
_BISECTIONS = 60


class Cones(NamedTuple):
    """The numbers of zero, non-negative and exponential cones, the sizes of the others, and each power's exponent."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]

    @classmethod
    def of(cls, dims: Any) -> "Cones":
        return cls(dims.zero, dims.nonneg, list(dims.soc), list(dims.psd), dims.exp, list(dims.p3d))

    def groups(self) -> Iterator[tuple[str, Any, Array]]:
        """For the cones of each kind and size: the kind, the size or exponent, and their rows [cones, length]."""
        listed: list[tuple[str, Any, int]] = []
        listed += [("zero", 1, 1)] * self.zero + [("nonnegative", 1, 1)] * self.nonnegative
        listed += [("second_order" if size > 1 else "nonnegative", size, size) for size in self.second_order]
        listed += [("semidefinite", size, size * (size + 1) // 2) for size in self.semidefinite]
        listed += [("exponential", 3, 3)] * self.exponential + [("power", exponent, 3) for exponent in self.power]
        firsts, first = dict[tuple[str, Any, int], list[int]](), 0
        for cone in listed:
            firsts.setdefault(cone, []).append(first)
            first += cone[2]
        for (kind, size, length), rows in firsts.items():
            yield kind, size, np.array(rows)[:, None] + np.arange(length)

    def project(self, point: Array) -> tuple[Array, scipy.sparse.csr_array]:
        """The projections of points [B, m], and their derivative as one block-diagonal matrix [B·m, B·m]."""
        nearest, entries = np.zeros_like(point), [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for kind, size, rows in self.groups():
            if kind == "zero":
                continue
            places = (point.shape[1] * np.arange(len(point))[:, None, None] + rows).reshape(-1, rows.shape[1])
            nearest.flat[places], blocks = _PROJECTIONS[kind](point.flat[places], size)
            indices = np.broadcast_arrays(places[:, :, None], places[:, None])
            entries.append((blocks.ravel(), indices[0].ravel(), indices[1].ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return nearest, scipy.sparse.csr_array((values, (rows, columns)), (point.size, point.size))


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _by_region(point: Array, inside: Array, polar: Array, edge: Array, slope: Array) -> tuple[Array, Array]:
    """A point in the cone stays, one in the polar cone goes to zero, and the others go to the boundary."""
    edge[polar], slope[polar] = 0.0, 0.0
    edge[inside], slope[inside] = point[inside], np.eye(point.shape[1])
    return edge, slope


def _nonnegative(point: Array, size: int) -> tuple[Array, Array]:
    return np.maximum(point, 0), (point > 0)[..., None].astype(float)


def _second_order(point: Array, size: int) -> tuple[Array, Array]:
    height, radius = point[:, 0], np.linalg.norm(point[:, 1:], axis=1)
    ray = np.concatenate([np.ones_like(point[:, :1]), _unit(point[:, 1:])], 1)
    around = np.eye(size) - _outer(ray)
    around[:, 0], around[:, :, 0] = 0.0, 0.0
    level = (height + radius) / 2
    slope = _outer(ray) / 2 + (level / radius)[:, None, None] * around
    return _by_region(point, radius < height, radius <= -height, level[:, None] * ray, slope)


def _semidefinite(point: Array, size: int) -> tuple[Array, Array]:
    i, j = np.triu_indices(size)
    scale, matrix = np.where(i == j, 1.0, np.sqrt(2)), np.zeros((len(point), size, size))
    matrix[:, i, j] = matrix[:, j, i] = point / scale
    values, vectors = np.linalg.eigh(matrix)
    kept = np.maximum(values, 0)
    # Column (i, j) of `basis` lists the symmetric product of eigenvectors i and j.
    left, right = vectors[:, i], vectors[:, j]
    basis = (left[..., i] * right[..., j] + left[..., j] * right[..., i]) * (scale[:, None] * scale / 2)
    shares = (kept[:, i] + kept[:, j]) / np.maximum(abs(values[:, i]) + abs(values[:, j]), 1e-300)
    nearest = (vectors * kept[:, None]) @ vectors.mT
    return nearest[:, i, j] * scale, (basis * shares[:, None]) @ basis.mT


def _bisect(is_past: Any, low: Array, high: Array) -> Array:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        past = is_past(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return (low + high) / 2


def _on_curved_boundary(point: Array, frame: tuple[Array, Array], turns: tuple[Array, Array]) -> tuple[Array, Array]:
    """For a cone in three dimensions, from the nearest ray and its outward normal, and how those turn along it."""
    tangent = np.cross(_unit(frame[0]), _unit(frame[1]))
    lengths = [np.maximum((point * axis).sum(1), 0) / (axis * axis).sum(1) for axis in frame]
    along, away = (length * abs((turn * tangent).sum(1)) for length, turn in zip(lengths, turns, strict=True))
    share = np.nan_to_num(along / (along + away), nan=0.5)
    return lengths[0][:, None] * frame[0], _outer(_unit(frame[0])) + share[:, None, None] * _outer(tangent)


def _exponential(point: Array, size: int) -> tuple[Array, Array]:
    """s·exp(r/s) ≤ t. The nearest ray is (ρ, 1, exp ρ), where the point lies in the plane of it and its normal."""
    r, s, t = point.T

    def is_past(angle: Array) -> Array:
        rho = np.sinh(angle)
        up, down = np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
        return ((rho - 1) * r + s) * up**2 - (r - rho * s) * down**2 > (rho * (rho - 1) + 1) * t * up * down

    low, high = np.where(r > 0, 1 - s / r, -np.inf), np.where(s > 0, r / s, np.inf)
    rho = np.sinh(_bisect(is_past, np.arcsinh(low).clip(-30, 30), np.arcsinh(high).clip(-30, 30)))
    # Each vector is divided by its largest exponential, so that nothing overflows.
    up, down = np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
    frame = np.stack([rho * down, down, up], 1), np.stack([up, (1 - rho) * up, -down], 1)
    edge, slope = _on_curved_boundary(point, frame, (np.stack([down, 0 * up, up], 1), np.stack([0 * up, -up, down], 1)))
    flat = (r <= 0) & (s <= 0)
    kept = np.stack([flat, 0 * r, t > 0], 1)[flat]
    edge[flat], slope[flat] = point[flat] * kept, kept[:, None] * np.eye(3)
    return _by_region(point, (s > 0) & (s * np.exp(r / s) < t), (r > 0) & (r * np.exp(s / r - 1) <= -t), edge, slope)


def _power(point: Array, a: float) -> tuple[Array, Array]:
    """x^a·y^(1 − a) ≥ |z|. The nearest ray is (exp((1 − a)ρ), exp(−aρ), sign z)."""
    x, y, z = point.T
    height, sign = np.maximum(abs(z), 1e-14 * (abs(x) + abs(y))), np.where(z < 0, -1.0, 1.0)

    def sides(logit: Array) -> tuple[Array, Array, Array]:
        kept, pull = height / (1 + np.exp(-logit)), height**2 / (2 + 2 * np.cosh(logit))
        roots = [(c, w * pull, np.sqrt(c * c + 4 * w * pull)) for c, w in ((x, a), (y, 1 - a))]
        left, right = (np.where(c > 0, (c + root) / 2, 2 * product / (root - c)) for c, product, root in roots)
        return left, right, kept

    def is_past(logit: Array) -> Array:
        left, right, kept = sides(logit)
        return left**a * right ** (1 - a) < kept

    left, right, _ = sides(_bisect(is_past, np.full_like(x, -60), np.full_like(x, 60)))
    first, second = (left / right) ** (1 - a), (right / left) ** a
    frame = np.stack([first, second, sign], 1), np.stack([-a / first, (a - 1) / second, sign], 1)
    turns = (
        np.stack([(1 - a) * first, -a * second, 0 * x], 1),
        a * (1 - a) * np.stack([1 / first, -1 / second, 0 * x], 1),
    )
    inside, polar = x**a * y ** (1 - a) > abs(z), (-x / a) ** a * (y / (a - 1)) ** (1 - a) >= abs(z)
    return _by_region(point, inside, polar & (x <= 0) & (y <= 0), *_on_curved_boundary(point, frame, turns))


_PROJECTIONS: dict[str, Any] = {
    "nonnegative": _nonnegative,
    "second_order": _second_order,
    "semidefinite": _semidefinite,
    "exponential": _exponential,
    "power": _power,
}
