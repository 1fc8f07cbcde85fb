"""A point's tangent, with the loss and the constraints in measures on which Newton's method converges from afar."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.rows import Rows, Tangent, row_scales, rows_of_tangent

# Below this share of a floor, or the share that is reached if that is less, the floor's logarithm turns linear.
_KNEE = 0.03


class Measures(NamedTuple):
    """A positive floor counts in logarithms, and a ceiling that is passed counts in roots."""

    tangent: Tangent
    scales: Tensor  # [B, m]
    knees: Tensor  # [B, functions], zero where there is no positive floor

    @classmethod
    def at(cls, data: Instances, y: Tensor) -> "Measures":
        tangent = data.tangent(y)
        scales = row_scales(data.form, tangent).maximum(data.least_scales)
        is_ratio = data.form.is_floor & (pad(tangent.limits, (1, 0)) > 0)
        reached = 1 - (tangent.rows / scales)[:, : is_ratio.shape[1]]
        return cls(tangent, scales, reached.clamp(max=_KNEE).where(reached > 1e-9, _KNEE) * is_ratio)

    def of(self, functions: Tensor) -> tuple[Tensor, Tensor]:
        """For functions [B, S, count]: their measures, and the slopes of those."""
        knees, units = self.knees[:, None], self.scales[:, None, : functions.shape[2]]
        shares = functions / units
        reached = (1 - shares).where(1 - shares >= knees, knees).where(knees > 0, 1.0)
        root = (1 + pad(shares[..., 1:].relu(), (1, 0))).sqrt()
        measures = (1 - (1 - shares) / reached - reached.log()).where(knees > 0, 2 * shares / (1 + root))
        return measures, 1 / (reached.where(knees > 0, root) * units)

    def now(self) -> tuple[Tensor, Tensor]:
        measures, slopes = self.of(self.tangent.rows[:, None, : self.knees.shape[1]])
        return measures[:, 0], slopes[:, 0]

    def rows(self, data: Instances, followed: list[Tensor], has_loss: bool = True) -> Rows:
        measures, slopes = self.now()
        rows = rows_of_tangent(data.form, self.tangent, slopes if has_loss else pad(slopes[:, 1:], (1, 0)), followed)
        constants = pad(measures[:, 1:], (1, 0)), rows.constant[:, measures.shape[1] :]
        return rows._replace(constant=torch.cat(constants, 1))
