"""The one place that talks to cvxpylayers. `tests/convex/test_layer.py` pins the behaviour relied on here."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import safe_divide
from torchsec.core.tree import all_finite, needs_gradient, put, rows_of, spread, take

BACKENDS = ("native", "cvxpylayers")

# Clarabel through diffcp gives wrong gradients for semidefinite cones, and SCS's own tolerance is far too loose.
_SOLVER_ARGS = {"solve_method": "SCS", "eps": 1e-10, "max_iters": 50_000, "raise_on_error": False}
# The default iterative backward pass can be several per cent off. This option is an error where no gradient is needed.
_BACKWARD_ARGS = {"mode": "dense"}


class Program(NamedTuple):
    """A parametrised CVXPY problem in real variables."""

    problem: Any
    parameters: Sequence[Any]
    variables: Sequence[Any]


@lru_cache(maxsize=32)
def _layer(build: Callable[..., Program], *shape: Hashable) -> tuple[Any, Program]:
    """Layers cannot be copied or saved, so they are cached here and never kept in a module."""
    from cvxpylayers.torch import CvxpyLayer

    with torch.inference_mode(False):
        program = build(*shape)
        layer = CvxpyLayer(program.problem, list(program.parameters), list(program.variables), solver="DIFFCP")
    return layer, program


class _Backward(torch.autograd.Function):
    """The identity, whose backward pass hands all the gradients together to `change`."""

    @staticmethod
    def forward(ctx: Any, change: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.change = change
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.change(grads)


def _call(layer: Any, parameters: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """diffcp takes a small upstream gradient for zero, so each instance's goes through at size 1."""
    if not needs_gradient(parameters):
        return tuple(layer(*parameters, solver_args=_SOLVER_ARGS))
    sizes: list[Tensor] = []

    def normalise(grads: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        sizes[:] = [torch.cat([grad.reshape(len(grad), -1) for grad in grads], 1).abs().amax(1)]
        return tuple(safe_divide(grad, spread(sizes[0], grad)) for grad in grads)

    def restore(grads: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(grad * spread(sizes[0], grad) for grad in grads)

    answers = layer(*_Backward.apply(restore, *parameters), solver_args=_SOLVER_ARGS | _BACKWARD_ARGS)
    return _Backward.apply(normalise, *answers)


def solve_program(
    build: Callable[..., Program], shape: tuple[Hashable, ...], *parameters: Tensor
) -> tuple[Tensor, ...]:
    """Solve `build(*shape)` for a batch of real parameters. An instance that fails comes back as NaN."""
    finite, device = all_finite(parameters), parameters[0].device
    with torch.device("cpu"):
        layer, program = _layer(build, *shape)
        rows = rows_of(finite).cpu()
        on_cpu = take(tuple(parameter.cpu() for parameter in parameters), rows)
        failed = tuple(torch.full((len(finite), *v.shape), torch.nan, dtype=torch.float64) for v in program.variables)
        answers = put(failed, rows, _call(layer, on_cpu)) if len(rows) else failed
    return tuple(answer.to(device) for answer in answers)


def real_embedding(size: int, is_complex: bool, coordinates: Any) -> Any:
    """The CVXPY expression [[Re X, −Im X], [Im X, Re X]] for Hermitian X with these coordinates; X itself if real."""
    import cvxpy as cp

    like = torch.zeros((), dtype=torch.complex128 if is_complex else torch.float64)
    frame = Coordinates.full(size, like)
    basis = frame.assemble(torch.eye(frame.dimension, dtype=torch.float64))
    if is_complex:
        basis = torch.cat([torch.cat([basis.real, -basis.imag], 2), torch.cat([basis.imag, basis.real], 2)], 1)
    return cp.reshape(basis.flatten(1).T.numpy() @ coordinates, tuple(basis.shape[1:]), order="C")
