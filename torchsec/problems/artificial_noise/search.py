"""The default solvers with artificial noise, and the same search without it."""

from typing import Any

import torch

from torchsec.core.linalg import outer
from torchsec.core.method import Outcome
from torchsec.problems.artificial_noise.model import ArtificialNoiseWiretap, BeamsAndNoise, SecureDownlink
from torchsec.problems.search import FamilySearch, is_nothing


class NoiseSearch(FamilySearch):
    max_steps = 2000


class DownlinkSearch(NoiseSearch):
    def finished(self, problem: SecureDownlink, outcome: Outcome) -> Outcome:
        """A user who gains no secrecy is left silent. Its beam still masks the other messages, so it becomes noise."""
        with torch.no_grad():
            is_silent = is_nothing(problem, problem.rates(outcome.solution))[..., None]
        if is_silent.any():
            beams, noise = outcome.solution
            outcome = outcome._replace(
                solution=BeamsAndNoise(beams * ~is_silent, noise + outer((beams * is_silent).mT))
            )
        return super().finished(problem, outcome)


class NoNoise(NoiseSearch):
    def posed(self, problem: ArtificialNoiseWiretap, has_start: bool) -> Any:
        return problem.holding(noise_covariance=0.0)
