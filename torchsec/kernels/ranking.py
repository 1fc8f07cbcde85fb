"""The weights of a sum of the k largest entries or eigenvalues, in lanes.

Each function replaces z by the allowed weights that are nearest to z / width. A narrow width picks the k largest.
"""

import math

from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import eigh, set_identity
from torchsec.kernels.numbers import Lanes, add_product, any_lane, conj, lanes, larger, smaller, where
from torchsec.kernels.views import View, as_complex, part

# Enough for bisection alone to reach the last bit.
_MOST_STEPS = 55


@compiled
def _kth_largest(z: View, kept: View) -> Lanes:
    """For k = len(kept)."""
    for j in range(len(kept)):
        kept[j] = -math.inf
    for i in range(len(z)):
        entry = z[i]
        for j in range(min(i + 1, len(kept))):
            kept[j], entry = larger(kept[j], entry), smaller(kept[j], entry)
    return kept[len(kept) - 1]


@compiled
def onto_capped_simplex(z: View, count: int, width: Lanes, room: View) -> None:
    """The weights lie in [0, 1] and add up to `count`. Each is clip(d + t), with d measured from the k-th largest."""
    pivot, low, high, shift = _kth_largest(z, part(room, 0, count)), lanes(0.0), lanes(1.0), lanes(1.0)
    for i in range(len(z)):
        z[i] = where(z[i] == pivot, 0.0, smaller(larger((z[i] - pivot) / width, -2.0), 2.0))
    for _ in range(_MOST_STEPS):
        excess, slope = lanes(-1.0 * count), lanes(0.0)
        for i in range(len(z)):
            weight = z[i] + shift
            excess, slope = (
                excess + smaller(larger(weight, 0.0), 1.0),
                slope + where((weight > 0) & (weight <= 1), 1.0, 0.0),
            )
        is_open = abs(excess) > 2e-16 * len(z) * count
        if not any_lane(is_open):
            break
        low, high, newton = where(excess < 0, shift, low), where(excess > 0, shift, high), shift - excess / slope
        shift = where(is_open, where((newton > low) & (newton < high), newton, 0.5 * (low + high)), shift)
    for i in range(len(z)):
        z[i] = smaller(larger(z[i] + shift, 0.0), 1.0)


@compiled
def onto_fantope(z: View, size: int, count: int, width: Lanes, room: View) -> None:
    """The weights are a Hermitian matrix whose eigenvalues lie in [0, 1] and add up to `count`."""
    matrix, vectors, values = as_complex(z, (size, size)), as_complex(room, (size, size)), part(room, len(z), size)
    for i in range(size):
        for j in range(i + 1):
            mean = 0.5 * (matrix[i, j] + conj(matrix[j, i]))
            matrix[i, j], matrix[j, i] = mean, conj(mean)
    set_identity(vectors)
    eigh(matrix, vectors)
    for i in range(size):
        values[i] = matrix[i, i].real
    onto_capped_simplex(values, count, width, part(room, 2 * len(z), size))
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total = add_product(total, conj(vectors[k, i]) * values[k], vectors[k, j])
            matrix[j, i], matrix[i, j] = conj(total), total
