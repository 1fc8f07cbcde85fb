"""A function of named tensors as a list of torch's operations, none of which works in place."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor in a graph. `sources` names the inputs that it depends on."""

    shape: torch.Size
    dtype: torch.dtype
    sources: frozenset[str]


class Node(NamedTuple):
    """Its arguments hold values of the graph, constant tensors and plain objects. `line` is where the user wrote it."""

    operation: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    outputs: tuple[Value, ...]
    line: str

    @property
    def name(self) -> str:
        return name_of(self.operation)

    @property
    def sources(self) -> frozenset[str]:
        return self.outputs[0].sources

    def operands(self) -> Iterator[Value]:
        return found_in((*self.arguments, *self.options.values()), Value)


def name_of(operation: Any) -> str:
    """Without its overload. A private or an in-place form has the name of the plain one."""
    return operation.__name__.partition(".")[0].strip("_")


def found_in(nested: Any, kind: Any) -> Iterator[Any]:
    if isinstance(nested, kind):
        yield nested
    elif isinstance(nested, list | tuple):
        for item in nested:
            yield from found_in(item, kind)


def mapped(nested: Any, kind: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(nested, kind):
        return change(nested)
    if type(nested) in (list, tuple):
        return type(nested)(mapped(item, kind, change) for item in nested)
    return {name: mapped(x, kind, change) for name, x in nested.items()} if isinstance(nested, dict) else nested


def as_outputs(result: Any) -> Sequence[Any]:
    return result if isinstance(result, list | tuple) else (result,)


def with_defaults(node: Node, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """Dispatch drops trailing arguments that equal their defaults."""
    declared = node.operation._schema.arguments if hasattr(node.operation, "_schema") else ()
    missing = (x for x in declared[len(arguments) :] if not x.kwarg_only and x.name not in node.options)
    return *arguments, *(x.default_value for x in missing)


def call(node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    return node.operation(*arguments, **options)


class Graph(NamedTuple):
    inputs: dict[str, Value]
    nodes: list[Node]
    outputs: tuple[Value | Tensor, ...]

    def giving(self, outputs: Sequence[Value | Tensor]) -> "Graph":
        """The part that these outputs need."""
        needed, kept = set(found_in(outputs, Value)), []
        for node in reversed(self.nodes):
            if not needed.isdisjoint(node.outputs):
                needed.update(node.operands())
                kept.append(node)
        return Graph({name: x for name, x in self.inputs.items() if x in needed}, kept[::-1], tuple(outputs))

    def content(self) -> list[Any]:
        """Text and constant tensors that two graphs share just if they compute the same in the same way."""
        names = {value: name for name, value in self.inputs.items()}
        names |= {x: f"{number}.{k}" for number, node in enumerate(self.nodes) for k, x in enumerate(node.outputs)}
        calls = [(x.operation.__name__, x.arguments, tuple(x.options.items())) for x in self.nodes]
        text = mapped(mapped([calls, self.outputs], Value, names.__getitem__), Tensor, lambda _: ...)
        return [repr(text), *found_in([calls, self.outputs], Tensor)]

    def run(self, inputs: Mapping[str, Tensor], apply: Callable[..., Any] = call) -> tuple[Tensor, ...]:
        """The outputs for one instance. `apply(node, arguments, options)` computes each node."""
        known = {value: inputs[name] for name, value in self.inputs.items()}
        device = next(iter(inputs.values())).device

        def actual(x: Value | Tensor) -> Tensor:
            return known[x] if isinstance(x, Value) else x if x.device == device else x.to(device)

        for node in self.nodes:
            result = apply(
                node, mapped(node.arguments, Value | Tensor, actual), mapped(node.options, Value | Tensor, actual)
            )
            known.update(zip(node.outputs, as_outputs(result), strict=True))
        return tuple(map(actual, self.outputs))


def sources_of(x: Value | Tensor) -> frozenset[str]:
    return x.sources if isinstance(x, Value) else frozenset()


def along_last(x: Any, axes: Sequence[int] | int | None, keepdim: bool) -> tuple[Any, list[int]]:
    """x with the axes to reduce as one last axis, and the shape of the result."""
    listed = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    reduced = sorted({axis % x.ndim for axis in listed}) if x.ndim else []
    kept = [axis for axis in range(x.ndim) if axis not in reduced]
    shape = [1 if axis in reduced else size for axis, size in enumerate(x.shape) if keepdim or axis in kept]
    return x.permute([*kept, *reduced]).reshape(math.prod(shape), math.prod(x.shape[k] for k in reduced)), shape
