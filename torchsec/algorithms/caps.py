"""Maximise g(cap) − cap over a cap on the eavesdroppers' rate, where g never falls and each value of it is costly."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsec.core.linalg import safe_sqrt
from torchsec.core.tree import select


def search_caps(
    solve: Callable[[Tensor], tuple[Tensor, Tensor]], ceiling: Tensor, points: int
) -> tuple[Tensor, Tensor]:
    """The best solution found, and a proven bound on the maximum.

    Over an interval of caps the objective is at most g(upper end) − lower end. Each point halves the interval where
    that is largest.

    Args:
        solve: maps caps [B] to their solutions, and to proven bounds on g there.
        ceiling: a bound [B] on g at any cap.
        points: how many caps to try.
    """
    lows, highs, rates = torch.zeros_like(ceiling)[:, None], ceiling[:, None], ceiling[:, None]
    best = None
    for _ in range(points):
        chosen = (rates - lows).argmax(1, keepdim=True)
        low, high = lows.gather(1, chosen), highs.gather(1, chosen)
        # The best cap is often tiny, so intervals are halved in its square root.
        cap = ((safe_sqrt(low) + safe_sqrt(high)) / 2).square()
        solution, rate = solve(cap[:, 0])
        rate = rate[:, None].fmin(rates.gather(1, chosen))
        lows, highs = torch.cat([lows.scatter(1, chosen, cap), low], 1), torch.cat([highs, cap], 1)
        rates, found = torch.cat([rates, rate], 1), ((rate - cap)[:, 0], solution)
        best = found if best is None else select(found[0] > best[0], found, best)
    assert best is not None
    return best[1], (rates - lows).amax(1).relu()
