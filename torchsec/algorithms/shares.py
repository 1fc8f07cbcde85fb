"""The best way to split one power in two, where the value is a sum of positive parts of worst cases."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.core.implicit import attach_gradient
from torchsec.core.linalg import safe_divide
from torchsec.core.search import bracketed_root
from torchsec.core.tree import detach, needs_gradient

# Maps shares [B, S] to smooth terms [B, S, G, K]. The value is Σ over G of the positive part of the least of K.
Terms = Callable[[Any, Tensor], Tensor]

# The search runs in the share's logit. The last point is a share of exactly 1.
_GRID = (*range(-12, 17), 40)
_DIFFERENCE = 1e-3
# The worst case is smoothed this little, so that an optimum at a crossing of two terms is a root with a gradient.
_TEMPERATURE = 1e-8


def _value(terms: Tensor) -> Tensor:
    least = terms.amin(-1)
    return least.relu().sum(-1) + least.amax(-1).clamp(max=0)


def _derivatives(terms: Terms, data: Any, logit: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed value's slope and curvature."""
    behind, here, ahead = terms(data, (logit[:, None] + logit.new_tensor([-1, 0, 1]) * _DIFFERENCE).sigmoid()).unbind(1)
    slopes, curvatures = (ahead - behind) / (2 * _DIFFERENCE), (ahead - 2 * here + behind) / _DIFFERENCE**2
    weights = (-here / _TEMPERATURE).softmax(2) * (here.amin(2, keepdim=True) > 0)
    slope = (weights * slopes).sum(2, keepdim=True)
    return slope.sum((1, 2)), (weights * (curvatures - (slopes - slope).square() / _TEMPERATURE)).sum((1, 2)).detach()


def best_share(terms: Terms, data: Any, like: Tensor) -> Tensor:
    """The share [B] with the best value, and that optimum's gradient. `like` is any real tensor [B]."""
    with torch.no_grad():
        fixed, grid = detach(data), like.new_tensor(_GRID).expand(len(like), -1)
        values = _value(terms(fixed, grid.sigmoid())).nan_to_num(-torch.inf)
        # Of shares that are all but equal, the largest is taken.
        near = values >= values.amax(1, keepdim=True) - 1e-13
        centre, reached = grid.where(near, -torch.inf).amax(1), values.amax(1)
        root = bracketed_root(lambda part, at: -_derivatives(terms, part, at)[0], fixed, centre - 1, centre + 1, 1e-13)
        is_root = (_value(terms(fixed, root.sigmoid()[:, None]))[:, 0] >= reached - 1e-7) & (centre < _GRID[-2])
        logit = root.where(is_root, centre)
    if needs_gradient(data):
        slope, curvature = _derivatives(terms, data, logit)
        logit = attach_gradient(logit, slope, lambda miss: safe_divide(miss, curvature * is_root))
    return logit.sigmoid()
