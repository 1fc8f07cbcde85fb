"""A hash of what decides an answer, under which the answer can be stored."""

import contextlib
import hashlib
from collections.abc import Iterable
from types import FunctionType
from typing import Any

import numpy as np
import torch

from torchsec.core.method import Method
from torchsec.core.origin import is_ours, is_users, nested_code, own_classes, own_functions
from torchsec.core.problem import Problem
from torchsec.core.registry import ENTRIES
from torchsec.core.solver import Solver

_CONSTANTS = (int, float, complex, str, bytes, torch.Tensor, np.ndarray)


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


def users_code(problem: Problem, solvers: Iterable[Solver]) -> tuple[str, ...]:
    """A hash of what the user wrote of the problem and the solvers, or nothing if all are shipped."""
    modules = (module for solver in solvers for module in solver.modules())
    kinds: list[Any] = [getattr(problem, "wrapped", type(problem)), *map(type, modules)]
    parts = [x for kind in dict.fromkeys(kinds) if (x := _class_content(kind))]
    # The engines' programs are our classes around the user's functions.
    if not (is_ours(kinds[0]) and kinds[0].name in ENTRIES):
        with torch.no_grad():
            parts.append(problem.flatten().in_double()._definition())
    return (hashlib.sha256(repr(_content(parts, set())).encode()).hexdigest(),) if parts else ()


def _class_content(kind: type) -> list[Any]:
    attributes = (x for ancestor in own_classes(kind) for x in vars(ancestor).items() if not x[0].startswith("__"))
    return [*own_functions(kind), *((name, x) for name, x in attributes if isinstance(x, _CONSTANTS))]


def _content(value: Any, seen: set[FunctionType]) -> Any:
    """Plain data that does not depend on the process. A function comes with the constants and helpers that it names."""
    if isinstance(value, list | tuple):
        return [_content(item, seen) for item in value]
    if isinstance(value, torch.Tensor | np.ndarray):
        array = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
        return array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if not isinstance(value, FunctionType):
        return value if isinstance(value, _CONSTANTS) else None
    if value in seen or not is_users(value):
        return value.__name__
    seen.add(value)
    codes, named = list(nested_code(value.__code__)), []
    for cell in value.__closure__ or ():
        with contextlib.suppress(ValueError):
            named.append(cell.cell_contents)
    named += [value.__globals__.get(name) for code in codes for name in code.co_names]
    # Lists are left out, since they more often collect results than hold settings.
    settings = [x for x in (*named, value.__defaults__) if not isinstance(x, list)]
    return _content([[(x.co_code, x.co_names, x.co_consts) for x in codes], settings], seen)
