"""The convex quadratics that bound the loss and the constraints from above, in one block of variables.

A power q that harms stays as it is, and so does a harmful logarithm's tangent in q. A useful power becomes its tangent
in the amplitudes, q₀ + q₁. For a useful logarithm, with u = q₁/q₀ and the noise's share ε of q₀,

    ln q ≥ ln q₀ + ln max(1 + u, ε) ≥ ln q₀ + u − κ·u²,    κ = (ε − 1 − ln ε) / (1 − ε)²

A log-determinant has the same bound in each eigenvalue of Q₀⁻¹·Q₁. This κ grows as ln SNR, and WMMSE's as the SNR.
It is the optimum curvature of Erdoğan and Fessler, "Monotonic algorithms for transmission tomography".
The squared distance from the semidefinite cone gets the curvature ‖W·Δ·W‖², with W = (I + M₊/δ)^(−1/2) for the distance
δ that is allowed. That is 1 in the eigenvalues which bind, and falls off as the others have room.
Whatever these bounds do not cover gets a term ρ·‖move‖², with a ρ for each row.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.convex.quadratic import Quadratics
from torchsec.core.linalg import (
    add_diagonal,
    cholesky,
    diagonal,
    identity,
    matvec,
    safe_divide,
    safe_sqrt,
    solve_lower,
    trace,
)
from torchsec.core.spectral import matrix_function, positive_part
from torchsec.core.tree import rows_of, spread
from torchsec.modelling.surrogate.curvature import Block
from torchsec.modelling.surrogate.decomposition import Decomposition
from torchsec.modelling.surrogate.instances import Instances
from torchsec.modelling.surrogate.rows import Rows, Tangent, extents, harmful, kink_sides
from torchsec.modelling.surrogate.splitting import WIDTH

# The loss always has this ρ, so that the step is unique.
_LEAST_RHO = 1e-4
# Beside the relative changes of the terms, the move's own length counts this much where all terms are exact.
_PLAIN_SHARE = 0.01


def even_sides(form: Decomposition, tangent: Tangent) -> list[Tensor]:
    """Weights under which every side of every kink counts."""
    return [torch.ones_like(x) for x in kink_sides(form, tangent.rows)]


def _curvature(noise_share: Tensor) -> Tensor:
    share = noise_share.nan_to_num(0.0).clamp(1e-9, 0.99)
    return (share - 1 - share.log()) / (1 - share).square()


def _convex(hessians: Tensor) -> Tensor:
    """The positive part of any that is not semidefinite, as for a difference of powers."""
    flat = hessians.flatten(0, 2)
    used = rows_of(flat.detach().flatten(1).norm(dim=1) != 0)
    tested = flat.detach()[used]
    tested.diagonal(0, 1, 2).add_(1e-9 * diagonal(tested).abs().amax(1, keepdim=True) + 1e-30)
    failed = used[torch.linalg.cholesky_ex(tested)[1] != 0]
    return flat.index_copy(0, failed, positive_part(flat[failed])).view(hessians.shape) if len(failed) else hessians


def _in_dikins_metric(matrices: Tensor, changes: Tensor) -> Tensor:
    """W·Δ·W with W = (I + M₊)^(−1/2), for M [B, count, n, n] and changes Δ [B, k, count, n, n]."""
    flat = matrix_function(
        matrices.flatten(0, 1), lambda x: (1 + x.relu()).rsqrt(), lambda x: (1 + x.relu()).pow(-1.5) * (x > 0) / -2
    )[0]
    return (weights := flat.view_as(matrices)[:, None]) @ changes @ weights


class Along(NamedTuple):
    """For a move: the rows' linear and proven quadratic parts [B, m], and the squares of its components."""

    linear: Tensor
    proven: Tensor
    entries: Tensor  # [B, C, s]
    directions: Tensor  # [B, R, 1]


class Majorant(NamedTuple):
    """Each row's quadratic, and what ρ multiplies: the move's squared length, and relative changes of the terms."""

    proven: Quadratics
    bends: Tensor  # [B, m, C, s]
    on_length: float
    on_directions: Tensor  # [B, m, R]
    is_constraint: Tensor  # [B, m]

    @classmethod
    def at(cls, data: Instances, block: Block, y: Tensor, tangent: Tangent, rows: Rows) -> "Majorant":
        form, count, slopes = data.form, data.form.row_count, rows.on_terms
        is_curved = form.is_curved
        units = torch.eye(form.inner_count, dtype=y.dtype, device=y.device)[is_curved].expand(len(y), -1, -1)
        weights = torch.cat([pad(slopes, (0, form.inner_count - form.term_count)), units], 1)
        found = block.derivatives(data.point(y), data.scale, weights, harmful(form, slopes), data.fields)
        gradients, along = found.gradients.flatten(2).tensor_split([count], 1)
        chosen, extent = rows_of(is_curved[: form.term_count]), extents(form, tangent)
        is_scalar = form.is_logarithm & ~form.is_determinant
        noise_shares = (
            data.terms_at_zero[:, : form.term_count].abs() * (-tangent.terms[:, : form.term_count] * is_scalar).exp()
        )
        directions = [safe_divide(along[:, : len(chosen)], extent[:, chosen, None])]
        on_directions = [((-slopes).relu() * (is_scalar * _curvature(noise_shares))[:, None])[..., chosen]]
        for_rho, first = (slopes.abs() * (extent * form.is_nonlinear)[:, None])[..., chosen], len(chosen)
        for matrices in (x for x in form.matrices if is_curved[x.entries].any()):
            own = along[:, first : (first := first + matrices.entries.stop - matrices.entries.start)]
            # The bound needs a Hermitian matrix, which a field may decide. Any other is left to ρ.
            matrix = matrices.of(tangent.terms[:, matrices.entries])
            if matrices.is_distance:
                reach = data.setting(WIDTH)[:, None] + safe_sqrt(tangent.terms[:, matrices.logarithms])
                change = _in_dikins_metric(matrix / reach[..., None, None], matrices.of(own.mT))
                directions.append((change.real + change.imag).flatten(2).mT)
                on_directions.append(slopes[..., matrices.logarithms].relu().repeat_interleave(matrices.size**2, 2))
                continue
            is_hermitian = ((matrix - matrix.mH).abs() <= 1e-9 * trace(matrix).abs()[..., None, None]).flatten(2).all(2)
            root = cholesky(matrix.where(is_hermitian[..., None, None], identity(matrix)))
            change = solve_lower(root[:, None], solve_lower(root[:, None], matrices.of(own.mT)).mH)
            directions.append((change.real + change.imag if change.is_complex() else change).flatten(2).mT)
            # The least eigenvalue of Q₀⁻¹·noise is at least 1 / (1 + tr(noise⁻¹·(Q₀ − noise))).
            noise = matrices.of(data.terms_at_zero[:, matrices.entries])
            ratio = trace(torch.linalg.solve_ex(add_diagonal(noise, 1e-9 * diagonal(root).square()), root @ root.mH)[0])
            kappa = _curvature(1 / (ratio - matrices.size + 1).clamp(min=1))
            on_logarithms = (-slopes[..., matrices.logarithms]).relu() * (kappa * is_hermitian)[:, None]
            on_directions.append(on_logarithms.repeat_interleave(matrices.size**2, 2))
        on_all = torch.cat(on_directions, 2)
        hessians = _convex(found.hessians)
        proven = Quadratics(rows.constant, gradients, hessians, torch.cat(directions, 1), on_all, rows.on_maxima)
        for_rho = pad(for_rho, (0, on_all.shape[2] - len(chosen)))
        least = pad(_LEAST_RHO * block.parts.gathered(data.metric(y), 1.0)[:, None], (0, 0, 0, 0, 0, count - 1))
        number = torch.arange(count, device=y.device).expand(len(y), -1)
        is_constraint = (number > 0) & (number < form.function_count)
        return cls(
            proven,
            found.bends[:, :count].relu() + least,
            _PLAIN_SHARE if block.is_exact and form.cut.nonlinear else 1.0,
            for_rho,
            is_constraint,
        )

    def with_rho(self, rho: Tensor, step_factor: Tensor) -> Quadratics:
        """For ρ [B, m]. `step_factor` [B] divides the curvature. For the loss's harmful powers, its root does."""
        on_proven, on_diagonal, on_directions = self.curvature(rho, step_factor)
        hessians = self.proven.hessians * spread(on_proven, self.proven.hessians)
        hessians.diagonal(0, -2, -1).add_(on_diagonal)
        return self.proven._replace(hessians=hessians, on_directions=on_directions)

    def curvature(self, rho: Tensor, step_factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The factors on the proven Hessians, what their diagonals gain, and the weights of the directions."""
        share = step_factor.reciprocal()[:, None]
        on_diagonal = (self.bends + spread(self.on_length * rho, self.bends)) * spread(share, self.bends)
        on_directions = (self.proven.on_directions + rho[..., None] * self.on_directions) * share[..., None]
        return share.sqrt().where(~self.is_constraint, 1.0), on_diagonal, on_directions

    def along(self, move: Tensor) -> Along:
        proven, by_part = self.proven, move.unflatten(1, self.proven.hessians.shape[2:4])
        pairs = (by_part[..., None] * by_part[..., None, :]).flatten(1)
        return Along(
            matvec(proven.gradients, move),
            (proven.hessians.flatten(2) @ pairs[..., None])[..., 0],
            by_part.square(),
            (proven.directions @ move[..., None]).square(),
        )

    def changes(self, along: Along, rho: Tensor, step_factor: Tensor) -> Tensor:
        """What the move adds to each row of `with_rho`, [B, m]."""
        on_proven, on_diagonal, on_directions = self.curvature(rho, step_factor)
        added = (on_diagonal * along.entries[:, None]).sum((2, 3)) + (on_directions @ along.directions)[..., 0]
        return along.linear + on_proven * along.proven + added

    def distances(self, along: Along) -> Tensor:
        """What ρ multiplies in each row, [B, m]."""
        return (self.on_directions @ along.directions)[..., 0] + self.on_length * along.entries.sum((1, 2))[:, None]
