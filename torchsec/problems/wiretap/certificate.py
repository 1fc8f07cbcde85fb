"""A proven upper bound on the secrecy capacity, from any covariance, by channel enhancement.

Let G = Zb − Ze be the rate's gradient at Q. For any N ⪰ 0 with G + N ⪰ 0, the receiver whose gradient at Q is Zb + N
is stronger than both Bob and Eve. Its secrecy rate is concave and no less than the true one, so its tangent at Q bounds
the capacity:

    capacity ≤ rate(Q) − ln det(I − N (Q + Q Wb Q)) + max over feasible Q' of tr((G + N)(Q' − Q)).

With multipliers Λ ⪰ G on the budgets, N = Λ − G is the plain choice, but the determinant then magnifies every error by
the SNR. We take N = Π (Λ − G) Π with Π = (I + Q·tr Wb)⁻¹, which is the same at the optimum and has no such factor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import element_multipliers, factor_loads, largest_trace
from torchsec.convex.nonnegative_qp import nonnegative_qp
from torchsec.core.linalg import (
    EPS,
    TINY,
    abs2,
    add_diagonal,
    cholesky,
    gram,
    hermitian_part,
    identity,
    inner,
    logdet_from_cholesky,
    matvec,
    outer,
    safe_divide,
    solve_lower,
)
from torchsec.core.spectral import eigenvalues, square_factor
from torchsec.problems.wiretap.link import Link


class Reception(NamedTuple):
    """One receiver's term ln det(I + Fᴴ W F), where L Lᴴ is the matrix in the determinant."""

    nats: Tensor
    root: Tensor  # L
    inverse_root: Tensor  # L⁻¹
    gradient: Tensor  # Z F, half the gradient in F
    slope: Tensor  # Z, the gradient in Q


def reception(channel: Tensor, factor: Tensor) -> Reception:
    received = channel @ factor
    root = cholesky(add_diagonal(gram(received), 1.0))
    inverse_root = solve_lower(root, identity(root))
    half = channel.mH @ (received @ inverse_root.mH)
    return Reception(logdet_from_cholesky(root), root, inverse_root, half @ inverse_root, gram(channel) - outer(half))


class Certificate(NamedTuple):
    """With every budget multiplied by s ≥ 0, the capacity is at most bound + (s − 1)·slope nats."""

    bound: Tensor
    slope: Tensor


def estimate_multipliers(link: Link, factor: Tensor, gradient: Tensor) -> Tensor:
    """The multipliers μ ≥ 0 that best fit the conditions G F = Λ F and μ·slack = 0, given `gradient` = G F."""
    weights, powers = link.weights, abs2(factor).sum(-1)
    linear = matvec(weights, (factor.conj() * gradient).real.sum(-1))
    matrix = (weights * powers[:, None]) @ weights.mT
    if weights.shape[1] == 1:
        return safe_divide(linear, matrix[:, 0]).relu()
    return nonnegative_qp(add_diagonal(matrix, (1 - factor_loads(weights, factor)).square()), linear)


def cone_multiplier(link: Link, multipliers: Tensor, bob: Reception, eve: Reception) -> Tensor:
    """M = Λ − G, which at the optimum is positive semidefinite with M Q = 0."""
    return add_diagonal(eve.slope - bob.slope, element_multipliers(link.weights, multipliers))


def crude_certificate(link: Link) -> Certificate:
    """Bob's capacity at its most: a bound even far from the optimum, where the enhanced receiver may not exist."""
    streams, energy = link.most_streams, largest_trace(link.weights) * abs2(link.bob).sum((1, 2))
    return Certificate(streams * (energy / streams).log1p(), energy / (1 + energy / streams))


def certify(
    link: Link, factor: Tensor, multipliers: Tensor, bob: Reception, eve: Reception, least: Tensor
) -> Certificate:
    """The bound at Q = F Fᴴ, given the `least` eigenvalue of `cone_multiplier`."""
    elements, gradient, most = (
        element_multipliers(link.weights, multipliers),
        bob.gradient - eve.gradient,
        largest_trace(link.weights),
    )

    energy = abs2(link.bob).sum((1, 2))[:, None, None]
    damping = torch.linalg.inv_ex(add_diagonal(energy * gram(factor), 1.0))[0]  # Π F = F·damping
    dual = energy * factor @ damping  # Π = I − dual·Fᴴ

    def correction(shift: Tensor) -> tuple[Tensor, Tensor]:
        """Fᴴ M F and M − Π M Π for M = Λ + shift·I − G, by way of the small and accurate product M F."""
        residual = (elements + shift[:, None])[..., None] * factor - gradient
        compressed = factor.mH @ residual
        return compressed, hermitian_part((2 * residual - dual @ compressed) @ dual.mH)

    shift = (-least).relu() + EPS * link.strength() + TINY
    if link.weights.shape[1] > 1:
        # An antenna with power to spare has no multiplier, and leaves G + N no room to stay semidefinite.
        unpriced = elements.amin(1) < 1e-2 * elements.amax(1)
        shift = shift + 2 * unpriced * abs2(correction(torch.zeros_like(shift))[1]).sum((1, 2)).sqrt()
    compressed, removed = correction(shift)
    tangent = add_diagonal(-removed, elements + shift[:, None])
    slope = multipliers.sum(1) + most * (shift + abs2(removed).sum((1, 2)).sqrt())
    damped_root = damping @ bob.root
    gain = -logdet_from_cholesky(cholesky(add_diagonal(-damped_root.mH @ compressed @ damped_root, 1.0)))
    bound = bob.nats - eve.nats + gain + slope - inner(factor, tangent @ factor)

    crude = crude_certificate(link)
    valid = (torch.linalg.cholesky_ex(tangent)[1] == 0) & (bound < crude.bound)
    return Certificate(bound.where(valid, crude.bound), slope.where(valid, crude.slope))


def _examine(link: Link, covariance: Tensor) -> tuple[Tensor, Tensor, Reception, Reception]:
    factor = square_factor(covariance)
    bob, eve = reception(link.bob, factor), reception(link.eve, factor)
    return factor, estimate_multipliers(link, factor, bob.gradient - eve.gradient), bob, eve


@torch.no_grad()
def certify_covariance(link: Link, covariance: Tensor) -> Certificate:
    factor, multipliers, bob, eve = _examine(link, covariance)
    return certify(link, factor, multipliers, bob, eve, eigenvalues(cone_multiplier(link, multipliers, bob, eve))[:, 0])


@torch.no_grad()
def multipliers_at(link: Link, covariance: Tensor) -> Tensor:
    return _examine(link, covariance)[1]
