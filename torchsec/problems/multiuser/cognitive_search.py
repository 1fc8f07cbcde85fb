"""The default solver of `CognitiveMimo`: an augmented Lagrangian in the covariances' factors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsec.algorithms import newton
from torchsec.algorithms.limited_memory import minimise
from torchsec.core.linalg import abs2, add_diagonal, inner, outer
from torchsec.core.spectral import eigh, positive_part
from torchsec.core.tree import best_rows, put, repeat, rows_of, take
from torchsec.problems.multiuser.cognitive import CognitiveMimo, Network, as_matrix
from torchsec.problems.multiuser.search import Found, MultiStart

_PENALTY = 10.0
_STAGES, _STAGE_STEPS = (1e3, 1e4, 1e5, 1e6), 80
# The curvature grows with the SNR. Instances that this many laps of limited memory leave open get Newton steps.
_CHEAP_LAPS, _MOST_NEWTON_VARIABLES = 4, 512


def _invert(matrix: Tensor) -> Tensor:
    """Gauss-Jordan steps in place on positive definite matrices [n, n, ...]. Returns their log-determinants.

    They beat LAPACK on small matrices.
    """
    logdet = torch.zeros_like(matrix[0, 0].real)
    for k in range(len(matrix)):
        column = matrix[:, k].clone()
        pivot = column[k].real
        matrix[:, k], matrix[k, k] = 0, 1
        # Complex division is slow.
        row = matrix[k] * pivot.reciprocal()
        matrix.addcmul_(column[:, None], row, value=-1)
        matrix[k], logdet = row, logdet + pivot.log()
    return logdet


def _summed(left: Tensor, right: Tensor, axis: int) -> Tensor:
    """(left·right).sum(axis) over a short axis, without the whole product, whose memory costs more than its sums."""
    (a, b), *rest = zip(left.unbind(axis), right.unbind(axis), strict=True)
    total = a * b
    for a, b in rest:
        total.addcmul_(a, b)
    return total


def _priced(prices: Tensor, matrices: Tensor) -> Tensor:
    return torch.view_as_complex(_summed(prices[..., None, None, None], torch.view_as_real(matrices), 2))


class _Lagrangian(NamedTuple):
    """The multipliers are those of the users' own limits, the shared ones, and the peaks."""

    network: Network
    # Each transmitter's channels to all receivers, [B, I, I·Nr, Nt].
    reach: Tensor
    unit: Tensor
    own: Tensor
    shared: Tensor
    peak: Tensor | None

    def factor(self, y: Tensor) -> Tensor:
        return torch.view_as_complex(y.view(*self.network.transform.shape[:3], -1, 2))

    def updated(self, factor: Tensor) -> "_Lagrangian":
        """With the multipliers that the method takes next."""
        network, x = self.network, outer(factor)
        flat = torch.view_as_real(x).flatten(2)[..., None]
        own, shared = ((torch.view_as_real(f).flatten(3) @ flat)[..., 0] for f in (network.own, network.shared))
        peak = self.peak
        if network.peak is not None and peak is not None:
            peak = positive_part(peak + _PENALTY * add_diagonal(outer(network.peak @ factor), -1.0))
        own, shared = (self.own + _PENALTY * (own - 1)).relu(), (self.shared + _PENALTY * (shared.sum(1) - 1)).relu()
        return self._replace(own=own, shared=shared, peak=peak)

    def multipliers(self) -> Tensor:
        peak = [] if self.peak is None else [torch.view_as_real(self.peak).flatten(1)]
        return torch.cat([self.own.flatten(1), self.shared, *peak], 1)

    def rate(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The sum rate, and half its gradient."""
        users = factor.shape[1]
        # The batch axis goes last: [Nr, streams, transmitter, receiver, B].
        heard = (self.reach @ factor).unflatten(2, (users, -1)).permute(3, 4, 1, 2, 0).contiguous()
        is_other = (1 - torch.eye(users, dtype=heard.dtype, device=heard.device))[..., None]
        others, own = (heard * is_other).flatten(1, 2), heard.diagonal(dim1=2, dim2=3).mT
        noise = _summed(others[:, None], others[None].conj_physical(), 2)
        noise.diagonal().add_(1)
        both = torch.stack([noise + _summed(own[:, None], own[None].conj(), 2), noise], 2)
        logdets = _invert(both)
        weights = both[:, :, 0, None, None].addcmul(both[:, :, 1, None, None], is_other, value=-1)
        pull = _summed(weights, heard[None], 1).conj_physical_().permute(4, 2, 3, 0, 1).flatten(2, 3)
        return (logdets[0] - logdets[1]).sum(0), (self.reach.mT @ pull).conj_physical_()

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        factor, network = self.factor(y), self.network
        (rate, ascent), priced = self.rate(factor), self.updated(factor)
        price = _priced(priced.own, network.own) + _priced(priced.shared[:, None], network.shared)
        if network.peak is not None and priced.peak is not None:
            price = price + network.peak.mH @ priced.peak @ network.peak
        paid, gained = (torch.view_as_real(part).flatten(1) for part in (price @ factor, ascent))
        loss = priced.multipliers().square().sum(1) / (2 * _PENALTY) - rate / self.unit
        return loss, 2 * paid.addcdiv_(gained, self.unit[:, None], value=-1)

    def feasible_rate(self, y: Tensor) -> Tensor:
        x = outer(self.factor(y))
        shares = (inner(self.network.shrink(x), x) / inner(x, x).clamp(min=1e-300)).sqrt()
        return self.rate(self.factor(y) * shares[..., None, None])[0]


class CognitiveSearch(MultiStart):
    """The best of several starts. See `MultiStart` for the options."""

    problem_type = CognitiveMimo
    default_starts = 6

    def footprint(self, problem: CognitiveMimo) -> int:
        antennas = max(problem.sizes["Nr"], problem.sizes["Nt"])
        return 128 * (self.starts or self.default_starts) * problem.sizes["I"] ** 2 * antennas**3

    def _begin(self, problem: CognitiveMimo, start: Tensor | None, count: int) -> tuple[_Lagrangian, Tensor]:
        network, (users, antennas) = problem._network(), (problem.sizes["I"], problem.sizes["Nt"])
        # Limits on traces never call for more streams than receive antennas.
        streams = min(problem.sizes["Nr"], antennas) if network.peak is None and start is None else antennas
        factor = self.normal(problem.h, count, users, antennas, streams) / (users * antennas * streams) ** 0.5
        factor = factor.repeat(len(problem.h), 1, 1, 1, 1)
        if start is not None:
            powers, beams = eigh(as_matrix(start, problem.h))
            factor[:, 0] = 1e-3 * factor[:, 0] + beams * powers.relu().sqrt()[..., None, :]
        reach, own = network.links.h.transpose(1, 2).flatten(2, 3), torch.zeros_like(network.own[..., 0, 0].real)
        unit = inner(network.links.h, network.links.h).diagonal(dim1=1, dim2=2).amax(1).clamp(1e-30, 1)
        peak = None if network.peak is None else torch.zeros_like(outer(network.peak))
        loss = _Lagrangian(network, reach, unit, own, torch.zeros_like(problem.interference), peak)
        return repeat(loss, count), torch.view_as_real(factor.flatten(0, 1)).flatten(1)

    def search(self, problem: CognitiveMimo, start: Tensor | None, count: int) -> Found:
        (loss, y), batch = self._begin(problem, start, count), len(problem.h)
        searched = torch.zeros_like(loss.unit)
        snr, channels = abs2(loss.reach).sum((2, 3)).amax(1), loss.reach
        # At a high SNR the optimum lies along a narrow, curved valley. Raising the SNR in stages follows it cheaply.
        for ceiling in _STAGES if start is None else ():
            if len(rows := rows_of(snr > ceiling)):
                quiet = take(loss, rows)._replace(
                    reach=channels[rows] * (ceiling / snr[rows]).sqrt()[:, None, None, None]
                )
                moved, _, more = minimise(quiet, y[rows], _STAGE_STEPS, self.tol)
                staged = quiet.updated(quiet.factor(moved))._replace(reach=channels[rows]), moved, searched[rows] + more
                loss, y, searched = put((loss, y, searched), rows, staged)
        for steps, survivors in ((20, max(count // 3, 1)), (20, 1)):
            y, _, more = minimise(loss, y, steps, self.tol)
            best = best_rows(-loss.feasible_rate(y).view(batch, -1), survivors)
            loss, y, searched = take((loss.updated(loss.factor(y)), y, searched + more), best)
        rows, taken = torch.arange(batch, device=y.device), torch.zeros_like(searched)
        answer, unit, factor_of = (y, loss.shared, taken, taken), loss.unit, loss.factor
        for lap in range(self.max_steps):
            method = newton.minimise if lap >= _CHEAP_LAPS and y.shape[1] <= _MOST_NEWTON_VARIABLES else minimise
            y, _, more = method(loss, y, min(60, self.max_steps), max(self.tol, 1e-2 * 0.1**lap))
            priced, taken = loss.updated(loss.factor(y)), taken + more
            drift = (priced.multipliers() - loss.multipliers()).abs().amax(1) / _PENALTY
            error = loss.expand(y)[1].abs().amax(1).maximum(drift)
            answer = put(answer, rows, (y, priced.shared, error, taken))
            rows, loss, y, taken = take(
                (rows, priced, y, taken), rows_of((error > self.tol) & (taken < self.max_steps))
            )
            if not len(rows):
                break
        y, shared, error, taken = answer
        return Found(problem._from_factor(factor_of(y)), shared * unit[:, None], error, taken, searched)
