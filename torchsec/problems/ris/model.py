"""The MIMO wiretap channel with a reconfigurable reflecting surface."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.linalg import safe_divide, safe_sqrt, trace
from torchsec.information.gaussian import log_det_rate
from torchsec.modelling import Covariance, Phases, Program, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.ris.surface import Surface, on_levels
from torchsec.problems.wiretap.base import transmit


class RisDesign(NamedTuple):
    """The transmit `covariance` Q [..., Nt, Nt], and the surface's `reflection` v [..., N]."""

    covariance: Tensor
    reflection: Tensor


class RisWiretap(Program):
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
    _is_isotropic = True
    fields = {
        "h_bob": Field("channel", ("Nb", "Nt"), "direct channel to the receiver"),
        "h_eve": Field("channel", ("Ne", "Nt"), "direct channel to the eavesdropper"),
        "h_ris": Field("channel", ("N", "Nt"), "channel to the surface", passive=True),
        "h_ris_bob": Field("channel", ("Nb", "N"), "channel from the surface to the receiver"),
        "h_ris_eve": Field("channel", ("Ne", "N"), "channel from the surface to the eavesdropper"),
        "power": Field("budget", (), "total transmit power"),
        "noise": Field("noise", (), "noise variance at every receive antenna"),
    }
    variables = {"covariance": Covariance("Nt"), "reflection": Phases("N", bits="phase_bits")}
    defaults = {"phase_bits": None}
    solution_type = RisDesign
    value_name, value_unit = "secrecy rate", "bit/s/Hz"
    axis_names = {"N": "number of surface elements", "Nt": "number of transmit antennas"}
    _positional = ("h_bob", "h_eve", "h_ris", "h_ris_bob", "h_ris_eve", "power")

    def objective(self, x: Any) -> Tensor:
        def rate(direct: Tensor, reflected: Tensor) -> Tensor:
            h = direct * self.noise.rsqrt() + reflected @ (x.reflection[:, None] * (self.h_ris * self.noise.rsqrt()))
            return log_det_rate(h @ x.covariance @ h.mH)

        return (rate(self.h_bob, self.h_ris_bob) - rate(self.h_eve, self.h_ris_eve)) / math.log(2)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(trace(x.covariance), self.power)}

    def sufficient_ranks(self) -> dict[str, int]:
        return {"covariance": self.sizes["Nb"]}

    def _patience(self) -> float | None:
        """Several streams can be steered past the eavesdropper in many ways."""
        return 4.0 if min(self.sizes["Nb"], self.sizes["Nt"]) > 1 else None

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

    def _violation(self, solution: RisDesign) -> Tensor:
        is_on = solution.reflection.any(1, keepdim=True) | ("reflection" in self.held())
        return super()._violation(solution._replace(reflection=solution.reflection.where(is_on, 1.0)))

    def _project(self, solution: RisDesign) -> RisDesign:
        is_on = solution.reflection.any(1, keepdim=True) | ("reflection" in self.held())
        inside = super()._project(solution)
        return inside._replace(reflection=inside.reflection * is_on)
