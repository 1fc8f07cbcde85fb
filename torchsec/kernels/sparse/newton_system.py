"""Newton's equations for a statement's terms, factored by QDLDL."""

import math

import numpy as np
import qdldl
from scipy import sparse

from torchsec.kernels.sparse import hessian
from torchsec.kernels.sparse.functions import FUNCTIONS, PRODUCT
from torchsec.kernels.sparse.hessian import Rows
from torchsec.kernels.sparse.sweeps import IN_AA, IN_AB, IN_BB, Terms

# Up to the first number of variables nothing is lifted. Past that, a sum of more variables than the second is.
_ALWAYS_DENSE, _WIDEST = 160, 48
# The factorisation does not pivot, so a lifted unknown of size 1 and its equation get this much on the diagonal.
# Iterative refinement takes that out again.
_LIFTED_PIVOTS, _REFINEMENTS = (1e-9, 1e-12), 3


class TooDense(Exception):
    """A step would take more than the allowed work."""


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _rows(matrix: sparse.csr_array | sparse.csc_array) -> Rows:
    matrix.sort_indices()
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


class Pattern:
    """What all instances share. The unknowns are the n variables, the p lifted sums, and their p multipliers.

    Args:
        variables: their slots.
        squared: the slots whose gradient's square is added with a weight, as a barrier's is.
        most_work: the multiplications that one step may take.
    """

    def __init__(self, terms: Terms, slots: int, variables: np.ndarray, squared: np.ndarray, most_work: float) -> None:
        self.terms, self.variables = terms, variables
        self.term_slots = np.repeat(terms.slots, np.diff(terms.starts))
        self.curved, self.partial, sides = self._curved_terms(slots)
        sides = np.c_[sides, [squared, squared]]
        is_needed = np.isin(np.arange(slots), sides)
        widest = np.where(is_needed & (len(variables) > _ALWAYS_DENSE), _WIDEST, slots)
        hessian.needed_slots(terms, is_needed)
        most_entries = int(most_work) // _WIDEST
        found = hessian.gradient_pattern(terms, variables, is_needed, widest, most_entries)
        if len(found.rows.indices) > most_entries:
            raise TooDense
        self.lifted, count = found.lifted, len(found.rows.starts) - 1
        self.size, equations = len(variables) + 2 * len(self.lifted), np.arange(len(self.lifted))
        starts = np.r_[found.rows.starts, found.rows.starts[-1] + 1 + equations]
        indices = np.r_[found.rows.indices, self.size - len(equations) + equations]
        gradients = sparse.csr_array((np.ones(len(indices)), indices, starts), (len(starts) - 1, self.size))
        self.gradients = found._replace(rows=_rows(gradients))
        # An equation is its multiplier times the sum's own gradient, less that times the lifted unknown.
        linked = np.array([np.r_[found.own[self.lifted], found.read[self.lifted]], np.tile(count + equations, 2)])
        self.equation_weights = np.tile(np.repeat([1.0, -1.0], len(equations)), 2)
        keys = np.array([gradients.shape[0], 1]) @ np.c_[found.read[sides], linked, linked[::-1]]
        self.curved_rows = np.unique(found.read[sides])
        keys, places = np.unique(np.r_[keys, self.curved_rows * (gradients.shape[0] + 1)], return_inverse=True)
        self.pair_of_weight, self.diagonal_pairs = np.split(places, [len(places) - len(self.curved_rows)])
        self.first, self.second = first, second = np.divmod(keys, gradients.shape[0])
        if np.diff(starts)[first] @ np.diff(starts)[second] > 2 * most_work:
            raise TooDense
        pairs = _ones(first, second, (gradients.shape[0],) * 2)
        self.pairs = _rows(pairs)
        self.matrix = sparse.csc_array(sparse.triu(gradients.T @ pairs @ gradients + sparse.eye_array(self.size)))
        self.upper = _rows(self.matrix)
        gradients.data = np.arange(gradients.nnz)
        self.by_column, self.places = _rows(transposed := gradients.tocsc()), transposed.data

    def _curved_terms(self, slots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each second derivative that need not vanish: its term, its column among the partials, and its slots."""
        terms, is_varying = self.terms, np.zeros(slots, bool)
        is_varying[terms.slots] = is_varying[self.variables] = True
        is_curved = np.array([x.second is not None for x in FUNCTIONS])[terms.functions]
        is_curved &= np.repeat(~terms.is_free, np.diff(terms.starts))
        is_product, found = terms.functions == FUNCTIONS.index(PRODUCT), []
        for partial, sides in ((IN_AA, [0, 0]), (IN_AB, [0, 1]), (IN_AB, [1, 0]), (IN_BB, [1, 1])):
            counts = is_curved & is_varying[terms.arguments[:, sides]].all(1) & (~is_product | (partial == IN_AB))
            chosen = np.flatnonzero(counts)
            found.append(np.c_[chosen, np.full_like(chosen, partial), terms.arguments[chosen][:, sides]])
        joined = np.concatenate(found).T
        return joined[0], joined[1], joined[2:]


class NewtonSystem:
    """Of one instance, in units of the sizes of its slots."""

    def __init__(self, pattern: Pattern, sizes: np.ndarray) -> None:
        self.pattern, self.count, lifted = pattern, len(pattern.variables), sizes[pattern.lifted]
        self.entries, self.matrix = np.ones(len(pattern.gradients.rows.indices)), pattern.matrix.copy()
        units = np.r_[sizes[pattern.variables], lifted, 1 / lifted]
        self.entry_units = units[pattern.gradients.rows.indices]
        self.units = units[pattern.upper.indices] * np.repeat(units, np.diff(pattern.upper.starts))
        self.diagonal = pattern.upper.starts[1:] - 1
        self.pivots = np.r_[np.zeros(self.count), np.repeat(np.multiply(_LIFTED_PIVOTS, (1, -1)), len(lifted))]
        # The ordering is found once, on numbers that cannot give a pivot of zero.
        self.matrix.data[:] = 0.0
        self.matrix.data[self.diagonal] = 1.0
        self.factors = qdldl.Solver(self.matrix, upper=True)

    def assemble(self, partials: np.ndarray, adjoints: np.ndarray, on_squares: np.ndarray) -> None:
        own = self.pattern
        hessian.fill_gradients(own.terms, partials, own.gradients, self.entries, own.size)
        curvatures = adjoints[own.term_slots[own.curved]] * partials[own.curved, own.partial]
        places, count = own.pair_of_weight, len(own.first)
        self.curvatures = np.bincount(places[: len(curvatures)], curvatures, count)
        others = np.bincount(places[len(curvatures) :], np.concatenate([on_squares, own.equation_weights]), count)
        self.exact = self._product(self.curvatures + others)
        self.convexifying: np.ndarray | None = None

    def _product(self, weights: np.ndarray) -> np.ndarray:
        own, found = self.pattern, np.empty_like(self.units)
        hessian.fill_product(
            own.gradients.rows, self.entries, own.by_column, own.places, own.pairs, weights, own.upper, found
        )
        return found * self.units

    def _convexifying(self) -> np.ndarray:
        """What makes W diagonally dominant, where each row of G is taken at length 1."""
        own, starts = self.pattern, self.pattern.gradients.rows.starts
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        lengths = np.sqrt(np.bincount(rows, np.square(self.entries * self.entry_units), len(starts) - 1)) + 1e-150
        sums = np.bincount(own.first, np.abs(self.curvatures) * lengths[own.second], len(lengths)) / lengths
        weights = np.zeros(len(own.first))
        weights[own.diagonal_pairs] = sums[own.curved_rows] - self.curvatures[own.diagonal_pairs]
        return self._product(weights)

    def factor(self, added: np.ndarray, damping: float) -> bool:
        """With this on the variables' diagonal. Returns whether the Hessian is then positive definite."""
        if damping and self.convexifying is None:
            self.convexifying = self._convexifying()
        self.matrix.data[:] = self.exact if self.convexifying is None else self.exact + damping * self.convexifying
        self.matrix.data[self.diagonal] += self.pivots
        self.matrix.data[self.diagonal[: self.count]] += added
        self.factors.update(self.matrix, upper=True)
        pivots = self.factors.factors()[1]
        return math.isfinite(pivots.sum()) and pivots.all() and (pivots < 0).sum() == len(self.pattern.lifted)

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not len(self.pattern.lifted):
            return self.factors.solve(right)
        padded = np.r_[right, np.zeros(self.pattern.size - self.count)]
        found, doubled = self.factors.solve(padded), self.matrix.data[self.diagonal] + self.pivots
        for _ in range(_REFINEMENTS):
            found += self.factors.solve(padded - self.matrix @ found - found @ self.matrix + doubled * found)
        return found[: self.count]
