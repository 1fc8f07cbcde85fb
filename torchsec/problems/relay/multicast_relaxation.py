"""The two-dimensional search of the multicast relaxation (Tran, section 2.4.1.2)."""

import torch
from torch import Tensor

from torchsec.convex.semidefinite import Semidefinite, solve_semidefinite
from torchsec.core.linalg import inner
from torchsec.core.tree import best_rows, repeat, select
from torchsec.problems.relay.base import RelayProblem
from torchsec.problems.relay.multicast import MulticastRelay
from torchsec.problems.relay.network import Network
from torchsec.problems.relay.relaxation import Relaxation, bordered

_ROUNDS = 8


class MulticastRelaxation(Relaxation):
    """A grid over the source's power, a search over the SNR at each point, and randomisation at the best.

    The optimum may lie between the grid's points, so there is no `bound`.
    """

    points = 10

    def footprint(self, problem: RelayProblem) -> int:
        return self.points * super().footprint(problem)

    def relax(self, problem: MulticastRelay, network: Network) -> tuple[Tensor, Tensor, None]:
        shares = torch.arange(1, self.points + 1, dtype=torch.float64, device=problem.device) / self.points
        p, many = (1.001 / shares).repeat(len(network.unit)), repeat(network, self.points)
        matrix, snr = _best_worst_snr(many, many.budgets.rows_at(p))
        best = best_rows(-(snr / p).view(-1, self.points))
        return matrix[best], p[best], None


def _best_worst_snr(network: Network, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Dinkelbach's method for several fractions, which takes fewer programs than the thesis's bisection."""
    (upper, lower), floor = network.ratios.forms(), network.ratios.floor
    budgets = bordered(rows.diag_embed().to(upper.dtype), 0.0)
    objective = bordered(torch.zeros_like(upper[:, 0]), 1.0)

    def judged(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        noise = 1 + inner(lower, matrix[:, None])
        return matrix, ((floor + inner(upper, matrix[:, None])) / noise).amin(1), noise

    matrix, snr, noise = judged((torch.ones_like(rows[:, 0]) / rows.sum(2).amax(1, keepdim=True)).diag_embed() + 0j)
    for _ in range(_ROUNDS):
        # The corner is the factor by which the least SNR can rise, to first order.
        level = snr[:, None]
        margins = bordered(lower - upper / level[..., None, None], noise)
        limits = torch.cat([floor / level - 1 + noise, torch.ones_like(rows[..., 0])], 1)
        solved = solve_semidefinite(Semidefinite(objective, torch.cat([margins, budgets], 1), limits), 1e-6)[0]
        trial = judged(solved[:, :-1, :-1])
        rising = trial[1] > snr * (1 + 1e-4)
        matrix, snr, noise = select(rising, trial, (matrix, snr, noise))
        if not rising.any():
            break
    return matrix, snr
