"""The size of the terms that make up a value, and the pass that measures each `Relation` in it.

A sum is as large as its terms together, and a product as that of its factors' sizes. Any other function is as large as
its value and its change with its arguments.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, as_outputs, mapped, sources_of, with_defaults
from torchsec.modelling.recording import Recorder
from torchsec.modelling.sides import Stated

# An entry that vanishes keeps this share of the size of its whole variable, or of the terms that it is equal to.
LEAST_SHARE = 1e-3
_DIFFERENCE = 1e-6


def relative_to(whole: Callable[..., Tensor], limits: Tensor, magnitudes: Tensor, share: float) -> Tensor:
    """The modulus of each limit [count, 1 or 2] with this share of the terms, or where it is zero with all of them."""
    squares = whole(operations.squares, limits)[:, None]
    least = magnitudes * (share + whole(operations.is_equal, squares, torch.zeros(())))
    return whole(operations.magnitude_root, squares + whole(operations.squares, least[..., None]))


def _is_data(x: Value | Tensor) -> bool:
    return x.dtype.is_floating_point or x.dtype.is_complex


class _Magnitudes:
    """Records a graph again, and beside it the size of the terms in any of its values."""

    def __init__(self, recorder: Recorder, graph: Graph, examples: Mapping[str, Tensor]) -> None:
        self.recorder, self.sizes = recorder, dict[Value, Tensor]()
        self.values = {value: examples[name] for name, value in graph.inputs.items()}
        self.graph, self.outputs = graph, list(graph.run(examples, self._apply))
        for value in filter(self.varies, graph.inputs.values()):
            x = self.values[value]
            mean = recorder.whole(operations.squares, x.reshape(-1)) / x.numel()
            self.sizes[value] = self._modulus(x) + LEAST_SHARE * recorder.whole(operations.magnitude_root, mean)

    def _apply(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        result = self.recorder.repeat(node, arguments, options)
        self.values.update(zip(node.outputs, as_outputs(result), strict=True))
        return result

    def varies(self, x: Any) -> bool:
        return isinstance(x, Value) and not x.sources.isdisjoint(self.recorder.variables)

    def _modulus(self, x: Tensor) -> Tensor:
        return self.recorder.whole(operations.modulus, x)

    def of(self, value: Value | Tensor) -> Tensor:
        for node in self.graph.giving([value]).nodes:
            if self.varies(node.outputs[0]) and node.outputs[0] not in self.sizes:
                self.sizes.update(zip(node.outputs, self._after(node), strict=True))
        return self._known(value)

    def _known(self, x: Value | Tensor) -> Tensor:
        plain = self.values[x] if isinstance(x, Value) else x
        return (
            self.sizes[x]
            if isinstance(x, Value) and x in self.sizes
            else self._modulus(plain)
            if _is_data(x)
            else plain
        )

    def _run(self, node: Node, changed: Mapping[Value, Tensor]) -> Sequence[Tensor]:
        given = mapped((node.arguments, node.options), Value, lambda x: changed.get(x, self.values[x]))
        return as_outputs(self.recorder.repeat(node, *given))

    def _typed(self, x: Value) -> Tensor:
        """A complex size has equal parts, so that either part alone has a size."""
        return self.sizes[x] * complex(1, 1) / math.sqrt(2) if x.dtype.is_complex else self.sizes[x]

    def _after(self, node: Node) -> Sequence[Tensor]:
        operation, moving = operations.of(node), [x for x in node.operands() if self.varies(x) and _is_data(x)]
        moves = operation.moves and operation.moves(*with_defaults(node, node.arguments))
        if operation.summands or operation.multiplies in ("entries", "matrices"):
            a, b = (self._known(x) if isinstance(x, Value | Tensor) else abs(x) for x in node.arguments[:2])
            return [a + abs(node.options.get("alpha", 1)) * b if operation.summands else node.operation(a, b)]
        if moves:
            return as_outputs(
                self.recorder.repeat(node, mapped(node.arguments, Value | Tensor, self._known), node.options)
            )
        if operation.is_linear and not (
            operation.constant_operand and self.varies(node.arguments[operation.constant_operand])
        ):
            return list(map(self._modulus, self._run(node, {x: self._typed(x) for x in moving})))
        nearby = [self._run(node, {x: self.values[x] + _DIFFERENCE * self._typed(x)}) for x in moving]
        return [self._with_changes(self.values[x], own) for x, *own in zip(node.outputs, *nearby, strict=True)]

    def _with_changes(self, value: Tensor, nearby: Sequence[Tensor]) -> Tensor:
        if not _is_data(value):
            return value
        changes = (self._modulus(x - value) / _DIFFERENCE for x in nearby)
        parts = [
            self._modulus(value),
            *(self.recorder.whole(operations.unless_nan, x, torch.zeros(())) for x in changes),
        ]
        return self.recorder.whole(
            operations.magnitude_root, self.recorder.whole(operations.squares, torch.stack(parts, -1))
        )


def _constant_terms(recorder: Recorder, graph: Graph, examples: Mapping[str, Tensor]) -> Tensor:
    """Of the one output: what is left once the variables are zero, and so is all but a polynomial in them."""

    def apply(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        operation = operations.of(node)
        fixed = None if operation.constant_operand is None else node.arguments[operation.constant_operand]
        is_linear = operation.is_linear and not (isinstance(fixed, Value) and fixed.sources & recorder.variables)
        if is_linear or operation.multiplies or not node.sources & recorder.variables:
            return recorder.repeat(node, arguments, options)
        return [torch.zeros(x.shape, dtype=x.dtype) for x in node.outputs]

    inputs = {
        name: torch.zeros(x.shape, dtype=x.dtype) if name in recorder.variables else x for name, x in examples.items()
    }
    return graph.run(inputs, apply)[0]


def with_magnitudes(graph: Graph, examples: Mapping[str, Tensor], variables: Collection[str]) -> Graph:
    """Its outputs, and then the size of the terms in each."""
    with (recorder := Recorder.again({name: examples[name] for name in graph.inputs}, variables)):
        magnitudes = _Magnitudes(recorder, graph, examples)
        outputs = [*magnitudes.outputs, *map(magnitudes.of, graph.outputs)]
    return recorder.graph(outputs)


def with_units(stated: Stated, examples: Mapping[str, Tensor], variables: Collection[str]) -> Stated:
    """Each relation's operands give way to the sides of its ceilings."""
    if not stated.layout.relations:
        return stated
    (graph, layout), shapes = stated, list(stated.layout.shapes)
    with (recorder := Recorder.again({name: examples[name] for name in graph.inputs}, variables)):
        magnitudes = _Magnitudes(recorder, graph, examples)
        outputs = magnitudes.outputs
        for number, relation in layout.relations:
            own, shapes[number] = slice(1 + 2 * number, 3 + 2 * number), relation.entry_shape
            if not any(map(sources_of, graph.outputs[own])):
                raise InputError(f"constraint {layout.names[number]!r}: no variable and no field has a part in it")
            sizes, (left, right) = sum(map(magnitudes.of, graph.outputs[own])), outputs[own]
            constants = _constant_terms(recorder, graph.giving([graph.outputs[own][relation.limit_side]]), examples)
            unit = relation.unit(recorder.whole, left, constants, sizes)
            outputs[own] = relation.sides(recorder.whole, left, right, unit)
    return Stated(recorder.graph(outputs), dataclasses.replace(layout, shapes=tuple(shapes)))
