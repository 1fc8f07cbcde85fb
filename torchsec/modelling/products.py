"""Chains of matrix products, kept whole until their entries are needed, and then multiplied in the cheapest order."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchsec.kernels.primitives import COMPLEX_DOT, DOT, FIXED_DOT, GRAM, INNER_PRODUCT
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

    def is_adjoint_of(self, other: "Factor") -> bool:
        is_conjugate = self.slots.is_conjugated != other.slots.is_conjugated
        return is_conjugate and np.array_equal(self.slots.array, other.transposed().slots.array)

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

    def submatrices(self) -> tuple[Factor, ...] | None:
        """The factors of matrices [b, m, n], if each takes whole rows and columns from one of the products."""
        shape = Product.of(self.factors).array.shape
        batches, rows, columns = np.unravel_index(np.maximum(self.array - 1, 0), shape)
        chosen = batches[:, :1, :1], rows[:, :, :1], columns[:, :1]
        if (self.array != 1 + np.ravel_multi_index(chosen, shape)).any():
            return None
        arrays, batch = {}, batches[:, :1, 0]
        for end, axis in ((0, 1), (len(self.factors) - 1, 2)):
            lines = chosen[axis].squeeze(3 - axis)
            if lines.shape[1] == shape[axis] and (lines == range(shape[axis])).all():
                continue
            if self.factors[end].is_diagonal:
                return None
            # In one step, since a copy of the whole factor for each matrix could be huge.
            arrays[end] = self.factors[end].slots.array.swapaxes(1, axis)[batch, lines].swapaxes(1, axis)
        return tuple(
            x._replace(slots=x.slots._replace(array=arrays[place] if place in arrays else x.slots.array[batch[:, 0]]))
            for place, x in enumerate(self.factors)
        )

    def conjugate(self) -> "Product":
        return self._replace(factors=tuple(x._replace(slots=x.slots.conjugate()) for x in self.factors))


class Multiplier:
    def __init__(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic
        self.known: dict[Any, Any] = {}
        # A number for each list of slots.
        self.lists: dict[bytes, int] = {}

    def factors(self, x: Slots | Product) -> tuple[Factor, ...]:
        """Of matrices [b, m, n]."""
        if isinstance(x, Product):
            if (factors := x.submatrices()) is not None:
                return factors
            if (factors := x._replace(array=x.array.swapaxes(1, 2)).submatrices()) is not None:
                return tuple(factor.transposed() for factor in reversed(factors))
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
            middle, chain = (first + last) // 2, factors[first:last]
            # A·Aᴴ keeps its amplitudes A, whose curvature the preconditioner needs.
            if any(varying[first:last]) and len(chain) % 2 == 0 and all(map(Factor.is_adjoint_of, chain, chain[::-1])):
                half = product(first, middle)
                return self._multiply(half, half._replace(slots=half.slots.conjugate()).transposed(), places)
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
        if a.is_diagonal or b.is_diagonal or (a.slots.array.shape[2] == 1 and not a.is_adjoint_of(b)):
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
        keys = [(self.arithmetic.varies(x.array), self._numbers(x.array).min()) for x in (rows, columns)]
        if keys[0] <= keys[1]:
            return Factor(self._dots(rows, columns, is_wanted))
        return Factor(self._dots(columns, rows, is_wanted.swapaxes(1, 2))).transposed()

    def _numbers(self, slots: np.ndarray) -> np.ndarray:
        """Of the lists along the last axis."""
        numbers = [self.lists.setdefault(x.tobytes(), len(self.lists)) for x in slots.reshape(-1, slots.shape[-1])]
        return np.reshape(numbers, slots.shape[:-1])

    def _once(self, keys: list[Any], compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The slot for each key. `compute` gives those at the places of the keys that are new."""
        if new := {key: place for place, key in enumerate(keys) if key not in self.known}:
            self.known.update(zip(new, compute(np.array(list(new.values()))).tolist(), strict=True))
        return np.array([self.known[key] for key in keys], np.int64)

    def _grams(self, a: Slots) -> np.ndarray:
        size, lists = a.array.shape[1], a.array.reshape(len(a.array), -1)
        firsts = self._once(
            [(GRAM, size, number) for number in self._numbers(lists).tolist()],
            lambda new: self.arithmetic.builder.emit(GRAM, Operand(lists, 2, new), width=2 * size**2, flag=size),
        )
        return firsts[:, None, None] + 2 * np.arange(size**2).reshape(size, size)

    def _dots(self, a: Slots, b: Slots, is_wanted: np.ndarray) -> Slots:
        """Of each row of a [b, m, k] with each row of b [b, n, k]."""
        arithmetic = self.arithmetic
        is_fixed = arithmetic.varies(b.array) and not arithmetic.varies(a.array)
        if is_fixed and a.is_conjugated != b.is_conjugated:
            # A constant is conjugated once, and not in every step.
            if (key := ("conjugate", a.array.shape, a.array.tobytes())) not in self.known:
                self.known[key] = arithmetic.plain(a._replace(is_conjugated=True))
            a = self.known[key]._replace(is_conjugated=b.is_conjugated)
        sign = 1 - 2 * (a.is_conjugated != b.is_conjugated)
        (batch, row, column), result = np.nonzero(is_wanted), np.full(is_wanted.shape, ZERO)
        off_diagonal = result[is_wanted.any((1, 2)), 1:].size
        if sign < 0 and np.array_equal(a.array, b.array) and 2 * (row != column).sum() >= off_diagonal > 0:
            return Slots(self._grams(a), True, a.is_conjugated)
        arithmetic.builder.require_room(2 * len(row) * a.array.shape[2])
        lists = [x.array.reshape(-1, x.array.shape[2]) for x in (a, b)]
        picks = batch * a.array.shape[1] + row, batch * b.array.shape[1] + column
        first, second = (self._numbers(x)[chosen] for x, chosen in zip(lists, picks, strict=True))
        primitive = DOT if not a.is_complex else FIXED_DOT if is_fixed else COMPLEX_DOT if sign > 0 else INNER_PRODUCT

        def compute(new: np.ndarray) -> np.ndarray:
            slots, width = np.zeros_like(new), 1 + a.is_complex
            if (is_square := (first[new] == second[new]) & (sign < 0 or not a.is_complex)).any():
                squares = Slots(arithmetic.squares(a._replace(array=lists[0][picks[0][new[is_square]]])))
                slots[is_square] = (arithmetic.plain(squares) if a.is_complex else squares).array
            if not is_square.all():
                operands = (Operand(x, width, chosen[new[~is_square]]) for x, chosen in zip(lists, picks, strict=True))
                slots[~is_square] = arithmetic.builder.emit(primitive, *operands, flag=sign)
            return slots

        keys = [(a.is_complex, sign, *pair) for pair in zip(first.tolist(), second.tolist(), strict=True)]
        result[batch, row, column] = self._once(keys, compute)
        return Slots(result, a.is_complex, a.is_conjugated)
