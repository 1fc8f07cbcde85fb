"""The solvers for channels that are only estimates."""

from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.generic.coordinates import Coordinates
from torchsec.algorithms.generic.search import GenericSearch
from torchsec.core.method import Method, Outcome
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.solver import Solver
from torchsec.core.status import Status
from torchsec.core.tree import detach
from torchsec.problems import ImperfectCSI
from torchsec.problems.imperfect.samples import as_eavesdroppers, sampled
from torchsec.solvers.base import Classical, Iterative, at_least_one, option, with_options
from torchsec.solvers.defaults import QuasiNewton


def _default(problem: Problem) -> Solver:
    entry = entry_for(problem)
    return entry.solvers[entry.default]()


def _judging_bytes(problem: ImperfectCSI, count: int) -> int:
    return 64 * count * sum(problem.shape_of(problem.fields[name].axes).numel() for name in problem.error)


class _PlugIn(Method):
    calls_autograd = True

    def footprint(self, problem: ImperfectCSI) -> int:
        return _default(problem.problem).footprint(problem.problem) + _judging_bytes(problem, problem.draws) // 8

    def run(self, problem: ImperfectCSI, start: Any) -> Outcome:
        outcome = _default(problem.problem).solve_chunk(problem.problem, start)[1]
        assert outcome.status is not None
        # What is optimal for the estimates is no more than feasible here.
        status = outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE)
        return Outcome(outcome.solution, status, outcome.iterations)


class _SampleAverage(GenericSearch):
    tol = 1e-5
    default_starts = 4
    samples = 256

    def footprint(self, problem: Any) -> int:
        if as_eavesdroppers(problem, 1, 0) is not None and self.steps is None and not self.history:
            return _judging_bytes(problem, self.samples + problem.draws // 8)
        return self.samples * super().footprint(problem) // 16

    def _family(self, problem: ImperfectCSI) -> Any:
        """The inner default, if it has coordinates and starts to lend."""
        method = _default(problem.problem).method_for(problem.problem)
        return method if isinstance(method, GenericSearch) and not getattr(problem.problem, "levels", 0) else None

    def coordinates(self, problem: Any) -> Coordinates:
        family = self._family(problem)
        return super().coordinates(problem) if family is None else family.coordinates(problem.problem)

    def points(self, program: Any, count: int, seed: int) -> Tensor:
        if (family := self._family(program.problem)) is None:
            return super().points(program, count, seed)
        return family.points(program._replace(problem=program.problem.problem), count, seed)

    def run(self, problem: Any, start: Any) -> Outcome:
        many = as_eavesdroppers(problem, self.samples, self.seed)
        if many is not None and not self.history:
            options: dict[str, Any] = {x: getattr(self, x) for x in ("steps", "tol", "starts", "seed")}
            options |= {} if self.max_steps == GenericSearch.max_steps else {"max_steps": self.max_steps}
            outcome = QuasiNewton(**options).run(many, start)
        else:
            search = self
            if start is None:
                with torch.no_grad():
                    start = detach(_PlugIn().run(problem, None).solution)
                search = type(self)(**vars(self) | {"starts": self.start_count(None)})
            outcome = GenericSearch.run(search, sampled(problem, self.samples, self.seed), start)
        return outcome._replace(value=None)


@with_options
class SampleAverage(Iterative):
    """Optimise the value over a sample of errors. `Result.value` comes from other errors, so it is not flattered.

        maximise  (1/S)·Σ_s value(estimate + error_s; x),  or a smoothed quantile of those values

    `tol` and the status concern the sample's optimum. One start is the design for the estimates.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("imperfect-csi").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.SampleAverage())
    """

    serves = {ImperfectCSI: _SampleAverage}

    samples: int = option("how many errors the design sees.", at_least_one, default=_SampleAverage.samples)
    starts: int | None = option("how many starts to try.", at_least_one)


@with_options
class PlugIn(Classical):
    """The inner problem's default solver, on the estimates as if they were exact.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("imperfect-csi").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.PlugIn())
    """

    serves = {ImperfectCSI: _PlugIn}
