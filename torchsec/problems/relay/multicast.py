"""Multicasting through amplify-and-forward relays, with one beam or an Alamouti pair (Tran, chapter 2)."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import share_of, within_budget
from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, gram, phase_of, safe_divide, safe_sqrt
from torchsec.modelling import Complex, Program, Real, at_most
from torchsec.modelling.constraints import Constraint, given_budgets
from torchsec.problems.relay.budgets import Budgets
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.ratios import Ratios
from torchsec.problems.relay.real_ratios import RealRatios
from torchsec.problems.relay.secrecy import NOISE

# A destination that cannot hear the source directly gets this SNR from it, so that its logarithm is finite.
FAINTEST = 1e-30


class MulticastWeights(NamedTuple):
    """The diagonals of W1 and W2 [..., 2, R], the source's real gain p1 [...], and its weights (p3, p4) [..., 2]."""

    weights: Tensor
    source_gain: Tensor
    direct_weights: Tensor


class MulticastRelay(Program):
    """Maximise the multicast rate ½ log2(1 + the least SNR) through amplify-and-forward relays.

    With f = h_sr, and g and h the channels to one destination from the relays and the source,

        SNR = p1²|h|² / noise + (|p1 Σ g W1 f + p3 h|² + |p1 Σ g W2 f* + p4 h|²) / (noise·(1 + Σ |g|²(|W1|² + |W2|²))).

    Relay r spends (|W1[r]|² + |W2[r]|²)(p1²|f[r]|² + noise), the source 2(p1² + |p3|² + |p4|²), and the network the
    source's power plus twice the relays'.

    Args:
        h_sr: from the source to the relays, [..., R].
        h_sd: from the source to the destinations, [..., M].
        h_rd: from the relays to the destinations, [..., M, R].
        power: the network's budget. Without it, give `source_power` and a budget for the relays.
        source_power: the source's budget.
        relay_sum_power: the relays' total budget.
        relay_power: each relay's budget, a number or [..., R].
        rank: 2 for the Alamouti scheme, or 1 for one beam, where W2, p3 and p4 are zero.
        noise: the noise variance at the relays and the destinations.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("multicast").scenario().sample(2)
        >>> ts.solve(problem).solution.weights.shape
        torch.Size([2, 2, 10])
    """

    name = "multicast-relay"
    fields = {
        "h_sr": Field("channel", ("R",), "channels from the source to the relays"),
        "h_sd": Field("channel", ("M",), "channels from the source to the destinations"),
        "h_rd": Field("channel", ("M", "R"), "channels from the relays to the destinations"),
        "power": Field("budget", (), "the source's power plus twice the relays'", optional=True),
        "source_power": Field("budget", (), "the source's power", optional=True),
        "relay_sum_power": Field("budget", (), "total power of the relays", optional=True),
        "relay_power": Field("budget", ("R",), "power of each relay", optional=True),
        **NOISE,
    }
    variables = {"weights": Complex(2, "R"), "source_gain": Real(), "direct_weights": Complex(2)}
    defaults = {"rank": 2}
    solution_type = MulticastWeights
    value_name, value_unit = "multicast rate", "bit/s/Hz"
    _positional = ("h_sr", "h_sd", "h_rd", "power")
    _statement_parts = (*Program._statement_parts, "snrs", "spent")

    rank: int

    def check(self) -> None:
        if isinstance(self.rank, bool) or not isinstance(self.rank, numbers.Real) or self.rank not in (1, 2):
            raise InputError(f"rank: expected 1 or 2, got {self.rank!r}")
        self.rank = self.option_values["rank"] = int(self.rank)
        has_relay_budget = self.relay_sum_power is not None or self.relay_power is not None
        if self.power is None and (self.source_power is None or not has_relay_budget):
            raise InputError("power: give it, or else source_power with relay_sum_power or relay_power")

    def snrs(self, x: Any) -> Tensor:
        """At each destination."""
        weights, paths = (
            x.weights[: self.rank],
            self.h_rd * torch.stack([self.h_sr, self.h_sr.conj()])[: self.rank, None],
        )
        received = (paths @ (x.source_gain * weights)[..., None])[..., 0]
        if self.rank == 2:
            received = received + x.direct_weights[:, None] * self.h_sd
        forwarded = abs2(self.h_rd) @ weights.abs().square().sum(0)
        return (x.source_gain**2 * abs2(self.h_sd) + received.abs().square().sum(0) / (1 + forwarded)) / self.noise

    def spent(self, x: Any) -> tuple[Tensor, Tensor]:
        """The powers of the source [...] and of each relay [..., R]."""
        received = x.source_gain[..., None] ** 2 * abs2(self.h_sr) + self.noise[..., None]
        source = 2 * (x.source_gain**2 + x.direct_weights.abs().square().sum(-1))
        return source, x.weights.abs().square().sum(-2) * received

    def objective(self, x: Any) -> Tensor:
        return self.snrs(x).amin().log1p() / (2 * math.log(2))

    def constraints(self, x: Any) -> dict[str, Constraint]:
        source, relays = self.spent(x)
        budgets = given_budgets(
            self, power=source + 2 * relays.sum(), source_power=source, relay_sum_power=relays.sum(), relay_power=relays
        )
        second_stream = x.weights[1].abs().square().sum() + x.direct_weights.abs().square().sum()
        return budgets | ({"rank": at_most(second_stream, 0.0)} if self.rank == 1 else {})

    def _worst_case_terms(self, solution: MulticastWeights) -> Tensor:
        return self.per_instance(type(self).snrs, solution).log1p() / (2 * math.log(2))

    def _invariants(self, solution: MulticastWeights) -> tuple[Tensor, ...]:
        """The two streams may be mixed by any unitary matrix."""
        network = self.network()
        return gram(network.budgets.split(self.encode(network, solution))[0]), solution.source_gain

    def _from_unconstrained(self, raw: MulticastWeights) -> MulticastWeights:
        size = self.budget_amplitude()
        return MulticastWeights(raw.weights, size * raw.source_gain.real.exp() / 2, size[:, None] * raw.direct_weights)

    def _project(self, solution: MulticastWeights) -> MulticastWeights:
        """Scales the source to its budget, then the relays to theirs, then both to the network's."""
        if self.held():
            return super()._project(solution)
        weights, gain, direct = solution.weights, solution.source_gain.real, solution.direct_weights
        if self.rank == 1:
            weights, direct = torch.stack([weights[:, 0], 0 * weights[:, 1]], 1), 0 * direct

        def spent() -> tuple[Tensor, Tensor]:
            return self.spent(MulticastWeights(weights, gain, direct))

        if self.source_power is not None:
            source = spent()[0]
            gain, direct = (within_budget(x, source, self.source_power) for x in (gain, direct))
        if self.relay_power is not None:
            weights = within_budget(weights, spent()[1][:, None], self.relay_power[:, None])
        if self.relay_sum_power is not None:
            weights = within_budget(weights, spent()[1].sum(1), self.relay_sum_power)
        if self.power is not None:
            source, relays = spent()
            total = source + 2 * relays.sum(1)
            weights, gain, direct = (within_budget(x, total, self.power) for x in (weights, gain, direct))
        return MulticastWeights(weights, gain, direct)

    def network(self) -> Network:
        """A relay's weight is its amplitude as a share of its largest. At rank 2, a last weight is p3 or p4 over p1."""
        half = None if self.power is None else self.power / 2
        source = _least(half, None if self.source_power is None else self.source_power / 2)
        shared = [
            most[:, None].expand(-1, self.sizes["R"]) for most in (half, self.relay_sum_power) if most is not None
        ]
        relays = _least(*shared, self.relay_power)
        first_hop = self.h_sr.to(torch.complex128) * safe_sqrt(source / self.noise)[:, None]
        gain = safe_sqrt(relays / (self.noise[:, None] * (1 + abs2(first_hop))))
        direct = self.h_sd.to(torch.complex128) * safe_sqrt(source / self.noise)[:, None]

        # W2 meets f* where W1 meets f. Turning its phases makes both streams see the same beams.
        turn = phase_of(first_hop).square()
        scale = torch.stack([gain + 0j, gain * turn], 1)[:, : self.rank]
        beams, noise = self.h_rd * (gain * first_hop)[:, None], abs2(self.h_rd * gain[:, None])
        if self.rank == 2:
            beams, noise = torch.cat([beams, direct[..., None]], 2), torch.nn.functional.pad(noise, (0, 1))
        ratios = Ratios(beams, noise, abs2(direct) + FAINTEST, abs2(direct), jamming=0.0)
        budgets = self._budgets(source, relays, abs2(first_hop) / (1 + abs2(first_hop)))
        real = RealRatios.of(ratios, self.rank, noisy=True)
        return Network(ratios, real, budgets, scale, torch.ones_like(source), safe_sqrt(source))

    def _budgets(self, source: Tensor, relays: Tensor, signal_share: Tensor) -> Budgets:
        """One row for each budget: the share of it that each relay, and the source, takes at its largest power."""
        rows, nothing = [], torch.zeros_like(source)[:, None]
        if self.relay_power is not None:
            rows.append(torch.nn.functional.pad(share_of(relays, self.relay_power).diag_embed(), (0, 1)))
        if self.relay_sum_power is not None:
            rows.append(torch.cat([share_of(relays, self.relay_sum_power[:, None]), nothing], 1)[:, None])
        if self.source_power is not None:
            rows.append(torch.cat([0 * relays, share_of(2 * source, self.source_power)[:, None]], 1)[:, None])
        if self.power is not None:
            spent = 2 * torch.cat([relays, source[:, None]], 1)
            rows.append(safe_divide(spent, self.power[:, None]).where(self.power[:, None] > 0, 1.0)[:, None])
        shares = torch.cat(rows, 1)
        scaled = shares * torch.cat([signal_share, nothing + 1], 1)[:, None]
        width = self.sizes["R"] + (self.rank == 2)
        return Budgets((shares - scaled)[..., :width], self.rank, scaled[..., :width], shares[..., -1])

    @staticmethod
    def decode(network: Network, point: Tensor) -> MulticastWeights:
        assert network.source_gain is not None
        (x, p), relays = network.budgets.split(point), network.scale.shape[2]
        gain, weights = network.source_gain * p.rsqrt(), x[..., :relays] * network.scale
        if x.shape[1] == 2:
            return MulticastWeights(weights, gain, x[..., relays] * gain[:, None])
        return MulticastWeights(torch.cat([weights, torch.zeros_like(weights)], 1), gain, x.new_zeros(len(x), 2))

    @staticmethod
    def encode(network: Network, solution: MulticastWeights) -> Tensor:
        assert network.source_gain is not None
        streams, gain = network.scale.shape[1], solution.source_gain
        x = safe_divide(solution.weights[:, :streams].to(torch.complex128), network.scale)
        if streams == 2:
            x = torch.cat([x, safe_divide(solution.direct_weights, gain[:, None])[..., None]], 2)
        p = safe_divide(network.source_gain, gain).square().where(gain * network.source_gain != 0, 1e3)
        return network.budgets.shrink(network.budgets.join(x, p))


def _least(*budgets: Tensor | None) -> Tensor:
    return torch.stack([budget for budget in budgets if budget is not None]).amin(0)
