"""Li and Ma's method for a one-antenna receiver: a semidefinite program for each cap on the eavesdroppers' rate.

At an SINR cap γ, and after Charnes and Cooper's change of scale by ξ, the program is

    maximise    h Q hᴴ
    subject to  ξ + h Z hᴴ ≤ 1,  G Q Gᴴ ⪯ γ·(ξ·I + G Z Gᴴ) for every eavesdropper,  tr(Q + Z) ≤ ξ,  Q ⪰ 0,  Z ⪰ 0.

Its Q can be made of rank one at no loss, so the relaxation is exact.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.caps import search_caps
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.convex.inequalities import Blocks, Dense, solve_inequalities, start_inside, with_gradient
from torchsec.core.errors import InputError
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import TINY, abs2, add_diagonal, gram, identity, outer, trace
from torchsec.core.method import Method, Outcome
from torchsec.core.spectral import eigenvalues
from torchsec.problems.artificial_noise.model import ArtificialNoiseWiretap
from torchsec.problems.artificial_noise.network import Network


def _solve(network: Network, cap: Tensor) -> tuple[Tensor, Tensor]:
    """The best (Q, Z) at this cap in nats, and a proven bound on the receiver's rate there."""
    bob, eves, sinr = network.users[:, 0], network.eves, cap.expm1().clamp(min=1e-9)
    frame, served = Coordinates.full(bob.shape[2], bob), gram(bob)

    def unpacked(points: Tensor) -> tuple[Tensor, Tensor]:
        x = frame.assemble(points[..., :-1].reshape(-1, frame.dimension))
        return x.unflatten(0, (*points.shape[:2], 2)), points[..., -1]

    def blocks(points: Tensor) -> Blocks:
        x, scale = unpacked(points)
        margin = sinr[:, None, None, None] * x[:, :, 1] - x[:, :, 0]
        leaks = add_diagonal(
            eves[:, None] @ margin[:, :, None] @ eves.mH[:, None], (sinr[:, None] * scale)[..., None, None]
        )
        rows = torch.stack([1 - scale - trace(served[:, None] @ x[:, :, 1]), scale - trace(x).sum(2)], 2)
        return x, leaks, rows[..., None, None]

    cost = torch.nn.functional.pad(-frame.gradient(served), (0, frame.dimension + 1))
    program = Dense.of(cost / trace(served).detach().clamp(min=TINY)[:, None], blocks)
    with torch.no_grad():
        even = frame.of(identity(bob)[None]) / (4 * frame.size)
        guess = torch.cat(
            [(sinr.clamp(max=1) / 2)[:, None] * even, even.expand(len(bob), -1), torch.ones_like(cap)[:, None]], 1
        )
        start = start_inside(program, guess / (2 + trace(served))[:, None])
    point = with_gradient(program, solve_inequalities(program, start, 1e-8))
    with torch.no_grad():
        # Any multipliers give a bound, once whatever they leave uncovered is charged at the largest ξ, which is 1.
        on_leaks, on_noise = (
            point.dual[1] * trace(served)[:, None, None, None],
            point.dual[2][:, 0, 0, 0] * trace(served),
        )
        charged = (eves.mH @ on_leaks @ eves).sum(1)
        gains = torch.stack([served - charged, sinr[:, None, None] * charged - on_noise[:, None, None] * served], 1)
        bound = on_noise.maximum(sinr * trace(on_leaks).sum(1) + eigenvalues(gains)[..., -1].amax(1).relu())
    x, scale = unpacked(point.x[:, None])
    return x[:, 0] / scale[..., None, None], bound.log1p()


class NoiseRelaxation(Method):
    points = 24

    def footprint(self, problem: ArtificialNoiseWiretap) -> int:
        sizes = problem.sizes
        return 512 * sizes["Nt"] ** 2 * (4 * sizes["Nt"] ** 2 + sizes["K"] * sizes["Ne"] * (sizes["Nt"] + sizes["Ne"]))

    def check(self, problem: ArtificialNoiseWiretap) -> None:
        if problem.sizes["Nb"] > 1:
            raise InputError(f"h_bob: 'sdr' needs a receiver with one antenna, got Nb={problem.sizes['Nb']}")
        if problem.eavesdroppers != "worst":
            raise InputError("eavesdroppers: 'sdr' caps every eavesdropper's rate, so it serves only 'worst'")

    def run(self, problem: ArtificialNoiseWiretap, start: Any) -> Outcome:
        network = problem.network()
        x, bound = search_caps(partial(_solve, network), abs2(network.users).sum((1, 2, 3)).log1p(), self.points)
        beams, noise = network.single_beams(within_budget(x, trace(x).sum(1), is_power=True))
        return Outcome(problem.decode(torch.stack([outer(beams.mT), noise], 1)), bound=bound / math.log(2))
