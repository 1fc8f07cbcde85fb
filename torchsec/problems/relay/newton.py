"""The default relay solver: screen many starts, refine the best few, and converge on the winner by Newton's method."""

import math
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms import interior_point, multistart
from torchsec.algorithms.interior_point import Point
from torchsec.core.linalg import add_diagonal, gram, matvec, safe_divide
from torchsec.core.loop import Progress
from torchsec.core.method import Outcome
from torchsec.core.spectral import generalised_eigh
from torchsec.core.status import Status
from torchsec.core.tree import detach, repeat, rows_of, select, take
from torchsec.kernels import batch
from torchsec.kernels.method import BOUND, Answer, CompiledMethod, Part, reported
from torchsec.problems.relay.base import (
    RelayMethod,
    RelayProblem,
    RelaySolution,
    decode,
    encode,
    has_null_space,
    working_bytes,
)
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.settings import AF, DF, FIRST_MU, JAMMING, MULTICAST, PILOT_MU, ROUGH
from torchsec.problems.relay.starts import first_p, one_start, rounds_of, screen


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


class RelayNewton(RelayMethod, CompiledMethod):
    """A local optimum from the best of several starts. `tol` bounds the error of the optimality conditions, in nats.

    The search for the start carries no gradient, and its work is not counted in `steps`.
    """

    tol = 1e-8
    default_starts: ClassVar[int] = 1
    screening_steps: ClassVar[int] = 25
    polishing_steps = 0
    patience = 15
    starts: int | None = None
    kind: ClassVar[int]

    def _counts(self) -> tuple[int, int]:
        """How many starts are screened, and how many of them refined."""
        starts = self.starts or self.default_starts
        return starts, _refined(starts)

    def footprint(self, problem: RelayProblem) -> int:
        starts, keep = self._counts()
        return max(keep * working_bytes(problem), 400 * starts * sum(problem.sizes.values()))

    def kernel_starts(self, problem: RelayProblem) -> int:
        return self.default_starts

    def kernel_bytes(self, problem: RelayProblem) -> int:
        return working_bytes(problem) + 64 * (self.starts or self.kernel_starts(problem)) * sum(problem.sizes.values())

    def kernel_input(self, problem: Any) -> tuple[Any, tuple[Part, ...], int]:
        from torchsec.problems.relay.kernel import Relays

        h_sr = h_direct = np.empty((1, 0), complex)
        if self.kind in (AF, MULTICAST):
            h_sr = batch.field_rows(problem.h_sr, 1, complex)
        if self.kind == MULTICAST:
            h_direct, h_relays = batch.field_rows(problem.h_sd, 1, complex), batch.field_rows(problem.h_rd, 2, complex)
        else:
            h_relays = _stacked(problem.h_rd, problem.h_re, 1)
            h_direct = _stacked(problem.h_sd, problem.h_se, 0) if self.kind == JAMMING else h_direct
        names = "source_power", "power", "relay_sum_power", "relay_power"
        budgets = [batch.optional_rows(getattr(problem, name, None), name == "relay_power") for name in names]
        (receivers, relays), streams = h_relays.shape[1:], getattr(problem, "rank", 1)
        starts = self.starts or self.kernel_starts(problem)
        drawn = batch.draws(self.seed, starts, 2 * streams * max(receivers, relays + streams - 1))
        settings = drawn, *_plan(starts, self.screening_steps), self.tol, self.max_steps
        fields = h_sr, h_direct, h_relays, *budgets, batch.field_rows(problem.noise, 0)
        given = Relays._make((self.kind, streams, *fields, *settings))
        is_multicast = self.kind == MULTICAST
        count = receivers - 1 + is_multicast + sum(x.shape[1] for x in budgets[not is_multicast :])
        return given, ((complex, (1 + is_multicast) * relays), (float, 1), (complex, 2)), count

    def run(self, problem: RelayProblem, start: RelaySolution | None) -> Outcome:
        outcome = super().run(problem, start)
        assert outcome.status is not None
        # Without a positive rate there is no isolated optimum to converge on, and more steps would not help.
        unfinished = (outcome.status == Status.STALLED) | (outcome.status == Status.MAX_STEPS)
        hopeless = unfinished & (problem._value(detach(outcome.solution)) == 0)
        return outcome._replace(status=outcome.status.masked_fill(hopeless, Status.FEASIBLE))

    def init(self, data: Network, start: RelaySolution | None) -> _State:
        given = None if start is None else encode(data, start)
        if given is not None and self.starts is None:
            # All gradients vanish at zero, so nothing could leave it.
            moving = select(data.budgets.split(given)[0].flatten(1).ne(0).any(1), given, one_start(data, self.seed))
            return _State(interior_point.begin(data, moving, FIRST_MU), *_judged(data, given))
        with torch.no_grad():
            found = self._search(detach(data))
        return found if given is None else _State(found.point, *_better(_judged(data, given), found[1:]))

    def _search(self, network: Network) -> _State:
        (starts, keep), p = self._counts(), first_p(network)
        if network.is_multicast and starts > 1:
            # The source's best power hardly depends on the start, so a pilot run fixes it for the screening.
            pilot = interior_point.begin(network, one_start(network, self.seed), PILOT_MU)
            p = interior_point.minimise(network, pilot, 1e-1, 12).x[:, -1].clamp(min=1.001)
        candidates, many = screen(network, p, starts, keep, self.screening_steps, self.seed), repeat(network, keep)
        points, best = interior_point.begin(many, candidates, FIRST_MU), _judged(many, candidates)
        if keep == 1:
            return _State(points, *best)

        def refine(state: _State) -> tuple[_State, Tensor]:
            points = interior_point.minimise(many, state.point, ROUGH, 40)
            x, loss = _better(_judged(many, points.x), state[1:])
            return _State(points, x, loss), loss

        return multistart.search(_State(points, *best), len(p), [multistart.Stage(refine)])

    def step(self, data: Network, state: _State, local: None) -> _State:
        point = interior_point.advance(data, state.point, interior_point.least_mu(state.point, self.tol))
        # The margin lets a converged iterate, which carries the gradient, replace an equally good start.
        margin = 10 * self.tol * (point.error <= self.tol)
        return _State(point, *_better(_judged(data, point.x), state[1:], margin))

    def fixed_point_step(self, data: Network, state: _State) -> _State:
        point = interior_point.attach_gradient(data, state.point)
        return _State(point, select((state.best == state.point.x).all(1), point.x, state.best), state.loss)

    def terminate(self, data: Network, state: _State, local: None) -> Progress:
        return Progress(data.in_bits(state.loss), state.point.error)

    def output(self, data: Network, state: _State) -> RelaySolution:
        return decode(data, data.in_standard_phase(state.best))


def _stacked(destination: Tensor, eavesdroppers: Tensor, axes: int) -> np.ndarray:
    first, others = batch.field_rows(destination, axes, complex), batch.field_rows(eavesdroppers, axes + 1, complex)
    return batch.stacked_rows([first[:, None], others], 1)


def _refined(starts: int) -> int:
    return min(starts, max(1, round(math.sqrt(starts) / 2)))


@lru_cache(maxsize=32)
def _plan(starts: int, steps: int) -> tuple[np.ndarray, np.ndarray, int]:
    """How many candidates the pilot and each round of screening have, the rounds' steps, and how many are refined."""
    counts = [min(starts, batch.WIDTH), starts, min(starts, max(batch.WIDTH, starts // 4))]
    return np.array([counts], np.int64), np.array([rounds_of(steps)]), _refined(starts)


class AFNewton(RelayNewton):
    kind = AF
    default_starts = 8
    screening_steps = 14

    def kernel_starts(self, problem: RelayProblem) -> int:
        """Without a null space to steer into, there are many local optima."""
        return self.default_starts if has_null_space(problem) else 512


class JammingNewton(RelayNewton):
    kind = JAMMING
    default_starts = 32


class MulticastNewton(RelayNewton):
    kind = MULTICAST
    default_starts = 64
    screening_steps = 16


class DFNewton(RelayNewton):
    """Newton's method to the global optimum, which one start finds because the problem hides a convex one."""

    kind = DF
    screening_steps = 8

    def kernel_details(self, problem: Any, answer: Answer, outcome: Outcome) -> Outcome:
        return outcome._replace(bound=reported(answer, BOUND, problem.batch_shape))

    def terminate(self, data: Network, state: _State, local: None) -> Progress:
        """Only an instance without a positive rate needs the bound to know that it is done."""
        value, error, _ = super().terminate(data, state, local)
        rows = rows_of(value == 0)
        if len(rows):
            part, point = take((data, state.point), rows)
            error = error.index_fill(0, rows[self._bound(part, point) <= self.tol * part.unit], 0.0)
        return Progress(value, error)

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
