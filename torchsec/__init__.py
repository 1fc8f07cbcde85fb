"""Batched, differentiable optimisers and learned precoders for physical-layer security."""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

__version__ = "0.6.0"

# In a checkout, models/, training/ and configs/ lie beside this folder; a wheel puts them inside it.
_checkout = _Path(__file__).resolve().parent.parent
if (_checkout / "pyproject.toml").is_file() and (_checkout / "training").is_dir():
    __path__.append(str(_checkout))

if TYPE_CHECKING:
    from torchsec import (
        algorithms,
        channels,
        configs,
        information,
        modelling,
        models,
        problems,
        solvers,
        study,
        training,
    )
    from torchsec.core.errors import InputError
    from torchsec.core.fields import Field
    from torchsec.core.problem import Problem
    from torchsec.core.registry import register
    from torchsec.core.result import Result
    from torchsec.core.solver import Outcome, Solver
    from torchsec.core.status import Status
    from torchsec.solving import solve, solver, solver_names

__all__ = [
    "Field",
    "InputError",
    "Outcome",
    "Problem",
    "Result",
    "Solver",
    "Status",
    "algorithms",
    "channels",
    "configs",
    "information",
    "modelling",
    "models",
    "problems",
    "register",
    "solve",
    "solver",
    "solver_names",
    "solvers",
    "study",
    "training",
]

_HOMES = {
    "Field": "core.fields",
    "InputError": "core.errors",
    "Outcome": "core.solver",
    "Problem": "core.problem",
    "Result": "core.result",
    "Solver": "core.solver",
    "Status": "core.status",
    # Our own problems are registered there first.
    "register": "solvers.names",
    "solve": "solving",
    "solver": "solving",
    "solver_names": "solving",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that nobody waits for torch, Lightning or matplotlib without needing them."""
    if name in _HOMES:
        return getattr(_import_module(f"torchsec.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"torchsec.{name}")
    raise AttributeError(f"module 'torchsec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
