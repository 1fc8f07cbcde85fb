"""Sums of symbols, whose coefficients are products of a tape's constants, and the functions of such sums.

Equal sums compare equal, so terms that cancel do so exactly, and equal arguments share an interval. The rules bring a
function into the form whose relaxation is tightest.
"""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from torchsec.modelling.lifted import atoms

# The symbol of the constant term.
UNIT = 0
# A constant of the tape, and what is taken of it.
Factor = tuple[int, int]
PLAIN, RECIPROCAL, IS_NONZERO, IS_ZERO = range(4)
# Sorted terms: a symbol with its factors, and its weight.
Sum = tuple[tuple[tuple[int, tuple[Factor, ...]], float], ...]
# The kinds of symbol that are no atoms: a real variable's entry, and the product of two amplitudes.
SCALAR, PAIR = "scalar", "pair"


class Symbol(NamedTuple):
    kind: Any
    arguments: tuple[Any, ...]  # sums for an atom, and otherwise slots
    parameter: Any = None
    has_domain: bool = True


def number(value: float) -> Sum:
    return (((UNIT, ()), value),) if value else ()


def constant(slot: int, taken: int = PLAIN) -> Sum:
    return (((UNIT, ((slot, taken),)), 1.0),)


def combined(parts: Iterable[tuple[float, Sum]]) -> Sum:
    total = collections.defaultdict[Any, float](float)
    for scale, terms in parts:
        for key, weight in terms if scale else ():
            total[key] += scale * weight
    return tuple(sorted(x for x in total.items() if x[1]))


def plus(a: Sum, b: Sum, sign: float = 1.0) -> Sum:
    return combined([(1.0, a), (sign, b)])


def scaled(a: Sum, by: Sum) -> Sum:
    """By a constant."""
    return combined((x, tuple(((k, tuple(sorted(own + more))), w) for (k, own), w in a)) for (_, more), x in by)


def split(a: Sum) -> tuple[Sum, Sum]:
    """The constant part, and the rest."""
    return tuple(x for x in a if x[0][0] == UNIT), tuple(x for x in a if x[0][0] != UNIT)


def coefficient(a: Sum) -> Sum:
    """Of a sum's first term."""
    return (((UNIT, a[0][0][1]), a[0][1]),)


def bare(symbol: int) -> Sum:
    return (((symbol, ()), 1.0),)


class Algebra:
    def __init__(self, is_nonnegative: Callable[[int], bool]) -> None:
        self.is_nonnegative = is_nonnegative
        self.symbols, self._numbers = [Symbol(None, ())], dict[Symbol, int]()

    def symbol(self, *parts: Any) -> Sum:
        if (symbol := Symbol(*parts)) not in self._numbers:
            self._numbers[symbol] = len(self.symbols)
            self.symbols.append(symbol)
        return bare(self._numbers[symbol])

    def only(self, a: Sum) -> Symbol:
        """The symbol of a sum with one term."""
        return self.symbols[a[0][0][0] if len(a) == 1 else UNIT]

    def multiply(self, a: Sum, b: Sum) -> Sum:
        if not split(a)[1] or not split(b)[1]:
            return scaled(a, b) if split(a)[1] else scaled(b, a)
        scale, sides = number(1.0), []
        for side in (a, b):
            scale = scaled(scale, coefficient(side)) if len(side) == 1 else scale
            sides.append(bare(side[0][0][0]) if len(side) == 1 else side)
        if sides[0] != sides[1]:
            return scaled(self.symbol(atoms.Product, tuple(sorted(sides))), scale)
        is_root = (own := self.only(sides[0])).kind is atoms.Power and own.parameter == 0.5 and not own.has_domain
        return scaled(own.arguments[0] if is_root else self.symbol(atoms.Square, (sides[0],)), scale)

    def divide(self, a: Sum, b: Sum) -> Sum:
        if split(a)[1]:
            return self.symbol(atoms.Ratio, (a, b), None, False)
        return scaled(self.symbol(atoms.Power, (b,), -1.0, False), a)

    def log(self, a: Sum, has_domain: bool = True) -> Sum:
        """ln(1 + signal / rest) is a rate."""
        offset, rest = split(a)
        own = self.only(rest)
        if own.kind is atoms.Ratio or (own.kind is atoms.Power and own.parameter == -1):
            above, below = own.arguments if own.kind is atoms.Ratio else (number(1.0), *own.arguments)
            return self._rate(plus(scaled(below, offset), scaled(above, coefficient(rest))), below, False)
        return self.symbol(atoms.Logarithm, (a,), None, has_domain)

    def _rate(self, above: Sum, below: Sum, has_domain: bool) -> Sum:
        return self.symbol(atoms.Rate, (above, below, plus(above, below, -1.0)), None, has_domain)

    def with_rate(self, a: Sum) -> Sum:
        """So is a difference of two logarithms."""
        found = sorted((x for x in a if self.symbols[x[0][0]].kind is atoms.Logarithm), key=lambda x: -x[1])
        if len(found) != 2 or found[0][1] != -found[1][1] or found[0][0][1] != found[1][0][1]:
            return a
        above, below = (self.symbols[x[0][0]] for x in found)
        rate = self._rate(*above.arguments, *below.arguments, above.has_domain and below.has_domain)  # type: ignore[call-arg]
        return plus(tuple(x for x in a if x not in found), scaled(rate, coefficient(tuple(found))))

    def extremum(self, sign: int, sides: Sequence[Sum]) -> Sum:
        """What all sides share stands outside it."""
        sides = [x for x in dict.fromkeys(sides) if x != number(-sign * math.inf)]
        shared = tuple(x for x in sides[0] if all(x in other for other in sides[1:]))
        if len(sides) == 1 or shared:
            return plus(shared, self.extremum(sign, [plus(x, shared, -1.0) for x in sides])) if sides[1:] else shared
        if all(len(x) == 1 and split(x)[1] and coefficient(x) == coefficient(sides[0]) for x in sides):
            scale, symbols = coefficient(sides[0]), [self.only(x) for x in sides]
            if scale != number(1.0) and all(self.is_nonnegative(slot) for slot, _ in scale[0][0][1]):
                turned = sign if scale[0][1] > 0 else -sign
                return scaled(self.extremum(turned, [bare(x[0][0][0]) for x in sides]), scale)
            if scale == number(1.0) and all(x.kind is atoms.Logarithm and x.has_domain for x in symbols):
                return self.log(self.extremum(sign, [x.arguments[0] for x in symbols]))
        flat: list[Sum] = []
        for side in sides:
            own = self.only(side)
            is_nested = own.kind is atoms.Extremum and own.parameter == sign and coefficient(side) == number(1.0)
            flat += own.arguments if is_nested else [side]
        flat.sort(key=lambda x: not split(x)[1])
        return self.symbol(atoms.Clamp if len(flat) == 2 and not split(flat[1])[1] else atoms.Extremum, (*flat,), sign)
