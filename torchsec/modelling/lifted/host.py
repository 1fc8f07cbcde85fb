"""The relaxations run on the CPU, in double precision and without gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsec.core.errors import InputError
from torchsec.core.tree import detach, moved
from torchsec.kernels.batch import can_compile
from torchsec.modelling.statement import by_statement


def _on_cpu(problem: Any) -> Any:
    is_complex = any(x.is_complex for x in problem.variables.values())
    return problem.map_fields(lambda _, x: x.detach()).to("cpu").in_double(is_complex)


def one_instance(problem: Any, solver: str) -> Any:
    """For asking about the statement."""
    if not problem.has_statement():
        raise InputError(f"problem: {solver} works from the statement, and {problem.name} has its own value or set")
    if not can_compile():
        raise InputError(f"solver: {solver} needs its kernel, and NUMBA_DISABLE_JIT is set")
    return _on_cpu(problem.flatten()[:1] if problem.batch_shape.numel() else problem.stand_in().flatten())


def on_host(problem: Any, function: Callable[..., Any], *trees: Any) -> Any:
    """`function(traced, problem, *trees)`, back on the problem's device."""
    with torch.no_grad(), np.errstate(all="ignore"):
        host = _on_cpu(problem)
        return moved(by_statement(function, host, *moved(detach(trees), host.device)), problem.device)
