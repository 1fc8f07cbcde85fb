"""Noisy estimates of a problem's channels."""

import math

import torch
from torch import Tensor

from torchsec.channels.scenario import derive_seed
from torchsec.core.fields import Field
from torchsec.core.linalg import abs2, identity
from torchsec.core.problem import Problem
from torchsec.core.tree import spread


def _perturbed(field: Field, tensor: Tensor, level: Tensor, error: float, seed: int) -> Tensor:
    is_real = not tensor.is_complex() and not (field.is_gain and not _is_correlation(field))
    draws = torch.randn(
        tensor.shape,
        generator=torch.Generator().manual_seed(seed),
        dtype=torch.float64 if is_real else torch.complex128,
        device="cpu",
    )
    noise = math.sqrt(error) * draws.to(tensor.device)
    if not field.is_gain:
        return (tensor + noise * spread(level.sqrt(), tensor)).to(tensor.dtype)
    if not _is_correlation(field):
        return (tensor * abs2(1 + noise)).to(tensor.dtype)
    mixing = (identity(noise) + noise / math.sqrt(tensor.shape[-1])).to(tensor.dtype)
    return mixing @ tensor @ mixing.mH


def _is_correlation(field: Field) -> bool:
    return len(field.axes) > 1 and field.axes[-1] == field.axes[-2]


def estimate(problem: Problem, error: float, seed: int) -> Problem:
    """The problem with estimates that have this mean squared error, relative to each channel's gain.

    A power gain or a correlation matrix is that of such an estimate, so it stays valid.
    """
    links = {name: x for name, x in problem.field_tensors().items() if problem.fields[name].is_link}
    return problem.replace(
        **{
            name: _perturbed(problem.fields[name], x, problem.mean_level(name), error, derive_seed(seed, name))
            for name, x in links.items()
        }
    )
