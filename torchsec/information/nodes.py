"""Rules for averaging over complex Gaussian noise."""

from functools import lru_cache

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchsec.core.transforms import outside_transforms
from torchsec.information.alphabet import constant

# Gauss-Hermite points on each real axis, by the number of complex dimensions: the fine rule, and the coarse one.
_ORDERS = {1: (20, 6), 2: (12, 3)}
SAMPLES, _COARSE_SAMPLES = 4096, 128


@lru_cache(maxsize=32)
def noise_rule(dimensions: int, coarse: bool, samples: int, seed: int) -> tuple[Tensor, Tensor]:
    """Nodes [dimensions, K] and weights [K] for CN(0, I): quadrature up to two dimensions, and sampling beyond."""
    if dimensions in _ORDERS:
        line, line_weights = np.polynomial.hermite.hermgauss(_ORDERS[dimensions][coarse])
        digits = np.indices((len(line),) * 2 * dimensions).reshape(2 * dimensions, -1)
        weights = line_weights[digits].prod(0) / np.pi**dimensions
        # The integrand bends along the boundaries between symbols. A grid askew to them samples each bend finely.
        askew = np.linalg.qr(np.sin(np.arange(1, 4 * dimensions**2 + 1).reshape(2 * dimensions, -1) ** 2))[0]
        nodes, weights = askew @ line[digits][:, weights > 1e-8], weights[weights > 1e-8]
    else:
        half = normal_draws(2 * dimensions, (_COARSE_SAMPLES if coarse else samples + 1) // 2, seed).T / np.sqrt(2)
        nodes = np.concatenate([half, -half], 1)
        weights = np.ones(nodes.shape[1])
    return constant(nodes[:dimensions] + 1j * nodes[dimensions:]), constant(weights / weights.sum())


def normal_draws(dimensions: int, count: int, seed: int) -> np.ndarray:
    """Standard normal draws [count, dimensions] from a scrambled Sobol sequence."""
    with torch.device("cpu"), torch.inference_mode(False), outside_transforms():
        uniform = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed).draw(count, dtype=torch.float64)
        return scipy.special.ndtri(uniform.numpy().clip(1e-9, 1 - 1e-9))
