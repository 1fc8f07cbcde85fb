"""Jamming without optimisation."""

from typing import Any

import torch

from torchsec.core.solver import Outcome, Solver
from torchsec.problems.multiuser.ofdma import OFDMAJamming


class UniformJamming(Solver):
    """Every source at full power, and each jammer's power shared equally among all users."""

    problem_type = OFDMAJamming

    def run(self, problem: OFDMAJamming, start: Any) -> Outcome:
        return Outcome(problem._decode(problem._encode(None)))


class NoJamming(Solver):
    """Every source that gains secrecy on its own, at full power."""

    problem_type = OFDMAJamming

    def run(self, problem: OFDMAJamming, start: Any) -> Outcome:
        sources = problem._gains().by_subcarrier(problem._encode(None))[..., :1]
        return Outcome(problem._decode(torch.nn.functional.pad(sources, (0, problem.sizes["J"])).flatten(2)))
