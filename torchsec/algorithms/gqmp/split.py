"""GQMP as a DC split, so that it can be unrolled."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate
from torchsec.algorithms.gqmp.base import MatrixMethod, Task, merit
from torchsec.algorithms.gqmp.successive import GQMP
from torchsec.core.loop import Progress


class GQMPSplit(MatrixMethod, DCA):
    """`GQMP.step` builds the minorant and maximises it, so the surrogate here is only its centre."""

    backend = "native"

    def init(self, data: Task, start: Any) -> Iterate:
        return Iterate.first(self.first_point(data, start), ())

    def linearise(self, data: Task, centre: Tensor, memory: Any) -> Tensor:
        return centre

    def minimise(self, data: Task, surrogate: Tensor, memory: Any) -> tuple[Tensor, Any]:
        method = GQMP(backend=self.backend)
        return method.step(data, method.state_at(data, surrogate), None).z, ()

    def accept(self, data: Task, state: Iterate, surrogate: Tensor, x: Tensor, multipliers: Any) -> Iterate:
        return Iterate.first(x, ())

    def feasible(self, data: Task, x: Tensor) -> Tensor:
        return data.model.shrink(x)

    def utility(self, data: Task, x: Tensor) -> Tensor:
        return -merit(data.model, data.model.functions(x))

    def terminate(self, data: Task, state: Iterate, local: None) -> Progress:
        return Progress(data.reported(data.model.functions(state.x)), torch.full_like(state.residual, torch.nan))

    def output(self, data: Task, state: Iterate) -> Any:
        return data.problem[data.rows].finish(data.model, state.x)
