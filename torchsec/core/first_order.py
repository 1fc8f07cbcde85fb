"""Making it an error to ask for a derivative that would come out wrong: a second one, or one in forward mode."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

_SECOND_ORDER = (
    "torchsec gives first derivatives only, so a gradient cannot be differentiated again; "
    "take finite differences of the gradient"
)
_FORWARD_MODE = "torchsec has no forward-mode derivatives; use backward(), torch.autograd.grad or torch.func.grad"


class ReverseMode(torch.autograd.Function):
    """A function that refuses tangents."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError(_FORWARD_MODE)


class Final(ReverseMode):
    """A function that cannot be differentiated at all, since it gives a gradient."""

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> NoReturn:
        raise NotImplementedError(_SECOND_ORDER)


class _Gradient(Final):
    """It takes the point as well. Otherwise autograd would skip it on the way to that point, and raise nothing."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, point: Tensor) -> Tensor:
        return gradient.clone()


class _Identity(ReverseMode):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _Gradient.apply(grad, *ctx.saved_tensors) if torch.is_grad_enabled() else grad


class _Refusal(ReverseMode):
    @staticmethod
    def forward(tensor: Tensor, source: Tensor, message: str) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.message = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise NotImplementedError(ctx.message)


def without_gradient(tensor: Tensor, source: Tensor, message: str) -> Tensor:
    """For a tensor that depends on what `source` depends on. Merely detaching it would make its gradient zero."""
    return _Refusal.apply(tensor.detach(), source, message) if source.requires_grad else tensor.detach()


def first_order_only(tensor: Tensor) -> Tensor:
    """The tensor, through which only first derivatives in reverse mode can pass."""
    if forward_ad.unpack_dual(tensor).tangent is not None:
        raise NotImplementedError(_FORWARD_MODE)
    return _Identity.apply(tensor) if tensor.requires_grad and torch.is_grad_enabled() else tensor
