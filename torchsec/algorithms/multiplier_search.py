"""The general search in torch: the method of multipliers from many starts, with quasi-Newton and Newton steps."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import limited_memory, multistart, newton
from torchsec.algorithms.lagrangian import Lagrangian
from torchsec.core.iterative import IterativeMethod
from torchsec.core.loop import Progress
from torchsec.core.tree import by_group, put, rows_of, select, take
from torchsec.kernels.plan import FIRST_PENALTY
from torchsec.kernels.statement.tuning import TUNING

# The generations without a gain that end the search: where the starts agree, where they differ, and where they lie far
# apart, which is a sign of many local optima.
_PATIENCE = (1.0, 6.0, 10.0)
# Past this many variables, a Hessian by differences costs more than the steps that it saves.
_MOST_NEWTON_VARIABLES = 512


class Candidates(NamedTuple):
    loss: Lagrangian
    y: Tensor
    steps: Tensor
    merit: Tensor


class OuterStep(NamedTuple):
    search: limited_memory.State
    loss: Lagrangian
    number: Tensor
    age: Tensor
    error: Tensor  # of the multipliers, after the last outer step
    drift: Tensor  # that, or whatever else keeps the search from ending
    screening_steps: Tensor


class MultiplierSearch(IterativeMethod):
    """Its data are those of a `Lagrangian`. A subclass gives `first_points`, `merit` and `output`."""

    starts: int | None = None
    tol = 1e-4
    max_steps = 600
    backward = "implicit"
    calls_autograd = True
    patience = 200
    default_starts: ClassVar[int] = 16
    first_penalty: ClassVar[float] = FIRST_PENALTY
    # The shares of the candidates that go on after each of their first outer steps.
    kept_shares: ClassVar[tuple[float, ...]] = (1.0, 0.5, 0.25, 0.0)
    screening_steps: ClassVar[int] = 25
    inner_steps: ClassVar[int] = 60
    # An early outer step need not be exact, since the loss is still to change.
    first_inner_tol: ClassVar[float] = 1e-2
    # The curvature grows with the SNR. An instance that this many outer steps leave open gets Newton steps.
    cheap_outer_steps: ClassVar[float] = 8

    def first_points(self, data: Any, count: int, start: Any) -> tuple[Any, Tensor]:
        """The data and a point for each of an instance's `count` starts, in a row."""
        raise NotImplementedError

    def further_points(self, data: Any, best: Tensor, count: int, generation: int) -> tuple[Any, Tensor]:
        """The same for a generation, which may draw on each instance's best point."""
        raise NotImplementedError

    def generations(self, data: Any) -> int:
        return 0

    def merit(self, loss: Lagrangian, y: Tensor) -> Tensor:
        """What candidates are ranked by, after an outer step. Lower is better."""
        raise NotImplementedError

    def begin(self, loss: Lagrangian, y: Tensor, number: int | None) -> tuple[Lagrangian, Tensor]:
        """The loss and the first point of an outer step. That has a number while the candidates are screened."""
        return loss, y

    def end(self, loss: Lagrangian, y: Tensor) -> tuple[Lagrangian, Tensor]:
        """With its multipliers updated, and their error."""
        functions = loss.data.functions(y)
        multipliers = loss.multipliers.updated(*functions)
        return loss._replace(multipliers=multipliers), multipliers.error(*functions)

    def restart(self, loss: Lagrangian, state: OuterStep) -> tuple[Lagrangian, Tensor, Tensor]:
        """After an outer step: the point to go on from, and what else than the multipliers' error is still open."""
        return loss, state.search.y, torch.zeros_like(state.drift)

    def start_count(self, start: Any) -> int:
        return self.starts or (self.default_starts if start is None else 1)

    def _refine(self, number: int, candidates: Candidates) -> Candidates:
        loss, y = self.begin(candidates.loss, candidates.y, number)
        y, _, taken = limited_memory.minimise(loss, y, self.screening_steps, self.tol)
        merit = self.merit(loss := self.end(loss, y)[0], y)
        return Candidates(loss, y, candidates.steps + taken, merit)

    def _screened(self, many: Any, y: Tensor, count: int, is_run: bool) -> tuple[Candidates, Tensor]:
        """Each instance's best, and the merit that half of its candidates have reached."""
        zeros, instances = torch.zeros_like(y[:, 0]), len(y) // count
        found = Candidates(Lagrangian.first(many, y, self.first_penalty), y, zeros, zeros)
        median = zeros[::count]
        for number, share in enumerate(self.kept_shares if is_run else ()):
            merits = (found := self._refine(number, found)).merit
            median = merits.view(instances, -1).median(1).values if len(merits) == len(y) else median
            found = multistart.best(found, instances, merits, max(int(share * count), 1))
        return found, median

    def init(self, data: Any, start: Any) -> OuterStep:
        count = self.start_count(start)
        best, median = self._screened(*self.first_points(data, count, start), count, count > 1)
        lags, idle = (median - best.merit) / best.merit.abs(), torch.zeros_like(median)
        patience = median.new_tensor(_PATIENCE)[(lags > TUNING.same_optimum).long() + (lags > TUNING.apart).long()]
        for generation in range(self.generations(data)):
            if not len(rows := rows_of(idle < patience)):
                break
            old = take(best, rows)
            new = self._screened(*self.further_points(take(data, rows), old.y, count, generation), count, True)[0]
            idle[rows] = (idle[rows] + 1) * ~(old.merit - new.merit > TUNING.same_optimum * old.merit.abs())
            best = put(best, rows, select(new.merit < old.merit, new, old)._replace(steps=old.steps + new.steps))
        return self._outer_step(*self.begin(best.loss, best.y, None if count > 1 else 0), best.steps)

    def _outer_step(self, loss: Lagrangian, y: Tensor, screening_steps: Tensor) -> OuterStep:
        zeros = torch.zeros_like(y[:, 0])
        return OuterStep(
            limited_memory.begin(loss, y, padded=True), loss, zeros, zeros, zeros + 1e9, zeros + 1, screening_steps
        )

    def step(self, data: Any, state: OuterStep, local: None) -> OuterStep:
        is_stiff = (state.number >= self.cheap_outer_steps) & (state.search.y.shape[1] <= _MOST_NEWTON_VARIABLES)
        search = by_group(
            is_stiff, lambda k, x: (newton if k else limited_memory).advance(*x), (state.loss, state.search)
        )
        state = state._replace(search=search, age=state.age + 1)
        over = search.is_done((self.first_inner_tol * 0.1**state.number).clamp(min=self.tol))
        rows = rows_of(over | (state.age >= self.inner_steps))
        return put(state, rows, self._next_outer_step(take(state, rows))) if len(rows) else state

    def _next_outer_step(self, state: OuterStep) -> OuterStep:
        loss, error = self.end(state.loss, state.search.y)
        is_slow = state.search.is_done(10 * self.tol + 0.1 * state.drift) & (error > TUNING.slow_decrease * state.error)
        loss, y, rest = self.restart(
            loss._replace(multipliers=loss.multipliers.tightened(is_slow & (error > self.tol))), state
        )
        ended = state._replace(drift=error.maximum(rest))
        if not len(rows := rows_of(~(_error(ended) <= self.tol))):
            return ended
        loss, y, error, old = take((loss, y, error, ended), rows)
        fresh = self._outer_step(*self.begin(loss, y, None), old.screening_steps)
        # The outer step that has just begun must be run before the search can end.
        return put(
            ended, rows, fresh._replace(number=old.number + 1, error=error, drift=old.drift.clamp(min=2 * self.tol))
        )

    def terminate(self, data: Any, state: OuterStep, local: None) -> Progress:
        value = data.remaining()._value(self.output(data, state)) if self.history else state.search.loss
        return Progress(value, _error(state))


def _error(state: OuterStep) -> Tensor:
    return state.search.gradient.abs().amax(1).maximum(state.drift)
