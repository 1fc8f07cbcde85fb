"""Running a function of one instance on a batch, as the plain operations that it was once seen to make.

That spares `torch.func` its bookkeeping at each call, and leaves nothing that `torch.export` cannot follow.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.core.errors import InputError
from torchsec.modelling import operations
from torchsec.modelling.graph import Graph, Node, Value, mapped
from torchsec.modelling.instance import example, tracing
from torchsec.modelling.recording import Recorder


class _Program:
    """Python code for a graph, with each run of reshapes made one and each repeated operation left out."""

    def __init__(self, graph: Graph, count: int) -> None:
        self.code, self.constants = torch.fx.Graph(), dict[str, Tensor]()
        arguments = [self.code.placeholder(f"input_{k}") for k in range(count)]
        # For each value, the node that has its entries, and that node's shape.
        self.known = {value: (arguments[int(name)], value.shape) for name, value in graph.inputs.items()}
        self.done: dict[str, Any] = {}
        for node in graph.nodes:
            self._add(node)
        self.code.output(tuple(map(self._operand, graph.outputs)))
        self.function = torch.fx.GraphModule(self.constants, self.code).forward

    def _call(self, operation: Any, arguments: Any, options: Any = None) -> Any:
        if (key := repr((operation, arguments, options))) not in self.done:
            self.done[key] = self.code.call_function(operation, arguments, options)
        return self.done[key]

    def _operand(self, x: Value | Tensor) -> Any:
        if isinstance(x, Value):
            node, shape = self.known[x]
            return node if shape == x.shape else self._call(torch.reshape, (node, tuple(x.shape)))
        if (key := repr((x.shape, x.dtype, x.numpy(force=True).tobytes()))) not in self.done:
            self.constants[name := f"constant_{len(self.constants)}"] = x.resolve_conj().contiguous()
            self.done[key] = self.code.get_attr(name)
        return self.done[key]

    def _add(self, node: Node) -> None:
        if operations.only_reshapes(node):
            self.known[node.outputs[0]] = self.known[node.arguments[0]]
            return
        operation = operations.of(node).on_batches or node.operation
        result = self._call(operation, *mapped((node.arguments, node.options), Value | Tensor, self._operand))
        returns = getattr(getattr(operation, "_schema", None), "returns", ())
        is_many = len(node.outputs) > 1 or any(isinstance(x.type, torch.ListType) for x in returns)
        for k, value in enumerate(node.outputs):
            self.known[value] = self._call(operator.getitem, (result, k)) if is_many else result, value.shape


class Replayed:
    """The function takes and returns tensors. It must not branch on their values."""

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self.function = function
        self._recorded: dict[Any, Callable[..., tuple[Tensor, ...]]] = {}

    def _record(self, batches: Sequence[Tensor]) -> Callable[..., tuple[Tensor, ...]]:
        with tracing(device := batches[0].device, uses_transforms=True):
            pairs = [example((2, *x.shape[1:]), x.is_complex(), device, k).to(x.dtype) for k, x in enumerate(batches)]
            inputs = [x[0].clone() for x in pairs]
            with (recorder := Recorder.again({str(k): x for k, x in enumerate(inputs)})):
                outputs = list(self.function(*inputs))
            replay = torch.vmap(_Program(recorder.graph(outputs), len(inputs)).function)
            # A branch inside one of torch's derivatives, or a fault in a batching rule, would go unnoticed.
            for replayed, direct in zip(replay(*pairs), self.function(*(x[1] for x in pairs)), strict=True):
                size = float(direct.nan_to_num(0.0, 0.0, 0.0).abs().sum())
                if not (replayed[1].isclose(direct, 1e-4, 1e-7 * size) | ~direct.isfinite()).all():
                    raise InputError(
                        "problem: its statement has an operation that torch cannot differentiate in a batch"
                    )
            return replay

    def __call__(self, *batches: Tensor) -> tuple[Tensor, ...]:
        key = tuple((x.shape[1:], x.dtype) for x in batches)
        if key not in self._recorded:
            self._recorded[key] = self._record(batches)
        return self._recorded[key](*batches)
