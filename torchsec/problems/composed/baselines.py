"""The composed systems' baselines that hold one variable at a value which follows from the fields."""

from typing import Any

import torch
from torch import Tensor

from torchsec.core.linalg import abs2
from torchsec.core.method import Method, Outcome
from torchsec.modelling.default_search import DefaultSearch


class _Holding(Method):
    calls_autograd = True

    def held(self, problem: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def footprint(self, problem: Any) -> int:
        return DefaultSearch().footprint(problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        """A bound on the rest would be none on the whole."""
        held = self.held(problem)
        outcome = DefaultSearch(seed=self.seed).run(problem.holding(**held), start and start._replace(**held))
        return outcome._replace(bound=None)


class StrongestAntennas(_Holding):
    def held(self, problem: Any) -> dict[str, Tensor]:
        gains = abs2(problem.h.detach()).sum(1).nan_to_num()
        return {"selected": problem.variables["selected"].resolved(problem).project(gains)}


class StraightFlight(_Holding):
    def held(self, problem: Any) -> dict[str, Tensor]:
        flown = torch.linspace(0, 1, problem.slots, dtype=torch.float64, device=problem.device)[:, None]
        return {"path": torch.lerp(problem.start[:, None], problem.end[:, None], flown)}


class EqualPower(_Holding):
    def held(self, problem: Any) -> dict[str, Tensor]:
        return {"powers": problem.power[:, None].expand(-1, problem.slots)}
