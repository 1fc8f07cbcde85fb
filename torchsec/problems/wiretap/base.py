"""What the iterative solvers of `MimoWiretap` share."""

from typing import Any

from torch import Tensor

from torchsec.core.iterative import IterativeSolver
from torchsec.core.linalg import TINY
from torchsec.core.loop import Verdict
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.model import Covariance, MimoWiretap


def transmit(link: Link, covariance: Tensor) -> Covariance:
    """The physical covariance, or silence where it would give a negative rate."""
    harmful = link.rate(covariance.detach()) < 0
    return Covariance(link.to_physical(covariance.masked_fill(harmful[:, None, None], 0.0)))


def verdict(link: Link, rate: Tensor, bound: Tensor) -> Verdict:
    """The verdict in bits, from a rate and a bound in nats.

    The error is the proven gap. Where the SNR is below 1, so are all rates, and the gap is taken relative to it.
    """
    rate, bound = link.bits_per_nat * rate.relu(), link.bits_per_nat * bound
    return Verdict(rate, (bound - rate).relu() / link.strength().clamp(TINY, 1), bound)


class WiretapSolver(IterativeSolver):
    problem_type = MimoWiretap

    def prepare(self, problem: MimoWiretap) -> Link:
        return problem._link()

    def covariance(self, data: Link, state: Any) -> Tensor:
        """The state's normalised covariance."""
        raise NotImplementedError

    def output(self, data: Link, state: Any) -> Covariance:
        return transmit(data, self.covariance(data, state))
