"""The weights of the Lagrangian that `BeamNetwork` descends: on the sides of kinks, on constraints and on budgets.

Every tensor has the batch axis last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.core.linalg import TINY
from torchsec.modelling import operations
from torchsec.modelling.surrogate.rows import MASKED
from torchsec.modelling.surrogate.streams import Streams

# A side's weight falls by e to this power where it lags by the sides' mean size. Those of a maximum add up over steps.
_KINK_SHARPNESS, _CLIP_SHARPNESSES = 0.7, (0.3, 3.3)
# A positive part leans to its argument by this logit, so that no user is given up early.
_CLIP_BIAS = 2.0
# The logarithm of a multiplier moves by about its constraint's relative violation, within this range.
_LOG_MULTIPLIERS = (-12.0, 8.0)
_LEAST_LOG_SHARE = -8.0


class KinkControls(NamedTuple):
    """Each is [B], and zero for the plain iteration."""

    sharpness: Tensor
    memory: Tensor
    clip_sharpness: Tensor
    clip_bias: Tensor
    budget_rate: Tensor


class ConstraintControls(NamedTuple):
    """Each is [C, B]."""

    rate: Tensor
    change: Tensor


def signed_log(x: Tensor) -> Tensor:
    """About asinh, which torch does not vectorise."""
    size = x.abs() + 1e-9
    return x * ((2 * size).log1p() / size)


class Multipliers:
    """
    Attributes:
        logarithms: of the multipliers [C, B] of all constraints but budgets, relative to the loss and the limit.
        violations: of those, relative to their limits, at this step and the one before.
    """

    def __init__(self, streams: Streams, least_units: Tensor, loads: Tensor) -> None:
        self.streams, self._least_units = streams, least_units + TINY
        self.logarithms = self.violations = self.last_violations = torch.zeros_like(least_units)
        self._logits, self._log_shares = list[Tensor](), torch.zeros_like(loads)

    def measure(self, functions: Tensor, limits: Tensor) -> None:
        self._units = limits.index_select(0, self.streams.soft).abs().maximum(self._least_units)
        self.violations, self.last_violations = (
            functions.index_select(0, self.streams.soft) / self._units,
            self.violations,
        )

    def on_sides(self, kinks: Sequence[Tensor], controls: KinkControls, progress: float) -> list[Tensor]:
        """For the sides [..., sides, B] of each kink. `progress` runs from 0 at the first step to 1 at the last."""
        logits, (first, last) = [], _CLIP_SHARPNESSES
        for number, (node, sides) in enumerate(zip(self.streams.kinks, kinks, strict=True)):
            sizes = sides.abs()
            gaps = (sides - sides.amax(-2, keepdim=True)) / (
                sizes.where(sizes < MASKED, 0.0).flatten(0, -2).mean(0) + TINY
            )
            gaps = gaps.clamp(min=-100)
            if operations.of(node).is_clip:
                bias = pad(_CLIP_BIAS + controls.clip_bias[None], (0, 0, 0, 1))
                logits.append(bias.addcmul(gaps, controls.clip_sharpness.exp() * (first + progress * (last - first))))
            else:
                own = gaps * (_KINK_SHARPNESS * controls.sharpness.exp())
                logits.append(
                    own.addcmul(self._logits[number], (controls.memory + 1).sigmoid()) if self._logits else own
                )
        self._logits = logits
        return [x.softmax(-2) for x in logits]

    def on_constraints(self, loss_size: Tensor, controls: ConstraintControls, is_first: bool) -> Tensor:
        """[C, B], in the units of the loss over those of each constraint."""
        ascent = signed_log(5 * self.violations) / 5 * (controls.rate / 2).exp() + controls.change / 4
        self.logarithms = (self.logarithms + (controls.change if is_first else ascent)).clamp(*_LOG_MULTIPLIERS)
        return self.logarithms.exp() * loss_size / (self._units * len(self._units) ** 0.5)

    def on_budgets(self, loads: Tensor, limits: Tensor, controls: KinkControls) -> Tensor:
        """Their shares of one price. A budget's share grows while the streams ask for more than it allows."""
        if len(loads) > 1:
            moved = self._log_shares.addcmul((loads + 1e-6).log(), controls.budget_rate.exp() / 2)
            self._log_shares = moved.log_softmax(0).clamp(min=_LEAST_LOG_SHARE)
        return self._log_shares.exp() / (limits.index_select(0, self.streams.budgets) + TINY)
