"""The classical designs from pilots. Each ends in the inner problem's own solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torchsec.core.errors import InputError, unknown
from torchsec.core.method import Method, Outcome
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.result import Result
from torchsec.core.solver import Solver
from torchsec.core.status import Status
from torchsec.core.transforms import uncompiled
from torchsec.kernels.batch import WIDTH
from torchsec.modelling.search import ProgramSearch
from torchsec.problems import BoundedCSI, FromPilots, ImperfectCSI
from torchsec.problems.imperfect.averaged import under_a_mean
from torchsec.problems.pilots import estimates
from torchsec.problems.uncertain import Uncertain
from torchsec.solvers.base import Classical, at_least_one, flag, option, positive, with_options


class _OnOneChannel(Method):
    calls_autograd = True
    optimiser: str | None = None

    def inner(self, problem: FromPilots) -> Problem:
        raise NotImplementedError

    def solver_of(self, inner: Problem) -> Solver:
        entry = entry_for(inner)
        if (name := entry.resolved(self.optimiser)) not in entry.solvers:
            raise InputError(f"optimiser: {unknown('solver', name, entry.solvers)}")
        return entry.solvers[name](seed=self.seed)

    def footprint(self, problem: FromPilots) -> int:
        inner, (users, antennas) = problem.with_channels({}), (problem.sizes[x] for x in ("I", "Nt"))
        cascades = (users + problem.sizes.get("K", 0)) * problem.sizes.get("N", 1) * antennas
        return self.solver_of(inner).footprint(inner) + 512 * cascades

    def run(self, problem: FromPilots, start: Any) -> Outcome:
        inner = self.inner(problem)
        outcome = self.solver_of(inner).solve_chunk(inner, start)[1]
        assert outcome.status is not None
        # What is optimal for one channel says nothing of the best design from pilots.
        status = outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE)
        return Outcome(problem.solution_type(*outcome.solution), status, outcome.iterations)


class _Perfect(_OnOneChannel):
    sees_everything = True

    def footprint(self, problem: Any) -> int:
        if isinstance(problem, Uncertain):
            return self.solver_of(problem.problem).footprint(problem.problem)
        return super().footprint(problem)

    def check(self, problem: FromPilots) -> None:
        if problem.problem is None:
            raise InputError("problem: perfect knowledge needs the true channels, and it has only pilots")

    def inner(self, problem: FromPilots) -> Problem:
        return problem.with_channels({})


class _LeastSquares(_OnOneChannel):
    def inner(self, problem: FromPilots) -> Problem:
        phases = None if problem.training_phases is None else problem.phases
        return estimates.trusting(problem.with_channels({}), estimates.least_squares(phases, problem.received), None)


class _LMMSE(_OnOneChannel):
    joint = False

    def check(self, problem: FromPilots) -> None:
        problem.require_prior()

    def footprint(self, problem: FromPilots) -> int:
        seen = problem.frames * problem.sizes["Nt"]
        filters = 64 * problem.sizes["I"] * seen * (seen + problem.sizes.get("N", 1) * problem.sizes["Nt"])
        return super().footprint(problem) + filters

    def inner(self, problem: FromPilots) -> Problem:
        prior = problem.prior_channels()
        users = estimates.lmmse(prior, problem.phases, problem.received, problem.pilot_variance, self.joint)
        return estimates.trusting(
            problem.with_channels({}), users, prior.eves and estimates.prior_mean(prior, prior.eves)
        )


class _Posterior(Method):
    calls_autograd = True
    samples, screening_samples, starts, tol = 64, 16, WIDTH, 1e-2

    def check(self, problem: FromPilots) -> None:
        problem.require_prior()

    def footprint(self, problem: FromPilots) -> int:
        return problem.draws_bytes(self.samples) + 4 * self.samples * problem.with_channels({}).value_bytes()

    def run(self, problem: FromPilots, start: Any) -> Outcome:
        drawn, starts = problem.drawn_channels(self.samples, f"design {self.seed}"), None

        def search(count: int, start: Any, starts: int | None) -> Outcome:
            stated = under_a_mean(problem.with_channels({}), {name: x[:, :count] for name, x in drawn.items()})
            return ProgramSearch(tol=self.tol, seed=self.seed, draws=count, starts=starts).run(stated, start)

        if start is None and self.samples > self.screening_samples:
            with torch.no_grad():
                start = search(self.screening_samples, None, self.starts).solution
        elif start is None:
            starts = self.starts
        outcome = search(self.samples, start, starts)
        return Outcome(problem.solution_type(*outcome.solution), outcome.status, outcome.iterations)


def _name(label: str, given: Any) -> str:
    return str(given)


@with_options
class _Trusting(Classical):
    """A design for one channel."""

    optimiser: str | None = option("the inner problem's solver, such as `dca`. By default, its default.", _name)


@with_options
class Perfect(_Trusting):
    """The design for the true channels. No transmitter can do this from pilots, so it serves as their ceiling.

    For `ImperfectCSI` and `BoundedCSI` it solves the inner problem, and is judged as if the estimates were exact.

    Example:
        >>> import torchsec as ts
        >>> result = ts.solve(ts.configs.load("ris-pilots").scenario().sample(2), ts.solvers.Perfect())
    """

    serves = {FromPilots: _Perfect, ImperfectCSI: _Perfect, BoundedCSI: _Perfect}

    def posed(self, problem: Problem) -> Problem:
        return problem.problem if isinstance(problem, Uncertain) else problem

    @uncompiled
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        if not isinstance(problem, Uncertain):
            return super().forward(problem, init, progress=progress)
        solver = _Perfect(**self.options_for(type(problem))).solver_of(problem.problem)
        return dataclasses.replace(solver(problem.problem, init, progress=progress), bound=None)


@with_options
class LeastSquares(_Trusting):
    """The design that trusts the least-squares estimates. It needs no prior, and ignores any eavesdropper.

    Example:
        >>> import torchsec as ts
        >>> result = ts.solve(ts.configs.load("ris-pilots").scenario().sample(2), ts.solvers.LeastSquares())
    """

    serves = {FromPilots: _LeastSquares}


@with_options
class LMMSE(_Trusting):
    """The design that trusts the linear estimates of least mean squared error. An eavesdropper's is its mean.

    Example:
        >>> import torchsec as ts
        >>> result = ts.solve(ts.configs.load("ris-pilots").scenario().sample(2), ts.solvers.LMMSE())
    """

    serves = {FromPilots: _LMMSE}

    joint: bool | None = option("estimate from all antennas together. By default one filter serves each alone.", flag)


@with_options
class Posterior(Classical):
    """Maximise the mean value over channels that are drawn given the pilots. The status concerns that sample.

    Example:
        >>> import torchsec as ts
        >>> result = ts.solve(ts.configs.load("ris-pilots").scenario().sample(2), ts.solvers.Posterior(samples=8))
    """

    serves = {FromPilots: _Posterior}

    samples: int | None = option("how many channels the design sees.", at_least_one)
    screening_samples: int | None = option("the starts are compared on so many of them.", at_least_one)
    starts: int | None = option("how many starts to try.", at_least_one)
    tol: float | None = option("the search stops once its error is this small.", positive)
