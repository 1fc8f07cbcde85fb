"""The secure downlink's least power."""

from typing import Any

from torch import Tensor

from torchsec.core.fields import Field
from torchsec.modelling import at_least, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.downlink import EAVESDROPPERS, NOISE, USERS, Downlink, message_rates, sent_power


class DownlinkMinPower(Downlink):
    """Minimise the power that gives each user its rate, and no eavesdropper more than some rate of any message.

        minimise    Σ ‖beams[i]‖² + tr Z
        subject to  user i's rate ≥ rate[i],  each eavesdropper's rate for each message ≤ leakage

    Example:
        >>> import torchsec as ts
        >>> round(ts.solve(DownlinkMinPower(h=[[1.0, 0.0]], h_eve=[[0.0, 1.0]], rate=2.0, leakage=0.1)).value.item(), 6)
        3.0
    """

    name = "downlink-min-power"
    _is_isotropic = True
    fields = {
        "h": USERS,
        "h_eve": EAVESDROPPERS,
        "rate": Field("target", ("I",), "each user's least rate", decibels=False),
        "leakage": Field(
            "target", (), "the most that an eavesdropper may get of a message", swept=False, decibels=False
        ),
        "noise": NOISE,
    }
    minimise = True
    value_name, value_unit = "power", ""

    def objective(self, x: Any) -> Tensor:
        return sent_power(x)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {
            "rate": at_least(message_rates(self.h, x, self.noise).diagonal(), self.rate),
            "leakage": at_most(message_rates(self.h_eve, x, self.noise), self.leakage),
        }
