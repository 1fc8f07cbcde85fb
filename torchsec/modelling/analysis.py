"""What a graph's structure proves of each of its real numbers: range, degree, homogeneity, slope and dependence.

The graph is lowered to a tape, and the facts of `kernels/primitives.py` are propagated along that. No number of a field
or of a variable is used, so a fact holds for every instance. Where nothing is proven, the answer is `UNKNOWN`.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.kernels import primitives
from torchsec.kernels.primitives import AFFINE, INCREASING, Arguments, Interval, Primitive
from torchsec.kernels.tape import Instruction, Operand
from torchsec.modelling.arithmetic import Slots
from torchsec.modelling.caching import cached
from torchsec.modelling.graph import Graph, Node, Value
from torchsec.modelling.instance import VARIABLE, tracing
from torchsec.modelling.lowering import Lowering
from torchsec.modelling.products import Product
from torchsec.modelling.recording import Recorder
from torchsec.modelling.rewriting import with_primitives
from torchsec.modelling.variable import Variable


class Step(NamedTuple):
    primitive: Primitive
    outputs: np.ndarray  # [n, width]
    arguments: np.ndarray  # [n, k]


class Degrees(NamedTuple):
    """Of each slot."""

    polynomial: np.ndarray  # infinite where it is no polynomial
    homogeneous: np.ndarray  # d in f(t·x) = tᵈ·f(x), for t > 0


class Spans(NamedTuple):
    """Of each slot: the first and the last coordinate of the point that it depends on, and whether it is affine."""

    first: np.ndarray
    last: np.ndarray
    is_affine: np.ndarray


class LenientLowering(Lowering):
    def emit(self, node: Node, known: dict[Value, Any]) -> Sequence[Any]:
        """Chains stay whole for later nodes, so that H·F·Fᴴ·Hᴴ is a sum of squares even where F·Fᴴ is also read."""
        return super().emit(node, {x: known[x] for x in node.operands()})

    def matrix_product(self, a: Any, b: Any) -> Product | None:
        """A single entry is its own transpose. Its conjugate is taken as an adjoint, for the same reason."""

        def oriented(x: Any) -> Any:
            if not (isinstance(x, Product) and x.array.size == 1 and x.factors[0].slots.is_conjugated):
                return x
            factors = self.multiplier.factors(x._replace(array=x.array.reshape(1, 1, 1)))
            return Product.of(tuple(factor.transposed() for factor in reversed(factors)))

        return super().matrix_product(oriented(a), oriented(b))

    def unit(self, x: Slots, neutral: float, is_held: bool) -> Slots:
        return self.slots(neutral)

    def unsupported(self, node: Node, known: Mapping[Value, Any]) -> Sequence[Slots]:
        read = np.concatenate([self.real_slots(known[x]).ravel() for x in node.operands()])
        operand, results = Operand(read[None], 1, np.zeros(1, int)), []
        for x in node.outputs:
            parts, count = 1 + x.dtype.is_complex, x.shape.numel()
            first = self.arithmetic.builder.emit(primitives.OPAQUE, operand, width=max(parts * count, 1))
            results.append(Slots((first + parts * np.arange(count)).reshape(x.shape), x.dtype.is_complex))
        return results


def joined(slots: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(x.ravel() for x in slots)])


class Analysis:
    """
    Args:
        variables: the graph's inputs that vary.
        ranges: the interval of every entry of an input, where one is known.
        decoders: for a variable, a graph that gives it from one input of the same name, which then takes its place.
        kinks: the numbers of the kinks, as for `Lowering`.

    Attributes:
        inputs, outputs: the slots of each, with a last axis for the one or two real numbers of an entry.
    """

    def __init__(
        self,
        graph: Graph,
        variables: Collection[str],
        ranges: Mapping[str, Interval] | None = None,
        decoders: Mapping[str, Graph] | None = None,
        kinks: Mapping[Value, np.ndarray] | None = None,
        lowering_class: type[Lowering] = LenientLowering,
    ) -> None:
        self.graph, self.variables = graph, list(variables)
        self.lowering = lowering = lowering_class(frozenset(variables), kinks or {})
        given, self.inputs = {}, dict[str, np.ndarray]()
        for name, value in graph.inputs.items():
            decoder = (decoders or {}).get(name)
            own = decoder.inputs[name] if decoder else value
            given[name], slots = lowering.new_input(own.shape, own.dtype.is_complex, name in variables)
            self.inputs[name] = slots.reshape(*own.shape, 1 + own.dtype.is_complex)
            given[name] = lowering.lower(decoder, given)[0] if decoder else given[name]
        self.outputs = [lowering.real_slots(x) for x in lowering.lower(graph, given)]
        builder = lowering.arithmetic.builder
        self.literals = {
            slot + k: part for x, slot in builder.literals.items() for k, part in enumerate((x.real, x.imag))
        }
        self._known = [(self.inputs[name], x) for name, x in (ranges or {}).items() if name in self.inputs]
        # The tape's own slots come first, then the square of each, and then other products.
        self._first_square, self.size = len(builder.is_varying), 2 * len(builder.is_varying)
        needed = builder.needed(joined(self.outputs))[1]
        self.steps = [step for pair in zip(builder.instructions, needed, strict=True) for step in self._steps(*pair)]

    def _steps(self, instruction: Instruction, elements: np.ndarray) -> Iterator[Step]:
        if not elements.any():
            return
        primitive, outputs = instruction.primitive, instruction.outputs[elements]
        read = [x.read(elements) for x in instruction.operands]
        if primitive.products is None:
            parts = (
                x[..., None] + np.arange(operand.width) for x, operand in zip(read, instruction.operands, strict=True)
            )
            yield Step(primitive, outputs, np.concatenate([x.reshape(len(x), -1) for x in parts], 1))
            return
        sums = primitive.products(*read, instruction.flag)
        for own, terms in zip(outputs.reshape(-1, len(sums)).T, sums, strict=True):
            signs, *sides = zip(*terms, strict=True)
            pairs = np.sort(np.stack([np.concatenate(x, 1) for x in sides], -1))
            is_square, slots = pairs[..., 0] == pairs[..., 1], pairs[..., 0] + self._first_square
            # Equal products share a slot, so that a total less one of its parts is known to be the rest.
            squared = np.unique(slots[is_square])[:, None]
            keys, places = np.unique(pairs[~is_square] @ (self._first_square, 1), return_inverse=True)
            slots[~is_square], products = self.size + places, self.size + np.arange(len(keys))
            self.size += len(keys)
            yield Step(primitives.SQUARE, squared, squared - self._first_square)
            yield Step(primitives.MULTIPLY, products[:, None], np.stack(np.divmod(keys, self._first_square), 1))
            coefficients = np.repeat(signs, slots.shape[1] // len(signs))
            yield Step(Primitive("sum", **primitives.linear(coefficients)), own[:, None], slots)

    def fact(self, fact: Any, step: Step, shape: tuple[int, ...], is_constant: np.ndarray | None = None) -> np.ndarray:
        if callable(fact):
            low, high = (x[step.arguments] for x in self.ranges)
            with np.errstate(all="ignore"):
                fact = fact(Arguments(low, high, low == high if is_constant is None else is_constant))
        return np.broadcast_to(fact, shape)

    @cached_property
    @np.errstate(all="ignore")
    def ranges(self) -> Interval:
        """The least and the largest value of each slot, wherever it is defined."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low[list(self.literals)] = high[list(self.literals)] = list(self.literals.values())
        for slots, interval in self._known:
            low[slots], high[slots] = interval
        for primitive, outputs, arguments in self.steps:
            found, x = primitive.range, Arguments(low[arguments], high[arguments], low[arguments] == high[arguments])
            if found is None and primitive.value and primitive.monotonicity == INCREASING:
                found = primitive.value(np, *x.low.T), primitive.value(np, *x.high.T)
            least, most = found(x) if callable(found) else found or (-np.inf, np.inf)
            low[outputs.T], high[outputs.T] = np.fmax(least, -np.inf), np.fmin(most, np.inf)
        return low, high

    @cached_property
    def is_zero(self) -> np.ndarray:
        return (self.ranges[0] == 0) & (self.ranges[1] == 0)

    @np.errstate(all="ignore")
    def degrees(self, weights: Mapping[str, float]) -> Degrees:
        """In these inputs, each of which has the degree of its weight."""
        polynomial = np.zeros(self.size)
        for name in weights.keys() & self.inputs.keys():
            polynomial[self.inputs[name]] = weights[name]
        homogeneous = polynomial.copy()
        for step in self.steps:
            (primitive, outputs, arguments), counts = step, ~self.is_zero[step.outputs[:, 0]]
            given, scaling = polynomial[arguments], homogeneous[arguments]
            exponents = self.fact(primitive.exponents, step, arguments.shape)
            is_affine = self.fact(primitive.curvature, step, counts.shape, given == 0) == AFFINE
            is_product = ((exponents >= 0) & (exponents % 1 == 0) | (given == 0)).all(1)
            of_product = np.where(is_product, np.where(given == 0, 0.0, exponents * given).sum(1), np.inf)
            polynomial[outputs.T] = np.where(counts, np.where(is_affine, given.max(1), of_product), 0.0)

            scales = self.fact(primitive.is_homogeneous, step, arguments.shape)
            joint = scales & ~self.is_zero[arguments]
            least, most = scaling.min(1, initial=np.inf, where=joint), scaling.max(1, initial=-np.inf, where=joint)
            is_joint = (least == most) & (scales | (scaling == 0)).all(1)
            of_powers = np.where(scaling == 0, 0.0, exponents * scaling).sum(1)
            homogeneous[outputs.T] = np.where(counts, np.where(is_joint, least, of_powers), 0.0)
        return Degrees(polynomial, homogeneous)

    @cached_property
    def is_computed(self) -> np.ndarray:
        """The slots that are not among the constants of the tape."""
        on_tape = self.lowering.arithmetic.builder.is_varying
        return np.pad(on_tape, (0, self.size - len(on_tape)), constant_values=True)

    @cached_property
    def point(self) -> np.ndarray:
        """The slots of all variables."""
        return joined([self.inputs[name] for name in self.variables])

    @cached_property
    def sides(self) -> list[np.ndarray]:
        """For a statement, the slots of its objective, of all that its constraints use, and of their limits."""
        return [joined(self.outputs[x]) for x in np.s_[:1, 1::2, 2::2]]

    def label_ranges(self, inputs: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each slot, the least and the largest label of the inputs that it depends on. For none, the last is −1."""
        first, last = np.full(self.size, len(inputs)), np.full(self.size, -1)
        first[inputs] = last[inputs] = labels
        for _, outputs, arguments in self.steps:
            first[outputs.T], last[outputs.T] = first[arguments].min(1), last[arguments].max(1)
        return first, last

    @cached_property
    def spans(self) -> Spans:
        first, last = self.label_ranges(self.point, np.arange(len(self.point)))
        return Spans(first, last, self.degrees(dict.fromkeys(self.variables, 1)).polynomial <= 1)

    def slopes(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each slot, whether one of these outputs may rise with it, and whether one may fall."""
        rises, falls = np.zeros((2, self.size), bool)
        rises[outputs] = True
        for step in reversed(self.steps):
            slopes = self.fact(step.primitive.monotonicity, step, step.arguments.shape)
            up, down = (x[step.outputs].any(1, keepdims=True) for x in (rises, falls))
            rises[step.arguments[(up & ~(slopes <= 0)) | (down & ~(slopes >= 0))]] = True
            falls[step.arguments[(down & ~(slopes <= 0)) | (up & ~(slopes >= 0))]] = True
        return rises, falls

    def costs(self, minimise: bool, senses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each slot, whether its rise may hurt a statement's objective or a constraint, and whether it may help."""
        sides, signs = joined(self.sides), np.r_[2 * minimise - 1, senses, -senses]
        (rises, falls), (lifts, lowers) = (self.slopes(sides[x]) for x in (signs > 0, signs < 0))
        return rises | lowers, falls | lifts

    def must_vanish(self, outputs: np.ndarray) -> np.ndarray:
        """For each slot, whether it is zero wherever none of these outputs is positive."""
        found = np.zeros(self.size, bool)
        found[outputs] = self.ranges[0][outputs] >= 0
        for step in reversed(self.steps):
            zeros = self.fact(step.primitive.zeros, step, step.arguments.shape)
            found[step.arguments[zeros & found[step.outputs[:, :1]]]] = True
        return found

    def dependents(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each slot, the first and the last of these outputs that depend on it. The last is −1 if none does."""
        first, last = np.full(self.size, len(outputs)), np.full(self.size, -1)
        for found, extreme in ((first, np.minimum), (last, np.maximum)):
            extreme.at(found, outputs, np.arange(len(outputs)))
            for _, written, arguments in reversed(self.steps):
                counts = ~self.is_zero[written[:, 0]]
                extreme.at(found, arguments[counts], extreme.reduce(found[written[counts]], 1, keepdims=True))
        return first, last

    def dependence(self, names: Collection[str], outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which slots depend on these inputs, and the edges [2, count] along which the outputs do."""
        moves, is_needed = self.degrees(dict.fromkeys(names, 1)).polynomial != 0, self.dependents(outputs)[1] >= 0
        edges = [np.zeros((2, 0), int)]
        for _, written, arguments in self.steps:
            counts = (is_needed & moves)[written].any(1)
            edges.append(
                np.stack(np.broadcast_arrays(written[counts, :1], np.c_[written, arguments][counts])).reshape(2, -1)
            )
        return moves, (found := np.concatenate(edges, 1))[:, moves[found[1]]]


def chart_graphs(variables: Mapping[str, Variable], function: Callable[[Variable, Tensor], Tensor]) -> dict[str, Graph]:
    """As decoders, this function of each variable's chart."""
    graphs = {}
    for name, variable in variables.items():
        inputs = {VARIABLE + name: torch.ones(variable.coordinate_shape, dtype=torch.float64, device="cpu")}
        with (recorder := Recorder.again(inputs, inputs)):
            output = function(variable, *inputs.values())
        graphs[VARIABLE + name] = with_primitives(recorder.graph([output]), inputs, inputs)
    return graphs


@cached(lambda formulation, problem: (formulation,))
def in_charts(formulation: Any, problem: Any) -> Analysis:
    """Of a whole statement."""
    with tracing(torch.device("cpu")):
        decoders = chart_graphs(formulation.variables(problem), lambda x, z: x.from_factor(x.factor(z)))
        return Analysis(formulation.statement.graph, decoders, field_ranges(problem), decoders, formulation.kinks)


def field_ranges(problem: Any) -> dict[str, Interval]:
    """What the kinds of the fields and the variables' own bounds promise."""
    ranges = {name: (0.0, np.inf) for name, x in problem.fields.items() if not x.may_be_negative}
    return ranges | {VARIABLE + name: x.interval for name, x in problem.free_variables().items()}
