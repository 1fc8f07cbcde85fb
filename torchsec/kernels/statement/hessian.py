"""One dense symmetric matrix, with the lanes along its rows: Cholesky's factor U, and solving with it.

The size is padded to a whole number of lanes.
"""

from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import WIDTH, lane, lane_numbers, lane_sum, lanes, larger, sqrt, where
from torchsec.kernels.views import View, as_lanes


@compiled
def factorise(matrix: View, damping: float, factor: View, reciprocals: View, weights: View) -> None:
    """UᵀU = matrix + a diagonal, which is `damping` where that suffices to make it definite (Gill, Murray and Wright).

    U's own diagonal is kept apart, as its reciprocals. `weights` is room for a vector.
    """
    size, blocks = len(reciprocals), factor.shape[1] // WIDTH
    given, rows = as_lanes(matrix, (size, blocks)), as_lanes(factor, (size, blocks))
    for j in range(size):
        weights[j] = 1.0 / (abs(matrix[j, j]) + damping)
    for j in range(size):
        largest = lanes(0.0)
        for block in range(j // WIDTH, blocks):
            even, odd = given[j, block], lanes(0.0)
            for k in range(0, j - 1, 2):
                even, odd = even - factor[k, j] * rows[k, block], odd - factor[k + 1, j] * rows[k + 1, block]
            rows[j, block] = entries = even + odd - factor[j - 1, j] * rows[j - 1, block] if j % 2 else even + odd
            is_beyond = lane_numbers() + WIDTH * block > j
            largest = larger(largest, where(is_beyond, entries * entries * as_lanes(weights, blocks)[block], 0.0))
        pivot = max(abs(factor[j, j] + damping), damping)
        for k in range(WIDTH):
            pivot = max(pivot, lane(largest, k))
        reciprocals[j] = 1.0 / sqrt(pivot)
        for block in range(j // WIDTH, blocks):
            rows[j, block] = where(lane_numbers() + WIDTH * block > j, rows[j, block] * reciprocals[j], 0.0)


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
