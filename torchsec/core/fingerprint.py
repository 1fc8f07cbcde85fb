"""A hash of what decides an answer, under which the answer can be stored."""

import hashlib
from typing import Any

import torch

from torchsec.core.method import Method
from torchsec.core.problem import Problem
from torchsec.core.solver import Solver


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, Method) and not isinstance(value, Solver):
        return type(value).__qualname__, vars(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _update(digest: Any, tensors: dict[str, torch.Tensor]) -> None:
    for name, tensor in tensors.items():
        digest.update(repr((name, tuple(tensor.shape), tensor.dtype)).encode())
        digest.update(tensor.numpy(force=True).tobytes())


def fingerprint(problem: Problem, *context: Any) -> str:
    """A hash of the instances. Stored teacher sets are found by it, so it must never change."""
    digest = hashlib.sha256(repr((problem.name, _plain(problem.option_values), context)).encode())
    _update(digest, problem.field_tensors())
    return digest.hexdigest()[:32]


def signature(solver: Solver) -> str | None:
    """A hash of a solver's class, options and weights. None for a plain function, whose content is unknown."""
    if hasattr(solver, "function"):
        return None
    digest = hashlib.sha256()
    for module in solver.modules():
        settings = {name: x for name, x in vars(module).items() if name[0] != "_" and name not in ("notes", "training")}
        digest.update(repr((type(module).__module__, type(module).__qualname__, _plain(settings))).encode())
    _update(digest, solver.state_dict())
    return digest.hexdigest()
