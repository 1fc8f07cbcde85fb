"""Newton systems: real symmetric matrices whose rows are padded to whole lanes. Only the upper triangle counts."""

from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import WIDTH, lane_numbers, lane_sum, lanes, sqrt, where
from torchsec.kernels.views import View, as_lanes, flat


@compiled
def padded(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH * WIDTH


@compiled
def add_outer_products(matrix: View, size: int, rows: View, weights: View) -> None:
    """Adds Σ weights[k]·rows[k]ᵀ rows[k] to the leading `size` rows. Four of them at a time stay in registers."""
    blocks = as_lanes(matrix, (len(matrix), matrix.shape[1] // WIDTH))
    wide = as_lanes(rows, (len(rows), rows.shape[1] // WIDTH))
    for i in range(0, size, 4):
        for b in range(i // WIDTH, (size + WIDTH - 1) // WIDTH):
            first, second, third, fourth = blocks[i, b], blocks[i + 1, b], blocks[i + 2, b], blocks[i + 3, b]
            for k in range(len(rows)):
                weighted = wide[k, b] * weights[k]
                first += weighted * rows[k, i]
                second += weighted * rows[k, i + 1]
                third += weighted * rows[k, i + 2]
                fourth += weighted * rows[k, i + 3]
            blocks[i, b], blocks[i + 1, b], blocks[i + 2, b], blocks[i + 3, b] = first, second, third, fourth


@compiled
def factorise(root: View, matrix: View, size: int, shift: float, relative_shift: float) -> bool:
    """Cholesky's U for the matrix with its diagonal raised, and whether that is definite.

    `root` has one more row than the matrix. It gets U above the diagonal, and the diagonal's reciprocals in that row.
    """
    count, inverses = (size + WIDTH - 1) // WIDTH, root[len(matrix)]
    given = as_lanes(matrix, (len(matrix), matrix.shape[1] // WIDTH))
    blocks = as_lanes(root, (len(matrix), matrix.shape[1] // WIDTH))
    for i in range(size):
        own = i // WIDTH
        for b in range(own, count, 2):
            other = min(b + 1, count - 1)
            first, second = given[i, b], given[i, other]
            for k in range(i):
                first -= blocks[k, b] * root[k, i]
                second -= blocks[k, other] * root[k, i]
            blocks[i, b], blocks[i, other] = first, second
        pivot = root[i, i] + shift + relative_shift * abs(matrix[i, i])
        if not pivot > 0:
            return False
        inverses[i] = 1.0 / sqrt(pivot)
        for b in range(own, count):
            columns = lane_numbers() + b * WIDTH
            blocks[i, b] = where((columns > i) & (columns < size), blocks[i, b] * inverses[i], 0.0)
    return True


@compiled
def solve_transposed(root: View, size: int, vector: View) -> None:
    """vector = U⁻ᵀ vector."""
    count, inverses = (size + WIDTH - 1) // WIDTH, root[len(root) - 1]
    blocks, wide = as_lanes(root, (len(root), root.shape[1] // WIDTH)), as_lanes(vector, count)
    for i in range(size):
        entry = vector[i] * inverses[i]
        for b in range(i // WIDTH, count):
            wide[b] -= blocks[i, b] * entry
    for i in range(size):
        vector[i] *= inverses[i]


@compiled
def solve_triangular(root: View, size: int, vector: View) -> None:
    """vector = U⁻¹ vector."""
    count, inverses = (size + WIDTH - 1) // WIDTH, root[len(root) - 1]
    blocks, wide = as_lanes(root, (len(root), root.shape[1] // WIDTH)), as_lanes(vector, count)
    for i in range(size - 1, -1, -1):
        own, total = i // WIDTH, lanes(0.0)
        for b in range(count - 1, own - 1, -1):
            total += blocks[i, b] * wide[b]
        wide[own] = where(lane_numbers() == i % WIDTH, (wide[own] - lane_sum(total)) * inverses[i], wide[own])


@compiled
def dot(a: View, b: View) -> float:
    """Of two padded vectors."""
    a, b, total = as_lanes(a, len(a) // WIDTH), as_lanes(b, len(b) // WIDTH), lanes(0.0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return lane_sum(total)


@compiled
def add_multiple(out: View, factor: float, a: View) -> None:
    """Of two padded vectors."""
    out, a = as_lanes(out, len(out) // WIDTH), as_lanes(a, len(a) // WIDTH)
    for i in range(len(a)):
        out[i] += a[i] * factor


@compiled
def add_matrix_product(out: View, a: View, b: View, transposed: bool) -> None:
    """out += a b, or aᵀ b. The rows of out are a multiple of 4, and all columns are padded."""
    blocks, wide = as_lanes(out, (len(out), out.shape[1] // WIDTH)), as_lanes(b, (len(b), b.shape[1] // WIDTH))
    entries, (down, across) = flat(a), (1, a.shape[1]) if transposed else (a.shape[1], 1)
    for block in range(blocks.shape[1]):
        for i in range(0, len(out), 4):
            first, second, third, fourth = (
                blocks[i, block],
                blocks[i + 1, block],
                blocks[i + 2, block],
                blocks[i + 3, block],
            )
            for k in range(len(b)):
                row, place = wide[k, block], i * down + k * across
                first += row * entries[place]
                second += row * entries[place + down]
                third += row * entries[place + 2 * down]
                fourth += row * entries[place + 3 * down]
            blocks[i, block], blocks[i + 1, block], blocks[i + 2, block], blocks[i + 3, block] = (
                first,
                second,
                third,
                fourth,
            )
