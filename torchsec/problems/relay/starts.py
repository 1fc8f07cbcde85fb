"""Where the relay solvers start, and the cheap search that picks the promising starts out of many."""

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, add_diagonal, gram, safe_divide, safe_sqrt
from torchsec.core.tree import best_rows
from torchsec.problems.relay.budgets import fill
from torchsec.problems.relay.network import Network


def gaussian(network: Network, seed: int, *shape: int) -> Tensor:
    """Complex normal draws. Every instance gets the same ones, so that its answer does not depend on its batch."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.complex128, device="cpu").to(network.unit.device)


def soft_null(network: Network) -> Tensor:
    """(I + Σ bᴴ b)⁻¹ over the beams that should hear little: a projector at high SNR, and I at low SNR."""
    return torch.linalg.inv_ex(add_diagonal(gram(network.to_null), 1.0))[0]


def steered(x: Tensor, steer: Tensor) -> Tensor:
    """Rows x [B, S, n] through `steer`. What is left of a row that it annuls is rounding, and becomes zero."""
    moved = x @ steer.mT
    kept = abs2(moved).sum(2) > 1e-26 * abs2(x).sum(-1) * abs2(steer).sum((1, 2))[:, None]
    return moved * kept[..., None]


def first_p(network: Network) -> Tensor:
    """The multicast source starts at about three quarters of its largest power."""
    return torch.full_like(network.unit, 1.3)


def matched_starts(network: Network, count: int, seed: int, steer: Tensor) -> Tensor:
    """Directions [B, count, r, n] that mix the beams to be served with random weights, then pass through `steer`.

    A relay has one beam to serve, so its first start is that beam and the others weight the relays at random.
    """
    beams, streams = network.ratios.beams, network.budgets.streams
    if network.is_multicast or network.ratios.jamming:
        served = beams if network.is_multicast else beams[:, 1:]
        served = safe_divide(served.conj(), safe_sqrt(abs2(served).sum(2, keepdim=True)))
        x = gaussian(network, seed, count * streams, served.shape[1]) @ served
    else:
        weights = gaussian(network, seed, count, beams.shape[2])
        x = beams[:, :1].conj() * torch.cat([torch.ones_like(weights[:1]), 1 + 2 * weights[1:]])
    return steered(x, steer).unflatten(1, (count, streams))


def one_start(network: Network, seed: int, steer: Tensor | None = None) -> Tensor:
    """A feasible point that spends the tightest budget."""
    p, x = first_p(network), matched_starts(network, 1, seed, soft_null(network) if steer is None else steer)
    return network.budgets.join(fill(network.budgets.rows_at(p), x)[:, 0], p)


def _climb(
    network: Network, rows: Tensor, steer: Tensor | None, x: Tensor, schedule: list[tuple[float, float]]
) -> Tensor:
    """Momentum steps of fixed length on a smoothed worst loss, with x held on a smoothed edge of the budgets."""
    momentum, unit = torch.zeros_like(x), network.unit[:, None, None]
    for length, temperature in schedule:
        loads = abs2(x).sum(2) @ rows.mT
        largest = loads.amax(2, keepdim=True).clamp(min=TINY)
        x = x * largest.rsqrt()[..., None]
        ratios, pullback = network.ratios.values_and_pullback(x)
        worst = (network.combine(ratios.mT).mT / temperature).softmax(2)
        gradient = pullback.gradient(network.distribute(worst) / unit)
        normal = ((loads / largest / temperature).softmax(2) @ rows)[:, :, None] * x
        gradient = gradient - safe_divide(_dot(gradient, x), _dot(normal, x)) * normal
        if steer is not None:
            gradient = (gradient.flatten(1, 2) @ steer.mT).view(x.shape)
        momentum = momentum.mul_(0.7).add_(gradient * (_dot(x, x) / (_dot(gradient, gradient) + TINY)).sqrt())
        x = x.sub(momentum, alpha=length)
    return fill(rows, x)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (torch.view_as_real(a) * torch.view_as_real(b)).sum((2, 3, 4))[..., None, None]


def _schedule(steps: int, lengths: tuple[float, float], temperatures: tuple[float, float]) -> list[tuple[float, float]]:
    shares = [step / (steps - 1) for step in range(steps)]
    return [
        (lengths[0] ** (1 - s) * lengths[1] ** s, temperatures[0] ** (1 - s) * temperatures[1] ** s) for s in shares
    ]


_ROUNDS = [_schedule(25, (0.15, 0.04), (0.5, 0.12)), _schedule(30, (0.04, 0.006), (0.12, 0.03))]


def at_best_level(network: Network, x: Tensor) -> Tensor:
    """Many weights [B, S, r, n], each turned down if that raises a positive secrecy rate: relays also forward noise."""
    if network.is_multicast:
        return x
    levels = 0.5 ** torch.arange(16, dtype=torch.float64, device=x.device)
    losses = network.worst_losses((x[:, :, None] * levels[:, None, None]).flatten(1, 2)).view(*x.shape[:2], -1)
    least, choice = losses.min(2)
    return x * levels[choice].where(least < 0, 1.0)[..., None, None]


@torch.no_grad()
def screen(network: Network, p: Tensor, starts: int, keep: int, seed: int) -> Tensor:
    """The `keep` most promising of `starts` starts at this p, as points [B·keep, ·]."""
    steer, rows = soft_null(network), network.budgets.rows_at(p)
    x = matched_starts(network, starts, seed, steer)
    for schedule, survivors in zip(_ROUNDS, (max(keep, starts // 4), keep), strict=True):
        x = _climb(network, rows, None if network.is_multicast else steer, x, schedule)
        x = x.flatten(0, 1)[best_rows(network.worst_losses(x), survivors)].unflatten(0, (-1, survivors))
    return network.budgets.join(at_best_level(network, x).flatten(0, 1), p.repeat_interleave(keep))
