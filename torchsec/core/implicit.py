"""The gradient at an optimum, from the equation that holds there. It does not depend on how the optimum was found."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsec.core.linalg import from_real, safe_divide, to_real
from torchsec.core.tree import leaves, tree_map, with_gradient_of, with_leaves

T = TypeVar("T")

_MOST_DIRECTIONS = 128
_TOLERANCE = 1e-9


def attach_gradient(x: Tensor, residual: Tensor, inverse: Callable[[Tensor], Tensor]) -> Tensor:
    """x, with the gradient that the implicit function theorem gives it as a root of r(x, θ) = 0.

    Args:
        x: the root.
        residual: r there, with its graph in θ alone.
        inverse: multiplies by the inverse of r's Jacobian, and returns the part of the product that belongs to x.
    """
    return with_gradient_of(x, -inverse(residual))


def solve_linear(operator: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """Solve A u = b for each row of `right` by generalised conjugate residuals, which needs only products with A."""
    size = right.norm(dim=1, keepdim=True)
    residual, answer = safe_divide(right, size), torch.zeros_like(right)
    directions: list[tuple[Tensor, Tensor]] = []
    probe, open_rows = residual, size > 0
    for _ in range(min(right.shape[1], _MOST_DIRECTIONS)):
        direction, image = probe, operator(probe)
        for old_direction, old_image in directions:
            overlap = (image * old_image).sum(1, keepdim=True)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        length = image.norm(dim=1, keepdim=True)
        # A vanishing image marks a direction along which the fixed point is not isolated: it is left out.
        open_rows = open_rows & (length > _TOLERANCE)
        direction, image = (direction / length).where(open_rows, 0.0), (image / length).where(open_rows, 0.0)
        share = (residual * image).sum(1, keepdim=True)
        answer, residual = answer + share * direction, residual - share * image
        directions.append((direction, image))
        open_rows = open_rows & (residual.norm(dim=1, keepdim=True) > _TOLERANCE)
        if not open_rows.any():
            break
        probe = image
    return answer * size


def _pack(tensors: list[Tensor]) -> Tensor:
    return torch.cat([to_real(tensor.reshape(len(tensor), -1)) for tensor in tensors], 1)


def _unpack(packed: Tensor, like: list[Tensor]) -> list[Tensor]:
    parts = packed.split([tensor[0].numel() * (1 + tensor.is_complex()) for tensor in like], 1)
    return [from_real(part, x.is_complex()).reshape(x.shape) for part, x in zip(parts, like, strict=True)]


class _Adjoint(torch.autograd.Function):
    """Passes x forward. Backward, it hands (I − ∂T/∂xᵀ)⁻¹ g to the graph of T."""

    @staticmethod
    def forward(ctx: Any, point: list[Tensor], *image: Tensor) -> tuple[Tensor, ...]:
        ctx.point, ctx.image = point, image
        return tuple(tensor.detach().clone() for tensor in point)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        linked = [index for index, tensor in enumerate(ctx.image) if tensor.requires_grad]

        def operator(packed: Tensor) -> Tensor:
            cotangents = _unpack(packed, ctx.point)
            products = torch.autograd.grad(
                [ctx.image[index] for index in linked],
                ctx.point,
                [cotangents[index] for index in linked],
                retain_graph=True,
                materialize_grads=True,
            )
            return packed - _pack(list(products))

        return None, *_unpack(solve_linear(operator, _pack(list(grads))), ctx.point)


def attach_fixed_point(step: Callable[[T], T], point: T) -> T:
    """`point` itself, with the gradient that it has as a fixed point of `step`. All its leaves are floating-point."""
    point = tree_map(lambda tensor: tensor.detach().requires_grad_(), point)
    return with_leaves(point, _Adjoint.apply(leaves(point), *leaves(step(point))))


def _sums(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack([x.detach().sum().to(torch.complex128) for x in tensors])


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], answer: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.function, ctx.sums = function, _sums(inputs)
        ctx.save_for_backward(*inputs)
        return tuple(tensor.clone() for tensor in answer)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        # Torch notices no write through NumPy, with which a field may share its memory.
        if not _sums(ctx.saved_tensors).allclose(ctx.sums, 1e-12, 0.0, equal_nan=True):
            raise RuntimeError("a field was changed between the solve and its backward pass; give the problem a copy")
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad[2:], strict=True)
        inputs = [tensor.detach().requires_grad_(wanted) for tensor, wanted in pairs]
        with torch.enable_grad():
            outputs = leaves(ctx.function(*inputs))
            total = sum((x * grad.conj()).real.sum() for x, grad in zip(outputs, grads, strict=True))
        if not (isinstance(total, Tensor) and total.requires_grad):
            return None, None, *(torch.zeros_like(x) if x.requires_grad else None for x in inputs)
        found = iter(torch.autograd.grad(total, [x for x in inputs if x.requires_grad], materialize_grads=True))
        return None, None, *(next(found) if x.requires_grad else None for x in inputs)


def attach_when_needed(answer: T, function: Callable[[Any], T], problem: Any) -> T:
    """`answer`, with the gradient of `function(problem)`, which runs only if a backward pass comes this way."""

    def rebuilt(*tensors: Tensor) -> T:
        remaining = iter(tensors)
        return function(problem.map_fields(lambda *_: next(remaining)))

    plain = [tensor.detach() for tensor in leaves(answer)]
    return with_leaves(answer, _Deferred.apply(rebuilt, plain, *problem.field_tensors().values()))
