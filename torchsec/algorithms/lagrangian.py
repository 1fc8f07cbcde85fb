"""The augmented Lagrangian of a sum of worst cases under constraints.

Constraints get the usual quadratic augmentation. The worst of several losses becomes ln Σ λ·exp(ρ·loss) / ρ, whose
weights λ are updated in the same way, so that it is exact in the limit without ρ growing large.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.core.derivatives import value_and_gradient
from torchsec.kernels.plan import LEAST_WEIGHT, MOST_PENALTY, PENALTY_GROWTH, SHARPNESS


class Multipliers(NamedTuple):
    weights: Tensor  # [B, G, K], adding up to 1 in each group
    constraints: Tensor  # [B, C]
    penalty: Tensor  # [B]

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
    """`data.functions(y)` gives losses [B, G, K], of which each group's worst counts, and constraints [B, C]."""

    data: Any
    multipliers: Multipliers

    @classmethod
    def first(cls, data: Any, y: Tensor, penalty: float) -> "Lagrangian":
        losses, constraints = data.functions(y)
        weights = torch.ones_like(losses) / losses.shape[2]
        return cls(data, Multipliers(weights, torch.zeros_like(constraints), torch.full_like(y[:, 0], penalty)))

    def value(self, y: Tensor) -> Tensor:
        (losses, constraints), multipliers = self.data.functions(y), self.multipliers
        if losses.shape[2] == 1:
            worst = losses.sum((1, 2))
        else:
            worst = multipliers.exponents(losses).logsumexp(2).sum(1) / (SHARPNESS * multipliers.penalty)
        raised = (multipliers.constraints + multipliers.penalty[:, None] * constraints).relu()
        return worst + raised.square().sum(1) / (2 * multipliers.penalty)

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.value, y, False)
