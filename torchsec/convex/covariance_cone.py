"""The cone of covariances: Hermitian matrices that are positive semidefinite."""

import torch
from torch import Tensor

from torchsec.core.device import is_traced
from torchsec.core.linalg import TINY, add_diagonal, diagonal, hermitian_part, safe_divide, safe_sqrt, trace
from torchsec.core.problem import with_precision
from torchsec.core.spectral import eigenvalues, positive_part
from torchsec.core.tree import put, rows_of, select


def _is_semidefinite(matrix: Tensor) -> Tensor:
    """To within rounding. A Cholesky factorisation tells at a tenth of the cost of the eigenvalues."""
    slack = 1e-14 * diagonal(matrix.detach()).abs().sum(-1, keepdim=True) + TINY
    return torch.linalg.cholesky_ex(add_diagonal(matrix.detach(), slack))[1] == 0


def _doubtful_rows(symmetric: Tensor) -> Tensor:
    return (
        torch.arange(len(symmetric), device=symmetric.device) if is_traced() else rows_of(~_is_semidefinite(symmetric))
    )


def cone_violation(covariance: Tensor, beside: Tensor | float = 0.0) -> Tensor:
    """How far a matrix [B, n, n] is from the cone, relative to its size and to the power that is sent `beside` it."""
    symmetric = hermitian_part(covariance)
    size = torch.linalg.vector_norm(diagonal(symmetric), 1, dim=-1) + beside
    skew = torch.linalg.vector_norm(covariance - symmetric, dim=(-2, -1))
    doubtful = _doubtful_rows(symmetric)
    fault = put(torch.zeros_like(size), doubtful, -eigenvalues(symmetric[doubtful])[:, 0]).maximum(skew)
    return safe_divide(fault, size.maximum(fault))


def into_cone(matrix: Tensor) -> Tensor:
    """The positive part. A matrix that is semidefinite to rounding is left alone, and so is its gradient."""
    symmetric = hermitian_part(matrix)
    outside = _doubtful_rows(symmetric)
    return put(symmetric, outside, positive_part(symmetric[outside]))


def rounded_covariance(exact: Tensor, dtype: torch.dtype) -> Tensor:
    """Rounding can turn zero eigenvalues negative, which a high SNR magnifies into a rate above capacity.

    So the diagonal is lifted first, by the least of a few margins that keeps the rounded matrix semidefinite.
    """
    amplitudes = safe_sqrt(diagonal(exact.detach()))
    margin = torch.finfo(dtype).eps * amplitudes * amplitudes.sum(-1, keepdim=True)

    def rounded(share: float) -> Tensor:
        lifted = add_diagonal(exact, share * margin)
        return with_precision(lifted * safe_divide(trace(exact), trace(lifted))[:, None, None], dtype)

    best = rounded(1 / 2)
    for share in (1 / 4, 1 / 8, 1 / 16, 1 / 32, 0):
        trial = rounded(share)
        best = select(_is_semidefinite(trial.to(exact.dtype)), trial, best)
    return best
