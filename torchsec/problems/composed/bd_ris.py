"""The secure downlink through a beyond-diagonal surface."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError, check_count
from torchsec.modelling import Unitary
from torchsec.modelling.variable import Variable
from torchsec.problems.composed.ris_downlink import RisDownlink
from torchsec.problems.downlink import Downlink


class BeyondDiagonalDownlink(RisDownlink):
    """As `RisDownlink`, through a surface whose elements are connected in groups of `group_size`.

        channels    h + h_ris_users·Θ·h_ris,  and alike for the eavesdroppers
        subject to  Σ ‖beams[i]‖² + tr Z ≤ power,  Θ = diag(scattering[0], scattering[1], ...),  each block unitary

    By default one group holds all elements, which is fully connected. `group_size=1` is the usual diagonal surface.
    Each block is also symmetric, unless `reciprocal=False`. See Shen, Clerckx and Murch, "Modeling and architecture
    design of reconfigurable intelligent surfaces using scattering parameter network analysis".

    Example:
        >>> import torchsec as ts
        >>> problem = BeyondDiagonalDownlink(h=[[0.0]], h_ris=[[1.0], [0.0]], h_ris_users=[[0.0, 1.0]], power=3.0)
        >>> round(ts.solve(problem).value.item(), 6)
        2.0
    """

    name = "bd-ris-downlink"
    variables = Downlink.variables | {"scattering": Unitary(1, "N", symmetric=True)}
    defaults = {"weights": 1.0, "utility": "sum", "group_size": None, "reciprocal": True}

    def _shaped_variables(self) -> Mapping[str, Variable]:
        if self.group_size is None:
            return {"scattering": Unitary(1, "N", symmetric=self.reciprocal)}
        groups, left = divmod(self.sizes["N"], check_count("group_size", self.group_size, 1))
        if left:
            raise InputError(f"group_size: must divide the {self.sizes['N']} elements, got {self.group_size}")
        return {"scattering": Unitary(groups, self.group_size, symmetric=self.reciprocal)}

    def links(self, x: Any) -> tuple[Tensor, Tensor | None]:
        groups, users = len(x.scattering), len(self.h)
        onward = self.h_ris_users if self.h_eve is None else torch.cat([self.h_ris_users, self.h_ris_eve])
        paths = onward.unflatten(1, (groups, -1)).transpose(0, 1) @ x.scattering @ self.h_ris.unflatten(0, (groups, -1))
        through = paths.sum(0)
        return self.h + through[:users], None if self.h_eve is None else self.h_eve + through[users:]
