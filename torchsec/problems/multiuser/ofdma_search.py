"""The default solver of `OFDMAJamming`. A step costs a fixed multiple of users × jammers."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms import multistart
from torchsec.algorithms.limited_memory import minimise
from torchsec.algorithms.multistart import Stage
from torchsec.algorithms.restarts import Lap
from torchsec.core.tree import repeat, select
from torchsec.kernels.batch import WIDTH, field_rows
from torchsec.kernels.method import Part
from torchsec.kernels.plan import Round, make_plan, thinning
from torchsec.problems.multiuser.ofdma import Gains, JammingTask, OFDMAJamming
from torchsec.problems.multiuser.ofdma_settings import FINAL_FLOOR, SEARCH_FLOOR, START_SPREAD
from torchsec.problems.multiuser.search import MultiuserSearch


class _Amplitudes(NamedTuple):
    """The loss in amplitudes [B, Q·N + 1, 1 + J], whose normalised squares are the shares; the last row is unspent.

    A negative rate counts with the weight `leak`, which lets jammers win over a user who is not yet served.
    """

    gains: Gains
    leak: Tensor
    unit: Tensor

    @classmethod
    def of(cls, gains: Gains) -> "_Amplitudes":
        unit = gains.destination[..., 0].amax(1).clamp(1e-30, 1)
        return cls(gains, torch.zeros_like(unit), unit)

    def _parts(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The sources' and the jammers' shares, and the slope of each share in its own amplitude at a fixed total."""
        users, width = self.gains.destination.shape[1:]
        y = y.view(len(y), -1, width)
        source, jam = y[:, :-1, 0].unflatten(1, (users, -1)), y[..., 1:]
        by_source, by_jam = source / source.square().sum(2, True), jam / jam.square().sum(1, True)
        return source * by_source, (jam * by_jam)[:, :-1].unflatten(1, source.shape[1:]), 2 * by_source, 2 * by_jam

    def point(self, y: Tensor) -> Tensor:
        power, shares, *_ = self._parts(y)
        return torch.cat([power[..., None], shares], 3).flatten(2)

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        (power, shares, power_slopes, share_slopes), (near, far) = self._parts(y), self.gains
        to_near, to_far = near[:, :, None, 1:], far[:, :, None, 1:]
        noise, eve_noise = 1 + (shares * to_near).sum(3), 1 + (shares * to_far).sum(3)
        total, eve_total = noise + near[..., :1] * power, eve_noise + far[..., :1] * power
        rates = (total * eve_noise / (noise * eve_total)).log()
        weights = -torch.where(rates > 0, 1.0, self.leak[:, None, None]) / self.unit[:, None, None]
        by_power = weights * (near[..., :1] / total - far[..., :1] / eve_total)
        by_share = (weights * (1 / total - 1 / noise))[..., None] * to_near
        by_share.addcmul_((weights * (1 / eve_noise - 1 / eve_total))[..., None], to_far)
        gradient = torch.zeros_like(y).view(len(y), share_slopes.shape[1], -1)
        gradient[:, :-1, 0] = (power_slopes * (by_power - (by_power * power).sum(2, True))).flatten(1)
        gradient[:, :-1, 1:] = by_share.flatten(1, 2)
        gradient[..., 1:].sub_((by_share * shares).sum((1, 2))[:, None]).mul_(share_slopes)
        return (weights * rates).sum((1, 2)), gradient.flatten(1)

    def renewed(self, y: Tensor, floor: float) -> Tensor:
        """Normalised, and with the jamming taken off unserved users, some of whom gain secrecy without it."""
        x = self.point(y)
        shares = self.gains.by_subcarrier(x)
        shares[..., 1:] *= (self.gains.rates(x) > 0)[..., None]
        return _amplitudes(shares, floor)

    def curvatures(self, y: Tensor) -> Tensor:
        """Roughly the Hessian's diagonal at normalised amplitudes. It spans as many decades as the gains do."""
        x = self.point(y)
        shares, (slopes, prices) = self.gains.by_subcarrier(x), _marginals(self.gains, x)
        served = (self.gains.rates(x) > 0)[..., None]
        bends = sum(
            g[:, :, None, 1:].square() * (noise**-2 - (noise + signal) ** -2)[..., None]
            for g, (signal, noise) in zip(self.gains, self.gains.received(x), strict=True)
        )
        jam = 2 * (slopes - prices[:, None, None]).abs() + 4 * shares[..., 1:] * bends * served
        jam = torch.cat([jam.flatten(1, 2), 2 * prices[:, None]], 1) / self.unit[:, None, None]
        return torch.nn.functional.pad(jam + 0.3, (1, 0), value=1.0).flatten(1)


class _Scaled(NamedTuple):
    loss: _Amplitudes
    scales: Tensor

    def expand(self, y: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.loss.expand(y * self.scales)
        return value, gradient * self.scales


def _marginals(gains: Gains, x: Tensor) -> tuple[Tensor, Tensor]:
    """What a share of each jammer is worth to each served subcarrier, and the jammers' prices."""
    slopes = (gains.slopes(x) * (gains.rates(x) > 0)[..., None])[..., 1:]
    return slopes, (slopes * gains.by_subcarrier(x)[..., 1:]).sum((1, 2)).relu()


def _amplitudes(shares: Tensor, floor: float) -> Tensor:
    """An amplitude of zero could never grow, so all get the `floor` at least."""
    spent = shares.flatten(1, 2)
    return (torch.cat([spent, (1 - spent.sum(1, True)).relu()], 1) + floor / spent.shape[1]).sqrt().flatten(1)


def _recruited(loss: _Amplitudes, y: Tensor) -> Tensor:
    """Each jammer offers itself to one unserved user, whom a large share would serve at a profit over its price."""
    x, (near, far) = loss.point(y), loss.gains
    shares, prices = loss.gains.by_subcarrier(x), _marginals(loss.gains, x)[1]
    levels = 4.0 ** -torch.arange(5, device=y.device)[:, None, None, None].to(y.dtype)
    wanted, leaked = ((g[..., :1] / shares.shape[2] / (1 + levels * g[..., 1:])).log1p() for g in (near, far))
    profits, level = (wanted - leaked - levels * prices[:, None]).max(0)
    unserved = (loss.gains.rates(x) <= 0).all(2, True)
    profits = profits * unserved * (profits == profits.amax(2, True))
    chosen = (profits > 0) & (profits == profits.amax(1, True))
    shares[..., 1:] = (
        shares[..., 1:] * ~unserved[..., None] + (chosen * levels.flatten()[level])[:, :, None] / shares.shape[2]
    )
    return _amplitudes(shares, SEARCH_FLOOR)


def _preconditioned(loss: _Amplitudes, y: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Fresh scales, and the renewed point in their units."""
    y = loss.renewed(y, floor)
    scales = loss.curvatures(y).rsqrt()
    return scales, y / scales


class _Candidates(NamedTuple):
    loss: _Amplitudes
    y: Tensor
    steps: Tensor


class JammingSearch(MultiuserSearch):
    """Several starts, which between them choose the users to serve. A lap's settings are its preconditioner."""

    lap_steps = 30
    first_lap_tol = 0.0
    cheap_laps = math.inf

    def footprint(self, problem: OFDMAJamming) -> int:
        return 256 * self.start_count(None) * problem.sizes["Q"] * problem.subcarriers * (1 + problem.sizes["J"])

    def kernel_input(self, problem: OFDMAJamming) -> tuple[Any, tuple[Part, ...], int]:
        from torchsec.problems.multiuser.ofdma_kernel import Jammers

        fields = [field_rows(x, len(problem.fields[name].axes)) for name, x in problem.field_tensors().items()]
        users, jammers, starts = problem.sizes["Q"], problem.sizes["J"], self.starts or WIDTH
        channels, mutants = users * problem.subcarriers, [Round(1, WIDTH, 12), Round(WIDTH, WIDTH, 12)]
        rounds = [Round(starts, starts, 15), *thinning(starts, 15), *mutants * (2 if starts > 1 else 0)]
        plan = make_plan([rounds], self.seed, (channels + 1) * (jammers + 1), (self.tol, 1.0), self.max_steps)
        return (
            Jammers._make((*fields, problem.subcarriers, plan)),
            ((float, channels), (float, jammers * channels)),
            users + jammers,
        )

    def shared_limits(self, problem: OFDMAJamming) -> np.ndarray:
        return field_rows(problem.jammer_power, 1)

    def prepare(self, problem: OFDMAJamming) -> JammingTask:
        return JammingTask.of(problem)

    def loss(self, data: JammingTask, settings: Tensor) -> _Scaled:
        return _Scaled(_Amplitudes.of(data.gains), settings)

    def _starts(self, data: JammingTask, start: Tensor | None) -> _Candidates:
        gains, count = data.gains, self.start_count(start)
        shares = gains.by_subcarrier(data.problem.first_point(None))
        spreads = (START_SPREAD * multistart.draw(self.seed, shares, count, *shares.shape[1:])).exp()
        # The first start is SCA's own. With several subcarriers it is perturbed too, since it would keep them equal.
        spreads[0] **= data.problem.subcarriers > 1
        shares = shares[:, None] * spreads
        if start is not None:
            shares[:, 0] = gains.by_subcarrier(start)
        loss = repeat(_Amplitudes.of(gains), count)
        leaks = shares.new_tensor([0.5 * (start is None), 1.0, 0.2])
        leaky = loss._replace(leak=leaks[torch.arange(count, device=shares.device) % 3].repeat(len(shares)))
        y, _, steps = minimise(leaky, _amplitudes(shares.flatten(0, 1), SEARCH_FLOOR), 20, self.tol)
        return _Candidates(loss, y, steps)

    def _refine(self, steps: int, candidates: _Candidates) -> tuple[_Candidates, Tensor]:
        scales, z = _preconditioned(candidates.loss, candidates.y, SEARCH_FLOOR)
        z, losses, taken = minimise(_Scaled(candidates.loss, scales), z, steps, self.tol)
        return _Candidates(candidates.loss, z * scales, candidates.steps + taken), losses

    def _recruit(self, best: _Candidates) -> tuple[_Candidates, Tensor]:
        trial, reached = self._refine(15, best._replace(y=_recruited(best.loss, best.y)))
        return trial._replace(y=select(reached < best.loss.expand(best.y)[0], trial.y, best.y)), reached

    def init(self, data: JammingTask, start: Tensor | None) -> Lap:
        stages = [Stage(partial(self._refine, 12), max(self.start_count(start) // 3, 1))]
        stages += [Stage(partial(self._refine, 15)), Stage(self._recruit), Stage(self._recruit)]
        best = multistart.search(self._starts(data, start), len(data.rows), stages)
        return self.first_lap(data, *_preconditioned(best.loss, best.y, FINAL_FLOOR), best.steps)

    def renew(self, data: JammingTask, lap: Lap) -> tuple[Tensor, Tensor, Tensor]:
        scales, y = _preconditioned(_Amplitudes.of(data.gains), lap.search.y * lap.settings, FINAL_FLOOR)
        return scales, y, torch.zeros_like(lap.drift)

    def point(self, data: JammingTask, state: Lap) -> Tensor:
        problem = data.remaining()
        return problem.encode(problem.decode(_Amplitudes.of(data.gains).point(state.search.y * state.settings)))

    def prices(self, data: JammingTask, state: Lap) -> Tensor:
        return _marginals(data.gains, self.point(data, state))[1]
