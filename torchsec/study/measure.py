"""Timing one solver on one batch, and summing up its answers."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.solver import FEASIBILITY_TOLERANCE, Solver
from torchsec.core.status import Status

# A run shorter than this is repeated, and its fastest time counts.
_SHORT_SECONDS, _MOST_RUNS = 0.5, 5


@dataclass(frozen=True, kw_only=True)
class Summary:
    """One solver on one batch. Values and gaps are over the instances that it solved feasibly.

    Attributes:
        steps: the fixed number of steps, or None for a run to the solver's own end.
        interval: half the width of the mean's 95% confidence interval.
        mean_gap: the mean distance to the best bound that any solver proved.
        feasible: the share of instances with a feasible solution.
        converged: the share whose status is `CONVERGED`.
        seconds: the time for an instance, within the batch.
    """

    solver: str
    steps: int | None
    mean: float
    interval: float
    mean_gap: float
    worst_gap: float
    feasible: float
    converged: float
    seconds: float

    @property
    def label(self) -> str:
        return self.solver if self.steps is None else f"{self.solver}, {self.steps} step{'s' * (self.steps != 1)}"


@dataclass(frozen=True)
class Measurement:
    """What is kept of a run: a few numbers for each instance, and no solutions."""

    solver: str
    steps: int | None
    value: Tensor
    bound: Tensor | None
    feasible: Tensor
    converged: Tensor
    iterations: float
    seconds: float

    def summary(self, bound: Tensor | None) -> Summary:
        values = self.value[self.feasible]
        gaps = values[:0] if bound is None else (bound[self.feasible] - values).abs()
        count = len(values)
        spread = values.std().item() / math.sqrt(count) if count > 1 else math.nan
        return Summary(
            solver=self.solver,
            steps=self.steps,
            mean=values.mean().item(),
            interval=float(scipy.special.stdtrit(count - 1, 0.975)) * spread,
            mean_gap=gaps.mean().item(),
            worst_gap=gaps.max().item() if len(gaps) else math.nan,
            feasible=self.feasible.double().mean().item(),
            converged=self.converged.double().mean().item(),
            seconds=self.seconds,
        )


def _timed(solver: Solver, problem: Problem, progress: Callable[[int], None] | None) -> tuple[Result, float]:
    began = time.perf_counter()
    result = solver(problem, progress=progress)
    if problem.device.type == "cuda":
        torch.cuda.synchronize(problem.device)
    return result, time.perf_counter() - began


@torch.no_grad()
def measure(
    name: str, solver: Solver, problem: Problem, *, repeat: bool = True, progress: Callable[[int], None] | None = None
) -> Measurement:
    """Run a solver on a problem with one batch axis. Feasibility is checked here, not taken from the status."""
    result, seconds = _timed(solver, problem, progress)
    times = [seconds]
    while repeat and sum(times) < _SHORT_SECONDS * len(times) and len(times) < _MOST_RUNS:
        times.append(_timed(solver, problem, None)[1])
    return Measurement(
        solver=name,
        steps=getattr(solver, "steps", None),
        value=result.value.double(),
        bound=None if result.bound is None else result.bound.double(),
        feasible=(problem.violation(result.solution) <= FEASIBILITY_TOLERANCE) & result.value.isfinite(),
        converged=result.status == Status.CONVERGED,
        iterations=result.iterations.double().mean().item(),
        seconds=min(times) / len(result.value),
    )


def best_bound(problem: Problem, measurements: list[Measurement]) -> Tensor | None:
    bounds = [measurement.bound for measurement in measurements if measurement.bound is not None]
    if not bounds:
        return None
    return torch.stack(bounds).amax(0) if problem.minimise else torch.stack(bounds).amin(0)
