"""The secure downlink from some of the antennas."""

from typing import Any

from torch import Tensor

from torchsec.modelling import Binary
from torchsec.problems.downlink import Downlink


class AntennaSelection(Downlink):
    """Maximise the secrecy sum rate when only `chains` of the antennas can be switched on.

        channels    h·diag(selected) and h_eve·diag(selected)
        subject to  Σ ‖beams[i]‖² + tr Z ≤ power,  selected[n] ∈ {0, 1},  Σ selected[n] = chains

    Example:
        >>> import torchsec as ts
        >>> problem = AntennaSelection(h=[[1.0, 2.0, 3.0]], h_eve=[[0.0, 0.0, 3.0]], chains=1, power=1.0)
        >>> ts.solve(problem).solution.selected.tolist()
        [0.0, 1.0, 0.0]
    """

    name = "antenna-selection"
    variables = Downlink.variables | {"selected": Binary("Nt", count="chains")}

    def links(self, x: Any) -> tuple[Tensor, Tensor]:
        return self.h * x.selected, self.h_eve * x.selected
