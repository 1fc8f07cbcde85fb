"""The default solver of `CognitiveMimo`: an augmented Lagrangian in the covariances' factors."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.algorithms.limited_memory import minimise
from torchsec.algorithms.multistart import Stage
from torchsec.algorithms.restarts import Lap
from torchsec.core.linalg import abs2, add_diagonal, inner, outer
from torchsec.core.spectral import eigh, positive_part
from torchsec.core.tree import put, repeat, rows_of, take
from torchsec.information.links import aligned_streams, covariances, network_bytes, network_input
from torchsec.information.topology import sum_rate
from torchsec.kernels.batch import field_rows, stacked_rows
from torchsec.kernels.method import Answer, Part
from torchsec.problems.multiuser.cognitive import CognitiveMimo, Network, as_matrix
from torchsec.problems.multiuser.search import MultiuserSearch

_PENALTY = 10.0
_STAGES, _STAGE_STEPS = (1e3, 1e4, 1e5, 1e6), 80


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
    channels: Tensor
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
        received = (self.channels @ factor).unflatten(2, (users, -1)).permute(3, 4, 1, 2, 0).contiguous()
        is_other = (1 - torch.eye(users, dtype=received.dtype, device=received.device))[..., None]
        others, own = (received * is_other).flatten(1, 2), received.diagonal(dim1=2, dim2=3).mT
        noise = _summed(others[:, None], others[None].conj_physical(), 2)
        noise.diagonal().add_(1)
        both = torch.stack([noise + _summed(own[:, None], own[None].conj(), 2), noise], 2)
        logdets = _invert(both)
        weights = both[:, :, 0, None, None].addcmul(both[:, :, 1, None, None], is_other, value=-1)
        whitened = _summed(weights, received[None], 1).conj_physical_().permute(4, 2, 3, 0, 1).flatten(2, 3)
        return (logdets[0] - logdets[1]).sum(0), (self.channels.mT @ whitened).conj_physical_()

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


class _Task(NamedTuple):
    loss: _Lagrangian
    rows: Tensor
    problem: CognitiveMimo

    def remaining(self) -> CognitiveMimo:
        return self.problem[self.rows]


class _Candidates(NamedTuple):
    loss: _Lagrangian
    y: Tensor
    steps: Tensor


class CognitiveSearch(MultiuserSearch):
    """A lap's settings are the multipliers."""

    def footprint(self, problem: CognitiveMimo) -> int:
        antennas = max(problem.sizes["Nr"], problem.sizes["Nt"])
        return 128 * self.start_count(None) * problem.sizes["I"] ** 2 * antennas**3

    def has_kernel(self, problem: CognitiveMimo) -> bool:
        return all(getattr(problem, name) is None for name in ("null", "soft", "peak", "noise_covariance"))

    def leaves_to_torch(self, problem: CognitiveMimo) -> Tensor:
        """A limit of zero is a null, which the kernel cannot scale."""
        return (problem.interference == 0).any(1)

    def kernel_bytes(self, problem: CognitiveMimo) -> int:
        users, primaries, outputs, others, antennas = (problem.sizes[axis] for axis in ("I", "P", "Nr", "Np", "Nt"))
        return network_bytes(
            users * min(outputs, antennas), users * outputs + primaries * others, antennas, self.starts
        )

    def kernel_input(self, problem: CognitiveMimo) -> tuple[Any, tuple[Part, ...], int]:
        users, primaries, outputs, others, antennas = (problem.sizes[axis] for axis in ("I", "P", "Nr", "Np", "Nt"))
        layout = sum_rate(users, outputs, min(outputs, antennas), users, (others,) * primaries)
        links = [field_rows(h, 4, complex).swapaxes(1, 2) for h in (problem.h, problem.h_primary)]
        channels = stacked_rows([h.reshape(len(h), users, -1, antennas) for h in links], 2)
        budgets = field_rows(problem.noise, 0), field_rows(problem.power, 1), self.shared_limits(problem)
        room, tolerances = aligned_streams(users, outputs, antennas), (self.tol, self.tol / 100)
        return network_input(self, layout, channels, budgets, np.full((1, users), -1.0), room, tolerances)

    def kernel_solution(self, problem: CognitiveMimo, answer: Answer) -> tuple[np.ndarray, ...]:
        return (
            covariances(answer.solution[0].reshape(len(answer.report), problem.sizes["I"], -1, problem.sizes["Nt"])),
        )

    def shared_limits(self, problem: CognitiveMimo) -> np.ndarray:
        return field_rows(problem.interference, 1)

    def prepare(self, problem: CognitiveMimo) -> _Task:
        network = problem.network()
        channels, own = network.links.h.transpose(1, 2).flatten(2, 3), torch.zeros_like(network.own[..., 0, 0].real)
        unit = inner(network.links.h, network.links.h).diagonal(dim1=1, dim2=2).amax(1).clamp(1e-30, 1)
        peak = None if network.peak is None else torch.zeros_like(outer(network.peak))
        loss = _Lagrangian(network, channels, unit, own, torch.zeros_like(problem.interference), peak)
        return _Task(loss, torch.arange(len(unit), device=unit.device), problem)

    def loss(self, data: _Task, settings: tuple[Any, ...]) -> _Lagrangian:
        return _Lagrangian(*data.loss[:3], *settings)

    def _starts(self, data: _Task, start: Tensor | None) -> _Candidates:
        problem, count = data.problem, self.start_count(start)
        users, antennas = problem.sizes["I"], problem.sizes["Nt"]
        # Limits on traces never call for more streams than receive antennas.
        streams = min(problem.sizes["Nr"], antennas) if data.loss.peak is None and start is None else antennas
        factor = multistart.draw(self.seed, problem.h, count, users, antennas, streams)
        factor = factor.repeat(len(problem.h), 1, 1, 1, 1) / (users * antennas * streams) ** 0.5
        if start is not None:
            powers, beams = eigh(as_matrix(start, problem.h))
            factor[:, 0] = 1e-3 * factor[:, 0] + beams * powers.relu().sqrt()[..., None, :]
        loss = repeat(data.loss, count)
        return _Candidates(loss, torch.view_as_real(factor.flatten(0, 1)).flatten(1), torch.zeros_like(loss.unit))

    def _refine(self, steps: int, candidates: _Candidates) -> tuple[_Candidates, Tensor]:
        loss = candidates.loss
        y, _, taken = minimise(loss, candidates.y, steps, self.tol)
        return _Candidates(loss.updated(loss.factor(y)), y, candidates.steps + taken), -loss.feasible_rate(y)

    def _refine_below(self, ceiling: float, candidates: _Candidates) -> tuple[_Candidates, Tensor]:
        """At a high SNR the optimum lies along a narrow, curved valley.

        Raising the SNR in stages follows it cheaply.
        """
        snr = abs2(candidates.loss.channels).sum((2, 3)).amax(1)
        if len(rows := rows_of(snr > ceiling)):
            strong = take(candidates, rows)
            channels = strong.loss.channels
            quiet = strong.loss._replace(channels=channels * (ceiling / snr[rows]).sqrt()[:, None, None, None])
            moved = self._refine(_STAGE_STEPS, strong._replace(loss=quiet))[0]
            candidates = put(candidates, rows, moved._replace(loss=moved.loss._replace(channels=channels)))
        return candidates, torch.zeros_like(snr)

    def init(self, data: _Task, start: Tensor | None) -> Lap:
        count = self.start_count(start)
        stages = [Stage(partial(self._refine_below, ceiling), count) for ceiling in _STAGES if start is None]
        stages += [Stage(partial(self._refine, 20), max(count // 3, 1)), Stage(partial(self._refine, 20))]
        best = multistart.search(self._starts(data, start), len(data.rows), stages)
        return self.first_lap(data, best.loss[3:], best.y, best.steps)

    def renew(self, data: _Task, lap: Lap) -> tuple[tuple[Any, ...], Tensor, Tensor]:
        loss = self.loss(data, lap.settings)
        updated = loss.updated(loss.factor(lap.search.y))
        return updated[3:], lap.search.y, (updated.multipliers() - loss.multipliers()).abs().amax(1) / _PENALTY

    def point(self, data: _Task, state: Lap) -> Tensor:
        return data.remaining().from_factor(data.loss.factor(state.search.y))

    def prices(self, data: _Task, state: Lap) -> Tensor:
        return self.renew(data, state)[0][1] * data.loss.unit[:, None]
