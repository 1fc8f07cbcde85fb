"""The default solver: quasi-Newton steps in the covariance's factor and the phases together."""

import math
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.method import Outcome
from torchsec.core.status import Status
from torchsec.core.tree import detach
from torchsec.kernels.batch import WIDTH, field_rows, stacked_rows
from torchsec.kernels.method import Answer, CompiledMethod
from torchsec.kernels.plan import make_plan
from torchsec.problems.ris import enumeration
from torchsec.problems.ris.alternating import Alternating, best_covariance
from torchsec.problems.ris.model import RisDesign, RisWiretap
from torchsec.problems.ris.schedule import search_rounds
from torchsec.problems.search import FamilySearch


class RisSearch(FamilySearch, CompiledMethod):
    """No step of its kernel forms an N×N matrix. With `phase_bits` the answer is `FEASIBLE`, unless all are tried."""

    max_steps = 1500

    def footprint(self, problem: Any) -> int:
        if not self.needs_search(problem):
            return Alternating().footprint(problem) + enumeration.working_bytes(problem)
        return super().footprint(problem)

    def has_kernel(self, problem: RisWiretap) -> bool:
        """With several streams and free phases, the statement's search finds optima that this kernel misses."""
        return bool(problem.levels) or self._streams(problem) == 1

    def needs_search(self, problem: RisWiretap) -> bool:
        return self.steps is not None or self.history or not enumeration.is_cheap(problem)

    def _streams(self, problem: RisWiretap) -> int:
        return min(problem.sizes["Nb"], problem.sizes["Nt"])

    def kernel_bytes(self, problem: RisWiretap) -> int:
        streams, sizes = self._streams(problem), problem.sizes
        overheard, unknowns = 2 * streams * sizes["Ne"], 2 * streams * sizes["Nt"] + sizes["N"]
        return 64 * (unknowns + 2 * overheard) * (overheard + 2 * streams + sizes["Nb"] + 30 + (self.starts or 16) // 4)

    def kernel_input(self, problem: RisWiretap) -> tuple[Any, Any, int]:
        from torchsec.problems.ris.kernel import Surfaces

        pairs = (problem.h_bob, problem.h_eve), (problem.h_ris_bob, problem.h_ris_eve)
        direct, reflected = (stacked_rows([field_rows(h, 2, complex) for h in pair], 1) for pair in pairs)
        elements, beams = problem.sizes["N"], self._streams(problem) * problem.sizes["Nt"]
        rounds = search_rounds(self.starts or WIDTH, bool(problem.levels))
        plan = make_plan(rounds, self.seed, 2 * beams + elements + 1, (math.sqrt(self.tol) / 30, 1.0), self.max_steps)
        noise, power, rare = field_rows(problem.noise, 0), field_rows(problem.power, 0), _threshold(elements)
        incident = field_rows(problem.h_ris, 2, complex)
        given = Surfaces(direct, reflected, incident, noise, power, problem.sizes["Nb"], problem.levels, rare, plan)
        return given, ((complex, beams), (complex, elements)), 1

    def kernel_solution(self, problem: RisWiretap, answer: Answer) -> tuple[np.ndarray, ...]:
        beams = answer.solution[0].reshape(len(answer.report), -1, problem.sizes["Nt"])
        covariance = beams.swapaxes(1, 2) @ beams.conj()
        return (covariance + covariance.swapaxes(1, 2).conj()) / 2, answer.solution[1]

    def run_plainly(
        self, problem: RisWiretap, progress: Callable[[int], None] | None, start: Any = None
    ) -> Outcome | None:
        return None if problem.levels else super().run_plainly(problem, progress, start)

    def run(self, problem: Any, start: RisDesign | None) -> Outcome:
        if not problem.levels:
            return super().run(problem, start and start._replace(reflection=problem.encode(start)[1]))
        if not self.needs_search(problem):
            reflection, bound = enumeration.best_reflection(problem)
            solution = _with_best_covariance(problem, reflection)
            is_proven = bound - problem._value(solution).detach() <= self.tol * bound.clamp(min=1)
            return Outcome(solution, torch.where(is_proven, Status.CONVERGED, Status.FEASIBLE), bound=bound)
        outcome = Outcome(start)
        if not self.only_differentiates:
            with torch.no_grad():
                fixed = problem.map_fields(lambda _, tensor: tensor.detach())
                if start is None:
                    outcome = super().run(fixed.replace(phase_bits=None), None)
                outcome = Alternating(history=self.history).run(fixed, fixed._project(detach(outcome.solution)))
        solution = _with_best_covariance(problem, outcome.solution.reflection.detach())
        return outcome._replace(solution=solution, status=torch.full_like(problem.power, Status.FEASIBLE).long())


def _with_best_covariance(problem: RisWiretap, reflection: Tensor) -> RisDesign:
    return problem.decode(best_covariance(problem.surface().link(reflection)), reflection)


@lru_cache(maxsize=32)
def _threshold(elements: int) -> float:
    """About two of this many normal draws are larger in size."""
    return NormalDist().inv_cdf(1 - 1 / max(elements, 4))
