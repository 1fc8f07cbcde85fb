"""The MIMO wiretap channel with a reconfigurable reflecting surface."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.covariance_cone import cone_violation, into_cone, rounded_covariance
from torchsec.convex.diagonal_budgets import excess, overspend, within_budget
from torchsec.core.errors import InputError, check_count
from torchsec.core.fields import Field
from torchsec.core.linalg import outer, safe_divide, safe_sqrt, trace
from torchsec.core.problem import Problem, with_precision
from torchsec.problems.ris.surface import Surface, on_levels
from torchsec.problems.wiretap.base import transmit
from torchsec.problems.wiretap.link import rate_in_nats

_MOST_BITS = 16


class RisDesign(NamedTuple):
    """The transmit `covariance` Q [..., Nt, Nt], and the surface's `reflection` v [..., N]."""

    covariance: Tensor
    reflection: Tensor


class RisWiretap(Problem[RisDesign]):
    """Maximise the secrecy rate of a MIMO wiretap channel with a reflecting surface.

        maximise    log2 det(I + Hb Q Hbᴴ / noise) − log2 det(I + He Q Heᴴ / noise)
        subject to  Q ⪰ 0,  tr Q ≤ power,  |v[n]| = 1
        where       Hb = h_bob + h_ris_bob·diag(v)·h_ris,  He = h_eve + h_ris_eve·diag(v)·h_ris

    A reflection that is zero throughout stands for no surface, and counts as feasible. Only `no-ris` returns one.

    Args:
        h_bob, h_eve: the direct channels, [..., Nb, Nt] and [..., Ne, Nt]. A blocked one is zero.
        h_ris: the channel to the surface, [..., N, Nt].
        h_ris_bob, h_ris_eve: the channels from the surface, [..., Nb, N] and [..., Ne, N].
        power: the total budget, a number or [...].
        noise: the noise variance, a number or [...].
        phase_bits: restricts each phase to the 2^bits multiples of 2π / 2^bits.

    Example:
        >>> problem = RisWiretap([[1.0]], [[1.0]], h_ris=[[1.0]], h_ris_bob=[[1.0]], h_ris_eve=[[-1.0]], power=0.75)
        >>> round(problem.value(([[0.75]], [1.0])).item(), 6)
        2.0
    """

    name = "ris-wiretap"
    fields = {
        "h_bob": Field("channel", ("Nb", "Nt"), "direct channel to the receiver"),
        "h_eve": Field("channel", ("Ne", "Nt"), "direct channel to the eavesdropper"),
        "h_ris": Field("channel", ("N", "Nt"), "channel to the surface", passive=True),
        "h_ris_bob": Field("channel", ("Nb", "N"), "channel from the surface to the receiver"),
        "h_ris_eve": Field("channel", ("Ne", "N"), "channel from the surface to the eavesdropper"),
        "power": Field("budget", (), "total transmit power"),
        "noise": Field("noise", (), "noise variance at every receive antenna"),
    }
    solution_type = RisDesign
    solution_axes = {"covariance": ("Nt", "Nt"), "reflection": ("N",)}
    axis_names = {"N": "number of surface elements", "Nt": "number of transmit antennas"}
    h_bob: Tensor
    h_eve: Tensor
    h_ris: Tensor
    h_ris_bob: Tensor
    h_ris_eve: Tensor
    power: Tensor
    noise: Tensor
    phase_bits: int | None

    def __init__(
        self,
        h_bob: Any,
        h_eve: Any,
        h_ris: Any,
        h_ris_bob: Any,
        h_ris_eve: Any,
        power: Any,
        *,
        noise: Any = 1.0,
        phase_bits: int | None = None,
    ) -> None:
        if phase_bits is not None and check_count("phase_bits", phase_bits, 1) > _MOST_BITS:
            raise InputError(f"phase_bits: must be at most {_MOST_BITS}, got {phase_bits}; leave it out for any phase")
        channels = {"h_bob": h_bob, "h_eve": h_eve, "h_ris": h_ris, "h_ris_bob": h_ris_bob, "h_ris_eve": h_ris_eve}
        super().__init__(channels | {"power": power, "noise": noise}, phase_bits=phase_bits)

    @property
    def levels(self) -> int:
        """How many phases an element can take, or 0 for any."""
        return 0 if self.phase_bits is None else 2**self.phase_bits

    def surface(self, at_full_power: bool = True) -> Surface:
        gain = safe_sqrt((self.power if at_full_power else 1) / self.noise)[:, None, None]
        pairs = (self.h_bob, self.h_eve), (self.h_ris_bob, self.h_ris_eve)
        direct, reflected = (torch.cat(pair, 1).to(torch.complex128) * gain for pair in pairs)
        return Surface(direct, reflected, self.h_ris.to(torch.complex128), self.sizes["Nb"], self.levels)

    def encode(self, solution: RisDesign) -> tuple[Tensor, Tensor]:
        """The covariance at a budget of 1, and the reflection of a surface that is switched on."""
        covariance, reflection = (part.to(torch.complex128) for part in solution)
        return safe_divide(covariance, self.power[:, None, None]), on_levels(reflection, self.levels)

    def decode(self, covariance: Tensor, reflection: Tensor) -> RisDesign:
        """The reverse. Silence takes the place of a covariance whose rate is not positive."""
        sent = transmit(self.surface().link(reflection), covariance).covariance
        return RisDesign(sent * self.power[:, None, None], reflection)

    def _value(self, solution: RisDesign) -> Tensor:
        surface = self.surface(at_full_power=False)
        bob, eve = surface.sides(surface.channel(solution.reflection))
        return rate_in_nats(bob, eve, solution.covariance.to(bob.dtype)) / math.log(2)

    def _constraints(self, solution: RisDesign) -> Tensor:
        return excess((trace(solution.covariance), self.power))

    def _allowed(self, reflection: Tensor) -> Tensor:
        return on_levels(reflection + 0j, self.levels) * reflection.any(1, keepdim=True)

    def _violation(self, solution: RisDesign) -> Tensor:
        covariance, reflection = solution
        worst = cone_violation(covariance).maximum(overspend(trace(covariance), self.power))
        return worst.maximum((reflection - self._allowed(reflection)).abs().amax(1))

    def _project(self, solution: RisDesign) -> RisDesign:
        covariance = into_cone(solution.covariance)
        covariance = within_budget(covariance, trace(covariance), self.power, is_power=True)
        return RisDesign(covariance, self._allowed(solution.reflection))

    def _rounded(self, solution: RisDesign, dtype: torch.dtype) -> RisDesign:
        return RisDesign(rounded_covariance(solution.covariance, dtype), with_precision(solution.reflection, dtype))

    def _from_unconstrained(self, raw: RisDesign) -> RisDesign:
        return RisDesign(outer(raw.covariance) * self.power[:, None, None], raw.reflection)
