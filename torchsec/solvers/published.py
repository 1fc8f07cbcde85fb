"""The papers' own starts, steps and stops, for the methods where ours differ. `docs/papers.md` lists what remains."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.dc import solvers as program
from torchsec.algorithms.dca import Iterate
from torchsec.algorithms.gqmp import gradient, successive
from torchsec.algorithms.gqmp.base import MatrixMethod, random_points
from torchsec.algorithms.multistart import draw
from torchsec.algorithms.sca import solvers as sca
from torchsec.convex.diagonal_budgets import shrink
from torchsec.core.linalg import abs2, identity, matvec
from torchsec.core.loop import Progress
from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.core.tree import detach
from torchsec.problems.multiuser import dca as jamming
from torchsec.problems.multiuser.ofdma import OFDMAJamming
from torchsec.problems.relay import dca as relay
from torchsec.problems.relay.base import RelayProblem, has_null_space
from torchsec.problems.relay.starts import first_p
from torchsec.problems.robust import penalty as robust
from torchsec.problems.wiretap import barrier, min_power
from torchsec.problems.wiretap.base import WiretapMethod
from torchsec.problems.wiretap.dca import WiretapDCA
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.model import Covariance
from torchsec.solvers.base import Iterative, flag, option, with_options


def _length(parts: Any) -> Tensor:
    return torch.stack([abs2(part).reshape(len(part), -1).sum(1) for part in parts]).sum(0).sqrt()


def _isotropic(link: Link) -> Covariance:
    return Covariance(link.to_physical(shrink(link.weights, identity(link.bob).expand(len(link.bob), -1, -1))))


class _WiretapDCA(WiretapDCA):
    """The textbook scheme: an isotropic start, and a stop on the rate's change."""

    def init(self, data: Link, start: Covariance | None) -> Iterate:
        return super().init(data, start or _isotropic(data))

    def accept(self, data: Link, state: Iterate, surrogate: Tensor, x: Tensor, multipliers: Tensor) -> Iterate:
        return Iterate(x, multipliers, (self.utility(data, x) - self.utility(data, state.x)).abs().detach())

    def terminate(self, data: Link, state: Iterate, local: None) -> Progress:
        return super().terminate(data, state, local)._replace(error=state.residual)


class _Barrier(barrier.Barrier):
    """Starts at (32), just inside the budget, returns the saddle point's R, and stops by the bound (53) at a centre."""

    def init(self, data: Link, start: Covariance | None) -> Any:
        return super().init(data, start or _isotropic(data))

    def covariance(self, data: Link, state: Any) -> Tensor:
        return self.saddle_point(data, state)[0]

    def terminate(self, data: Link, state: Any, local: None) -> Progress:
        size = max(data.bob.shape[2], data.bob.shape[1] + data.eve.shape[1])
        return (
            super()
            .terminate(data, state, local)
            ._replace(error=(size / state.path.t).where(state.path.centred > 0, 1e9))
        )


class _BarrierMinPower(min_power.BarrierMinPower):
    def improver(self) -> WiretapMethod:
        return _Barrier(**vars(super().improver()))


class _Thesis(relay.RelaySplit):
    """A random start, and a stop once either the weights or the objective change by a share `tol`."""

    tol = 1e-4

    def init(self, data: relay.SplitData, start: Any) -> Iterate:
        if start is not None:
            return super().init(data, start)
        network, budgets = data.network, data.network.budgets
        drawn = draw(self.seed, network.ratios.beams, budgets.streams, budgets.fixed.shape[2])
        x = budgets.join(1e3 * drawn.expand(len(network.unit), -1, -1), first_p(network))
        return self._first_state(data, budgets.shrink(x if network.subspace is None else matvec(network.subspace, x)))

    def accept(self, data: relay.SplitData, state: Iterate, surrogate: Any, x: Tensor, multipliers: Tensor) -> Iterate:
        after, network = super().accept(data, state, surrogate, x, multipliers), data.network
        with torch.no_grad():
            old, new = (network.budgets.split(point)[0] for point in (state.x, after.x))
            old, new = (point[..., : network.scale.shape[2]] * network.scale for point in (old, new))
            before, reached = (self.utility(data, point) * network.unit for point in (state.x, after.x))
            change = (_length([new - old]) / (1 + _length([old]))).minimum(
                (reached - before).abs() / (1 + before.abs())
            )
        return after._replace(residual=change)


class _RelayDCA(_Thesis, relay.RelayDCA):
    def run(self, problem: RelayProblem, start: Any) -> Any:
        if start is None and has_null_space(problem):
            first = published(relay.NullSpaceDCA)(**vars(self) | {"steps": None, "history": False})
            start = first.run(problem, None).solution
        return super().run(problem, start)


class _DFRelayDCA(_RelayDCA):
    tol = 1e-5


class _FixedRho(jamming.ProjectedDCA):
    """Zero powers at first, the ρ of Proposition 3.1, and a stop on the relative change of the powers or the rate."""

    tol = 1e-5

    def init(self, data: Any, start: Any) -> Iterate:
        state, gain = super().init(data, start), torch.cat(data.gains, 2).amax((1, 2)).clamp(min=1e-6)
        jammers = data.problem.sizes["J"]
        memory = state.memory._replace(length=1 / (2 * gain.square() * math.sqrt(1 + 2 * jammers + 4 * jammers**2)))
        return Iterate.first(state.x * (start is not None), memory)

    def linearise(self, data: Any, centre: Tensor, memory: Any) -> Any:
        """This ρ is a function of the gains, so it takes part in the gradient."""
        length = memory.length
        return self.reweighted(data, super().linearise(data, centre, memory), length / length.detach())

    def accept(self, data: Any, state: Iterate, surrogate: Any, x: Tensor, multipliers: Any) -> Iterate:
        with torch.no_grad():
            before = self.utility(data, state.x)
            moves = _length([x - state.x]), (self.utility(data, x) - before).abs()
            change = (moves[0] / _length([state.x])).fmin(moves[1] / before.abs()).nan_to_num(0.0, 1e9)
        return Iterate(x, multipliers._replace(length=state.memory.length), change)


class _SCA(sca.SCA):
    """Zero powers at first for OFDMA, and a stop on the value's change."""

    tol = 1e-5

    def init(self, data: sca.Task, start: Any) -> sca.State:
        state = super().init(data, start)
        return state._replace(x=0 * state.x) if start is None and isinstance(data.problem, OFDMAJamming) else state

    def step(self, data: sca.Task, state: sca.State, local: None) -> sca.State:
        after, objective = super().step(data, state, local), detach(data.model.objective)
        return after._replace(
            error=(objective.value(after.x.detach()) - objective.value(state.x.detach())).abs() / math.log(2)
        )


class _FullPower(MatrixMethod):
    """A Gaussian start at full power."""

    def first_point(self, data: Any, start: Any) -> Tensor:
        return random_points(data.model, 1, self.seed)[:, 0] if start is None else data.encode(start)


class _GQMP(_FullPower, successive.GQMP):
    """Whole steps. What is left of the proximal term only keeps the subproblem's solver finite."""

    searches_line = False
    proximal_share = 1e-4


class _PenaltyDCA(robust.PenaltyDCA):
    """One start, and a stop once the whole iterate stands still."""

    points = 1

    def step(self, data: Any, state: Iterate, local: None) -> Iterate:
        return program.PenaltyDCA.step(self, data, state, local)


# For each of our methods, the start, step and stop that its paper has in their place.
_PAPERS_RULES: dict[type[Method], type[Method]] = {
    WiretapDCA: _WiretapDCA,
    barrier.Barrier: _Barrier,
    min_power.BarrierMinPower: _BarrierMinPower,
    relay.RelayDCA: _RelayDCA,
    relay.DFRelayDCA: _DFRelayDCA,
    **dict.fromkeys((relay.NullSpaceDCA, relay.CCCP), _Thesis),
    **dict.fromkeys((jamming.DistributedDCA, jamming.CentralisedDCA), _FixedRho),
    **dict.fromkeys((sca.DualSCA, sca.PrimalSCA, sca.CentralisedSCA), _SCA),
    **dict.fromkeys((successive.GQMP, successive.GQMPSubsets), _GQMP),
    gradient.Gradient: _FullPower,
    robust.PenaltyDCA: _PenaltyDCA,
}


@cache
def published(method: Any) -> type[Method]:
    if (rules := _PAPERS_RULES.get(method)) is None:
        return method
    return rules if issubclass(rules, method) else type(method.__name__, (rules, method), {"__module__": __name__})


@with_options
class Citable(Iterative):
    """A method from a paper."""

    own_options = ("chunk_size", "as_published")

    as_published: bool = option("use the paper's own start, step and stop, in place of ours.", flag, default=False)

    def method_class(self, kind: type[Problem]) -> type[Method]:
        method: Any = self.our_method(kind)
        return published(method) if self.as_published else method

    def needs_confirming(self) -> bool:
        return super().needs_confirming() and not self.as_published

    def our_method(self, kind: type[Problem]) -> type[Method]:
        return super().method_class(kind)
