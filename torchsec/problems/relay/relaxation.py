"""Semidefinite relaxation for the secrecy networks: X stands for x xᴴ, and weights are drawn from it afterwards."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.algorithms.caps import search_caps
from torchsec.convex.diagonal_budgets import largest_trace, within_budget
from torchsec.convex.semidefinite import Semidefinite, solve_semidefinite
from torchsec.core.linalg import TINY, abs2, add_diagonal, identity, safe_sqrt
from torchsec.core.spectral import eigh
from torchsec.core.tree import best_rows
from torchsec.problems.relay.base import NeedsNullSpace, RelayDesign, RelayProblem
from torchsec.problems.relay.budgets import fill, largest_load
from torchsec.problems.relay.network import Network, null_projector
from torchsec.problems.relay.secrecy import AFRelay, DFRelay


def bordered(matrices: Tensor, corner: Tensor | float) -> Tensor:
    """The matrices with one more diagonal entry, which pairs with a scalar variable."""
    result = torch.nn.functional.pad(matrices, (0, 1, 0, 1))
    result[..., -1, -1] = corner
    return result


class Relaxation(RelayDesign):
    """A relaxation followed by randomisation."""

    draws = 200

    def footprint(self, problem: RelayProblem) -> int:
        size = sum(problem.sizes.values())
        return 200 * size * (self.draws + problem.sizes.get("R", size) ** 2 + size)

    def relax(self, problem: Any, network: Network) -> tuple[Tensor, Tensor, Tensor | None]:
        """The relaxed X, the p that goes with it, and a proven bound in bits if there is one."""
        raise NotImplementedError

    def design(self, problem: Any, network: Network) -> tuple[Tensor, Tensor | None]:
        streams = network.budgets.streams
        matrix, p, bound = self.relax(problem, network)
        (powers, beams), rows = eigh(matrix), network.budgets.rows_at(p)
        # What lies below this share is only the distance that an interior-point method keeps from the cone's edge.
        factor = beams * safe_sqrt(powers.where(powers > 1e-6 * powers[:, -1:], 0.0))[:, None]
        # The Hermitian root, unlike the eigenvectors, has no arbitrary phases that would change the draws.
        drawn = multistart.draw(self.seed, matrix, self.draws * streams, matrix.shape[2]) @ (factor @ beams.mH).mT
        x = torch.cat([factor.mT.flip(1)[:, :streams], drawn / math.sqrt(streams)], 1)
        x = x.unflatten(1, (-1, streams))
        x = torch.cat([fill(rows, x), within_budget(x, largest_load(rows, x))], 1)
        best = x.flatten(0, 1)[best_rows(network.worst_losses(x).detach())]
        return network.in_standard_phase(network.budgets.join(best, p)), bound


def _fraction_program(top: Tensor, bottoms: Tensor, cone: Tensor) -> Semidefinite:
    """Maximise tr(top·X) / max over k of tr(bottoms_k·X) with tr(cone_j·X) ≤ 0, for bordered matrices.

    X's corner is 1. Charnes and Cooper's change of scale frees it, and fixes the denominator instead.
    """
    limits = torch.cat([torch.ones_like(bottoms[..., 0, 0].real), torch.zeros_like(cone[..., 0, 0].real)], 1)
    return Semidefinite(top, torch.cat([bottoms, cone], 1), limits)


def _best_fraction(network: Network, program: Semidefinite, quiet: Tensor) -> tuple[Tensor, Tensor]:
    """X without its border, and a proven bound on the fraction. The forms `quiet` [B, ·, n, n] will stay near 1."""
    scaled, multipliers = solve_semidefinite(program, metric=add_diagonal(quiet.sum(1), 1.0))
    bound = program.bound(multipliers, 1 + largest_trace(network.budgets.fixed))
    return scaled[:, :-1, :-1] / scaled[:, -1:, -1:].real.clamp(min=TINY), bound


def _budget_forms(network: Network) -> Tensor:
    return network.budgets.fixed.diag_embed().to(network.ratios.beams.dtype)


def _total_power_ratio(network: Network) -> tuple[Tensor, Tensor]:
    """The destination's received power over that of the loudest eavesdropper, noise included."""
    received, budgets = bordered(network.ratios.forms()[0], 1.0), bordered(_budget_forms(network), -1.0)
    return _best_fraction(network, _fraction_program(received[:, 0], received[:, 1:], budgets), received[:, 1:])


class DFRelaxation(Relaxation):
    """The relaxation of (4.6), as one program. `bound` is its proven value."""

    def relax(self, problem: DFRelay, network: Network) -> tuple[Tensor, Tensor, Tensor]:
        matrix, bound = _total_power_ratio(network)
        return matrix, torch.ones_like(bound), bound.clamp(min=1).log2()


class AFSubOpt(Relaxation):
    """The relaxation of (4.2), which treats the forwarded noise as if it were signal."""

    def relax(self, problem: AFRelay, network: Network) -> tuple[Tensor, Tensor, None]:
        return _total_power_ratio(network)[0], torch.ones_like(network.unit), None


class AFNullSpaceRelaxation(NeedsNullSpace, Relaxation):
    """The relaxation of (5.34), which is exact for the null-space design. It bounds nothing outside the null space."""

    def relax(self, problem: AFRelay, network: Network) -> tuple[Tensor, Tensor, None]:
        (upper, lower), projector = network.ratios.forms(), null_projector(network.to_null)
        signal, noise = (projector @ form @ projector for form in (upper[:, 0] - lower[:, 0], lower[:, 0]))
        # X lives in the null space. The rest of it is unused, and charged for so that it stays at zero.
        unused = (identity(projector) - projector)[:, None]
        budgets = bordered(projector[:, None] @ _budget_forms(network) @ projector[:, None] + unused, -1.0)
        bottoms = bordered(noise[:, None], 1.0)
        matrix = _best_fraction(network, _fraction_program(bordered(signal, 0.0), bottoms, budgets), bottoms)[0]
        return projector @ matrix @ projector, torch.ones_like(network.unit), None


class AFRelaxation(Relaxation):
    """The two-level relaxation (5.33): one program for each cap on the eavesdroppers' rate, and a search."""

    points = 24

    def relax(self, problem: AFRelay, network: Network) -> tuple[Tensor, Tensor, Tensor]:
        (upper, lower), rows = network.ratios.forms(), network.budgets.fixed
        signal, noise, budgets = (
            bordered(upper - lower, 0.0),
            bordered(lower, 1.0),
            bordered(_budget_forms(network), -1.0),
        )
        # The destination's SNR is below both that of all the power without noise, and that of the first hop.
        received = abs2(network.ratios.beams[:, 0])
        first_hop = (received / network.ratios.noise[:, 0].clamp(min=TINY)).sum(1)
        ceiling = first_hop.minimum(largest_trace(rows) * received.sum(1)).log1p()

        def solve(cap: Tensor) -> tuple[Tensor, Tensor]:
            leaks = signal[:, 1:] - cap.expm1()[:, None, None, None] * noise[:, 1:]
            program = _fraction_program(signal[:, 0], noise[:, :1], torch.cat([budgets, leaks], 1))
            quiet = torch.cat([noise[:, :1], signal[:, 1:] / cap.exp()[:, None, None, None]], 1)
            matrix, snr = _best_fraction(network, program, quiet)
            return matrix, snr.log1p()

        matrix, bound = search_caps(solve, ceiling, self.points)
        return matrix, torch.ones_like(network.unit), bound / math.log(2)
