"""Running several solvers on the same instances."""

import copy
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from torchsec.core.errors import InputError, check_count
from torchsec.core.iterative import IterativeSolver
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver
from torchsec.solving import SolverLike, as_solver, solver_names
from torchsec.study.measure import Measurement, Summary, best_bound, measure
from torchsec.study.sweep import at_point, sweep_points, swept_fields

# A solver stopped early is followed until one such run of the batch takes this long.
_EARLY_SECONDS = 2.0

Progress = Callable[[str, float], None]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The outcome of `compare`. Print it for a table, or `save` it.

    Attributes:
        problem: the instances, along one batch axis.
        rows: each solver, run to its own end.
        skipped: why each of the other solvers does not apply to these instances.
        early: the iterative solvers, stopped after 0, 1, 2, 4, … steps.
        rivals: for each learned model, the best classical run that took no longer, or else the fastest.
        sweep: for each value of `swept_field`, the rows on `sweep_channels` of the instances.
    """

    problem: Problem
    rows: dict[str, Summary]
    skipped: dict[str, str]
    early: list[Summary]
    rivals: dict[str, Summary]
    swept_field: str | None
    sweep_channels: int
    sweep: dict[float, dict[str, Summary]]

    def __str__(self) -> str:
        from torchsec.study.table import as_text

        return as_text(self)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the numbers and the plots, and return their paths."""
        from torchsec.study.report import write_report

        return write_report(self, Path(folder))


def compare(
    problem: Problem,
    solvers: Sequence[SolverLike] | Mapping[str, SolverLike] | None = None,
    *,
    sweep: Sequence[float | str] | None = None,
    sweep_channels: int = 128,
    progress: Progress | None = None,
) -> Comparison:
    """Run solvers on the same instances.

    Args:
        problem: the instances.
        solvers: anything that `solve` takes, as a list or by label. By default, all that the problem has.
        sweep: values of the problem's budget, or of its target if it has one. By default five around its own; an
            empty list turns the sweep off.
        sweep_channels: the sweep uses at most this many instances, evenly spaced.
        progress: called with what is running, and the share of the work that is done.
    """
    if not isinstance(problem, Problem) or not problem.batch_shape.numel():
        raise InputError(f"problem: expected a problem with at least one instance, got {problem!r:.80}")
    problem, count = problem.flatten(), problem.batch_shape.numel()
    (chosen, skipped), points = _applicable(problem, _labelled(problem, solvers)), sweep_points(problem, sweep)
    few = min(count, check_count("sweep_channels", sweep_channels, 1))
    subset = problem[torch.arange(few, device=problem.device) * count // few]
    tally = _Tally(progress, len(chosen) * (2 * count + len(points) * few))

    runs, early, swept = [], [], {}
    for name, solver in chosen.items():
        runs.append(measure(name, solver, problem, progress=partial(tally.add, name)))
        tally.add(f"{name}, stopped early", 0)
        early += _stopped_early(solver, problem, runs[-1])
        tally.add(name, count)
    for point in points:
        moved, step = at_point(subset, point), partial(tally.add, f"{swept_fields(problem)[0]} = {point:.4g}")
        at = [measure(name, solver, moved, repeat=False, progress=step) for name, solver in chosen.items()]
        swept[point] = {run.solver: run.summary(best_bound(problem, at)) for run in at}

    bound = best_bound(problem, runs)
    rows, stopped = {run.solver: run.summary(bound) for run in runs}, [run.summary(bound) for run in early]
    learned = [name for name, solver in chosen.items() if list(solver.parameters())]
    classical = [row for row in (*rows.values(), *stopped) if row.solver not in learned]
    return Comparison(
        problem=problem,
        rows=rows,
        skipped=skipped,
        early=stopped,
        rivals={name: _rival(problem, rows[name], classical) for name in learned if classical},
        swept_field=swept_fields(problem)[0] if points else None,
        sweep_channels=few,
        sweep=swept,
    )


class _Tally:
    def __init__(self, progress: Progress | None, total: int) -> None:
        self.progress, self.total, self.done = progress, total, 0

    def add(self, activity: str, instances: int) -> None:
        self.done += instances
        if self.progress is not None:
            self.progress(activity, self.done / self.total)


def label_of(given: SolverLike, default: str) -> str:
    if isinstance(given, str | os.PathLike) and Path(given).suffix == ".safetensors":
        path = Path(given).resolve()
        return f"{path.parent.name}/{path.stem}"
    return (
        default
        if given is None
        else given
        if isinstance(given, str)
        else getattr(given, "__name__", type(given).__name__)
    )


def _labelled(problem: Problem, solvers: Sequence[SolverLike] | Mapping[str, SolverLike] | None) -> dict[str, Solver]:
    names = solver_names(problem)
    if not isinstance(solvers, Mapping):
        listed = names if solvers is None else [solvers] if isinstance(solvers, str) else solvers
        labels = [label_of(given, names[0]) for given in listed]
        numbered = [f"{x} ({labels[:i].count(x) + 1})" if x in labels[:i] else x for i, x in enumerate(labels)]
        solvers = dict(zip(numbered, listed, strict=True))
    if not solvers:
        raise InputError("solvers: name at least one")
    return {label: as_solver(problem, given) for label, given in solvers.items()}


def _applicable(problem: Problem, solvers: dict[str, Solver]) -> tuple[dict[str, Solver], dict[str, str]]:
    skipped = {}
    for name, solver in solvers.items():
        try:
            solver.check(problem)
        except InputError as error:
            skipped[name] = str(error)
    if len(skipped) == len(solvers):
        raise InputError(next(iter(skipped.values())))
    return {name: solver for name, solver in solvers.items() if name not in skipped}, skipped


def _stopped_early(solver: Solver, problem: Problem, full: Measurement) -> list[Measurement]:
    runs: list[Measurement] = []
    steps = 0
    while isinstance(solver, IterativeSolver) and steps < full.iterations:
        limited = copy.copy(solver)
        limited.steps = steps
        runs.append(measure(full.solver, limited, problem))
        if runs[-1].seconds * len(full.value) > _EARLY_SECONDS:
            break
        steps = max(1, 2 * steps)
    return runs


def _rival(problem: Problem, model: Summary, classical: list[Summary]) -> Summary:
    sign, most_feasible = -1 if problem.minimise else 1, max(row.feasible for row in classical)
    sound = [row for row in classical if row.feasible == most_feasible]
    in_time = [row for row in sound if row.seconds <= model.seconds and math.isfinite(row.mean)]
    return max(in_time, key=lambda row: sign * row.mean) if in_time else min(sound, key=lambda row: row.seconds)
