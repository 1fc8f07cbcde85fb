"""Information in bits as GQMP functions of a precoder."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsec.algorithms.gqmp.function import Atom, MatrixFunction
from torchsec.core.linalg import TINY, add_diagonal, cholesky, trace
from torchsec.information.alphabet import Points, alphabet
from torchsec.information.fading import Fading
from torchsec.information.finite import Finite
from torchsec.information.gaussian import ErgodicGaussian, Gaussian

_NOTHING = MatrixFunction(())


def correlation_root(correlation: Tensor) -> Tensor:
    """An R with Rᴴ R equal to the semidefinite matrix, to single precision if it is singular."""
    return cholesky(add_diagonal(correlation, 1e-7 * trace(correlation)[..., None] + TINY)).mH


def known_channel(channel: Tensor, points: Points | None, columns: Sequence[int]) -> MatrixFunction:
    """I(x; H X_S x + n) for the columns S."""
    if not columns:
        return _NOTHING
    if points is not None:
        alphabet(points, len(columns))
    measure = Gaussian() if points is None else Finite(points, len(columns))
    return MatrixFunction.of(Atom(measure, channel, tuple(columns)), 1 / math.log(2))


def faded_channel(
    correlation: Tensor, receivers: int | Tensor, points: Points | None, columns: Sequence[int]
) -> MatrixFunction:
    """The mean of that over Kronecker fading. `receivers` is their number, or their correlation's eigenvalues."""
    if not columns:
        return _NOTHING
    count, gains = (receivers.shape[-1], receivers) if isinstance(receivers, Tensor) else (receivers, None)
    if points is None:
        gains = (
            torch.ones(*correlation.shape[:-2], count, dtype=torch.float64, device=correlation.device)
            if gains is None
            else gains
        )
        atom = Atom(ErgodicGaussian(), correlation_root(correlation), tuple(columns), gains)
    else:
        alphabet(points, len(columns))
        atom = Atom(Fading(points, len(columns), count), correlation, tuple(columns), gains)
    return MatrixFunction.of(atom, 1 / math.log(2))
