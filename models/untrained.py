"""A model as it was before its training."""

import copy
from typing import Any

import torch
from torch import nn

from torchsec.channels.scenario import derive_seed
from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.models.base import Model
from torchsec.models.building import build, describe
from torchsec.models.generic import Custom


def _with_fresh_layers(model: nn.Module) -> nn.Module | None:
    """For a module of the user's, whose arguments are not known."""
    fresh = copy.deepcopy(model)
    layers: list[Any] = [x for x in fresh.modules() if next(x.parameters(recurse=False), None) is not None]
    if not all(hasattr(x, "reset_parameters") for x in layers):
        return None
    for layer in layers:
        layer.reset_parameters()
    return fresh


def _rebuilt(model: Model, problem: Problem) -> Model:
    """From the config that trained it, if that is known. A part that was kept fixed keeps its weights."""
    written = ((model.notes.get("config") or {}).get("train") or {}).get("model")
    fresh = build(written or describe(model), "model")
    fresh.take_fixed_parts(model)
    fresh.adapt(problem)
    if not written and any(x.requires_grad for x in model.parameters()):
        fresh.load_state_dict({k: x for k, x in model.named_parameters() if not x.requires_grad}, strict=False)
    return fresh


def untrained(model: nn.Module, problem: Problem) -> Any:
    """None if it cannot be built again."""
    seed = (getattr(model, "notes", {}).get("config") or {}).get("seed", 0)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(seed, "model"))
        try:
            is_described = isinstance(model, Model) and (model.notes.get("config") or not isinstance(model, Custom))
            fresh: Any = _rebuilt(model, problem) if is_described else _with_fresh_layers(model)  # type: ignore[arg-type]
        except (InputError, RuntimeError, TypeError):
            return None
    if fresh is not None:
        fresh.coverage, fresh.is_untrained = None, True
    return fresh and fresh.to(problem.device).train(model.training).requires_grad_(False)
