"""The secure downlink through a surface that amplifies."""

from typing import Any

from torch import Tensor

from torchsec.core.fields import Field
from torchsec.modelling import Complex, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.composed.ris_downlink import LINKS
from torchsec.problems.downlink import Downlink, received_power


class ActiveRisDownlink(Downlink):
    """Maximise the secrecy sum rate through an active surface, whose elements add noise and then amplify.

        channels    h + h_ris_users·diag(v)·h_ris,  and alike for the eavesdroppers
        subject to  Σ ‖beams[i]‖² + tr Z ≤ power,  |v[n]|² ≤ max_gain,
                    Σ |v[n]|²·(the power arriving at n + ris_noise) ≤ ris_power

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("active-ris").scenario().sample(2)
        >>> ts.solve(problem).solution.gains.shape
        torch.Size([2, 16])
    """

    name = "active-ris-downlink"
    fields = Downlink.fields | LINKS
    fields |= {
        "ris_power": Field("budget", (), "the most power that the surface may send"),
        "ris_noise": Field("budget", (), "noise variance at each element", swept=False),
        "max_gain": Field("budget", (), "the largest power gain of an element", swept=False),
    }
    variables = Downlink.variables | {"gains": Complex("N")}

    def links(self, x: Any) -> tuple[Tensor, Tensor]:
        return self.h + (self.h_ris_users * x.gains) @ self.h_ris, self.h_eve + (self.h_ris_eve * x.gains) @ self.h_ris

    def noises(self, x: Any) -> tuple[Tensor, Tensor]:
        amplified = self.ris_noise * x.gains.abs().square()
        users, eves = (self.noise + h.abs().square() @ amplified for h in (self.h_ris_users, self.h_ris_eve))
        return users, eves

    def constraints(self, x: Any) -> dict[str, Constraint]:
        gains = x.gains.abs().square()
        return super().constraints(x) | {
            "ris_power": at_most(gains @ (received_power(self.h_ris, x) + self.ris_noise), self.ris_power),
            "max_gain": at_most(gains, self.max_gain),
        }
