"""Generalised eigenbeams: the start of every iterative solver, and the frame of the learned ones."""

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import factor_loads, largest_trace, within_budget
from torchsec.convex.water_filling import share_power
from torchsec.core.linalg import EPS, abs2, add_diagonal, gram, safe_divide, safe_sqrt
from torchsec.core.spectral import generalised_eigh
from torchsec.problems.wiretap.link import Link


def eigenbeams(link: Link, stream_power: Tensor) -> tuple[Tensor, Tensor]:
    """The pencil (I + c·Wb, I + c·We) at c = `stream_power`: descending eigenvalues less one, and unit eigenvectors.

    As many of those numbers are positive as Wb − We has positive eigenvalues, which bounds the optimum's rank.
    """
    scale = stream_power[:, None, None]
    bob, eve = scale * gram(link.bob), scale * gram(link.eve)
    rounding = 4 * EPS * (stream_power.detach() * link.strength())[:, None]
    advantage, beams = generalised_eigh(bob - eve, add_diagonal(eve, 1 + rounding))
    advantage, beams = advantage.flip(-1), beams.flip(-1)
    lengths = abs2(beams).sum(1)
    resolved = advantage.abs() > rounding * lengths + 4 * EPS * advantage.abs().amax(1, keepdim=True)
    return advantage.where(resolved, 0.0), beams * lengths.rsqrt()[:, None]


def typical_stream_power(link: Link) -> Tensor:
    return largest_trace(link.weights) / min(link.most_streams, 3)


def fill_budget(link: Link, factor: Tensor) -> Tensor:
    """F, scaled until its tightest budget is used up. Zero stays zero."""
    return within_budget(factor, factor_loads(link.weights, factor).amax(1), fill=True)


def start_factor(link: Link, stream_power: Tensor | None = None) -> Tensor:
    """A feasible F [B, n, min(Nb, n)] along the eigenbeams. The columns that no optimum needs are zero, and last."""
    advantage, beams = eigenbeams(link, typical_stream_power(link) if stream_power is None else stream_power)
    advantage, beams = advantage[:, : link.most_streams], beams[..., : link.most_streams]
    shares = power_shares(link, advantage, abs2(link.bob @ beams).sum(1), abs2(link.eve @ beams).sum(1))
    return fill_budget(link, beams * safe_sqrt(shares)[:, None])


def power_shares(link: Link, advantage: Tensor, bob_gains: Tensor, eve_gains: Tensor) -> Tensor:
    """Each beam's share of the power if the beams did not interfere, which is zero only without an advantage."""
    budget, promise = largest_trace(link.weights), advantage.relu() / (1 + advantage.relu())
    # Every beam that might be needed keeps a little power, because a zero column cannot grow.
    reserve = 0.02 * safe_divide(promise, promise.sum(1, keepdim=True))
    return share_power(bob_gains * (advantage > 0), eve_gains, budget) / budget[:, None] + reserve


def stream_counts(factor: Tensor) -> Tensor:
    """How many leading columns hold all that is not zero."""
    positions = torch.arange(1, factor.shape[-1] + 1, device=factor.device)
    return (positions * (factor != 0).any(1)).amax(1)
