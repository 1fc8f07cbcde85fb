"""The one place that talks to cvxpylayers. `tests/convex/test_layer.py` pins the behaviour relied on here."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.core.device import MEMORY_VARIABLE, memory_limit, size_text
from torchsec.core.errors import GradientWarning, TooLargeError, warn
from torchsec.core.first_order import first_order_only
from torchsec.core.hermitian import Coordinates

BACKENDS = ("native", "cvxpylayers")
# CVXPY numbers its objects with a plain counter, and keeps values in them.
CVXPY_LOCK = threading.RLock()
# With many parameters CVXPY would choose its COO back end, which fails on the imaginary part of a real block.
_CANONICALISER = "SCIPY"
_GRADIENT_TOLERANCE = 1e-3


class Program(NamedTuple):
    """A parametrised CVXPY problem in real variables. `variables` may include the dual variables of constraints.

    It is `normalised` if the caller keeps its data and its solution near size 1. Otherwise, or if it asks to be
    `refined`, Newton's method improves the cone solver's answer.
    """

    problem: Any
    parameters: Sequence[Any]
    variables: Sequence[Any]
    normalised: bool = True
    refined: bool = False


def _cone_solver(normalised: bool, refined: bool) -> Any:
    """Our solver behind cvxpylayers' interface. It keeps nothing between calls, so threads can share it."""
    from cvxpylayers.interfaces import SolverInterface

    from torchsec.convex.cone_batch import ConeBatch, Pattern
    from torchsec.convex.cones import Cones

    class ConeSolver(SolverInterface):
        canon_solver, supports_quad_obj = "SCS", True

        def setup(self, context: Any) -> None:
            size = context.q.shape[0] - 1
            self.cones = Cones.of(context.cone_dims)
            self.patterns = (
                Pattern.of(context.reduced_P.problem_data_index, (size, size)),
                Pattern.of(context.reduced_A.problem_data_index, (0, size + 1)),
            )

        def solve_torch_batch(self, quadratic: Tensor | None, cost: Tensor, affine: Tensor, *_: Any) -> Any:
            given = cost[:, :0] if quadratic is None else quadratic, cost, affine
            with np.errstate(all="ignore"):
                batch = ConeBatch(self.patterns, self.cones, *(np.ascontiguousarray(x.detach().numpy()) for x in given))
                x, y = batch.solve(normalised, refined)[:2]
            return torch.from_numpy(x), torch.from_numpy(y), batch

        def derivative_torch_batch(self, in_x: Tensor, in_y: Tensor, batch: ConeBatch) -> Any:
            with np.errstate(all="ignore"):
                *gradients, doubt = batch.gradients(in_x.numpy(force=True), in_y.numpy(force=True))
            if (doubt > _GRADIENT_TOLERANCE).any():
                warn(
                    "a convex step has many solutions or is too degenerate, so its gradient may be wrong; add a "
                    "strictly convex term, or differentiate only what all the solutions share",
                    GradientWarning,
                )
            quadratic, cost, affine = map(torch.from_numpy, gradients)
            return quadratic if quadratic.shape[1] else None, cost, affine

    return ConeSolver()


def _check_size(problem: Any, parameters: Sequence[Any]) -> None:
    """CVXPY compiles in memory that grows with the square of each parameter's size. The factors are measured."""
    sizes, unknowns = [x.size for x in parameters], sum(x.size for x in problem.variables())
    needed = 24 * sum(size**2 for size in sizes) + 64 * sum(sizes) * unknowns
    if needed > (limit := memory_limit(torch.device("cpu"))):
        raise TooLargeError(
            f"solver: compiling its convex step for cvxpylayers needs about {size_text(needed)} of memory, and the "
            f"limit is {size_text(limit)}. Use the default solver or backend='native'; or set {MEMORY_VARIABLE} to the "
            "bytes that it may take"
        )


@lru_cache(maxsize=32)
def _layer(build: Callable[..., Program], *shape: Hashable) -> Any:
    """Layers cannot be copied or saved, so they are cached here and never kept in a module."""
    from cvxpylayers.torch import CvxpyLayer

    with torch.inference_mode(False):
        problem, parameters, variables, *accuracy = build(*shape)
        _check_size(problem, parameters)
        solver = _cone_solver(*accuracy)
        return CvxpyLayer(problem, list(parameters), list(variables), solver=solver, canon_backend=_CANONICALISER)


def solve_program(
    build: Callable[..., Program], shape: tuple[Hashable, ...], *parameters: Tensor
) -> tuple[Tensor, ...]:
    """Solve `build(*shape)` for a batch of real parameters. An instance that fails comes back as NaN."""
    with torch.device("cpu"):
        with CVXPY_LOCK:
            layer = _layer(build, *shape)
        answers = layer(*(first_order_only(parameter.cpu()) for parameter in parameters))
    return tuple(answer.to(parameters[0].device) for answer in answers)


def real_embedding(size: int, is_complex: bool, coordinates: Any) -> Any:
    """The CVXPY expression [[Re X, −Im X], [Im X, Re X]] for Hermitian X with these coordinates; X itself if real."""
    import cvxpy as cp

    like = torch.zeros((), dtype=torch.complex128 if is_complex else torch.float64)
    frame = Coordinates.full(size, like)
    basis = frame.assemble(torch.eye(frame.dimension, dtype=torch.float64))
    if is_complex:
        basis = torch.cat([torch.cat([basis.real, -basis.imag], 2), torch.cat([basis.imag, basis.real], 2)], 1)
    return cp.reshape(basis.flatten(1).T.numpy() @ coordinates, tuple(basis.shape[1:]), order="C")
