"""Finding a solver by name, and running it."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import torch

from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.result import Result
from torchsec.core.solver import Solver
from torchsec.core.transforms import uncompiled
from torchsec.models import storage
from torchsec.problems.names import problem_class
from torchsec.solvers.base import Classical
from torchsec.solvers.function import FunctionSolver
from torchsec.solvers.names import by_name, check_options

SolverLike = str | os.PathLike[str] | Callable[..., Any] | None


def solver_names(problem: Problem | type[Problem] | str) -> list[str]:
    """The names that `solve` takes for this problem. The first is the default."""
    entry = entry_for(problem_class(problem))
    return [*entry.solvers, *(name for name, files in storage.BY_SOLVER.items() if entry.problem.name in files)]


@uncompiled
def solver(
    problem: Problem | type[Problem] | str, name: str | os.PathLike[str] | None = None, **options: Any
) -> Solver:
    """A solver as a module: `layer(problem, init=None)` returns a `Result`.

    Args:
        problem: a problem, its class or its name.
        name: one of `solver_names(problem)`, `"default"`, `"generic"`, or the path of a `.safetensors` file.
        options: the solver's options, such as `steps`, `tol`, `max_steps`, `backward`, `backend` and `history`.
    """
    entry, names = entry_for(problem_class(problem)), solver_names(problem)
    name = entry.resolved(name)
    shipped = storage.shipped_file(str(name), entry.problem.name, problem)
    if isinstance(name, os.PathLike) or str(name).endswith(".safetensors") or shipped:
        check_options(Solver, str(name), options)
        model = storage.load(shipped or name, **options)
        return model.to(problem.device) if isinstance(problem, Problem) else model
    if name in storage.BY_SOLVER and name not in entry.solvers:
        raise InputError(
            f"solver: there is no shipped model for {entry.problem.name} as {name!r}; make one with `torchsec train`"
        )
    return by_name(entry, name, options, names)


@uncompiled
def solve(
    problem: Problem,
    solver: SolverLike = None,
    *,
    init: Any = None,
    progress: Callable[[int], None] | None = None,
    **options: Any,
) -> Result:
    """Solve a batch of problems.

    Args:
        problem: the instances to solve.
        solver: a name as for `torchsec.solver`, a solver, a trained model, or any function from a problem to a
            solution. Its solution is valued as it is if it is feasible, and otherwise projected, with a warning.
        init: a solution to start from. Closed-form designs have no use for it.
        progress: called with the number of instances in each finished chunk.
        options: the options of a solver given by name.

    Example:
        >>> import torchsec as ts
        >>> result = ts.solve(ts.problems.MimoWiretap(h_bob=[[2.0, 0.0]], h_eve=[[0.0, 1.0]], power=0.75))
        >>> round(result.value.item(), 6)
        2.0
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected an instance of one of torchsec.problems, got {problem!r:.60}")
    return as_solver(problem, solver, **options)(problem, init, progress=progress)


def as_solver(problem: Problem, given: SolverLike, **options: Any) -> Solver:
    if isinstance(given, str) and not options and (file := storage.shipped_file(given, problem.name, problem)):
        return _shipped(file, problem.device)
    if isinstance(given, str | None) and not options:
        entry = entry_for(problem)
        if entry.resolved(given) == entry.default and issubclass(kind := entry.solvers[entry.default], Classical):
            return _plain(cast(Any, kind))
    if not callable(given):
        # Nobody else holds this module, so a gradient for its parameters would be wasted work.
        return solver(problem, given, **options).requires_grad_(False)
    if isinstance(given, type):
        raise InputError(f"solver: expected an instance, got the class {given.__name__}")
    if options:
        raise InputError(
            f"{', '.join(options)}: options apply to a solver given by name; pass them when building this one"
        )
    return given if isinstance(given, Solver) else FunctionSolver(given)


@cache
def _plain(kind: type[Classical]) -> Solver:
    """Building a module would take longer than a small instance does."""
    return kind()


@cache
def _shipped(file: Path, device: torch.device) -> Solver:
    """Reading the file would take longer than a small batch does."""
    with torch.inference_mode(False):
        return storage.load(file).requires_grad_(False).to(device)
