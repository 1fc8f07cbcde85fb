"""The set of covariances Q ⪰ 0 with A·diag(Q) ≤ 1, for non-negative weights A [B, K, n]."""

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, diagonal, identity, matvec, safe_divide


def share_of(part: Tensor, budget: Tensor) -> Tensor:
    """part / budget, for a part within its budget. A zero part counts as 1, so that its variable stays bounded."""
    return safe_divide(part, budget).where(part > 0, 1.0)


def normalise_budgets(total: Tensor | None, each: Tensor | None, size: int) -> tuple[Tensor, Tensor]:
    """The most power [B, n] that each element may send, and the weights A for powers measured as shares of that."""
    if each is None:
        assert total is not None
        most = total[:, None].expand(-1, size)
        return most, torch.ones_like(most)[:, None]
    if total is None:
        return each, identity(each).expand(len(each), -1, -1)
    most = each.where(each <= total[:, None], total[:, None])
    return most, torch.cat([share_of(most, each).diag_embed(), share_of(most, total[:, None])[:, None]], 1)


def overspend(used: Tensor, budget: Tensor) -> Tensor:
    """The relative overspend. Any use of a zero budget counts as infinite."""
    return safe_divide(used - budget, budget).relu().masked_fill((budget == 0) & (used > 0), torch.inf)


def shrinkage(used: Tensor, budget: Tensor) -> Tensor:
    """The factor, at most 1, by which a power must fall to meet its budget."""
    return safe_divide(budget, used).where(used > budget, 1.0)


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
