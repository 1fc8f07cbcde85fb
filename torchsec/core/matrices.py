"""Checks on matrices that users give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.fields import as_tensor, check_finite
from torchsec.core.spectral import eigenvalues
from torchsec.core.transforms import in_transform


def hermitian(name: str, given: Any) -> Tensor:
    matrix = as_tensor(name, given)
    check_finite(name, matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"{name}: expected square matrices [..., n, n], got shape {tuple(matrix.shape)}")
    fixed = matrix.detach()
    if matrix.numel() and ((fixed - fixed.mH).abs().amax((-2, -1)) > 1e-4 * fixed.abs().amax((-2, -1))).any():
        raise InputError(f"{name}: must be Hermitian")
    return (matrix + matrix.mH) / 2


def semidefinite(name: str, given: Any) -> Tensor:
    matrix = hermitian(name, given)
    spectrum = eigenvalues(matrix.detach().to(torch.complex128))
    if (spectrum[..., 0] < -1e-4 * spectrum.abs().amax(-1)).any():
        raise InputError(f"{name}: must be positive semidefinite, but has the eigenvalue {spectrum.min().item():g}")
    return matrix


def check_semidefinite(matrices: Mapping[str, Tensor]) -> None:
    """Fields of one size are first looked at together, in NumPy, which takes a tenth of the time."""
    tensors = list(matrices.values())
    if not in_transform() and all(x.is_cpu and x.shape[-2:] == (tensors[0].shape[-1],) * 2 for x in tensors):
        stacked = np.concatenate([x.numpy(force=True).reshape(-1, *x.shape[-2:]) for x in tensors])
        spectrum = np.linalg.eigvalsh(stacked)
        margin = 1e-6 * spectrum[:, -1:]
        if (spectrum >= -margin).all() and (abs(stacked - stacked.swapaxes(1, 2).conj()) <= margin[..., None]).all():
            return
    for name, tensor in matrices.items():
        semidefinite(name, tensor)
