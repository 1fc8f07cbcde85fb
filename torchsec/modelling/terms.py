"""Writing a tape's primitives as the sums of scalar terms that `kernels/sparse/` takes.

Its compiled loops are imported where they are called, since listing the solvers must not import Numba.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.primitives import Primitive
from torchsec.kernels.sparse import functions
from torchsec.kernels.sparse.functions import FUNCTIONS, PRODUCT, QUOTIENT
from torchsec.kernels.tape import ONE, ZERO, Instruction
from torchsec.modelling.analysis import Analysis, joined
from torchsec.modelling.evaluation import tape_giving
from torchsec.modelling.statement import Traced

if TYPE_CHECKING:
    from torchsec.kernels.sparse.sweeps import Terms

# c·f(a, b), for numbers and slots that broadcast to [nodes, terms].
Term = tuple[Any, Primitive, Any, Any]
_MOST_ENTRIES = 2**21
_OF_ARGUMENTS = {
    primitives.MULTIPLY: PRODUCT,
    primitives.SQUARE: PRODUCT,
    primitives.DIVIDE: QUOTIENT,
    primitives.LOG1P: functions.LOG1P,
    primitives.MAXIMUM: functions.LARGER,
    primitives.MINIMUM: functions.SMALLER,
}


def linear(coefficient: Any, slots: Any) -> Term:
    return coefficient, PRODUCT, slots, ONE


class Writer:
    """It keeps the slots of an analysis, and adds its own after them."""

    def __init__(self, size: int) -> None:
        self.size, self.parts = size, list[Sequence[np.ndarray]]()

    def new(self, shape: Sequence[int]) -> np.ndarray:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def put(self, slots: np.ndarray, *terms: Term, is_free: bool = False) -> np.ndarray:
        if not slots.size:
            return slots
        columns = []
        for coefficient, function, *sides in terms:
            parts = (
                np.reshape(x, (slots.size, -1)) if np.ndim(x) else np.full((slots.size, 1), x)
                for x in (*sides, 1.0 * coefficient)
            )
            columns.append(np.broadcast_arrays(FUNCTIONS.index(function), *parts))
        own = [np.concatenate(x, 1) for x in zip(*columns, strict=True)]
        counts = np.full(slots.size, own[0].shape[1])
        self.parts.append([slots.ravel(), counts, np.full(slots.size, is_free), *(x.ravel() for x in own)])
        return slots

    def add(self, shape: Sequence[int], *terms: Term) -> np.ndarray:
        return self.put(self.new(shape), *terms)

    def terms(self, outputs: np.ndarray) -> "Terms":
        """Without the nodes that no output needs, and without products with zero."""
        from torchsec.kernels.sparse import hessian
        from torchsec.kernels.sparse.sweeps import Terms

        slots, counts, is_free, numbers, a, b, coefficients = map(np.concatenate, zip(*self.parts, strict=True))
        whole = Terms(
            slots, np.r_[0, counts.cumsum()], np.zeros_like(is_free), numbers, np.stack([a, b], 1), coefficients
        )
        hessian.needed_slots(whole, is_needed := np.isin(np.arange(self.size), outputs))
        nodes, is_zero = is_needed[slots], ((a == ZERO) | (b == ZERO)) & (numbers == FUNCTIONS.index(PRODUCT))
        kept = np.repeat(nodes, counts) & ~is_zero
        starts = np.r_[0, kept.cumsum()][whole.starts]
        return Terms(slots[nodes], np.r_[starts[:-1][nodes], starts[-1]], is_free[nodes], *(x[kept] for x in whole[3:]))

    def function(self, primitive: Primitive, arguments: np.ndarray) -> list[Term]:
        """For a primitive with one output, and its arguments [n, k]."""
        if primitive is primitives.NORM:
            return [(1, primitives.SQRT, self.add([len(arguments)], (1, PRODUCT, arguments, arguments)), ZERO)]
        if primitive is primitives.SELECT:
            return [(1, f, arguments[:, k], arguments[:, 2]) for k, f in enumerate((functions.IF, functions.UNLESS))]
        if isinstance(primitive.coefficients, np.ndarray):
            return [linear(np.broadcast_to(primitive.coefficients, arguments.shape), arguments)]
        is_binary = arguments.shape[1] > 1 or primitive is primitives.SQUARE
        return [(1, _OF_ARGUMENTS.get(primitive, primitive), arguments[:, 0], arguments[:, -1] if is_binary else ZERO)]

    def steps(self, analysis: Analysis, without: Sequence[int] = ()) -> None:
        """All of an analysis but these slots, and what inverts a matrix or ranks entries."""
        is_wanted = analysis.is_computed.copy()
        is_wanted[list(without)] = False
        for primitive, outputs, arguments in analysis.steps:
            if not (primitive.inverts or primitive.ranks) and (chosen := is_wanted[outputs[:, 0]]).any():
                self.put(outputs[chosen, 0], *self.function(primitive, arguments[chosen]))
                is_wanted[outputs] = False

    def instruction(self, instruction: Instruction, elements: np.ndarray) -> None:
        primitive, outputs = instruction.primitive, instruction.outputs[elements]
        read = [x.read(elements) for x in instruction.operands]
        if primitive.products:
            sums = primitive.products(*read, instruction.flag)
            for own, products in zip(outputs.reshape(-1, len(sums)).T, sums, strict=True):
                self.put(own, *((sign, PRODUCT, a, b) for sign, a, b in products))
        elif primitive is primitives.PHASOR:
            for own, function in zip(outputs.T, (functions.COSINE, functions.SINE), strict=True):
                self.put(own, (1, function, read[0], ZERO))
        elif primitive.inverts:
            self._invert(outputs, read[0].reshape(-1, instruction.flag, instruction.flag))
        else:
            self.put(outputs[:, 0], *self.function(primitive, np.concatenate(read, 1)))

    def _multiply_add(self, base: Any, sign: int, a: Any, b: Any) -> np.ndarray:
        """base + sign·a·b, for complex numbers with their two parts along the first axis."""
        re, im, ar, ai, br, bi = np.broadcast_arrays(*base, *a, *b)
        real = self.add(re.shape, linear(1, re), (sign, PRODUCT, ar, br), (-sign, PRODUCT, ai, bi))
        return np.stack([real, self.add(re.shape, linear(1, im), (sign, PRODUCT, ar, bi), (sign, PRODUCT, ai, br))])

    def _invert(self, outputs: np.ndarray, matrices: np.ndarray) -> None:
        """Gauss-Jordan elimination in place. It needs no pivoting for a definite matrix, such as a covariance."""
        work, zero, squares = np.stack([matrices, matrices + 1]), (ZERO, ZERO), []
        determinant: Any = ONE, ZERO
        for k in range(matrices.shape[1]):
            (re, im), column = work[:, :, k, k].copy(), work[..., k, None].copy()
            squares.append(self.add(re.shape, (1, PRODUCT, re, re), (1, PRODUCT, im, im)))
            determinant = self._multiply_add(zero, 1, determinant, (re, im))
            reciprocal = [self.add((len(re), 1), (sign, QUOTIENT, x, squares[-1])) for sign, x in ((1, re), (-1, im))]
            work[..., k], work[0, :, k, k] = ZERO, ONE
            row = self._multiply_add(zero, 1, work[:, :, k], reciprocal)
            work = self._multiply_add(work, -1, column, row[:, :, None])
            work[:, :, k] = row
        self.put(outputs[:, 0], (0.5, primitives.LOG, np.stack(squares, 1), ZERO))
        self.put(outputs[:, 1:], linear(1, np.c_[determinant.T, np.moveaxis(work, 0, -1).reshape(len(outputs), -1)]))


class Constants:
    """The slots of a tape that terms read, and that depend on no variable."""

    def __init__(self, analysis: Analysis, terms: "Terms") -> None:
        self.slots = np.intersect1d(terms.arguments, np.flatnonzero(~analysis.is_computed))
        self.tape = tape_giving(analysis, joined([]), self.slots)

    def of(self, traced: Traced, problem: Any) -> np.ndarray:
        """Their values [B, slots]."""
        return self.tape.read(
            self.tape.inputs.filled(traced, problem), np.zeros((problem.batch_shape.numel(), 1, 0))
        ).outputs[:, 0]


class AffineMap:
    """Outputs that are affine in some variables, as a sparse matrix whose last column holds their offsets.

    Attributes:
        rows, columns: of its entries. The offsets come last, in the outputs' order.
    """

    def __init__(self, analysis: Analysis, writer: Writer, variables: np.ndarray, outputs: np.ndarray) -> None:
        from torchsec.kernels.sparse import hessian

        self.outputs = writer.add(outputs.shape, linear(1, outputs))
        self.terms, self.size, self.width = writer.terms(self.outputs), writer.size, len(variables)
        self.constants, everything = Constants(analysis, self.terms), np.ones(self.size, bool)
        self.pattern = hessian.gradient_pattern(self.terms, variables, everything, self.size * everything, 2**62)
        (starts, indices), own, numbers = self.pattern.rows, self.pattern.own[self.outputs], np.arange(len(outputs))
        self.places = joined([np.arange(starts[k], starts[k + 1]) for k in own])
        self.rows = np.r_[np.repeat(numbers, np.diff(starts)[own]), numbers]
        self.columns = np.r_[indices[self.places], np.full_like(numbers, self.width)]

    def chunks(self, count: int) -> Iterator[slice]:
        """Of a batch, whose entries each take little memory."""
        size = max(_MOST_ENTRIES // len(self.rows), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def entries(self, traced: Traced, problem: Any) -> np.ndarray:
        """[B, entries]."""
        from torchsec.kernels.sparse import hessian, sweeps

        found, values = np.empty((len(problem), len(self.rows))), np.zeros(self.size)
        partials, slopes = (
            np.zeros((len(self.terms.functions), sweeps.IN_BB + 1)),
            np.ones(len(self.pattern.rows.indices)),
        )
        for row, constants in zip(found, self.constants.of(traced, problem), strict=True):
            values[self.constants.slots] = constants
            sweeps.evaluate(self.terms, values, values[:0])
            sweeps.linearise(self.terms, values, partials)
            hessian.fill_gradients(self.terms, partials, self.pattern, slopes, self.width)
            row[: len(self.places)], row[len(self.places) :] = slopes[self.places], values[self.outputs]
        return found
