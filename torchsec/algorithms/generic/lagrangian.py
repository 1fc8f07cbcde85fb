"""Any problem as a smooth loss of free coordinates, by the method of multipliers.

Constraints get the usual quadratic augmentation. The worst of several losses becomes ln Σ λ·exp(ρ·loss) / ρ, whose
weights λ are updated in the same way, so that it is exact in the limit without ρ growing large.
"""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.generic.coordinates import Coordinates
from torchsec.algorithms.generic.probes import WithoutPositiveParts
from torchsec.core.derivatives import value_and_gradient
from torchsec.core.errors import InputError
from torchsec.core.problem import Problem
from torchsec.kernels.plan import FIRST_PENALTY, LEAST_WEIGHT, MOST_PENALTY, PENALTY_GROWTH, SHARPNESS


class Program(NamedTuple):
    """The problem stays whole while instances are repeated or leave, so `rows` says which each row is."""

    problem: Any
    rows: Tensor
    coordinates: Coordinates
    unit: Tensor  # [B], the size of the value
    # Whether the problem states its constraints. Otherwise its projection is part of the loss.
    is_constrained: bool
    # Whether that projection can leave a violation, which is then the one constraint.
    may_violate: bool = False
    # The parts of the solution that go through the projection beside the constraints, which do not hold them.
    unstated: tuple[bool, ...] = ()
    # Whether the value has a positive part, and whether that is left out for now.
    has_positive_part: bool = False
    is_unclipped: bool = False
    # [B]: whether the gradient misses some of what the value does.
    is_misleading: Tensor | None = None

    @property
    def projects(self) -> bool:
        return not self.is_constrained or any(self.unstated)

    def point(self, y: Tensor) -> Any:
        """The solution at which the functions are taken."""
        problem = self.remaining()
        x = self.coordinates.decode(problem, y)
        if not self.projects:
            return x
        projected = problem._project(x)
        if not self.is_constrained:
            return projected
        return problem.solution_type(
            *(a if held else b for a, b, held in zip(projected, x, self.unstated, strict=True))
        )

    def remaining(self) -> Problem:
        return self.problem[self.rows]

    def solution(self, y: Tensor) -> Any:
        problem = self.remaining()
        return problem._project(self.coordinates.decode(problem, y))

    def as_loss(self, value: Tensor) -> Tensor:
        return (value.movedim(0, -1) / (self.unit if self.problem.minimise else -self.unit)).movedim(-1, 0)

    def functions(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The losses [B, G, K], of which each group's worst counts, and the constraints [B, C]."""
        problem, x = self.remaining(), self.point(y)
        with WithoutPositiveParts() if self.is_unclipped else nullcontext():
            terms = problem._worst_case_terms(x)
            terms = problem._value(x)[:, None] if terms is None else checked("_worst_case_terms", terms, y, (2, 3))
        if self.is_constrained:
            constraints = checked("_constraints", problem._constraints(x), y, (2,))
        else:
            constraints = problem._violation(x)[:, None] if self.may_violate else y[:, :0]
        return self.as_loss(terms.reshape(len(y), -1, terms.shape[-1])), constraints


def checked(hook: str, answer: Any, like: Tensor, ranks: tuple[int, ...]) -> Tensor:
    if not isinstance(answer, Tensor) or answer.is_complex() or answer.ndim not in ranks or len(answer) != len(like):
        got = f"{answer.dtype} of shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
        layout = "[B]" if ranks == (1,) else "[B, count]"
        raise InputError(f"{hook}: must return a real tensor {layout}, with B={len(like)} here, but gave {got}")
    return answer


class Multipliers(NamedTuple):
    weights: Tensor  # [B, G, K], adding up to 1 in each group
    constraints: Tensor  # [B, C]
    penalty: Tensor  # [B]

    @classmethod
    def first(cls, losses: Tensor, constraints: Tensor) -> "Multipliers":
        weights = torch.ones_like(losses) / losses.shape[2]
        return cls(weights, torch.zeros_like(constraints), torch.full_like(losses[:, 0, 0], FIRST_PENALTY))

    def flat(self) -> Tensor:
        return torch.cat([self.weights.flatten(1), self.constraints], 1)

    def exponents(self, losses: Tensor) -> Tensor:
        return self.weights.clamp(min=LEAST_WEIGHT).log() + SHARPNESS * self.penalty[:, None, None] * losses

    def updated(self, losses: Tensor, constraints: Tensor) -> "Multipliers":
        raised = (self.constraints + self.penalty[:, None] * constraints).relu()
        return Multipliers(self.exponents(losses).softmax(2), raised, self.penalty)

    def error(self, losses: Tensor, constraints: Tensor) -> Tensor:
        """How far the point is from feasible, and from complementary with these multipliers."""
        gap = (self.weights * (losses.amax(2, keepdim=True) - losses)).sum((1, 2))
        misses = constraints.maximum(-self.constraints * constraints)
        return torch.cat([gap[:, None], misses], 1).amax(1)

    def tightened(self, is_slow: Tensor) -> "Multipliers":
        return self._replace(penalty=(self.penalty * torch.where(is_slow, PENALTY_GROWTH, 1.0)).clamp(max=MOST_PENALTY))


class Lagrangian(NamedTuple):
    program: Program
    multipliers: Multipliers

    def value(self, y: Tensor) -> Tensor:
        (losses, constraints), multipliers = self.program.functions(y), self.multipliers
        if losses.shape[2] == 1:
            worst = losses.sum((1, 2))
        else:
            worst = multipliers.exponents(losses).logsumexp(2).sum(1) / (SHARPNESS * multipliers.penalty)
        raised = (multipliers.constraints + multipliers.penalty[:, None] * constraints).relu()
        return worst + raised.square().sum(1) / (2 * multipliers.penalty)

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.value, y, False)
