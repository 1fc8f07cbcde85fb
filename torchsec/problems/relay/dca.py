"""The DC algorithms of Tran's thesis, and the CCCP that it compares with."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import interior_point
from torchsec.algorithms.dca import DCA, Iterate
from torchsec.core.linalg import matvec
from torchsec.core.loop import Progress
from torchsec.problems.relay.base import (
    NeedsNullSpace,
    RelayMethod,
    RelayProblem,
    RelaySolution,
    decode,
    encode,
    forms_bytes,
    has_null_space,
)
from torchsec.problems.relay.conic_step import minimise_with_layer
from torchsec.problems.relay.network import Network, null_projector
from torchsec.problems.relay.starts import one_start
from torchsec.problems.relay.surrogates import Fractions, Majorant, split_curvatures


class SplitData(NamedTuple):
    network: Network
    curvatures: Tensor
    solves_null_space_first: bool = False


# The last step's answer is near, so the interior-point method starts close to the edge.
_WARM_MU = 1e-6
# The null-space design is solved from a matched beam, which is far from its optimum.
_COLD_MU = 1e-2


def _minimise(model: interior_point.Smooth, centre: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    point = interior_point.minimise(model, interior_point.begin(model, centre.detach(), _WARM_MU, guess), 1e-11, 80)
    return point.x, point.multipliers


class RelaySplit(RelayMethod, DCA):
    """Bounds the worst loss by a convex function. The memory is the multipliers, as a guess for the next step."""

    def footprint(self, problem: RelayProblem) -> int:
        return super().footprint(problem) + forms_bytes(problem)

    def _first_state(self, data: SplitData, x: Tensor) -> Iterate:
        functions = data.curvatures.shape[1] + data.network.budgets.fixed.shape[1]
        return Iterate.first(x, x.new_full((len(x), functions), 1 / functions))

    def feasible(self, data: SplitData, x: Tensor) -> Tensor:
        budgets = data.network.budgets
        x = torch.cat([x[:, :-1], x[:, -1:].clamp(min=1)], 1) if data.network.is_multicast else x
        return budgets.nearest(x) if budgets.is_separable and data.network.subspace is None else budgets.shrink(x)

    def utility(self, data: SplitData, x: Tensor) -> Tensor:
        return -data.network.losses(x).amax(1)

    def terminate(self, data: SplitData, state: Iterate, local: None) -> Progress:
        return Progress(data.network.bits(state.x), state.residual)

    def output(self, data: SplitData, state: Iterate) -> RelaySolution:
        return decode(data.network, state.x)


class RelayDCA(RelaySplit):
    """DCA with the split ρ/2·‖x‖² − h(x) of each loss.

    As in the thesis, it starts from the solved null-space design where there is one, and otherwise from a matched beam.

    `tol` is on ρ·‖step‖, which measures the gradient. The thesis's test on the step passes early where ρ is large.
    """

    tol = 1e-2
    in_null_space: ClassVar[bool] = False
    backend = "native"

    def prepare(self, problem: RelayProblem) -> SplitData:
        network = problem.network()
        if not self.in_null_space:
            return SplitData(network, split_curvatures(network, served_only=False), has_null_space(problem))
        network = network.in_null_space()
        if not network.ratios.jamming:
            return SplitData(network, split_curvatures(network, served_only=True))
        spared = network.ratios.beams * (torch.arange(problem.sizes["K"] + 1, device=problem.device) > 0)[:, None]
        return SplitData(
            network, split_curvatures(network._replace(ratios=network.ratios._replace(beams=spared)), False)
        )

    def init(self, data: SplitData, start: RelaySolution | None) -> Iterate:
        network = data.network
        if start is not None:
            x = encode(network, start)
            x = x if network.subspace is None else network.budgets.shrink(matvec(network.subspace, x))
        elif self.in_null_space:
            x = one_start(network, self.seed, null_projector(network.to_null))
        elif data.solves_null_space_first:
            point = interior_point.begin(
                network, one_start(network, self.seed, null_projector(network.to_null)), _COLD_MU
            )
            x = interior_point.minimise(network.in_null_space(), point, 1e-10, 60).x
            x = network.budgets.shrink(network.in_standard_phase(x))
        else:
            x = one_start(network, self.seed)
        return self._first_state(data, x)

    def linearise(self, data: SplitData, centre: Tensor, memory: Tensor) -> Majorant:
        network, count = data.network, data.curvatures.shape[1]
        values, slopes, _ = network.expand_losses(centre, centre.new_zeros(len(centre), network.objectives))
        values = values[:, :count] - values.detach().amax(1, keepdim=True)
        return Majorant(network, centre, values, slopes[:, :count], data.curvatures)

    def minimise(self, data: SplitData, surrogate: Majorant, memory: Tensor) -> tuple[Tensor, Tensor]:
        network, guess = data.network, memory.detach()
        if self.backend == "cvxpylayers":
            return minimise_with_layer(surrogate), guess
        if surrogate.objectives == 1 and network.subspace is None and network.budgets.is_separable:
            return network.budgets.nearest(surrogate.centre - surrogate.slopes[:, 0] / surrogate.curvatures), guess
        return _minimise(surrogate, surrogate.centre, guess)

    def reweighted(self, data: SplitData, surrogate: Majorant, factor: Tensor) -> Majorant:
        return surrogate._replace(curvatures=surrogate.curvatures / factor[:, None])

    def is_bound(self, data: SplitData, surrogate: Majorant, x: Tensor, multipliers: Tensor) -> Tensor:
        rise = self.utility(data, surrogate.centre) - self.utility(data, x)
        return rise <= surrogate.losses(x).amax(1) + 1e-12

    def accept(self, data: SplitData, state: Iterate, surrogate: Majorant, x: Tensor, multipliers: Tensor) -> Iterate:
        x, curved = data.network.budgets.shrink(x), surrogate.curved()
        move = (x - surrogate.centre).detach()
        steepness = surrogate.curvatures.detach().amax(1) * (move * curved).norm(dim=1)
        return Iterate(x, multipliers, steepness + (move * (1 - curved)).norm(dim=1))


class DFRelayDCA(RelayDCA):
    """The same. The thesis gives its chapter 4 another tolerance."""


class NullSpaceDCA(NeedsNullSpace, RelayDCA):
    """DCA among the weights in the null space of the eavesdroppers' channels, or for jamming, of the destination's."""

    in_null_space = True


class CCCP(RelaySplit):
    """The convex-concave procedure, which linearises each destination's signal power. `tol` is on a step's length."""

    tol = 1e-4

    def prepare(self, problem: RelayProblem) -> SplitData:
        network = problem.network()
        return SplitData(network, torch.zeros_like(network.ratios.floor))

    def init(self, data: SplitData, start: RelaySolution | None) -> Iterate:
        network = data.network
        return self._first_state(data, one_start(network, self.seed) if start is None else encode(network, start))

    def linearise(self, data: SplitData, centre: Tensor, memory: Tensor) -> Fractions:
        return Fractions.at(data.network, centre)

    def minimise(self, data: SplitData, surrogate: Fractions, memory: Tensor) -> tuple[Tensor, Tensor]:
        return _minimise(surrogate, surrogate.centre, memory)

    def accept(self, data: SplitData, state: Iterate, surrogate: Fractions, x: Tensor, multipliers: Tensor) -> Iterate:
        x = data.network.budgets.shrink(x)
        return Iterate(x, multipliers, (x - surrogate.centre).detach().norm(dim=1))
