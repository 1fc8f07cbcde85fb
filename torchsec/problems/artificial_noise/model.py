"""The wiretap channel and the multiuser downlink, both with artificial noise."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.covariance_cone import cone_violation, into_cone, rounded_covariance
from torchsec.convex.diagonal_budgets import excess, overspend, within_budget
from torchsec.core.errors import check_choice
from torchsec.core.fields import Field
from torchsec.core.linalg import EPS, abs2, hermitian_part, outer, safe_divide, safe_sqrt, trace
from torchsec.core.problem import Problem, with_precision
from torchsec.core.result import SolutionT
from torchsec.core.tree import spread
from torchsec.problems.artificial_noise.network import Network

_BUDGETS = {
    "power": Field("budget", (), "total transmit power, for signal and artificial noise together"),
    "noise": Field("noise", (), "noise variance at every receive antenna"),
}


class SignalAndNoise(NamedTuple):
    """The signal's `covariance` Q and the artificial noise's `noise_covariance` Z, each [..., Nt, Nt]."""

    covariance: Tensor
    noise_covariance: Tensor


class BeamsAndNoise(NamedTuple):
    """Each user's beam, `beams` [..., I, Nt], and the artificial noise's `noise_covariance` [..., Nt, Nt]."""

    beams: Tensor
    noise_covariance: Tensor


class NoisyTransmitter(Problem[SolutionT]):
    """A solution is the messages' part, and then the noise's covariance."""

    h_eve: Tensor
    power: Tensor
    noise: Tensor
    eavesdroppers = "worst"

    @abstractmethod
    def channels(self) -> tuple[Tensor, Tensor]:
        """To the users [B, I, Nb, Nt], and to the eavesdroppers [B, K, Ne, Nt]."""

    @abstractmethod
    def covariances(self, solution: SolutionT) -> Tensor:
        """[B, I + 1, Nt, Nt], with the noise last."""

    @abstractmethod
    def from_factors(self, beams: Tensor, noise: Tensor) -> SolutionT:
        """The solution for the messages' factors [B, I, Nt, streams] and the noise's covariance, at a budget of 1."""

    @abstractmethod
    def decode(self, x: Tensor) -> SolutionT:
        """The solution at a point of the network. A message that would gain no secrecy is not sent."""

    def network(self, at_full_power: bool = True) -> Network:
        gain = safe_sqrt((self.power if at_full_power else 1) / self.noise)[:, None, None, None]
        users, eves = (h.to(torch.complex128) * gain for h in self.channels())
        return Network(users, eves, self.eavesdroppers == "mean")

    def encode(self, solution: SolutionT) -> Tensor:
        return safe_divide(self.covariances(solution), self.power[:, None, None, None])

    def _worst_case_terms(self, solution: SolutionT) -> Tensor:
        """They leave out the downlink's positive parts. The optimum is the same, since silence has a margin of zero."""
        return self.network(at_full_power=False).margins(self.covariances(solution)) / math.log(2)

    def _used(self, solution: SolutionT) -> Tensor:
        return trace(self.covariances(solution)).sum(1)

    def _constraints(self, solution: SolutionT) -> Tensor:
        return excess((self._used(solution), self.power))


class ArtificialNoiseWiretap(NoisyTransmitter[SignalAndNoise]):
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
    fields = {
        "h_bob": Field("channel", ("Nb", "Nt"), "channel to the receiver"),
        "h_eve": Field("channel", ("K", "Ne", "Nt"), "channels to the eavesdroppers"),
        **_BUDGETS,
    }
    solution_type = SignalAndNoise
    solution_axes = {"covariance": ("Nt", "Nt"), "noise_covariance": ("Nt", "Nt")}
    axis_names = {"K": "number of eavesdroppers", "Nt": "number of transmit antennas"}
    h_bob: Tensor

    def __init__(self, h_bob: Any, h_eve: Any, power: Any, *, noise: Any = 1.0, eavesdroppers: str = "worst") -> None:
        rule = check_choice("eavesdroppers", eavesdroppers, ("worst", "mean"))
        super().__init__({"h_bob": h_bob, "h_eve": h_eve, "power": power, "noise": noise}, eavesdroppers=rule)

    def channels(self) -> tuple[Tensor, Tensor]:
        return self.h_bob[:, None], self.h_eve

    def covariances(self, solution: SignalAndNoise) -> Tensor:
        return torch.stack([part.to(torch.complex128) for part in solution], 1)

    def from_factors(self, beams: Tensor, noise: Tensor) -> SignalAndNoise:
        return SignalAndNoise(*(x * self.power[:, None, None] for x in (outer(beams[:, 0]), noise)))

    def decode(self, x: Tensor) -> SignalAndNoise:
        useless = self.network().margins(x.detach()).amin((1, 2)) <= 64 * EPS
        return SignalAndNoise(*hermitian_part(x * spread(self.power * ~useless, x)).unbind(1))

    def _value(self, solution: SignalAndNoise) -> Tensor:
        return self._worst_case_terms(solution).amin((1, 2))

    def _violation(self, solution: SignalAndNoise) -> Tensor:
        used = self._used(solution)
        signal, noise = (cone_violation(part, used.abs()) for part in solution)
        return signal.maximum(noise).maximum(overspend(used, self.power))

    def _project(self, solution: SignalAndNoise) -> SignalAndNoise:
        inside = SignalAndNoise(*map(into_cone, solution))
        return SignalAndNoise(*(within_budget(x, self._used(inside), self.power, is_power=True) for x in inside))

    def _rounded(self, solution: SignalAndNoise, dtype: torch.dtype) -> SignalAndNoise:
        return SignalAndNoise(*(rounded_covariance(part, dtype) for part in solution))

    def _from_unconstrained(self, raw: SignalAndNoise) -> SignalAndNoise:
        return SignalAndNoise(*(outer(factor) * self.power[:, None, None] for factor in raw))


class SecureDownlink(NoisyTransmitter[BeamsAndNoise]):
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
    fields = {
        "h": Field("channel", ("I", "Nt"), "channels to the users"),
        "h_eve": Field("channel", ("K", "Nt"), "channels to the eavesdroppers"),
        **_BUDGETS,
    }
    solution_type = BeamsAndNoise
    solution_axes = {"beams": ("I", "Nt"), "noise_covariance": ("Nt", "Nt")}
    value_name = "secrecy sum rate"
    axis_names = ArtificialNoiseWiretap.axis_names | {"I": "number of users"}
    h: Tensor

    def __init__(self, h: Any, h_eve: Any, power: Any, *, noise: Any = 1.0) -> None:
        super().__init__({"h": h, "h_eve": h_eve, "power": power, "noise": noise})

    def rates(self, solution: BeamsAndNoise) -> Tensor:
        """Each user's secrecy rate in bit/s/Hz, [..., I]."""
        return self.apply_flat(SecureDownlink._rates, solution)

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

    def _worst_case_terms(self, solution: BeamsAndNoise) -> Tensor:
        """From the received powers alone, which is cheaper than from the covariances."""
        network, (beams, noise) = self.network(at_full_power=False), (x.to(torch.complex128) for x in solution)

        def received(h: Tensor) -> Tensor:
            masking = ((h @ noise) * h.conj()).real.sum(2, keepdim=True)
            return torch.cat([abs2(h @ beams.mT), masking], 2)[..., None, None]

        return network.margins_of(received(network.users[:, :, 0]), received(network.eves[:, :, 0])) / math.log(2)

    def _rates(self, solution: BeamsAndNoise) -> Tensor:
        return self._worst_case_terms(solution).amin(2).relu()

    def _value(self, solution: BeamsAndNoise) -> Tensor:
        return self._rates(solution).sum(1)

    def _used(self, solution: BeamsAndNoise) -> Tensor:
        return abs2(solution.beams).sum((1, 2)) + trace(solution.noise_covariance)

    def _violation(self, solution: BeamsAndNoise) -> Tensor:
        used = self._used(solution)
        return cone_violation(solution.noise_covariance, used.abs()).maximum(overspend(used, self.power))

    def _project(self, solution: BeamsAndNoise) -> BeamsAndNoise:
        beams, noise = inside = BeamsAndNoise(solution.beams, into_cone(solution.noise_covariance))
        used = self._used(inside)
        return BeamsAndNoise(
            within_budget(beams, used, self.power), within_budget(noise, used, self.power, is_power=True)
        )

    def _rounded(self, solution: BeamsAndNoise, dtype: torch.dtype) -> BeamsAndNoise:
        return BeamsAndNoise(
            with_precision(solution.beams, dtype), rounded_covariance(solution.noise_covariance, dtype)
        )

    def _invariants(self, solution: BeamsAndNoise) -> tuple[Tensor, ...]:
        return (self.covariances(solution),)

    def _from_unconstrained(self, raw: BeamsAndNoise) -> BeamsAndNoise:
        return self.from_factors(raw.beams[..., None], outer(raw.noise_covariance))
