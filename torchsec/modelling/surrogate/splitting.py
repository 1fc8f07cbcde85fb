"""A statement as functions that should be small, in a form that shows its received powers.

A covariance becomes F·Fᴴ, a rate becomes a difference of logarithms, and each extremum becomes one `largest`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.linalg import outer
from torchsec.modelling import operations
from torchsec.modelling.analysis import Analysis
from torchsec.modelling.call_log import CAPTURED
from torchsec.modelling.graph import Graph, Node, along_last, as_outputs, call, found_in, mapped
from torchsec.modelling.identities import residues
from torchsec.modelling.instance import VARIABLE
from torchsec.modelling.operations import Operation, Rule
from torchsec.modelling.recording import Recorder
from torchsec.modelling.rewriting import Rewriter
from torchsec.modelling.statement import TracedProblem
from torchsec.modelling.variable import Variable

# It stands for infinity in masks and limits, since a convex step needs finite rows.
FINITE_INFINITY = 1e100
# The names of the *settings*, which are inputs beside the fields: a relation's unit, how many units it may be missed
# by, and the weight of Σ x·(1 − x) for the selections.
UNIT, WIDTH, PENALTY = "unit ", "width of a miss", "penalty on fractions"


class _Quotient(NamedTuple):
    numerator: Tensor
    denominator: Tensor


class _Root(NamedTuple):
    square: Tensor


class _Inverse(NamedTuple):
    matrix: Tensor


class _Sign(NamedTuple):
    """Of a determinant."""


class Splitter(Rewriter):
    """It knows a determinant, and a rate such as ln det(I + N⁻¹·S), however the code arrived at it."""

    def __init__(self, recorder: Recorder, splits_quotients: bool) -> None:
        super().__init__(recorder)
        self.splits_quotients = splits_quotients
        # The matrices whose determinants have been taken, and N and B of each product of N⁻¹ and B.
        self.matrices: list[Tensor] = []
        self.whitened: list[tuple[Tensor, Tensor]] = []

    def rule_of(self, operation: Operation) -> Rule:
        return operation.split or operation.rewrite

    def rewritten(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        if not any(map(self.varies, found_in(arguments, Tensor))):
            return self.recorder.repeat(node, arguments, options)
        result, first = super().rewritten(node, arguments, options), arguments[0]
        for kind in (_Quotient, _Root, _Inverse) if operations.of(node).rearranges else ():
            if all(self.form(x, kind) is not None for x in found_in(first, Tensor)):
                parts = (mapped(first, Tensor, partial(self._part, kind, k)) for k in range(len(kind._fields)))
                arranged = [as_outputs(call(node, (part, *arguments[1:]), options)) for part in parts]
                for x, *own in zip(as_outputs(result), *arranged, strict=True):
                    self._noted_as(kind, x, *own)
        return result

    def _ranked(self, ranked: Any, plain: Tensor) -> Tensor:
        """A convex step has no form of a sum of the largest entries, and leaves their curvature to ρ."""
        return plain

    def _part(self, kind: Any, index: int, x: Tensor) -> Any:
        return (self.form(x, kind) or ())[index]

    def _noted_as(self, kind: Any, x: Tensor, *parts: Any) -> Tensor:
        return self.noted(x, kind(*(torch.as_tensor(part, dtype=x.dtype).expand(x.shape) for part in parts)))

    def _combined(self, result: Tensor, a: Any, b: Any, sides: Callable[..., tuple[Any, Any]]) -> Tensor:
        """`sides` gives the result's numerator and denominator from those of a and b."""
        numerator, denominator = sides(*(self.form(a, _Quotient) or (a, 1.0)), *(self.form(b, _Quotient) or (b, 1.0)))
        is_quotient = self.varies(denominator) and not result.is_complex()
        return self._noted_as(_Quotient, result, numerator, denominator) if is_quotient else result

    def divide(self, a: Any, b: Any) -> Tensor:
        if not self.varies(b):
            return self._combined(a / b, a, b, lambda p, q, r, _: (p / r, q))
        return self._combined(a / b, a, b, lambda p, q, r, s: (p * s, q * r))

    def reciprocal(self, x: Tensor) -> Tensor:
        return self._combined(x.reciprocal(), x, None, lambda p, q, *_: (q, p))

    def multiply(self, a: Tensor, b: Any) -> Tensor:
        square = self.power(a, 2) if a is b else None
        return self._combined(a * b, a, b, lambda p, q, r, s: (p * r, q * s)) if square is None else square

    def add(self, a: Any, b: Any, alpha: Any = 1) -> Tensor:
        result = torch.add(a, b, alpha=alpha)
        return self._combined(result, a, b, lambda p, q, r, s: (p * s + alpha * r * q, q * s))

    def norm(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        return self.root(self.squares(x, shape))

    def squares(self, x: Tensor, shape: Sequence[int]) -> Tensor:
        """A later sum stays a sum of these, so that a total less one of its parts has the rest's curvature."""
        return self.recorder.whole(operations.squares, x).reshape(shape)

    def square(self, x: Tensor) -> Tensor:
        return self.squares(x[..., None], x.shape) if (root := self.form(x, _Root)) is None else root.square

    def root(self, x: Tensor) -> Tensor:
        return x.sqrt() if x.is_complex() else self._noted_as(_Root, self.recorder.whole(operations.root, x), x)

    def extreme(self, sign: int, x: Tensor, axes: Any = None, keepdim: bool = False) -> Tensor:
        if sign < 0:
            return -self.extreme(1, -x, axes, keepdim)
        x, shape = along_last(x, axes, keepdim)
        return (self.recorder.whole(operations.largest, x) if x.shape[1] > 1 else x).reshape(shape)

    def extremum(self, sign: int, a: Tensor, b: Tensor) -> Tensor:
        if sign < 0:
            return -self.extremum(1, -a, -b)
        a, b = self.constant_last(a, b)
        function = operations.largest if self.varies(b) else operations.clipped
        return self.recorder.whole(function, torch.stack(torch.broadcast_tensors(a, b), -1))

    def without_nan(self, a: Tensor, b: Tensor, losing: float) -> tuple[Tensor, Tensor]:
        a, b = self.constant_last(a, b)
        return a, b if self.varies(b) else b.nan_to_num(math.copysign(FINITE_INFINITY, losing))

    def unless_nan(self, a: Tensor, b: Tensor) -> Tensor:
        """The split keeps to where the variables give numbers."""
        return a

    def inverse(self, x: Tensor) -> Tensor:
        return self.noted(super().inverse(x), _Inverse(x)) if self.varies(x) else super().inverse(x)

    def note_product(self, a: Tensor, b: Tensor) -> None:
        self.whitened += [(form.matrix, y) for x, y in ((a, b), (b, a)) if (form := self.form(x, _Inverse))]

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        self.note_product(a, b)
        return a @ b

    def determinant(self, x: Tensor) -> Tensor:
        self.matrices.append(x)
        return super().determinant(x)

    def log_determinant(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sign, value = super().log_determinant(x)
        rate = self._as_determinants(super().determinant(x), [])
        return self.noted(sign, _Sign()), value if rate is None else rate

    def _as_determinants(self, x: Tensor, matrices: Sequence[Tensor]) -> Tensor | None:
        """ln|x| as ln det(N + S) − ln det N, or as ln det of one of the matrices, if that is what it is."""
        signals = ((n, s) for n, b in self.whitened for s in (b, outer(b), outer(b.mH)) if s.shape == n.shape)
        candidates = [*((n + s, n) for n, s in signals), *((x,) for x in reversed(matrices))]
        if not (candidates := [pair for pair in candidates if pair[0].shape[:-2].numel() == x.numel()]):
            return None
        sides = []
        for candidate in candidates:
            above, *below = (self.square(Rewriter.determinant(self, y)).reshape(-1) for y in candidate)
            sides += [above, math.prod(below, start=self.square(x).reshape(-1))]
        graph = self.recorder.graph(sides)
        with self.recorder.paused():
            found = residues(Analysis(graph, self.recorder.variables))
        for candidate, left, right in zip(candidates, found[::2], found[1::2], strict=True):
            if (left == right).all() and (left != 0).all():
                total, *noise = (self.recorder.whole(operations.log_abs_determinant, y) for y in candidate)
                return (total - noise[0] if noise else total).reshape(x.shape)
        return None

    def _log_modulus(self, x: Tensor) -> Tensor:
        if self.form(x, _Sign) is not None:
            return torch.zeros_like(x)
        found = self._as_determinants(x, self.matrices)
        return self.recorder.whole(operations.logarithm, x) if found is None else found

    def log(self, x: Tensor, base: float | None = None) -> Tensor | None:
        if x.is_complex():
            return None
        if self.splits_quotients and (quotient := self.form(x, _Quotient)):
            natural = self._log_modulus(quotient.numerator) - self._log_modulus(quotient.denominator)
        else:
            natural = self._log_modulus(x)
        return natural if base is None else natural / math.log(base)


def _finite(x: Any) -> Any:
    if isinstance(x, Tensor):
        return x.clamp(-FINITE_INFINITY, FINITE_INFINITY) if x.is_floating_point() else x
    return math.copysign(FINITE_INFINITY, x) if math.isinf(x) else x


def _with_finite_constants(graph: Graph) -> Graph:
    def changed(node: Node) -> Node:
        return (
            node
            if operations.of(node).takes_infinity
            else node._replace(arguments=mapped(node.arguments, Tensor | float, _finite))
        )

    return Graph(graph.inputs, list(map(changed, graph.nodes)), mapped(graph.outputs, Tensor, _finite))


def _bounds(variable: Variable, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    extent = 0.0 if variable.low is None or variable.high is None else variable.high - variable.low
    excesses = [] if variable.low is None else [variable.low - x]
    excesses += [] if variable.high is None else [x - variable.high]
    return [(excess, torch.as_tensor(extent, dtype=x.dtype).expand(x.shape)) for excess in excesses]


def first_settings(statement: TracedProblem, problem: Any) -> dict[str, Tensor]:
    shapes = {f"{UNIT}{k}": x.shape for k, x in enumerate(statement.units)}
    has_selections = any(x.is_selection for x in problem.free_variables().values())
    found = {name: torch.ones(shape, dtype=torch.float64) for name, shape in shapes.items()}
    found |= {WIDTH: torch.tensor(1e-9, dtype=torch.float64)} if found or has_selections else {}
    return found | ({PENALTY: torch.zeros((), dtype=torch.float64)} if has_selections else {})


def rewritten(statement: TracedProblem, problem: Any, examples: Mapping[str, Tensor], splits_quotients: bool) -> Graph:
    """Its outputs are the loss, and then the excess and the limit of each constraint, count and bound.

    Among its inputs, a free covariance's name stands for its factor. Relations are relaxed where quotients are split.
    """
    free = {VARIABLE + name: x for name, x in problem.free_variables().items()}
    with (recorder := Recorder.again(examples, free)):
        splitter, one = Splitter(recorder, splits_quotients), problem.as_instance(examples)
        free = {name: x.resolved(one) for name, x in free.items()}
        inputs = {name: _finite(x) if name.startswith(CAPTURED) else x for name, x in examples.items()}
        inputs |= {name: x.from_factor(examples[name]) for name, x in free.items()}
        objective, *sides = _with_finite_constants(statement.written).run(inputs, splitter)
        pairs, relations = list[tuple[Tensor, Tensor]](), dict(statement.layout.relations)
        for used, limit, sense in zip(sides[::2], sides[1::2], statement.layout.senses, strict=True):
            if relation := relations.get(len(pairs)):
                given = recorder.whole, used, limit, examples[f"{UNIT}{list(relations).index(len(pairs))}"]
                if splits_quotients:
                    pairs.append(relation.relaxed(*given, examples[WIDTH]))
                    continue
                used, limit = relation.sides(*given)
            # The square of a norm is smooth at zero, and needs no bound.
            if (form := splitter.form(used, _Root)) and not recorder.is_varying(limit):
                used, limit = form.square, limit * limit.abs()
            pairs.append((sense * (used - limit), limit))
        for total, count in (pair for name, x in free.items() for pair in x.sums(examples[name])):
            misses = torch.stack([total - count, count - total])
            pairs.append((misses - examples[WIDTH], torch.ones(misses.shape, dtype=torch.float64)))
        pairs += [pair for name, x in free.items() for pair in _bounds(x, examples[name])]
        loss = objective if problem.minimise else -objective
        for x in (examples[name] for name, own in free.items() if own.is_selection and splits_quotients):
            loss = loss + examples[PENALTY] * (x.sum() - splitter.squares(x.reshape(1, -1), ()))
        outputs = [x.reshape(-1) for x in (loss, *(side for pair in pairs for side in pair))]
    return recorder.graph(outputs)
