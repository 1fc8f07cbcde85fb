"""The minimax barrier method of Loyka and Charalambous, section V, with the degraded form of section VI.

    f(R, K) = ln det(K + H R Hᴴ) − ln det K − ln det(I + He R Heᴴ),   H = [Hb; He],

is concave in the covariance R and convex in the noise covariance K, whose diagonal blocks are identities.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms.barrier import Path, Schedule, barrier_step, newton_step
from torchsec.convex.diagonal_budgets import element_multipliers, largest_trace, loads, shrink
from torchsec.core.hermitian import Coordinates
from torchsec.core.linalg import (
    EPS,
    add_diagonal,
    cholesky,
    gram,
    identity,
    inner,
    logdet_from_cholesky,
    solve_lower,
)
from torchsec.core.loop import Progress
from torchsec.core.spectral import eigenvalues
from torchsec.core.tree import by_group, select
from torchsec.problems.wiretap.base import WiretapMethod, gap_progress
from torchsec.problems.wiretap.certificate import crude_certificate
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.model import Covariance, MimoWiretap

# Past this barrier parameter, rounding would undo the progress.
_LAST_T = 1e10


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the log-determinant; NaN unless the matrix is positive definite."""
    root = cholesky(matrix)
    return gram(solve_lower(root, identity(root))), logdet_from_cholesky(root)


class _Terms(NamedTuple):
    value: Tensor
    covariance: Tensor
    multipliers: Tensor  # 1 / (t·slack) for each budget
    covariance_inverse: Tensor
    noise_inverse: Tensor
    received_inverse: Tensor
    bridge: Tensor  # Hᴴ (K + H R Hᴴ)⁻¹
    genie_slope: Tensor  # Z1 of (43)
    eve_slope: Tensor  # Z2 of (44)


class _Minimax:
    """f_t of (36). In the degraded form H = Hb and K = I, so that f is the secrecy rate itself.

    Every budget has a barrier term. The paper fixes tr R instead, which is wrong where the capacity is zero.
    """

    def __init__(self, link: Link, degraded: bool) -> None:
        self.degraded = degraded
        self.signal = Coordinates.full(link.bob.shape[2], link.bob)
        self.noise = Coordinates.cross_block(link.bob.shape[1], 0 if degraded else link.eve.shape[1], link.bob)
        self.maximised = self.signal.dimension
        self.dimension = self.maximised + self.noise.dimension

    def matrices(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """R and K."""
        noise = add_diagonal(self.noise.assemble(point[:, self.maximised : self.dimension]), 1.0)
        return self.signal.assemble(point[:, : self.maximised]), noise

    def terms(self, link: Link, point: Tensor, t: Tensor) -> _Terms:
        covariance, noise = self.matrices(point)
        genie = link.bob if self.degraded else torch.cat([link.bob, link.eve], 1)
        noise_inverse, noise_nats = _inverse(noise)
        received_inverse, received_nats = _inverse(noise + genie @ covariance @ genie.mH)
        eve_inverse, eve_nats = _inverse(add_diagonal(link.eve @ covariance @ link.eve.mH, 1.0))
        slack, bridge = 1 - loads(link.weights, covariance), genie.mH @ received_inverse
        return _Terms(
            value=received_nats - noise_nats - eve_nats,
            covariance=covariance,
            multipliers=1 / (t[:, None] * slack.where(slack > 0, torch.nan)),
            covariance_inverse=_inverse(covariance)[0],
            noise_inverse=noise_inverse,
            received_inverse=received_inverse,
            bridge=bridge,
            genie_slope=bridge @ genie,
            eve_slope=link.eve.mH @ eve_inverse @ link.eve,
        )

    def _gradient(self, link: Link, terms: _Terms, t: Tensor) -> Tensor:
        weight = 1 / t[:, None, None]
        in_signal = terms.genie_slope - terms.eve_slope + weight * terms.covariance_inverse
        in_signal = add_diagonal(in_signal, -element_multipliers(link.weights, terms.multipliers))
        in_noise = terms.received_inverse - (1 + weight) * terms.noise_inverse
        return torch.cat([self.signal.gradient(in_signal), self.noise.gradient(in_noise)], 1)

    def gradient(self, data: Link, point: Tensor, t: Tensor) -> Tensor:
        return self._gradient(data, self.terms(data, point, t), t)

    def derivatives(self, data: Link, point: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """(37) to (40), with the budgets' barrier terms added."""
        terms, signal, noise, weight = self.terms(data, point, t), self.signal, self.noise, 1 / t[:, None, None]
        normals = (
            torch.nn.functional.pad(data.weights, (0, self.maximised - signal.size)) * terms.multipliers[..., None]
        )
        xx = signal.hessian(terms.eve_slope, signal) - signal.hessian(terms.genie_slope, signal)
        xx = xx - weight * signal.hessian(terms.covariance_inverse, signal) - normals.mT @ normals / weight
        yy = (1 + weight) * noise.hessian(terms.noise_inverse, noise) - noise.hessian(terms.received_inverse, noise)
        xy = -signal.hessian(terms.bridge, noise)
        return self._gradient(data, terms, t), torch.cat([torch.cat([xx, xy], 2), torch.cat([xy.mT, yy], 2)], 1)

    def bound(self, link: Link, path: Path) -> Tensor:
        """The tangent bound on max over R of f(R, K). At a centre it is (56), f + m/t, plus 1/t for each budget."""
        terms = self.terms(link, path.point, path.t)
        slope = terms.genie_slope - terms.eve_slope
        excess = eigenvalues(add_diagonal(slope, -element_multipliers(link.weights, terms.multipliers)))[:, -1].relu()
        return (
            terms.value
            + terms.multipliers.sum(1)
            + excess * largest_trace(link.weights)
            - inner(slope, terms.covariance)
        )


class _State(NamedTuple):
    path: Path
    degraded: Tensor


class Barrier(WiretapMethod):
    """The paper's minimax Newton method. A step is one Newton step, and `tol` is the proven gap in bits."""

    max_steps = 400
    patience = 30
    polishing_steps = 5
    t, mu, alpha, beta = 1.0, 5.0, 0.3, 0.5
    degraded_form = True

    def footprint(self, problem: MimoWiretap) -> int:
        return 256 * (problem.sizes["Nt"] ** 2 + 2 * problem.sizes["Nb"] * problem.sizes["Ne"]) ** 2

    def init(self, data: Link, start: Covariance | None) -> _State:
        minimax = _Minimax(data, degraded=False)
        covariance = shrink(data.weights, identity(data.bob).expand(len(data.bob), -1, -1)) / 2
        if start is not None:
            covariance = 0.9 * data.from_physical(start.covariance) + 0.1 * covariance
        point = torch.nn.functional.pad(minimax.signal.of(covariance), (0, minimax.noise.dimension))
        least = eigenvalues((gram(data.bob) - gram(data.eve)).detach())[:, 0]
        degraded = (least >= -8 * EPS * data.strength()) & self.degraded_form
        return _State(Path(point, torch.full_like(least, self.t), torch.zeros_like(least)), degraded.to(least.dtype))

    def step(self, data: Link, state: _State, local: None) -> _State:
        return self._advance(barrier_step, data, state)

    def fixed_point_step(self, data: Link, state: _State) -> _State:
        return self._advance(newton_step, data, state)

    def _advance(self, step: Callable[..., Path], link: Link, state: _State) -> _State:
        last_t = max(self.t, _LAST_T)

        def advance(degraded: int, group: tuple[Link, Path]) -> Path:
            part, path = group
            minimax = _Minimax(part, bool(degraded))
            moved = step(
                minimax,
                part,
                path._replace(point=path.point[:, : minimax.dimension]),
                Schedule(self.alpha, self.beta, self.mu, last_t),
            )
            return moved._replace(
                point=torch.nn.functional.pad(moved.point, (0, path.point.shape[1] - minimax.dimension))
            )

        return _State(by_group(state.degraded.detach(), advance, (link, state.path)), state.degraded.detach())

    def terminate(self, data: Link, state: _State, local: None) -> Progress:
        bound = by_group(state.degraded, lambda form, g: _Minimax(g[0], bool(form)).bound(*g), (data, state.path))
        return gap_progress(data, data.rate(self.covariance(data, state)), bound.fmin(crude_certificate(data).bound))

    def saddle_point(self, data: Link, state: _State) -> tuple[Tensor, Tensor]:
        """R and K."""
        return _Minimax(data, degraded=False).matrices(state.path.point)

    def covariance(self, data: Link, state: _State) -> Tensor:
        """R, or R conditioned on (He − K21 Hb) x if that has the higher rate.

        f(R, K) is flat along directions in which Bob hears a noisier copy of Eve, so the saddle's R may hold power
        there that ruins the true rate. An optimal covariance lies in the null space of He − K21 Hb, and conditioning
        keeps just that part of R.
        """
        covariance, noise = self.saddle_point(data, state)
        receivers = data.bob.shape[1]
        leak = data.eve - noise[:, receivers:, :receivers] @ data.bob
        seen = leak @ covariance @ leak.mH
        blur = 1 / state.path.t.detach() + 16 * EPS * data.strength()
        conditioned = covariance - gram(solve_lower(cholesky(add_diagonal(seen, blur[:, None])), leak @ covariance))
        return select(data.rate(conditioned.detach()) > data.rate(covariance.detach()), conditioned, covariance)
