"""Alphabets and noise rules as the arrays that `alphabet_kernel.py` takes. Each has a leading axis of 1."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchsec.information.alphabet import Points, alphabet
from torchsec.information.nodes import COARSE, FINE, MIDDLE, SAMPLES, noise_rule

# The quadrature takes this many nodes at a time, which keeps its matrices in the cache.
CHUNK = 32


class Symbols(NamedTuple):
    vectors: np.ndarray  # [size, s]
    leaders: np.ndarray
    shares: np.ndarray
    # From the real parts of W's lower triangle, and its imaginary parts mirrored above, to each eᴴ W e / 2.
    features: np.ndarray  # [U, s·s]
    # The differences that each leader meets, and how often. Leader m's begin at `firsts[m]`.
    firsts: np.ndarray
    met: np.ndarray
    counts: np.ndarray


class Rules(NamedTuple):
    """The coarse, the middle and the fine rule in turn, each padded to whole chunks with weights of zero."""

    firsts: np.ndarray
    nodes: np.ndarray  # [K, 2·dimensions], real and imaginary parts in turn
    weights: np.ndarray


@lru_cache(maxsize=16)
def symbols(points: Points, streams: int) -> Symbols:
    listed = alphabet(points, streams)
    differences, which = (x.numpy() for x in listed.differences)
    products = differences.T.conj()[:, :, None] * differences.T[:, None]
    lower = np.tril(products, -1)
    features = lower.real - lower.imag.swapaxes(1, 2) + products.real * np.eye(streams) / 2
    met, counts = zip(*(np.unique(row, return_counts=True) for row in which), strict=True)
    tables = (
        listed.points[listed.digits],
        listed.leaders.astype(np.int64),
        listed.shares,
        features.reshape(len(features), -1),
        np.cumsum([0, *map(len, met)], dtype=np.int64),
        np.concatenate(met).astype(np.int64),
        np.concatenate(counts) / listed.size,
    )
    return Symbols(*(np.ascontiguousarray(table[None]) for table in tables))


@lru_cache(maxsize=16)
def rules(dimensions: int) -> Rules:
    nodes, weights = [], []
    for fineness in (COARSE, MIDDLE, FINE):
        points, masses = (x.numpy() for x in noise_rule(dimensions, fineness, SAMPLES, 0))
        nodes.append(np.pad(np.ascontiguousarray(points.T).view(float), ((0, -len(masses) % CHUNK), (0, 0))))
        weights.append(np.pad(masses, (0, -len(masses) % CHUNK)))
    firsts = np.cumsum([0, *map(len, weights)], dtype=np.int64)
    return Rules(firsts[None], np.concatenate(nodes)[None], np.concatenate(weights)[None])
