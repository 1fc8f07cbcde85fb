"""Closed-form designs to compare against. Each sends nothing where its own rate would be negative."""

from typing import Any

import torch
from torch import Tensor

from torchsec.convex.diagonal_budgets import largest_trace
from torchsec.convex.logdet import maximise_natively
from torchsec.core.linalg import identity, outer
from torchsec.core.method import Method, Outcome
from torchsec.problems.wiretap.base import per_antenna_bytes, transmit
from torchsec.problems.wiretap.beams import fill_budget, start_factor
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.model import Covariance, MimoWiretap
from torchsec.problems.wiretap.parallel import gsvd_streams, waterfilling_streams


class Eigenbeams(Method):
    """The start of `newton` and `dca`: generalised eigenbeams, with the power shared as if they did not interfere."""

    def run(self, problem: MimoWiretap, start: Covariance | None) -> Outcome:
        link = problem.link()
        return Outcome(transmit(link, outer(start_factor(link))))


class Gsvd(Method):
    """Beams from the generalised SVD with the best sharing of power, scaled to fit any per-antenna budgets."""

    def run(self, problem: MimoWiretap, start: Covariance | None) -> Outcome:
        link = problem.link()
        factor = gsvd_streams(link).factor(largest_trace(link.weights))
        return Outcome(transmit(link, outer(fill_budget(link, factor))))


class Waterfilling(Method):
    """The covariance that maximises Bob's rate, with Eve ignored."""

    def footprint(self, problem: Any) -> int:
        return super().footprint(problem) + per_antenna_bytes(problem)

    def run(self, problem: MimoWiretap, start: Covariance | None) -> Outcome:
        link = problem.link()
        return Outcome(transmit(link, self._design(link)))

    @staticmethod
    def _design(link: Link) -> Tensor:
        if link.weights.shape[1] == 1:
            return waterfilling_streams(link).covariance(largest_trace(link.weights))
        return maximise_natively(link.bob, torch.zeros_like(link.basis), link.weights, None)[0]


class Isotropic(Method):
    """Independent signals of equal power on all antennas, each capped by its own budget."""

    def run(self, problem: MimoWiretap, start: Covariance | None) -> Outcome:
        link, powers = problem.link(), problem.antenna_power
        if problem.power is not None:
            equal = problem.power[:, None] / problem.sizes["Nt"]
            powers = equal if powers is None else powers.minimum(equal)
        assert powers is not None
        return Outcome(transmit(link, link.from_physical(identity(link.bob) * powers[..., None])))
