"""Unitary matrices."""

import cmath
import math

import numpy as np
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.linalg import abs2, identity
from torchsec.modelling.variable import Axis, Variable

# Newton's iteration for the polar factor reaches full precision in so many steps, for any condition that a ridge of
# this relative size leaves.
_NEWTON_STEPS, _RIDGE = 11, 1e-13
# No eigenvalue lies near all of these angles.
_ANGLES = (0.3, 1.1, 1.7, 2.6)


def _sizes(x: Tensor) -> Tensor:
    return abs2(x).sum((-2, -1), keepdim=True).sqrt()


def _orthonormal(x: Tensor) -> Tensor:
    """By Gram and Schmidt's method, which the tape can follow."""
    done = x[..., :0, :]
    for row in x.split(1, -2):
        row = row - (row * done.conj()).sum(-1)[..., None, :] @ done if done.shape[-2] else row
        row = row * abs2(row).sum(-1, keepdim=True).rsqrt()
        done = torch.cat([done, row], -2) if done.shape[-2] else row
    return done


class Unitary(Variable):
    """Unitary matrices, such as the scattering matrix of a beyond-diagonal surface.

    Args:
        axes: the last is the matrix's size, and any others count several matrices.
        symmetric: whether each also equals its transpose, as in a reciprocal network.

    Example:
        >>> Unitary("G", "M", symmetric=True).axes
        ('G', 'M', 'M')
    """

    chart_name, set_name = "an orthonormalised matrix", "unitary group"

    def __init__(self, *axes: Axis, symmetric: bool = False) -> None:
        if not axes:
            raise InputError("Unitary: name its size, as in Unitary('N')")
        if symmetric not in (True, False):
            raise InputError(f"symmetric: expected True or False, got {symmetric!r}")
        super().__init__(*axes, axes[-1])
        self.symmetric = bool(symmetric)

    @property
    def declared_axes(self) -> tuple[Axis, ...]:
        return self.axes[:-1]

    def compressed(self, size: int) -> "Unitary":
        return Unitary(*self.axes[:-2], size, symmetric=self.symmetric)

    @property
    def orthonormal_size(self) -> int:
        return self.shape[-1]

    def decode(self, coordinates: Tensor) -> Tensor:
        """Unlike a Cayley map, orthonormalising reaches all matrices alike."""
        rows = _orthonormal(torch.complex(*coordinates.unbind(-1)))
        return rows.mT @ rows if self.symmetric else rows

    def revived(self, coordinates: Tensor, least: Tensor) -> Tensor:
        """With orthogonal rows, at which all directions are alike."""
        rows = _orthonormal(torch.complex(*coordinates.reshape(-1, *self.coordinate_shape).unbind(-1)))
        return math.sqrt(2 * self.shape[-1]) * self.flat(torch.stack([rows.real, rows.imag], -1))

    def random_coordinates(self, normal: Tensor, share: Tensor) -> Tensor:
        return self.revived(normal, share) / math.sqrt(self.width)

    def encode(self, x: Tensor) -> Tensor:
        """For a symmetric one, each row r of a·X + a*·I has r·X* = r*, and so have real combinations of them."""
        if self.symmetric:
            roots = torch.stack([cmath.exp(1j * a) * x + cmath.exp(-1j * a) * identity(x) for a in _ANGLES])
            best = torch.linalg.slogdet(roots.detach())[1].argmax(0, keepdim=True)
            x = self._polar(roots.take_along_dim(best[..., None, None], 0)[0])
        return math.sqrt(2 * x.shape[-1]) * torch.stack([x.real, x.imag], -1)

    def _polar(self, x: Tensor) -> Tensor:
        """A singular value decomposition has no gradient at a unitary matrix."""
        x = (x + x.mT) / 2 if self.symmetric else x
        x = x + (_RIDGE * _sizes(x).detach() + 1e-100) * identity(x)
        for _ in range(_NEWTON_STEPS):
            inverse = torch.linalg.inv_ex(x)[0].mH
            gain = (_sizes(inverse) / _sizes(x)).sqrt().detach()
            x = (gain * x + inverse / gain) / 2
            x = (x + x.mT) / 2 if self.symmetric else x
        return x

    def project(self, x: Tensor) -> Tensor:
        return self._polar(x + 0j)

    def violation(self, x: Tensor, sent: Tensor | None = None) -> Tensor:
        misses = (x @ x.mH - identity(x)).abs() / 2
        return self.flat(misses.maximum((x - x.mT).abs()) if self.symmetric else misses).amax(1)

    def from_unconstrained(self, raw: Tensor, amplitude: Tensor) -> Tensor:
        return self.project(raw)

    def perturbation(self, shares: np.ndarray) -> np.ndarray:
        turns = np.exp(1j * shares[..., :1])
        return np.asarray(turns * turns.swapaxes(-1, -2))

    def first_point(self, turns: Tensor, is_alone: bool) -> Tensor:
        """Equal rows could not be made orthonormal."""
        size = self.shape[-1]
        phases = torch.polar(torch.ones_like(turns), turns)
        steps = torch.arange(size, dtype=turns.dtype, device=turns.device)
        fourier = torch.exp(2j * math.pi / size * steps[:, None] * steps) * phases[..., :1, :] * phases[..., :1]
        return torch.stack([fourier.real, fourier.imag], -1)
