"""Channels drawn given the pilots."""

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.core.linalg import identity, outer, solve
from torchsec.problems.pilots.evidence import Evidence
from torchsec.problems.pilots.prior import Channels, Receivers


def _components(group: Receivers, weights: Tensor, count: int, generator: torch.Generator) -> Receivers:
    """With the links' tables as [B, count, R, ...], for weights [B, R, P]. Each receiver's draws are stratified."""
    order = torch.stack([torch.randperm(count, generator=generator, device="cpu") for _ in range(weights.shape[1])])
    levels = (order + torch.rand(len(order), 1, generator=generator, dtype=torch.float64, device="cpu")) / count
    levels = levels.to(weights.device).expand(len(weights), -1, -1).contiguous()
    chosen = torch.searchsorted(weights.cumsum(2), levels).clamp(max=weights.shape[2] - 1).mT
    rows = torch.arange(weights.shape[1], device=weights.device) % len(group.direct)
    links = "direct", "direct_variance", "reflected", "reflected_variance"
    return group._replace(**{name: getattr(group, name)[rows, chosen] for name in links})


def posterior_draws(
    prior: Channels, phases: Tensor, received: Tensor, noise: Tensor, eavesdroppers: int, count: int, seed: int
) -> dict[str, Tensor]:
    """Each link [B, count, ...]. All instances share their random numbers, so that an answer ignores its batch.

    The users' positions come first. Then, in one round of Gibbs sampling, the reflected links given the link to the
    surface, and that link and the direct ones given those. Each of these Gaussian draws is one from the prior, which
    is corrected by how far its own pilots miss the received ones.
    """
    generator, (frames, count_users, antennas) = torch.Generator().manual_seed(seed), received.shape[1:]
    weights = Evidence(prior, phases, received, noise).log_likelihoods().detach().softmax(2)
    users, noise = _components(prior.users, weights, count, generator), noise[:, None, None, None]
    y = (received @ prior.basis).transpose(1, 2)[:, None]

    def around(mean: Tensor, variance: Tensor, *shape: int) -> Tensor:
        return mean + variance.sqrt() * draw(generator, received, count, *shape)

    def both_links(group: Receivers) -> tuple[Tensor, Tensor]:
        pairs = (group.direct, group.direct_variance), (group.reflected, group.reflected_variance)
        direct, reflected = (around(mean, variance[..., None], *mean.shape[2:]) for mean, variance in pairs)
        return direct, reflected

    (h, reflected), direct = both_links(users), users.direct_variance[..., None]
    probes = around(prior.arriving, prior.arriving_variance, len(prior.arriving))[:, None] * phases
    missed = around(y[..., 0] - h[..., :1] - reflected @ probes.mT, noise, count_users, frames)
    spread = users.reflected_variance[..., None]
    covariance = spread[..., None] * outer(probes)[:, None] + direct[..., None] + noise[..., None] * identity(missed)
    reflected = reflected + spread * (solve(covariance, missed) @ probes.conj())

    h = around(users.direct, direct, count_users, antennas)
    mean = torch.nn.functional.pad(prior.arriving[:, None], (0, antennas - 1))
    surface, probes = (
        around(mean, prior.arriving_variance, *mean.shape),
        (reflected[..., None, :] * phases).flatten(2, 3),
    )
    missed = around((y - h[..., None, :]).flatten(2, 3) - probes @ surface, noise, count_users * frames, antennas)
    shared = direct[..., 0].diag_embed().repeat_interleave(frames, 2).repeat_interleave(frames, 3)
    covariance = prior.arriving_variance * outer(probes) + shared + noise * identity(shared)
    correction = torch.linalg.solve_ex(covariance, missed)[0]
    links = {
        "h": (h + direct * correction.unflatten(2, (count_users, frames)).sum(3)) @ prior.basis.mH,
        "h_ris": (surface + prior.arriving_variance * (probes.mH @ correction)) @ prior.basis.mH,
        "h_ris_users": reflected,
    }
    if prior.eves is not None:
        even = weights.new_full((1, eavesdroppers, prior.eves.direct.shape[1]), 1 / prior.eves.direct.shape[1])
        h, reflected = (
            x.expand(len(y), -1, -1, -1) for x in both_links(_components(prior.eves, even, count, generator))
        )
        links |= {"h_eve": h @ prior.basis.mH, "h_ris_eve": reflected}
    return links
