"""A statement as a smooth program in the variables' charts: minimise a node, while each *row* is at most zero.

A kink that an optimum presses down on is replaced by its epigraph: max(a, b) becomes a variable t with the rows a − t
and b − t, and ‖z‖ a positive t with the row ‖z‖²/t − t. Any other kink repels an optimum, and stays as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.sparse.functions import IF, QUOTIENT, UNLESS
from torchsec.kernels.tape import ONE, Instruction
from torchsec.modelling.analysis import in_charts, joined
from torchsec.modelling.caching import cached
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.terms import Constants, Writer, linear


class Epigraph(NamedTuple):
    """Of n kinks of one kind."""

    is_norm: bool
    # −1 for a minimum.
    sign: int
    slots: np.ndarray  # [n], of the variables t
    arguments: np.ndarray  # [n, k]
    rows: np.ndarray  # [n, 1 or 2], their slots
    numbers: np.ndarray  # [n, k or 1], among the formulation's kinks
    # [n]: a constant that is zero where the kink is to stay as it is, and the slot that later nodes read. They serve
    # where the analysis cannot say which way the optimum presses.
    switches: np.ndarray
    outputs: np.ndarray


def _epigraph(writer: Writer, instruction: Instruction, elements: np.ndarray, is_proven: bool) -> Epigraph:
    primitive, outputs, sign = instruction.primitive, instruction.out[elements], instruction.flag or 1
    arguments = np.concatenate([x.read(elements) for x in instruction.operands], 1)
    (exact,), is_norm = writer.function(primitive, arguments), primitive is primitives.NORM
    bounds, switches = (
        writer.put(outputs if is_proven else writer.new(outputs.shape), exact, is_free=True),
        np.full_like(outputs, ONE),
    )
    if not is_proven:
        kept, switches = writer.add(outputs.shape, exact), writer.new(outputs.shape)
        writer.put(outputs, (1, IF, bounds, switches), (1, UNLESS, kept, switches))
    sides = [(1, QUOTIENT, exact[2], bounds)] if is_norm else [linear(sign, x) for x in arguments.T]
    rows = np.stack([writer.add(outputs.shape, x, linear(-sign, bounds)) for x in sides], 1)
    assert instruction.kinks is not None
    return Epigraph(
        is_norm, sign, bounds, arguments, rows, instruction.kinks[elements].reshape(len(rows), -1), switches, outputs
    )


class SmoothForm:
    """
    Attributes:
        loss: the slot of the objective, with the sign that makes it one to minimise.
        variables: the slots of the charts' coordinates, and then those of the epigraphs.
        rows: the slots of each constraint's `excess`, and then those of the epigraphs' rows.
        bound_rows, bounded: the rows that are affine in one coordinate, and the numbers of those coordinates.
    """

    def __init__(self, formulation: Formulation, problem: Any) -> None:
        analysis, senses = in_charts(formulation, problem), formulation.constraints.senses
        (objective, self.used, self.limit), builder = analysis.sides, analysis.lowering.arithmetic.builder
        costs, writer = analysis.costs(problem.minimise, senses), Writer(len(builder.is_varying))
        self.epigraphs = list[Epigraph]()
        for instruction, is_needed in zip(builder.instructions, builder.needed(joined(analysis.sides))[1], strict=True):
            left = is_needed & builder.is_varying[instruction.out]
            if instruction.kinks is not None:
                hurts, helps = (x[instruction.out] for x in costs[:: instruction.flag or 1])
                for is_proven in (True, False):
                    if (chosen := left & hurts & (helps != is_proven)).any():
                        self.epigraphs.append(_epigraph(writer, instruction, chosen, is_proven))
                left = left & ~hurts
            if left.any():
                writer.instruction(instruction, left)
        self.loss = int(writer.add([1], linear(2 * problem.minimise - 1, objective))[0])
        self.excess = writer.add(senses.shape, linear(senses, self.used), linear(-senses, self.limit))
        first, last, is_affine = (x[np.stack([self.used, self.limit])] for x in analysis.spans)
        is_bound = is_affine.all(0) & (first.min(0) == last.max(0))
        self.bound_rows, self.bounded = self.excess[is_bound], last.max(0)[is_bound]
        self.variables = joined([analysis.point, *(x.slots for x in self.epigraphs)])
        self.rows = joined([self.excess, *(x.rows for x in self.epigraphs)])
        self.terms, self.size = writer.terms(np.r_[self.loss, self.rows]), writer.size
        self.constants, self.limit_varies = Constants(analysis, self.terms), builder.is_varying[self.limit]
        self.is_related = formulation.constraints.is_related

    @staticmethod
    @cached(lambda formulation, problem: (formulation, problem.minimise))
    def of(formulation: Formulation, problem: Any) -> "SmoothForm":
        return SmoothForm(formulation, problem)
