"""The DC split in the covariances: the interference at each user and all that each eavesdropper hears get tangents."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.dca import DCA, Iterate
from torchsec.convex.covariance_cone import into_cone
from torchsec.convex.covariances import Rates, Structure, maximise_natively, maximise_with_layer
from torchsec.convex.diagonal_budgets import within_budget
from torchsec.core.linalg import inner, trace
from torchsec.core.loop import Progress
from torchsec.core.tree import spread
from torchsec.information.gaussian import log_det_rate
from torchsec.problems.artificial_noise.model import NoisyTransmitter
from torchsec.problems.artificial_noise.network import Network
from torchsec.problems.wiretap.link import logdet_slope


class _Task(NamedTuple):
    network: Network
    rows: Tensor
    problem: Any


@lru_cache(maxsize=32)
def _structure(users: int, eves: int, is_mean: bool) -> Structure:
    """The concave terms: all that each user hears, and then for each message, the rest at each eavesdropper."""
    members = np.vstack([np.ones((users, users + 1)), (1 - np.eye(users, users + 1)).repeat(eves, 0)])
    weights = np.hstack([np.eye(users).repeat(eves, 0), np.eye(users * eves)]).reshape(users, eves, -1)
    return Structure(members, weights.mean(1, keepdims=True) if is_mean else weights)


def _tangent(channels: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the intercept of ln det(I + H S Hᴴ)."""
    slope = logdet_slope(channels, covariance)
    return slope, log_det_rate(channels @ covariance @ channels.mH) - inner(slope, covariance)


class NoiseDCA(DCA):
    """`tol` is on a step's gain in bits. A downlink's covariances become beams at no loss."""

    tol = 1e-5
    backend = "native"
    prefers_inference = True

    def footprint(self, problem: NoisyTransmitter) -> int:
        sizes = problem.sizes
        users, outputs = sizes.get("I", 1), max(sizes.get("Nb", 1), sizes.get("Ne", 1))
        unknowns = (users + 1) * sizes["Nt"] ** 2
        return 64 * unknowns * (unknowns + 4 * users * (sizes["K"] + 1) * outputs**2) + 48 * (users * sizes["K"]) ** 2

    def prepare(self, problem: NoisyTransmitter) -> _Task:
        return _Task(problem.network(), torch.arange(len(problem), device=problem.device), problem)

    def init(self, data: _Task, start: Any) -> Iterate:
        return Iterate.first(data.network.first_point() if start is None else data.problem.encode(start), ())

    def linearise(self, data: _Task, centre: Tensor, memory: Any) -> tuple[Rates, Tensor]:
        (users, eves, is_mean), total = data.network, centre.sum(1, keepdim=True)
        count, outputs = users.shape[1], max(users.shape[2], eves.shape[2])
        at_users, interference = _tangent(users, total - centre[:, :-1])
        at_eves, overheard = (x.mean(1, keepdim=True) if is_mean else x for x in _tangent(eves, total))
        others = 1 - torch.eye(count, count + 1, dtype=torch.float64, device=centre.device)
        costs = (at_users[:, :, None] * others[..., None, None])[:, :, None] + at_eves[:, None, :, None]
        padded = [
            torch.nn.functional.pad(h, (0, 0, 0, outputs - h.shape[2])) for h in (users, eves.repeat(1, count, 1, 1))
        ]
        offsets, structure = -interference[..., None] - overheard[:, None], _structure(count, eves.shape[1], is_mean)
        return Rates(structure, torch.cat(padded, 1), costs, offsets, data.network.unit()), centre

    def minimise(self, data: _Task, surrogate: tuple[Rates, Tensor], memory: Any) -> tuple[Tensor, Any]:
        x = maximise_natively(surrogate[0]) if self.backend == "native" else maximise_with_layer(*surrogate)
        return within_budget(x, trace(x).sum(1), is_power=True), ()

    def accept(
        self, data: _Task, state: Iterate, surrogate: tuple[Rates, Tensor], x: Tensor, multipliers: Any
    ) -> Iterate:
        with torch.no_grad():
            gain = (self.utility(data, x) - self.utility(data, surrogate[1])).abs() / surrogate[0].unit
        return Iterate(x, (), gain)

    def reweighted(self, data: _Task, surrogate: tuple[Rates, Tensor], factor: Tensor) -> tuple[Rates, Tensor]:
        rates, centre = surrogate
        extra = spread(factor - 1, rates.costs) * rates.costs
        offsets = rates.offsets + inner(extra, centre[:, None, None]).sum(3)
        return rates._replace(costs=rates.costs + extra, offsets=offsets), centre

    def feasible(self, data: _Task, x: Tensor) -> Tensor:
        x = into_cone(x.flatten(0, 1)).view(x.shape)
        return within_budget(x, trace(x).sum(1), is_power=True)

    def utility(self, data: _Task, x: Tensor) -> Tensor:
        return data.network.margins(x).amin(2).sum(1) / math.log(2)

    def terminate(self, data: _Task, state: Iterate, local: None) -> Progress:
        return Progress(self.utility(data, state.x), state.residual)

    def output(self, data: _Task, state: Iterate) -> Any:
        return data.problem[data.rows].decode(state.x)
