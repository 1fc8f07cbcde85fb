"""Secure rate splitting."""

import math
from typing import Any

from torch import Tensor

from torchsec.core.errors import check_choice
from torchsec.core.linalg import identity
from torchsec.modelling import Complex, Program, Real, at_most
from torchsec.modelling.constraints import Constraint
from torchsec.problems.downlink import Downlink


def _rate(signal: Tensor, rest: Tensor) -> Tensor:
    return (signal / rest).log1p() / math.log(2)


class SecureRateSplitting(Program):
    """Maximise the least of the users' secrecy rates, or with `utility="sum"` their sum, with one common stream.

        user i gets  shares[i]·[min_j C_j − max_k C_k]⁺ + [R_i − max_k R_k,i]⁺
        subject to   ‖common‖² + Σ ‖beams[i]‖² ≤ power,  shares ≥ 0,  Σ shares ≤ 1

    Each user j decodes the common stream at the rate C_j, removes it, and decodes its own stream at the rate R_j. An
    eavesdropper k takes all other streams for noise, so the common stream also masks the private ones.

    Example:
        >>> import torchsec as ts
        >>> problem = SecureRateSplitting(h=[[1.0], [1.0]], h_eve=[[0.0]], power=15.0)
        >>> round(ts.solve(problem).value.item(), 6)
        2.0
    """

    name = "secure-rate-splitting"
    fields, axis_names = Downlink.fields, Downlink.axis_names
    variables = {"beams": Complex("I", "Nt"), "common": Complex("Nt"), "shares": Real("I", low=0, high=1)}
    defaults = {"utility": "min"}
    value_name, value_unit = "secrecy rate", "bit/s/Hz"

    def check(self) -> None:
        check_choice("utility", self.utility, ("sum", "min"))

    def _patience(self) -> float | None:
        """Each user that may get the common stream gives an optimum of its own."""
        return 6.0

    def objective(self, x: Any) -> Tensor:
        own, heard = ((h @ x.beams.T).abs().square() for h in (self.h, self.h_eve))
        shared, overheard = ((h @ x.common).abs().square() for h in (self.h, self.h_eve))
        others = 1 - identity(own)
        common = _rate(shared, own.sum(1) + self.noise).amin() - _rate(overheard, heard.sum(1) + self.noise).amax()
        private = _rate(own.diagonal(), (own * others).sum(1) + self.noise)
        leaked = _rate(heard, heard @ others + (overheard + self.noise)[:, None]).amax(0)
        rates = x.shares * common.relu() + (private - leaked).relu()
        return rates.sum() if self.utility == "sum" else rates.amin()

    def constraints(self, x: Any) -> dict[str, Constraint]:
        sent = x.beams.abs().square().sum() + x.common.abs().square().sum()
        return {"power": at_most(sent, self.power), "shares": at_most(x.shares.sum(), 1.0)}
