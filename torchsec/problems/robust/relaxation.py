"""The paper's benchmark (section V): a relaxation in X = vec(W)·vec(W)ᴴ, of size N²×N², for each source power tried.

(72) and (73) are solved through their duals, which have far fewer variables. X and Ψ are then the multipliers.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec.convex.inequalities import Blocks, Dense, solve_inequalities, start_anywhere
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import abs2, diagonal, identity, outer, phase_of, safe_sqrt
from torchsec.core.method import Method, Outcome
from torchsec.core.spectral import eigh
from torchsec.core.tree import best_rows, detach, needs_gradient, take, tree_map, with_gradient_of
from torchsec.problems.robust.designs import best_design
from torchsec.problems.robust.hop_program import ball_maps
from torchsec.problems.robust.link import Link, Setting
from torchsec.problems.robust.model import RobustModel
from torchsec.problems.robust.settings import angle_grid

# (73) has no interior at the optimal SINR itself, so it asks for this share of it.
_RECOVERED = 1 - 3e-7


def _form(left: Tensor, right: Tensor) -> Tensor:
    """The matrix Q for which vec(W)ᴴ Q vec(W) = tr(left · W · right · Wᴴ)."""
    product = left[..., :, None, :, None] * right.mT[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


class _Lifted(NamedTuple):
    """The program at one setting. W is scaled so that the power that it takes is ‖W‖²."""

    link: Link
    source_power: Tensor
    caps: Tensor

    def _signal(self) -> Tensor:
        """The covariance of the signal at the relay, where signal and noise add up to I."""
        snr = self.source_power * self.link.first_gain
        return (snr / (1 + snr))[:, None, None] * outer(self.link.source_direction[..., None])

    def _dual(self, target: Tensor | None) -> Dense:
        """The dual of (72), or of (73) at the SINR `target`. x holds two prices and a matrix for each ball."""
        link, signal, (count, eves, size) = self.link, self._signal()[:, None], self.link.eves.shape
        snr, eye = (self.source_power * link.first_gain)[:, None], identity(link.eves)
        caps = self.caps.minimum(snr).maximum(1e-10 * snr).clamp(min=1e-100)
        frame, aimed = Coordinates.full(size + 1, link.eves), outer(link.towards[..., None])[:, None]
        # Each constraint is scaled to size 1.
        gain, maps = link.second_gain[:, None], ball_maps(link)
        shares = 1 / (1 + abs2(maps).sum((2, 3)) * (snr / (1 + snr) / caps).clamp(min=1))
        wanted = _form(aimed, signal / (snr / (1 + snr)).clamp(min=1e-100)[..., None, None])

        def affine(x: Tensor) -> Blocks:
            level, price = x[..., 0] / (1 + gain), x[..., 1]
            balls = frame.assemble(x[..., 2:].reshape(-1, frame.dimension)).view(count, -1, eves, size + 1, size + 1)
            moments = shares[:, None, :, None, None] * (maps[:, None] @ balls @ maps.mH[:, None])
            masked = (level * gain)[..., None, None] * aimed - moments.sum(2)
            leaked = (moments / caps[:, None, :, None, None]).sum(2)
            if target is not None:
                leaked = leaked - (level * gain / target[:, None])[..., None, None] * aimed
            lifted = _form(masked, eye - signal) + _form(leaked, signal)
            lifted = lifted + price[..., None, None] * identity(lifted)
            lifted = lifted - wanted if target is None else lifted + identity(lifted)
            entries = diagonal(balls)
            rows = [x[..., :2], entries[..., -1] - entries[..., :-1].sum(3)]
            if target is None:
                rows.append((level - price - (shares[:, None] * entries[..., -1]).sum(2))[..., None])
            noise = masked + price[..., None, None] * eye
            return lifted[:, :, None], noise[:, :, None], balls, torch.cat(rows, 2)[..., None, None]

        corner = frame.gradient(torch.nn.functional.pad(eye[None, :1, :1], (size, 0, size, 0)))
        masses = (shares[..., None] * corner).flatten(1)
        if target is None:
            return Dense.of(torch.cat([1 / (1 + gain), 0 * gain, 0 * masses], 1), affine)
        return Dense.of(torch.cat([-1 / (1 + gain), torch.ones_like(gain), masses], 1), affine)

    def best_sinr(self) -> Tensor:
        program, snr = self._dual(None), self.source_power * self.link.first_gain
        point = solve_inequalities(program, start_anywhere(program), 1e-9)
        return torch.linalg.vecdot(program.cost, point.x) * self.link.second_gain * snr / (1 + snr)

    def recover(self, sinr: Tensor) -> tuple[Tensor, Tensor]:
        """The normalised W and Ψ of least forwarded power at this SINR, where X has rank one (Proposition 3)."""
        link, program = self.link, self._dual((_RECOVERED * sinr).clamp(min=1e-100))
        lifted, noise = (x[:, 0] for x in solve_inequalities(program, start_anywhere(program), 1e-9).dual[:2])
        values, vectors = eigh(lifted)
        matrix = (safe_sqrt(values[:, -1:]) * vectors[..., -1]).view_as(noise)
        through = (link.towards.conj()[:, None] @ matrix @ link.source_direction[..., None]).conj()
        along = matrix @ outer(link.source_direction[..., None])
        matrix = matrix - along + along * (1 + self.source_power * link.first_gain).rsqrt()[:, None, None]
        return tree_map(lambda x: x.where(sinr[:, None, None] > 0, 0.0), (matrix * phase_of(through), noise))


class RelaxationSearch(Method):
    """The best relaxation (72) over a grid of source powers, and the rank-one solution (73) there.

    For the secrecy rate the grid also spans the leakage. Its gradient is that of the small program at the same point.
    """

    points, refinements = 8, 2

    def footprint(self, problem: RobustModel) -> int:
        size, eves = problem.sizes["N"], problem.sizes["K"]
        return 128 * eves * (size + 1) ** 2 * (size**4 + eves * (size + 1) ** 2) + 1024 * eves * self._settings(problem)

    def _settings(self, problem: RobustModel) -> int:
        return self.points ** max(problem.stand_in().link().free_angles, 1)

    @staticmethod
    def _best(link: Link, setting: Setting) -> tuple[Tensor, Tensor]:
        """The row of the best setting among all the instances' settings, and its SINR."""
        pairs = zip(setting.source_power.unbind(1), setting.caps.unbind(1), strict=True)
        sinr = torch.stack([_Lifted(link, *pair).best_sinr() for pair in pairs], 1)
        rows = best_rows(setting.cost - sinr.log1p())
        return rows, sinr.flatten()[rows]

    def _search(self, link: Link) -> tuple[Setting, Tensor]:
        plain = detach(link)
        if not link.free_angles:
            shares = (torch.arange(1, self.points + 1, device=link.power.device).double() / self.points).square()
            rows, sinr = self._best(plain, plain.at_power(plain.most_source_power()[:, None] * shares))
            return link.at_power((link.most_source_power() * shares[rows % self.points])[:, None]), sinr
        grid = angle_grid(link, self.points)
        offsets = grid - math.pi / 4
        for _ in range(self.refinements + 1):
            rows, sinr = self._best(plain, plain.setting(grid))
            best, offsets = take(grid.flatten(0, 1), rows)[:, None], offsets * min(0.5, 2 / self.points)
            grid = best + offsets
        return link.setting(best), sinr

    def run(self, problem: RobustModel, start: Any) -> Outcome:
        link = problem.link()
        setting, sinr = self._search(link)
        source_power = setting.source_power[:, 0]
        design = detach(_Lifted(link, source_power, setting.caps[:, 0])).recover(sinr)
        if needs_gradient(link):
            design = tree_map(with_gradient_of, design, best_design(link, source_power, link.strictness(setting)[:, 0]))
        return Outcome(problem.finish(link, source_power, *design))
