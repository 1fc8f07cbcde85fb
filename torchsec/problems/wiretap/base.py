"""What the iterative solvers of `MimoWiretap` share."""

from typing import Any

from torch import Tensor

from torchsec.core.iterative import IterativeMethod
from torchsec.core.linalg import EPS
from torchsec.core.loop import Progress
from torchsec.problems.wiretap.link import Link
from torchsec.problems.wiretap.model import Covariance, MimoWiretap


def transmit(link: Link, covariance: Tensor) -> Covariance:
    """The physical covariance, or silence where its rate would not be positive by more than rounding."""
    harmful = link.rate(covariance.detach()) <= 4 * EPS * (4 + link.strength())
    return Covariance(link.to_physical(covariance.masked_fill(harmful[:, None, None], 0.0)))


def gap_progress(link: Link, rate: Tensor, bound: Tensor) -> Progress:
    """The progress in bits, from a rate and a bound in nats.

    The error is the proven gap. Between −30 and 0 dB, where all rates are small, it is divided by the SNR.
    """
    rate, bound = link.bits_per_nat * rate.relu(), link.bits_per_nat * bound
    return Progress(rate, (bound - rate).relu() / link.strength().clamp(1e-3, 1), bound)


def per_antenna_bytes(problem: MimoWiretap) -> int:
    """What water-filling takes with a price for each antenna."""
    return 128 * problem.sizes["Nt"] ** 3 * (getattr(problem, "antenna_power", None) is not None)


class WiretapMethod(IterativeMethod):
    prefers_inference = True

    def prepare(self, problem: MimoWiretap) -> Link:
        return problem.link()

    def covariance(self, data: Link, state: Any) -> Tensor:
        """The state's normalised covariance."""
        raise NotImplementedError

    def output(self, data: Link, state: Any) -> Covariance:
        return transmit(data, self.covariance(data, state))
