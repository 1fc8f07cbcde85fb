"""The wiretap channel and the multiuser downlink, both with artificial noise."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.errors import check_choice
from torchsec.core.fields import Field
from torchsec.core.linalg import EPS, hermitian_part, outer, safe_divide, safe_sqrt, trace
from torchsec.core.tree import spread
from torchsec.information.gaussian import log_det_rate
from torchsec.modelling import Covariance, Program, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.artificial_noise.network import Network
from torchsec.problems.downlink import POWER, Downlink, message_rates


class SignalAndNoise(NamedTuple):
    """The signal's `covariance` Q and the artificial noise's `noise_covariance` Z, each [..., Nt, Nt]."""

    covariance: Tensor
    noise_covariance: Tensor


class BeamsAndNoise(NamedTuple):
    """Each user's beam, `beams` [..., I, Nt], and the artificial noise's `noise_covariance` [..., Nt, Nt]."""

    beams: Tensor
    noise_covariance: Tensor


class NoisyTransmitter(Program):
    """A solution is the messages' part, and then the noise's covariance."""

    eavesdroppers = "worst"

    @abstractmethod
    def channels(self) -> tuple[Tensor, Tensor]:
        """To the users [B, I, Nb, Nt], and to the eavesdroppers [B, K, Ne, Nt]."""

    @abstractmethod
    def covariances(self, solution: Any) -> Tensor:
        """[B, I + 1, Nt, Nt], with the noise last."""

    @abstractmethod
    def from_factors(self, beams: Tensor, noise: Tensor) -> Any:
        """The solution for the messages' factors [B, I, Nt, streams] and the noise's covariance, at a budget of 1."""

    @abstractmethod
    def decode(self, x: Tensor) -> Any:
        """The solution at a point of the network. A message that would gain no secrecy is not sent."""

    def network(self, at_full_power: bool = True) -> Network:
        gain = safe_sqrt((self.power if at_full_power else 1) / self.noise)[:, None, None, None]
        users, eves = (h.to(torch.complex128) * gain for h in self.channels())
        return Network(users, eves, self.eavesdroppers == "mean")

    def encode(self, solution: Any) -> Tensor:
        return safe_divide(self.covariances(solution), self.power[:, None, None, None])


class ArtificialNoiseWiretap(NoisyTransmitter):
    """Maximise the secrecy rate past several eavesdroppers, with artificial noise.

        maximise    R(Hb) − max over k of R(He[k])
        subject to  Q ⪰ 0,  Z ⪰ 0,  tr(Q + Z) ≤ power
        where       R(H) = log2 det(I + H (Q + Z) Hᴴ / noise) − log2 det(I + H Z Hᴴ / noise)

    Args:
        h_bob: the receiver's channel, [..., Nb, Nt].
        h_eve: the eavesdroppers' channels, [..., K, Ne, Nt].
        power: the total budget, a number or [...].
        noise: the noise variance, a number or [...].
        eavesdroppers: `"worst"`, or `"mean"` for their mean rate. The K channels are then samples of an uncertain one.

    Example:
        >>> problem = ArtificialNoiseWiretap(h_bob=[[1.0, 0.0]], h_eve=[[[1.0, 1.0]]], power=6.0)
        >>> round(problem.value(([[3.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 2.0]])).item(), 6)
        1.0
    """

    name = "artificial-noise-wiretap"
    _is_isotropic = True
    fields = {
        "h_bob": Field("channel", ("Nb", "Nt"), "channel to the receiver"),
        "h_eve": Field("channel", ("K", "Ne", "Nt"), "channels to the eavesdroppers"),
        "power": POWER,
        "noise": Field("noise", (), "noise variance at every receive antenna"),
    }
    variables = {"covariance": Covariance("Nt"), "noise_covariance": Covariance("Nt")}
    defaults = {"eavesdroppers": "worst"}
    solution_type = SignalAndNoise
    value_name, value_unit = "secrecy rate", "bit/s/Hz"
    axis_names = {"K": "number of eavesdroppers", "Nt": "number of transmit antennas"}
    _positional = ("h_bob", "h_eve", "power")
    _statement_parts = (*Program._statement_parts, "margins")

    def check(self) -> None:
        check_choice("eavesdroppers", self.eavesdroppers, ("worst", "mean"))

    def margins(self, x: Any) -> Tensor:
        """The receiver's rate less each eavesdropper's, or less their mean."""
        wanted, leaked = (
            log_det_rate(h @ x.covariance @ h.mH, h @ x.noise_covariance @ h.mH)
            for h in (self.h_bob * self.noise.rsqrt(), self.h_eve * self.noise.rsqrt())
        )
        return (wanted - (leaked.mean(0, True) if self.eavesdroppers == "mean" else leaked)) / math.log(2)

    def objective(self, x: Any) -> Tensor:
        return self.margins(x).amin()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(trace(x.covariance) + trace(x.noise_covariance), self.power)}

    def sufficient_ranks(self) -> dict[str, int]:
        """Noise is of use only in directions that the eavesdroppers hear."""
        return {"covariance": self.sizes["Nb"], "noise_covariance": self.sizes["K"] * self.sizes["Ne"]}

    def _worst_case_terms(self, solution: SignalAndNoise) -> Tensor:
        return self.per_instance(type(self).margins, solution)

    def channels(self) -> tuple[Tensor, Tensor]:
        return self.h_bob[:, None], self.h_eve

    def covariances(self, solution: SignalAndNoise) -> Tensor:
        return torch.stack([part.to(torch.complex128) for part in solution], 1)

    def from_factors(self, beams: Tensor, noise: Tensor) -> SignalAndNoise:
        return SignalAndNoise(*(x * self.power[:, None, None] for x in (outer(beams[:, 0]), noise)))

    def decode(self, x: Tensor) -> SignalAndNoise:
        useless = self.network().margins(x.detach()).amin((1, 2)) <= 64 * EPS
        return SignalAndNoise(*hermitian_part(x * spread(self.power * ~useless, x)).unbind(1))


class SecureDownlink(Downlink, NoisyTransmitter):
    """Maximise the secrecy sum rate of one-antenna users past one-antenna eavesdroppers, with artificial noise.

        maximise    Σ_i [log2(1 + SINR of message i at user i) − max over k of log2(1 + its SINR at eavesdropper k)]₊
        subject to  Z ⪰ 0,  Σ ‖beams[i]‖² + tr Z ≤ power

    Every receiver treats the other messages as noise. The default solver leaves silent a user who gains no secrecy.

    Args:
        h: the users' channels, [..., I, Nt].
        h_eve: the eavesdroppers' channels, [..., K, Nt].
        power: the total budget, a number or [...].
        noise: the noise variance, a number or [...].

    Example:
        >>> problem = SecureDownlink(h=[[1.0, 0.0], [0.0, 1.0]], h_eve=[[0.0, 0.0]], power=2.0)
        >>> round(problem.value(([[1.0, 0.0], [0.0, 1.0]], [[0.0, 0.0], [0.0, 0.0]])).item(), 6)
        2.0
    """

    name = "secure-downlink"
    _is_isotropic = True
    solution_type = BeamsAndNoise
    _positional = ("h", "h_eve", "power")

    def rates(self, solution: BeamsAndNoise) -> Tensor:
        """Each user's secrecy rate in bit/s/Hz, [..., I]."""
        return self.over_instances(type(self).margins, solution).relu()

    def _patience(self) -> float | None:
        """With more users than antennas there are many choices of whom to serve, and the best is rare."""
        return 4.0 if self.sizes["I"] > self.sizes["Nt"] else None

    def _worst_case_terms(self, solution: BeamsAndNoise) -> Tensor:
        """They leave out the positive parts. The optimum is the same, since silence has a margin of zero."""

        def terms(one: SecureDownlink, x: Any) -> Tensor:
            return message_rates(one.h, x, one.noise).diagonal()[:, None] - message_rates(one.h_eve, x, one.noise).T

        return self.per_instance(terms, solution)

    def channels(self) -> tuple[Tensor, Tensor]:
        return self.h[:, :, None], self.h_eve[:, :, None]

    def covariances(self, solution: BeamsAndNoise) -> Tensor:
        beams, noise = (part.to(torch.complex128) for part in solution)
        return torch.cat([outer(beams[..., None]), noise[:, None]], 1)

    def from_factors(self, beams: Tensor, noise: Tensor) -> BeamsAndNoise:
        power = self.power[:, None, None]
        return BeamsAndNoise(beams[..., 0] * safe_sqrt(power), noise * power)

    def decode(self, x: Tensor) -> BeamsAndNoise:
        network = self.network()
        beams, noise = network.single_beams(x)
        with torch.no_grad():
            served = network.margins(torch.cat([outer(beams[..., None]), noise[:, None]], 1)).amin(2) > 64 * EPS
        # A silent user's beam still masks the other messages, so it becomes noise.
        noise = (noise + outer(beams.mT * ~served[:, None])) * served.any(1)[:, None, None]
        return self.from_factors((beams * served[..., None])[..., None], hermitian_part(noise))

    def _invariants(self, solution: BeamsAndNoise) -> tuple[Tensor, ...]:
        return (self.covariances(solution),)
