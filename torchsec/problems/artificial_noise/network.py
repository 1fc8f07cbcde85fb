"""A transmitter with I messages and artificial noise, normalised by its budget and the receivers' noise.

A point x [B, I + 1, Nt, Nt] holds the messages' covariances, and then the noise's. Their traces sum to 1 or less.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.multistart import draw
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.linalg import abs2, add_diagonal, gram, outer, safe_divide, safe_sqrt
from torchsec.information.gaussian import log_det_rate


class Network(NamedTuple):
    users: Tensor  # [B, I, Nb, Nt]
    eves: Tensor  # [B, K, Ne, Nt]
    # Whether the eavesdroppers' mean rate counts, or the largest.
    is_mean: bool

    @property
    def streams(self) -> int:
        """The most that a message needs."""
        return min(self.users.shape[2:])

    def unit(self) -> Tensor:
        """The size of the rates, which is small only at a low SNR."""
        return abs2(self.users.detach()).sum((2, 3)).amax(1).clamp(1e-6, 1)

    def received(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each covariance as it arrives at each user [B, I, I + 1, Nb, Nb], and at each eavesdropper."""
        at_users, at_eves = (h[:, :, None] @ x[:, None] @ h.mH[:, :, None] for h in (self.users, self.eves))
        return at_users, at_eves

    def margins_of(self, at_users: Tensor, at_eves: Tensor) -> Tensor:
        """For each message, its rate less each eavesdropper's rate for it, [..., I, K] in nats. K is 1 for the mean."""
        count = at_users.shape[-4]
        others = 1 - torch.eye(count, count + 1, dtype=at_users.dtype, device=at_users.device)
        own = at_users.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)
        rates = log_det_rate(own, (at_users * others[..., None, None]).sum(-3))
        masking = (others @ at_eves.flatten(-2)).unflatten(-1, at_eves.shape[-2:])
        leaks = (log_det_rate(at_eves.sum(-3, keepdim=True)) - log_det_rate(masking)).mT
        return rates[..., None] - (leaks.mean(-1, keepdim=True) if self.is_mean else leaks)

    def margins(self, x: Tensor) -> Tensor:
        return self.margins_of(*self.received(x))

    def starts(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Factors of the messages [B, count, I, Nt, streams] and of the noise [B, count, Nt, Nt], at full power.

        Each message is aimed at its user, through a soft null at the other users. The noise has one at all of them.
        The first start is even. The others draw their powers, and how much they spare the eavesdroppers.
        """
        (users, outputs, size), generator = self.users.shape[1:], torch.Generator().manual_seed(seed)
        is_drawn = (torch.arange(count, device=self.users.device) > 0).double()[:, None, None, None]
        levels = (is_drawn * draw(generator, is_drawn, count, users + 2, 1, 1)).exp()
        mixing = torch.eye(outputs, self.streams, dtype=self.users.dtype, device=self.users.device)
        mixing = mixing + is_drawn * draw(generator, self.users, count, users, outputs, self.streams)
        served, overheard = gram(self.users.flatten(1, 2)), gram(self.eves).mean(1)
        sparing = 0.03 * levels[:, -1] ** 3
        nulls = add_diagonal(served[:, None] / users + sparing * overheard[:, None], 1.0)
        beams = torch.linalg.solve_ex(nulls[:, :, None], self.users.mH[:, None] @ mixing)[0]
        noise = torch.linalg.inv_ex(add_diagonal(served, 1.0))[0][:, None].expand(-1, count, -1, -1)
        share = 0.2 if size <= users * outputs else 0.5 * users
        powers = torch.cat([levels[:, :users], share * levels[:, users : users + 1]], 1)
        powers = powers / powers.sum(1, keepdim=True)
        beams, noise = (within_budget(f, abs2(f).sum((-2, -1)), fill=True) for f in (beams, noise))
        return beams * powers[:, :users].sqrt(), noise * powers[:, users].sqrt()

    def first_point(self) -> Tensor:
        beams, noise = self.starts(1, 0)
        return torch.cat([outer(beams[:, 0]), outer(noise)], 1)

    def single_beams(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For one-antenna users: beams [B, I, Nt], and the noise with whatever else the messages held.

        Every user receives what it did from x, and no eavesdropper's rate rises.
        """
        aimed = x[:, :-1] @ self.users.mH
        beams = safe_divide(aimed, safe_sqrt((self.users @ aimed).real))
        return beams[..., 0], x.sum(1) - outer(beams).sum(1)
