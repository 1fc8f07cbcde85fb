"""Small dense linear algebra, for real or complex entries, single or in lanes. At these sizes BLAS is slower."""

from torchsec.kernels.compiler import compiled
from torchsec.kernels.numbers import Number, abs2, add_product, any_lane, conj, log, real_product, sqrt, where
from torchsec.kernels.views import View, clear, flat

EPS, TINY = 2.0**-52, 1e-290
_MOST_SWEEPS = 30


@compiled
def inner(a: View, b: View) -> Number:
    """Re tr(aᴴ b)."""
    a, b, total = flat(a), flat(b), 0.0
    for i in range(len(a)):
        total += real_product(a[i], b[i])
    return total


@compiled
def overlap(a: View, b: View) -> Number:
    """aᴴ b, for vectors."""
    total = 0.0
    for i in range(len(a)):
        total = add_product(total, conj(a[i]), b[i])
    return total


@compiled
def fixed_sign(index: int, pattern: int) -> float:
    """±1, with no order that a problem is likely to share."""
    return 1.0 - 2.0 * ((index * index * 40503 + (index + 1) * pattern * 12345) % 65521 > 32760)


@compiled
def scale(a: View, factor: Number) -> None:
    a = flat(a)
    for i in range(len(a)):
        a[i] *= factor


@compiled
def add_scaled(out: View, factor: Number, a: View) -> None:
    out, a = flat(out), flat(a)
    for i in range(len(a)):
        out[i] += factor * a[i]


@compiled
def product(out: View, a: View, b: View) -> None:
    """out = a b."""
    for i in range(len(a)):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total = add_product(total, a[i, k], b[k, j])
            out[i, j] = total


@compiled
def adjoint_product(out: View, a: View, b: View) -> None:
    """out = aᴴ b."""
    for i in range(a.shape[1]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total = add_product(total, conj(a[k, i]), b[k, j])
            out[i, j] = total


@compiled
def product_adjoint(out: View, a: View, b: View) -> None:
    """out = a bᴴ."""
    for i in range(len(a)):
        for j in range(len(b)):
            total = 0.0
            for k in range(b.shape[1]):
                total = add_product(total, a[i, k], conj(b[j, k]))
            out[i, j] = total


@compiled
def add_identity(a: View, amount: Number) -> None:
    for i in range(len(a)):
        a[i, i] += amount


@compiled
def set_identity(a: View) -> None:
    clear(a)
    for i in range(len(a)):
        a[i, i] = 1.0


@compiled
def cholesky(a: View) -> Number:
    """Replaces the lower triangle by that of L, and the diagonal by its reciprocals, which is what solving needs.

    Returns ln det a, which is not finite unless a is definite.
    """
    logdet, pivots = 0.0, 1.0
    for j in range(len(a)):
        pivot = a[j, j].real
        for k in range(j):
            pivot -= abs2(a[j, k])
        root = sqrt(pivot)
        inverse = 1.0 / root
        a[j, j], pivots = inverse, pivots * root
        if j % 8 == 7 or j == len(a) - 1:
            logdet, pivots = logdet + 2.0 * log(pivots), 1.0
        for i in range(j + 1, len(a)):
            total = a[i, j]
            for k in range(j):
                total = add_product(total, -a[i, k], conj(a[j, k]))
            a[i, j] = total * inverse
    return logdet


@compiled
def solve_lower(root: View, b: View) -> None:
    """b = L⁻¹ b, for what `cholesky` left."""
    for i in range(len(b)):
        for j in range(b.shape[1]):
            total = b[i, j]
            for k in range(i):
                total = add_product(total, -root[i, k], b[k, j])
            b[i, j] = total * root[i, i].real


@compiled
def solve_upper(root: View, b: View) -> None:
    """b = L⁻ᴴ b."""
    for i in range(len(b) - 1, -1, -1):
        for j in range(b.shape[1]):
            total = b[i, j]
            for k in range(i + 1, len(b)):
                total = add_product(total, -conj(root[k, i]), b[k, j])
            b[i, j] = total * root[i, i].real


@compiled
def eigh(a: View, rows: View) -> None:
    """Jacobi's method. It leaves the eigenvalues on a's diagonal, in no order, and turns `rows` along with a's rows.

    From rows = I, the matrix given is rowsᴴ·diag(eigenvalues)·rows.
    """
    size, floor = len(a), EPS**2 * inner(a, a) / len(a) ** 2
    for _ in range(_MOST_SWEEPS):
        turned = False
        for p in range(size - 1):
            for q in range(p + 1, size):
                square, first, second = abs2(a[p, q]), a[p, p].real, a[q, q].real
                if not any_lane(square > floor):
                    continue
                half, turned = (second - first) / 2, True
                root = sqrt(half * half + square)
                ratio = where(square > floor, 1.0 / where(half >= 0, half + root, half - root), 0.0)
                cosine = 1.0 / sqrt(1.0 + square * ratio * ratio)
                sine = a[p, q] * (ratio * cosine)
                for k in range(size):
                    x, y = a[p, k], a[q, k]
                    a[p, k], a[q, k] = add_product(cosine * x, -sine, y), add_product(cosine * y, conj(sine), x)
                    x, y = rows[p, k], rows[q, k]
                    rows[p, k], rows[q, k] = add_product(cosine * x, -sine, y), add_product(cosine * y, conj(sine), x)
                for k in range(size):
                    a[k, p], a[k, q] = conj(a[p, k]), conj(a[q, k])
                a[p, p], a[q, q], a[p, q], a[q, p] = first - ratio * square, second + ratio * square, 0.0, 0.0
        if not turned:
            return


@compiled
def row_space(basis: View, rows: View) -> None:
    """Orthonormal rows that span `rows`, by Gram-Schmidt twice over. A row that adds nothing gives zero."""
    for i in range(len(rows)):
        vector = basis[i]
        for k in range(len(vector)):
            vector[k] = rows[i, k]
        before = inner(vector, vector)
        for repeated in range(2 * i):
            other, overlap = basis[repeated % i], 0.0
            for k in range(len(vector)):
                overlap = add_product(overlap, conj(other[k]), vector[k])
            for k in range(len(vector)):
                vector[k] = add_product(vector[k], -overlap, other[k])
        after = inner(vector, vector)
        scale(vector, 1.0 / sqrt(after) if after > 1e-28 * before else 0.0)


@compiled
def invert(a: View) -> Number:
    """Replaces a definite matrix by its inverse, and returns its determinant. It takes no roots."""
    determinant = 1.0
    for k in range(len(a)):
        determinant, inverse = determinant * a[k, k].real, 1.0 / a[k, k].real
        a[k, k] = 1.0
        for j in range(len(a)):
            a[k, j] *= inverse
        for i in range(len(a)):
            if i != k:
                factor, a[i, k] = -a[i, k], 0.0
                for j in range(len(a)):
                    a[i, j] = add_product(a[i, j], factor, a[k, j])
    return determinant
