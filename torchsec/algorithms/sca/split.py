"""Centralised SCA as a DC split, so that it can be accelerated and unrolled."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate
from torchsec.algorithms.sca import steps
from torchsec.algorithms.sca.model import Subproblem
from torchsec.algorithms.sca.solvers import CentralisedSCA, MultiuserProblem, Task
from torchsec.core.loop import Progress


class SCASplit(DCA):
    """Each user keeps its own concave terms. `tol` is on the distance to the best response. Its memory is prices."""

    tol = CentralisedSCA.tol
    backend = "native"
    calls_autograd = True
    can_overshoot = False

    def footprint(self, problem: MultiuserProblem) -> int:
        return CentralisedSCA().footprint(problem)

    def prepare(self, problem: MultiuserProblem) -> Task:
        return Task.of(problem)

    def init(self, data: Task, start: Any) -> Iterate:
        return Iterate.first(data.problem.first_point(start), torch.zeros_like(data.model.limit))

    def linearise(self, data: Task, centre: Tensor, memory: Tensor) -> Subproblem:
        return Subproblem.at(data.model, centre, CentralisedSCA.proximal)

    def reweighted(self, data: Task, surrogate: Subproblem, factor: Tensor) -> Subproblem:
        return surrogate._replace(linear=factor[:, None, None] * surrogate.linear)

    def minimise(self, data: Task, surrogate: Subproblem, memory: Tensor) -> tuple[Tensor, Tensor]:
        return CentralisedSCA(backend=self.backend).respond(surrogate, torch.full_like(memory[:, 0], steps.LEAST_MU))[
            :2
        ]

    def accept(self, data: Task, state: Iterate, surrogate: Subproblem, x: Tensor, multipliers: Tensor) -> Iterate:
        return Iterate(x, multipliers.detach(), (x - surrogate.centre).detach().abs().amax((1, 2)))

    def feasible(self, data: Task, x: Tensor) -> Tensor:
        return x

    def utility(self, data: Task, x: Tensor) -> Tensor:
        return -data.model.objective.value(x)

    def terminate(self, data: Task, state: Iterate, local: None) -> Progress:
        return Progress(data.remaining()._value(self.output(data, state)), state.residual)

    def output(self, data: Task, state: Iterate) -> Any:
        return data.remaining().decode(state.x)

    def details(self, data: Task, state: Iterate) -> dict[str, Tensor]:
        return {"prices": data.remaining().physical_prices(state.memory).detach()}
