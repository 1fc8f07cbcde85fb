"""The secure downlink's statement, which the composed systems vary."""

import math
from typing import Any

from torch import Tensor

from torchsec.core.fields import Field
from torchsec.core.linalg import identity
from torchsec.modelling import Complex, Covariance, Program, at_most
from torchsec.modelling.constraints import Constraint

USERS = Field("channel", ("I", "Nt"), "channels to the users")
EAVESDROPPERS = Field("channel", ("K", "Nt"), "channels to the eavesdroppers")
POWER = Field("budget", (), "total transmit power, for signal and artificial noise together")
NOISE = Field("noise", (), "noise variance at every receiver")


def message_rates(h: Tensor, x: Any, noise: Tensor) -> Tensor:
    """At each receiver of h [R, Nt], the rate [R, I] of each message. The others are noise to it."""
    signal = (h @ x.beams.T).abs().square()
    masking = (h @ x.noise_covariance @ h.mH).diagonal().real
    return (signal / (signal @ (1 - identity(signal)) + (masking + noise)[:, None])).log1p() / math.log(2)


def received_power(h: Tensor, x: Any) -> Tensor:
    """Of all that is sent, at each row of h."""
    return (h @ x.beams.T).abs().square().sum(1) + (h @ x.noise_covariance @ h.mH).diagonal().real


def sent_power(x: Any) -> Tensor:
    return x.beams.abs().square().sum() + x.noise_covariance.diagonal().real.sum()


class Downlink(Program):
    """The secrecy sum rate of one-antenna users past one-antenna eavesdroppers, with artificial noise."""

    fields = {"h": USERS, "h_eve": EAVESDROPPERS, "power": POWER, "noise": NOISE}
    variables = {"beams": Complex("I", "Nt"), "noise_covariance": Covariance("Nt")}
    value_name, value_unit = "secrecy sum rate", "bit/s/Hz"
    _statement_parts = (*Program._statement_parts, "links", "noises", "margins")
    axis_names = {
        "I": "number of users",
        "K": "number of eavesdroppers",
        "N": "number of surface elements",
        "Nt": "number of transmit antennas",
    }

    def links(self, x: Any) -> tuple[Tensor, Tensor | None]:
        """To the users and to the eavesdroppers."""
        return self.h, self.h_eve

    def noises(self, x: Any) -> tuple[Tensor, Tensor]:
        return self.noise, self.noise

    def margins(self, x: Any) -> Tensor:
        """Each user's rate less the best eavesdropper's for its message."""
        (users, eves), (user_noise, eve_noise) = self.links(x), self.noises(x)
        rates = message_rates(users, x, user_noise).diagonal()
        return rates if eves is None else rates - message_rates(eves, x, eve_noise).amax(0)

    def objective(self, x: Any) -> Tensor:
        return self.margins(x).relu().sum()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(sent_power(x), self.power)}
