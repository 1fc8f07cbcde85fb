"""Relays and friendly jammers that guard one destination against several eavesdroppers (Tran, chapters 4 and 5)."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import largest_trace, normalise_budgets
from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.core.linalg import EPS, abs2, safe_divide, safe_sqrt
from torchsec.modelling import Complex, Program
from torchsec.modelling.constraints import Constraint, given_budgets
from torchsec.problems.relay.budgets import Budgets
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.ratios import Ratios, pack
from torchsec.problems.relay.real_ratios import RealRatios


class Weights(NamedTuple):
    """The relays' complex weights w, of shape [..., M]. Relay m sends the power |w[m]|²."""

    weights: Tensor


_SECOND_HOP = {
    "h_rd": Field("channel", ("M",), "channels from the relays to the destination"),
    "h_re": Field("channel", ("K", "M"), "channels from the relays to the eavesdroppers"),
}
_SOURCE_POWER = {"source_power": Field("budget", (), "the source's transmit power", swept=False)}
_RELAY_BUDGETS = {
    "power": Field("budget", (), "total power of the relays", optional=True),
    "relay_power": Field("budget", ("M",), "power of each relay", optional=True),
}
NOISE = {"noise": Field("noise", (), "noise variance at every receiver")}


class SecrecyRelay(Program):
    variables = {"weights": Complex("M")}
    solution_type = Weights
    value_name, value_unit = "secrecy rate", "bit/s/Hz"
    _statement_parts = (*Program._statement_parts, "snrs", "margins")
    _forwards_noise = False

    relay_power: Tensor | None = None

    def check(self) -> None:
        if self.power is None and self.relay_power is None:
            raise InputError("power: no budget was given; give power, relay_power or both")

    @abstractmethod
    def snrs(self, x: Any) -> Tensor:
        """At the destination, and then at each eavesdropper."""

    def margins(self, x: Any) -> Tensor:
        """The destination's rate less each eavesdropper's."""
        rates = self.snrs(x).log1p()
        return (rates[0] - rates[1:]) / math.log(2)

    def objective(self, x: Any) -> Tensor:
        return self.margins(x).amin()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        sent = x.weights.abs().square()
        return given_budgets(self, power=sent.sum(), relay_power=sent)

    def _worst_case_terms(self, solution: Weights) -> Tensor:
        return self.per_instance(type(self).margins, solution)

    @abstractmethod
    def _ratios(self, links: Tensor) -> Ratios:
        """The receivers' rates, given their channels from the relays over the noise's amplitude [B, 1 + K, M]."""

    def _links(self) -> Tensor:
        links = torch.cat([self.h_rd[..., None, :], self.h_re], -2).to(torch.complex128)
        return links * self.noise.rsqrt()[..., None, None]

    def network(self) -> Network:
        most, rows = normalise_budgets(self.power, self.relay_power, self.sizes["M"])
        scale = safe_sqrt(most)[:, None]
        ratios = self._ratios(self._links() * scale)
        peak_snr = (largest_trace(rows)[:, None] * abs2(ratios.beams).sum(2)).clamp(max=1)
        unit = (peak_snr * (ratios.floor - 1).clamp(max=1)).amax(1) if ratios.jamming else peak_snr[:, 0]
        return Network(
            ratios, RealRatios.of(ratios, 1, self._forwards_noise), Budgets(rows), scale, unit.detach().clamp(min=1e-6)
        )

    @staticmethod
    def decode(network: Network, point: Tensor) -> Weights:
        """The physical weights, or silence where the secrecy rate would not be positive."""
        useless = network.losses(point.detach()).amax(1) * network.unit >= -64 * EPS
        weights = (network.budgets.split(point)[0] * network.scale)[:, 0]
        return Weights(weights if network.ratios.jamming else weights.masked_fill(useless[:, None], 0.0))

    @staticmethod
    def encode(network: Network, solution: Weights) -> Tensor:
        return pack(safe_divide(solution.weights[:, None].to(torch.complex128), network.scale))


class AFRelay(SecrecyRelay):
    """Maximise the secrecy rate through amplify-and-forward relays.

    Relay m scales what it hears by g[m] = w[m] / sqrt(source_power·|h_sr[m]|² + noise). A receiver with channel h gets

        SNR = source_power·|Σ h[m] g[m] h_sr[m]|² / (noise·(1 + Σ |h[m] g[m]|²)),

    and the value is log2(1 + the destination's SNR) − log2(1 + the best eavesdropper's SNR).

    Args:
        h_sr: from the source to the relays, [..., M].
        h_rd: from the relays to the destination, [..., M].
        h_re: from the relays to the eavesdroppers, [..., K, M].
        source_power: a number or [...].
        power: the relays' total budget, a number or [...].
        relay_power: each relay's budget, a number or [..., M]. Give either budget, or both.
        noise: the noise variance at the relays and all receivers.

    Example:
        >>> import torchsec as ts
        >>> problem = AFRelay(h_sr=[1.0], h_rd=[1.0], h_re=[[0.0]], source_power=3.0, power=2.0)
        >>> round(ts.solve(problem).value.item(), 3)
        1.0
    """

    name = "af-relay"
    _forwards_noise = True
    fields = {
        "h_sr": Field("channel", ("M",), "channels from the source to the relays"),
        **_SECOND_HOP,
        **_SOURCE_POWER,
        **_RELAY_BUDGETS,
        **NOISE,
    }
    _positional = ("h_sr", "h_rd", "h_re", "source_power", "power")

    def snrs(self, x: Any) -> Tensor:
        first_hop = self.h_sr * safe_sqrt(self.source_power / self.noise)
        links = self._links() * (1 + abs2(first_hop)).rsqrt()
        return ((links * first_hop) @ x.weights).abs().square() / (1 + abs2(links) @ x.weights.abs().square())

    def _ratios(self, links: Tensor) -> Ratios:
        first_hop = (self.h_sr * safe_sqrt(self.source_power / self.noise)[:, None])[:, None]
        links, ones = links * (1 + abs2(first_hop)).rsqrt(), torch.ones_like(links[..., 0].real)
        return Ratios(links * first_hop, abs2(links), ones, ones, jamming=0.0)


class DFRelay(SecrecyRelay):
    """Maximise the secrecy rate from decode-and-forward relays that all know the message.

    A receiver with channel h gets SNR = |Σ h[m] w[m]|² / noise, and the value is
    log2(1 + the destination's SNR) − log2(1 + the best eavesdropper's SNR).

    Args:
        h_rd: from the relays to the destination, [..., M].
        h_re: from the relays to the eavesdroppers, [..., K, M].
        power: the relays' total budget, a number or [...].
        relay_power: each relay's budget, a number or [..., M]. Give either budget, or both.
        noise: the noise variance at all receivers.

    Example:
        >>> import torchsec as ts
        >>> problem = DFRelay(h_rd=[1.0, 0.0], h_re=[[0.0, 1.0]], power=3.0)
        >>> round(ts.solve(problem).value.item(), 3)
        2.0
    """

    name = "df-relay"
    fields = {**_SECOND_HOP, **_RELAY_BUDGETS, **NOISE}
    _positional = ("h_rd", "h_re", "power")

    def snrs(self, x: Any) -> Tensor:
        return (self._links() @ x.weights).abs().square()

    def _ratios(self, links: Tensor) -> Ratios:
        ones = torch.ones_like(links[..., 0].real)
        return Ratios(links, torch.zeros_like(links.real), ones, ones, jamming=0.0)


class CooperativeJamming(SecrecyRelay):
    """Maximise the secrecy rate of a direct link while helpers beam one jamming signal.

    A receiver with channel g from the source and h from the helpers gets
    SNR = source_power·|g|² / (noise + |Σ h[m] w[m]|²). The value is
    log2(1 + the destination's SNR) − log2(1 + the best eavesdropper's SNR), or 0 if that is negative.

    Args:
        h_sd: from the source to the destination, [...].
        h_se: from the source to the eavesdroppers, [..., K].
        h_rd: from the helpers to the destination, [..., M].
        h_re: from the helpers to the eavesdroppers, [..., K, M].
        source_power: a number or [...].
        power: the helpers' total budget, a number or [...].
        relay_power: each helper's budget, a number or [..., M]. Give either budget, or both.
        noise: the noise variance at all receivers.

    Example:
        >>> import torchsec as ts
        >>> problem = CooperativeJamming(h_sd=1.0, h_se=[1.0], h_rd=[0.0], h_re=[[1.0]], source_power=3.0, power=2.0)
        >>> round(ts.solve(problem).value.item(), 3)
        1.0
    """

    name = "cooperative-jamming"
    fields = {
        "h_sd": Field("channel", (), "channel from the source to the destination"),
        "h_se": Field("channel", ("K",), "channels from the source to the eavesdroppers"),
        **_SECOND_HOP,
        **_SOURCE_POWER,
        **_RELAY_BUDGETS,
        **NOISE,
    }
    _positional = ("h_sd", "h_se", "h_rd", "h_re", "source_power", "power")

    def snrs(self, x: Any) -> Tensor:
        unjammed = abs2(torch.cat([self.h_sd[None], self.h_se])) * (self.source_power / self.noise)
        return unjammed / (1 + (self._links() @ x.weights).abs().square())

    def objective(self, x: Any) -> Tensor:
        # The weights cannot silence the source, as they do in the other problems, so the value itself stops at zero.
        return super().objective(x).relu()

    def _ratios(self, links: Tensor) -> Ratios:
        snr = abs2(torch.cat([self.h_sd[:, None], self.h_se], 1)) * (self.source_power / self.noise)[:, None]
        return Ratios(links, torch.zeros_like(links.real), 1 + snr, torch.ones_like(snr), jamming=1.0)
