"""The secure downlink's bits for each joule."""

from typing import Any

from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.modelling import at_least
from torchsec.modelling.constraints import Constraint
from torchsec.problems.downlink import Downlink, sent_power


class SecrecyEfficiency(Downlink):
    """Maximise the secrecy sum rate over the power that the transmitter consumes.

        maximise    Σ secrecy rates / (tr R / amplifier_efficiency + circuit_power)
        subject to  tr R ≤ power,  each secrecy rate ≥ min_rate if that is given

    Example:
        >>> import torchsec as ts
        >>> problem = SecrecyEfficiency(h=[[1.0]], h_eve=[[0.0]], power=1, circuit_power=1, amplifier_efficiency=1)
        >>> round(ts.solve(problem).value.item(), 6)
        0.5
    """

    name = "secrecy-efficiency"
    _is_isotropic = True
    fields = Downlink.fields | {
        "circuit_power": Field("budget", (), "the power that is consumed whatever is sent", swept=False),
        "amplifier_efficiency": Field("number", (), "the share of the amplifier's power that is sent", signed=False),
        "min_rate": Field(
            "target", ("I",), "each user's least secrecy rate", optional=True, swept=False, decibels=False
        ),
    }
    value_name, value_unit = "secrecy energy efficiency", "bit/J/Hz"

    def check(self) -> None:
        if not ((self.amplifier_efficiency > 0) & (self.amplifier_efficiency <= 1)).all():
            raise InputError("amplifier_efficiency: must be above 0 and at most 1")

    def objective(self, x: Any) -> Tensor:
        return super().objective(x) / (sent_power(x) / self.amplifier_efficiency + self.circuit_power)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        floors = {} if self.min_rate is None else {"min_rate": at_least(self.margins(x).relu(), self.min_rate)}
        return super().constraints(x) | floors
