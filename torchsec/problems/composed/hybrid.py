"""The secure downlink with few radio chains behind phase shifters."""

from typing import Any

from torch import Tensor

from torchsec.modelling import Complex, Covariance, Phases, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.downlink import Downlink, received_power


class HybridDownlink(Downlink):
    """Maximise the secrecy sum rate with `chains` radio chains, which reach the antennas through phase shifters A.

        channels    h·A and h_eve·A
        subject to  tr(A·R·Aᴴ) ≤ power,  |A[n, c]| = 1
        where       R = Σ beams[i]·beams[i]ᴴ + Z

    Example:
        >>> import torchsec as ts
        >>> problem = HybridDownlink(h=[[1.0, 1j]], h_eve=[[0.0, 0.0]], chains=1, power=1.5)
        >>> round(ts.solve(problem).value.item(), 6)
        2.0
    """

    name = "hybrid-downlink"
    variables = {
        "beams": Complex("I", "chains"),
        "noise_covariance": Covariance("chains"),
        "analog": Phases("Nt", "chains"),
    }

    def links(self, x: Any) -> tuple[Tensor, Tensor]:
        return self.h @ x.analog, self.h_eve @ x.analog

    def constraints(self, x: Any) -> dict[str, Constraint]:
        return {"power": at_most(received_power(x.analog, x).sum(), self.power)}
