"""Derivatives by autograd for functions that treat the instances of a batch independently."""

from collections.abc import Callable

import torch
from torch import Tensor


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor, differentiable: bool) -> tuple[Tensor, Tensor]:
    """f(x) and the gradient of its sum, which keep their own graph only if `differentiable`."""
    with torch.enable_grad():
        point = x.view_as(x) if differentiable and x.requires_grad else x.detach().requires_grad_()
        value = function(point)
        if not value.requires_grad:
            return value, torch.zeros_like(x)
        (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=differentiable, materialize_grads=True)
    return (value if differentiable else value.detach()), gradient


def hessian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The Hessian [B, n, n] of a function from real [B, n] to [B]. It carries no gradient."""
    with torch.enable_grad():
        point = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(function(point).sum(), point, create_graph=True)
        columns = gradient.unbind(1)
        rows = [
            torch.autograd.grad(part.sum(), point, retain_graph=True, materialize_grads=True)[0] for part in columns
        ]
    return torch.stack(rows, 1)
