"""Eigendecompositions and matrix functions whose gradients stay finite at repeated eigenvalues."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.device import surely_all
from torchsec.core.first_order import first_order_only
from torchsec.core.linalg import EPS, cholesky, hermitian_part, safe_sqrt, solve_lower, solve_upper
from torchsec.core.tree import needs_gradient

ScalarFunction = Callable[[Tensor], Tensor]
# CUDA's batched eigensolver is reported to fail above about 32,000 matrices.
_MOST_MATRICES = 16384


def _without_failures(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """LAPACK raises for the whole batch on one NaN, so such instances are swapped out and marked."""
    finite = matrix.sum((-2, -1)).isfinite()
    return (matrix if surely_all(finite) else matrix.where(finite[..., None, None], 0.0)), finite[..., None]


def _in_pieces(decompose: Callable[[Tensor], tuple[Tensor, ...]], matrix: Tensor) -> tuple[Tensor, ...]:
    if matrix.shape[:-2].numel() <= _MOST_MATRICES:
        return decompose(matrix)
    pieces = [decompose(piece) for piece in matrix.flatten(0, -3).split(_MOST_MATRICES)]
    return tuple(torch.cat(parts).unflatten(0, matrix.shape[:-2]) for parts in zip(*pieces, strict=True))


def eigenvalues(matrix: Tensor) -> Tensor:
    """The ascending eigenvalues of a Hermitian matrix; NaN for an instance that is not finite."""
    matrix, finite = _without_failures(matrix)
    return _in_pieces(lambda part: (torch.linalg.eigvalsh(part),), matrix)[0].where(finite, torch.nan)


def _decompose(matrix: Tensor) -> tuple[Tensor, Tensor]:
    matrix, finite = _without_failures(matrix)
    values, vectors = _in_pieces(torch.linalg.eigh, matrix)
    return values.where(finite, torch.nan), vectors


def _gaps(values: Tensor) -> tuple[Tensor, Tensor]:
    """λi − λj, with 1 in place of the gaps that rounding cannot tell from zero, and a mask of the others."""
    gaps = values[..., :, None] - values[..., None, :]
    distinct = gaps.abs() > 64 * EPS * values.abs().amax(-1)[..., None, None]
    return gaps.where(distinct, 1.0), distinct


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
        return _decompose(matrix)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, grad_values: Tensor, grad_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps, distinct = _gaps(values)
        rotation = (vectors.mH @ grad_vectors / -gaps).where(distinct, 0.0)
        return hermitian_part(vectors @ (rotation + grad_values.diag_embed()) @ vectors.mH)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Like `torch.linalg.eigh`, but the gradient leaves out rotations within a repeated eigenvalue's space."""
    return _Eigh.apply(first_order_only(matrix)) if needs_gradient(matrix) else _decompose(matrix)


def generalised_eigh(matrix: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending λ and V with A V = B V diag(λ) and Vᴴ B V = I, for a positive definite metric B."""
    root = cholesky(metric)
    values, vectors = eigh(solve_lower(root, solve_lower(root, matrix).mH))
    return values, solve_upper(root, vectors)


def divided_differences(values: Tensor, function: ScalarFunction, derivative: ScalarFunction) -> Tensor:
    """(f(λi) − f(λj)) / (λi − λj), and the derivative where the two are too close for that quotient."""
    gaps, distinct = _gaps(values)
    sizes = values.abs()
    distinct = distinct & (gaps.abs() > 1e-8 * (sizes[..., :, None] + sizes[..., None, :]))
    images, slopes = function(values), derivative(values)
    quotients = (images[..., :, None] - images[..., None, :]) / gaps
    return quotients.where(distinct, (slopes[..., :, None] + slopes[..., None, :]) / 2)


def _recomposed(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values.unsqueeze(-2)) @ vectors.mH


class _MatrixFunction(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor, function: ScalarFunction, derivative: ScalarFunction) -> tuple[Tensor, ...]:
        values, vectors = _decompose(matrix)
        return _recomposed(function(values), vectors), values, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*output[1:])
        ctx.functions = inputs[1:]
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
        values, vectors = ctx.saved_tensors
        rotated = vectors.mH @ hermitian_part(grad) @ vectors
        return vectors @ (divided_differences(values, *ctx.functions) * rotated) @ vectors.mH, None, None


def matrix_function(matrix: Tensor, function: ScalarFunction, derivative: ScalarFunction) -> tuple[Tensor, Tensor]:
    """f(A) for Hermitian A, differentiated by the Daleckii-Krein formula, and A's eigenvalues without gradient."""
    if needs_gradient(matrix):
        return _MatrixFunction.apply(first_order_only(matrix), function, derivative)[:2]
    values, vectors = _decompose(matrix)
    return _recomposed(function(values), vectors), values


def positive_part(matrix: Tensor) -> Tensor:
    """The nearest positive semidefinite matrix."""
    return matrix_function(hermitian_part(matrix), torch.relu, lambda values: (values > 0).to(values.dtype))[0]


@torch.no_grad()
def square_factor(matrix: Tensor) -> Tensor:
    """A square F with F Fᴴ equal to the positive part of the matrix. It carries no gradient."""
    values, vectors = _decompose(matrix)
    return vectors * safe_sqrt(values)[..., None, :]
