"""The solvers of a comparison, each under its label."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver
from torchsec.core.units import numbers_in_text
from torchsec.models import PilotPredictor
from torchsec.models.untrained import untrained
from torchsec.solvers import Perfect
from torchsec.solving import as_solver, solver_names
from torchsec.study.measure import is_learned


def _label(given: Any, default: str) -> str:
    if isinstance(given, Mapping):
        return str(given.get("label") or _label(given.get("name"), default))
    if isinstance(given, str | os.PathLike) and Path(given).suffix == ".safetensors":
        path = Path(given).resolve()
        return f"{path.parent.name}/{path.stem}"
    if given is None or isinstance(given, str):
        return given or default
    return getattr(given, "__name__", type(given).__name__)


def _built(problem: Problem, given: Any) -> Solver:
    if not isinstance(given, Mapping):
        return as_solver(problem, given)
    return as_solver(
        problem,
        given.get("name"),
        **{key: numbers_in_text(x) for key, x in given.items() if key not in ("name", "label")},
    )


def labelled(problem: Problem, solvers: Sequence[Any] | Mapping[str, Any] | None) -> dict[str, Solver]:
    names = solver_names(problem)
    if not isinstance(solvers, Mapping):
        listed = names if solvers is None else [solvers] if isinstance(solvers, str) else solvers
        labels = [_label(given, names[0]) for given in listed]
        numbered = [f"{x} ({labels[:i].count(x) + 1})" if x in labels[:i] else x for i, x in enumerate(labels)]
        solvers = dict(zip(numbered, listed, strict=True))
    if not solvers:
        raise InputError("solvers: name at least one")
    return {str(label): _built(problem, given) for label, given in solvers.items()}


def with_untrained(problem: Problem, solvers: dict[str, Solver]) -> dict[str, Solver]:
    """With each model's untrained self after it, where that can be built."""
    every = {}
    for label, solver in solvers.items():
        every[label] = solver
        if is_learned(solver) and (fresh := untrained(solver, problem)) is not None:
            every[f"{label}, before training"] = fresh
    return every


def about_pilots(problem: Problem, solvers: dict[str, Solver]) -> list[str]:
    """Which solvers do not see the same pilots as the others."""
    notes = [
        f"{x} knows the true channels. It is a ceiling, and no rival."
        for x, y in solvers.items()
        if isinstance(y, Perfect)
    ]
    for label, solver in solvers.items():
        if isinstance(solver, PilotPredictor) and is_learned(solver) and solver.posed(problem) is not problem:
            notes.append(
                f"{label} has the pilots sent with the training phases that it learned. The others have random ones."
            )
    return notes
