"""A first point that is reordered with the fields, and that changes with no unit."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, safe_divide
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.variables import Phases, Variable

# Artificial noise starts with this share of the amplitude, beside other variables.
_FACTOR_SHARE = 0.3
_GOLDEN = (math.sqrt(5) - 1) / 2
# The levels along an axis differ by some tenths, and should turn a phase by about a whole circle.
_TURNS = 20.0


def _levels_along(problem: Any, axis: str | int) -> Tensor | None:
    """The fields' powers [B, length] along an axis, each field's with the mean 1. None if no field has that axis."""
    found = []
    for name, tensor in problem.stated_fields().items():
        for place in (place for place, own in enumerate(problem.fields[name].axes, 1) if own == axis):
            powers = abs2(tensor).movedim(place, 1)[..., None].flatten(2).mean(2)
            found.append(safe_divide(powers, powers.mean(1, keepdim=True)))
    return torch.stack(found).sum(0) if found else None


def _turns(problem: Any, variable: Variable, seed: int, like: Tensor) -> Tensor:
    """Phases [B, *shape] that differ along axes which no field has, such as streams, and else follow the fields."""
    levels = [_levels_along(problem, axis) for axis in variable.axes]
    unordered = [1 if x is not None else size for x, size in zip(levels, variable.shape, strict=True)]
    number = torch.arange(math.prod(unordered), dtype=torch.float64, device=like.device).view(unordered)
    number = number + seed * number.numel()
    turns = (2 * math.pi * _GOLDEN * number.square()).expand(len(like), *variable.shape)
    product: Any = 1.0
    for place, own in ((place, x) for place, x in enumerate(levels) if x is not None):
        product = product * own.reshape(len(own), *(-1 if k == place else 1 for k in range(len(levels))))
    return turns + _TURNS * number.sqrt() * product


def first_point(form: Decomposition, problem: Any, seed: int, like: Tensor) -> Tensor:
    """Each variable has the length 1, and entries of one size. For the seed 0, they are equal where they can be."""
    pieces = []
    for variable in form.variables.values():
        if variable.rank:
            eye = torch.eye(variable.rank, dtype=torch.float64, device=like.device).expand(len(like), *variable.shape)
            piece = torch.stack([eye, 0 * eye], -1) * math.sqrt(variable.rank)
            piece = piece * (_FACTOR_SHARE if len(form.variables) > 1 else 1.0)
        elif isinstance(variable, Phases):
            piece = _turns(problem, variable, seed, like)
        elif variable.is_complex:
            turns = _turns(problem, variable, seed, like)
            piece = torch.stack([turns.cos(), turns.sin()], -1)
        else:
            piece = 1 + 0.8 * _turns(problem, variable, seed, like).sin()
        pieces.append(Variable.flat(piece) / math.sqrt(math.prod(variable.shape)))
    return torch.cat(pieces, 1)
