"""Gradients of an optimum: of its value by the envelope theorem, and of its solution from the KKT conditions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core import implicit
from torchsec.core.device import require_memory
from torchsec.core.errors import GradientWarning, warn
from torchsec.core.implicit import attach_when_needed
from torchsec.core.linalg import hermitian_part, identity, matvec, safe_divide
from torchsec.core.spectral import eigh
from torchsec.core.status import Status
from torchsec.core.tree import leaves, needs_gradient, repeat, select, tree_map, with_gradient_of
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.statement import Traced

# Balances rounding against the third derivative, for coordinates of size 1.
_DIFFERENCE = 1e-6
# Below this share of the objective's size, a curvature belongs to a direction in which nothing changes.
_FLAT = 1e-5


class _Conditions(NamedTuple):
    formulation: Formulation
    traced: Traced
    optimum: Optimum
    # The kinks' arguments there, [B, kinks].
    arguments: Tensor
    units: tuple[Tensor, ...]

    def functions(self, problem: Any, y: Tensor, copies: int = 1) -> tuple[Tensor, Tensor]:
        """The Lagrangian in the value's units, and the functions that are zero at the optimum and near it."""
        multipliers, *by_kink = repeat((self.optimum.multipliers, self.optimum.weights, self.arguments), copies)
        objective, used, limit, ties = self.formulation.run(
            self.traced,
            problem,
            y,
            lambda kink, *own: kink.near_optimum(*own),
            *by_kink,
            units=repeat(self.units, copies),
        )
        entries = self.formulation.constraints
        is_active = (multipliers > 0) | torch.as_tensor(entries.is_equality, device=y.device)
        excess = entries.excess(used, limit).where(is_active, 0.0)
        return objective + (1 if problem.minimise else -1) * (multipliers * excess).sum(1), torch.cat([excess, ties], 1)

    def solution(self, problem: Any) -> Any:
        optimum, formulation = self.optimum, self.formulation
        y, scale, size = optimum.coordinates, formulation.by_coordinate(optimum.scales), optimum.coordinates.shape[1]
        work = f"gradient: that of {len(y):,} solutions with {size:,} unknowns"
        require_memory(len(y) * size * (64 * size + problem.value_bytes()), work, "Use a smaller batch", y.device)
        unit = optimum.value.abs().clamp(min=1e-300).where(optimum.value != 0, 1.0)[:, None]

        def conditions(given: Any, point: Tensor, copies: int) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                point = point.clone().requires_grad_()
                lagrangian, zeros = self.functions(given, point, copies)
                (gradient,) = torch.autograd.grad(
                    lagrangian.sum(), point, create_graph=copies == 1 and given is problem
                )
            return gradient.nan_to_num(0.0, 0.0, 0.0) * (scale / unit).repeat_interleave(copies, 0), zeros

        with torch.no_grad():
            many = problem.map_fields(lambda _, x: x.detach().repeat_interleave(size, 0))
            moves = _DIFFERENCE * identity(y) * scale[:, None]
            ahead, behind = (conditions(many, (y[:, None] + sign * moves).flatten(0, 1), size) for sign in (1, -1))
            hessian, normals = (
                (a - b).unflatten(0, y.shape) / (2 * _DIFFERENCE) for a, b in zip(ahead, behind, strict=True)
            )
            is_kept = normals.any(1).any(0)
            lengths = normals[..., is_kept].norm(dim=1)
            normals = safe_divide(normals[..., is_kept], lengths[:, None])
            bottom = torch.nn.functional.pad(normals.mT, (0, normals.shape[2]))
            values, vectors = eigh(hermitian_part(torch.cat([torch.cat([hessian, normals], 2), bottom], 1)))
            inverse = (vectors[:, :size] * (values / (values.square() + _FLAT**2))[:, None]) @ vectors.mT
        gradient, zeros = conditions(problem, y, 1)
        residual = torch.cat([gradient, safe_divide(zeros[:, is_kept], lengths)], 1)
        return formulation.decode(problem, implicit.attach_gradient(y, residual, lambda x: scale * matvec(inverse, x)))


def with_gradients(
    formulation: Formulation, traced: Traced, problem: Any, optimum: Optimum, solution: Any
) -> tuple[Tensor, Any]:
    """The value and the solution. Neither costs anything before a backward pass, unless a captured tensor needs it."""
    is_solved = (optimum.status <= Status.STALLED) & optimum.value.isfinite()
    # The backward pass comes later, when a tensor from outside may have changed.
    traced = traced._replace(captured={name: x.clone() for name, x in traced.captured.items()})
    # An instance without an answer has no gradient, and must not spoil the others'.
    finite, arguments = (
        tree_map(lambda x: x if x is optimum.weights else x.nan_to_num(0, 0, 0), optimum),
        optimum.weights,
    )
    with torch.no_grad():
        if formulation.has_top_sums():
            arguments = formulation.run(traced, problem, finite.coordinates, lambda x: (x.exact, x.z))[3]
        conditions = _Conditions(
            formulation,
            traced,
            finite,
            arguments,
            formulation.units_at(traced, problem, finite.coordinates, len(formulation.units)),
        )

    def value(given: Any) -> Tensor:
        return conditions.functions(given, conditions.optimum.coordinates)[0].where(is_solved, 0.0)

    def moving(given: Any) -> Any:
        return select(is_solved, conditions.solution(given), solution)

    if needs_gradient(tuple(traced.captured.values())):
        answer = with_gradient_of(optimum.value, value(problem)), tree_map(with_gradient_of, solution, moving(problem))
    else:
        answer = attach_when_needed(optimum.value, value, problem), attach_when_needed(solution, moving, problem)
    is_doubtful = (optimum.status == Status.MAX_STEPS) | (optimum.status == Status.STALLED)

    def warn_of_doubt(gradient: Tensor) -> None:
        """An instance whose answer a later search has replaced gets a gradient of zero."""
        if count := int(gradient.reshape(len(gradient), -1).any(1)[is_doubtful].sum()):
            message = f"{count} of {len(is_solved)} instances did not converge, so their gradients are not an optimum's"
            warn(message, GradientWarning)

    for tensor in filter(lambda x: x.requires_grad, leaves(answer) if is_doubtful.any() else ()):
        tensor.register_hook(warn_of_doubt)
    return answer
