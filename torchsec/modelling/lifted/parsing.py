"""Reading a statement's tape as sums and atoms of the products of its amplitudes.

An *amplitude* is a slot that is affine in the lifted variables, such as the real part of h·w. The product of two is
linear in X = x·xᵀ. A covariance is read as f·fᴴ for one column f, whose X then stands for any rank.
"""

import bisect
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchsec.core.errors import InputError
from torchsec.kernels import primitives
from torchsec.kernels.tape import ONE
from torchsec.modelling import operations
from torchsec.modelling.analysis import Analysis, chart_graphs, field_ranges, joined
from torchsec.modelling.caching import cached
from torchsec.modelling.determinants import PositiveDeterminants
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.graph import Node, Value
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.lifted import algebra, atoms
from torchsec.modelling.lifted.algebra import PAIR, SCALAR, Algebra, Sum, combined, constant, number, plus, scaled
from torchsec.modelling.products import Product
from torchsec.modelling.variable import Variable


class NotLiftable(InputError):
    """The statement is outside the class that the relaxation serves."""


class _Lowering(PositiveDeterminants):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.ends, self.lines = list[int](), list[str]()
        # For each slot that is part of a complex number whose power is taken: that value, and the place in it.
        self.amplitudes = dict[int, tuple[Value, int]]()

    def emit(self, node: Node, known: dict[Value, Any]) -> Sequence[Any]:
        results = super().emit(node, known)
        if node.operation is operations.squares and (given := node.arguments[0]).dtype.is_complex:
            firsts = enumerate(self.slots(known[given]).array.ravel().tolist())
            self.amplitudes |= {slot + part: (given, place) for place, slot in firsts for part in range(2)}
        self.ends.append(len(self.arithmetic.builder.is_varying))
        self.lines.append(f"{node.line}: `{node.name}`")
        return results

    def matrix_product(self, a: Any, b: Any) -> Product | None:
        """In another order, Q·A·Q would have the factor fᴴ·A·f, which is right only for a rank of one."""
        counts = [
            sum(self.arithmetic.varies(x.slots.array) for x in side.factors) if isinstance(side, Product) else None
            for side in (a, b)
        ]
        if all(counts) and max(filter(None, counts)) > 1:
            a, b = self.slots(a), self.slots(b)
        return super().matrix_product(a, b)


def one_column(formulation: Formulation, problem: Any) -> dict[str, Variable]:
    variables = {name: problem.variables[name].resolved(problem) for name in formulation.names}
    for variable in (x for x in variables.values() if x.semidefinite_size):
        variable.rank = 1
    return variables


@cached(lambda formulation, problem: (formulation,))
def analysis_of(formulation: Formulation, problem: Any) -> Analysis:
    variables = one_column(formulation, problem)
    with tracing(torch.device("cpu")):
        matrices = {name: x for name, x in variables.items() if x.semidefinite_size}
        decoders = chart_graphs(matrices, lambda x, z: x.from_factor(x.factor(z)))
        names, graph = [VARIABLE + name for name in variables], formulation.statement.graph
        return Analysis(graph, names, field_ranges(problem), decoders, formulation.kinks, _Lowering)


def line_of(analysis: Analysis, slot: int) -> str:
    lowering: Any = analysis.lowering
    return str(lowering.lines[min(bisect.bisect(lowering.ends, slot), len(lowering.lines) - 1)])


def degrees(analysis: Analysis, names: Collection[str]) -> np.ndarray:
    return analysis.degrees({VARIABLE + x: 1 for x in names}).polynomial


def is_lifted(analysis: Analysis, name: str, variable: Variable) -> bool:
    """A real variable stays as it is, unless it multiplies itself and has no interval to branch on."""
    if not (variable.is_convex or variable.has_angles or variable.is_selection):
        raise NotLiftable(f"variables: {name!r} is {variable!r}, whose set has no relaxation here")
    if variable.is_complex or not (variable.is_selection or (variable.low is None and variable.high is None)):
        return variable.is_complex
    return bool((degrees(analysis, [name]) == 2).any())


class Parser:
    """
    Args:
        gates: selections that count as ones inside amplitudes.

    Attributes:
        objective: what is maximised.
        excesses: for each entry of the constraints, what may not be positive.
        extra_blocks: the size of each semidefinite block that stands for no variable. Its slots follow the tape's.
        zeros: sums in those, which must vanish.
        diagonals: for each of their coordinates, a sum that is as large as its square.
        is_below_diagonal: for each, whether that sum also bounds it.
        lines: where the user wrote each symbol.
    """

    def __init__(
        self, analysis: Analysis, lifted: Collection[str], gates: Collection[str], senses: np.ndarray, minimise: bool
    ) -> None:
        self.analysis, self.algebra = analysis, Algebra(lambda slot: analysis.ranges[0][slot] >= 0)
        names = [x.removeprefix(VARIABLE) for x in analysis.variables]
        self.is_constant = (degrees(analysis, names) == 0) & ~analysis.is_computed
        self.is_amplitude = (degrees(analysis, lifted) == 1) & (degrees(analysis, {*names} - {*lifted, *gates}) == 0)
        self.hurts, self.helps = analysis.costs(minimise, senses)
        self.sums, self.lines = dict[int, Sum](), dict[int, str]()
        self.extra_blocks, self.zeros, self.diagonals = list[int](), list[Sum](), list[Sum]()
        self.is_below_diagonal = list[bool]()
        self._has_variable, self._mixed = [degrees(analysis, [x]) > 0 for x in lifted], set[int]()
        for (primitive, outputs, arguments), elements in self._needed():
            for slot, read in zip(outputs[elements, 0].tolist(), arguments[elements].tolist(), strict=True):
                first = len(self.algebra.symbols)
                self.place = slot if slot < len(analysis.lowering.arithmetic.builder.is_varying) else max(read)
                self.sums[slot] = self._of_step(primitive, slot, read)
                self.lines |= dict.fromkeys(range(first, len(self.algebra.symbols)), line_of(analysis, self.place))
        objective, used, limit = (list(map(self.of, x.tolist())) for x in analysis.sides)
        self.objective = combined([(-1.0 if minimise else 1.0, objective[0])])
        self.excesses = [
            combined([(sign, a), (-sign, b)]) for a, b, sign in zip(used, limit, 1.0 * senses, strict=True)
        ]

    def _needed(self) -> list[tuple[Any, np.ndarray]]:
        is_open, found = ~(self.is_constant | self.is_amplitude), []
        is_needed = np.isin(np.arange(self.analysis.size), joined(self.analysis.sides)) & is_open
        for step in reversed(self.analysis.steps):
            if len(further := step.outputs[:, 1:][is_needed[step.outputs[:, 1:]]]):
                raise self.refusal(further[0], "is no sum, product, ratio, power or logarithm of received powers")
            found.append((step, elements := is_needed[step.outputs[:, 0]]))
            is_needed[step.outputs[:, 0]] = False
            is_needed[step.arguments[elements]] = is_open[step.arguments[elements]]
        return found[::-1]

    def refusal(self, slot: int, why: str) -> NotLiftable:
        return NotLiftable(f"{line_of(self.analysis, slot)} {why}")

    def pair(self, a: int, b: int) -> Sum:
        return self.algebra.symbol(PAIR, (min(a, b), max(a, b)))

    def of(self, slot: int) -> Sum:
        if self.is_constant[slot]:
            return number(self.analysis.literals[slot]) if slot in self.analysis.literals else constant(slot)
        if self.is_amplitude[slot]:
            return self.pair(slot, ONE)
        return self.sums[slot] if slot in self.sums else self.algebra.symbol(SCALAR, (slot,))

    def _product(self, a: int, b: int) -> Sum:
        if self.is_amplitude[a] and self.is_amplitude[b]:
            if any(x[a] != x[b] for x in self._has_variable):
                self._mixed.add(self.pair(a, b)[0][0][0])
            return self.pair(a, b)
        sides = [algebra.split(self.of(x))[1] for x in (a, b)]
        if all(sides) and any(x in self._mixed for side in sides for (x, _), _ in side):
            raise self.refusal(self.place, "takes the power of an amplitude in which two variables multiply")
        if all(sides) and self.is_amplitude[[a, b]].any():
            raise self.refusal(self.place, "multiplies an amplitude by another variable, or by a power")
        return self.algebra.multiply(self.of(a), self.of(b))

    def _of_step(self, primitive: primitives.Primitive, slot: int, read: list[int]) -> Sum:
        own = self.algebra
        if primitive in (primitives.MULTIPLY, primitives.SQUARE):
            return self._product(read[0], read[-1])
        if primitive is primitives.NORM:
            return own.symbol(atoms.Power, (combined((1.0, self._product(x, x)) for x in read),), 0.5, False)
        sums = list(map(self.of, read))
        if isinstance(primitive.coefficients, np.ndarray):
            return own.with_rate(
                combined(zip(np.broadcast_to(primitive.coefficients, len(read)).tolist(), sums, strict=True))
            )
        if primitive is primitives.DIVIDE and self.is_constant[read[1]]:
            literal = self.analysis.literals.get(read[1])
            return scaled(sums[0], number(1 / literal) if literal else constant(read[1], algebra.RECIPROCAL))
        if primitive is primitives.DIVIDE:
            return own.divide(*sums)
        if primitive.is_logarithm:
            return own.log(plus(sums[0], number(1.0 * primitive.is_rate)))
        if primitive in (primitives.MAXIMUM, primitives.MINIMUM):
            return own.extremum(int(primitive.curvature), sums)
        if primitive.name in ("exp", "expm1"):
            return plus(own.symbol(atoms.Exponential, (sums[0],)), number(-1.0 * (primitive is not primitives.EXP)))
        if primitive is primitives.SQRT or (primitive is primitives.POWER and read[1] in self.analysis.literals):
            exponent = 0.5 if primitive is primitives.SQRT else self.analysis.literals[read[1]]
            return own.symbol(atoms.Power, (sums[0],), exponent, not float(exponent).is_integer())
        # An atom would keep its argument in its domain, even where the mask hides it.
        is_linear = all(isinstance(own.symbols[x].kind, str | None) for terms in sums for (x, _), _ in terms)
        if primitive is primitives.SELECT and self.is_constant[read[2]] and is_linear:
            if_set, if_zero = constant(read[2], algebra.IS_NONZERO), constant(read[2], algebra.IS_ZERO)
            return plus(scaled(sums[0], if_set), scaled(sums[1], if_zero))
        if primitive.inverts:
            return own.log(sums[0], False) if len(sums) == 2 and not sums[1] else self._log_determinant(slot, sums)
        if primitive is primitives.TOP_EIGENVALUES and sums[-1] == number(1.0):
            return self._top_eigenvalue(slot, sums[:-1])
        raise self.refusal(slot, "is no sum, product, ratio, power or logarithm of received powers")

    def _new_block(self, diagonal: list[Sum], is_below: bool) -> Mapping[tuple[int, int], tuple[Sum, Sum]]:
        """The two parts of each entry of a Hermitian matrix that is semidefinite."""
        first, pair, size = self.analysis.size + sum(self.extra_blocks), self.pair, len(diagonal)
        self.diagonals += [x for x in diagonal for _ in range(2)]
        self.is_below_diagonal += [is_below] * 2 * size
        self.extra_blocks.append(2 * size)
        return {
            (i, j): (plus(pair(a, b), pair(a + 1, b + 1)), plus(pair(a + 1, b), pair(a, b + 1), -1.0))
            for i, a in enumerate(range(first, first + 2 * size, 2))
            for j, b in enumerate(range(first, first + 2 * size, 2))
        }

    def _log_determinant(self, slot: int, sums: list[Sum]) -> Sum:
        """ln det M ≥ Σ ln Zᵢᵢ, for a lower triangle Z with a real diagonal and [[M, Z], [Zᴴ, diag Z]] semidefinite."""
        size, entries, below = math.isqrt(len(sums) // 2), _upper(sums), number(0.0)
        if self.helps[slot]:
            block = self._new_block(2 * entries[:size], True)
            self.zeros += [plus(a, b, -1.0) for a, b in zip(_upper(_listed(block, size)), entries, strict=True)]
            for i in range(size):
                self.zeros += [plus(block[i, size + i][0], block[size + i, size + i][0], -1.0), block[i, size + i][1]]
                self.zeros += [x for j in range(size + i + 1, 2 * size) for x in block[i, j] + block[size + i, j]]
                below = plus(below, self.algebra.log(block[size + i, size + i][0]))
        return self.algebra.symbol(atoms.LogDeterminant, (*entries, below))

    def _top_eigenvalue(self, slot: int, sums: list[Sum]) -> Sum:
        """It is at most t, where t·I − M is semidefinite."""
        size, entries, above = math.isqrt(len(sums) // 2), _upper(sums), number(0.0)
        if self.hurts[slot]:
            shifted = list(map(plus, _upper(_listed(self._new_block(entries[:size], False), size)), entries))
            above = shifted[0]
            self.zeros += [plus(x, above, -1.0) for x in shifted[1:size]] + shifted[size:]
        return self.algebra.symbol(atoms.TopEigenvalue, (*entries, above))


def _listed(block: Mapping[tuple[int, int], tuple[Sum, Sum]], size: int) -> list[Sum]:
    return [x for i in range(size) for j in range(size) for x in block[i, j]]


def _upper(sums: list[Sum]) -> list[Sum]:
    """A Hermitian matrix's real numbers, in the order of `MatrixFunction`."""
    size = math.isqrt(len(sums) // 2)
    above = [2 * (size * i + j) + part for i in range(size) for j in range(i + 1, size) for part in range(2)]
    return [sums[k] for k in [*range(0, len(sums), 2 * size + 2), *above]]
