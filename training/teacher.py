"""A teacher's answers, kept by the content of the problems that they solve."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchsec.core.files import atomic_writer
from torchsec.core.fingerprint import fingerprint, signature, users_code
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver
from torchsec.core.status import FEASIBILITY_TOLERANCE
from torchsec.solving import SolverLike, as_solver

FORMAT_VERSION = 1
_CHECKED_INSTANCES = 8


class Teacher:
    """Solves each batch once. With a folder, the answers also outlive the run; a damaged file is solved again."""

    def __init__(self, solver: SolverLike, folder: str | os.PathLike[str] | None = None) -> None:
        self.solver, self.folder = solver, None if folder is None else Path(folder)

    def __call__(self, problem: Problem) -> tuple[Any, Tensor]:
        """The solution and the value."""
        solver = as_solver(problem, self.solver)
        # A classical solver goes by its name, which later releases keep, and not by its internals.
        is_named = isinstance(self.solver, str) and not list(solver.parameters())
        known = self.solver if is_named else signature(solver)
        if self.folder is None or known is None:
            return _solved(solver, problem)
        code = users_code(problem, [solver])
        path, earlier = (self.folder / f"{fingerprint(problem, known, *x)}.safetensors" for x in (code, ()))
        if (answer := _read(path, problem)) is None:
            # Up to release 0.4, a file's name did not stand for the user's code.
            if (answer := _read(earlier, problem)) is None or not _still_holds(answer, solver, problem):
                answer = _solved(solver, problem)
            _write(path, answer, {"problem": problem.name, "solver": type(solver).__name__})
        return answer


@torch.no_grad()
def _solved(solver: Solver, problem: Problem) -> tuple[Any, Tensor]:
    result = solver(problem)
    return result.solution, result.value


@torch.no_grad()
def _still_holds(answer: tuple[Any, Tensor], solver: Solver, problem: Problem) -> bool:
    """Whether the stored values are those of today's statement, and a few instances still come to them."""
    (solution, stored), first = answer, problem.flatten()[:_CHECKED_INSTANCES]
    is_same = problem.value(solution).isclose(stored, 1e-6, 0.0) & (
        problem.violation(solution) <= FEASIBILITY_TOLERANCE
    )
    is_reached = solver(first).value.isclose(stored.flatten()[: len(first)], 1e-4, 0.0)
    return bool((is_same | ~stored.isfinite()).all() and is_reached.all())


def _write(path: Path, answer: tuple[Any, Tensor], notes: dict[str, Any]) -> None:
    tensors = answer[0]._asdict() | {"value": answer[1]}
    stored = {name: _as_reals(x).cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()}
    metadata = {"torchsec-teacher": json.dumps({"version": FORMAT_VERSION} | notes)}
    with atomic_writer(path) as stream:
        stream.write(safetensors.torch.save(stored, metadata))


def _as_reals(tensor: Tensor) -> Tensor:
    """Safetensors has no complex type of double precision, so the parts take a last axis, of length 1 if real."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor[..., None]


def _read(path: Path, problem: Problem) -> tuple[Any, Tensor] | None:
    try:
        with safetensors.safe_open(path, "pt") as file:
            if json.loads(file.metadata()["torchsec-teacher"])["version"] != FORMAT_VERSION:
                return None
            # A file aligns its tensors to 8 bytes, and complex arithmetic on them can crash unless they have 16.
            parts = [file.get_tensor(name).to(problem.device, copy=True) for name in (*problem.solution_axes, "value")]
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError):
        return None
    *solution, value = (torch.view_as_complex(x) if x.shape[-1] == 2 else x[..., 0] for x in parts)
    if [x.shape for x in solution] != [
        problem.batch_shape + problem.shape_of(x) for x in problem.solution_axes.values()
    ]:
        return None
    return problem.solution_type(*solution), value
