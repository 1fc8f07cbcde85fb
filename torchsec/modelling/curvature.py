"""The curvature of each slot of an analysis, by the rules of disciplined convex programming."""

import collections
from collections.abc import Collection

import numpy as np

from torchsec.kernels import primitives
from torchsec.kernels.primitives import AFFINE, CONCAVE, CONVEX, UNKNOWN, Arguments
from torchsec.kernels.tape import ONE
from torchsec.modelling.analysis import Analysis, Step

# A sum's terms and their weights. Each term is a slot, and then the constants that multiply it.
Sum = dict[tuple[int, ...], float]


def joint_curvature(curvatures: np.ndarray) -> np.ndarray:
    """Of the sum along the last axis."""
    is_convex, is_concave = (curvatures >= 0).all(-1), (curvatures <= 0).all(-1)
    return np.select([is_convex & is_concave, is_convex, is_concave], [AFFINE, CONVEX, CONCAVE], UNKNOWN)


class Curvatures:
    """In the named inputs together. A sum is first collected over its terms, so that those may cancel.

    Args:
        compounds: whether to know the root of a sum of squares, such a sum over a concave function, and the logarithm
            of an affine matrix's determinant. The caller must then check that those matrices are semidefinite.

    Attributes:
        sums: of each slot that is linear in curved ones.
        bases: for a square, the slot that it squares, and otherwise −1.
    """

    def __init__(self, analysis: Analysis, names: Collection[str], compounds: bool = False) -> None:
        self.analysis, self.is_constant = analysis, analysis.degrees(dict.fromkeys(names, 1)).polynomial == 0
        self.signs = Arguments(*analysis.ranges, self.is_constant).sign
        self.of_slots, self.bases = np.full(analysis.size, AFFINE), np.full(analysis.size, -1)
        self.sums: dict[int, Sum] = {}
        for step in analysis.steps:
            self._compose(step)
            self._collect(step)
            if compounds:
                self._recognise(step)

    def own(self, step: Step) -> np.ndarray:
        """Of each element in its arguments."""
        fixed = self.is_constant[step.arguments]
        return self.analysis.fact(step.primitive.curvature, step, (len(step.outputs),), fixed)

    def terms(self, slot: int) -> Sum:
        found = self.sums.get(slot, {(slot,): 1.0})
        return {term: weight for term, weight in found.items() if weight and not self.analysis.is_zero[term[0]]}

    def as_squares(self, slot: int) -> Sum | None:
        """If it is Σ cₖ·zₖ² with constants cₖ that are not negative, the terms cₖ·zₖ."""
        found: Sum = {}
        for (first, *factors), weight in self.terms(slot).items():
            term = (ONE, first, *factors) if self.is_constant[first] else (self.bases[first], *factors)
            if term[0] < 0 or not (self.of_slots[first] >= 0 and weight * self.signs[list(term[1:])].prod() > 0):
                return None
            found[term] = found.get(term, 0.0) + weight
        return found

    def _compose(self, step: Step) -> None:
        inner = self.of_slots[step.arguments]
        slopes = self.analysis.fact(step.primitive.monotonicity, step, inner.shape)
        joint = joint_curvature(np.c_[self.own(step), np.where(inner == AFFINE, AFFINE, slopes * inner)])
        self.of_slots[step.outputs.T] = np.where(self.is_constant[step.outputs.T], AFFINE, joint)
        if step.primitive is primitives.SQUARE:
            self.bases[step.outputs] = step.arguments

    def _collect(self, step: Step) -> None:
        (primitive, outputs, arguments), fixed = step, self.is_constant[step.arguments]
        coefficients = self.analysis.fact(primitive.coefficients, step, arguments.shape)
        is_product = primitive is primitives.MULTIPLY
        is_linear = fixed.any(1) if is_product else np.isfinite(coefficients).all(1)
        for e in np.flatnonzero(is_linear & (self.of_slots[arguments] != AFFINE).any(1)):
            total = collections.defaultdict[tuple[int, ...], float](float)
            for k in np.flatnonzero(~(fixed[e] & is_product)):
                is_known = np.isfinite(coefficients[e, k])
                factors, coefficient = ((), coefficients[e, k]) if is_known else (arguments[e, fixed[e]], 1.0)
                for term, weight in self.terms(arguments[e, k]).items():
                    total[*term, *factors] += weight * coefficient
            self.sums[outputs[e, 0]] = total
            curved = [(term, x) for term, x in total.items() if x and self.of_slots[term[0]] != AFFINE]
            parts = [x * self.of_slots[term[0]] * self.signs[list(term[1:])].prod() for term, x in curved]
            self.of_slots[outputs[e]] = joint_curvature(np.array(parts))

    def _recognise(self, step: Step) -> None:
        (primitive, outputs, arguments), inner = step, self.of_slots[step.arguments]
        is_open = np.isnan(self.of_slots[outputs[:, 0]])
        if primitive.inverts:
            self.of_slots[outputs[is_open & (inner == AFFINE).all(1), 0]] = CONCAVE
        elif primitive in (primitives.SQRT, primitives.DIVIDE):
            is_open &= ((inner[:, 1:] <= 0) & (self.signs[arguments[:, 1:]] > 0)).all(1)
            for e in np.flatnonzero(is_open):
                self.of_slots[outputs[e]] = UNKNOWN if self.as_squares(arguments[e, 0]) is None else CONVEX
