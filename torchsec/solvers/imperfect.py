"""The solvers for channels that are only estimates."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsec.algorithms.generic.search import GenericSearch
from torchsec.core.errors import InputError, KernelWarning, check_count, warn
from torchsec.core.method import Method, Outcome
from torchsec.core.origin import is_ours
from torchsec.core.problem import Problem
from torchsec.core.registry import entry_for
from torchsec.core.result import Result
from torchsec.core.solver import Solver
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.transforms import uncompiled
from torchsec.core.tree import detach, needs_gradient, put, rows_of, select, spread, tree_map
from torchsec.kernels.batch import WIDTH
from torchsec.modelling import Program
from torchsec.modelling.formulation import Formulation, full_ranks
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import trace
from torchsec.modelling.torch_search import calibrated
from torchsec.problems import BoundedCSI, ImperfectCSI, RisWiretap
from torchsec.problems.imperfect.averaged import averaged
from torchsec.problems.imperfect.levels import best_levels
from torchsec.problems.imperfect.samples import sampled
from torchsec.problems.subspace import Subspace
from torchsec.solvers.base import Classical, Iterative, at_least_one, option, with_options
from torchsec.solvers.robust import OverScenarios
from torchsec.solvers.stated import warn_of_misses

_HELD_OUT_FACTOR = 4
# The starts are compared on so many times fewer draws, and to this tolerance. Only the best sees them all.
_SCREENING_FACTOR, _SCREENING_TOL = 8, 1e-3
# The search's tolerance is on its multipliers. The value's error is about this many times smaller.
_TOL_FACTOR = 10
# A design that fades towards silence ends at a value like this.
_NEGLIGIBLE = 1e-12


def _default(problem: Problem) -> Solver:
    entry = entry_for(problem)
    return entry.solvers[entry.default]()


class _PlugIn(Method):
    calls_autograd = True

    def footprint(self, problem: Any) -> int:
        return _default(problem.problem).footprint(problem.problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        outcome = _default(problem.problem).solve_chunk(problem.problem, start)[1]
        assert outcome.status is not None
        # What is optimal for the estimates is no more than feasible here.
        status = outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE)
        if problem.uncertain_constraints:
            with torch.no_grad():
                is_violated = problem._violation(detach(outcome.solution)) > FEASIBILITY_TOLERANCE
            status = status.masked_fill(is_violated & (status <= Status.STALLED), Status.VIOLATED)
        return Outcome(outcome.solution, status, outcome.iterations)


@torch.no_grad()
def _trusting(problem: ImperfectCSI) -> Any:
    return detach(_PlugIn().run(problem, None).solution)


class _SampleAverage(GenericSearch):
    tol = 1e-5
    default_starts = 4
    samples: int | None = None
    held_out: int | None = None

    def for_problem(self, problem: Any) -> Method:
        if not problem.uncertain_constraints:
            return self
        if self.steps is not None:
            raise InputError("steps: outage constraints are calibrated in rounds, which have no fixed number")
        return OverScenarios(seed=self.seed, samples=self.samples, starts=self.starts, tol=100 * self.tol)

    def _sample_count(self, problem: Any) -> int:
        return self.samples or problem.sample_count()

    def _held_out_count(self, problem: Any) -> int:
        return _HELD_OUT_FACTOR * self._sample_count(problem) if self.held_out is None else self.held_out

    def footprint(self, problem: Any) -> int:
        subspace, samples = Subspace.of(problem.in_double()), self._sample_count(problem)
        small = problem if subspace is None else subspace.reduced
        if small.has_statement() and self.steps is None and not self.history:
            searching = 4 * (samples * small.pair_bytes() + small.problem.value_bytes())
        else:
            once = small.problem.value_bytes()
            searching = super().footprint(small.problem) + 2 * max(self.start_count(None), 8) * samples * once
        return searching + small.draws_bytes(self._held_out_count(problem)) + _PlugIn().footprint(small)

    def is_known(self, problem: Any) -> bool:
        return is_ours(problem.wrapped) or problem.has_statement()

    def coordinates(self, problem: Any) -> Any:
        if not problem.has_statement():
            return super().coordinates(problem)
        traced = trace(inner := problem.problem)
        return calibrated(Formulation.of(traced.statement, inner, full_ranks(inner)), traced, inner)

    def points(self, program: Any, count: int, seed: int) -> Tensor:
        if program.problem.has_statement():
            return program.coordinates.draws(count, seed).expand(len(program.rows), -1, -1)
        return super().points(program, count, seed)

    def _stated(self, problem: Any, count: int) -> Program | None:
        """The mean or the outage level over this many draws as a statement, where it can be one."""
        if not problem.has_statement() or self.history:
            return None
        try:
            trace(stated := averaged(problem, count, self.seed))
        except InputError as error:
            warn(f"the objective does not run under torch.vmap, so the search is slow ({error})", KernelWarning)
            return None
        return stated

    def _design(self, problem: Any, start: Any, trusting: Any = None) -> Outcome:
        """The optimum for the sample. Without a `start`, the design that is `trusting` of the estimates is one."""
        samples, is_free = self._sample_count(problem), start is None
        stated = self._stated(problem, samples)
        if stated is None and isinstance(problem.problem, RisWiretap) and problem.problem.levels:
            return self._design_on_levels(problem, start)
        if is_free:
            start = trusting or _trusting(problem)
        if stated is None:
            search = type(self)(**vars(self) | {"starts": self.start_count(None)}) if is_free else self
            return GenericSearch.run(search, sampled(problem, samples, self.seed), start)
        options: dict[str, Any] = {"tol": _TOL_FACTOR * self.tol, "seed": self.seed, "draws": samples}
        options |= {} if self.max_steps == GenericSearch.max_steps else {"max_steps": self.max_steps}
        starts = self.starts or (WIDTH if is_free else None)
        few = problem.sample_count() // _SCREENING_FACTOR
        if starts and samples > 2 * few:
            rough = ProgramSearch(**options | {"tol": _SCREENING_TOL, "draws": few}, starts=starts)
            with torch.no_grad():
                start, starts = rough.run(averaged(problem, few, self.seed), start).solution, None
        outcome = ProgramSearch(**options, steps=self.steps, starts=starts).run(stated, start)
        # The sample's multipliers would not belong to a design that takes this one's place.
        return outcome._replace(solution=problem.solution_type(*outcome.solution), value=None, constraints=None)

    def _design_on_levels(self, problem: Any, start: Any) -> Outcome:
        """Free phases first, then levels near them, and last the covariance for those."""
        relaxed, samples = problem.replace(phase_bits=None).in_double(), self._sample_count(problem)
        with torch.no_grad():
            free = self._design(relaxed, start).solution
            reflection = best_levels(sampled(problem, samples, self.seed), free)
        # With the phases as part of the channel, the search's own have nothing to do.
        relaxed.h_ris = reflection[..., None] * relaxed.h_ris
        held = sampled(relaxed, samples, self.seed, reflection=torch.ones_like(reflection[0]))
        search = type(self)(**vars(self) | {"starts": 2, "history": False})
        outcome = GenericSearch.run(search, held, free)
        assert outcome.status is not None
        status = outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE)
        return outcome._replace(solution=outcome.solution._replace(reflection=reflection), status=status)

    def run(self, problem: Any, start: Any) -> Outcome:
        subspace = Subspace.of(problem)
        small = problem if subspace is None else subspace.reduced.in_double()
        trusting = _trusting(small) if self.steps is None and self._held_out_count(problem) else None
        start = start if subspace is None or start is None else subspace.restricted(start)
        outcome = self._design(small, start, trusting)
        if trusting is not None:
            outcome = self._or_plug_in(small, outcome, trusting)
        if subspace is not None:
            outcome = subspace.lifted_outcome(outcome)
            if "noise_covariance" in problem.solution_axes:
                even = subspace.with_even_noise(outcome.solution)
                is_better = self._beats(problem, self._sample_count(problem), even, outcome.solution)
                outcome = outcome._replace(solution=select(is_better, even, outcome.solution))
        return outcome._replace(value=None) if self.steps is not None else _or_silence(problem, outcome)

    @torch.no_grad()
    def _beats(self, problem: Any, draws: int, rival: Any, design: Any) -> Tensor:
        """On errors that neither has seen. A tie goes to the design."""
        judge = copy.copy(problem)
        judge.draws, judge.stream = draws, f"held out {self.seed}"
        score = _score(judge, design)
        return _score(judge, rival) > score + self.tol * score.abs().nan_to_num(0.0, 0.0)

    def _or_plug_in(self, problem: Any, design: Outcome, trusting: Any) -> Outcome:
        assert design.status is not None
        is_better = self._beats(problem, self._held_out_count(problem), trusting, design.solution)
        solution, rows = select(is_better, trusting, design.solution), rows_of(is_better)
        if len(rows) and needs_gradient(tuple(problem.field_tensors().values())):
            solution = put(solution, rows, _PlugIn().run(problem[rows], None).solution)
        return design._replace(solution=solution, status=design.status.masked_fill(is_better, Status.FEASIBLE))


def _or_silence(problem: ImperfectCSI, design: Outcome) -> Outcome:
    """Silence is sure of its value, so it is compared with the one that is reported."""
    assert design.status is not None
    value = problem._value(design.solution)
    if problem.minimise or not (value <= _NEGLIGIBLE).any():
        return design._replace(value=value)
    with torch.no_grad():
        silent = _silence(problem, detach(design.solution))
        is_silent = (value <= _NEGLIGIBLE) & (_score(problem, silent) >= value - _NEGLIGIBLE)
    solution = select(is_silent, silent, design.solution)
    return design._replace(solution=solution, status=design.status.masked_fill(is_silent, Status.FEASIBLE), value=None)


def _score(problem: ImperfectCSI, solution: Any) -> Tensor:
    is_feasible = problem._violation(solution) <= FEASIBILITY_TOLERANCE
    gain = problem._value(solution) * (-1 if problem.minimise else 1)
    return gain.where(is_feasible, -torch.inf).nan_to_num(-torch.inf, None, -torch.inf)


def _silence(problem: ImperfectCSI, solution: Any) -> Any:
    """Zero in each part that may be, such as a covariance but no phase."""
    faint = tree_map(lambda x: 1e-30 * x, solution)
    parts = zip(problem._project(faint), faint, strict=True)
    sizes = [(part, *(x.abs().reshape(len(x), -1).amax(1) for x in (part, before))) for part, before in parts]
    return problem.solution_type(*(part * spread(after > 1e6 * before, part) for part, after, before in sizes))


@with_options
class SampleAverage(Iterative):
    """Optimise the value over a sample of errors. `Result.value` comes from other errors, so it is not flattered.

        maximise  (1/S)·Σ_s value(estimate + error_s; x),  or a smoothed quantile of those values

    `tol` and the status concern the sample's optimum. One start is the design for the estimates. Where that design does
    better on held-out errors, or silence does, it takes the optimum's place with the status `FEASIBLE`.

    A constraint on an uncertain channel is held at its mean plus κ deviations over a few errors. Rounds of that find
    the least κ for each entry that passes the test of its outage, and end `FEASIBLE`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("imperfect-csi").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.SampleAverage())
    """

    serves = {ImperfectCSI: _SampleAverage}

    samples: int | None = option(
        "how many errors the design sees. By default 256, or 32 over the outage probability for a level.",
        at_least_one,
    )
    held_out: int | None = option(
        f"how many further errors choose between it and `plug-in`. By default {_HELD_OUT_FACTOR} times as many.",
        check_count,
    )
    starts: int | None = option("how many starts to try.", at_least_one)

    @uncompiled
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        return warn_of_misses(super().forward(problem, init, progress=progress))


@with_options
class PlugIn(Classical):
    """The inner problem's default solver, on the estimates as if they were exact.

    It is judged under the errors. Where it then misses a constraint, its status is `VIOLATED`.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("imperfect-csi").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.PlugIn())
    """

    serves = {ImperfectCSI: _PlugIn, BoundedCSI: _PlugIn}
