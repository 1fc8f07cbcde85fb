"""Where the relay solvers start, and the cheap search that picks the promising starts out of many."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.core.linalg import TINY, abs2, add_diagonal, gram, safe_divide, safe_sqrt
from torchsec.core.tree import select
from torchsec.problems.relay.budgets import fill
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.ratios import pack, real_operator, spread_over, unpack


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
        x = multistart.draw(seed, beams, count * streams, served.shape[1]) @ served
    else:
        weights = multistart.draw(seed, beams, count, beams.shape[2])
        x = beams[:, :1].conj() * torch.cat([torch.ones_like(weights[:1]), 1 + 2 * weights[1:]])
    return steered(x, steer).unflatten(1, (count, streams))


def one_start(network: Network, seed: int, steer: Tensor | None = None) -> Tensor:
    """A feasible point that spends the tightest budget."""
    p, x = first_p(network), matched_starts(network, 1, seed, soft_null(network) if steer is None else steer)
    return network.budgets.join(fill(network.budgets.rows_at(p), x)[:, 0], p)


def _climb(
    network: Network, rows: Tensor, steer: Tensor | None, z: Tensor, schedule: list[tuple[float, float]]
) -> Tensor:
    """Momentum steps of fixed length on a smoothed worst loss, with z [B, S, N] on a smoothed edge of the budgets."""
    momentum, real = torch.zeros_like(z), network.real
    # Each loss holds one ratio of its own, and in a secrecy network all share the destination's.
    sign = -1 if network.is_multicast else 1
    sharpness, shared = sign / network.unit[:, None, None], torch.zeros_like(real.floor[:1])
    shared[..., 0] = not network.is_multicast
    left_out, columns = (1 - shared).log(), rows.mT
    for length, temperature in schedule:
        loads = (z * z).bmm(columns)
        inverse = loads.amax(2, keepdim=True).clamp_(min=TINY).reciprocal_()
        z = z * inverse.sqrt()
        received = real.receive(z)
        # Softmax is several times slower along a short last axis.
        weights = left_out.addcmul(received.ratios, sharpness, value=1 / temperature).mT.softmax(1).mT - shared
        gradient = real.half_gradient(z, received, weights)
        normal = loads.mul_(inverse.div_(temperature)).exp_().bmm(rows).mul_(z)
        gradient.addcmul_(_dot(gradient, z) / _dot(normal, z).add_(TINY), normal, value=-1)
        if steer is not None:
            gradient = gradient.bmm(steer)
        momentum.mul_(0.7).addcmul_(gradient, _length(z) / _length(gradient).add_(TINY))
        z.sub_(momentum, alpha=sign * length)
    return z * (z * z).bmm(columns).amax(2, keepdim=True).clamp(min=TINY).rsqrt()


def _worst(network: Network, z: Tensor) -> Tensor:
    return network.combine(network.real.receive(z).ratios.mT).amax(1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, keepdim=True)


def _length(z: Tensor) -> Tensor:
    return torch.linalg.vector_norm(z, dim=2, keepdim=True)


def _schedule(steps: int, lengths: tuple[float, float], temperatures: tuple[float, float]) -> list[tuple[float, float]]:
    shares = [step / (steps - 1) for step in range(steps)]
    return [
        (lengths[0] ** (1 - s) * lengths[1] ** s, temperatures[0] ** (1 - s) * temperatures[1] ** s) for s in shares
    ]


def rounds_of(steps: int) -> list[list[tuple[float, float]]]:
    """A rough and a fine round. Fewer steps have to be longer."""
    stretch = (25 / steps) ** 0.5
    rough, fine = (0.15 * stretch, 0.04 * stretch), (0.04 * stretch, 0.006 * stretch)
    return [_schedule(steps, rough, (0.5, 0.12)), _schedule(steps, fine, (0.12, 0.03))]


def at_best_level(network: Network, x: Tensor) -> Tensor:
    """Many weights [B, S, r, n], each turned down if that raises a positive secrecy rate: relays also forward noise."""
    if network.is_multicast:
        return x
    levels = 0.5 ** torch.arange(16, dtype=torch.float64, device=x.device)
    losses = network.worst_losses((x[:, :, None] * levels[:, None, None]).flatten(1, 2)).view(*x.shape[:2], -1)
    least, choice = losses.min(2)
    return x * levels[choice].where(least < 0, 1.0)[..., None, None]


@torch.no_grad()
def screen(network: Network, p: Tensor, starts: int, keep: int, steps: int, seed: int) -> Tensor:
    """The `keep` most promising of `starts` starts at this p after two rounds of `steps`, as points [B·keep, ·]."""
    steer, rows = soft_null(network), network.budgets.rows_at(p)
    z = pack(fill(rows, matched_starts(network, starts, seed, steer)))
    steering = None if network.is_multicast else real_operator(steer).mT
    rows = spread_over(rows, network.budgets.streams)

    def refine(schedule: list[tuple[float, float]], candidates: tuple[Tensor, Tensor]) -> tuple[Any, Tensor]:
        z, losses = (part.unflatten(0, (len(p), -1)) for part in candidates)
        climbed = _climb(network, rows, steering, z, schedule)
        reached = _worst(network, climbed)
        # At a high SNR, steps of a fixed length can spoil a good null.
        z, losses = select(reached <= losses, (climbed, reached), (z, losses))
        return (z.flatten(0, 1), losses.flatten()), losses

    rounds = zip(rounds_of(steps), (max(keep, starts // 4), keep), strict=True)
    stages = [multistart.Stage(partial(refine, schedule), survivors) for schedule, survivors in rounds]
    z = multistart.search((z.flatten(0, 1), _worst(network, z).flatten()), len(p), stages)[0].unflatten(0, (-1, keep))
    x = unpack(z, network.budgets.streams)
    return network.budgets.join(at_best_level(network, x).flatten(0, 1), p.repeat_interleave(keep))
