"""Running a solver under `torch.compile` and `torch.func`, which cannot trace its searches."""

import copy
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchsec.core.first_order import Final, ReverseMode
from torchsec.core.tree import leaves, with_leaves

F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", bound=nn.Module)


def uncompiled(function: F) -> F:
    """Like `torch.compiler.disable`, but without the seconds that it takes to import the compiler."""
    disabled: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*arguments, **options)

    return call  # type: ignore[return-value]


def in_transform() -> bool:
    """Whether this runs within `torch.func.grad` or one of its kind."""
    return torch._C._are_functorch_transforms_active()


def outside_transforms() -> AbstractContextManager[None]:
    """For constants that go to NumPy or into a cache. Within `torch.func`, even a new tensor has no storage."""
    return torch._C._DisableFuncTorch()


def with_state(module: M, change: Callable[[Tensor], Tensor], keep: Callable[[nn.Module], bool] | None = None) -> M:
    """A copy of a module with changed parameters and buffers. Other threads can go on using the module itself."""
    if keep is not None and keep(module):
        return module
    changed = copy.copy(module)
    for kind in ("_parameters", "_buffers"):
        vars(changed)[kind] = {name: x if x is None else change(x) for name, x in getattr(module, kind).items()}
    changed._modules = {name: x if x is None else with_state(x, change, keep) for name, x in module._modules.items()}
    return changed


class _Graph:
    """What an opaque call leaves for its backward pass."""

    def __init__(self, function: Callable[[Iterator[Tensor]], Any], wanted: list[bool]) -> None:
        self.function, self.wanted = function, wanted
        self.inputs: list[Tensor] = []
        self.answer: Any = None


class _Opaque(ReverseMode):
    @staticmethod
    def forward(graph: _Graph, *tensors: Tensor) -> tuple[Tensor, ...]:
        graph.inputs = [x.detach().requires_grad_(wanted) for x, wanted in zip(tensors, graph.wanted, strict=True)]
        with torch.enable_grad():
            graph.answer = graph.function(iter(graph.inputs))
        return tuple(x.detach().clone() for x in leaves(graph.answer))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.graph = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        pairs = zip(output, leaves(ctx.graph.answer), strict=True)
        ctx.mark_non_differentiable(*(x for x, inner in pairs if not inner.requires_grad))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        found = iter(_Pullback.apply(ctx.graph, *grads, *ctx.saved_tensors))
        return None, *(next(found) if wanted else None for wanted in ctx.graph.wanted)

    @staticmethod
    def vmap(*_: Any) -> None:
        raise NotImplementedError("a solver cannot be mapped with vmap; give the problem a batch axis instead")


class _Pullback(Final):
    @staticmethod
    def forward(graph: _Graph, *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs, grads = zip(
            *(x for x in zip(leaves(graph.answer), tensors, strict=False) if x[0].requires_grad), strict=True
        )
        inputs = [x for x in graph.inputs if x.requires_grad]
        return torch.autograd.grad(outputs, inputs, grads, retain_graph=True, materialize_grads=True)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[tuple[Tensor, ...], int]:
        """For `jacrev`: one backward pass for each row."""
        rows = [
            _Pullback.apply(
                *(x if axis is None else x.select(axis, row) for x, axis in zip(arguments, axes, strict=True))
            )
            for row in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), 0


def opaque(function: Callable[[Iterator[Tensor]], Any], tensors: Sequence[Tensor]) -> Any:
    """`function` of plain copies of the tensors, which `torch.func` sees as one step with a gradient."""
    graph = _Graph(function, [torch.is_grad_enabled() and _is_tracked(x) for x in tensors])
    outputs = _Opaque.apply(graph, *tensors)
    return with_leaves(graph.answer, outputs)


def _is_tracked(tensor: Tensor) -> bool:
    """Whether any of the nested transforms, or autograd around them, wants its gradient."""
    functorch = torch._C._functorch
    return tensor.requires_grad or (
        functorch.is_functorch_wrapped_tensor(tensor) and _is_tracked(functorch.get_unwrapped(tensor))
    )
