"""Recording the graph of operations that a function runs."""

import sys
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchsec.core.errors import InputError
from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, as_outputs, call, found_in, mapped, name_of
from torchsec.modelling.operations import converted, gathered
from torchsec.modelling.precision import doubled, in_double

aten = torch.ops.aten

_LIBRARIES = (str(Path(torch.__file__).parent), str(Path(__file__).parent), str(Path(np.__file__).parent))


def _stack() -> list[Any]:
    """The frames that are running, with their lines, the innermost first."""
    return list(traceback.walk_stack(sys._getframe(1)))


def users_line(frames: Any = None) -> str:
    """The innermost line outside torch and this package."""
    places = ((frame.f_code.co_filename, number) for frame, number in (_stack() if frames is None else frames))
    return next((f"{Path(file).name}, line {number}" for file, number in places if not file.startswith(_LIBRARIES)), "")


def _functional(operation: Any) -> Any:
    """The overload that takes the same arguments as one that works in place, or that writes to `out`."""

    def argument_types(overload: Any) -> list[str]:
        return [str(x.type) for x in overload._schema.arguments if not x.is_out]

    packet = getattr(aten, name_of(operation), None)
    packet = packet or getattr(aten, operation.__name__.partition(".")[0].replace("__i", "__"), None)
    overloads = (getattr(packet, name) for name in (packet.overloads() if packet else ()))
    wanted = argument_types(operation)
    return next((x for x in overloads if not x._schema.is_mutable and argument_types(x) == wanted), None)


class Recorder(TorchDispatchMode):
    """Records what is computed from the inputs. What is computed from none of them becomes a constant.

    A change in place becomes a new value of the tensor that owns the memory, from which its views are then taken.
    """

    def __init__(self, variables: Collection[str] = ()) -> None:
        super().__init__()
        self.variables, self.line = frozenset(variables), ""
        # So many frames belong to whoever asked for the recording, and none of them is a line of the statement.
        self._outer_frames = len(_stack())
        self.inputs: dict[str, Value] = {}
        self.nodes: list[Node] = []
        # The inputs whose numbers decide what the graph is.
        self.read: set[str] = set()
        # By each tensor's id. The tensors are kept, so that no id is used twice.
        self._values: dict[int, tuple[Tensor, Value | None, int]] = {}
        self._owners: dict[int, tuple[Tensor, Tensor]] = {}
        self._changes: dict[int, int] = {}
        self._is_paused = False

    @classmethod
    def again(cls, inputs: Mapping[str, Tensor], variables: Collection[str] = ()) -> "Recorder":
        """For what is built from a checked graph. Reading a variable has been refused, and indexing by one is left."""
        recorder = cls(variables)
        recorder.note_reading = lambda *_, **__: None  # type: ignore[method-assign]
        for name, tensor in inputs.items():
            recorder.add_input(name, tensor)
        return recorder

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first use would import torch's compiler, which takes seconds."""
        return False

    def add_input(self, name: str, tensor: Tensor) -> None:
        self.inputs[name] = Value(tensor.shape, doubled(tensor.dtype), frozenset([name]))
        self._bind(tensor, self.inputs[name])

    def graph(self, outputs: list[Tensor]) -> Graph:
        values = [self.operand(x) for x in outputs]
        return Graph(self.inputs, self.nodes, ()).giving(values)

    def _owner(self, tensor: Tensor) -> Tensor:
        return self._owners.get(id(tensor), (tensor, tensor))[1]

    def _bind(self, tensor: Tensor, value: Value | None) -> None:
        self._values[id(tensor)] = tensor, value, self._changes.get(id(self._owner(tensor)), 0)

    def _places(self, view: Tensor, owner: Tensor) -> Tensor:
        """Where the view's entries lie among the owner's."""
        if view.dtype != owner.dtype or view.is_conj() != owner.is_conj():
            raise InputError(f"{users_line()}: changes a complex tensor in place, beside a view of a part of it")
        memory = torch.arange(owner.untyped_storage().nbytes() // owner.element_size(), device="cpu")
        numbers = torch.zeros_like(memory)
        numbers[memory.as_strided(owner.shape, owner.stride(), owner.storage_offset()).flatten()] = memory[
            : owner.numel()
        ]
        return numbers.as_strided(view.shape, view.stride(), view.storage_offset()).clone()

    def value_of(self, tensor: Tensor) -> Value | None:
        (_, value, seen), owner = self._values.get(id(tensor), (None, None, 0)), self._owner(tensor)
        if seen != self._changes.get(id(owner), 0):
            (value,) = self._add(gathered, (self._places(tensor, owner), self.operand(owner)), {}, [tensor])
            self._bind(tensor, value)
        return value

    def operand(self, tensor: Tensor) -> Value | Tensor:
        return self.value_of(tensor) or in_double(tensor.detach().clone())

    def _add(self, operation: Any, arguments: Any, options: dict[str, Any], results: Any) -> tuple[Value, ...]:
        sources = frozenset().union(*(x.sources for x in found_in((*arguments, *options.values()), Value)))
        options = mapped({k: x for k, x in options.items() if k != "device"}, torch.dtype, doubled)
        outputs = tuple(Value(x.shape, doubled(x.dtype), sources) for x in results)
        line = self.line or users_line(_stack()[: -self._outer_frames])
        self.nodes.append(Node(operation, tuple(arguments), options, outputs, line))
        return outputs

    def repeat(self, node: Node, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
        """Computes and records a node of another graph as it is, with its line."""
        self.line = node.line
        if isinstance(node.operation, torch._ops.OpOverload):
            return call(node, arguments, options)
        return self.whole(node.operation, *arguments)

    def whole(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls the function, and records it as one node."""
        with self.paused():
            result = function(*arguments)
            if any(map(self.value_of, found_in(arguments, Tensor))):
                values = self._add(function, mapped(arguments, Tensor, self.operand), {}, as_outputs(result))
                for tensor, value in zip(as_outputs(result), values, strict=True):
                    self._bind(tensor, value)
        return result

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def note_reading(self, *tensors: Tensor, reader: str = "Python") -> None:
        sources = frozenset().union(*(value.sources for x in tensors if (value := self.value_of(x))))
        if (used := sorted(sources & self.variables)) and reader == "NumPy":
            raise InputError(
                f"{users_line()}: hands the variable {used[0]!r} to NumPy, which hides it from the solver. Use torch's "
                "functions, and torch.as_tensor for NumPy's arrays"
            )
        if used:
            raise InputError(
                f"{users_line()}: takes a Python number or a branch from the variable {used[0]!r}, which hides it from "
                "the solver. Use torch.where, torch.minimum or torch's own functions, and at_most for a constraint"
            )
        self.read |= sources

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, schema = options or {}, operation._schema
        if self._is_paused:
            return operation(*arguments, **options)
        if not (schema.returns or schema.is_mutable):
            # It only raises, as for a singular matrix.
            return None
        if torch.Tag.nondeterministic_seeded in operation.tags and options.get("generator") is None:
            raise InputError(f"{users_line()}: draws random numbers; draw them once, and give them as a field")
        tensors = list(found_in((*arguments, *options.values()), Tensor))
        if any(map(is_batchedtensor, tensors)):
            raise InputError(f"{users_line()}: runs one torch.vmap inside another; broadcast in place of one of them")
        if operation._can_decompose():
            with self:
                return operation.decompose(*arguments, **options)
        if not any(map(self.value_of, tensors)) or operations.named(operation).reads_only_shape:
            return self._noting_views(operation, arguments, operation(*arguments, **options))
        if operations.reads_numbers(operation):
            self.note_reading(*tensors)
            return operation(*arguments, **options)
        for index in (x for x in tensors[1:] if operations.is_indexed(operation) and not x.is_floating_point()):
            if index.dtype == torch.bool or not (index.is_complex() or self.is_varying(index)):
                self.note_reading(index)
        operands, settings = mapped((arguments, options), Tensor, self.operand)
        if not schema.is_mutable:
            result = self._noting_views(operation, arguments, operation(*arguments, **options))
            for tensor, value in zip(
                as_outputs(result), self._pure(operation, operands, settings, result), strict=True
            ):
                self._bind(tensor, value)
            return result
        if not (schema.name.endswith("_") or "out" in options):
            raise InputError(f"{users_line()}: writes to several tensors; use the function's result instead")
        result = operation(*arguments, **options)
        settings.pop("out", None)
        self._change(operation, options.get("out", arguments[0]), operands, settings)
        return result

    def is_varying(self, tensor: Tensor) -> bool:
        return (value := self.value_of(tensor)) is not None and not self.variables.isdisjoint(value.sources)

    def _noting_views(self, operation: Any, arguments: Any, result: Any) -> Any:
        if operation.is_view:
            for view in as_outputs(result):
                self._owners[id(view)] = view, self._owner(arguments[0])
                self._bind(view, None)
        return result

    def _pure(self, operation: Any, operands: Any, settings: dict[str, Any], result: Any) -> tuple[Value, ...]:
        if (rule := operations.named(operation).record) and (
            other := rule(doubled(result.dtype), *operands, **settings)
        ):
            (operation, *operands), settings = other, {}
        return self._add(operation, operands, settings, as_outputs(result))

    def _change(self, operation: Any, target: Tensor, operands: Any, settings: dict[str, Any]) -> None:
        if operations.named(operation).overwrites:
            source = next(found_in(operands[1:], Value), None) or in_double(target.clone())
            cast = self._add(
                converted, (source, doubled(target.dtype)), {}, [Value(source.shape, target.dtype, frozenset())]
            )
            (new,) = self._add(aten.expand.default, (*cast, list(target.shape)), {}, [target])
        elif (functional := _functional(operation)) is None:
            raise InputError(f"{users_line()}: {name_of(operation)} works in place in a way that cannot be recorded")
        else:
            (new,) = self._add(functional, operands, settings, [target])
        if torch.Tag.inplace_view in operation.tags:
            return self._bind(target, new)
        owner = self._owner(target)
        if (given := self._values.get(id(owner), (None, None))[1]) in self.inputs.values():
            assert given is not None
            raise InputError(f"{users_line()}: changes {min(given.sources)} in place; write `a = a + b`, not `a += b`")
        if owner is not target:
            places = torch.arange(owner.numel(), device="cpu")
            places[self._places(target, owner).flatten()] = owner.numel() + torch.arange(target.numel(), device="cpu")
            (new,) = self._add(gathered, (places.view(owner.shape), self.operand(owner), new), {}, [owner])
        self._changes[id(owner)] = self._changes.get(id(owner), 0) + 1
        return self._bind(owner, new)
