"""A first point that is reordered with the fields, and that changes with no unit."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import abs2, safe_divide
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.variable import Variable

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
        piece = variable.first_point(_turns(problem, variable, seed, like), len(form.variables) == 1)
        pieces.append(Variable.flat(piece) / math.sqrt(math.prod(variable.shape)))
    return torch.cat(pieces, 1)
