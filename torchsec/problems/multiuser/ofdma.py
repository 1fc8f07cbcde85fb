"""The OFDMA secrecy game with friendly jammers (Alvarado, Scutari and Pang, section V.A)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.sca.model import Logs, Model
from torchsec.algorithms.sca.solvers import MultiuserProblem
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import check_count
from torchsec.core.fields import NOT_NEGATIVE, Field, convert
from torchsec.core.linalg import matvec, safe_divide
from torchsec.modelling import Program, Real, at_most
from torchsec.modelling.constraints import Constraint


class PowerProfile(NamedTuple):
    """`source_power` [..., Q] and `jam_power` [..., J, Q]. With several subcarriers, those are a last axis of both."""

    source_power: Tensor
    jam_power: Tensor


class Gains(NamedTuple):
    """The SNR at full power from a user's source, then from each jammer: [B, Q, 1 + J].

    A point holds shares of the budgets in that order for each subcarrier, [B, Q, N·(1 + J)].
    """

    destination: Tensor
    eavesdropper: Tensor

    def by_subcarrier(self, x: Tensor) -> Tensor:
        return x.unflatten(2, (-1, self.destination.shape[2]))

    def received(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """At the destination and at the eavesdropper: the signal, and the noise with jamming, [B, Q, N]."""
        shares = self.by_subcarrier(x)
        return [(g[..., :1] * shares[..., 0], 1 + matvec(shares[..., 1:], g[..., 1:])) for g in self]

    def rates(self, x: Tensor) -> Tensor:
        """In nats, [B, Q, N], and negative where the eavesdropper hears better."""
        wanted, leaked = ((signal / noise).log1p() for signal, noise in self.received(x))
        return wanted - leaked

    def slopes(self, x: Tensor) -> Tensor:
        """Each rate's gradient in its own subcarrier's shares, [B, Q, N, 1 + J]."""
        sides = []
        for g, (signal, noise) in zip(self, self.received(x), strict=True):
            jamming = -g[..., None, 1:] * (signal / noise)[..., None]
            sides.append(
                torch.cat([g[..., None, :1].expand(*signal.shape, 1), jamming], 3) / (signal + noise)[..., None]
            )
        return sides[0] - sides[1]

    def value(self, x: Tensor) -> Tensor:
        return -self.rates(x).sum((1, 2))

    def kept(self, centre: Tensor) -> Logs:
        """(31): the logarithms of all that the destination hears, and of the eavesdropper's noise."""
        rows = torch.stack([self.destination, torch.nn.functional.pad(self.eavesdropper[..., 1:], (1, 0))], 2)
        each = torch.eye(self.by_subcarrier(centre).shape[2], dtype=rows.dtype, device=rows.device)
        slopes = torch.einsum("mn,bqrj->bqmrnj", each, rows).flatten(4).flatten(2, 3)
        return Logs(torch.ones_like(slopes[..., 0]), slopes)


def within_budgets(shares: Tensor) -> Tensor:
    """Shares [B, Q, N, 1 + J], with each source's and each jammer's scaled down to a sum of at most 1."""
    source, jam = shares[..., :1], shares[..., 1:]
    return torch.cat(
        [within_budget(x, x.sum(axes, True), is_power=True) for x, axes in ((source, (2,)), (jam, (1, 2)))], 3
    )


class OFDMAJamming(Program, MultiuserProblem[PowerProfile]):
    """Maximise the secrecy sum rate of OFDMA users who share friendly jammers.

        maximise Σ_q [log2(1 + SINR at q's destination) − log2(1 + SINR at the eavesdropper)]₊
        subject to source_power[q] ≤ power[q],  Σ_q jam_power[j, q] ≤ jammer_power[j]

    Solvers leave a user who gains no secrecy silent and unjammed.

    Args:
        g_sd, g_se: power gains from each source to its destination, and to the eavesdropper, [..., Q].
        g_jd: power gains from the jammers to the destinations, [..., J, Q].
        g_je: power gains from the jammers to the eavesdropper, [..., J].
        power: a number or [..., Q].
        jammer_power: a number or [..., J].
        subcarriers: how many each user has. They share the user's gains and budget, and each has the full `noise`.
        noise: the noise variance.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("ofdma-jamming").scenario().sample(2)
        >>> ts.solve(problem).solution.jam_power.shape
        torch.Size([2, 5, 10])
    """

    name = "ofdma-jamming"
    fields = {
        "g_sd": Field("channel", ("Q",), "power gains from the sources to their destinations", role="gain"),
        "g_se": Field("channel", ("Q",), "power gains from the sources to the eavesdropper", role="gain"),
        "g_jd": Field("channel", ("J", "Q"), "power gains from the jammers to the destinations", role="gain"),
        "g_je": Field("channel", ("J",), "power gains from the jammers to the eavesdropper", role="gain"),
        "power": Field("budget", ("Q",), "power of each source"),
        "jammer_power": Field("budget", ("J",), "power of each jammer"),
        "noise": Field("noise", (), "noise variance on every subcarrier"),
    }
    variables = {"source_power": Real("Q", low=0), "jam_power": Real("J", "Q", low=0)}
    defaults = {"subcarriers": 1}
    solution_type = PowerProfile
    value_name, value_unit = "secrecy sum rate", "bit/s/Hz"
    _positional = ("g_sd", "g_se", "g_jd", "g_je", "power", "jammer_power")
    _statement_parts = (*Program._statement_parts, "user_rates")

    def _shaped_variables(self) -> dict[str, Real]:
        count = check_count("subcarriers", self.subcarriers, 1)
        return {"source_power": Real("Q", count, low=0), "jam_power": Real("J", "Q", count, low=0)} if count > 1 else {}

    def check(self) -> None:
        for name in ("g_sd", "g_se", "g_jd", "g_je"):
            convert(name, NOT_NEGATIVE, getattr(self, name))

    def user_rates(self, x: Any) -> Tensor:
        """The secrecy rates of one instance."""
        source, jam = (part if self.subcarriers > 1 else part[..., None] for part in (x.source_power, x.jam_power))

        def rate(signal: Tensor, jamming: Tensor) -> Tensor:
            return (signal[:, None] * source / (self.noise + (jamming[..., None] * jam).sum(0))).log1p()

        return (rate(self.g_sd, self.g_jd) - rate(self.g_se, self.g_je[:, None])).relu().sum(1) / math.log(2)

    def objective(self, x: Any) -> Tensor:
        return self.user_rates(x).sum()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {
            "power": at_most(x.source_power.reshape(len(self.power), -1).sum(1), self.power),
            "jammer_power": at_most(x.jam_power.flatten(1).sum(1), self.jammer_power),
        }

    def rates(self, solution: PowerProfile) -> Tensor:
        """Each user's secrecy rate in bit/s/Hz, [..., Q]."""
        return self.over_instances(type(self).user_rates, solution)

    def equilibrium_residual(self, solution: PowerProfile) -> Tensor:
        """The most that one user gains to first order, in bits, by changing its own powers: 0 at a B-QGNE (29)."""
        return self.apply_flat(OFDMAJamming._residual, solution)

    def _residual(self, solution: PowerProfile) -> Tensor:
        gains, x = self.gains(), self.encode(solution)
        shares, slopes = gains.by_subcarrier(x), gains.slopes(x) * (gains.rates(x) >= 0)[..., None]
        jam = shares[..., 1:].sum(2)
        available = torch.nn.functional.pad(jam + (1 - jam.sum(1, True)).relu(), (1, 0), value=1.0)
        return (slopes.amax(2).relu() * available - (slopes * shares).sum(2)).sum(2).amax(1).relu() / math.log(2)

    def _budgets(self) -> Tensor:
        return torch.cat([self.power[..., None], self.jammer_power[:, None].expand(-1, self.sizes["Q"], -1)], 2)

    def gains(self, at_full_power: bool = True) -> Gains:
        scale = (self._budgets() if at_full_power else 1) / self.noise[:, None, None]
        leaked = torch.cat([self.g_se[..., None], self.g_je[:, None].expand_as(self.g_jd.mT)], 2)
        return Gains(torch.cat([self.g_sd[..., None], self.g_jd.mT], 2) * scale, leaked * scale)

    def _powers(self, solution: PowerProfile) -> Tensor:
        """[B, Q, N, 1 + J]."""
        source, jam = (part.real if self.subcarriers > 1 else part.real[..., None] for part in solution)
        return torch.cat([source[..., None], jam.movedim(1, 3)], 3)

    def _profile(self, powers: Tensor) -> PowerProfile:
        return PowerProfile(powers[..., 0].squeeze(2), powers[..., 1:].movedim(3, 1).squeeze(3))

    def encode(self, solution: PowerProfile | None) -> Tensor:
        budgets = self._budgets()[:, :, None]
        if solution is not None:
            return safe_divide(self._powers(solution), budgets).flatten(2)
        return within_budgets(torch.ones_like(budgets).expand(-1, -1, self.subcarriers, -1)).flatten(2)

    def first_point(self, start: PowerProfile | None) -> Tensor:
        """A jammer starts on the users whose destinations it disturbs least."""
        if start is not None:
            return self.encode(start)
        gains = self.gains()
        gentleness = torch.nn.functional.pad(10 / (1 + gains.destination[:, :, None, 1:]).square(), (1, 0), value=1.0)
        return within_budgets(gains.by_subcarrier(self.encode(None)) * gentleness).flatten(2)

    def decode(self, x: Tensor) -> PowerProfile:
        gains, x = self.gains(), x.relu()
        shares = gains.by_subcarrier(x).masked_fill((gains.rates(x) <= 0)[..., None], 0.0)
        return self._profile(shares * self._budgets()[:, :, None])

    def model(self) -> Model:
        start, width = self.encode(None), 1 + self.sizes["J"]
        each = torch.eye(start.shape[2], dtype=start.dtype, device=self.device)
        totals, users = each[:width, :width].repeat(1, self.subcarriers), start.shape[:2]
        offsets = torch.nn.functional.pad(torch.zeros_like(start), (0, 1), value=1.0)
        private = Logs(offsets, torch.cat([each, -totals[:1]]).expand(*users, -1, -1))
        return Model(
            self.gains(), private, totals[1:].expand(*users, -1, -1), torch.ones_like(self.jammer_power), start / 2
        )

    def _from_unconstrained(self, raw: PowerProfile) -> PowerProfile:
        shares = self._powers(raw) * 4
        shares = torch.cat([(shares[..., :1] + 2).sigmoid(), (shares[..., 1:] - 3).sigmoid()], 3)
        return self._profile(shares * self._budgets()[:, :, None])

    def physical_prices(self, prices: Tensor) -> Tensor:
        return safe_divide(prices, self.jammer_power) / math.log(2)


class JammingTask(NamedTuple):
    """The problem stays whole while finished instances leave, so `rows` says which remain."""

    gains: Gains
    rows: Tensor
    problem: OFDMAJamming

    @classmethod
    def of(cls, problem: OFDMAJamming) -> "JammingTask":
        return cls(problem.gains(), torch.arange(len(problem.noise), device=problem.device), problem)

    def remaining(self) -> OFDMAJamming:
        return self.problem[self.rows]
