"""Sum-rate maximisation in a cognitive MIMO network (Alvarado, Scutari and Pang, section V.B)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsec import modelling
from torchsec.algorithms.sca.model import Logs, Model, Pencil
from torchsec.algorithms.sca.solvers import MultiuserProblem
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.errors import InputError
from torchsec.core.fields import Field
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import (
    add_diagonal,
    cholesky,
    gram,
    hermitian_part,
    identity,
    inner,
    outer,
    safe_divide,
    safe_sqrt,
    solve_lower,
    trace,
)
from torchsec.core.matrices import hermitian
from torchsec.core.spectral import eigenvalues, matrix_function, positive_part
from torchsec.information.gaussian import is_below_alignment, log_det_rate
from torchsec.modelling import Program, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.wiretap import Covariance


def _basis(like: Tensor) -> Tensor:
    """An orthonormal basis [n, Nt, Nt] of the Hermitian matrices."""
    frame = Coordinates.full(like.shape[-1], like)
    return frame.assemble(frame.squared_norms().rsqrt().diag())


def _coordinates(matrix: Tensor) -> Tensor:
    frame = Coordinates.full(matrix.shape[-1], matrix)
    flat = frame.of(hermitian_part(matrix).flatten(0, -3)) * frame.squared_norms().sqrt()
    return flat.unflatten(0, matrix.shape[:-2])


def as_matrix(x: Tensor, like: Tensor) -> Tensor:
    frame = Coordinates.full(like.shape[-1], like)
    return frame.assemble(x.flatten(0, -2) * frame.squared_norms().rsqrt()).unflatten(0, x.shape[:-1])


class Links(NamedTuple):
    """Whitened channels [B, I, I, Nr, Nt]."""

    h: Tensor

    def _received(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Each receiver's signal and interference, [..., I, Nr, Nr]."""
        received = self.h @ covariance[..., None, :, :, :] @ self.h.mH
        others = 1 - identity(received[..., 0, 0].real)[..., None, None]
        return received.diagonal(dim1=-4, dim2=-3).movedim(-1, -3), (received * others).sum(-3)

    def rates(self, covariance: Tensor) -> Tensor:
        return log_det_rate(*self._received(covariance))

    def value(self, x: Tensor) -> Tensor:
        return -self.rates(as_matrix(x, self.h)).sum(1)

    def kept(self, centre: Tensor) -> Logs:
        """(37): each user's own rate, under the interference of the others at `centre`."""
        own, nothing = self.h.diagonal(dim1=1, dim2=2).movedim(3, 1)[:, :, None], centre[:, :, None][:, :, :0]
        pencil = Pencil(add_diagonal(self._received(as_matrix(centre, self.h))[1], 1.0), own @ _basis(own) @ own.mH)
        return Logs(nothing[..., 0], nothing, (pencil,))


class Network(NamedTuple):
    """The problem in X, where a covariance is transform·X·transformᴴ and every limit is 1."""

    links: Links
    transform: Tensor  # [B, I, Nt, Nt]
    own: Tensor  # [B, I, 1 or 2, Nt, Nt], with tr(own·X) ≤ 1
    shared: Tensor  # [B, I, P, Nt, Nt], with Σ_i tr(shared·X) ≤ 1
    peak: Tensor | None  # [B, I, Nf, Nt], with peak·X·peakᴴ ⪯ I
    inverse: Tensor  # takes a feasible covariance back to X

    def shrink(self, x: Tensor) -> Tensor:
        """X, scaled down user by user and then as a whole, just enough to meet every limit."""
        load = inner(self.own, x[:, :, None]).amax(2)
        load = load if self.peak is None else load.maximum(eigenvalues(self.peak @ x @ self.peak.mH)[..., -1])
        x = within_budget(x, load, is_power=True)
        return within_budget(x, inner(self.shared, x[:, :, None]).sum(1).amax(1), is_power=True)

    def even_point(self) -> Tensor:
        return _coordinates(self.shrink(identity(self.transform).expand_as(self.transform)))


class CognitiveMimo(Program, MultiuserProblem[Covariance]):
    """Maximise the sum rate of MIMO secondary users under limits on their interference at primary users.

        maximise Σ_i log2 det(I + H_iiᴴ R_i⁻¹ H_ii Q_i),  R_i = noise + Σ_{j≠i} H_ij Q_j H_ijᴴ
        subject to tr(Q_i) ≤ power[i],  Σ_i tr(G_pi Q_i G_piᴴ) ≤ interference[p]

    Args:
        h: [..., I receivers, I transmitters, Nr, Nt].
        h_primary: the channels G to the primary users, [..., P, I, Np, Nt].
        power: a number or [..., I].
        interference: a number or [..., P].
        null: directions U with Uᴴ Q = 0, [..., I, Nt, any]. Zero columns ask for nothing.
        soft, soft_limit: T [..., I, Nt, any], and the limit on tr(Tᴴ Q T).
        peak, peak_limit: F [..., I, Nt, any], and the limit on the largest eigenvalue of Fᴴ Q F.
        noise: the noise variance.
        noise_covariance: for coloured noise, positive definite [..., I, Nr, Nr]. It is multiplied by `noise`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("cognitive-mimo").scenario().sample(2)
        >>> ts.solve(problem).solution.covariance.shape
        torch.Size([2, 4, 3, 3])
    """

    name = "cognitive-mimo"
    fields = {
        "h": Field("channel", ("I", "I", "Nr", "Nt"), "channels to each receiver from each transmitter"),
        "h_primary": Field(
            "channel",
            ("P", "I", "Np", "Nt"),
            "channels to each primary user from each transmitter",
            limit="interference",
        ),
        "power": Field("budget", ("I",), "power of each transmitter"),
        "interference": Field("budget", ("P",), "the most interference at each primary user", swept=False),
        "null": Field("channel", ("I", "Nt", "Nu"), "directions that must get no power", optional=True, role="shape"),
        "soft": Field(
            "channel", ("I", "Nt", "Ns"), "directions whose total power is limited", optional=True, role="shape"
        ),
        "soft_limit": Field("budget", ("I",), "the limit for soft", optional=True, swept=False),
        "peak": Field(
            "channel", ("I", "Nt", "Nf"), "directions whose peak power is limited", optional=True, role="shape"
        ),
        "peak_limit": Field("budget", ("I",), "the limit for peak", optional=True, swept=False),
        "noise": Field("noise", (), "noise variance at every receive antenna"),
        "noise_covariance": Field(
            "channel", ("I", "Nr", "Nr"), "each receiver's noise covariance", optional=True, role="shape"
        ),
    }
    variables = {"covariance": modelling.Covariance("I", "Nt")}
    solution_type = Covariance
    value_name, value_unit = "sum rate", "bit/s/Hz"
    _positional = ("h", "h_primary", "power", "interference")
    _statement_parts = (*Program._statement_parts, "user_rates")

    def check(self) -> None:
        for name in ("soft", "peak"):
            if (getattr(self, name) is None) != (getattr(self, f"{name}_limit") is None):
                raise InputError(f"{name}, {name}_limit: give both or neither")
        self.has_complex_channels, colour = True, self.noise_covariance
        if colour is not None and not cholesky(hermitian("noise_covariance", colour.detach())).isfinite().all():
            raise InputError("noise_covariance: must be Hermitian and positive definite")

    def user_rates(self, x: Any) -> Tensor:
        """Of one instance."""
        return Links(self.whitened()).rates(x.covariance) / math.log(2)

    def objective(self, x: Any) -> Tensor:
        return self.user_rates(x).sum()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        q, disturbed = x.covariance, self.h_primary @ x.covariance @ self.h_primary.mH
        stated = {
            "power": at_most(trace(q), self.power),
            "interference": at_most(trace(disturbed).sum(1), self.interference),
        }
        if self.null is not None:
            most = self.power * inner(self.null, self.null)
            stated["null"] = at_most(safe_divide(trace(self.null.mH @ q @ self.null), most), 0.0)
        if self.soft is not None:
            stated["soft"] = at_most(trace(self.soft.mH @ q @ self.soft), self.soft_limit)
        if self.peak is not None:
            stated["peak"] = at_most(torch.linalg.eigvalsh(self.peak.mH @ q @ self.peak)[:, -1], self.peak_limit)
        return stated

    def sufficient_ranks(self) -> dict[str, int]:
        """Limits on traces never call for more streams than receive antennas."""
        return {"covariance": self.sizes["Nr" if self.peak is None else "Nt"]}

    def _patience(self) -> Tensor:
        """The limits at the primary users leave few optima at an ordinary SNR."""
        return torch.where(is_below_alignment(self.h, self.power, self.noise), 0.5, 4.0)

    def rates(self, solution: Covariance | Tensor) -> Tensor:
        """Each user's rate in bit/s/Hz, [..., I]."""
        return self.over_instances(type(self).user_rates, solution)

    def whitened(self) -> Tensor:
        h = self.h * self.noise.rsqrt()[..., None, None, None, None]
        if self.noise_covariance is None:
            return h
        return solve_lower(torch.linalg.cholesky_ex(self.noise_covariance)[0][..., None, :, :], h)

    def _limits(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Each kind of limit's matrices R [B, I, K, rows, Nt], for R Q Rᴴ, and its levels [B, I or 1, K]."""
        limits = {"interference": (self.h_primary.transpose(1, 2), self.interference[:, None])}
        for name in ("soft", "peak"):
            if getattr(self, name) is not None:
                limits[name] = getattr(self, name).mH[:, :, None], getattr(self, f"{name}_limit")[..., None]
        if self.null is not None:
            limits["null"] = self.null.mH[..., None, :], torch.zeros_like(self.power)[..., None]
        return limits

    def _allowed(self) -> Tensor:
        """The projector on the directions that no limit of zero forbids."""
        forbidden = sum(
            (safe_divide(gram(rows), inner(rows, rows)[..., None, None]) * (level == 0)[..., None, None]).sum(2)
            for rows, level in self._limits().values()
        )
        assert isinstance(forbidden, Tensor)
        return matrix_function(forbidden, lambda value: (value < 1e-12).double(), torch.zeros_like)[0]

    def network(self) -> Network:
        amplitude, allowed = safe_sqrt(self.power)[..., None, None], self._allowed()
        scaled = {
            name: safe_divide(rows, safe_sqrt(level)[..., None, None]) @ (amplitude * allowed)[:, :, None]
            for name, (rows, level) in self._limits().items()
        }
        # In these coordinates the tightest limit has size 1 in every direction.
        root = cholesky(add_diagonal(gram(torch.cat([rows.flatten(2, 3) for rows in scaled.values()], 2)), 1.0))
        shrink = solve_lower(root, identity(root).expand_as(root)).mH
        scaled = {name: rows @ shrink[:, :, None] for name, rows in scaled.items()}
        own = torch.cat([gram(shrink)[:, :, None]] + ([gram(scaled["soft"])] if "soft" in scaled else []), 2)
        transform, peak = amplitude * allowed @ shrink, scaled["peak"][:, :, 0] if "peak" in scaled else None
        links, inverse = Links(self.whitened() @ transform[:, None]), safe_divide(root.mH, amplitude) @ allowed
        return Network(links, transform, own, gram(scaled["interference"]), peak, inverse)

    def model(self) -> Model:
        network = self.network()
        basis, own = _basis(network.transform), -_coordinates(network.own)
        pencils = [Pencil(torch.zeros_like(network.transform), basis.expand(*own.shape[:2], -1, -1, -1))]
        if network.peak is not None:
            slopes = -network.peak[:, :, None] @ basis @ network.peak.mH[:, :, None]
            pencils.append(Pencil(identity(slopes).expand_as(slopes[:, :, 0]), slopes))
        private, limit = Logs(torch.ones_like(own[..., 0]), own, tuple(pencils)), torch.ones_like(self.interference)
        return Model(network.links, private, _coordinates(network.shared), limit, network.even_point() / 2)

    def encode(self, solution: Covariance | None) -> Tensor:
        network = self.network()
        if solution is None:
            return network.even_point()
        return _coordinates(network.inverse @ solution.covariance.to(self.h.dtype) @ network.inverse.mH)

    def decode(self, x: Tensor) -> Covariance:
        transform = self.network().transform
        return Covariance(hermitian_part(transform @ as_matrix(x, transform) @ transform.mH))

    def from_factor(self, factor: Tensor) -> Tensor:
        return _coordinates(self.network().shrink(outer(factor)))

    def physical_prices(self, prices: Tensor) -> Tensor:
        return safe_divide(prices, self.interference) / math.log(2)

    def _violation(self, solution: Covariance) -> Tensor:
        q, unit = solution.covariance.to(self.h.dtype), self.power.where(self.power > 0, 1.0)
        shape = (q - q.mH).abs().amax((2, 3)).maximum(-eigenvalues(hermitian_part(q))[..., 0])
        worst = [(trace(q) - self.power).maximum(shape) / unit]
        for name, (rows, level) in self._limits().items():
            sent, most = rows @ hermitian_part(q)[:, :, None], inner(rows, rows) * unit[..., None]
            load = eigenvalues(sent @ rows.mH)[..., -1] if name == "peak" else inner(rows, sent)
            load, most = (load.sum(1, True), most.sum(1, True)) if name == "interference" else (load, most)
            worst.append(safe_divide(load - level, level.where(level > 0, most)).flatten(1))
        return torch.cat(worst, 1).amax(1).relu()

    def _project(self, solution: Covariance) -> Covariance:
        network, q = self.network(), positive_part(hermitian_part(solution.covariance.to(self.h.dtype)))
        return self.decode(_coordinates(network.shrink(network.inverse @ q @ network.inverse.mH)))
