"""Writing the convex and concave functions of a statement as cones, whose rows are affine in the variables.

Each such *atom* becomes a variable, which a cone keeps on the side that the optimum presses towards.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from torchsec.convex.cones import Cones
from torchsec.kernels import primitives
from torchsec.kernels.primitives import AFFINE, CONCAVE
from torchsec.kernels.sparse.functions import PRODUCT
from torchsec.kernels.tape import ONE, ZERO
from torchsec.modelling.analysis import joined
from torchsec.modelling.convexity import Convexity
from torchsec.modelling.curvature import Sum
from torchsec.modelling.terms import Writer, linear


class Reading(NamedTuple):
    """`function` takes the multipliers [B, rows] of these rows, to those of a constraint or to a kink's weights."""

    rows: np.ndarray
    function: Callable[[np.ndarray], np.ndarray]


def _embedding(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a Hermitian matrix [n, n, 2], the entry and its factor in each row of the cone of [[Re, −Im], [Im, Re]]."""
    (real, imaginary), ones = np.moveaxis(pairs, -1, 0), np.ones(pairs.shape[:2])
    entries, signs = np.block([[real, imaginary], [imaginary, real]]), np.block([[ones, -ones], [ones, ones]])
    i, j = np.triu_indices(len(entries))
    return entries[i, j], signs[i, j] * np.where(i == j, 1, math.sqrt(2))


def _dual_matrices(multipliers: np.ndarray, size: int) -> np.ndarray:
    """[B, n, n], from the multipliers of such a cone's rows."""
    entries, factors = _embedding(np.arange(2 * size * size).reshape(size, size, 2))
    found = np.zeros((len(multipliers), 2 * size * size))
    np.add.at(found.T, entries, (multipliers * factors).T)
    matrices = found.view(complex).reshape(-1, size, size)
    return np.ascontiguousarray(matrices + matrices.conj().swapaxes(1, 2)) / 2


class ConeWriter:
    """Its methods take and give slots. Those that add a cone are what the entries of `kernels/primitives.py` call.

    Attributes:
        variables: the slots of the variables that it has added.
        kinks: for each kink's slot, how its weights are read.
    """

    one = ONE

    def __init__(self, convexity: Convexity, writer: Writer) -> None:
        self.convexity, self.curvatures, self.writer = convexity, convexity.curvatures, writer
        writer.steps(convexity.analysis, without=list(convexity.atoms))
        self.variables, self.kinks, self._waiting = list[int](), dict[int, Reading](), list[int]()
        self._choices = {
            slot: arguments
            for step in convexity.analysis.steps
            if step.primitive is primitives.SELECT
            for slot, arguments in zip(step.outputs[:, 0], step.arguments, strict=True)
        }
        self._zero, self._nonnegative, self._second_order, self._semidefinite = (list[np.ndarray]() for _ in range(4))
        self._exponential, self._power, self._exponents = list[np.ndarray](), list[np.ndarray](), list[float]()
        self.affine, self._product = cache(self._affine), cache(self._multiplied)

    def finish(self) -> tuple[np.ndarray, Cones]:
        """The slots of all rows, and their cones."""
        while self._waiting:
            step, element = self.convexity.atoms[slot := self._waiting.pop()]
            assert step.primitive.cone
            step.primitive.cone(self, slot, *step.arguments[element])
        sizes = [math.isqrt(2 * len(x)) for x in self._semidefinite]
        counts = len(joined(self._nonnegative)), list(map(len, self._second_order)), sizes, len(self._exponential)
        rows = (
            self._zero + self._nonnegative + self._second_order + self._semidefinite + self._exponential + self._power
        )
        return joined(rows), Cones(len(joined(self._zero)), *counts, self._exponents)

    # Affine expressions.

    def _affine(self, slot: int) -> int:
        """What stands for a slot of the statement, and is that slot wherever the cones are tight."""
        if slot >= self.convexity.analysis.size or self.curvatures.of_slots[slot] == AFFINE:
            return slot
        if slot in self._choices:
            choice = np.array([[self.affine(x) for x in self._choices[slot]]])
            return self.writer.add([1], *self.writer.function(primitives.SELECT, choice))[0]
        if slot in self.curvatures.sums:
            return self._collected(self.curvatures.terms(slot), self.curvatures.of_slots[slot])
        self.variables.append(slot)
        self._waiting.append(slot)
        return slot

    def _collected(self, terms: Sum, sign: float) -> int:
        """All squares in a sum share one cone."""
        bases = self.curvatures.bases
        is_curved = {term: bases[term[0]] >= 0 and self.curvatures.of_slots[term[0]] != AFFINE for term in terms}
        squares = {(bases[term[0]], *term[1:]): sign * x for term, x in terms.items() if is_curved[term]}
        rest = [(x, self.affine(term[0]), self._product(term[1:])) for term, x in terms.items() if not is_curved[term]]
        if squares:
            self.squares_at_most(self._amplitudes(squares), total := self.variable(), ONE)
            rest.append((sign, total, ONE))
        weights, a, b = map(np.array, zip(*rest, strict=True))
        return self.writer.add([1], (weights, PRODUCT, a, b))[0]

    def _multiplied(self, factors: tuple[int, ...]) -> int:
        return reduce(lambda a, b: self.writer.add([1], (1, PRODUCT, a, b))[0], factors) if factors else ONE

    def _amplitudes(self, squares: Sum) -> np.ndarray:
        """√cₖ·zₖ."""
        shape, factors = [len(squares)], np.array([self._product(term[1:]) for term in squares])
        weights = self.writer.add(shape, linear(np.array(list(squares.values())), factors))
        roots = self.writer.add(shape, (1, primitives.SQRT, weights, ZERO))
        return self.writer.add(shape, (1, PRODUCT, roots, np.array([self.affine(term[0]) for term in squares])))

    def _rows(self, *rows: Sequence[tuple[float, int]]) -> np.ndarray:
        """A new slot for each of these sums of equal length."""
        weights, slots = np.array([[(x, self.affine(slot)) for x, slot in row] for row in rows]).T
        return self.writer.add([len(rows)], linear(weights.T, slots.T.astype(int)))

    def _copies(self, *slots: int) -> np.ndarray:
        return self._rows(*([(1, x)] for x in slots))

    def variable(self) -> int:
        self.variables.append(self.writer.new([1])[0])
        return self.variables[-1]

    def sum(self, *slots: int) -> int:
        return self._rows([(1, x) for x in slots])[0]

    def difference(self, a: int, b: int) -> int:
        return self._rows([(1, a), (-1, b)])[0]

    # Cones.

    def room(self, used: np.ndarray, limit: np.ndarray, sense: int = 1) -> np.ndarray:
        """sense·(limit − used), for the slots of a constraint's sides."""
        sides = (np.array([self.affine(x) for x in side], int) for side in (limit, used))
        return self.writer.add(used.shape, *map(linear, (sense, -sense), sides))

    def zero(self, rows: np.ndarray) -> np.ndarray:
        self._zero.append(rows)
        return rows

    def nonnegative(self, rows: np.ndarray) -> np.ndarray:
        self._nonnegative.append(rows)
        return rows

    def at_most(self, a: int, b: int) -> np.ndarray:
        return self.nonnegative(self._rows([(1, b), (-1, a)]))

    def norm_at_most(self, entries: Sequence[int] | np.ndarray, t: int) -> np.ndarray:
        self._second_order.append(self._copies(t, *entries))
        return self._second_order[-1]

    def squares_at_most(self, entries: Sequence[int] | np.ndarray, a: int, b: int) -> None:
        """‖z‖² ≤ a·b."""
        mean, half_difference = self._rows([(0.5, a), (0.5, b)], [(0.5, a), (-0.5, b)])
        self.norm_at_most([half_difference, *entries], mean)

    def exp_at_most(self, x: int, y: int) -> int:
        self._exponential.append(self._copies(x, ONE, y))
        return y

    def semidefinite(self, pairs: np.ndarray) -> np.ndarray:
        """A Hermitian matrix [n, n, 2] of affine slots."""
        slots, factors = _embedding(pairs)
        self._semidefinite.append(self.writer.add(slots.shape, linear(factors, slots)))
        return self._semidefinite[-1]

    def _above(self, entries: Sequence[int] | np.ndarray, shift: int, extra: np.ndarray | int = ZERO) -> Reading:
        """shift·I + extra − M is semidefinite. Returns the reading of its dual matrix."""
        size = math.isqrt(len(entries) // 2)
        pairs = np.reshape([self.affine(x) for x in entries], (size, size, 2))
        shifts = np.where(np.eye(size)[..., None] * (1, 0), shift, ZERO)
        terms = linear(1, shifts), linear(1, np.broadcast_to(extra, pairs.shape)), linear(-1, pairs)
        rows = self.semidefinite(self.writer.add(pairs.shape, *terms))
        return Reading(rows, lambda x: _dual_matrices(x, size).reshape(len(x), -1).view(float))

    def no_positive_eigenvalue(self, slot: int) -> Reading:
        """For a slot that adds a constant to a matrix's largest eigenvalue. Returns the reading of its multiplier."""
        if (y := next((x for x, *_ in self.curvatures.terms(slot) if x in self.convexity.atoms), None)) is None:
            return Reading(self.at_most(slot, ONE), lambda x: x)
        step, element = self.convexity.atoms[y]
        (rows, dual), size = self._above(step.arguments[element, :-1], ZERO), math.isqrt(step.arguments.shape[1] // 2)

        def trace(x: np.ndarray) -> np.ndarray:
            return dual(x)[:, :: 2 * size + 2].sum(1, keepdims=True)

        self.kinks[y] = Reading(rows, lambda x: dual(x) / trace(x))
        return Reading(rows, trace)

    # Atoms.

    def extremum(self, y: int, first: np.ndarray, second: np.ndarray) -> None:
        self.kinks[y] = Reading(joined([first, second]), lambda x: x[:, :1] / x.sum(1, keepdims=True))

    def norm(self, y: int, entries: Sequence[int]) -> None:
        self.kinks[y] = Reading(self.norm_at_most(entries, y), lambda x: -x[:, 1:] / x[:, :1])

    def _top(self, y: int, count: int, shift: int, excesses: Sequence[int], inner: Reading) -> None:
        """k·shift + Σ excesses ≤ y."""
        k = float(self.convexity.analysis.ranges[0][count])
        row = self.nonnegative(self._rows([(1, y), (-k, shift), *((-1, x) for x in excesses)]))
        self.kinks[y] = Reading(joined([row, inner.rows]), lambda x: inner.function(x[:, 1:]) / x[:, :1])

    def top_sum(self, y: int, entries: Sequence[int], count: int) -> None:
        shift, excesses = self.variable(), [self.variable() for _ in entries]
        self.nonnegative(self._copies(*excesses))
        rows = self._rows(*([(1, shift), (1, u), (-1, x)] for u, x in zip(excesses, entries, strict=True)))
        self._top(y, count, shift, excesses, Reading(self.nonnegative(rows), lambda x: x))

    def top_eigenvalues(self, y: int, entries: Sequence[int], count: int) -> None:
        size, shift = math.isqrt(len(entries) // 2), self.variable()
        excess = np.full((size, size, 2), ZERO)
        if self.convexity.analysis.ranges[0][count] > 1:
            for i, j in zip(*np.triu_indices(size), strict=True):
                excess[i, j] = self.variable(), self.variable() if i < j else ZERO
                excess[j, i] = excess[i, j, 0], self.difference(ZERO, excess[i, j, 1])
            self.semidefinite(excess)
        self._top(y, count, shift, list(excess[..., 0].diagonal()), self._above(entries, shift, excess))

    def entropy(self, y: int, x: int) -> None:
        """x·ln x ≤ y, as x·exp(−y / x) ≤ 1."""
        self._exponential.append(self._rows([(-1, y)], [(1, x)], [(1, ONE)]))

    def root(self, y: int, x: int) -> None:
        if self.curvatures.of_slots[y] == CONCAVE:
            self.squares_at_most([y], x, ONE)
        else:
            self.norm_at_most(self._amplitudes(self.curvatures.as_squares(x) or {}), y)

    def quotient(self, y: int, a: int, b: int) -> None:
        sign, is_constant = self.curvatures.signs[b], self.curvatures.is_constant[a]
        squares: Sum = {(ONE, a): self.curvatures.signs[a]} if is_constant else self.curvatures.as_squares(a) or {}
        self.squares_at_most(self._amplitudes(squares), *self._rows([(self.curvatures.of_slots[y], y)], [(sign, b)]))

    def power(self, y: int, x: int, exponent: int) -> None:
        """By the cone aᵅ·b¹⁻ᵅ ≥ |c|."""
        p = float(self.convexity.analysis.ranges[0][exponent])
        rows, share = ((y, ONE, x), 1 / p) if p > 1 else ((x, ONE, y), p) if p > 0 else ((y, x, ONE), 1 / (1 - p))
        self._power.append(self._copies(*rows))
        self._exponents.append(share)

    def log_determinant(self, y: int, entries: Sequence[int]) -> None:
        """ln det M ≥ Σ ln Zᵢᵢ, for a lower triangle Z with a real diagonal and [[M, Z], [Zᴴ, diag Z]] semidefinite."""
        size = math.isqrt(len(entries) // 2)
        triangle, block = np.full((size, size, 2), ZERO), np.full((2 * size, 2 * size, 2), ZERO)
        for i, j in zip(*np.tril_indices(size), strict=True):
            triangle[i, j] = self.variable(), self.variable() if i > j else ZERO
        diagonal = triangle[..., 0].diagonal()
        block[:size] = np.concatenate([np.reshape(entries, (size, size, 2)), triangle], 1)
        block[size:, :size, 0] = triangle[..., 0].T
        block[size:, :size, 1] = self.writer.add([size, size], linear(-1, triangle[..., 1].T))
        block[range(size, 2 * size), range(size, 2 * size), 0] = diagonal
        self.semidefinite(block)
        logarithms = [self.variable() for _ in diagonal]
        for logarithm, pivot in zip(logarithms, diagonal, strict=True):
            self.exp_at_most(logarithm, pivot)
        self.at_most(y, self.sum(*logarithms))
