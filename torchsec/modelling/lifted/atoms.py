"""The functions y = f(arguments) of a lifted statement, each with its intervals and its convex approximations.

An object stands for several atoms of one kind. Its `output` [atoms] and `arguments` [k, atoms] are entries of y,
and all values are arrays [variables, N]. A *side* is 1 where the optimum presses y up, so that y ≤ f is what counts,
and −1 for y ≥ f.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from torchsec.kernels.lifted_terms import EXP, LINEAR, LOG, POWER, SQUARE
from torchsec.modelling.lifted.boxes import Box, quotient, times

# In a product's bound, a factor counts as at least this share of its size.
_LEAST_SHARE = 1e-3


class Term(NamedTuple):
    variables: np.ndarray
    coefficient: Any
    kind: int = LINEAR
    parameter: Any = 0.0


def term_values(kind: int, y: np.ndarray, p: Any) -> Any:
    return (
        y
        if kind == LINEAR
        else np.log(y)
        if kind == LOG
        else y**p
        if kind == POWER
        else np.exp(y - p)
        if kind == EXP
        else (y - p) ** 2
    )


class Rows(NamedTuple):
    """Σ terms + offset ≥ 0. A row with a number that is not finite says nothing."""

    terms: Sequence[Term]
    offset: Any = 0.0

    def times(self, sign: Any) -> "Rows":
        return Rows([x._replace(coefficient=sign * x.coefficient) for x in self.terms], sign * self.offset)


@dataclass(frozen=True)
class Atoms:
    output: np.ndarray
    arguments: np.ndarray
    parameter: Any = None
    # Whether the statement is undefined where its `positive` arguments are not. Otherwise that needs a proof.
    has_domain: bool = True

    # The arguments that it takes to be positive.
    positive: ClassVar[tuple[int, ...]] = ()
    # Whether a limit on it amounts to a limit on each argument by itself.
    passes_levels: ClassVar[bool] = False

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(self, output=self.output[chosen], arguments=self.arguments[:, chosen])

    def value(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def size_at(self, sizes: np.ndarray) -> np.ndarray:
        """How large it is, for arguments of these sizes."""
        return np.abs(self.value(sizes))

    def forward(self, box: Box) -> None:
        """Narrows the output to what the arguments allow."""

    def backward(self, box: Box) -> None:
        """Narrows the arguments to what the output allows."""

    def directions(self, box: Box) -> Sequence[Any]:
        """For each argument, 1 where it rises with it, −1 where it falls, 0 for neither, and NaN if it may do both."""
        raise NotImplementedError

    def is_convex(self, side: int) -> bool:
        """Whether `outer` is exact."""
        return False

    def keeps_levels(self, side: int) -> bool:
        """Whether `outer` is exact at the end of the output's interval, as for a floor on a ratio."""
        return True

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        """Rows that every point of the box meets."""
        raise NotImplementedError

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        """A row that implies this side, and is exact at the point y."""
        raise NotImplementedError

    def to_branch(self, side: int) -> np.ndarray:
        """The variables [·, atoms] whose intervals decide how far off `outer` is."""
        return self.arguments

    def split(self, box: Box, variables: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For the variable that each node would split at this point, a better point if it knows one."""
        return points


def _line(slope: Any, x: Any, value: Any) -> tuple[Any, Any]:
    return slope, value - slope * x


def _chord(function: Any, low: np.ndarray, high: np.ndarray) -> tuple[Any, Any]:
    """Its slope and its offset."""
    return _line(np.where(high > low, (function(high) - function(low)) / (high - low), 0.0), low, function(low))


class Curve(Atoms):
    """A convex or a concave function of one argument. By default it is monotone."""

    kind: ClassVar[int]
    curvature: Any = 1
    direction: Any = 1
    passes_levels = True

    def slope(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def inverse(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def forward(self, box: Box) -> None:
        box.narrow(self.output, *(self.value(x) for x in box.of(self.arguments)[:: self.direction]))

    def backward(self, box: Box) -> None:
        box.narrow(self.arguments[0], *map(self.inverse, box.of(self.output)[:: self.direction]))

    def directions(self, box: Box) -> Sequence[Any]:
        return [self.direction]

    def is_convex(self, side: int) -> bool:
        return bool(side * self.curvature < 0)

    def _along(self, slope: Any, offset: Any, side: int) -> Rows:
        return Rows([Term(self.output, -1.0), Term(self.arguments[0], slope)], offset).times(side)

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        if self.is_convex(side):
            yield Rows([Term(self.output, -1.0), Term(self.arguments[0], 1.0, self.kind, self.parameter or 0.0)]).times(
                side
            )
        else:
            yield self._along(*_chord(lambda x: self.value(x[None]), *box.of(self.arguments[0])), side)

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        x = y[self.arguments]
        x = np.maximum(x, 1e-12 * sizes[self.arguments]) if self.positive else x
        return self._along(*_line(self.slope(x[0]), x[0], self.value(x)), side)


class Logarithm(Curve):
    kind, curvature, positive = LOG, -1, (0,)

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.log(x[0])

    def size_at(self, sizes: np.ndarray) -> np.ndarray:
        return np.ones_like(sizes[0])

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 1 / x

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return np.exp(y)


class Exponential(Curve):
    kind = EXP

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x[0])

    def slope(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)


class Power(Curve):
    """Its parameter is the exponent."""

    kind, positive = POWER, (0,)

    @property
    def curvature(self) -> int:
        return -1 if 0 < self.parameter < 1 else 1

    @property
    def direction(self) -> int:
        return 1 if self.parameter > 0 else -1

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x[0], 0.0) ** self.parameter

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.parameter * x ** (self.parameter - 1)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 0.0) ** (1 / self.parameter)


class Square(Curve):
    kind = SQUARE

    def value(self, x: np.ndarray) -> np.ndarray:
        return x[0] ** 2

    def slope(self, x: np.ndarray) -> np.ndarray:
        return 2 * x

    def forward(self, box: Box) -> None:
        low, high = box.of(self.arguments[0])
        box.narrow(self.output, np.maximum(np.maximum(low, -high), 0.0) ** 2, np.maximum(-low, high) ** 2)

    def backward(self, box: Box) -> None:
        (least, most), (low, high) = map(np.sqrt, box.of(self.output)), box.of(self.arguments[0])
        box.narrow(self.arguments[0], np.where(low > -least, least, -most), np.where(high < least, -least, most))

    def directions(self, box: Box) -> Sequence[Any]:
        return [box.sign(self.arguments[0])]

    def keeps_levels(self, side: int) -> bool:
        return side < 0


def _mccormick(box: Box, a: np.ndarray, b: np.ndarray, c: np.ndarray, side: int) -> Iterator[Rows]:
    """For c ≤ a·b, or on the other side c ≥ a·b."""
    for end_a, end_b in zip(box.of(a), box.of(b)[::-side], strict=True):
        yield Rows([Term(c, -1.0), Term(a, end_b), Term(b, end_a)], -end_a * end_b).times(side)


def _beside_product(y: np.ndarray, sizes: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, side: int) -> Rows:
    """From |Δa·Δb| ≤ (α·Δa² + Δb² / α) / 2."""
    balance = (abs(y[b]) + _LEAST_SHARE * sizes[b]) / (abs(y[a]) + _LEAST_SHARE * sizes[a])
    tangent = Rows([Term(c, -1.0), Term(a, y[b]), Term(b, y[a])], -y[a] * y[b]).times(side)
    squares = Term(a, -balance / 2, SQUARE, y[a]), Term(b, -0.5 / balance, SQUARE, y[b])
    return tangent._replace(terms=[*tangent.terms, *squares])


class Product(Atoms):
    def value(self, x: np.ndarray) -> np.ndarray:
        return x[0] * x[1]

    def forward(self, box: Box) -> None:
        box.narrow(self.output, *times(*map(box.of, self.arguments)))

    def backward(self, box: Box) -> None:
        for own, other in (self.arguments, self.arguments[::-1]):
            box.narrow(own, *quotient(box.of(self.output), box.of(other)))

    def directions(self, box: Box) -> Sequence[Any]:
        return [box.sign(x) for x in self.arguments[::-1]]

    def keeps_levels(self, side: int) -> bool:
        return False

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        return _mccormick(box, self.arguments[0], self.arguments[1], self.output, side)

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        return _beside_product(y, sizes, self.arguments[0], self.arguments[1], self.output, side)


class Ratio(Atoms):
    positive = (1,)

    def value(self, x: np.ndarray) -> np.ndarray:
        return x[0] / x[1]

    def forward(self, box: Box) -> None:
        box.narrow(self.output, *quotient(*map(box.of, self.arguments)))

    def backward(self, box: Box) -> None:
        above, below = self.arguments
        box.narrow(above, *times(box.of(self.output), box.of(below)))
        box.narrow(below, *quotient(box.of(above), box.of(self.output)))

    def directions(self, box: Box) -> Sequence[Any]:
        return [1, -box.sign(self.arguments[0])]

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        above, below = self.arguments
        return _mccormick(box, self.output, below, above, -side)

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        return _beside_product(y, sizes, self.output, self.arguments[1], self.arguments[0], -side)

    def to_branch(self, side: int) -> np.ndarray:
        return np.stack([self.arguments[1], self.output])


class Rate(Atoms):
    """ln(A / B), for the arguments A, B and A − B. The last makes its interval the bound of monotonic programming."""

    positive = (0, 1)

    def value(self, x: np.ndarray) -> np.ndarray:
        return np.log1p(x[2] / x[1])

    def size_at(self, sizes: np.ndarray) -> np.ndarray:
        return np.ones_like(sizes[0])

    def _balance(self, box: Box) -> None:
        total, rest, signal = self.arguments
        box.narrow_sum(total, box.of(rest), box.of(signal))
        box.narrow_sum(rest, box.of(total), box.negated(signal))
        box.narrow_sum(signal, box.of(total), box.negated(rest))

    def forward(self, box: Box) -> None:
        self._balance(box)
        total, rest, signal = map(box.of, self.arguments)
        box.narrow(self.output, *map(np.log1p, quotient(signal, rest)))
        box.narrow(self.output, *map(np.log, quotient(total, rest)))

    def backward(self, box: Box) -> None:
        total, rest, signal = self.arguments
        for above, function in ((signal, np.expm1), (total, np.exp)):
            ratio = tuple(map(function, box.of(self.output)))
            box.narrow(above, *times(ratio, box.of(rest)))
            box.narrow(rest, *quotient(box.of(above), ratio))
        self._balance(box)

    def directions(self, box: Box) -> Sequence[Any]:
        return [1, -1, 0]

    def _with_line(self, slope: Any, offset: Any, side: int) -> Rows:
        """With this line for the logarithm that is convex where it should be large."""
        kept, replaced = self.arguments[:2][::side]
        return Rows([Term(self.output, -side), Term(kept, 1.0, LOG), Term(replaced, -slope)], -offset)

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        """The chord's row, and McCormick's for A = B·exp(y) at the end of y that a limit would set."""
        (_, rest, signal), (low, high), level = self.arguments, box.of(self.output), box.low[self.arguments[1]]
        yield self._with_line(*_chord(np.log, *box.of(self.to_branch(side)[0])), side)
        end = low if side > 0 else high
        # It is written in the signal, so that nothing cancels at a small rate.
        terms = [Term(signal, 1.0), Term(rest, -np.expm1(end))]
        if side > 0:
            yield Rows([*terms, Term(self.output, -level * np.exp(end), EXP, end)], level * np.exp(end))
        else:
            slope = np.nan_to_num(_chord(np.exp, low, high)[0])
            yield Rows([*terms, Term(self.output, -level * slope)], level * slope * end).times(-1)

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        x = y[self.to_branch(side)[0]]
        return self._with_line(*_line(1 / x, x, np.log(x)), side)

    def to_branch(self, side: int) -> np.ndarray:
        return self.arguments[1:2] if side > 0 else self.arguments[:1]


class Extremum(Atoms):
    """The largest argument, or with a parameter of −1 the least."""

    passes_levels = True

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.parameter * (self.parameter * x).max(0)

    def _ends(self, box: Box, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As for a maximum."""
        return box.of(variables) if self.parameter > 0 else box.negated(variables)

    def _narrow(self, box: Box, variables: np.ndarray, low: Any, high: Any) -> None:
        box.narrow(variables, *((low, high) if self.parameter > 0 else (-high, -low)))

    def forward(self, box: Box) -> None:
        self._narrow(box, self.output, *(x.max(0) for x in self._ends(box, self.arguments)))

    def backward(self, box: Box) -> None:
        (low, high), reaches = self._ends(box, self.output), self._ends(box, self.arguments)[1]
        is_needed = (reaches >= low) & ((reaches >= low).sum(0) == 1)
        for own, is_alone in zip(self.arguments, is_needed, strict=True):
            self._narrow(box, own, np.where(is_alone, low, -math.inf), high)

    def directions(self, box: Box) -> Sequence[Any]:
        return [1] * len(self.arguments)

    def is_convex(self, side: int) -> bool:
        return bool(side * self.parameter < 0)

    def keeps_levels(self, side: int) -> bool:
        return self.is_convex(side)

    def _beside(self, weights: np.ndarray, offset: Any, side: int) -> Rows:
        return Rows([Term(self.output, -1.0), *map(Term, self.arguments, weights)], offset).times(side)

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        if self.is_convex(side):
            yield from (Rows([Term(self.output, -1.0), Term(x, 1.0)]).times(side) for x in self.arguments)
            return
        # The largest is at most any level, and what each exceeds that by.
        low, high = self._ends(box, self.arguments)
        level = low.max(0)
        slopes, offsets = _chord(lambda x: np.maximum(x - level, 0.0), low, high)
        slopes, offsets = (
            np.where(high <= level, 0.0, np.where(low == level, *x)) for x in ((1.0, slopes), (-level, offsets))
        )
        yield self._beside(slopes, self.parameter * (level + offsets.sum(0)), side)

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        chosen = (self.parameter * y[self.arguments]).argmax(0)
        return self._beside(1.0 * (np.arange(len(self.arguments))[:, None, None] == chosen), 0.0, side)


class Clamp(Extremum):
    """An extremum of a variable and a constant, such as a positive part."""

    def keeps_levels(self, side: int) -> bool:
        return True

    def to_branch(self, side: int) -> np.ndarray:
        return self.arguments[:1]

    def split(self, box: Box, variables: np.ndarray, points: np.ndarray) -> np.ndarray:
        for own, constant in self.arguments.T:
            kink, room = box.low[constant], 1e-6 * (box.high[own] - box.low[own])
            points = np.where(
                (variables == own) & (box.low[own] + room < kink) & (kink < box.high[own] - room), kink, points
            )
        return points


class MatrixFunction(Atoms):
    """Of a Hermitian matrix, whose arguments are its diagonal and then the two parts of each entry above it.

    Its last argument is a variable that further semidefinite blocks keep on the convex side of the function.
    """

    curvature: ClassVar[int]

    @property
    def size(self) -> int:
        return math.isqrt(len(self.arguments) - 1)

    def matrices(self, x: np.ndarray) -> np.ndarray:
        (i, j), size = np.triu_indices(self.size, 1), self.size
        found, x = np.zeros((*x.shape[1:], size, size), complex), np.nan_to_num(np.moveaxis(x, 0, -1))
        found[..., range(size), range(size)] = x[..., :size]
        found[..., i, j] = x[..., size:-1:2] + 1j * x[..., size + 1 : -1 : 2]
        found[..., j, i] = found[..., i, j].conj()
        return found

    def of_eigenvalues(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The function, and its slope in each."""
        raise NotImplementedError

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.of_eigenvalues(np.linalg.eigvalsh(self.matrices(x)))[0]

    def size_at(self, sizes: np.ndarray) -> np.ndarray:
        return sizes[0] if self.curvature > 0 else np.ones_like(sizes[0])

    def directions(self, box: Box) -> Sequence[Any]:
        return [math.nan] * (len(self.arguments) - 1) + [1]

    def is_convex(self, side: int) -> bool:
        return side * self.curvature < 0

    def keeps_levels(self, side: int) -> bool:
        return False

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        if self.is_convex(side):
            yield Rows([Term(self.output, -1.0), Term(self.arguments[-1], 1.0)]).times(side)

    def inner(self, y: np.ndarray, sizes: np.ndarray, side: int) -> Rows:
        x, (i, j) = y[self.arguments], np.triu_indices(self.size, 1)
        values, vectors = np.linalg.eigh(self.matrices(x))
        value, slopes = self.of_eigenvalues(values)
        gradient = (vectors * slopes[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        above = np.ascontiguousarray(2 * gradient[..., i, j]).view(float)
        weights = np.moveaxis(np.concatenate([gradient.diagonal(0, -2, -1).real, above], -1), -1, 0)
        terms = [Term(self.output, -1.0), *map(Term, self.arguments, weights)]
        return Rows(terms, value - (weights * x[:-1]).sum(0)).times(side)

    def to_branch(self, side: int) -> np.ndarray:
        return self.arguments[:0]


class LogDeterminant(MatrixFunction):
    curvature = -1

    def of_eigenvalues(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log(values).sum(-1), 1 / values


class TopEigenvalue(MatrixFunction):
    curvature = 1

    def of_eigenvalues(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[..., -1], 1.0 * (np.arange(self.size) == self.size - 1) + 0 * values


class PhaseLevel(Atoms):
    """The number of a discrete phase, from its real and its imaginary part. Its parameter is how many there are."""

    def value(self, x: np.ndarray) -> np.ndarray:
        return (np.arctan2(x[1], x[0]) * self.parameter / (2 * math.pi) + 0.5) % self.parameter - 0.5

    def directions(self, box: Box) -> Sequence[Any]:
        return [math.nan] * 2

    def is_convex(self, side: int) -> bool:
        return True

    def outer(self, box: Box, side: int) -> Iterator[Rows]:
        """The chord that cuts off the arc of the levels that are left."""
        low, high = (x * math.pi / self.parameter for x in box.of(self.output))
        real, imaginary = self.arguments
        yield Rows([Term(real, np.cos(low + high)), Term(imaginary, np.sin(low + high))], -np.cos(high - low))
