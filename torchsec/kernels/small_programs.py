"""Two small convex programs, as in `convex/nonnegative_qp.py` and `convex/water_filling.py`."""

from torchsec.kernels.compiler import compiled
from torchsec.kernels.linalg import TINY, cholesky, solve_lower, solve_upper
from torchsec.kernels.numbers import larger, sqrt
from torchsec.kernels.views import View, clear, part, shaped

# Settles constraints that depend on each other.
_RIDGE = 1e-12


@compiled
def solve_on_support(matrix: View, right: View, support: View, x: View, scratch: View) -> None:
    """The x that is zero where `support` is, and meets the other rows of S x = b. `scratch` is [K + 1, K]."""
    size = len(x)
    root, column = part(scratch, 0, size), shaped(scratch[size], (size, 1))
    for i in range(size):
        for j in range(i + 1):
            root[i, j] = matrix[i, j] if support[i] > 0 and support[j] > 0 else 1.0 * (i == j)
        root[i, i] = root[i, i] * (1.0 + _RIDGE) + TINY
    cholesky(root)
    clear(x)
    # The second solve removes the ridge's bias.
    for _ in range(2):
        for i in range(size):
            column[i, 0] = right[i] + _RIDGE * matrix[i, i] * x[i] if support[i] > 0 else 0.0
        solve_lower(root, column)
        solve_upper(root, column)
        for i in range(size):
            x[i] = column[i, 0]


@compiled
def nonnegative_qp(matrix: View, linear: View, support: View, x: View, scratch: View) -> None:
    """Minimises ½ xᵀ S x − bᵀ x over x ≥ 0 by block principal pivoting, from a guess of the `support`."""
    size, fewest, chances = len(x), len(x) + 1, 3
    if size == 1:
        x[0] = larger(linear[0] / matrix[0, 0], 0.0) if matrix[0, 0] > TINY else 0.0
        return
    for _ in range(20 + 10 * size):
        solve_on_support(matrix, linear, support, x, scratch)
        wrong, faults = scratch[size], 0
        for i in range(size):
            slack, magnitude = -linear[i], abs(linear[i])
            for j in range(size):
                slack, magnitude = slack + matrix[i, j] * x[j], magnitude + abs(matrix[i, j] * x[j])
            wrong[i] = x[i] < 0 if support[i] > 0 else slack < -1e-11 * magnitude
            faults += int(wrong[i])
        chances, fewest = 3 if faults < fewest else chances - 1, min(fewest, faults)
        for i in range(size):
            if wrong[i]:
                support[i] = 0.0 if support[i] > 0 else 1.0
                if chances <= 0:
                    break
        if not faults:
            break
    for i in range(size):
        x[i] = larger(x[i], 0.0)


@compiled
def share_power(bob: View, eve: View, shares: View) -> None:
    """The shares, adding up to about 1, that maximise Σ ln(1 + b·share) − ln(1 + e·share). They serve as a start."""
    margin, level, low, high = TINY, 0.0, 0.0, 0.0
    for k in range(len(bob)):
        if bob[k] - eve[k] > margin:
            margin, high = bob[k] - eve[k], bob[k] + eve[k] + bob[k] * eve[k]
    for _ in range(40):
        left, slope = 1.0, TINY
        for k in range(len(bob)):
            ratio, both = (bob[k] - eve[k]) / margin, bob[k] + eve[k]
            surplus = ratio - 1.0 + ratio * level
            root = sqrt(both * both + 4.0 * bob[k] * eve[k] * larger(surplus, 0.0))
            shares[k] = 2.0 * surplus / (both + root) if surplus > 0 else 0.0
            left, slope = left - shares[k], slope + (ratio / root if surplus >= 0 else 0.0)
        if not abs(left) > 1e-3:
            return
        low, high = (level, high) if left > 0 else (low, level)
        level += left / slope
        level = level if low <= level <= high * (1 + 1e-13) else (low + high) / 2
