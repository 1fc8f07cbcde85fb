"""The Gaussian MIMO wiretap channel (Loyka and Charalambous)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec import modelling
from torchsec.convex.covariance_cone import cone_violation, into_cone
from torchsec.convex.diagonal_budgets import excess, overspend, within_budget
from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.core.linalg import diagonal, outer, trace
from torchsec.core.problem import Problem
from torchsec.core.tree import select, spread
from torchsec.modelling import Program, at_least
from torchsec.modelling.constraints import Constraint, given_budgets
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


class _Wiretap(Program):
    """Its own solvers keep real channels real, so it has hooks of its own beside the statement."""

    variables = {"covariance": modelling.Covariance("Nt")}
    defaults = {"real_signalling": False}
    solution_type = Covariance
    _statement_parts = (*Program._statement_parts, "secrecy_rate")

    in_double, value_bytes = Problem.in_double, Problem.value_bytes
    _constraints = Problem._constraints  # type: ignore[assignment]

    def check(self) -> None:
        if not isinstance(self.real_signalling, bool):
            raise InputError(f"real_signalling: expected True or False, got {self.real_signalling!r}")
        if self.real_signalling:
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
        gain = self.noise.rsqrt()[..., None, None]
        return self.h_bob * gain, self.h_eve * gain

    def _secrecy_rate(self, solution: Covariance) -> Tensor:
        bob, eve = self.whitened()
        return self.bits_per_nat * rate_in_nats(bob, eve, solution.covariance.to(bob.dtype))

    def secrecy_rate(self, x: Any) -> Tensor:
        if self.real_signalling:
            raise InputError("real_signalling: a statement's covariance is complex; use the default solver, 'newton'")
        return self._secrecy_rate(x)

    def _from_unconstrained(self, raw: Covariance) -> Covariance:
        factor = Problem._from_unconstrained(self, raw).covariance
        return Covariance(outer(factor * spread(self.budget_amplitude(), factor)))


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
    _is_isotropic = True
    fields = {
        **CHANNELS,
        "power": Field("budget", (), "total transmit power", optional=True),
        "antenna_power": Field("budget", ("Nt",), "transmit power of each antenna", optional=True),
        **NOISE,
    }
    value_name, value_unit = "secrecy rate", "bit/s/Hz"
    _positional = ("h_bob", "h_eve", "power")

    def check(self) -> None:
        if self.power is None and self.antenna_power is None:
            raise InputError("power: no budget was given; give power, antenna_power or both")
        super().check()

    def objective(self, x: Any) -> Tensor:
        return self.secrecy_rate(x)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return given_budgets(self, power=trace(x.covariance), antenna_power=diagonal(x.covariance))

    def constrained_fields(self) -> frozenset[str]:
        return frozenset(["power", "antenna_power"])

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
        "rate": Field("target", (), "secrecy rate to reach, in bit/s/Hz", decibels=False),
        **NOISE,
    }
    minimise = True
    value_name = "transmit power"
    value_unit = "linear"
    _positional = ("h_bob", "h_eve", "rate")

    def objective(self, x: Any) -> Tensor:
        return trace(x.covariance)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"rate": at_least(self.secrecy_rate(x), self.rate)}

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
