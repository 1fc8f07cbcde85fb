"""Mutual information, in nats, for Gaussian input: on a known channel, and on average over Rayleigh fading."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.gqmp.measures import Conic, Measure, Terms, gram_change, squared_change
from torchsec.convex.layer import real_embedding
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import (
    abs2,
    add_diagonal,
    cholesky,
    gram,
    identity,
    inner,
    logdet_from_cholesky,
    outer,
    safe_sqrt,
    solve_lower,
)
from torchsec.information.alphabet import constant
from torchsec.information.nodes import normal_draws

_DRAWS, _COARSE_DRAWS = 256, 32
# Past this SNR, interfering links gain from aligning their streams, and can do so in many ways.
_ALIGNING_SNR = 200.0


def log_det_rate(signal: Tensor, interference: Tensor | None = None) -> Tensor:
    """The rate in nats, from the covariances [..., n, n] of what is received, each over the noise."""
    if signal.shape[-1] == 1:
        received = signal[..., 0, 0].real
        return (received if interference is None else received / (1 + interference[..., 0, 0].real)).log1p()
    if interference is None:
        return torch.linalg.slogdet(signal + identity(signal))[1]
    noise = interference + identity(interference)
    return torch.linalg.slogdet(noise + signal)[1] - torch.linalg.slogdet(noise)[1]


def gaussian_information(channel: Tensor) -> Tensor:
    """The rate in nats of unit-power streams through `channel` [..., outputs, streams]."""
    return log_det_rate(gram(channel) if channel.shape[-1] <= channel.shape[-2] else outer(channel))


def is_below_alignment(h: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """For interfering links [..., I, I, Nr, Nt] with budgets [..., I]: whether none has so high an SNR."""
    gains = abs2(h.diagonal(dim1=-4, dim2=-3)).sum((-3, -2))
    return (gains * power).amax(-1) < _ALIGNING_SNR * noise


def error_root(channel: Tensor) -> Tensor:
    """The T for which Tᴴ T is the MMSE matrix (I + Mᴴ M)⁻¹."""
    return solve_lower(cholesky(add_diagonal(gram(channel), 1.0)), identity(channel))


@dataclass(frozen=True)
class Gaussian(Measure):
    """ln det(I + Mᴴ M)."""

    rooted = True

    def received(self, terms: Terms, x: Tensor) -> Tensor:
        """M, with one more leading axis for the channels to average over."""
        return (terms.matrices @ x)[..., None, :, :]

    def value(self, terms: Terms, x: Tensor) -> Tensor:
        return gaussian_information(self.received(terms, x)).mean(-1)

    def anchor(self, terms: Terms, x: Tensor, differentiable: bool) -> tuple[Tensor, ...]:
        return (error_root(self.received(terms, x)),)

    def _relative_change(self, terms: Terms, x: Tensor, root: Tensor, move: Tensor) -> Tensor:
        """U2 − W0, in the basis where I + W0 is the identity."""
        return gram_change(self.received(terms, x) @ root.mH, self.received(terms, move) @ root.mH)

    def remainder(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], move: Tensor) -> Tensor:
        if terms.sign < 0:
            return -squared_change(gram(anchor[0]), self.received(terms, move)).mean(-1)
        change = self._relative_change(terms, x, anchor[0], move)
        return (logdet_from_cholesky(cholesky(add_diagonal(change, 1.0))) - inner(identity(change), change)).mean(-1)

    def conic_form(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], moves: Tensor) -> Conic:
        widened = terms._replace(matrices=terms.matrices[:, :, None])
        changes = self._relative_change(widened, x[:, :, None], anchor[0][:, :, None], moves)[..., 0, :, :]
        frame = Coordinates.full(changes.shape[-1], changes)
        slopes = frame.of(changes.flatten(0, 2)).unflatten(0, changes.shape[:3]).mT
        base = frame.of(identity(changes)[None]).expand(*slopes.shape[:2], -1)
        return Conic(base, slopes, torch.zeros_like(base[..., 0]), slopes[:, :, : frame.size].sum(2))

    def conic(self, argument: Any, columns: int) -> Any:
        import cvxpy as cp

        return cp.log_det(real_embedding(columns, True, argument)) / 2


@lru_cache(maxsize=16)
def _fading_draws(receivers: int, antennas: int, count: int) -> Tensor:
    draws = normal_draws(2 * receivers * antennas, count, seed=0).reshape(count, 2, receivers, antennas) / np.sqrt(2)
    return constant(draws[:, 0] + 1j * draws[:, 1])


@dataclass(frozen=True)
class ErgodicGaussian(Gaussian):
    """The mean of ln det(I + Mᴴ Gᴴ diag(extras) G M) over fixed quasi-random Rayleigh matrices G."""

    draws: int = _DRAWS

    def coarse(self) -> "ErgodicGaussian":
        return replace(self, draws=_COARSE_DRAWS)

    def term_bytes(self, terms: Terms, columns: int) -> int:
        """Each draw has its own channel, and its own received matrix."""
        assert terms.extras is not None
        return self.draws * max(2048, 96 * terms.extras.shape[-1] * (terms.matrices.shape[-2] + columns))

    def bound_bytes(self, terms: Terms, columns: int) -> int:
        """Each draw also has its own MMSE matrix."""
        return max(super().bound_bytes(terms, columns), 512 * self.draws * columns**2)

    def received(self, terms: Terms, x: Tensor) -> Tensor:
        assert terms.extras is not None
        draws = _fading_draws(terms.extras.shape[-1], terms.matrices.shape[-2], self.draws).to(x.device)
        return safe_sqrt(terms.extras)[..., None, :, None] * torch.einsum(
            "kqn,...nr->...kqr", draws, terms.matrices @ x
        )

    def conic_form(self, terms: Terms, x: Tensor, anchor: tuple[Tensor, ...], moves: Tensor) -> Conic:
        return Measure.conic_form(self, terms, x, anchor, moves)
