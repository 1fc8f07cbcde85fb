"""The proof that a statement is a convex problem."""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels import primitives
from torchsec.kernels.primitives import AFFINE, CONCAVE
from torchsec.modelling.analysis import Analysis, Step, field_ranges, joined
from torchsec.modelling.caching import cached
from torchsec.modelling.compiling import compiled
from torchsec.modelling.curvature import Curvatures
from torchsec.modelling.determinants import DefiniteMatrices, PositiveDeterminants
from torchsec.modelling.evaluation import OnTape, packed
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.instance import VARIABLE, example, tracing
from torchsec.modelling.statement import Traced, trace

# Past so many reads of the tape, it pays to look for a counterexample first.
_LONG_TAPE, _CHORDS = 10_000, 8


def _has_counterexample(formulation: Formulation, problem: Any) -> bool:
    """Whether the midpoint of a chord refutes convexity, on example fields. Those may not suit a determinant."""
    traced, cpu, signs = trace(problem), torch.device("cpu"), _signs(formulation, problem)
    with tracing(cpu):
        one = next(iter(traced.statement.checks.test_instances(problem)))[0].flatten()
        evaluator, shape = OnTape(formulation, traced, one), (1, sum(formulation.widths))
        ends = [formulation.decode(one, 2 * example(shape, False, cpu, k) - 1) for k in range(2 * _CHORDS)]
        points = np.stack([packed([getattr(x, name).numpy() for name in formulation.names], 1) for x in ends], 1)
        a, b = np.split(points, 2, 1)
        at_a, at_b, between = (signs * evaluator.at(np.ascontiguousarray(x)) for x in (a, b, (a + b) / 2))
    with np.errstate(all="ignore"):
        return bool((2 * between - at_a - at_b > 1e-6 * (abs(at_a) + abs(at_b))).any())


def _signs(formulation: Formulation, problem: Any) -> np.ndarray:
    """Those that must make the objective and the constraints' sides convex."""
    return np.r_[2 * problem.minimise - 1, formulation.constraints.senses, -formulation.constraints.senses]


class Convexity:
    """Of a statement in its own variables, where some of its inputs are not negative.

    Attributes:
        atoms: for each slot of a convex or concave function, its step and its element there.
        cone_work: what a step on its semidefinite cones costs, which is the cubes of their numbers of rows.
    """

    def __init__(self, formulation: Formulation, problem: Any, nonnegative: frozenset[str]) -> None:
        self.formulation, variables = formulation, formulation.variables(problem)
        ranges = field_ranges(problem) | dict.fromkeys(nonnegative, (0.0, np.inf))
        ranges |= {VARIABLE + name: x.entry_interval for name, x in variables.items()}
        graph, names = formulation.statement.graph, [VARIABLE + name for name in variables]
        with tracing(torch.device("cpu")):
            self.analysis = Analysis(graph, names, ranges, None, formulation.kinks, PositiveDeterminants)
        self.atoms: dict[int, tuple[Step, int]] = {}
        self.is_proven = self._has_only_cones() and self._follows_the_rules(_signs(formulation, problem))
        matrices = cast(PositiveDeterminants, self.analysis.lowering).matrices * self.is_proven
        self.matrices = [DefiniteMatrices(self.analysis, x, list(variables.values())) for x in matrices]
        self.is_proven &= all(x.is_possible for x in self.matrices)
        sizes = [(math.prod(x.shape[:-2]), x.semidefinite_size) for x in variables.values()]
        sizes += [(len(x), 2 * x.shape[1]) for x in matrices]
        ranked = (x for x in self.analysis.steps if x.primitive is primitives.TOP_EIGENVALUES)
        sizes += [(len(x.outputs), math.isqrt(x.arguments.shape[1] // 2)) for x in ranked]
        self.cone_work = sum(count * (size * (2 * size + 1)) ** 3 for count, size in sizes)

    @staticmethod
    @cached(lambda formulation, problem, nonnegative: (formulation, problem.minimise, nonnegative))
    def of(formulation: Formulation, problem: Any, nonnegative: frozenset[str]) -> "Convexity | None":
        compilation = compiled(formulation, problem)
        if isinstance(compilation, str) or not all(x.is_convex for x in formulation.variables(problem).values()):
            return None
        is_long = compilation.reads > _LONG_TAPE and not compilation.lowered.tape.largest_matrix
        if not compilation.can_be_analysed or (is_long and _has_counterexample(formulation, problem)):
            return None
        return found if (found := Convexity(formulation, problem, nonnegative)).is_proven else None

    def _has_only_cones(self) -> bool:
        """Whether each function of a variable is linear or has a cone. Most statements fail this quick test."""
        analysis = self.analysis
        is_constant = analysis.degrees(dict.fromkeys(analysis.variables, 1)).polynomial == 0
        for step in analysis.steps:
            (primitive, outputs, arguments), slots = step, step.outputs[:, 0]
            is_linear = analysis.fact(primitive.curvature, step, slots.shape, is_constant[arguments]) == AFFINE
            is_left = analysis.is_computed[slots] & ~is_linear
            has_cone = primitive.cone and not (primitive.inverts and is_constant[outputs[is_left]].any())
            if is_left.any() and not has_cone:
                return False
            self.atoms.update((slots[e], (step, int(e))) for e in np.flatnonzero(is_left & ~is_constant[slots]))
        return True

    def _follows_the_rules(self, signs: np.ndarray) -> bool:
        self.curvatures = Curvatures(self.analysis, self.analysis.variables, compounds=True)
        is_convex = (signs * self.curvatures.of_slots[joined(self.analysis.sides)] >= 0).all()
        return bool(is_convex) and not self._masks_a_domain()

    def _masks_a_domain(self) -> bool:
        """A cone keeps the argument of a logarithm or a root in its domain, even in an entry that a mask hides."""
        analysis, (low, _) = self.analysis, self.analysis.ranges
        is_limited = np.zeros(analysis.size, bool)
        for step in analysis.steps:
            primitive, outputs, arguments = step
            if primitive is primitives.SELECT and is_limited[arguments].any():
                return True
            is_concave = (self.curvatures.of_slots[outputs[:, 0]] == CONCAVE) & bool(primitive.cone)
            has_domain = is_concave & (low[arguments[:, 0]] < 0) & (primitive is not primitives.MINIMUM)
            is_limited[outputs.T] = (has_domain & (not primitive.inverts)) | is_limited[arguments].any(1)
        return False

    def holds(self, traced: Traced, problem: Any) -> np.ndarray:
        """For each instance, whether its matrices are semidefinite."""
        found = np.ones(len(problem), bool)
        for matrices in self.matrices:
            for rows in matrices.map.chunks(len(problem)):
                found[rows] &= matrices.hold(traced, problem[rows])
        return found


def signed_inputs(traced: Traced, problem: Any) -> dict[str, Tensor]:
    """The real inputs that may be negative."""
    given = {name: x for name, x in problem.stated_fields().items() if problem.fields[name].may_be_negative}
    given |= {VARIABLE + name: x for name, x in problem.held().items()} | traced.captured
    inputs = traced.statement.graph.inputs
    return {name: x for name, x in given.items() if name in inputs and not inputs[name].dtype.is_complex}


def may_be_convex(formulation: Formulation, traced: Traced, problem: Any) -> bool:
    return Convexity.of(formulation, problem, frozenset(signed_inputs(traced, problem))) is not None


def _by_signs(formulation: Formulation, traced: Traced, problem: Any) -> Iterator[tuple[Convexity | None, np.ndarray]]:
    """For each set of inputs that some instances have no negative entry in, the proof and their rows."""
    if convexity := Convexity.of(formulation, problem, frozenset()):
        yield convexity, np.arange(len(problem))
        return
    signed = signed_inputs(traced, problem)
    is_nonnegative = np.ones((len(problem), len(signed)), bool)
    for column, (name, x) in zip(is_nonnegative.T, signed.items(), strict=True):
        column[:] = (x >= 0).reshape(1 if name in traced.captured else len(problem), -1).all(1).numpy()
    patterns, labels = np.unique(is_nonnegative, axis=0, return_inverse=True)
    for label, pattern in enumerate(patterns):
        names = frozenset(name for name, holds in zip(signed, pattern, strict=True) if holds)
        yield Convexity.of(formulation, problem, names), np.flatnonzero(labels == label)


def convex_instances(formulation: Formulation, traced: Traced, problem: Any) -> list[tuple[Convexity, Tensor]]:
    """Each proof that holds for some of a flat batch, with their rows."""
    proofs = [(x, torch.from_numpy(rows)) for x, rows in _by_signs(formulation, traced, problem) if x]
    checked = [(x, rows[x.holds(traced, problem[rows])] if x.matrices else rows) for x, rows in proofs]
    return [(x, rows) for x, rows in checked if len(rows)]
