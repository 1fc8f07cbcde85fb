"""The DC algorithms of Tran's thesis, and the CCCP that it compares with."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import interior_point
from torchsec.convex.layer import BACKENDS
from torchsec.core.errors import check_choice
from torchsec.core.linalg import matvec
from torchsec.core.loop import Verdict
from torchsec.problems.relay.base import (
    NeedsNullSpace,
    RelayProblem,
    RelaySolver,
    decode,
    encode,
    forms_bytes,
    has_null_space,
)
from torchsec.problems.relay.conic_step import minimise_with_layer
from torchsec.problems.relay.multicast import MulticastRelay
from torchsec.problems.relay.network import Network, null_projector
from torchsec.problems.relay.secrecy import AFRelay, CooperativeJamming
from torchsec.problems.relay.starts import one_start
from torchsec.problems.relay.surrogates import Fractions, Majorant, split_curvatures


class _Data(NamedTuple):
    network: Network
    curvatures: Tensor
    solves_null_space_first: bool = False


class _State(NamedTuple):
    x: Tensor
    multipliers: Tensor  # only a first guess for the next step
    residual: Tensor


def _minimise(model: interior_point.Smooth, state: _State) -> interior_point.Point:
    point = interior_point.begin(model, state.x.detach(), 1e-6, state.multipliers)
    return interior_point.minimise(model, point, 1e-11, 80)


class _Successive(RelaySolver):
    """Minimises a convex upper bound of the worst loss, again and again."""

    default_max_steps = 500

    def footprint(self, problem: RelayProblem) -> int:
        return super().footprint(problem) + forms_bytes(problem)

    def _first_state(self, data: _Data, x: Tensor) -> _State:
        functions = data.curvatures.shape[1] + data.network.budgets.fixed.shape[1]
        return _State(x, x.new_full((len(x), functions), 1 / functions), x.new_full((len(x),), 1e9))

    def terminate(self, data: _Data, state: _State, local: None) -> Verdict:
        return Verdict(data.network.bits(state.x), state.residual)

    def output(self, data: _Data, state: _State) -> Any:
        return decode(data.network, state.x)


class RelayDCA(_Successive):
    """DCA with the split ρ/2·‖x‖² − h(x) of each loss.

    As in the thesis, it starts from the solved null-space design where there is one, and otherwise from a matched beam.

    `tol` is on ρ·‖step‖, which measures the gradient. The thesis's test on the step passes early where ρ is large.

    Args:
        backend: `"native"` solves the convex step by a batched interior-point method, and `"cvxpylayers"` as a cone program.
    """

    default_tol = 1e-2
    in_null_space: ClassVar[bool] = False

    def __init__(self, *, backend: str = "native", **options: Any) -> None:
        super().__init__(**options)
        self.backend = check_choice("backend", backend, BACKENDS)

    def prepare(self, problem: RelayProblem) -> _Data:
        network = problem._network()
        if not self.in_null_space:
            return _Data(network, split_curvatures(network, served_only=False), has_null_space(problem))
        network = network.in_null_space()
        if not network.ratios.jamming:
            return _Data(network, split_curvatures(network, served_only=True))
        spared = network.ratios.beams * (torch.arange(problem.sizes["K"] + 1, device=problem.device) > 0)[:, None]
        return _Data(network, split_curvatures(network._replace(ratios=network.ratios._replace(beams=spared)), False))

    def init(self, data: _Data, start: Any) -> _State:
        network = data.network
        if start is not None:
            x = encode(network, start)
            x = x if network.subspace is None else network.budgets.shrink(matvec(network.subspace, x))
        elif self.in_null_space:
            x = one_start(network, self.seed, null_projector(network.to_null))
        elif data.solves_null_space_first:
            point = interior_point.begin(network, one_start(network, self.seed, null_projector(network.to_null)), 1e-2)
            x = interior_point.minimise(network.in_null_space(), point, 1e-10, 60).x
            x = network.budgets.shrink(network.in_standard_phase(x))
        else:
            x = one_start(network, self.seed)
        return self._first_state(data, x)

    def step(self, data: _Data, state: _State, local: None) -> _State:
        network, count = data.network, data.curvatures.shape[1]
        values, slopes, _ = network.expand_losses(state.x, state.x.new_zeros(len(state.x), network.objectives))
        values = values[:, :count] - values.detach().amax(1, keepdim=True)
        model = Majorant(network, state.x, values, slopes[:, :count], data.curvatures)
        multipliers = state.multipliers.detach()
        if self.backend == "cvxpylayers":
            x = minimise_with_layer(model)
        elif count == 1 and network.subspace is None and network.budgets.is_separable:
            x = network.budgets.nearest(state.x - slopes[:, 0] / data.curvatures)
        else:
            point = _minimise(model, state)
            x, multipliers = point.x, point.multipliers
        x = network.budgets.shrink(x)
        move = (x - state.x).detach()
        steepness = data.curvatures.detach().amax(1) * (move * model.curved()).norm(dim=1)
        return _State(x, multipliers, steepness + (move * (1 - model.curved())).norm(dim=1))


class NullSpaceDCA(NeedsNullSpace, RelayDCA):
    """DCA among the weights that no eavesdropper hears, or for jamming, that the destination does not hear.

    Args:
        backend: `"native"` or `"cvxpylayers"`.
    """

    problem_type = (AFRelay, CooperativeJamming)
    in_null_space = True


class CCCP(_Successive):
    """The convex-concave procedure, which linearises each destination's signal power. `tol` is on a step's length."""

    problem_type = MulticastRelay
    default_tol = 1e-4

    def prepare(self, problem: RelayProblem) -> _Data:
        network = problem._network()
        return _Data(network, torch.zeros_like(network.ratios.floor))

    def init(self, data: _Data, start: Any) -> _State:
        network = data.network
        return self._first_state(data, one_start(network, self.seed) if start is None else encode(network, start))

    def step(self, data: _Data, state: _State, local: None) -> _State:
        point = _minimise(Fractions.at(data.network, state.x), state)
        x = data.network.budgets.shrink(point.x)
        return _State(x, point.multipliers, (x - state.x).detach().norm(dim=1))
