"""Running batched torch code as a tape in the evaluation kernel, with eight instances in the lanes.

DCA's own arithmetic is hundreds of small operations, each of which costs torch more than all of them cost a tape.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsec.core.device import is_traced
from torchsec.core.errors import TooLargeError
from torchsec.core.transforms import in_transform
from torchsec.core.tree import leaves, needs_gradient, with_leaves
from torchsec.kernels.batch import WIDTH, can_compile
from torchsec.kernels.tape import Inputs
from torchsec.modelling import operations
from torchsec.modelling.caching import cached
from torchsec.modelling.evaluation import lowered, packed
from torchsec.modelling.graph import Graph
from torchsec.modelling.instance import example, tracing
from torchsec.modelling.lowering import Unsupported
from torchsec.modelling.recording import Recorder
from torchsec.modelling.rewriting import with_primitives
from torchsec.modelling.surrogate.in_numbers import InNumbers, as_number

P = ParamSpec("P")
T = TypeVar("T")

# With more arithmetic than this, a tape's slots would be far too many for the cache.
_MOST_WORK = 5e5
_NO_INPUTS = Inputs(*(np.zeros((1, 0), kind) for kind in (np.int64, float, np.int64, float)))
_STATE = threading.local()


def is_recording() -> bool:
    """Whether a batch of one instance is being recorded for a tape."""
    return getattr(_STATE, "is_recording", False)


def _work(graph: Graph) -> int:
    nodes = (x for x in graph.nodes if not operations.of(x).moves)
    return sum(
        x.outputs[0].shape.numel() * (x.arguments[0].shape[-1] if operations.of(x).multiplies == "matrices" else 1)
        for x in nodes
    )


def _rows(tensors: Sequence[Tensor]) -> np.ndarray:
    """All their real numbers, [B, ·]."""
    return packed([as_number(x).numpy(force=True) for x in tensors], tensors[0].shape[0])


def _tensors(rows: np.ndarray, likes: Sequence[np.ndarray]) -> list[Tensor]:
    """And back, with the shapes and types of these batches of one instance."""
    found, first = [], 0
    for like in likes:
        own = rows[:, first : (first := first + like.size * (1 + (like.dtype.kind == "c")))]
        own = own.astype(bool) if like.dtype == bool else own.copy().view(like.dtype)
        found.append(torch.from_numpy(own.reshape(len(rows), *like.shape[1:])))
    return found


def _in_groups(rows: np.ndarray) -> np.ndarray:
    """[groups, lanes, ·], so that threads can share a large batch."""
    groups = min(torch.get_num_threads(), -(-len(rows) // (4 * WIDTH)))
    return rows[None] if groups == 1 else np.resize(rows, (groups, -(-len(rows) // groups), rows.shape[1]))


class _Tape:
    def __init__(self, graph: Graph, inputs: Sequence[Tensor], result: Any) -> None:
        examples = {str(k): as_number(x) for k, x in enumerate(inputs)}
        graph = with_primitives(graph, examples, examples, InNumbers)
        if not graph.inputs:
            raise Unsupported
        self.lowered, self.result = lowered(graph, list(graph.inputs), {}), result
        self.used = [int(name) for name in graph.inputs]
        self.inputs = [inputs[k].numpy(force=True) for k in self.used]
        self.outputs = [x.numpy(force=True) for x in leaves(result)]

    def forward(self, used: Sequence[Tensor]) -> list[Tensor]:
        points = _rows(used)
        found = self.lowered.read(_NO_INPUTS, _in_groups(points)).outputs
        return _tensors(found.reshape(-1, found.shape[2])[: len(points)], self.outputs)

    def backward(self, used: Sequence[Tensor], slopes: Sequence[Tensor]) -> list[Tensor]:
        points, weights = _rows(used), (np.zeros((1, 0)), _in_groups(_rows(slopes)))
        found = self.lowered.read(_NO_INPUTS, _in_groups(points), weights).gradient
        return _tensors(found.reshape(-1, found.shape[2])[: len(points)], self.inputs)

    def __call__(self, tensors: Sequence[Tensor]) -> Any:
        used = tuple(tensors[k] for k in self.used)
        found = _WithGradient.apply(self, *used) if needs_gradient(used) else self.forward(used)
        return with_leaves(self.result, found)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tape: _Tape, *used: Tensor) -> tuple[Tensor, ...]:
        context.tape = tape
        context.save_for_backward(*used)
        return tuple(tape.forward(used))

    @staticmethod
    @once_differentiable
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        found = zip(context.tape.backward(context.saved_tensors, slopes), context.needs_input_grad[1:], strict=True)
        return None, *(x if is_needed else None for x, is_needed in found)


def _examples(tensors: Sequence[Tensor], seed: int) -> list[Tensor]:
    drawn = (example((1, *x.shape[1:]), x.is_complex(), x.device, seed + k) for k, x in enumerate(tensors))
    return [x > 0.5 if like.dtype == torch.bool else x.clone() for x, like in zip(drawn, tensors, strict=True)]


def _layout(tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return tree.shape[1:], tree.dtype
    return tuple(map(_layout, tree)) if isinstance(tree, tuple) else tree


@contextmanager
def _recording() -> Iterator[None]:
    _STATE.is_recording = True
    try:
        yield
    finally:
        _STATE.is_recording = False


def _agree(found: Tensor, wanted: Tensor) -> bool:
    size = float(wanted.nan_to_num(0.0, 0.0, 0.0).abs().sum())
    return bool(found.isclose(wanted, 1e-6, 1e-9 * size, equal_nan=True).all())


@cached(lambda function, arguments: (arguments[0].form, function, _layout(arguments)))
def _tape_of(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Tape | None:
    """None if the function is too large, or has an operation that the tape lacks or computes otherwise."""
    if any(x.dtype not in (torch.float64, torch.complex128, torch.bool) for x in leaves(arguments)):
        return None
    with tracing(torch.device("cpu"), uses_transforms=True), _recording():
        inputs, others = (_examples(leaves(arguments), seed) for seed in (0, 100))
        with torch.enable_grad(), (recorder := Recorder.again({str(k): x for k, x in enumerate(inputs)})):
            result = function(*with_leaves(arguments, inputs))
        if _work(graph := recorder.graph(leaves(result))) > _MOST_WORK:
            return None
        try:
            found = leaves((tape := _Tape(graph, inputs, result))(others))
        except (Unsupported, TooLargeError):
            return None
        wanted = leaves(function(*with_leaves(arguments, others)))
        return tape if all(map(_agree, map(as_number, found), map(as_number, wanted))) else None


def taped(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of batches whose first argument has a `form`. Where no tape can run, it runs as it is.

    Its arguments and its result are trees of tensors. It must not branch on numbers, detach, or mix the instances.
    """

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        tensors = leaves(arguments)
        is_plain = not (options or is_traced() or in_transform() or is_recording())
        can_run = is_plain and tensors[0].is_cpu and tensors[0].shape[0] and can_compile()
        return tape(tensors) if can_run and (tape := _tape_of(function, arguments)) else function(*arguments, **options)

    return run
