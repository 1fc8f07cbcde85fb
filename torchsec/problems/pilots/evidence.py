"""What pilots say of each user's position, and of its channels there.

Given its component of the prior, a user's frames on one antenna are taken as Gaussian, with the covariance
scattered·V·Vᴴ + direct·1·1ᵀ + noise·I for the training phases V. In the eigenvectors of V·Vᴴ that is diagonal but for
rank one. The antennas are those of the prior's basis, so only the first sees the surface's line of sight.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, outer, to_real
from torchsec.problems.pilots.prior import Channels


class Components(NamedTuple):
    """A few components P of each user. With the reflection v, its effective channel then has the mean

    direct + (v @ phasesᴴ) @ scattered,  plus  along + cascade @ v  on the first antenna.
    """

    along: Tensor  # [B, I, P]
    cascade: Tensor  # [B, I, P, N]
    direct: Tensor  # [B, I, Nt], zero on the first antenna
    scattered: Tensor  # [B, I, F, Nt]
    phases: Tensor  # [F, N]
    variance: Tensor  # [B, I, Nt], of what is left unknown


class Evidence:
    """From `received` [B, F, I, Nt], whose noise has the variances `noise` [B] or [1]."""

    def __init__(self, prior: Channels, phases: Tensor, received: Tensor, noise: Tensor) -> None:
        spectrum, vectors = torch.linalg.eigh(outer(phases))
        self.prior, self.noise, self.spectrum = prior, noise[:, None, None, None], spectrum.relu()
        self.ones, self.phases = vectors.mH.sum(1), vectors.mH @ phases
        self.y = torch.einsum("bfit,fg->bigt", received @ prior.basis, vectors.conj())
        self.reflected = prior.users.cascade @ self.phases.mT  # [rows, P, F]

    def _inverse(self, scattered: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For variances [..., P]: the inverse's diagonal [..., P, F], the weight of its rank one, and the log det."""
        variances = scattered[..., None] * self.spectrum + self.noise
        gain = direct * (abs2(self.ones) / variances).sum(3)
        return 1 / variances, direct / (1 + gain), variances.log().sum(3) + gain.log1p()

    def log_likelihoods(self) -> Tensor:
        """[B, I, P], up to a constant. They are quadratic in the pilots, so one product gives them all."""
        users, ones = self.prior.users, self.ones
        features, tables, fixed = [], [], torch.zeros_like(users.direct_variance)
        first = self.reflected + users.direct[..., :1] * ones, self.y[..., :1]
        others = (ones.expand_as(self.reflected), self.y[..., 1:])
        for scattered, (mean, y) in zip(users.scattered.unbind(2), (first, others), strict=True):
            diagonal, weight, logdet = self._inverse(scattered, users.direct_variance)
            turned = to_real(ones.conj()[:, None] * y)
            features += [abs2(y).sum(3), (turned @ turned.mT).flatten(2)]
            tables += [diagonal, -((weight[..., None] * diagonal)[..., None] * diagonal[..., None, :]).flatten(3)]
            whitened = diagonal * (mean - ones * (weight * (diagonal * mean * ones.conj()).sum(3))[..., None])
            energy, fixed = (mean.conj() * whitened).real.sum(3), fixed + y.shape[3] * logdet
            if y is first[1]:
                features.append(to_real(y.flatten(2)))
                tables.append(-2 * to_real(whitened))
                fixed = fixed + energy
            elif users.sees_transmitter:
                features.append(to_real(y.flatten(2)))
                tables.append(-2 * to_real((whitened[..., None] * users.direct[:, :, None, 1:]).flatten(3)))
                fixed = fixed + energy * abs2(users.direct[..., 1:]).sum(2)
        row, table = (
            torch.cat([*features, torch.ones_like(features[0][..., :1])], 2),
            -torch.cat([*tables, fixed[..., None]], 3),
        )
        if table.shape[:2].numel() == 1:
            return row @ table[0, 0].mT
        return torch.einsum("bik,bipk->bip", row, table)

    def given(self, chosen: Tensor, weights: Tensor) -> Components:
        """Where each user has one of these components [B, I, P], with these probabilities."""
        users, ones, (frames, elements) = self.prior.users, self.ones, self.phases.shape
        rows = torch.arange(chosen.shape[1], device=chosen.device)[:, None] % len(users.direct)
        places = (chosen + rows * users.direct.shape[1]).flatten()
        reflected, mean, spread, scattered, cascade = (
            x.flatten(0, 1).index_select(0, places).unflatten(0, chosen.shape)
            for x in (self.reflected, users.direct, users.direct_variance, users.scattered, users.cascade)
        )
        # The direct link's shift from its prior mean, and then the scattering that would explain the rest.
        diagonal, first, _ = self._inverse(scattered[..., 0], spread)
        error = self.y[:, :, None, :, 0] - reflected - mean[..., :1] * ones
        shift = first * (diagonal * error * ones.conj()).sum(3)
        seen = ((weights * scattered[..., 0])[..., None] * diagonal * (error - shift[..., None] * ones)).sum(2)
        # On the other antennas the components hardly differ, so their mean stands for them.
        centre, spread, across = (
            (weights[..., None] * mean[..., 1:]).sum(2),
            *((weights * x).sum(2, keepdim=True) for x in (spread, scattered[..., 1])),
        )
        diagonal, other, _ = self._inverse(across, spread)
        error = self.y[..., 1:] - ones[:, None] * centre[:, :, None]
        moved = other * ((diagonal * ones.conj()).mT * error).sum(2)
        rest = (across[..., None] * diagonal).mT * (error - ones[:, None] * moved[:, :, None])
        unseen = max(elements - frames, 0)
        variance = (
            (weights * (first + unseen * scattered[..., 0])).sum(2, keepdim=True),
            (other + unseen * across).expand(centre.shape),
        )
        return Components(
            mean[..., 0] + shift,
            cascade,
            torch.nn.functional.pad(centre + moved, (1, 0)),
            torch.cat([seen[..., None], rest], 3),
            self.phases,
            torch.cat(variance, 2),
        )
