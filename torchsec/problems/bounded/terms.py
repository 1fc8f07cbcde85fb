"""Taking a statement's worst cases apart into terms, each of which can be maximised by itself.

The worst case of a function that rises or falls with parts in separate balls is at the worst case of each part. That of
a maximum is at the worst case of one of its sides. What cannot be taken apart is a term, and that is *exact* if it is a
quadratic, or a ratio of quadratics, in one ball. Only the analysis is asked, so this holds for all instances.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsec.kernels import primitives
from torchsec.modelling.analysis import Analysis, LenientLowering, Step, chart_graphs, field_ranges
from torchsec.modelling.arithmetic import Slots
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import Graph, Node, Value
from torchsec.modelling.instance import tracing
from torchsec.modelling.statement import Traced
from torchsec.problems.bounded.balls import Split

# A function whose sides give more combinations than this is searched as a whole.
_MOST_CASES = 16
# Slots and their coefficients.
Sum = tuple[tuple[int, float], ...]


class Term(NamedTuple):
    """(Σ c·slotᵖ + offset) / (denominator + its offset), which should be largest."""

    balls: int  # a bit for each
    parts: Sum
    is_exact: bool = False
    power: int = 1
    denominator: int | None = None
    offsets: tuple[float, float] = (0.0, 0.0)


# The worst case is at the joint worst case of the terms in one of these. Those share no ball.
Cases = list[tuple[Term, ...]]


class _NotingLowering(LenientLowering):
    """Keeps where in the graph's values each slot can be read."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.places: dict[int, tuple[Value, int]] = {}

    def lower(self, graph: Graph, inputs: Any) -> list[Any]:
        self.places = {}
        self._note(list(graph.inputs.values()), [inputs[name] for name in graph.inputs])
        outputs = list(map(self.slots, super().lower(graph, inputs)))
        self._note(graph.outputs, outputs)
        return outputs

    def emit(self, node: Node, known: dict[Value, Any]) -> Sequence[Any]:
        self._note(node.outputs, results := super().emit(node, known))
        return results

    def _note(self, values: Sequence[Any], results: Sequence[Any]) -> None:
        for value, x in zip(values, results, strict=True):
            if isinstance(value, Value) and isinstance(x, Slots) and value.dtype.is_floating_point:
                for place, slot in enumerate(x.array.ravel().tolist()):
                    self.places.setdefault(slot, (value, place))


class _Parser:
    def __init__(self, analysis: Any, splits: Sequence[Split]) -> None:
        self.analysis, self.places = analysis, analysis.lowering.places
        self.degrees = analysis.degrees({x.name: 1 for x in splits}).polynomial
        self.balls, first = np.zeros(analysis.size, object), 0
        for x in splits:
            if x.name in analysis.inputs:
                self.balls[analysis.inputs[x.name]] = 1 << (first + x.numbers()[..., None]).astype(object)
            first += x.count
        self.makers = np.full((analysis.size, 2), -1)
        for number, (_, outputs, arguments) in enumerate(analysis.steps):
            moving = np.flatnonzero(self.degrees[outputs[:, 0]] != 0)
            self.balls[outputs[moving].T] = np.bitwise_or.reduce(self.balls[arguments[moving]], 1)
            self.makers[outputs[:, 0]] = np.c_[np.full(len(outputs), number), np.arange(len(outputs))]

    def _step(self, slot: int) -> tuple[Any, list[int], np.ndarray, np.ndarray]:
        """Its primitive, its arguments, and their coefficients and directions where those are known."""
        if (number := self.makers[slot, 0]) < 0:
            return None, [], np.full(1, math.nan), np.full(1, math.nan)
        primitive, outputs, arguments = self.analysis.steps[number]
        step = Step(primitive, *(x[self.makers[slot, 1], None] for x in (outputs, arguments)))
        facts = (
            self.analysis.fact(x, step, step.arguments.shape)[0]
            for x in (primitive.coefficients, primitive.monotonicity)
        )
        return primitive, step.arguments[0].tolist(), *facts

    def balls_of(self, parts: Sum) -> int:
        return functools.reduce(operator.or_, (self.balls[slot] for slot, _ in parts), 0)

    def _is_polynomial(self, slots: Sequence[int], degree: int) -> bool:
        return all(self.degrees[x] <= degree for x in slots)

    def _term(self, parts: Sum, **more: Any) -> Cases | None:
        """None if the graph does not have its slots, or if it would be exact in several balls."""
        term = Term(0, parts, **more)
        read = parts if term.denominator is None else (*parts, (term.denominator, 1.0))
        if not all(slot in self.places for slot, _ in read) or (term.is_exact and self.balls_of(read).bit_count() > 1):
            return None
        return [(term._replace(balls=self.balls_of(read)),)]

    def cases(self, parts: Sum) -> Cases | None:
        """For the largest value of a sum."""
        groups: list[Sum] = []
        for part in (x for x in parts if self.balls[x[0]] and x[1]):
            joins = [x for x in groups if self.balls_of(x) & self.balls[part[0]]]
            groups = [*(x for x in groups if x not in joins), (*itertools.chain(*joins), part)]
        found = [self._exact(x) or self._apart(x) or self._term(x) for x in groups]
        counts = [len(x or ()) for x in found]
        if 0 in counts or math.prod(counts) > max([_MOST_CASES, *counts]):
            return None
        return [tuple(itertools.chain(*x)) for x in itertools.product(*filter(None, found))]

    def _exact(self, parts: Sum) -> Cases | None:
        slots, sign = [slot for slot, _ in parts], math.copysign(1.0, parts[0][1])
        if self._is_polynomial(slots, 2):
            return self._term(parts, is_exact=True)
        primitive, arguments, *_ = self._step(slots[0])
        if len(parts) == 1 and primitive is primitives.DIVIDE and self._is_polynomial(arguments, 2):
            return self._term(((arguments[0], sign),), is_exact=True, denominator=arguments[1])
        if len(parts) == 1 and primitive is primitives.NORM and self._is_polynomial(arguments, 1):
            return self._term(((slots[0], sign),), is_exact=True, power=2)
        if len(parts) == 2 and math.isclose(parts[0][1], -parts[1][1], rel_tol=1e-14):
            above, below = (self._step(slot) for slot in slots[:: int(sign)])
            if all(x[0] and x[0].is_logarithm and self._is_polynomial(x[1], 2) for x in (above, below)):
                offsets = float(above[0].is_rate), float(below[0].is_rate)
                return self._term(((above[1][0], 1.0),), is_exact=True, denominator=below[1][0], offsets=offsets)
        return None

    def _summands(self, slot: int, weight: float) -> Sum:
        _, arguments, coefficients, _ = self._step(slot)
        found = tuple((x, weight * float(c)) for x, c in zip(arguments, coefficients, strict=False) if self.balls[x])
        return found if found and all(math.isfinite(c) for _, c in found) else ((slot, weight),)

    def _apart(self, parts: Sum) -> Cases | None:
        """For parts that share balls, one step further into the graph."""
        if (expanded := tuple(itertools.chain(*(self._summands(*x) for x in parts)))) != parts:
            return self.cases(expanded)
        (slot, weight), *others = parts
        primitive, arguments, _, directions = self._step(slot)
        moving = [k for k, x in enumerate(arguments) if self.balls[x]]
        if others or not moving or not np.isfinite(directions[moving]).all():
            return None
        sides = tuple((arguments[k], math.copysign(1.0, weight) * float(directions[k])) for k in moving)
        if sum(self.balls[slot].bit_count() for slot, _ in sides) == self.balls_of(sides).bit_count():
            return self.cases(sides)
        if primitive is (primitives.MAXIMUM if weight > 0 else primitives.MINIMUM):
            found = [self.cases((x,)) for x in sides]
            return [case for x in found if x for case in x] if all(found) else None
        return None


class Terms:
    """
    Attributes:
        scenarios: joint errors, each as the numbers of its terms. The worst case of every output is among them.
        graph: gives the values that hold the terms' slots, and `places` has each slot's place in those, joined.
    """

    def __init__(self, traced: Traced, problem: Any, splits: tuple[Split, ...]) -> None:
        statement, self.splits = traced.statement, splits
        variables = {name: x.resolved(problem) for name, x in problem.free_variables().items() if x.has_linear_chart}
        ranges = {k: x for k, x in field_ranges(problem).items() if all(k != own.name for own in splits)}
        with tracing(torch.device("cpu")):
            decoders = chart_graphs(variables, lambda x, z: x.from_factor(x.factor(z)))
            varying = [*decoders, *(x.name for x in splits)]
            analysis = Analysis(statement.graph, varying, ranges, decoders, lowering_class=_NotingLowering)
        parser, (objective, used, limit) = _Parser(analysis, splits), (x.tolist() for x in analysis.sides)
        outputs: list[Sum] = [((objective[0], 1.0 if problem.minimise else -1.0),)]
        outputs += [
            ((a, sense), (b, -sense)) for a, b, sense in zip(used, limit, statement.constraints.senses, strict=True)
        ]
        scenarios: list[set[Term]] = [set()]
        for parts in outputs:
            whole = tuple(x for x in parts if parser.balls[x[0]])
            for case in parser.cases(parts) or [(Term(parser.balls_of(whole), whole),)]:
                _place(scenarios, case)
        self.terms = sorted(set[Term]().union(*scenarios), key=repr)
        self.scenarios = [sorted(map(self.terms.index, x)) for x in scenarios]
        slots = {slot for x in self.terms for slot in (*dict(x.parts), x.denominator) if slot is not None}
        values = list(dict.fromkeys(parser.places[slot][0] for slot in sorted(slots)))
        firsts = dict(zip(values, itertools.accumulate((x.shape.numel() for x in values), initial=0), strict=False))
        self.graph = statement.graph.giving(values)
        self.places = {slot: firsts[parser.places[slot][0]] + parser.places[slot][1] for slot in slots}
        self.is_positive = {slot: bool(analysis.ranges[0][slot] >= 0) for slot in slots}

    @staticmethod
    @cached(lambda traced, problem, splits: (traced.statement, splits))
    def of(traced: Traced, problem: Any, splits: tuple[Split, ...]) -> "Terms":
        return Terms(traced, problem, splits)

    def coordinates(self) -> np.ndarray:
        """[terms, width]: whether each term depends on each coordinate of the errors."""
        sizes = [x.size for x in self.splits for _ in range(x.count)]
        has_ball = np.array([[x.balls >> k & 1 for k in range(len(sizes))] for x in self.terms], bool)
        return np.repeat(has_ball.reshape(-1, len(sizes)), sizes, 1)


def _place(scenarios: list[set[Term]], case: tuple[Term, ...]) -> None:
    """In the first scenario that has room for the terms which it lacks."""
    for own in scenarios:
        if not any(a.balls & b.balls for a in own for b in case if b not in own):
            own.update(case)
            return
    scenarios.append(set(case))
