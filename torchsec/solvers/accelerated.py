"""Acceleration for the two families that need more than the usual rule."""

from typing import Any

from torch import Tensor

from torchsec.algorithms.accelerated import Extrapolated
from torchsec.algorithms.dc import solvers as program
from torchsec.algorithms.dca import Iterate
from torchsec.core.tree import select
from torchsec.problems.robust.penalty import PenaltyDCA


class BestSecrecyRate(Extrapolated):
    """The split counts a negative rate too, so that jammers can win its user over. The answer is the best iterate."""

    def _kept(self, state: Iterate, incumbent: Tensor) -> Iterate:
        return state._replace(momentum=state.momentum._replace(incumbent=incumbent))

    def init(self, data: Any, start: Any) -> Iterate:
        return self._kept(state := super().init(data, start), state.x)

    def step(self, data: Any, state: Iterate, local: None) -> Iterate:
        after, incumbent = super().step(data, state, local), state.momentum.incumbent
        new, old = (data.model.objective.rates(x.detach()).relu().sum((1, 2)) for x in (after.x, incumbent))
        gains = new >= old - 1e-7
        return self._kept(after._replace(residual=after.residual.where(gains, 1.0)), select(gains, after.x, incumbent))

    def fixed_point_step(self, data: Any, state: Iterate) -> Iterate:
        return self._kept(after := super().fixed_point_step(data, state), after.x)

    def output(self, data: Any, state: Iterate) -> Any:
        return super().output(data, state._replace(x=state.momentum.incumbent))


class Robust(PenaltyDCA, program.AcceleratedDCA):
    """The robust relay's starts and penalty, with the extrapolation of a `DCProgram`."""
