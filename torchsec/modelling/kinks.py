"""The kinds of kink, in torch. Each is base + sign·(the largest μ·z), over a convex set of weights μ."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import EPS, abs2, diagonal, hermitian_part, safe_divide, safe_sqrt
from torchsec.modelling.graph import Node

# Weights within this of the edge of their set lie on it.
_EDGE = 1e-6


def _real_numbers(x: Tensor) -> Tensor:
    """Along the last axis."""
    return torch.stack([x.real, x.imag], -1).flatten(-2) if x.is_complex() else x


class Kink:
    """At one point. z has the shape [..., k], and so have the weights."""

    base: Tensor | float = 0.0
    sign = 1
    # Whether it is an extremum with a constant.
    is_clip = False

    def __init__(self, arguments: Sequence[Tensor], exact: Tensor, last_is_constant: bool) -> None:
        self.z, self.exact = _real_numbers(arguments[0]), exact

    @staticmethod
    def weight_count(node: Node) -> int:
        return node.arguments[0].shape.numel() * (1 + node.arguments[0].dtype.is_complex)

    @staticmethod
    def masked(arguments: Sequence[Tensor]) -> tuple[Tensor | None, Sequence[Tensor]]:
        """Where an infinity makes it exact, and arguments without those."""
        return None, arguments

    def nearest_weights(self, moved: Tensor, width: Tensor) -> Tensor:
        """The allowed μ that is nearest to moved / width."""
        raise NotImplementedError

    def value(self, weights: Tensor) -> Tensor:
        return self.base + self.sign * (weights * self.z).sum(-1)

    def through_all_sides(self, weights: Tensor) -> Tensor:
        """Something with a gradient to each argument that could come to count."""
        return self.value(weights)

    def near_optimum(self, weights: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """From the weights and z at an optimum: a smooth value, and what must stay zero for the weights to hold."""
        raise NotImplementedError


class Maximum(Kink):
    """Of two sides. The first has the weight μ in [0, 1]."""

    def __init__(self, arguments: Sequence[Tensor], exact: Tensor, last_is_constant: bool) -> None:
        first, self.base = arguments
        self.z, self.exact, self.is_clip = self.sign * (first - self.base)[..., None], exact, last_is_constant

    @staticmethod
    def weight_count(node: Node) -> int:
        return node.outputs[0].shape.numel()

    @staticmethod
    def masked(arguments: Sequence[Tensor]) -> tuple[Tensor | None, Sequence[Tensor]]:
        is_masked = arguments[0].isinf() | arguments[1].isinf()
        return is_masked, [x.where(~is_masked, 0.0) for x in arguments]

    def nearest_weights(self, moved: Tensor, width: Tensor) -> Tensor:
        return (moved / width).clamp(0, 1)

    def through_all_sides(self, weights: Tensor) -> Tensor:
        return 2 * self.base + self.sign * self.z[..., 0]

    def near_optimum(self, weights: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        is_tied = (weights.square() < 1 - _EDGE) & (weights.abs() > _EDGE)
        return self.value(weights.nan_to_num(0.0)).where(~weights[..., 0].isnan(), self.exact), self.z * is_tied


class Minimum(Maximum):
    sign = -1


class Norm(Kink):
    """μ lies in the unit ball."""

    def nearest_weights(self, moved: Tensor, width: Tensor) -> Tensor:
        return moved / safe_sqrt(moved.square().sum(-1, keepdim=True)).maximum(width)

    def near_optimum(self, weights: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        is_zero = weights.square().sum(-1, keepdim=True) < 1 - _EDGE
        return self.value(weights.nan_to_num(0.0)).where(is_zero[..., 0], self.exact), self.z * is_zero


def _onto_capped_simplex(moved: Tensor, width: Tensor, count: int) -> Tensor:
    """As in `kernels/ranking.py`. Their sum is linear in the shift, between the points where one meets 0 or 1."""
    pivot = moved.topk(count).values[..., -1:]
    gaps = ((moved - pivot) / width).where(moved != pivot, 0.0).clamp(-2, 2)
    points, order = torch.cat([-gaps, 1 - gaps], -1).sort()
    slopes, lengths = (1 - 2 * (order >= gaps.shape[-1])).cumsum(-1)[..., :-1], points.diff()
    missing = count - pad((slopes * lengths).cumsum(-1)[..., :-1], (1, 0))
    shift = points[..., :1] + (missing / slopes.clamp(min=EPS)).relu().minimum(lengths).sum(-1, keepdim=True)
    return (gaps + shift).clamp(0, 1)


def _is_fraction(weights: Tensor) -> Tensor:
    return (weights > _EDGE) & (weights < 1 - _EDGE)


def _from_mean(x: Tensor, is_tied: Tensor) -> Tensor:
    mean = safe_divide(x.where(is_tied, 0.0).sum(-1, keepdim=True), is_tied.sum(-1, keepdim=True).double())
    return (x - mean).where(is_tied, 0.0)


class TopSum(Kink):
    """Of the k largest entries. The weights lie in [0, 1], and add up to k."""

    def __init__(self, arguments: Sequence[Tensor], exact: Tensor, last_is_constant: bool) -> None:
        self.z, self.exact, self.count = arguments[0], exact, int(arguments[1])

    def nearest_weights(self, moved: Tensor, width: Tensor) -> Tensor:
        return _onto_capped_simplex(moved, width, self.count)

    def value(self, weights: Tensor) -> Tensor:
        return (weights * self.z.where(weights != 0, 0.0)).sum(-1)

    def near_optimum(self, weights: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        value = self.value(weights.nan_to_num(0.0)).where(~weights[..., 0].isnan(), self.exact)
        return value, _from_mean(self.z, _is_fraction(weights))


def eigenbasis(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Without gradient. A matrix that is not finite counts as zero, since LAPACK would fail the whole batch."""
    fixed = matrices.detach()
    return torch.linalg.eigh(fixed.where((abs2(fixed).sum((-2, -1), keepdim=True) < math.inf), 0.0))


def spectral_sum(rotated: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Σ weights·eigenvalues to second order, for a matrix near diag(values). Ties add no curvature."""
    gaps, rises = (x[..., :, None] - x[..., None, :] for x in (values, weights))
    is_apart = gaps.abs() > 64 * EPS * values.abs().amax(-1)[..., None, None]
    bends = (rises / gaps.where(is_apart, 1.0) * is_apart * abs2(rotated)).sum((-2, -1))
    return (weights * diagonal(rotated)).sum(-1) + bends / 2


class TopEigenvalues(TopSum):
    """The sum of the k largest. The weights are a Hermitian matrix whose eigenvalues lie in [0, 1], and add up to k."""

    def __init__(self, arguments: Sequence[Tensor], exact: Tensor, last_is_constant: bool) -> None:
        super().__init__([_real_numbers(arguments[0].flatten(-2)), arguments[1]], exact, last_is_constant)
        self.shape = arguments[0].shape

    def _matrices(self, x: Tensor) -> Tensor:
        return hermitian_part(torch.complex(x[..., ::2], x[..., 1::2]).reshape(self.shape))

    def nearest_weights(self, moved: Tensor, width: Tensor) -> Tensor:
        values, vectors = eigenbasis(self._matrices(moved))
        weights = _onto_capped_simplex(values, width[..., :1] if width.ndim else width, self.count)
        return _real_numbers(((vectors * weights[..., None, :]) @ vectors.mH).flatten(-2))

    def near_optimum(self, weights: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """At an optimum the weights and the matrix have the same eigenvectors."""
        given, there = self._matrices(weights.nan_to_num(0.0)), self._matrices(z)
        vectors = eigenbasis(there + z.norm(dim=-1)[..., None, None] * given + 1e-300 * given)[1]
        shares, values, rotated = (vectors.mH @ x @ vectors for x in (given, there, self._matrices(self.z)))
        shares, values = diagonal(shares), diagonal(values)
        is_tied = _is_fraction(shares)
        # Within a tie, or between equal weights, the eigenvectors' turning changes nothing.
        are_tied = is_tied[..., :, None] & is_tied[..., None, :]
        is_alike = are_tied | ((shares[..., :, None] - shares[..., None, :]).abs() < _EDGE)
        kept = diagonal(rotated).diag_embed().to(rotated.dtype)
        value = spectral_sum(rotated.where(~is_alike, kept), values, shares)
        ties = (rotated - kept) * are_tied + _from_mean(diagonal(rotated), is_tied).diag_embed()
        return value.where(~weights[..., 0].isnan(), self.exact), _real_numbers(ties.flatten(-2))
