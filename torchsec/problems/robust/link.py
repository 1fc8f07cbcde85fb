"""The robust relay with noise and the relay's budget divided out, and the settings that fix its convex part.

An optimal relay forwards only what it hears along `h_sr`, on one beam f. With the SNR s at the relay, a receiver whose
second-hop SINR is x = |gᴴf|² / (gᴴΨg + 1) gets the SINR s·x / (x + 1 + s). A `Setting` fixes s, and caps each
eavesdropper's SINR on the second hop. That caps its second-hop SINR at 1/θ, and what remains is to maximise the
destination's second-hop SINR.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import TINY, abs2, safe_divide, safe_sqrt


class Setting(NamedTuple):
    """Several choices for each instance."""

    source_power: Tensor  # [B, S]
    caps: Tensor  # [B, S, K]
    # The leakage that the caps allow, in nats, where the objective pays for it.
    cost: Tensor  # [B, S]


def split_gain(vector: Tensor) -> tuple[Tensor, Tensor]:
    """A unit vector, which is arbitrary at zero, and the squared length."""
    gain = abs2(vector).sum(1)
    return safe_divide(vector, safe_sqrt(gain)[:, None]).where(gain[:, None] > 0, vector.shape[1] ** -0.5), gain


def combine(combining: str, first: Tensor, second: Tensor) -> Tensor:
    """An eavesdropper's SINR over both hops."""
    if combining == "selection":
        return first.maximum(second)
    return first + second + (first * second if combining == "sum" else 0)


def _sinr(snr: Tensor, hop_sinr: Tensor) -> Tensor:
    return snr * hop_sinr / (hop_sinr + 1 + snr)


class Link(NamedTuple):
    """Channels from the relay are conjugated, so that a receiver gets gᴴ·(what the relay sends)."""

    source_direction: Tensor  # of h_sr [B, N]
    first_gain: Tensor  # the relay's SNR for a unit of source power
    towards: Tensor  # the direction of the destination [B, N]
    second_gain: Tensor  # the destination's SNR from the relay's whole budget
    eves: Tensor  # [B, K, N]
    errors: Tensor  # squared radii [B, K]
    direct: Tensor  # the worst first-hop SNR for a unit of source power [B, K]
    source_power: Tensor
    power: Tensor
    amplitude: Tensor  # what turns a normalised relay matrix into the physical one
    limit: Tensor | None  # γ, or None where the objective is the secrecy rate
    combining: str
    # The largest second-hop SINR that each eavesdropper can get from the designs that are searched [B, K].
    loudest: Tensor

    @property
    def free_angles(self) -> int:
        """How many numbers of the setting have to be searched for."""
        return 2 if self.limit is None else int(self.combining == "mrc")

    def most_source_power(self) -> Tensor:
        if self.limit is None:
            return self.source_power
        worst = self.direct.amax(1)
        return safe_divide(self.limit, worst).where(self.source_power * worst > self.limit, self.source_power)

    def at_power(self, source_power: Tensor) -> Setting:
        """The loosest caps that keep the leakage limit at these source powers [B, S]."""
        assert self.limit is not None
        spent = source_power[..., None] * self.direct[:, None] * (self.combining == "mrc")
        return Setting(source_power, (self.limit[:, None, None] - spent).relu(), torch.zeros_like(source_power))

    def setting(self, angles: Tensor) -> Setting:
        """Any angles [B, S, free_angles] give a valid setting, and each setting worth having has some."""
        shares, most = angles.sin().square(), self.most_source_power()[:, None]
        if self.limit is not None:
            return self.at_power(most * shares.prod(2))
        worst = self.direct.amax(1, keepdim=True)
        unit = 4 * worst.maximum(self.first_gain[:, None]).clamp(min=TINY)
        power = ((shares[..., 0] * (unit * most).log1p()).expm1() / unit).minimum(most)
        first, strongest, snr = (
            power[..., None] * self.direct[:, None],
            power * worst,
            (power * self.first_gain[:, None])[..., None],
        )
        # A looser cap than this binds nobody.
        ceiling = combine(self.combining, first, _sinr(snr, self.loudest[:, None])).amax(2)
        room = (ceiling - strongest) / (1 + strongest if self.combining == "sum" else 1)
        extra = (shares[..., 1] * room.relu().log1p()).expm1()
        level = combine("sum" if self.combining == "sum" else "mrc", strongest, extra)
        caps = level[..., None].expand_as(first) if self.combining == "selection" else (level[..., None] - first)
        return Setting(power, (caps / (1 + first) if self.combining == "sum" else caps).relu(), level.log1p())

    def strictness(self, setting: Setting) -> Tensor:
        """θ [B, S, K]. It is 0 where the forwarded noise alone keeps the cap."""
        snr = (setting.source_power * self.first_gain[:, None])[..., None]
        return safe_divide((snr - setting.caps).relu(), setting.caps.maximum(1e-12 * snr) * (1 + snr))

    def sinr(self, source_power: Tensor, hop_sinr: Tensor) -> Tensor:
        """The destination's SINR [B, S], given its second-hop SINR over `second_gain`."""
        return _sinr(source_power * self.first_gain[:, None], hop_sinr * self.second_gain[:, None])

    def loss(self, setting: Setting, hop_sinr: Tensor) -> Tensor:
        """The objective [B, S], negated and scaled to about 1."""
        sinr = self.sinr(setting.source_power, hop_sinr)
        if self.limit is not None:
            return -(sinr + TINY).log()
        unit = self.sinr(self.source_power[:, None], torch.ones_like(hop_sinr[:, :1])).detach().clamp(TINY, 1)
        return (setting.cost - sinr.log1p()) / unit

    def relay_matrix(self, source_power: Tensor, beam: Tensor) -> Tensor:
        """The normalised matrix that forwards on this beam."""
        spent = (1 + source_power * self.first_gain).rsqrt()
        return (spent[:, None] * beam)[..., None] * self.source_direction.conj()[:, None]
