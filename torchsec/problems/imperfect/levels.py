"""A surface's discrete phases for a sample of errors."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.tree import best_rows, repeat
from torchsec.problems.ris.surface import on_levels

_MOST_SWEEPS, _ROTATIONS = 3, 8


def _best_of(sample: Any, solution: Any, reflections: Tensor) -> Tensor:
    """Of each instance's reflections [B, C, N], the first among equals."""
    count = reflections.shape[1]
    many = sample[torch.arange(len(sample), device=sample.device).repeat_interleave(count)]
    values = many._value(repeat(solution, count)._replace(reflection=reflections.flatten(0, 1)))
    return reflections.flatten(0, 1)[best_rows(-values.view(-1, count))]


@torch.no_grad()
def best_levels(sample: Any, solution: Any) -> Tensor:
    """The best rounding of the solution's phases, after which each element tries the levels beside its own."""
    levels, reflection = sample.problem.levels, solution.reflection
    turns = torch.arange(_ROTATIONS, dtype=torch.float64, device=reflection.device) / _ROTATIONS
    rotations = torch.exp(2j * math.pi / levels * (turns - turns.round()))
    reflection = _best_of(sample, solution, on_levels(reflection[:, None] * rotations[:, None], levels))
    moves = torch.exp(2j * math.pi / levels * turns.new_tensor([0, 1, -1][:levels]))
    for _ in range(_MOST_SWEEPS):
        before = reflection
        for element in range(reflection.shape[1]):
            check_deadline()
            tried = reflection[:, None].repeat(1, len(moves), 1)
            tried[:, :, element] *= moves
            reflection = _best_of(sample, solution, tried)
        if reflection.equal(before):
            break
    return on_levels(reflection, levels)
