"""The set of covariances Q ⪰ 0 with A·diag(Q) ≤ 1, for non-negative weights A [B, K, n]."""

from torch import Tensor

from torchsec.core.linalg import abs2, diagonal, matvec


def loads(weights: Tensor, covariance: Tensor) -> Tensor:
    """The share [B, K] of each budget that Q uses."""
    return matvec(weights, diagonal(covariance))


def factor_loads(weights: Tensor, factor: Tensor) -> Tensor:
    """The share [B, K] of each budget that F Fᴴ uses."""
    return matvec(weights, abs2(factor).sum(-1))


def element_prices(weights: Tensor, prices: Tensor) -> Tensor:
    """The diagonal [B, n] of Λ = diag(Aᵀ μ), given a price μ [B, K] for each budget."""
    return matvec(weights.mT, prices)


def largest_trace(weights: Tensor) -> Tensor:
    """An upper bound on tr Q over the set."""
    return weights.amax(1).reciprocal().sum(-1).minimum(weights.amin(2).amax(1).reciprocal())


def shrink_factor(weights: Tensor, factor: Tensor) -> Tensor:
    """F, scaled down just enough to meet every budget."""
    return factor * factor_loads(weights, factor).amax(1).clamp(min=1).rsqrt()[:, None, None]


def shrink(weights: Tensor, covariance: Tensor) -> Tensor:
    """Q, scaled down just enough to meet every budget."""
    return covariance / loads(weights, covariance).amax(1).clamp(min=1)[:, None, None]
