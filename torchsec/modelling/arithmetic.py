"""Real and complex arithmetic on arrays of a tape's slots. Factors of 0 and 1 cost nothing."""

from typing import NamedTuple

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.primitives import Primitive
from torchsec.kernels.tape import ONE, ZERO, Builder, Operand


class Slots(NamedTuple):
    """A tensor on the tape. A conjugate is only noted, until something needs its numbers."""

    array: np.ndarray
    is_complex: bool = False
    is_conjugated: bool = False

    def conjugate(self) -> "Slots":
        return self._replace(is_conjugated=self.is_complex and not self.is_conjugated)


class _Relation:
    """Maps some slots to others."""

    def __init__(self) -> None:
        self.table = np.zeros(0, np.int64)

    def note(self, slots: np.ndarray, others: np.ndarray) -> None:
        self.table = np.pad(self.table, (0, max(slots.max(initial=0) + 1 - len(self.table), 0)), constant_values=-1)
        self.table[slots] = others

    def of(self, slots: np.ndarray, default: np.ndarray | int) -> np.ndarray:
        found = np.append(self.table, -1)[np.minimum(slots, len(self.table))]
        return np.where(found < 0, default, found)


class Arithmetic:
    """Its methods on plain arrays of slots are real."""

    def __init__(self) -> None:
        self.builder = Builder()
        # For a copy its original, for a negative what it negates, for a norm its square, and for 1 + x that x.
        self.originals, self.negated, self.squares_of, self.over_one = (_Relation() for _ in range(4))

    def number(self, value: complex | np.ndarray) -> Slots:
        return Slots(self.builder.literal(np.asarray(value)), bool(np.iscomplexobj(value)))

    def varies(self, slots: np.ndarray) -> bool:
        return bool(self.builder.is_varying[slots].any())

    def each(self, primitive: Primitive, *operands: np.ndarray, known: np.ndarray | int = -1) -> np.ndarray:
        """Entry by entry, except where `known` gives the result already."""
        *arrays, result = (np.array(x) for x in np.broadcast_arrays(*operands, known))
        if (is_open := result < 0).any():
            result[is_open] = self.builder.emit(primitive, *(Operand(x[is_open]) for x in arrays))
        return result

    def plus(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = self.each(primitives.ADD, a, b, known=np.where(a == ZERO, b, np.where(b == ZERO, a, -1)))
        other = np.where(a == ONE, b, np.where(b == ONE, a, ZERO))
        self.over_one.note(result[other != ZERO], other[other != ZERO])
        return result

    def minus(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = self.each(primitives.SUBTRACT, a, b, known=np.where(b == ZERO, a, -1))
        is_negative = np.broadcast_to((a == ZERO) & (b != ZERO), result.shape)
        self.negated.note(result[is_negative], np.broadcast_to(b, result.shape)[is_negative])
        return result

    def times(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        known = np.where((a == ZERO) | (b == ZERO), ZERO, np.where(a == ONE, b, np.where(b == ONE, a, -1)))
        return self.each(primitives.MULTIPLY, a, b, known=known)

    def over(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if self.varies(a) and not self.varies(b):
            return self.times(a, self.each(primitives.DIVIDE, np.array(ONE), b, known=np.where(b == ONE, ONE, -1)))
        return self.each(primitives.DIVIDE, a, b, known=np.where(b == ONE, a, -1))

    def pairs(self, x: Slots) -> np.ndarray:
        """The real and imaginary parts, along a new last axis."""
        imaginary = np.where(x.array == ZERO, ZERO, x.array + 1) if x.is_complex else np.full_like(x.array, ZERO)
        real, imaginary = (self._canonical(part) for part in (x.array, imaginary))
        return np.stack([real, self.minus(np.array(ZERO), imaginary) if x.is_conjugated else imaginary], -1)

    def _canonical(self, slots: np.ndarray) -> np.ndarray:
        """The same numbers, from where they were first computed. The halves of a literal become 0 and 1 if they are."""
        slots = self.originals.of(slots, slots)
        for number, first in self.builder.literals.items() if not self.builder.is_varying[slots].all() else ():
            for place, half in ((first, complex(number).real), (first + 1, complex(number).imag)):
                slots = np.where(slots == place, ONE if half else ZERO, slots) if half in (0, 1) else slots
        return slots

    def packed(self, pairs: np.ndarray) -> Slots:
        """Complex numbers from their parts. Those that do not lie side by side are copied."""
        (real, imaginary), varying = np.moveaxis(pairs, -1, 0), self.builder.is_varying
        is_zero = (real == ZERO) & (imaginary == ZERO)
        is_apart = ~is_zero & ((imaginary != real + 1) | (varying[real] != varying[imaginary]))
        result = np.array(real)
        if is_apart.any():
            copies = self.builder.emit(primitives.COPY, Operand(pairs[is_apart].ravel()), is_paired=True)
            self.originals.note(copies, pairs[is_apart].ravel())
            result[is_apart] = copies[::2]
        return Slots(result, True)

    def plain(self, x: Slots) -> Slots:
        """Complex, and not conjugated."""
        return x if x.is_complex and not x.is_conjugated else self.packed(self.pairs(x))

    def add(self, a: Slots, b: Slots, sign: int = 1) -> Slots:
        combine = self.plus if sign > 0 else self.minus
        if not (a.is_complex or b.is_complex):
            return Slots(combine(a.array, b.array))
        first, second = np.broadcast_arrays(self.pairs(a), self.pairs(b))
        # Adding zero to one part of a sum costs less than copying both parts side by side.
        is_new = ((first != ZERO) & (second != ZERO)).any(-1)
        result = np.array(first)
        operands = (Operand(x[is_new].ravel()) for x in (first, second))
        result[is_new] = self.builder.emit(
            primitives.ADD if sign > 0 else primitives.SUBTRACT, *operands, is_paired=True
        ).reshape(-1, 2)
        result[~is_new] = combine(first[~is_new], second[~is_new])
        return self.packed(result)

    def multiply(self, a: Slots, b: Slots) -> Slots:
        if not (a.is_complex or b.is_complex):
            return Slots(self.times(a.array, b.array))
        for z, other in ((a, b), (b, a)):
            if (parts := self.pairs(other._replace(is_conjugated=False)))[..., 1].any():
                continue
            scaled = self.packed(self.times(self.pairs(z._replace(is_conjugated=False)), parts[..., :1]))
            return scaled._replace(is_conjugated=z.is_conjugated)
        first, second = np.broadcast_arrays(a.array, b.array)
        if a.is_conjugated != b.is_conjugated and (first == second).all():
            return self.plain(self.squared_modulus(Slots(first, True)))
        operands, sign = (Operand(x.ravel(), 2) for x in (first, second)), 1 - 2 * (a.is_conjugated != b.is_conjugated)
        result = self.builder.emit(primitives.COMPLEX_MULTIPLY, *operands, flag=sign).reshape(first.shape)
        return Slots(np.where((first == ZERO) | (second == ZERO), ZERO, result), True, a.is_conjugated)

    def divide(self, a: Slots, b: Slots) -> Slots:
        if b.is_complex:
            a, b = self.multiply(a, b.conjugate()), self.squared_modulus(b)
        return (
            self.packed(self.over(self.pairs(a), b.array[..., None]))
            if a.is_complex
            else Slots(self.over(a.array, b.array))
        )

    def reduced(self, primitive: Primitive, entries: np.ndarray, kinks: np.ndarray | None = None) -> np.ndarray:
        """Along the last axis."""
        lists = entries.reshape(int(np.prod(entries.shape[:-1])), entries.shape[-1])
        if not lists.size:
            return np.full(entries.shape[:-1], ZERO)
        result = self.builder.emit(primitive, Operand(lists, 1, np.arange(len(lists))), kinks=kinks)
        return result.reshape(entries.shape[:-1])

    def total(self, entries: np.ndarray) -> np.ndarray:
        """The sum along the last axis. Zeros go last, and are left out as far as all sums have them."""
        order = np.argsort(entries == ZERO, -1, kind="stable")
        entries = np.take_along_axis(entries, order, -1)[..., : (entries != ZERO).sum(-1).max(initial=0)]
        return entries[..., 0] if entries.shape[-1] == 1 else self.reduced(primitives.SUM, entries)

    def real_entries(self, x: Slots) -> np.ndarray:
        """Along the last axis, each complex number as two."""
        return self.pairs(x).reshape(*x.array.shape[:-1], 2 * x.array.shape[-1]) if x.is_complex else x.array

    def squares(self, x: Slots) -> np.ndarray:
        entries = self.real_entries(x._replace(is_conjugated=False))
        if ((known := self.squares_of.of(entries, -1)) >= 0).all():
            return self.total(known)
        return self.reduced(primitives.SQUARES, self.negated.of(entries, entries))

    def squared_modulus(self, x: Slots) -> Slots:
        return Slots(self.squares(x._replace(array=x.array[..., None])))

    def norm(self, x: Slots, kinks: np.ndarray) -> np.ndarray:
        entries = self.real_entries(x)
        result = self.reduced(primitives.NORM, entries, kinks.reshape(-1, max(entries.shape[-1], 1)))
        self.squares_of.note(result, self.squares(x))
        return result

    def extremum(self, a: np.ndarray, b: np.ndarray, sign: int, kinks: np.ndarray) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        primitive, operands = (
            primitives.MAXIMUM if sign > 0 else primitives.MINIMUM,
            (Operand(x.ravel()) for x in (a, b)),
        )
        return self.builder.emit(primitive, *operands, flag=sign, kinks=kinks).reshape(a.shape)

    def top_sum(
        self, primitive: Primitive, entries: np.ndarray, count: int, kinks: np.ndarray, size: int = 0
    ) -> np.ndarray:
        """Along the last axis, which holds a list or a matrix of this size."""
        lists = entries.reshape(-1, entries.shape[-1])
        operands = (
            Operand(lists, 1, np.arange(len(lists))),
            Operand(self.number(np.full(len(lists), 1.0 * count)).array),
        )
        return self.builder.emit(primitive, *operands, flag=size, kinks=kinks.reshape(lists.shape)).reshape(
            entries.shape[:-1]
        )

    def exp(self, x: Slots) -> Slots:
        real, imaginary = np.moveaxis(self.pairs(x), -1, 0)
        size = Slots(self.each(primitives.EXP, real, known=np.where(real == ZERO, ONE, -1)))
        return self.multiply(Slots(self.each(primitives.PHASOR, imaginary), True), size) if x.is_complex else size

    def angle(self, x: Slots) -> np.ndarray:
        return self.each(primitives.ANGLE, *np.moveaxis(self.pairs(x), -1, 0)[::-1])

    def log(self, x: Slots) -> Slots:
        if not x.is_complex and ((excess := self.over_one.of(x.array, -1)) >= 0).all():
            return Slots(self.each(primitives.LOG1P, excess))
        if not x.is_complex:
            return Slots(self.each(primitives.LOG, x.array))
        size = self.times(self.each(primitives.LOG, self.squared_modulus(x).array), self.number(0.5).array)
        return self.packed(np.stack([size, self.angle(x)], -1))

    def whole_power(self, x: Slots, exponent: int) -> Slots:
        if exponent <= 0:
            one = Slots(np.full_like(x.array, ONE), x.is_complex)
            return self.divide(one, self.whole_power(x, -exponent)) if exponent else one
        if exponent == 1:
            return x
        half = self.whole_power(self.multiply(x, x), exponent // 2)
        return self.multiply(half, x) if exponent % 2 else half
