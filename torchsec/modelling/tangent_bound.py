"""A bound for a convex statement from any point x̂ with multipliers, at the cost of a gradient.

    f(x*) ≥ L(x̂) + min ∇L(x̂)·(x − x̂),  over the x in a box that holds the optimum

The box follows from the constraints and from f(x*) ≤ f(x̂). Where they give none, the bound is infinite.
"""

from typing import Any

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.batch import stacked_rows
from torchsec.kernels.primitives import AFFINE, CONCAVE
from torchsec.kernels.sparse import intervals
from torchsec.modelling.analysis import Step
from torchsec.modelling.caching import cached
from torchsec.modelling.convexity import Convexity
from torchsec.modelling.evaluation import OnTape, packed
from torchsec.modelling.statement import Traced
from torchsec.modelling.terms import Constants, Writer, linear


def _has_tangent(convexity: Convexity, step: Step, element: int) -> bool:
    """The tape gives a root no slope at zero. And with its weights, a kink may leave the range where a square rises."""
    own, inner = (convexity.curvatures.of_slots[x[element]] for x in step[1:])
    if step.primitive in (primitives.SQRT, primitives.POWER):
        return bool(own[0] != CONCAVE)
    return step.primitive not in (primitives.SQUARE, primitives.NORM) or bool((inner == AFFINE).all())


class TangentBound:
    def __init__(self, convexity: Convexity, problem: Any) -> None:
        analysis, self.formulation, self.sign = convexity.analysis, convexity.formulation, 2 * problem.minimise - 1
        (objective, used, limit), senses = analysis.sides, self.formulation.constraints.senses
        writer = Writer(analysis.size)
        writer.steps(analysis)
        self.loss = writer.add([1], linear(self.sign, objective))[0]
        self.excess = writer.add(senses.shape, linear(senses, used), linear(-senses, limit))
        self.terms, self.point = writer.terms(np.r_[self.loss, self.excess]), analysis.point
        self.constants, added = Constants(analysis, self.terms), (0, writer.size - analysis.size)
        self.ranges = np.stack(
            [np.pad(x, added, constant_values=end) for x, end in zip(analysis.ranges, (-np.inf, np.inf), strict=True)]
        )
        self.ranges[1, self.excess] = 0.0
        self.has_tangents = all(_has_tangent(convexity, *atom) for atom in convexity.atoms.values())
        # A unit that moves with the variables spoils the convexity of the Lagrangian.
        self.has_tangents &= not self.formulation.has_matrix_inequalities

    @staticmethod
    @cached(lambda convexity, problem: (convexity,))
    def of(convexity: Convexity, problem: Any) -> "TangentBound":
        return TangentBound(convexity, problem)

    def _boxes(self, traced: Traced, problem: Any, losses: np.ndarray) -> np.ndarray:
        """The least and the largest of each real number, [2, B, n]."""
        bounds = zip(*(x.bounds(len(losses)) for x in self.formulation.variables(problem).values()), strict=True)
        slots, size = np.r_[self.point, self.loss, self.constants.slots], len(self.point)
        ends = np.empty((2, len(losses), len(slots)))
        for own, parts in zip(ends, bounds, strict=True):
            own[:, :size] = stacked_rows(parts, 1).clip(*self.ranges[:, self.point])
        ends[0, :, size], ends[1, :, size], ends[..., size + 1 :] = -np.inf, losses, self.constants.of(traced, problem)
        intervals.narrow(self.terms, self.ranges, slots, ends)
        return ends[..., :size]

    @np.errstate(all="ignore")
    def at(self, traced: Traced, problem: Any, optimum: Any, solution: Any) -> np.ndarray:
        """Below the loss of each instance's optimum, [B]."""
        formulation, count = self.formulation, problem.batch_shape.numel()
        if not self.has_tangents:
            return np.full(count, -np.inf)
        x = packed([getattr(solution, name).numpy(force=True) for name in formulation.names], count)
        multipliers, weights = (x.numpy().reshape(count, -1) for x in (optimum.multipliers, optimum.weights))
        on_sides = np.fmax(multipliers, 0.0) * formulation.constraints.senses
        on_outputs = np.concatenate([np.full((count, 1), float(self.sign)), on_sides, -on_sides], 1)
        outputs, weighted, gradient = OnTape(formulation, traced, problem).linearised(x[:, None], weights, on_outputs)
        losses, first = self.sign * outputs[:, 0, 0], 0
        bound = np.where(on_outputs == 0, 0.0, on_outputs * weighted).sum(1) - (gradient * x).sum(1)
        low, high = self._boxes(traced, problem, losses)
        for variable in formulation.variables(problem).values():
            own, first = np.s_[:, first : first + variable.real_size], first + variable.real_size
            bound += variable.least_along(gradient[own], low[own], high[own])
        return np.where(np.isfinite(bound), np.minimum(bound, losses), -np.inf)
