"""The small semidefinite program: the destination's largest second-hop SINR, given a cap 1/θ on each eavesdropper's.

After a Charnes-Cooper change, with t = 1 − gain·hᴴΨh, it is

    maximise hᴴFh  subject to  F ⪰ 0,  Ψ ⪰ 0,  tr F + tr Ψ ≤ t,  ρ ≥ 0,  Pkᴴ(θk·F − Ψ)Pk ⪯ diag(ρk·I, t − ρk),

where Pk = [rk·I, gk] maps the unit ball onto eavesdropper k's. That form has an interior even at a radius of zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.convex.inequalities import Blocks, Point, start_inside
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import (
    abs2,
    add_diagonal,
    cholesky,
    diagonal,
    identity,
    matvec,
    outer,
    safe_sqrt,
    solve_lower,
    trace,
)
from torchsec.core.spectral import eigenvalues
from torchsec.problems.robust.link import Link


def ball_maps(link: Link) -> Tensor:
    """Pk [B, K, N, N + 1]."""
    return torch.cat([safe_sqrt(link.errors)[..., None, None] * identity(link.eves), link.eves[..., None]], 3)


class Cut(NamedTuple):
    """Multipliers, which bound the second-hop SINR at every θ, and tightly at the θ that they came from."""

    towards: Tensor
    level: Tensor
    power_price: Tensor
    moments: Tensor  # [B, K, N, N]

    def hop_sinr(self, strictness: Tensor) -> Tensor:
        """The bound [B, S] at several θ [B, S, K]."""
        mixed = (strictness.to(self.moments.dtype) @ self.moments.flatten(2)).unflatten(2, self.moments.shape[2:])
        root = cholesky(add_diagonal(mixed, self.power_price[:, None, None] + 1e-15 * diagonal(mixed)))
        bound = self.level[:, None] * abs2(solve_lower(root, self.towards[:, None, :, None])).sum((2, 3))
        return bound.nan_to_num(1.0).clamp(max=1)


class HopProgram(NamedTuple):
    """x holds the coordinates of F and of Ψ, and ρ. The blocks are (F, Ψ), the K balls, and the scalar rows."""

    towards: Tensor
    gain: Tensor
    maps: Tensor
    strictness: Tensor  # [B, K]
    cost: Tensor
    constant: Blocks
    # How much each coordinate takes from t, and from the spare power.
    masking: Tensor
    spending: Tensor

    @classmethod
    def of(cls, link: Link, strictness: Tensor) -> "HopProgram":
        (count, eves, size), frame = link.eves.shape, Coordinates.full(link.eves.shape[2], link.eves)
        aimed, pad = frame.gradient(outer(link.towards[..., None])), torch.nn.functional.pad
        masking = pad(link.second_gain[:, None] * aimed, (size**2, eves))
        spending = masking + pad(frame.gradient(identity(link.eves)[None]).repeat(1, 2), (0, eves))
        corner = pad(link.eves.new_ones(count, eves, 1, 1), (size, 0, size, 0))
        rows = pad(aimed.new_ones(count, 1), (0, eves))[..., None, None]
        constant = link.eves.new_zeros(count, 2, size, size), corner, rows
        cost = pad(-aimed, (0, size**2 + eves))
        return cls(link.towards, link.second_gain, ball_maps(link), strictness, cost, constant, masking, spending)

    @property
    def _frame(self) -> Coordinates:
        return Coordinates.full(self.towards.shape[1], self.towards)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size = self.towards.shape[1]
        matrices = self._frame.assemble(x[:, : 2 * size**2].reshape(-1, size**2))
        return matrices.view(-1, 2, size, size), x[:, 2 * size**2 :]

    def _to_coordinates(self, matrices: Tensor) -> Tensor:
        return self._frame.gradient(matrices.flatten(0, -3)).view(*matrices.shape[:-2], -1)

    def _mixing(self) -> Tensor:
        """What each ball's block takes of F and of Ψ, [B, K, 2]."""
        return torch.stack([-self.strictness, torch.ones_like(self.strictness)], 2)

    def apply(self, x: Tensor) -> Blocks:
        (matrices, rho), size = self._split(x), self.towards.shape[1]
        mixed = matrices[:, 1:] - self.strictness[..., None, None] * matrices[:, :1]
        corner = -torch.linalg.vecdot(self.masking, x)[:, None] - rho
        entries = torch.cat([rho[..., None].expand(-1, -1, size), corner[..., None]], 2)
        rows = torch.cat([-torch.linalg.vecdot(self.spending, x)[:, None], rho], 1)
        return matrices, add_diagonal(self.maps.mH @ mixed @ self.maps, entries), rows[..., None, None]

    def adjoint(self, blocks: Blocks) -> Tensor:
        matrices, balls, rows = blocks
        moments = self._to_coordinates(self.maps @ balls @ self.maps.mH)
        in_matrices = self._to_coordinates(matrices) + self._mixing().mT @ moments
        corner = balls[..., -1, -1].real
        own = torch.cat([in_matrices.flatten(1), trace(balls) - 2 * corner + rows[:, 1:, 0, 0]], 1)
        return own - corner.sum(1, keepdim=True) * self.masking - rows[:, 0, 0] * self.spending

    def schur(self, left: Blocks, right: Blocks) -> Tensor:
        (count, _, size, _), mixing = self.maps.shape, self._mixing()
        near, far = self.maps @ left[1], right[1] @ self.maps.mH
        lefts, rights = torch.cat([left[0], near @ self.maps.mH], 1), torch.cat([right[0], self.maps @ far], 1)
        # The pairs (F, F), (F, Ψ) and (Ψ, Ψ) each sum the blocks with their own weights.
        weights = torch.cat([identity(mixing).expand(count, 2, 2), mixing], 1).mT
        weights = weights[:, [0, 0, 1]] * weights[:, [0, 1, 1]]
        pairs = self._frame.summed_hessians(weights, lefts, rights)
        core = torch.cat([torch.cat([pairs[:, 0], pairs[:, 1]], 2), torch.cat([pairs[:, 1], pairs[:, 2]], 2)], 1)

        # ρk and t enter ball k through diag(1, …, 1, −1) and diag(0, …, 0, 1).
        signs = torch.cat([mixing.new_ones(size), -mixing.new_ones(1)])
        through_rho, through_t = (near * signs) @ far, near[..., -1:] * far[..., -1:, :]
        in_rho, in_t = (self._to_coordinates(x + x.mH) / 2 for x in (through_rho, through_t))
        products, scalars = (left[1] * right[1].conj()).real, (left[2] * right[2])[..., 0, 0]
        border = (mixing[..., None] * in_rho[:, :, None]).flatten(2)
        rho_rho = ((products @ signs) @ signs + scalars[:, 1:]).diag_embed()
        schur = torch.cat([torch.cat([core, border.mT], 2), torch.cat([border, rho_rho], 2)], 1)
        with_t = torch.cat([(mixing.mT @ in_t).flatten(1), products[..., -1, :] @ signs], 1)
        halved = products[..., -1, -1].sum(1, keepdim=True) / 2 * self.masking - with_t
        ends = torch.stack([self.masking, halved, self.spending], 2)
        return schur.baddbmm_(ends, torch.stack([halved, self.masking, scalars[:, :1] * self.spending], 1))

    def start(self) -> Point:
        size, eye = self.towards.shape[1], identity(self.towards)
        noise = (eye - outer(self.towards[..., None]) * (self.gain / (size + self.gain))[:, None, None]) / (8 * size)
        # One part of the signal is masked by the noise, and the other is too weak to need that.
        weak = 1 / (4 * (size + (self.strictness * abs2(self.maps).sum((2, 3))).amax(1)))
        signal = noise / (1 + 2 * self.strictness.amax(1))[:, None, None] + weak[:, None, None] * eye
        parts = self._frame.of(signal), self._frame.of(noise), 0 * self.strictness + 0.4
        return start_inside(self, torch.cat(parts, 1))

    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The beam and Ψ. What F sends beside the beam does not reach the destination, and joins the noise."""
        matrices = self._split(x)[0] / (1 - torch.linalg.vecdot(self.masking, x))[:, None, None, None]
        aimed = matvec(matrices[:, 0], self.towards)
        beam = aimed * torch.linalg.vecdot(self.towards, aimed).real.rsqrt()[:, None]
        return beam, matrices.sum(1) - outer(beam[..., None])

    def cut(self, dual: Blocks) -> Cut:
        """The multipliers, raised until they meet their conditions, so that even inexact ones give a bound."""
        balls, entries = dual[1], diagonal(dual[1])
        short = (entries[..., :-1].sum(2) - entries[..., -1]).relu()
        moments = self.maps @ balls @ self.maps.mH + short[..., None, None] * outer(self.maps[..., -1:])
        mass, price = (entries[..., -1] + short).sum(1), dual[2][:, 0, 0, 0]
        received = ((price + mass) * self.gain)[:, None, None] * outer(self.towards[..., None])
        price = price.maximum(eigenvalues(moments.sum(1) - received)[:, -1])
        return Cut(self.towards, price + mass, price, moments)
