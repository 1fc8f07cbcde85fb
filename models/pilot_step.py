"""One step on the mean secrecy rate under a belief."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchsec.core.linalg import abs2, add_diagonal
from torchsec.models.layers import soft_log, softly_within
from torchsec.models.pilot_belief import Belief

SMALL = 1e-12
# The logarithm of the share of the power that counts as silence.
SILENT = -60.0
# The logarithm of the most noise for each unit of the messages' power. Training could not recover from noise alone.
_MOST_NOISE = 2.5


def unit(x: Tensor, axes: tuple[int, ...] | None = None) -> Tensor:
    """With length 1 over these axes, or in each entry."""
    energy = abs2(x)
    return x * ((energy if axes is None else energy.sum(axes, keepdim=True)) + SMALL**2).rsqrt()


class Design(NamedTuple):
    beams: Tensor  # [B, I, Nt], of unit length
    noise: Tensor  # [B, Nt, Nt], a factor of unit norm
    levels: Tensor  # [B, I + 1], the logarithms of the shares of the power, with the artificial noise last
    surface: Tensor  # [B, 1, N], whose phases are the reflection


class Controls(NamedTuple):
    """Each is [B, I], and zero for the plain step. Of the last five, the mean over the users counts."""

    protection: Tensor  # from the other users' beams
    spreading: Tensor  # of its beam over what is unknown of its channel
    fear: Tensor  # of the eavesdropper
    power_step: Tensor
    power_shift: Tensor
    pull: Tensor  # on the surface
    nulling: Tensor  # of its interference, by the surface
    doubt: Tensor  # scales its unknown variance in the next step
    price: Tensor  # of power
    noise_price: Tensor
    noise_shift: Tensor
    hiding: Tensor  # from the eavesdropper, by the surface
    inertia: Tensor  # of the surface


def _mean(control: Tensor) -> Tensor:
    return control.mean(1, keepdim=True)


class Step:
    """What the receivers hear of a design. An axis of length 2 holds all that is sent, and all but the own message."""

    FEATURES = 14

    def __init__(self, belief: Belief, importance: Tensor, design: Design, doubt: Tensor) -> None:
        self.belief, self.importance, self.design = belief, importance, design
        self.shares, reflection = design.levels.exp(), unit(design.surface)
        beams, noise = (
            self.shares[:, :-1, None].sqrt() * design.beams,
            self.shares[:, -1, None, None].sqrt() * design.noise,
        )
        self.beams, self.sent = beams, torch.cat([beams, noise.mT], 1) if belief.eavesdroppers else beams
        self.common, self.z = belief.common(reflection), belief.on_first(reflection)
        self.variance = belief.variance * doubt.exp()[..., None]
        self._hear_as_users()
        self.leaked = self.masking = torch.zeros_like(doubt)
        if belief.eavesdroppers:
            self.overheard, self.leak_slope = belief.eavesdropping(reflection)
            heard = ((self.sent.conj() @ self.overheard) * self.sent).real.sum(2)
            self.leaked = heard[:, : beams.shape[1]]
            self.masking = 1 + heard.sum(1, keepdim=True) - self.leaked

    def _hear_as_users(self) -> None:
        """Each power is c + 2·Re(b·z) + a·|z|². `mass`, `centre` and `energy` are the means of 1, z, |z|² over it."""
        beams, sent, z = self.beams, self.sent, self.z
        self.amplitudes, self.own = self.common @ sent.mT, (self.common * beams).sum(2)
        self.on_first = abs2(beams[..., 0])
        own = abs2(self.own) + (self.variance * abs2(beams)).sum(2), self.own.conj() * beams[..., 0], self.on_first
        c = 1 + abs2(self.amplitudes).sum(2) + (self.variance * abs2(sent).sum(1, keepdim=True)).sum(2)
        b, a = (self.amplitudes.conj() * sent[:, None, :, 0]).sum(2), abs2(sent[..., 0]).sum(1, keepdim=True)
        c, self.b, self.a = (torch.stack([x.expand_as(y), x - y], 2) for x, y in zip((c, b, a), own, strict=True))
        monomials = torch.stack([torch.ones_like(z.real), z.real, z.imag, abs2(z)], 2)
        powers = torch.stack([c, 2 * self.b.real, -2 * self.b.imag, self.a], 3) @ monomials
        self.over_power = self.belief.weights[:, :, None] / powers
        self.mass, real, imaginary, self.energy = (self.over_power @ monomials.mT).unbind(3)
        _, *plain, self.mean_energy = (monomials @ self.belief.weights[..., None])[..., 0].unbind(2)
        self.centre, self.mean = torch.complex(real, imaginary), torch.complex(*plain)
        self.wanted = own[0] + 2 * (own[1] * self.mean).real + self.on_first * self.mean_energy
        self.own_slope = self.mass[..., 1] * self.own + self.centre[..., 1] * beams[..., 0]

    def features(self) -> list[Tensor]:
        rate, eavesdroppers = (self.mass[..., 1] / self.mass[..., 0]).log(), self.belief.eavesdroppers
        sizes = self.wanted, self.mass[..., 1], self.mean_energy, abs2(self.common).sum(2), self.variance[..., -1]
        return [
            *(rate / 2, self.design.levels[:, :-1] / 4, *map(soft_log, sizes), self.importance),
            abs2(self.mean) / (self.mean_energy + SMALL),
            self.on_first / self.shares[:, :-1].clamp(min=SMALL),
            (self.leaked / self.masking.clamp(min=1)).log1p(),
            soft_log(self.masking) * bool(eavesdroppers),
            self.shares[:, -1:],
            torch.full_like(rate, math.log1p(eavesdroppers)),
        ]

    def taken(self, controls: Controls, moves_surface: bool) -> Design:
        """The beams and the noise move towards their optimality conditions, and the surface along its slope."""
        price = (self.importance * self.wanted * self.mass.prod(2)).sum(1, keepdim=True) * _mean(controls.price).exp()
        cost, noise, fear = self._interference_cost(controls, price + SMALL), self.design.noise, None
        if self.belief.eavesdroppers:
            dearer = add_diagonal(cost, (price + SMALL) * _mean(controls.noise_price).exp())
            noise = unit(torch.linalg.solve_ex(dearer, self.overheard @ noise)[0], (1, 2))
            fear = self.importance * controls.fear.exp() / (self.masking + self.leaked)
            cost = cost + fear.mean(1)[:, None, None] * self.overheard
        beams = torch.linalg.solve_ex(cost, self._signal_slopes(controls).mT)[0].mT
        surface = self._surface(controls, fear) if moves_surface else self.design.surface
        return Design(unit(beams, (2,)), noise, self._levels(controls, beams), surface)

    def _interference_cost(self, controls: Controls, price: Tensor) -> Tensor:
        """[B, Nt, Nt]: what sending in each direction costs the users."""
        weight, first = self.importance * controls.protection.exp(), self.belief.first
        mass, centre, energy = (weight * x.diff(dim=2)[..., 0] for x in (self.mass, self.centre, self.energy))
        crossed = (self.common.conj() * centre[..., None]).sum(1)[..., None] * first
        diagonal = (mass[..., None] * self.variance).sum(1) + energy.sum(1, keepdim=True) * first.real + price
        return self.common.mH @ (mass[..., None] * self.common) + crossed + crossed.mH + diagonal.diag_embed()

    def _signal_slopes(self, controls: Controls) -> Tensor:
        on_first = self.centre[..., 1].conj() * self.own + self.energy[..., 1] * self.beams[..., 0]
        unknown = (self.mass[..., 1] * controls.spreading.exp())[..., None] * self.variance * self.beams
        return self.common.conj() * self.own_slope[..., None] + on_first[..., None] * self.belief.first + unknown

    def _levels(self, controls: Controls, beams: Tensor) -> Tensor:
        shares = self.shares[:, :-1]
        growth = (self.importance.square() * abs2(beams).sum(2) / shares.clamp(min=SMALL) + SMALL).log()
        growth = softly_within(growth - (growth * shares).sum(1, keepdim=True) / shares.sum(1, keepdim=True), 2.0)
        messages = self.design.levels[:, :-1] + controls.power_step.sigmoid() * growth + controls.power_shift
        noise = self.design.levels[:, -1:] + _mean(controls.noise_shift) * bool(self.belief.eavesdroppers)
        most = messages.logsumexp(1, keepdim=True) + _MOST_NOISE
        return torch.cat([messages, most - softplus(most - noise)], 1).log_softmax(1).clamp(min=SILENT)

    def _surface(self, controls: Controls, fear: Tensor | None) -> Tensor:
        signs = torch.stack([torch.ones_like(controls.pull), -controls.nulling.exp()], 2)
        pulls = (self.importance * controls.pull.exp())[..., None] * signs
        a, *b = ((pulls[:, :, None] * torch.stack([self.a, self.b.real, -self.b.imag], 2)) @ self.over_power).unbind(2)
        slope = self.belief.slopes_through_first(torch.complex(*b) + a * self.z, 1)
        mass, centre = ((pulls * x).sum(2, keepdim=True) for x in (self.mass, self.centre))
        everything = (mass * self.amplitudes + centre * self.sent[:, None, :, 0]) @ self.sent.conj()
        own = (pulls[..., 1] * self.own_slope)[..., None] * self.beams.conj()
        slope = slope + self.belief.slopes_through_common(everything - own)
        if fear is not None:
            hiding = _mean(controls.hiding).exp() * (fear * self.on_first).sum(1, keepdim=True)
            slope = slope - hiding[..., None] * self.leak_slope
        return (_mean(controls.inertia) - 1).exp()[..., None] * unit(self.design.surface, (2,)) + unit(slope, (2,))
