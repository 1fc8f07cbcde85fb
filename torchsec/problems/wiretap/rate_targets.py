"""Which secrecy rates can be reached, and with how much power a given design reaches them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, safe_divide, trace
from torchsec.core.search import attach_root, first_crossing
from torchsec.core.tree import select
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.parallel import Streams, gsvd_streams

# Powers are scanned in steps of 3 dB, up to 150 dB above the least that could do.
_STRIDE, _STRIDES = 0.69, 50


@torch.no_grad()
def rate_ceiling(link: Link) -> Tensor:
    """The capacity's limit at infinite power, in nats: infinite if Bob hears a direction that Eve does not."""
    sizes = [torch.linalg.matrix_norm(channel).clamp(min=TINY) for channel in (link.bob, link.eve)]
    bob, eve = link.bob / sizes[0][:, None, None], link.eve / sizes[1][:, None, None]
    left, singular, _ = torch.linalg.svd(torch.cat([bob, eve], 1).nan_to_num(0, 0, 0), full_matrices=False)
    present = singular > 1e-13 * singular[:, :1]
    rank, pad = present.sum(1, keepdim=True), torch.nn.functional.pad
    blocks = (left * present[:, None]).split([bob.shape[1], eve.shape[1]], 1)
    cosines, sines = (torch.linalg.svdvals(block) for block in blocks)
    cosines, sines = (pad(part, (0, singular.shape[1] - part.shape[1])) for part in (cosines, sines))
    # The largest cosine belongs to the smallest sine.
    sines = sines.gather(1, (rank - 1 - torch.arange(singular.shape[1], device=rank.device)).clamp(min=0))
    advantage = 2 * ((cosines / sines.where(sines > 1e-13, 0.0)).log() + (sizes[0] / sizes[1]).log()[:, None])
    return advantage.where((cosines > 1e-13) & (advantage > 1e-12), 0.0).sum(1)


def power_for_rate(
    link: Link, nats: Tensor, rate_at: Callable[[Any, Tensor], Tensor], data: Any
) -> tuple[Tensor, Tensor]:
    """The least power at which `rate_at(data, power)` reaches `nats`, and whether any does. Otherwise it is zero."""
    energy = abs2(link.bob).sum((1, 2)).detach()
    wanted = (nats > 0) & (energy > 0)

    def surplus(part: tuple[Any, Tensor], log_power: Tensor) -> Tensor:
        return rate_at(part[0], log_power.exp()) - part[1]

    # Even without Eve, the rate is less than power·tr Wb.
    low = (nats.detach() / energy).log().where(wanted, 0.0)
    target = data, nats.where(wanted, -1.0)
    root, found = first_crossing(surplus, target, low, _STRIDE, _STRIDES)
    found = found & wanted
    return attach_root(surplus, target, root).exp().where(found, 0.0), found | (nats == 0)


def scale_to_rate(link: Link, covariance: Tensor, nats: Tensor) -> tuple[Tensor, Tensor]:
    """The least multiple of Q that reaches `nats`, and whether there is one."""
    shape = safe_divide(covariance, trace(covariance)[:, None, None])
    power, found = power_for_rate(link, nats, lambda part, p: part[0].rate(p[:, None, None] * part[1]), (link, shape))
    return power[:, None, None] * shape, found


def streams_for_rate(link: Link, streams: Streams, nats: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance on these streams, at the least power that reaches `nats`, and whether any does."""

    def rate_at(part: tuple[Link, Streams], power: Tensor) -> Tensor:
        return part[0].factor_rate(part[1].factor(power))

    power, found = power_for_rate(link, nats, rate_at, (link, streams))
    covariance = streams.covariance(power.where(power > 0, 1.0))
    return select(power > 0, covariance, torch.zeros_like(covariance)), found


def gsvd_for_rate(link: Link, nats: Tensor) -> tuple[Tensor, Tensor]:
    """A feasible covariance for any rate below the ceiling, which the GSVD design attains in the limit."""
    return streams_for_rate(link, gsvd_streams(link), nats)
