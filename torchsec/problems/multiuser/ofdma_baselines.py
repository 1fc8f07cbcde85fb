"""Jamming without optimisation."""

from typing import Any

import torch

from torchsec.core.method import Method, Outcome
from torchsec.problems.multiuser.ofdma import OFDMAJamming


class UniformJamming(Method):
    """Every source at full power, and each jammer's power shared equally among all users."""

    def run(self, problem: OFDMAJamming, start: Any) -> Outcome:
        return Outcome(problem.decode(problem.encode(None)))


class NoJamming(Method):
    """Every source that gains secrecy on its own, at full power."""

    def run(self, problem: OFDMAJamming, start: Any) -> Outcome:
        sources = problem.gains().by_subcarrier(problem.encode(None))[..., :1]
        return Outcome(problem.decode(torch.nn.functional.pad(sources, (0, problem.sizes["J"])).flatten(2)))
