"""Running all the solvers on one chunk of instances. This is the unit of work that is stored, and sent to workers."""

import contextlib
import copy
import functools
import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.deadline import OutOfTime, time_limit
from torchsec.core.errors import InputError, TooLargeError, collected_warnings
from torchsec.core.iterative import IterativeSolver
from torchsec.core.memory import check_memory
from torchsec.core.problem import Problem
from torchsec.core.result import Result
from torchsec.core.solver import Solver
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.models.unrolled import UnrolledModel
from torchsec.models.untrained import untrained
from torchsec.problems import FromPilots
from torchsec.solvers.base import Iterative
from torchsec.solvers.function import FunctionSolver
from torchsec.solving import as_solver, solver_names
from torchsec.study.statistics import histogram, value_bins

# A detailed run shorter than this is repeated, and its fastest time counts.
_SHORT_SECONDS, _MOST_RUNS = 0.5, 5
# A solver stopped early is followed until one such run takes this long.
_EARLY_SECONDS = 2.0


class Chunk(NamedTuple):
    """`detailed` chunks are timed with care, and their iterative solvers are also stopped after 0, 1, 2, 4, … steps.

    `time_limits` holds the seconds that each solver may take, where they are limited. With `is_first`, each learned
    model also runs untrained, and the default runs as its rival if no classical solver does.
    """

    problem: Problem
    solvers: dict[str, Solver]
    outage_targets: tuple[float, ...]
    detailed: bool
    time_limits: dict[str, float]
    is_first: bool = False


class Run(NamedTuple):
    name: str
    steps: int | None
    value: Tensor
    bound: Tensor | None
    feasible: Tensor
    status: Tensor
    iterations: Tensor
    seconds: float


@torch.no_grad()
def _timed(solver: Solver, problem: Problem) -> tuple[Result, float]:
    began = time.perf_counter()
    result = solver(problem)
    if problem.device.type == "cuda":
        torch.cuda.synchronize(problem.device)
    return result, time.perf_counter() - began


@torch.no_grad()
def timed_run(
    name: str, solver: Solver, problem: Problem, repeat: bool = True, first: tuple[Result, float] | None = None
) -> Run:
    """Feasibility is checked here, not taken from the status."""
    result, seconds = first or _timed(solver, problem)
    times = [seconds]
    while repeat and sum(times) < _SHORT_SECONDS * len(times) and len(times) < _MOST_RUNS:
        times.append(_timed(solver, problem)[1])
    feasible = (solver.posed(problem).violation(result.solution) <= FEASIBILITY_TOLERANCE) & result.value.isfinite()
    bound, steps = None if result.bound is None else result.bound.double(), getattr(solver, "steps", None)
    return Run(name, steps, result.value.double(), bound, feasible, result.status, result.iterations, min(times))


def stopped_early(solver: Solver, problem: Problem, full: Run) -> list[Run]:
    runs, steps = list[Run](), 0
    has_steps = (
        isinstance(solver, Iterative | IterativeSolver | UnrolledModel) and not solver.method_for(problem).has_rounds
    )
    while has_steps and steps < full.iterations.double().mean():
        limited: Any = copy.copy(solver)
        limited.steps = steps
        runs.append(timed_run(full.name, limited, problem))
        if runs[-1].seconds > _EARLY_SECONDS:
            break
        steps = max(1, 2 * steps)
    return runs


def _record(run: Run, bound: Tensor | None, chunk: Chunk) -> dict[str, Any]:
    values, sign = run.value[run.feasible], -1 if chunk.problem.minimise else 1
    gaps = values[:0] if bound is None else (bound[run.feasible] - values).abs()
    gaps = gaps[gaps.isfinite()]
    outages = [len(run.value) - int((sign * values > sign * target).sum()) for target in chunk.outage_targets]
    sums: dict[str, Any] = {
        "instances": len(run.value),
        "feasible": len(values),
        "converged": (run.status == Status.CONVERGED).sum(),
        **{f"outages{index or ''}": count for index, count in enumerate(outages)},
        "value": values.sum(),
        "squares": (values - values.mean()).square().sum(),
        "bounded": len(gaps),
        "gap": gaps.sum(),
        "worst_gap": gaps.max() if len(gaps) else 0,
        "seconds": run.seconds,
    }
    histograms = {"values": histogram(value_bins(values)), "iterations": histogram(run.iterations)}
    histograms["statuses"] = histogram(run.status)
    return {"solver": run.name, "steps": run.steps, "sums": {name: float(x) for name, x in sums.items()}, **histograms}


@torch.no_grad()
def _warm_up(solver: Solver, problem: Problem) -> None:
    """What is derived or compiled is built in the first call, which must not be timed."""
    method = solver.method(problem) if isinstance(solver, UnrolledModel) else solver.method_for(problem)
    if method.has_slow_first_call:
        brief: Any = copy.copy(solver)
        brief.steps, brief.coverage = None if method.has_rounds else 1, None
        brief(problem[:1])
    elif isinstance(problem, FromPilots):
        solver(problem[:1])


def is_learned(solver: Solver) -> bool:
    return next(solver.parameters(), None) is not None and not getattr(solver, "is_untrained", False)


def can_be_a_rival(solver: Solver, problem: Problem) -> bool:
    return next(solver.parameters(), None) is None and not solver.method_for(problem).sees_everything


def _beside_the_models(chunk: Chunk, runs: list[Run]) -> tuple[list[Run], list[Run]]:
    """Their untrained selves, and any further rivals."""
    problem, models = chunk.problem, [run.name for run in runs if is_learned(chunk.solvers[run.name])]
    before, rivals = [], []
    # What they warn of is no news about the solvers that were asked for.
    with collected_warnings():
        for name in models:
            with contextlib.suppress(InputError):
                if (fresh := untrained(chunk.solvers[name], problem)) is not None:
                    before.append(timed_run(name, fresh, problem, False))
        if models and not any(can_be_a_rival(chunk.solvers[run.name], problem) for run in runs):
            with contextlib.suppress(InputError):
                if isinstance(default := as_solver(problem, None), Iterative):
                    default.load_kernel(problem)
                rivals.append(timed_run(solver_names(problem)[0], default, problem, chunk.detailed))
    return before, rivals


def _best_bound(chunk: Chunk, runs: list[Run]) -> Tensor | None:
    """A function may return the result of another problem, and a solver may pose one. Those bound nothing here."""
    own = (x for x in runs if not isinstance(chunk.solvers[x.name], FunctionSolver))
    bounds = [x.bound for x in own if x.bound is not None and not getattr(chunk.solvers[x.name], "hold", None)]
    return functools.reduce(torch.fmax if chunk.problem.minimise else torch.fmin, bounds) if bounds else None


def _bound_records(bound: Tensor | None, chunk: Chunk) -> list[dict[str, Any]]:
    """As a run of its own, if every instance has one. An instance that is refuted counts as not feasible."""
    if bound is None or not (bound * (-1 if chunk.problem.minimise else 1) < math.inf).all():
        return []
    name, blank = "lower bound" if chunk.problem.minimise else "upper bound", torch.ones_like(bound, dtype=torch.long)
    return [_record(Run(name, None, bound, None, bound.isfinite(), blank, 0 * blank, 0.0), None, chunk)]


def measure_chunk(chunk: Chunk) -> dict[str, Any]:
    """Plain data: a record for each run, why each other solver was left out, and what they warned of."""
    runs, early, skipped, late = [], [], {}, {}
    with collected_warnings() as noted:
        for name, solver in chunk.solvers.items():
            try:
                solver.check(chunk.problem)
                with torch.no_grad():
                    check_memory(solver, chunk.problem)
            except InputError as error:
                skipped[name] = str(error)
                continue
            try:
                if isinstance(solver, Iterative):
                    solver.load_kernel(chunk.problem)
                with time_limit(chunk.time_limits.get(name)):
                    _warm_up(solver, chunk.problem)
                    first = _timed(solver, chunk.problem)
            except TooLargeError as error:
                skipped[name] = str(error)
                continue
            except OutOfTime:
                late[name] = chunk.time_limits[name]
                continue
            runs.append(timed_run(name, solver, chunk.problem, chunk.detailed, first))
            early += stopped_early(solver, chunk.problem, runs[-1]) if chunk.detailed else []
    bound = _best_bound(chunk, runs)
    groups = {"full": runs, "early": early}
    groups["untrained"], groups["rivals"] = _beside_the_models(chunk, runs) if chunk.is_first else ([], [])
    records = {key: [_record(run, bound, chunk) for run in group] for key, group in groups.items()}
    records["bound"] = _bound_records(bound, chunk)
    return records | {"skipped": skipped, "late": late, "warnings": sorted(noted)}
