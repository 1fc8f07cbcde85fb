"""Rules for averaging over complex Gaussian noise."""

from functools import lru_cache

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.core.transforms import outside_transforms
from torchsec.information.alphabet import constant

COARSE, MIDDLE, FINE = range(3)
# For each of these rules, the Gauss-Hermite points on a real axis, by the number of complex dimensions.
_ORDERS = {1: (6, 12, 20), 2: (3, 6, 12)}
SAMPLES, _FEWER_SAMPLES = 4096, (128, 1024)


def most_nodes(dimensions: int, samples: int = SAMPLES) -> int:
    """At least as many as the fine rule has."""
    return _ORDERS[dimensions][FINE] ** (2 * dimensions) if dimensions in _ORDERS else samples + 1


def rule_bytes(dimensions: int, samples: int = SAMPLES) -> int:
    """The peak while the fine rule is built and used, when some six copies of its nodes exist."""
    return 6 * 16 * dimensions * most_nodes(dimensions, samples)


@lru_cache(maxsize=32)
def noise_rule(dimensions: int, fineness: int, samples: int, seed: int) -> tuple[Tensor, Tensor]:
    """Nodes [dimensions, K] and weights [K] for CN(0, I): quadrature up to two dimensions, and sampling beyond."""
    if dimensions in _ORDERS:
        line, line_weights = np.polynomial.hermite.hermgauss(_ORDERS[dimensions][fineness])
        digits = np.indices((len(line),) * 2 * dimensions).reshape(2 * dimensions, -1)
        weights = line_weights[digits].prod(0) / np.pi**dimensions
        # The integrand bends along the boundaries between symbols. A grid askew to them samples each bend finely.
        askew = np.linalg.qr(np.sin(np.arange(1, 4 * dimensions**2 + 1).reshape(2 * dimensions, -1) ** 2))[0]
        nodes, weights = askew @ line[digits][:, weights > 1e-8], weights[weights > 1e-8]
    else:
        half = normal_draws(2 * dimensions, (*_FEWER_SAMPLES, samples + 1)[fineness] // 2, seed).T / np.sqrt(2)
        nodes = np.concatenate([half, -half], 1)
        weights = np.ones(nodes.shape[1])
    return constant(nodes[:dimensions] + 1j * nodes[dimensions:]), constant(weights / weights.sum())


def normal_draws(dimensions: int, count: int, seed: int) -> np.ndarray:
    """Standard normal draws [count, dimensions] from a scrambled Sobol sequence."""
    if dimensions > (most := torch.quasirandom.SobolEngine.MAXDIM):
        raise InputError(f"antennas: an average over {dimensions:,} random numbers is too wide; the most is {most:,}")
    with torch.device("cpu"), torch.inference_mode(False), outside_transforms():
        uniform = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed).draw(count, dtype=torch.float64)
        return scipy.special.ndtri(uniform.numpy().clip(1e-9, 1 - 1e-9))
