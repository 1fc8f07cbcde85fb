"""Models from their descriptions, `class_path` and `init_args`, and back."""

import sys
from importlib import import_module
from typing import Any

from torch import nn

from torchsec.core.errors import InputError, unknown
from torchsec.models.base import Model

_OURS = "torchsec.models"


def describe(module: nn.Module) -> dict[str, Any]:
    """Our own classes go by their public name, so that saved files outlive a move of the source."""
    kind = type(module)
    home = _OURS if kind.__module__.startswith(_OURS) else kind.__module__
    return {"class_path": f"{home}.{kind.__qualname__}", "init_args": getattr(module, "init_args", {})}


def import_classes(description: Any) -> None:
    """Import the modules that a trusted description names, at any depth."""
    if not isinstance(description, dict):
        return
    home = str(description.get("class_path", "")).rpartition(".")[0]
    if home:
        try:
            import_module(home)
        except ImportError as error:
            raise InputError(
                f"class_path: cannot import {home} ({error}); put it beside the config, or on PYTHONPATH"
            ) from None
    for part in description.values():
        import_classes(part)


def build(description: Any, key: str, *, wrap: bool = True, **options: Any) -> Any:
    """A model. Nothing is imported, and only modules are built. A module that is no `Model` is wrapped in one."""
    path = description.get("class_path") if isinstance(description, dict) else None
    if not isinstance(path, str) or not isinstance(arguments := description.get("init_args") or {}, dict):
        raise InputError(f"{key}: expected a mapping with class_path and, optionally, a mapping init_args")
    home, _, name = path.rpartition(".")
    ours = sys.modules[_OURS]
    kind = getattr(sys.modules.get(home or _OURS), name, None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)) or home.partition(".")[0] in ("torch", "lightning"):
        if not home:
            raise InputError(f"{key}: {unknown('class', name, [x for x in ours.__all__ if x[0].isupper()])}")
        raise InputError(f"{key}: {path} is not a torchsec model or a module of yours; import its module first")
    if wrap and not issubclass(kind, Model):
        return ours.Custom(description, **options)
    try:
        return kind(**arguments, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key}: {error}") from None
