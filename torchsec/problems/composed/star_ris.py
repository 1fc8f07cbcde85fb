"""The secure downlink through a surface that both reflects and transmits."""

from typing import Any

from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.modelling import Complex, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.composed.ris_downlink import LINKS
from torchsec.problems.downlink import Downlink


class StarRisDownlink(Downlink):
    """Maximise the secrecy sum rate through a surface that splits each element's energy between its two sides.

        channels    h[i] + h_ris_users[i]·diag(coefficients[side[i]])·h_ris,  and alike for the eavesdroppers
        subject to  Σ ‖beams[i]‖² + tr Z ≤ power,  |coefficients[0, n]|² + |coefficients[1, n]|² ≤ 1

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("star-ris").scenario().sample(2)
        >>> ts.solve(problem).solution.coefficients.shape
        torch.Size([2, 2, 24])
    """

    name = "star-ris-downlink"
    fields = Downlink.fields | LINKS
    fields |= {
        "side": Field("number", ("I",), "each user's side of the surface, 0 or 1"),
        "eve_side": Field("number", ("K",), "each eavesdropper's side"),
    }
    variables = Downlink.variables | {"coefficients": Complex(2, "N")}

    def check(self) -> None:
        for name in ("side", "eve_side"):
            if ((sides := getattr(self, name)) * (1 - sides)).any():
                raise InputError(f"{name}: each entry must be 0 or 1")

    def links(self, x: Any) -> tuple[Tensor, Tensor]:
        def through(h: Tensor, side: Tensor) -> Tensor:
            return (h * x.coefficients[1].where(side[:, None] > 0, x.coefficients[0])) @ self.h_ris

        return self.h + through(self.h_ris_users, self.side), self.h_eve + through(self.h_ris_eve, self.eve_side)

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return super().constraints(x) | {"energy": at_most(x.coefficients.abs().square().sum(0), 1.0)}
