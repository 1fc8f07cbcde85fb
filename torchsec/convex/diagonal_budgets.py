"""The set of covariances Q ⪰ 0 with A·diag(Q) ≤ 1, for non-negative weights A [B, K, n]."""

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, diagonal, identity, matvec, safe_divide, safe_sqrt
from torchsec.core.tree import spread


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


def excess(*pairs: tuple[Tensor, Tensor | None]) -> Tensor:
    """For pairs of a used power [B, ...] and its budget, if there is one: each load less one, side by side [B, C]."""
    loads = [(used - most) / most.where(most > 0, 1.0) for used, most in pairs if most is not None]
    return torch.cat([load.reshape(len(load), -1) for load in loads], 1)


def shrinkage(used: Tensor, budget: Tensor) -> Tensor:
    """The factor, at most 1, by which a power must fall to meet its budget."""
    return safe_divide(budget, used).where(used > budget, 1.0)


def within_budget(
    x: Tensor, used: Tensor, budget: Tensor | None = None, *, is_power: bool = False, fill: bool = False
) -> Tensor:
    """x, scaled down just enough to meet a budget.

    Args:
        x: amplitudes, or powers if `is_power`.
        used: the power that x takes. It has x's leading axes, and what it lacks of the others is scaled together.
        budget: by default, 1.
        fill: also scale up, until a budget of 1 is spent. Zero stays zero.
    """
    if budget is not None:
        share = shrinkage(used, budget)
        return x * spread(share if is_power else safe_sqrt(share), x)
    load = spread(used.clamp(min=TINY if fill else 1), x)
    return x / load if is_power else x * load.rsqrt()


def loads(weights: Tensor, covariance: Tensor) -> Tensor:
    """The share [B, K] of each budget that Q uses."""
    return matvec(weights, diagonal(covariance))


def factor_loads(weights: Tensor, factor: Tensor) -> Tensor:
    """The share [B, K] of each budget that F Fᴴ uses."""
    return matvec(weights, abs2(factor).sum(-1))


def element_multipliers(weights: Tensor, multipliers: Tensor) -> Tensor:
    """The diagonal [B, n] of Λ = diag(Aᵀ μ), given a multiplier μ [B, K] for each budget."""
    return matvec(weights.mT, multipliers)


def largest_trace(weights: Tensor) -> Tensor:
    """An upper bound on tr Q over the set."""
    return weights.amax(1).reciprocal().sum(-1).minimum(weights.amin(2).amax(1).reciprocal())


def shrink_factor(weights: Tensor, factor: Tensor) -> Tensor:
    """F, scaled down just enough to meet every budget."""
    return within_budget(factor, factor_loads(weights, factor).amax(1))


def shrink(weights: Tensor, covariance: Tensor) -> Tensor:
    """Q, scaled down just enough to meet every budget."""
    return within_budget(covariance, loads(weights, covariance).amax(1), is_power=True)
