"""A wiretap channel with a surface, normalised by its budget and its noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, add_diagonal, gram, identity, phase_of, safe_divide, safe_sqrt
from torchsec.core.spectral import eigh
from torchsec.problems.wiretap.link import Link


def on_levels(reflection: Tensor, levels: int) -> Tensor:
    """Each entry's nearest point on the unit circle, or of `levels` points there unless that is zero."""
    if not levels:
        return phase_of(reflection)
    step = 2 * math.pi / levels
    # Adding the entry keeps its place in the graph, with a gradient of zero.
    return torch.exp(1j * step * (reflection.detach().angle() / step).round()) + 0 * reflection


class Surface(NamedTuple):
    """The channel is direct + reflected·diag(v)·incident. Its first `outputs` rows are Bob's, and the rest Eve's."""

    direct: Tensor  # [B, Nb + Ne, Nt]
    reflected: Tensor  # [B, Nb + Ne, N]
    incident: Tensor  # [B, N, Nt]
    outputs: int
    levels: int

    def sides(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return rows[..., : self.outputs, :], rows[..., self.outputs :, :]

    def channel(self, reflection: Tensor) -> Tensor:
        return self.direct + (self.reflected * reflection[:, None]) @ self.incident

    def link(self, reflection: Tensor) -> Link:
        """The plain wiretap channel that this reflection makes, with a budget of 1."""
        basis = identity(self.direct).expand(len(self.direct), -1, -1)
        return Link(*self.sides(self.channel(reflection)), torch.ones_like(basis[:, :1].real), basis, 1 / math.log(2))

    def without_eve(self) -> "Surface":
        is_bob = (torch.arange(self.direct.shape[1], device=self.direct.device) < self.outputs)[:, None]
        return self._replace(direct=self.direct * is_bob, reflected=self.reflected * is_bob)

    def ascent(self, reflection: Tensor, covariance: Tensor) -> Tensor:
        """The rate's gradient [B, N] in the reflection, in nats."""
        received = self.channel(reflection)
        bob, eve = (
            torch.linalg.solve_ex(add_diagonal(h @ covariance @ h.mH, 1.0), h @ covariance)[0]
            for h in self.sides(received)
        )
        return 2 * ((torch.cat([bob, -eve], 1) @ self.incident.mH) * self.reflected.conj()).sum(1)

    def aligned(self, rounds: int = 4) -> Tensor:
        """A reflection [B, N] that adds up in phase at Bob, for one beam and one combiner. Eve is ignored."""
        direct, reflected = self.sides(self.direct)[0], self.sides(self.reflected)[0]
        # It starts from the beam that reaches Bob best on average over random phases.
        mean_gain = gram(direct) + gram(self.incident * safe_sqrt(abs2(reflected).sum(1))[..., None])
        beam = eigh(mean_gain)[1][..., -1:]
        illumination = (self.incident @ beam).mT
        combiner = eigh(gram(torch.cat([direct @ beam, reflected * illumination], 2).mH))[1][..., -1:]
        for _ in range(rounds):
            paths, straight = ((combiner.mH @ reflected) * (self.incident @ beam).mT)[:, 0], combiner.mH @ direct @ beam
            # Without a direct path, any fixed phase serves as the reference.
            reference = straight[:, 0].where(straight[:, 0] != 0, paths.sum(1, keepdim=True))
            reflection = phase_of(paths.conj() * reference)
            bob = self.sides(self.channel(reflection))[0]
            beam = bob.mH @ (combiner := _unit(bob @ beam))
            beam = _unit(beam)
        return on_levels(reflection, self.levels)


def _unit(column: Tensor) -> Tensor:
    return safe_divide(column, safe_sqrt(abs2(column).sum(1, keepdim=True)))
