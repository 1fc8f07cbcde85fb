"""ln det M is concave where M is affine and positive semidefinite. Whether it is depends on the instance."""

from typing import Any

import numpy as np

from torchsec.kernels.tape import ONE, ZERO
from torchsec.modelling.analysis import Analysis, LenientLowering, joined
from torchsec.modelling.arithmetic import Slots
from torchsec.modelling.lowering import Inversion
from torchsec.modelling.statement import Traced
from torchsec.modelling.terms import AffineMap, Writer
from torchsec.modelling.variable import Variable

_ROUNDING = 1e-12
# A larger Choi matrix would take longer to test than the statement takes to solve.
_LARGEST = 512


class PositiveDeterminants(LenientLowering):
    """It takes each determinant that varies for positive, so that all ways to write ln det come out the same.

    Attributes:
        matrices: the slots [count, m, m, 2] of those matrices.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.matrices, self._logarithms = list[np.ndarray](), dict[int, int]()

    def inverted(self, x: Slots) -> Inversion:
        found = super().inverted(x)
        if not self.arithmetic.varies(x.array):
            return found
        determinant, pairs = self.exp(found.logarithm), self.arithmetic.pairs(x).reshape(-1, *x.array.shape[-2:], 2)
        self._logarithms.update(zip(determinant.array.flat, found.logarithm.array.flat, strict=True))
        if not any(np.array_equal(pairs, known) for known in self.matrices):
            self.matrices.append(pairs)
        return found._replace(determinant=determinant)

    def determinant_sign(self, x: Slots) -> Slots:
        self.inverted(x)
        return Slots(np.array(ONE)) if self.arithmetic.varies(x.array) else super().determinant_sign(x)

    def _determinants(self, x: Slots) -> np.ndarray | None:
        real, imaginary = np.moveaxis(self.arithmetic.pairs(x), -1, 0)
        return real if all(k in self._logarithms for k in real.flat) and (imaginary == ZERO).all() else None

    def norm(self, x: Slots) -> np.ndarray:
        found = self._determinants(x) if x.array.shape[-1] == 1 else None
        return super().norm(x) if found is None else found[..., 0]

    def log(self, x: Slots) -> Slots:
        if (found := self._determinants(x)) is None:
            return super().log(x)
        return Slots(np.reshape([self._logarithms[k] for k in found.flat], found.shape))


def is_semidefinite(matrices: np.ndarray) -> np.ndarray:
    """For each instance, whether all its matrices [B, count, m, m] are."""
    is_finite = np.isfinite(matrices).all((1, 2, 3))
    matrices = np.where(is_finite[:, None, None, None], matrices, 0.0)
    rounding = _ROUNDING * np.abs(matrices).max((2, 3))
    is_hermitian = np.abs(matrices - matrices.conj().swapaxes(2, 3)).max((2, 3)) <= rounding
    return is_finite & (is_hermitian & (np.linalg.eigvalsh(matrices)[..., 0] >= -rounding)).all(1)


class DefiniteMatrices:
    """The test of matrices M₀ + Σ Φ(Q), for variables Q that are semidefinite or not negative.

    M₀ must be semidefinite, and so must the Choi matrix [Φ(eₐ·eᵦᵀ)] of each Φ, which makes Φ completely positive.
    """

    def __init__(self, analysis: Analysis, matrices: np.ndarray, variables: list[Variable]) -> None:
        writer, self.shape = Writer(analysis.size), matrices.shape
        writer.steps(analysis)
        self.map = AffineMap(analysis, writer, analysis.point, joined([matrices]))
        # For each variable, the entries of the map that it has, and their places among the blocks of Choi matrices.
        self.blocks = list[tuple[np.ndarray, tuple[np.ndarray, ...], tuple[int, ...]]]()
        self.is_possible, first = True, 0
        for variable in variables:
            own = np.flatnonzero((self.map.columns >= first) & (self.map.columns < first + variable.real_size))
            size = variable.semidefinite_size or int(variable.is_power)
            self.is_possible &= not len(own) or 0 < size * matrices.shape[1] <= _LARGEST
            if len(own) and self.is_possible:
                layout = (variable.real_size, size, size, 1 + variable.is_complex)
                part, *inner = np.unravel_index(self.map.columns[own] - first, layout)
                matrix, *outer = np.unravel_index(self.map.rows[own], self.shape)
                pairs, pair = np.unique(part * len(matrices) + matrix, return_inverse=True)
                self.blocks.append((own, (pair, *inner, *outer), (len(pairs), size, size, 2, *self.shape[1:])))
            first += variable.real_size

    def hold(self, traced: Traced, problem: Any) -> np.ndarray:
        """[B]."""
        entries = self.map.entries(traced, problem)
        offsets = np.ascontiguousarray(entries[:, -np.prod(self.shape) :])
        holds = is_semidefinite(offsets.view(complex).reshape(len(entries), *self.shape[:-1]))
        for own, places, shape in self.blocks:
            slopes = np.zeros((len(entries), *shape))
            np.moveaxis(slopes, 0, -1)[places] = entries[:, own].T
            in_real, in_imaginary = np.moveaxis(slopes.view(complex)[..., 0], 4, 0)
            choi = in_real + in_real.swapaxes(2, 3) - 1j * (in_imaginary - in_imaginary.swapaxes(2, 3))
            holds &= is_semidefinite(choi.swapaxes(3, 4).reshape(len(entries), shape[0], shape[1] * shape[4], -1))
        return holds
