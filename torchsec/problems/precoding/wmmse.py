"""Weighted MMSE for Gaussian input: Shi, Razaviyayn, Luo and He's block ascent on the weighted sum rate."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import InputError
from torchsec.core.iterative import IterativeMethod
from torchsec.core.linalg import (
    TINY,
    abs2,
    add_diagonal,
    cholesky,
    gram,
    outer,
    safe_divide,
    safe_sqrt,
    solve_lower,
    solve_upper,
)
from torchsec.core.loop import Progress
from torchsec.core.search import attach_root, bracketed_root
from torchsec.core.spectral import eigh
from torchsec.information.gaussian import gaussian_information
from torchsec.problems.precoding.base import Precoder
from torchsec.problems.precoding.designs import strongest
from torchsec.problems.precoding.multiuser import Interference, WeightedSumRate


class _Links(NamedTuple):
    """Channels [B, receiver, transmitter, Nr, Nt] for budgets of 1. A broadcast channel has one transmitter."""

    channels: Tensor
    weights: Tensor
    amplitudes: Tensor
    streams: int


class _Receivers(NamedTuple):
    rates: Tensor
    filters: Tensor  # U
    weights: Tensor  # the inverse of each MMSE matrix


class _State(NamedTuple):
    precoders: Tensor
    last_value: Tensor


def _spent(links: _Links, precoders: Tensor) -> Tensor:
    return abs2(precoders).reshape(*links.amplitudes.shape, -1).sum(2)


def _zero_forcing(links: _Links, own: Tensor) -> Tensor:
    """Unit beams [B, I, Nt, streams]: each user's eigenbeams, through the regularised inverse of all channels."""
    beams = strongest(gram(own), links.streams)[1]
    served = min(links.streams, own.shape[2]) * own.shape[1] / links.amplitudes.shape[1]
    beams = solve_lower(root := cholesky(add_diagonal(gram(links.channels).sum(1), served)), beams)
    beams = solve_upper(root, beams)
    return safe_divide(beams, safe_sqrt(abs2(beams).sum(2, keepdim=True)))


class WMMSE(IterativeMethod):
    """Alternate between MMSE receivers and precoders, from regularised zero forcing. `tol` is on the value's change."""

    tol = 1e-7
    max_steps = 2000

    def footprint(self, problem: WeightedSumRate) -> int:
        size = max(problem.stream_count, problem.sizes["Nr"], problem.sizes["Nt"])
        return 128 * problem.sizes["I"] * (problem.sizes["I"] + 1) * size**2

    def check(self, problem: WeightedSumRate) -> None:
        if problem.symbols is not None:
            raise InputError(
                "constellation: 'wmmse' is for Gaussian input; use 'gaussian-design' or the default solver"
            )

    def prepare(self, problem: WeightedSumRate) -> _Links:
        channels, amplitudes = problem.whitened(problem.h), safe_sqrt(problem.budget().power)
        channels = channels if isinstance(problem, Interference) else channels[:, :, None]
        return _Links(channels * amplitudes[:, None, :, None, None], problem.weights, amplitudes, problem.stream_count)

    def init(self, data: _Links, start: Precoder | None) -> _State:
        if start is None:
            own = data.channels.expand(-1, -1, data.weights.shape[1], -1, -1).diagonal(dim1=1, dim2=2).movedim(3, 1)
            precoders = _zero_forcing(data, own)
            precoders = precoders * (torch.arange(data.streams, device=own.device) < own.shape[2])
            precoders = within_budget(precoders, _spent(data, precoders), fill=True)
        else:
            precoders = safe_divide(start.precoder.to(torch.complex128), data.amplitudes[..., None, None])
        return _State(precoders, torch.full_like(data.weights[:, 0], -1e9))

    def evaluate(self, data: _Links, state: _State) -> _Receivers:
        received = data.channels @ state.precoders[:, None]
        own = received.diagonal(dim1=1, dim2=2).movedim(3, 1)
        others = 1 - torch.eye(received.shape[1], dtype=torch.float64, device=received.device)[..., None, None]
        root = cholesky(add_diagonal((outer(received) * others).sum(2), 1.0))
        whitened = solve_lower(root, own)
        weights = add_diagonal(gram(whitened), 1.0)
        filters = torch.linalg.solve_ex(weights, solve_upper(root, whitened), left=False)[0]
        return _Receivers(gaussian_information(whitened) / math.log(2), filters, weights)

    def step(self, data: _Links, state: _State, local: _Receivers) -> _State:
        back = data.channels.mH @ local.filters[:, :, None]
        weighted = back @ (data.weights[..., None, None] * local.weights)[:, :, None]
        cost = (weighted @ back.mH).sum(1)
        own = weighted.expand(-1, -1, weighted.shape[1], -1, -1).diagonal(dim1=1, dim2=2).movedim(3, 1)
        wanted = own.reshape(*cost.shape[:2], -1, *own.shape[2:]).movedim(2, 3).flatten(3)
        price = _price(cost.flatten(0, 1), wanted.flatten(0, 1)).view(cost.shape[:2])
        precoders = torch.linalg.solve_ex(add_diagonal(cost, price[..., None]).expand(-1, own.shape[1], -1, -1), own)[0]
        precoders = within_budget(precoders, _spent(data, precoders.detach()))
        return _State(precoders, (data.weights * local.rates).sum(1).detach())

    def terminate(self, data: _Links, state: _State, local: _Receivers) -> Progress:
        value = (data.weights * local.rates).sum(1)
        return Progress(value, (value - state.last_value).abs() / value.clamp(1e-6, 1))

    def output(self, data: _Links, state: _State) -> Precoder:
        return Precoder(state.precoders * data.amplitudes[..., None, None])


def _price(cost: Tensor, wanted: Tensor) -> Tensor:
    """The least μ at which ‖(cost + μI)⁻¹ wanted‖ ≤ 1, but enough to keep cost + μI invertible.

    `wanted` stays a factor. The rounding of its square would pass for power along a fading user's direction.
    """
    with torch.no_grad():
        values, vectors = eigh(cost)
        spectrum = values.relu(), abs2(vectors.mH @ wanted).sum(2)
        high = spectrum[1].sum(1).sqrt() + TINY
        low = (1e-11 * values[:, -1]).clamp(min=TINY).minimum(high)

        def room(part: Any, log_price: Tensor) -> Tensor:
            return -((part[1] / (part[0] + log_price.exp()[:, None]).square()).sum(1) + TINY).log()

        binds = room(spectrum, low.log()) < 0
        root = bracketed_root(room, spectrum, low.log(), (2 * high).log()).where(binds, low.log())

    def slack(part: Any, log_price: Tensor) -> Tensor:
        inverse = torch.linalg.inv_ex(add_diagonal(part[0], log_price.exp().where(part[2], 1.0)[:, None]))[0]
        return 1 - abs2(inverse @ part[1]).sum((1, 2))

    return attach_root(slack, (cost, wanted, binds), root).exp()
