"""A convex statement as a cone program, and that program's solutions in the statement's terms."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsec.convex.certificates import solve_certified
from torchsec.convex.cone_batch import ConeBatch, Pattern
from torchsec.kernels.tape import ZERO
from torchsec.modelling.analysis import joined
from torchsec.modelling.caching import cached
from torchsec.modelling.cone_blocks import ConeBlocks
from torchsec.modelling.cone_writer import ConeWriter, Reading
from torchsec.modelling.convexity import Convexity
from torchsec.modelling.statement import Traced
from torchsec.modelling.terms import AffineMap, Writer, linear


class ConeAnswer(NamedTuple):
    """NaN for an instance that was not solved."""

    points: np.ndarray  # [B, n], the real numbers in the variables' entries
    multipliers: np.ndarray  # [B, C]
    weights: np.ndarray  # [B, kinks]
    bound: np.ndarray  # [B], below what is minimised, and infinite where nothing is feasible


class ConeForm:
    def __init__(self, convexity: Convexity, problem: Any) -> None:
        analysis, self.formulation = convexity.analysis, convexity.formulation
        writer, (objective, used, limit) = Writer(analysis.size), analysis.sides
        variables = list(self.formulation.variables(problem).values())
        slots = [analysis.inputs[name] for name in analysis.variables]
        matrices = [
            own.reshape(-1, *own.shape[-3:]) for own, x in zip(slots, variables, strict=True) if x.semidefinite_size
        ]
        free = np.setdiff1d(analysis.point, joined([_mirrored(writer, x) for x in matrices]))
        cones, layout = ConeWriter(convexity, writer), self.formulation.statement.layout
        readings, bounds = list[Reading](), list[np.ndarray]()
        for number, own in enumerate(self.formulation.constraints.places):
            if relation := dict(layout.relations).get(number):
                readings.append(Reading(*relation.write_cones(cones, used[own], limit[own])))
            else:
                readings.append(
                    Reading(cones.nonnegative(cones.room(used[own], limit[own], layout.senses[number])), np.asarray)
                )
        for entries, variable in zip(slots, variables, strict=True):
            for sign in (sign for sign, end in ((1, variable.low), (-1, variable.high)) if end is not None):
                bounds.append(cones.nonnegative(writer.add([entries.size], linear(sign, entries))))
        for matrix in (x for several in matrices for x in several):
            cones.semidefinite(matrix)
        loss = writer.add([1], linear(2 * problem.minimise - 1, cones.affine(objective[0])))[0]
        rows, self.cones = cones.finish()

        columns, self.height = np.r_[cones.variables, free].astype(int), len(rows)
        self.map = AffineMap(analysis, writer, columns, np.r_[rows, loss, analysis.point])
        self.width, numbers = len(columns) + 1, np.zeros(writer.size, int)
        numbers[rows] = np.arange(len(rows))
        self.readings, self.bound_rows = [x._replace(rows=numbers[x.rows]) for x in readings], numbers[joined(bounds)]
        self.kinks = [
            (x.kinks[e], cones.kinks[slot]._replace(rows=numbers[cones.kinks[slot].rows]))
            for x in analysis.lowering.arithmetic.builder.instructions
            if x.kinks is not None
            for e, slot in enumerate(x.out)
            if slot in cones.kinks
        ]
        in_cones = self.map.rows < self.height
        self._pattern = Pattern(self.map.rows[in_cones], self.map.columns[in_cones], (self.height, self.width))
        self._blocks = ConeBlocks.of(self._pattern, self.cones)

    @staticmethod
    @cached(lambda convexity, problem: (convexity,))
    def of(convexity: Convexity, problem: Any) -> "ConeForm":
        return ConeForm(convexity, problem)

    def _bounds(self, problem: Any) -> np.ndarray:
        """What the rows of the variables' bounds add to ±x, [B, ·]."""
        found = [np.zeros((len(problem), 0))]
        for variable in self.formulation.variables(problem).values():
            ends = zip((-1, 1), (variable.low, variable.high), variable.bounds(len(problem)), strict=True)
            for sign, given, end in ends:
                found += [np.broadcast_to(sign * end, (len(problem), end.shape[1]))] * (given is not None)
        return np.concatenate(found, 1)

    @np.errstate(all="ignore")
    def solve(self, traced: Traced, problem: Any, is_thorough: bool) -> ConeAnswer:
        """The instances together, or else each by itself, which is slower but more exact and can refute it."""
        (rows, columns), entries = (self.map.rows, self.map.columns), self.map.entries(traced, problem)
        entries[:, np.flatnonzero(columns == self.width - 1)[self.bound_rows]] += self._bounds(problem)
        in_cones, in_loss, in_point = rows < self.height, rows == self.height, rows > self.height
        cost = np.zeros((len(problem), self.width))
        cost[:, columns[in_loss]] = entries[:, in_loss]
        if not is_thorough and (blocks := self._blocks):
            x, y, bound = blocks.solve(cost[:, :-1], entries[:, in_cones])
        else:
            patterns = Pattern.of(None, (self.width - 1,) * 2), self._pattern
            batch = ConeBatch(patterns, self.cones, entries[:, :0], cost, entries[:, in_cones])
            (x, y, _), bound = (
                solve_certified(batch.program, batch.finite) if is_thorough else (batch.solve(False), batch.bounds())
            )
        to_point = Pattern(rows[in_point] - self.height - 1, columns[in_point], (rows.max() - self.height, self.width))
        points = to_point.block_diagonal(entries[:, in_point]) @ np.c_[x, np.ones(len(x))].ravel()
        # A kink in the making of a constant has the number −1.
        weights = np.full((len(x), self.formulation.kink_count + 1), math.nan)
        for numbers, (own, function) in self.kinks:
            weights[:, np.ravel(numbers)] = function(y[:, own])
        multipliers = np.concatenate([y[:, :0], *(function(y[:, own]) for own, function in self.readings)], 1)
        return ConeAnswer(points.reshape(len(x), -1), multipliers, weights[:, :-1], bound + cost[:, -1])


def _mirrored(writer: Writer, matrices: np.ndarray) -> np.ndarray:
    """Makes matrices [count, n, n, 2] Hermitian, and returns the slots that are then no longer free."""
    (i, j), diagonal = np.tril_indices(matrices.shape[1], -1), range(matrices.shape[1])
    signs = np.broadcast_to([1, -1], matrices[:, i, j].shape)
    below = writer.put(matrices[:, i, j], linear(signs, matrices[:, j, i]))
    return joined([below, writer.put(matrices[:, diagonal, diagonal, 1], linear(1, ZERO))])
