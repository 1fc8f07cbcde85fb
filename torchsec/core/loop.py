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


class Progress(NamedTuple):
    """How good an iterate is: its objective, the error that is held against `tol`, and a proven bound if any."""

    value: Tensor
    error: Tensor
    bound: Tensor | None = None


Verdict = Progress  # its name in release 0.1


class Iteration(Protocol):
    def evaluate(self, data: Any, state: Any) -> Any: ...

    def step(self, data: Any, state: Any, local: Any) -> Any: ...

    def terminate(self, data: Any, state: Any, local: Any) -> Progress: ...


class Plain(NamedTuple):
    """An iteration that shares no work between its step and its test."""

    advance: Callable[[Any, Any], Any]
    judge: Callable[[Any], Progress]

    def evaluate(self, data: Any, state: Any) -> None:
        return None

    def step(self, data: Any, state: Any, local: None) -> Any:
        return self.advance(data, state)

    def terminate(self, data: Any, state: Any, local: None) -> Progress:
        return self.judge(state)


class Stopping(NamedTuple):
    """An instance stops after `steps`, or unless `exact` at `tol` or after `patience` steps without progress."""

    tol: float
    steps: int
    exact: bool = False
    patience: int = 8


class Trace(NamedTuple):
    state: Any
    progress: Progress
    status: Tensor
    iterations: Tensor


class _Stagnation(NamedTuple):
    """Progress is a new least error, or a value outside the range seen so far."""

    least_error: Tensor
    lowest: Tensor
    highest: Tensor
    idle: Tensor

    def after(self, progress: Progress) -> "_Stagnation":
        value, margin = progress.value, _NOISE * progress.value.abs()
        moved = (value > self.highest + margin) | (value < self.lowest - margin)
        idle = (self.idle + 1).masked_fill(moved | (progress.error < 0.99 * self.least_error), 0)
        return _Stagnation(
            self.least_error.fmin(progress.error), self.lowest.fmin(value), self.highest.fmax(value), idle
        )


Observer = Callable[[Tensor, Any, Any, Progress], None]


def iterate(method: Iteration, data: Any, state: Any, stopping: Stopping, observe: Observer | None = None) -> Trace:
    """Step every instance until it stops. `observe(rows, data, state, progress)` sees the working set of each round."""
    failed = ~all_finite(state)
    rows = torch.arange(len(failed), device=failed.device)
    unknown = torch.full_like(failed, torch.inf, dtype=torch.float64)
    stagnation = _Stagnation(unknown, unknown, -unknown, torch.zeros_like(rows))
    finished: list[tuple[Tensor, Trace]] = []

    # Between two polls, an instance that has stopped is stepped along, and `ended` keeps its answer.
    interval, ended, done = 1 if observe else poll_interval(rows), None, torch.zeros_like(failed)
    for count in range(stopping.steps + 1):
        check_deadline()
        local, last = method.evaluate(data, state), count == stopping.steps
        # A start that is already optimal still takes one step, since the step carries the true gradient.
        may_stop = last or (count > 0 and not stopping.exact)
        if may_stop or observe is not None:
            with torch.no_grad():
                progress = detach(method.terminate(data, state, local))
                if observe is not None:
                    observe(rows, data, state, progress)
        if may_stop:
            stagnation = stagnation.after(progress)
            converged, stalled = progress.error <= stopping.tol, stagnation.idle >= stopping.patience
            stops = converged | stalled | failed | last
            if interval > 1 or stops.any():
                status = torch.full_like(rows, Status.MAX_STEPS).masked_fill(stalled, Status.STALLED)
                status = status.masked_fill(failed, Status.NUMERICAL_ERROR).masked_fill(converged, Status.CONVERGED)
                now = Trace(state, progress, status, torch.full_like(rows, count))
                ended, done = (now, stops) if ended is None else (select(done, ended, now), done | stops)
            if ended is not None and (last or count % interval == 0):
                if not len(going := rows_of(~done)):
                    finished.append((rows, ended))
                    break
                if len(going) < len(rows):
                    finished.append(take((rows, ended), rows_of(done)))
                    rows, data, state, local, stagnation, failed = take(
                        (rows, data, state, local, stagnation, failed), going
                    )
                ended = None
        stepped = method.step(data, state, local)
        finite = all_finite(stepped)
        state, failed = (stepped if surely_all(finite) else select(finite, stepped, state)), failed | ~finite
    order, trace = concatenate(finished)
    return trace if len(finished) == 1 else take(trace, order.argsort())
