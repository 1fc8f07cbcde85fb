"""One dense symmetric matrix, with the lanes along its rows: Cholesky's factor U, and solving with it.

The size is padded to a whole number of lanes.
"""

from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import WIDTH, lane_numbers, lane_sum, lanes, sqrt, where
from torchsec.kernels.views import View, as_lanes


@compiled
def factorise(matrix: View, damping: float, factor: View, reciprocals: View) -> bool:
    """UᵀU = matrix + damping·I, or False if that is not definite. U's diagonal is kept apart, as its reciprocals."""
    size, blocks = len(reciprocals), factor.shape[1] // WIDTH
    given, rows = as_lanes(matrix, (size, blocks)), as_lanes(factor, (size, blocks))
    for j in range(size):
        for block in range(j // WIDTH, blocks):
            even, odd = given[j, block], lanes(0.0)
            for k in range(0, j - 1, 2):
                even, odd = even - factor[k, j] * rows[k, block], odd - factor[k + 1, j] * rows[k + 1, block]
            rows[j, block] = even + odd - factor[j - 1, j] * rows[j - 1, block] if j % 2 else even + odd
        if not factor[j, j] + damping > 0.3 * damping:
            return False
        reciprocals[j] = 1.0 / sqrt(factor[j, j] + damping)
        for block in range(j // WIDTH, blocks):
            rows[j, block] = where(lane_numbers() + WIDTH * block > j, rows[j, block] * reciprocals[j], 0.0)
    return True


@compiled
def solve(factor: View, reciprocals: View, vector: View, transposed: bool) -> None:
    """vector = U⁻¹·vector, or the same with Uᵀ."""
    size, blocks = len(reciprocals), factor.shape[1] // WIDTH
    rows, x = as_lanes(factor, (size, blocks)), as_lanes(vector, blocks)
    for j in range(size * transposed):
        vector[j] = entry = vector[j] * reciprocals[j]
        for block in range(j // WIDTH, blocks):
            x[block] -= entry * rows[j, block]
    for j in range(size * (not transposed) - 1, -1, -1):
        total = lanes(0.0)
        for block in range(blocks - 1, j // WIDTH - 1, -1):
            total += x[block] * rows[j, block]
        vector[j] = (vector[j] - lane_sum(total)) * reciprocals[j]
