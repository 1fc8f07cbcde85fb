"""The default relay solver: screen many starts, refine the best few, and converge on the winner by Newton's method."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import interior_point
from torchsec.algorithms.interior_point import Point
from torchsec.core.errors import check_count
from torchsec.core.linalg import add_diagonal, gram, matvec, safe_divide
from torchsec.core.loop import Verdict
from torchsec.core.solver import Outcome
from torchsec.core.spectral import generalised_eigh
from torchsec.core.status import Status
from torchsec.core.tree import best_rows, detach, repeat, rows_of, select, take
from torchsec.problems.relay.base import RelayProblem, RelaySolver, decode, encode, working_bytes
from torchsec.problems.relay.multicast import MulticastRelay
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.secrecy import AFRelay, CooperativeJamming, DFRelay
from torchsec.problems.relay.starts import first_p, one_start, screen

_FIRST_MU = 3e-3
# Candidates are compared once their error, in nats, is this small.
_ROUGH = 2e-3


class _State(NamedTuple):
    point: Point
    # Interior-point iterates need not improve, so the best feasible point so far is kept beside them.
    best: Tensor
    loss: Tensor


def _judged(network: Network, x: Tensor) -> tuple[Tensor, Tensor]:
    """x, and its worst loss once it is made feasible."""
    return x, network.losses(network.budgets.shrink(x.detach())).amax(1).detach()


def _better(trial: tuple[Tensor, Tensor], best: tuple[Tensor, Tensor], margin: Tensor | float = 0.0) -> Any:
    return select(trial[1] <= best[1] + margin, trial, best)


class RelayNewton(RelaySolver):
    """A local optimum from the best of several starts. `tol` bounds the error of the optimality conditions, in nats.

    The search for the start carries no gradient, and its work is not counted in `steps`.

    Args:
        starts: how many starts to screen. With `init`, none are screened unless this is given.
    """

    default_tol = 1e-8
    default_starts: ClassVar[int] = 1
    screening_steps: ClassVar[int] = 25
    settling_steps = 0
    patience = 15

    def __init__(self, *, starts: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.starts = None if starts is None else check_count("starts", starts, 1)

    def _counts(self) -> tuple[int, int]:
        """How many starts are screened, and how many of them refined."""
        starts = self.starts or self.default_starts
        return starts, min(starts, max(1, round(math.sqrt(starts) / 2)))

    def footprint(self, problem: RelayProblem) -> int:
        starts, keep = self._counts()
        return max(keep * working_bytes(problem), 400 * starts * sum(problem.sizes.values()))

    def run(self, problem: RelayProblem, start: Any) -> Outcome:
        outcome = super().run(problem, start)
        assert outcome.status is not None
        # Without a positive rate there is no isolated optimum to converge on, and more steps would not help.
        unsettled = (outcome.status == Status.STALLED) | (outcome.status == Status.MAX_STEPS)
        hopeless = unsettled & (problem._value(detach(outcome.solution)) == 0)
        return outcome._replace(status=outcome.status.masked_fill(hopeless, Status.FEASIBLE))

    def init(self, data: Network, start: Any) -> _State:
        given = None if start is None else encode(data, start)
        if given is not None and self.starts is None:
            # All gradients vanish at zero, so nothing could leave it.
            moving = select(data.budgets.split(given)[0].flatten(1).ne(0).any(1), given, one_start(data, self.seed))
            return _State(interior_point.begin(data, moving, _FIRST_MU), *_judged(data, given))
        with torch.no_grad():
            found = self._search(detach(data))
        return found if given is None else _State(found.point, *_better(_judged(data, given), found[1:]))

    def _search(self, network: Network) -> _State:
        (starts, keep), p = self._counts(), first_p(network)
        if network.is_multicast and starts > 1:
            # The source's best power hardly depends on the start, so a pilot run fixes it for the screening.
            pilot = interior_point.begin(network, one_start(network, self.seed), 3e-2)
            p = interior_point.minimise(network, pilot, 1e-1, 12).x[:, -1].clamp(min=1.001)
        candidates, many = screen(network, p, starts, keep, self.screening_steps, self.seed), repeat(network, keep)
        points, best = interior_point.begin(many, candidates, _FIRST_MU), _judged(many, candidates)
        if keep == 1:
            return _State(points, *best)
        points = interior_point.minimise(many, points, _ROUGH, 40)
        best = _better(_judged(many, points.x), best)
        return take(_State(points, *best), best_rows(best[1].view(-1, keep)))

    def step(self, data: Network, state: _State, local: None) -> _State:
        point = interior_point.advance(data, state.point, interior_point.least_mu(state.point, self.tol))
        # The margin lets a converged iterate, which carries the gradient, replace an equally good start.
        margin = 10 * self.tol * (point.error <= self.tol)
        return _State(point, *_better(_judged(data, point.x), state[1:], margin))

    def settle(self, data: Network, state: _State) -> _State:
        point = interior_point.attach_gradient(data, state.point)
        return _State(point, select((state.best == state.point.x).all(1), point.x, state.best), state.loss)

    def terminate(self, data: Network, state: _State, local: None) -> Verdict:
        return Verdict(data.in_bits(state.loss), state.point.error)

    def output(self, data: Network, state: _State) -> Any:
        return decode(data, data.in_standard_phase(state.best))


class AFNewton(RelayNewton):
    __doc__ = RelayNewton.__doc__
    problem_type = AFRelay
    default_starts = 8
    screening_steps = 14


class JammingNewton(RelayNewton):
    __doc__ = RelayNewton.__doc__
    problem_type = CooperativeJamming
    default_starts = 32


class MulticastNewton(RelayNewton):
    __doc__ = RelayNewton.__doc__
    problem_type = MulticastRelay
    default_starts = 64


class DFNewton(RelayNewton):
    """Newton's method to the global optimum, which one start finds because the problem hides a convex one."""

    problem_type = DFRelay
    screening_steps = 8

    def terminate(self, data: Network, state: _State, local: None) -> Verdict:
        """Only an instance without a positive rate needs the bound to know that it is done."""
        value, error, _ = super().terminate(data, state, local)
        rows = rows_of(value == 0)
        if len(rows):
            part, point = take((data, state.point), rows)
            error = error.index_fill(0, rows[self._bound(part, point) <= self.tol * part.unit], 0.0)
        return Verdict(value, error)

    def details(self, data: Network, state: _State) -> dict[str, Any]:
        return {"bound": self._bound(*detach((data, state.point)))}

    def _bound(self, network: Network, point: Point) -> Tensor:
        """Averaging the eavesdroppers and the budgets by their multipliers leaves an eigenvalue problem."""
        on_losses, on_budgets = point.multipliers.split([network.objectives, network.budgets.fixed.shape[1]], 1)
        on_losses, on_budgets = (safe_divide(part, part.sum(1, keepdim=True)) for part in (on_losses, on_budgets))
        served, leaked = network.ratios.beams.tensor_split([1], 1)
        budget = matvec(network.budgets.fixed.mT, on_budgets)
        leak = leaked.mH @ (on_losses[..., None] * leaked)
        ratio = generalised_eigh(gram(served) - leak, add_diagonal(leak, budget))[0][:, -1]
        return ratio.relu().log1p().nan_to_num(torch.inf) / math.log(2)
