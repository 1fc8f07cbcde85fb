"""Chains of matrix products, kept whole until their entries are needed, and then multiplied in the cheapest order."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchsec.kernels import tape as op
from torchsec.kernels.tape import ZERO, Operand
from torchsec.modelling.arithmetic import Arithmetic, Slots

# What a product of constants costs, since it is done once and not in every step.
_CONSTANT_COST = 0.01
# Past this many rows or columns, the paths through a diagonal take more memory than they save.
_LARGEST_CASCADE = 16


class Factor(NamedTuple):
    """Matrices [b, m, n], or with `is_diagonal` their diagonals [b, n]."""

    slots: Slots
    is_diagonal: bool = False

    def transposed(self) -> "Factor":
        return self if self.is_diagonal else Factor(self.slots._replace(array=self.slots.array.swapaxes(1, 2)))


class Product(NamedTuple):
    """The entries of the factors' product at the flat places in `array`, counted from 1. Place 0 is zero."""

    array: np.ndarray
    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, factors: tuple[Factor, ...]) -> "Product":
        shape = (*factors[0].slots.array.shape[:2], factors[-1].slots.array.shape[-1])
        return cls(1 + np.arange(np.prod(shape)).reshape(shape), factors)

    def conjugate(self) -> "Product":
        return self._replace(factors=tuple(x._replace(slots=x.slots.conjugate()) for x in self.factors))


class Multiplier:
    def __init__(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic
        self.known: dict[Any, Any] = {}

    def factors(self, x: Slots | Product) -> tuple[Factor, ...]:
        """Of matrices [b, m, n]."""
        if isinstance(x, Product):
            whole = Product.of(x.factors).array
            if np.array_equal(x.array, whole):
                return x.factors
            if np.array_equal(x.array, whole.swapaxes(1, 2)):
                return tuple(factor.transposed() for factor in reversed(x.factors))
            x = self.entries(x)
        size, diagonal = x.array.shape[1], x.array.diagonal(0, 1, 2)
        is_diagonal = x.array.shape[2] == size > 1 and np.count_nonzero(x.array) == np.count_nonzero(diagonal)
        return (Factor(x._replace(array=diagonal), True) if is_diagonal else Factor(x),)

    def entries(self, x: Product) -> Slots:
        factors, wanted = x.factors, np.unique(x.array[x.array > 0]) - 1
        sizes = [factors[0].slots.array.shape[1], *(factor.slots.array.shape[-1] for factor in factors)]
        varying = [self.arithmetic.varies(factor.slots.array) for factor in factors]

        @cache
        def best(first: int, last: int) -> tuple[float, int]:
            """The cost of the factors from `first` up to `last`, and where to split them."""
            is_whole = last - first == len(factors)
            count = len(wanted) / len(factors[0].slots.array) if is_whole else sizes[first] * sizes[last]

            def cost(cut: int) -> float:
                sides = [all(x.is_diagonal for x in side) for side in (factors[first:cut], factors[cut:last])]
                own = sizes[cut] if all(sides) else count * (1.5 if any(sides) else sizes[cut])
                constants = [not any(side) for side in (varying[first:cut], varying[cut:last])]
                return best(first, cut)[0] + best(cut, last)[0] + own * (2.0, 1.0, _CONSTANT_COST)[sum(constants)]

            return min(((cost(cut), cut) for cut in range(first + 1, last)), default=(0.0, first))

        def product(first: int, last: int, places: np.ndarray | None = None) -> Factor:
            if last - first == 1:
                return factors[first]
            cut = best(first, last)[1]
            is_cascade = [x.is_diagonal for x in factors[first:last]] == varying[first:last] == [False, True, False]
            if is_cascade and max(sizes[first], sizes[last]) <= _LARGEST_CASCADE:
                return self._cascade(*factors[first:last])
            return self._multiply(product(first, cut), product(cut, last), places)

        slots, is_diagonal = product(0, len(factors), wanted)
        matrices = np.where(np.eye(sizes[0], dtype=bool), slots.array[..., None], ZERO) if is_diagonal else slots.array
        return slots._replace(array=np.append(ZERO, matrices)[x.array])

    def _cascade(self, left: Factor, middle: Factor, right: Factor) -> Factor:
        """A·diag(v)·B for constant A and B, as one constant matrix times v. Nothing of v's length is then in lanes."""
        (batch, rows, _), columns = left.slots.array.shape, right.transposed().slots
        paths = self.arithmetic.multiply(
            left.slots._replace(array=left.slots.array[:, :, None]), columns._replace(array=columns.array[:, None])
        )
        paths = paths._replace(array=paths.array.reshape(batch, -1, paths.array.shape[3]))
        result = self._multiply(Factor(paths), Factor(middle.slots._replace(array=middle.slots.array[..., None])), None)
        return Factor(result.slots._replace(array=result.slots.array.reshape(batch, rows, -1)))

    def _multiply(self, a: Factor, b: Factor, places: np.ndarray | None) -> Factor:
        if a.is_diagonal or b.is_diagonal or a.slots.array.shape[2] == 1:
            key = tuple((x.is_diagonal, *x.slots[1:], x.slots.array.shape, x.slots.array.tobytes()) for x in (a, b))
            left = a.slots.array[..., None] if a.is_diagonal and not b.is_diagonal else a.slots.array
            right = b.slots.array[:, None] if b.is_diagonal and not a.is_diagonal else b.slots.array
            if key not in self.known:
                self.known[key] = self.arithmetic.multiply(a.slots._replace(array=left), b.slots._replace(array=right))
            return Factor(self.known[key], a.is_diagonal and b.is_diagonal)
        rows, columns = a.slots, b.transposed().slots
        is_wanted = np.zeros((*rows.array.shape[:2], columns.array.shape[1]), bool)
        is_wanted.flat[slice(None) if places is None else places] = True
        # One order for both a product and its adjoint, with any constant side first.
        keys = [(self.arithmetic.varies(x.array), x.array.shape, x.array.tobytes()) for x in (rows, columns)]
        if keys[0] <= keys[1]:
            return Factor(self._dots(rows, columns, is_wanted, keys))
        return Factor(self._dots(columns, rows, is_wanted.swapaxes(1, 2), keys[::-1])).transposed()

    def _dots(self, a: Slots, b: Slots, is_wanted: np.ndarray, keys: list[Any]) -> Slots:
        """Of each row of a [b, m, k] with each row of b [b, n, k]."""
        arithmetic, sign = self.arithmetic, 1 - 2 * (a.is_conjugated != b.is_conjugated)
        result = self.known.setdefault((*keys, sign, a.is_complex), np.full(is_wanted.shape, -1))
        batch, row, column = np.nonzero(is_wanted & (result < 0))
        if keys[0] == keys[1] and (sign < 0 or not a.is_complex) and (is_own := row == column).any():
            squares = Slots(arithmetic.squares(a._replace(array=a.array[batch[is_own], row[is_own]])))
            result[batch[is_own], row[is_own], row[is_own]] = (
                arithmetic.plain(squares) if a.is_complex else squares
            ).array
            batch, row, column = batch[~is_own], row[~is_own], column[~is_own]
        width = 1 + a.is_complex
        if len(batch):
            operands = (
                Operand(x.array.reshape(-1, x.array.shape[2]), width, batch * x.array.shape[1] + index)
                for x, index in ((a, row), (b, column))
            )
            operation = (
                op.DOT if not a.is_complex else op.FIXED_DOT if keys[1][0] and not keys[0][0] else op.COMPLEX_DOT
            )
            result[batch, row, column] = arithmetic.builder.emit(operation, *operands, width=width, flag=sign)
        return Slots(np.maximum(result, ZERO), a.is_complex, a.is_conjugated)
