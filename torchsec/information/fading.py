"""The approximate mean information under Rayleigh fading: (71), (80) and (84) of Jin et al., in nats."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.gqmp.measures import Conic, Measure, Terms, gram_change
from torchsec.core.linalg import inner
from torchsec.information.alphabet import Alphabet, Points, alphabet, constant
from torchsec.information.finite import in_chunks


@lru_cache(maxsize=16)
def _tables(symbols: Alphabet) -> tuple[Tensor, Tensor | None]:
    """The map from W's real and imaginary parts to each eᴴ W e / 2, and how often each leader meets each difference."""
    differences, which = (part.numpy() for part in symbols.differences)
    products = (differences.conj()[:, None] * differences).reshape(-1, differences.shape[1]) / 2
    features = constant(np.stack([products.real, -products.imag], 1).reshape(-1, products.shape[1]))
    if differences.shape[1] > 8 * symbols.size or differences.shape[1] * len(which) > 2**22:
        return features, None
    return features, constant(
        np.stack([np.bincount(row, minlength=differences.shape[1]) for row in which], 1).astype(float)
    )


@dataclass(frozen=True)
class Fading(Measure):
    """ln M − mean over m of ln Σ over n of Π over q of 1 / (1 + r_q·eᴴ W e / 2), with e = x_m − x_n.

    `extras` holds the r_q, which are the eigenvalues of the receive correlation. Without them, all `receivers` are 1.
    """

    points: Points
    streams: int
    receivers: int

    @property
    def alphabet(self) -> Alphabet:
        return alphabet(self.points, self.streams)

    def term_bytes(self, terms: Terms, columns: int) -> int:
        return self._matrix_bytes()

    def _matrix_bytes(self) -> int:
        features, counts = _tables(self.alphabet)
        return 1024 + 64 * (
            features.shape[1] * self.receivers + (self.alphabet.differences[1].numel() if counts is None else 0)
        )

    def value(self, terms: Terms, x: Tensor) -> Tensor:
        # The distances see only the Hermitian part, so it need not be taken.
        return self.of_matrix(x.mH @ (terms.matrices @ x), terms.extras)

    def _distances(self, matrix: Tensor) -> Tensor:
        return torch.view_as_real(matrix.resolve_conj()).flatten(-3) @ _tables(self.alphabet)[0].to(matrix.device)

    def _of_flat(self, matrix: Tensor, gains: Tensor | None = None) -> Tensor:
        distances, counts = self._distances(matrix), _tables(self.alphabet)[1]
        if gains is None:
            kernel = (distances + 1).pow(-self.receivers)
        else:
            kernel = (-(gains[..., None] * distances[:, None]).log1p().sum(1)).exp()
        if counts is None:
            sums = kernel[:, self.alphabet.differences[1].to(kernel.device)].sum(2)
        else:
            sums = kernel @ counts.to(kernel.device)
        return (sums / self.alphabet.size).log() @ constant(-self.alphabet.shares).to(kernel.device)

    def of_matrix(self, matrix: Tensor, extras: Tensor | None) -> Tensor:
        batch = matrix.shape[:-2] if extras is None else torch.broadcast_shapes(matrix.shape[:-2], extras.shape[:-1])
        tensors = [matrix.expand(*batch, -1, -1).reshape(-1, *matrix.shape[-2:])]
        tensors += [] if extras is None else [extras.expand(*batch, -1).reshape(-1, self.receivers)]
        return in_chunks(self._of_flat, self._matrix_bytes() // 32, *tensors).reshape(batch)

    def anchor(self, terms: Terms, x: Tensor, differentiable: bool) -> tuple[Tensor, ...]:
        # A correlation matrix is semidefinite, so the part of it that stays is all or nothing.
        matrix, value, slope = self.expand(terms, x, differentiable)
        return matrix, value, slope, terms.matrices * (terms.sign < 0)

    def conic_form(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], moves: Tensor) -> Conic:
        """The argument is each factor 1 + r_q·eᴴ U e / 2 over its value at X0, then each log kernel there."""
        matrix, value, slope, _ = anchor
        changes = gram_change((terms.matrices @ x)[:, :, None], moves)
        gains = torch.ones_like(value)[..., None] if terms.extras is None else terms.extras
        factors = 1 + gains[..., None] * self._distances(matrix)[:, :, None]
        slopes = ((gains[..., None] / factors)[..., None] * self._distances(changes).mT[:, :, None]).flatten(2, 3)
        logs = -factors.log().sum(2) * (self.receivers if terms.extras is None else 1)
        base = torch.cat([torch.ones_like(slopes[..., 0]), logs], 2)
        slopes = torch.nn.functional.pad(slopes, (0, 0, 0, logs.shape[2]))
        return Conic(base, slopes, math.log(self.alphabet.size) - value, inner(slope[:, :, None], changes))

    def conic(self, argument: Any, columns: int) -> Any:
        import cvxpy as cp

        which = self.alphabet.differences[1].numpy()
        count = which.max() + 1
        factors = cp.reshape(argument[:-count], (argument.size // count - 1, count), order="C")
        logs = argument[-count:] - self.receivers / factors.shape[0] * cp.sum(cp.log(factors), axis=0)
        sums = [
            cp.log_sum_exp(logs[met] + np.log(times))
            for met, times in (np.unique(row, return_counts=True) for row in which)
        ]
        return -self.alphabet.shares @ cp.hstack(sums)
