"""The one iteration loop. Each instance stops on its own, and then leaves the working set."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.device import poll_interval, surely_all
from torchsec.core.status import Status
from torchsec.core.tree import all_finite, concatenate, detach, rows_of, select, take

# A change of value below this share is rounding, not progress.
_NOISE = 1e-13


class Verdict(NamedTuple):
    """How good an iterate is: its objective, the error that is held against `tol`, and a proven bound if any."""

    value: Tensor
    error: Tensor
    bound: Tensor | None = None


class Iteration(Protocol):
    def survey(self, data: Any, state: Any) -> Any: ...

    def step(self, data: Any, state: Any, local: Any) -> Any: ...

    def terminate(self, data: Any, state: Any, local: Any) -> Verdict: ...


class Plain(NamedTuple):
    """An iteration that needs no survey, from its step and its verdict."""

    advance: Callable[[Any, Any], Any]
    judge: Callable[[Any], Verdict]

    def survey(self, data: Any, state: Any) -> None:
        return None

    def step(self, data: Any, state: Any, local: None) -> Any:
        return self.advance(data, state)

    def terminate(self, data: Any, state: Any, local: None) -> Verdict:
        return self.judge(state)


class Stopping(NamedTuple):
    """An instance stops after `steps`, or unless `exact` at `tol` or after `patience` steps without progress."""

    tol: float
    steps: int
    exact: bool = False
    patience: int = 8


class Trace(NamedTuple):
    state: Any
    verdict: Verdict
    status: Tensor
    iterations: Tensor


class _Progress(NamedTuple):
    """Progress is a new least error, or a value outside the range seen so far."""

    least_error: Tensor
    lowest: Tensor
    highest: Tensor
    idle: Tensor

    def after(self, verdict: Verdict) -> "_Progress":
        value, margin = verdict.value, _NOISE * verdict.value.abs()
        moved = (value > self.highest + margin) | (value < self.lowest - margin)
        idle = (self.idle + 1).masked_fill(moved | (verdict.error < 0.99 * self.least_error), 0)
        return _Progress(self.least_error.fmin(verdict.error), self.lowest.fmin(value), self.highest.fmax(value), idle)


Observer = Callable[[Tensor, Any, Any, Verdict], None]


def iterate(method: Iteration, data: Any, state: Any, stopping: Stopping, observe: Observer | None = None) -> Trace:
    """Step every instance until it stops. `observe(rows, data, state, verdict)` sees the working set of each round."""
    failed = ~all_finite(state)
    rows = torch.arange(len(failed), device=failed.device)
    unknown = torch.full_like(failed, torch.inf, dtype=torch.float64)
    progress = _Progress(unknown, unknown, -unknown, torch.zeros_like(rows))
    finished: list[tuple[Tensor, Trace]] = []

    # Between two polls, an instance that has stopped is stepped along, and `ended` keeps its answer.
    interval, ended, done = 1 if observe else poll_interval(rows), None, torch.zeros_like(failed)
    for count in range(stopping.steps + 1):
        check_deadline()
        local, last = method.survey(data, state), count == stopping.steps
        # A start that is already optimal still takes one step, since the step carries the true gradient.
        may_stop = last or (count > 0 and not stopping.exact)
        if may_stop or observe is not None:
            with torch.no_grad():
                verdict = detach(method.terminate(data, state, local))
                if observe is not None:
                    observe(rows, data, state, verdict)
        if may_stop:
            progress = progress.after(verdict)
            converged, stalled = verdict.error <= stopping.tol, progress.idle >= stopping.patience
            stops = converged | stalled | failed | last
            if interval > 1 or stops.any():
                status = torch.full_like(rows, Status.MAX_STEPS).masked_fill(stalled, Status.STALLED)
                status = status.masked_fill(failed, Status.NUMERICAL_ERROR).masked_fill(converged, Status.CONVERGED)
                now = Trace(state, verdict, status, torch.full_like(rows, count))
                ended, done = (now, stops) if ended is None else (select(done, ended, now), done | stops)
            if ended is not None and (last or count % interval == 0):
                if not len(going := rows_of(~done)):
                    finished.append((rows, ended))
                    break
                if len(going) < len(rows):
                    finished.append(take((rows, ended), rows_of(done)))
                    rows, data, state, local, progress, failed = take(
                        (rows, data, state, local, progress, failed), going
                    )
                ended = None
        stepped = method.step(data, state, local)
        finite = all_finite(stepped)
        state, failed = (stepped if surely_all(finite) else select(finite, stepped, state)), failed | ~finite
    order, trace = concatenate(finished)
    return trace if len(finished) == 1 else take(trace, order.argsort())
