"""The robust relay as the semidefinite DC program (50).

All quantities are normalised as in `link.py`, the source's amplitude σ to its cap, and W so that the power that it
takes at that cap is ‖W‖². Each eavesdropper's cap on the second hop is a variable d. It divides the signal's term in
(49), which stays convex, so one run also covers maximum-ratio combining and the secrecy rate.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.dc import DCProgram, MatrixTerm, Product, Term
from torchsec.core.linalg import abs2, identity, matvec, outer, phase_of, safe_divide, safe_sqrt
from torchsec.problems.robust.hop_program import ball_maps
from torchsec.problems.robust.link import Link, combine
from torchsec.problems.robust.model import RelayDesign


def _sent_noise(x: Any, data: Any) -> Tensor:
    return outer(x.W @ data.spread)


def _sinr(x: Any, data: Any) -> Tensor:
    """(51), as a share of the SINR that `data.unit` stands for."""
    return abs2(torch.linalg.vecdot(data.towards, x.u)) / x.t


@lru_cache(maxsize=8)
def dc_program(size: int, eves: int, combining: str, secrecy: bool) -> DCProgram:
    """In a basis whose first vector is h_sr, the product U = σ·W is needed for its first column u alone."""
    import cvxpy as cp

    def variable(name: str, *shape: int, **attributes: bool) -> Any:
        return cp.Variable(shape, name=name, **attributes)

    def parameter(name: str, *shape: int, **attributes: bool) -> Any:
        return parameters.setdefault(name, cp.Parameter(shape, name=name, **attributes))

    parameters: dict[str, Any] = {}
    sigma, q, t, rho, d = variable("sigma"), variable("q"), variable("t"), variable("rho", eves), variable("d", eves)
    w, u = variable("W", size, size, complex=True), variable("u", size, complex=True)
    psi, variables = variable("Psi", size, size, hermitian=True), []

    forwarded = (
        cp.hstack([parameter("quiet", nonneg=True) * w[:, :1], w[:, 1:]]) if size > 1 else parameter("quiet") * w
    )
    at_destination = parameter("masking", size, size**2, complex=True) @ cp.vec(w, order="C")
    own_noise = cp.real(parameter("aimed", size**2, complex=True) @ cp.vec(psi, order="C"))
    spent = parameter("loud", nonneg=True) * cp.sum_squares(u) + cp.sum_squares(forwarded) + cp.real(cp.trace(psi))
    feasible = [
        psi >> 0,
        sigma >= 0,
        cp.square(sigma) <= q,
        q <= 1,
        rho >= 0,
        spent <= 1,
        cp.sum_squares(at_destination) + own_noise + parameter("floor", nonneg=True) <= t,
        t <= 2 * parameter("ceiling", nonneg=True),
    ]
    constraints: list[Any] = [Product(u, w[:, 0], sigma)]
    corner = np.diag([0.0] * size + [1.0])
    for k in range(eves):
        masked = parameter(f"lifted{k}", (size + 1) ** 2, size**2, complex=True) @ cp.vec(psi, order="C")
        room = rho[k] * (np.eye(size + 1) - 2 * corner) + parameter("shares", eves, nonneg=True)[k] * corner

        def received(x: Any, data: Any, k: int = k) -> Tensor:
            return data.maps[:, k].mH @ _sent_noise(x, data) @ data.maps[:, k]

        constraints.append(
            MatrixTerm(
                affine=-room - cp.reshape(masked, (size + 1, size + 1), order="C"),
                factor=parameter(f"leaks{k}", size + 1, size, complex=True) @ u,
                divisor=d[k],
                subtracted=received,
            )
        )

    first = q * parameter("direct", eves, nonneg=True)
    if not secrecy:
        objective = Term(subtracted=_sinr)
        feasible.append(d + first <= 1 if combining == "mrc" else d <= 1)
    else:
        wanted, leaked = variables = [variable("wanted"), variable("leaked")]
        objective = Term(convex=leaked - cp.log(1 + wanted))
        feasible += [
            wanted >= 0,
            wanted <= 2 * parameter("unit", nonneg=True),
            d <= 2 * parameter("most_cap", nonneg=True),
        ]
        # In these units a slack gains less than the least penalty costs.
        constraints.append(Term(convex=wanted, subtracted=lambda x, data: data.unit * _sinr(x, data)))

        def unleaked(x: Any, data: Any) -> Tensor:
            hops = x.q[:, None] * data.direct, x.d
            return -(torch.cat(hops, 1) if combining == "selection" else combine(combining, *hops)).log1p()

        constraints.append(Term(convex=-leaked, subtracted=unleaked))
    data: dict[str, Any] = {name: torch.zeros(1, *x.shape, device="cpu") for name, x in parameters.items()}
    data |= dict.fromkeys(["maps", "spread", "towards", "unit"], 0.0)
    unknowns = [sigma, q, t, rho, d, w, u, psi, *variables]
    program = DCProgram(unknowns, objective, feasible=feasible, constraints=constraints, data=data)
    program.statement.conic.normalised = True
    return program


class Scaled:
    """The data of `dc_program` for a link, and the way between its variables and a relay design."""

    def __init__(self, link: Link) -> None:
        self.link, self.most = link, link.most_source_power()
        snr, eye = self.most * link.first_gain, identity(link.source_direction)
        self.quiet, self.loud = (1 + snr).rsqrt(), snr / (1 + snr)
        self.spread = eye + (self.quiet[:, None, None] - 1) * outer(eye[:, :1])
        # A reflection that takes the first basis vector to h_sr, up to a phase that u then carries.
        self.phase = phase_of(link.source_direction[:, :1])
        mirror = (link.source_direction + self.phase * eye[0])[..., None]
        self.basis = -self.phase[..., None] * (eye - 2 * outer(mirror) / abs2(mirror).sum(1, keepdim=True))
        self.cap_unit = torch.ones_like(snr) if link.limit is None else link.limit.minimum(1e3 * (1 + snr))
        # The destination's noise is measured in what it would be with the whole budget on one beam.
        self.noise_unit = 1 + link.second_gain * self.quiet**2

    def data(self) -> dict[str, Tensor]:
        link, maps = self.link, ball_maps(self.link)
        shares = 1 / (1 + abs2(maps).sum((2, 3)).add(1).sqrt())
        maps, gain = maps * shares.sqrt()[..., None, None], link.second_gain / self.noise_unit
        aimed = link.towards.conj() * safe_sqrt(gain)[:, None]
        data = {
            "quiet": self.quiet,
            "loud": self.loud,
            "spread": self.spread,
            "towards": link.towards,
            "maps": maps,
            "shares": shares,
            "masking": (aimed[:, None, :, None] * self.spread[:, :, None]).flatten(2),
            "aimed": outer(aimed[..., None]).flatten(1),
            "floor": 1 / self.noise_unit,
            "ceiling": 1 + gain,
            "direct": safe_divide(self.most[:, None] * link.direct, self.cap_unit[:, None]),
            "unit": gain * self.loud,
            "most_cap": 1 + self.most * link.first_gain,
        }
        for k, own in enumerate(maps.unbind(1)):
            data[f"lifted{k}"] = torch.einsum("bia,bjc->bacij", own.conj(), own).flatten(3).flatten(1, 2)
            data[f"leaks{k}"] = own.mH * safe_sqrt(safe_divide(self.loud, self.cap_unit))[:, None, None]
        return data

    def start(self, kind: Any, shares: Tensor, given: RelayDesign | None) -> Any:
        """Remark 3: a relay that only amplifies, with the source at these shares of its cap."""
        link, eye = self.link, identity(self.link.source_direction)
        if given is None:
            matrix = eye / (self.most * link.first_gain + len(eye)).sqrt()[:, None, None]
            # That relay may not reach the destination at all, so its first column is turned towards it.
            along = matvec(matrix, link.source_direction)
            turned = link.towards * safe_sqrt(abs2(along).sum(1, keepdim=True)) - along
            matrix = matrix + turned[..., None] * link.source_direction.conj()[:, None]
            sigma, noise = shares.sqrt(), torch.zeros_like(matrix)
        else:
            sigma = safe_sqrt(safe_divide(given.source_power, self.most))
            matrix = safe_divide(given.relay_matrix, link.amplitude[:, None, None])
            noise = safe_divide(given.noise_covariance, link.power[:, None, None])
        sent = outer(matrix) + noise
        t = (
            1 + link.second_gain * torch.linalg.vecdot(link.towards, matvec(sent, link.towards)).real
        ) / self.noise_unit
        w = matrix @ self.basis / self.spread.diagonal(dim1=1, dim2=2)[:, None]
        caps = (
            1 - sigma[:, None] ** 2 * self.data()["direct"] if link.combining == "mrc" and link.limit is not None else 1
        )
        values = [sigma, sigma**2, t, 0 * link.direct, caps + 0 * link.direct, w, sigma[:, None] * w[..., 0], noise]
        return kind(*values, *[0 * t] * (len(kind._fields) - len(values)))

    def design(self, x: Any) -> tuple[Link, Tensor, Tensor, Tensor]:
        return self.link, self.most * x.sigma**2, x.W @ self.spread @ self.basis.mH, x.Psi
