"""The secure downlink through a passive surface."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsec.core.errors import InputError, check_choice
from torchsec.core.fields import Field
from torchsec.modelling import Phases
from torchsec.problems.downlink import Downlink

LINKS = {
    "h_ris": Field("channel", ("N", "Nt"), "channel to the surface", passive=True),
    "h_ris_users": Field("channel", ("I", "N"), "channels from the surface to the users"),
    "h_ris_eve": Field("channel", ("K", "N"), "channels from the surface to the eavesdroppers"),
}


class RisDownlink(Downlink):
    """Maximise the users' weighted secrecy rates through a reflecting surface, or their rates without eavesdroppers.

        channels    h + h_ris_users·diag(v)·h_ris,  and alike for the eavesdroppers
        subject to  Σ ‖beams[i]‖² + tr Z ≤ power,  |v[n]| = 1

    `utility` is `"sum"` or `"min"`. `phase_bits` restricts each phase to the multiples of 2π / 2^bits.

    Example:
        >>> import torchsec as ts
        >>> problem = RisDownlink(h=[[1.0]], h_ris=[[1.0]], h_ris_users=[[1j]], power=0.75)
        >>> round(ts.solve(problem).value.item(), 6)
        2.0
    """

    name = "ris-downlink"
    fields = Downlink.fields | LINKS | {"weights": Field("number", ("I",), "each user's weight", signed=False)}
    fields |= {
        "h_eve": replace(fields["h_eve"], optional=True),
        "h_ris_eve": replace(fields["h_ris_eve"], optional=True),
    }
    variables = Downlink.variables | {"reflection": Phases("N", bits="phase_bits")}
    defaults = {"weights": 1.0, "utility": "sum", "phase_bits": None}

    def check(self) -> None:
        check_choice("utility", self.utility, ("sum", "min"))
        if (self.h_eve is None) != (self.h_ris_eve is None):
            raise InputError("h_eve, h_ris_eve: give both or neither. A blocked link is zero")

    def links(self, x: Any) -> tuple[Tensor, Tensor | None]:
        users = self.h + (self.h_ris_users * x.reflection) @ self.h_ris
        return users, None if self.h_eve is None else self.h_eve + (self.h_ris_eve * x.reflection) @ self.h_ris

    def objective(self, x: Any) -> Tensor:
        rates = self.weights * self.margins(x)
        return rates.relu().sum() if self.utility == "sum" else rates.amin().relu()
