"""The search over a statement, with what a family knows beyond it: a smaller problem, and a tidier answer."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from torchsec.core.linalg import EPS
from torchsec.core.memory import is_small
from torchsec.core.method import Method, Outcome
from torchsec.core.problem import Problem
from torchsec.core.status import Status
from torchsec.core.tree import spread, tree_map
from torchsec.modelling.search import ProgramSearch
from torchsec.problems.subspace import Subspace

# A rate's rounding is about this at a low SNR. It grows with the SNR, and is taken to stay below the second.
_ROUNDING, _MOST_ROUNDING = 64 * EPS, 1e-8


def is_nothing(problem: Any, rates: Tensor) -> Tensor:
    """Where rates [..., any] are no more than their rounding."""
    if not (rates <= _MOST_ROUNDING).any():
        return rates <= 0
    gains = [problem.mean_level(name) for name in problem.field_tensors() if problem.fields[name].is_link]
    snr = torch.stack(gains).amax(0) * problem.budget_amplitude().square() / problem.noise
    return rates <= spread((_ROUNDING * (1 + snr.detach())).clamp(max=_MOST_ROUNDING), rates)


class SubspaceSearch(ProgramSearch):
    """It serves a family's own statement. The problem and the outcome in its hooks may have any batch shape."""

    def relative_tolerance(self) -> float:
        """What the family's `tol` means for the value."""
        return self.tol

    def engine(self) -> ProgramSearch:
        options = {name: getattr(self, name) for name in ("max_steps", *vars(self))}
        return ProgramSearch(**options | {"tol": self.relative_tolerance()})

    def for_problem(self, problem: Any) -> Method:
        return self.engine() if problem.held() else super().for_problem(problem)

    def posed(self, problem: Any, has_start: bool) -> Any:
        """The problem that the search solves in this one's place."""
        return problem

    def finished(self, problem: Any, outcome: Outcome) -> Outcome:
        return outcome

    def footprint(self, problem: Any) -> int:
        if (size := Subspace.size_for(problem)) is None:
            return self.engine().footprint(self.posed(problem, False))
        return self.footprint(Subspace.any_of_size(problem, size)) + Problem.value_bytes(problem)

    def run_plainly(self, problem: Any, progress: Callable[[int], None] | None, start: Any = None) -> Outcome | None:
        if start is not None or Subspace.size_for(problem) is None:
            outcome = self.engine().run_plainly(self.posed(problem, start is not None), progress, start)
            return outcome and self.finished(problem, outcome)
        if not is_small(problem, Problem.value_bytes(problem)):
            return None
        subspace = cast(Subspace, Subspace.of(problem.flatten().in_double()))
        outcome = self.run_plainly(subspace.reduced, progress)
        shape = problem.batch_shape
        return outcome and tree_map(lambda x: x.reshape(shape + x.shape[1:]), subspace.lifted_outcome(outcome))

    def run(self, problem: Any, start: Any) -> Outcome:
        if start is not None or (subspace := Subspace.of(problem)) is None:
            return self.finished(problem, self.engine().run(self.posed(problem, start is not None), start))
        return subspace.lifted_outcome(self.run(subspace.reduced.in_double(), None))


class FamilySearch(SubspaceSearch):
    """For a rate that may be zero at best."""

    tol = 1e-6

    def relative_tolerance(self) -> float:
        return self.tol / 100

    def finished(self, problem: Any, outcome: Outcome) -> Outcome:
        """Silence takes the place of a design that gains nothing."""
        assert outcome.value is not None and outcome.status is not None
        if not (is_useless := is_nothing(problem, outcome.value)).any():
            return outcome
        silenced = {
            name: x.masked_fill(spread(is_useless, x), 0.0)
            for name, x in outcome.solution._asdict().items()
            if problem.variables[name].can_shrink
        }
        # There is no isolated optimum to converge on, so more steps would not help.
        status = outcome.status.masked_fill(is_useless & (outcome.status != Status.CONVERGED), Status.FEASIBLE)
        used, multipliers = tree_map(lambda x: x * ~is_useless[..., None], outcome.constraints[1:4:2])
        return outcome._replace(
            solution=outcome.solution._replace(**silenced),
            value=outcome.value.masked_fill(is_useless, 0.0),
            status=status,
            constraints=outcome.constraints._replace(used=used, multipliers=multipliers),
        )
