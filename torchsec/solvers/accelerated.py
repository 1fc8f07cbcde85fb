"""Each family's DC split, accelerated."""

from typing import Any

from torch import Tensor

from torchsec.algorithms.accelerated import Accelerated
from torchsec.algorithms.dc import solvers as program
from torchsec.algorithms.dca import Iterate
from torchsec.core.tree import select
from torchsec.problems.artificial_noise.dca import NoiseDCA
from torchsec.problems.multiuser.dca import LogSplit
from torchsec.problems.relay.dca import RelayDCA
from torchsec.problems.ris.dca import RisDCA
from torchsec.problems.robust.penalty import PenaltyDCA
from torchsec.problems.wiretap.base import WiretapMethod
from torchsec.problems.wiretap.dca import WiretapDCA
from torchsec.problems.wiretap.min_power import DCAMinPower


class Wiretap(Accelerated, WiretapDCA):
    pass


class MinPower(DCAMinPower):
    """Momentum does not outlast a cut in the power, so a step is several convex steps."""

    def improver(self) -> WiretapMethod:
        return Wiretap(steps=12, backend=self.backend)


class Relay(Accelerated, RelayDCA):
    pass


class Jamming(Accelerated, LogSplit):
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


class Ris(Accelerated, RisDCA):
    pass


class Noise(Accelerated, NoiseDCA):
    pass


class Robust(PenaltyDCA, program.AcceleratedDCA):
    pass
