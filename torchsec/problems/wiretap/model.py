"""The Gaussian MIMO wiretap channel (Loyka and Charalambous)."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.covariance_cone import cone_violation, into_cone, rounded_covariance
from torchsec.convex.diagonal_budgets import excess, overspend, within_budget
from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.core.linalg import diagonal, outer, trace
from torchsec.core.problem import Problem
from torchsec.core.tree import select, spread
from torchsec.problems.wiretap.link import Link, make_link, rate_in_nats
from torchsec.problems.wiretap.rate_targets import gsvd_for_rate, scale_to_rate


class Covariance(NamedTuple):
    """The transmit covariance Q, of shape [..., Nt, Nt]."""

    covariance: Tensor


CHANNELS = {
    "h_bob": Field("channel", ("Nb", "Nt"), "channel to the receiver"),
    "h_eve": Field("channel", ("Ne", "Nt"), "channel to the eavesdropper"),
}
NOISE = {"noise": Field("noise", (), "noise variance at every receive antenna")}


class _Wiretap(Problem[Covariance]):
    solution_type = Covariance
    solution_axes = {"covariance": ("Nt", "Nt")}

    h_bob: Tensor
    h_eve: Tensor
    noise: Tensor
    real_signalling: bool

    def __init__(self, tensors: Mapping[str, Any], real_signalling: bool) -> None:
        if not isinstance(real_signalling, bool):
            raise InputError(f"real_signalling: expected True or False, got {real_signalling!r}")
        super().__init__(tensors, real_signalling=real_signalling)
        if real_signalling:
            for name in CHANNELS:
                channel = getattr(self, name)
                if channel.is_complex() and channel.imag.any():
                    raise InputError(f"{name}: has imaginary parts, but real_signalling=True needs real channels")
                setattr(self, name, channel.real)
            self.has_complex_channels = False

    @property
    def bits_per_nat(self) -> float:
        return (0.5 if self.real_signalling else 1.0) / math.log(2)

    def whitened(self) -> tuple[Tensor, Tensor]:
        gain = self.noise.rsqrt()[:, None, None]
        return self.h_bob * gain, self.h_eve * gain

    def _secrecy_rate(self, solution: Covariance) -> Tensor:
        bob, eve = self.whitened()
        return self.bits_per_nat * rate_in_nats(bob, eve, solution.covariance.to(bob.dtype))

    def _from_unconstrained(self, raw: Covariance) -> Covariance:
        factor = super()._from_unconstrained(raw).covariance
        return Covariance(outer(factor * spread(self.budget_amplitude(), factor)))

    def _rounded(self, solution: Covariance, dtype: torch.dtype) -> Covariance:
        return Covariance(rounded_covariance(solution.covariance, dtype))


class MimoWiretap(_Wiretap):
    """Maximise the secrecy rate of a MIMO wiretap channel under power budgets.

        maximise    log2 det(I + Hb Q Hbᴴ / noise) − log2 det(I + He Q Heᴴ / noise)
        subject to  Q ⪰ 0,  tr Q ≤ power,  Q[i, i] ≤ antenna_power[i]

    Args:
        h_bob: the receiver's channel, [..., Nb, Nt].
        h_eve: the eavesdropper's channel, [..., Ne, Nt].
        power: the total budget, a number or [...].
        antenna_power: the budget of each antenna, a number or [..., Nt]. Give either budget, or both.
        noise: the noise variance, a number or [...].
        real_signalling: use the real model, whose rate has a factor ½.

    Example:
        >>> problem = MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=0.75)
        >>> round(problem.value([[0.75, 0.0], [0.0, 0.0]]).item(), 6)
        2.0
    """

    name = "mimo-wiretap"
    fields = {
        **CHANNELS,
        "power": Field("budget", (), "total transmit power", optional=True),
        "antenna_power": Field("budget", ("Nt",), "transmit power of each antenna", optional=True),
        **NOISE,
    }

    power: Tensor | None
    antenna_power: Tensor | None

    def __init__(
        self,
        h_bob: Any,
        h_eve: Any,
        power: Any = None,
        *,
        antenna_power: Any = None,
        noise: Any = 1.0,
        real_signalling: bool = False,
    ) -> None:
        if power is None and antenna_power is None:
            raise InputError("power: no budget was given; give power, antenna_power or both")
        tensors = {"h_bob": h_bob, "h_eve": h_eve, "power": power, "antenna_power": antenna_power, "noise": noise}
        super().__init__(tensors, real_signalling)

    def link(self) -> Link:
        return make_link(*self.whitened(), self.power, self.antenna_power, self.bits_per_nat)

    def _value(self, solution: Covariance) -> Tensor:
        return self._secrecy_rate(solution)

    def _constraints(self, solution: Covariance) -> Tensor:
        used = diagonal(solution.covariance)
        return excess((used.sum(1), self.power), (used, self.antenna_power))

    def _violation(self, solution: Covariance) -> Tensor:
        worst, used = cone_violation(solution.covariance), diagonal(solution.covariance)
        if self.power is not None:
            worst = worst.maximum(overspend(used.sum(-1), self.power))
        if self.antenna_power is not None:
            worst = worst.maximum(overspend(used, self.antenna_power).amax(-1))
        return worst

    def _project(self, solution: Covariance) -> Covariance:
        covariance = into_cone(solution.covariance)
        if self.antenna_power is not None:
            used = diagonal(covariance)
            covariance = within_budget(
                within_budget(covariance, used, self.antenna_power).mT, used, self.antenna_power
            ).mT
        if self.power is not None:
            covariance = within_budget(covariance, trace(covariance), self.power, is_power=True)
        return Covariance(covariance)


class WiretapMinPower(_Wiretap):
    """Find the least transmit power that reaches a secrecy rate.

        minimise    tr Q
        subject to  Q ⪰ 0,  log2 det(I + Hb Q Hbᴴ / noise) − log2 det(I + He Q Heᴴ / noise) ≥ rate

    An instance whose rate no power can reach gets `Status.INFEASIBLE`, an infinite value and Q = 0.

    Args:
        h_bob: the receiver's channel, [..., Nb, Nt].
        h_eve: the eavesdropper's channel, [..., Ne, Nt].
        rate: the secrecy rate to reach in bit/s/Hz, a number or [...].
        noise: the noise variance, a number or [...].
        real_signalling: use the real model, whose rate has a factor ½.

    Example:
        >>> import torchsec as ts
        >>> problem = WiretapMinPower(h_bob=[[2.0]], h_eve=[[1.0]], rate=1.0)
        >>> round(ts.solve(problem).value.item(), 3)
        0.5
    """

    name = "wiretap-min-power"
    fields = {
        **CHANNELS,
        "rate": Field("target", (), "secrecy rate to reach, in bit/s/Hz"),
        **NOISE,
    }
    minimise = True
    value_name = "transmit power"
    value_unit = "linear"

    rate: Tensor

    def __init__(self, h_bob: Any, h_eve: Any, rate: Any, *, noise: Any = 1.0, real_signalling: bool = False) -> None:
        super().__init__({"h_bob": h_bob, "h_eve": h_eve, "rate": rate, "noise": noise}, real_signalling)

    def link(self) -> Link:
        """The link at unit power, whose normalised covariances are the physical ones."""
        return make_link(*self.whitened(), torch.ones_like(self.noise), None, self.bits_per_nat)

    def target_nats(self) -> Tensor:
        return self.rate / self.bits_per_nat

    def _value(self, solution: Covariance) -> Tensor:
        return trace(solution.covariance)

    def _violation(self, solution: Covariance) -> Tensor:
        shortfall = (self.rate - self._secrecy_rate(solution)).relu() / self.rate.clamp(min=1e-6)
        return cone_violation(solution.covariance).maximum(shortfall)

    def _project(self, solution: Covariance) -> Covariance:
        link = self.link()
        covariance = into_cone(solution.covariance).to(link.bob.dtype)
        scaled, reached = scale_to_rate(link, covariance, self.target_nats())
        if not reached.all():
            scaled = select(reached, scaled, gsvd_for_rate(link, self.target_nats())[0])
        return Covariance(select(self._violation(Covariance(covariance)) <= 1e-12, covariance, scaled))
