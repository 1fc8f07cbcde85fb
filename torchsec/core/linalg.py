"""Small batched linear algebra that never raises for one bad instance, and keeps gradients finite at zero."""

import torch
from torch import Tensor

from torchsec.core.device import is_asynchronous, surely_all

EPS = torch.finfo(torch.float64).eps
# Far below any meaningful quantity, yet its square and its reciprocal's square are finite.
TINY = 1e-150


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)


def add_diagonal(matrix: Tensor, entries: Tensor | float) -> Tensor:
    """matrix + diag(entries), where entries is a number or broadcasts against [..., n]."""
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(entries)
    return result


def hermitian_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) / 2


def gram(matrix: Tensor) -> Tensor:
    """Hᴴ H."""
    return matrix.mH @ matrix


def outer(factor: Tensor) -> Tensor:
    """F Fᴴ."""
    return factor @ factor.mH


def abs2(x: Tensor) -> Tensor:
    if not x.is_complex():
        return x * x
    real, imaginary = x.real, x.imag
    return (real * real).addcmul(imaginary, imaginary)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re tr(Aᴴ B)."""
    return (a.conj() * b).real.sum((-2, -1))


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root of the positive part, with zero gradient where x ≤ 0."""
    positive = x > 0
    return x.where(positive, 1.0).sqrt().where(positive, 0.0)


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and zero where the denominator is zero."""
    nonzero = denominator != 0
    return (numerator / denominator.where(nonzero, 1.0)).where(nonzero, 0.0)


def phase_of(x: Tensor) -> Tensor:
    """x / |x|, and 1 at zero."""
    size = safe_sqrt(abs2(x))
    return safe_divide(x, size).where(size > 0, 1.0)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, all NaN for an instance that is not positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    sound = failure == 0
    return factor if surely_all(sound) else factor.where(sound[..., None, None], torch.nan)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻¹ B."""
    return torch.linalg.solve_triangular(factor, right, upper=False)


def solve_upper(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻ᴴ B."""
    return torch.linalg.solve_triangular(factor.mH, right, upper=True)


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """A⁻¹ b, not finite for a singular instance."""
    return torch.linalg.solve_ex(matrix, vector[..., None])[0][..., 0]


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def logdet_from_cholesky(factor: Tensor) -> Tensor:
    return 2 * diagonal(factor).log().sum(-1)


def to_real(x: Tensor) -> Tensor:
    """Real coordinates along the last axis: the real parts, then the imaginary ones if there are any."""
    return torch.cat([x.real, x.imag], -1) if x.is_complex() else x


def from_real(coordinates: Tensor, is_complex: bool) -> Tensor:
    return torch.complex(*coordinates.chunk(2, -1)) if is_complex else coordinates


def orthonormal_span(columns: Tensor) -> Tensor:
    """Q of the thin QR factorisation. On CUDA, torch's own takes the matrices one at a time."""
    if not is_asynchronous(columns):
        return torch.linalg.qr(columns).Q
    count, reflectors = min(columns.shape[-2:]), []
    eye = identity(columns.mT)
    for k in range(count):
        column = columns[..., k] * (1 - eye[:k].sum(0))
        mirror = column + eye[k] * phase_of(column[..., k : k + 1]) * safe_sqrt(abs2(column).sum(-1, keepdim=True))
        reflectors.append(safe_divide(mirror, safe_sqrt(abs2(mirror).sum(-1, keepdim=True) / 2))[..., None])
        columns = columns - reflectors[-1] @ (reflectors[-1].mH @ columns)
    basis = eye[:, :count]
    for mirror in reversed(reflectors):
        basis = basis - mirror @ (mirror.mH @ basis)
    return basis
