"""The solvers that meet uncertain constraints, or a worst case, through a sequence of statements over scenarios."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsec.core.first_order import without_gradient
from torchsec.core.method import Method, Outcome
from torchsec.core.problem import Problem
from torchsec.core.result import ConstraintReport, Result
from torchsec.core.status import FEASIBILITY_TOLERANCE, OpenGap, Status
from torchsec.core.transforms import uncompiled
from torchsec.core.tree import detach, put, rows_of, select, take, tree_map, with_gradient_of
from torchsec.kernels.batch import WIDTH
from torchsec.modelling.choices import discrete_variables, losses, without_gradients
from torchsec.modelling.default_search import DefaultSearch
from torchsec.modelling.lifted.host import on_host
from torchsec.modelling.lifted.rounding import rounded
from torchsec.modelling.lifted.sdr import SemidefiniteRelaxation
from torchsec.modelling.lifted.turns import form_of, turns_of
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import Traced, by_statement, trace
from torchsec.modelling.surrogate.dca import StatementDCA, first_solution
from torchsec.problems import BoundedCSI
from torchsec.problems.bounded.cutting_sets import cutting_sets
from torchsec.problems.bounded.s_procedure import SProcedure
from torchsec.problems.imperfect import outage
from torchsec.problems.imperfect.averaged import averaged
from torchsec.problems.imperfect.calibration import MANY_DRAWS, calibrated, is_overfitted, moment_draws
from torchsec.problems.scenarios import Design, has_uncertain_objective, scenario_count
from torchsec.solvers.base import Classical, at_least_one, option, positive, with_options
from torchsec.solvers.stated import HOLD, held_values, warn_of_misses

_NO_GRADIENT = (
    "a design for a worst case or for outage constraints has no gradient, since its scenarios would move with it. "
    "Differentiate result.value, or detach the solution"
)
# The search on the scenarios is this many times as exact as the whole.
_TOL_FACTOR, _DCA_TOL_FACTOR = 30, 100
_DCA_SAMPLES = 64


class OverScenarios(Method):
    """A subclass may give another method for the statement of each round."""

    tol = 5e-4
    max_rounds = 48
    starts: int | None = None
    samples: int | None = None
    hold: Mapping[str, Any] | None = None
    calls_autograd = has_slow_first_call = has_rounds = True

    def footprint(self, problem: Any) -> int:
        return problem.value_bytes() + 4 * self.max_rounds * problem.problem.value_bytes()

    def solve_round(self, stated: Any, start: Any, is_changed: bool) -> Outcome:
        """Where the scenarios have changed much, fresh starts join the last design."""
        starts = self.starts if start is None else (self.starts or WIDTH) if is_changed else None
        options = {"tol": self.tol / _TOL_FACTOR, "seed": self.seed, "sees_whole_batch": start is None}
        if discrete_variables(stated):
            # Each choice meets only its own worst errors, so the best one may lie far from the last.
            fresh = DefaultSearch(**options, starts=self.starts).run(stated, None)
            warm = fresh if start is None else DefaultSearch(**options).run(stated, start)
            return select(losses(stated, fresh) < losses(stated, warm), fresh, warm)
        # A bound is not worth its time in every round, nor is the second-order method where nothing seems feasible.
        search = ProgramSearch(**options, starts=starts, finishes=scenario_count(stated) == 1)
        found: Any = search.run(stated, start)
        is_unfinished = (found.status == Status.MAX_STEPS) | (found.status == Status.STALLED)
        if search.finishes or not len(rows := rows_of(is_unfinished)):
            return found
        finishing = search.resumed(finishes=True, starts_afresh=False)
        return put(found, rows, finishing.run(stated[rows], take(detach(found.solution), rows)))

    def _design(self, stated: Any, start: Any, is_changed: bool, uncertain: Any) -> Design:
        stated = stated.holding(**self.hold) if self.hold else stated
        outcome: Any = self.solve_round(stated, start and start._replace(**stated.held()), is_changed)
        value = stated._value(outcome.solution) if outcome.value is None else outcome.value
        layout, report = trace(uncertain).statement.layout, outcome.constraints
        if report is None:
            return Design(
                outcome.solution,
                outcome.status,
                value,
                value.new_full((len(value), len(layout.entry_senses)), math.nan),
            )
        found = report.layout.by_name(report.multipliers).values()
        parts = [x.reshape(len(x), -1, math.prod(shape)).sum(1) for x, shape in zip(found, layout.shapes, strict=True)]
        return Design(
            outcome.solution,
            outcome.status,
            value,
            torch.cat([value.detach()[:, None][:, :0], *parts], 1),
            report.stated,
        )

    def _outcome(self, problem: Any, design: Design, rounds: Tensor, sides: Any, value: Tensor) -> Outcome:
        layout, (used, limit) = trace(problem.problem).statement.layout, sides
        has_report = len(design.stated) >= len(layout.relations)
        return Outcome(
            tree_map(lambda x: without_gradient(x, design.value, _NO_GRADIENT), design.solution),
            design.status.masked_fill(design.status == Status.INFEASIBLE, Status.NOT_FOUND),
            rounds,
            value=with_gradient_of(value, design.value),
            constraints=ConstraintReport(layout, used, limit, design.multipliers, design.stated)
            if has_report
            else None,
        )

    def run(self, problem: Any, start: Any) -> Outcome:
        def solve(part: Any) -> Callable[[Any, Any, bool], Design]:
            return functools.partial(self._design, uncertain=part)

        def by_cuts(traced: Traced, part: Any, balls: Any, first: Any) -> Any:
            return cutting_sets(traced, part, balls, first, solve(part), self.tol, self.max_rounds)

        def by_calibration(traced: Traced, part: Any, rows: Tensor, first: Any) -> Any:
            own, has_moments = (
                problem[rows],
                self.samples is None and not has_uncertain_objective(traced, problem.error),
            )
            unit = moment_draws(problem, self.seed) if has_moments else self._plain_draws(problem)
            found = calibrated(traced, own, unit, first, solve(part))
            if has_moments and len(again := rows_of(is_overfitted(traced, own, unit, found))):
                unit, first = moment_draws(problem, self.seed, MANY_DRAWS), take(detach(found.design.solution), again)
                second = calibrated(traced, own[again], unit, first, solve(part))
                found = put(found, again, select(second.design.status <= Status.STALLED, second, take(found, again)))
            with torch.no_grad():
                return found, outage.critical_sides(traced, own, found.design.solution, found.critical)

        if isinstance(problem, BoundedCSI):
            design, worst, rounds, is_finished = by_statement(by_cuts, problem.problem, problem.balls(), start)
            status = design.status.masked_fill((design.status == Status.CONVERGED) & ~worst.is_proven, Status.FEASIBLE)
            status = status.masked_fill((status <= Status.STALLED) & ~is_finished, Status.MAX_STEPS)
            problem.note(design.solution, worst)
            return self._outcome(problem, design._replace(status=status), rounds, worst[2:4], worst.value)
        rows = torch.arange(len(problem), device=problem.device)
        (design, _, rounds), sides = by_statement(by_calibration, problem.problem, rows, start)
        # The moments only stand in for the outage, so their optimum is not its own.
        status = design.status.masked_fill(design.status == Status.CONVERGED, Status.FEASIBLE)
        problem.note(design.solution, sides)
        with torch.no_grad():
            value = problem._value(detach(design.solution))
        return self._outcome(problem, design._replace(status=status), rounds, sides, value)

    def _plain_draws(self, problem: Any) -> Tensor:
        """An outage level needs more draws than moments do."""
        errors = problem.errors(self.samples or problem.sample_count(), f"design {self.seed}")
        return torch.cat([x.reshape(len(x), -1) for x in errors.values()], 1)


class WorstCaseRelaxation(OverScenarios):
    """The S-procedure where it applies. Elsewhere, and where it is not tight, cutting sets with `sdr` in each round."""

    draws, rounds = SemidefiniteRelaxation.draws, SemidefiniteRelaxation.rounds

    def _nominal(self, problem: Any) -> Any:
        return problem.problem.holding(**self.hold) if self.hold else problem.problem

    def _plain(self) -> SemidefiniteRelaxation:
        return SemidefiniteRelaxation(seed=self.seed, draws=self.draws, rounds=self.rounds)

    def check(self, problem: Any) -> None:
        self._plain().check(self._nominal(problem))

    def footprint(self, problem: Any) -> int:
        first = (problem.flatten()[:1] if problem.batch_shape.numel() else problem.stand_in().flatten()).in_double()
        entries = max(x.size + 2 for x in first.balls().splits) ** 2
        return super().footprint(problem) + entries // 8 * self._plain().footprint(self._nominal(first))

    def solve_round(self, stated: Any, start: Any, is_changed: bool) -> Outcome:
        return self._plain().run(stated, start)

    def _by_s_procedure(self, traced: Traced, nominal: Any, balls: Any) -> tuple[Any, Tensor]:
        """A design and a bound, which is infinite where it does not apply."""
        sign, (_, obstacle), *others = -1 if nominal.minimise else 1, *turns_of(nominal)
        method = None if obstacle or others else SProcedure(form_of(nominal), traced, nominal, balls)
        if method is None or not method.conditions:
            return first_solution(nominal), torch.full_like(balls.radii[0][:, 0], sign * math.inf)
        lifted = method.optimum(has_uncertain_objective(traced, [x.name for x in balls.splits]))
        parts = rounded(method.roots, lifted, self.seed, 0, rescales=False)
        parts = {name: nominal.variables[name].resolved(nominal).project(x) for name, x in parts.items()}
        return nominal.solution_type(**nominal.held(), **parts), sign * torch.from_numpy(lifted.bound)

    def run(self, problem: Any, start: Any) -> Outcome:
        with torch.no_grad():
            solution, bound = on_host(self._nominal(problem), self._by_s_procedure, problem.balls())
            value, sign = problem._value(solution), -1 if problem.minimise else 1
            is_feasible, is_refuted = problem._violation(solution) <= FEASIBILITY_TOLERANCE, sign * bound == -math.inf
            status = torch.where(is_refuted, Status.INFEASIBLE, Status.CONVERGED)
            counts = torch.ones_like(status)
            if len(rows := rows_of(~is_refuted & ~(is_feasible & (sign * (bound - value) <= self.tol * value.abs())))):
                rest: Any = super().run(problem[rows], take(start, rows))
                solution, status[rows], counts[rows] = put(solution, rows, rest.solution), rest.status, rest.iterations
                is_close = sign * (bound[rows] - rest.value) <= self.tol * rest.value.abs()
                is_met = rest.status <= Status.STALLED
                status[rows] = torch.where(is_met & is_close, Status.CONVERGED, rest.status.clamp(min=Status.FEASIBLE))
            sides, layout = problem._sides(solution), trace(problem.problem).statement.layout
        report = None if layout.relations else ConstraintReport(layout, sides[0], sides[1], math.nan * sides[0])
        causes = (bound.isfinite() & (status != Status.CONVERGED)) * int(OpenGap.NOT_TIGHT)
        outcome = Outcome(solution, status, counts, bound, constraints=report, open_gap=causes)
        return without_gradients(problem, outcome, problem.problem)


class UncertainDCA(StatementDCA):
    """DCA in place of the default search, on each statement over scenarios."""

    samples: int | None = None

    def check(self, problem: Any) -> None:
        super().check(problem.problem)

    def footprint(self, problem: Any) -> int:
        return problem.value_bytes() + (self.samples or _DCA_SAMPLES) * super().footprint(problem.problem)

    def describe(self, problem: Any) -> str:
        return super().describe(problem.problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        plain = StatementDCA(**vars(self) | {"history": False})
        if isinstance(problem, BoundedCSI) or problem.uncertain_constraints:
            rounds = OverScenarios(seed=self.seed, samples=self.samples, tol=_DCA_TOL_FACTOR * self.tol)
            rounds.solve_round = lambda stated, start, is_changed: plain.run(stated, start)  # type: ignore[method-assign]
            outcome = rounds.run(problem, start)
        else:
            count = self.samples or (problem.sample_count() if problem.outage_probability else _DCA_SAMPLES)
            outcome = plain.run(averaged(problem, count, self.seed), start)._replace(value=None)
        assert outcome.status is not None
        return outcome._replace(status=outcome.status.masked_fill(outcome.status == Status.CONVERGED, Status.FEASIBLE))


@with_options
class CuttingSet(Classical):
    """Solve for the errors found so far, add that design's worst errors, and repeat until those are no worse.

    The default search solves each round. `Result.iterations` is the number of rounds. The status is `CONVERGED` where
    the worst case is exact, the last round has converged, and its value is within `tol` of the worst case.

    Example:
        >>> import torchsec as ts
        >>> problem = ts.configs.load("worst-case-noise").scenario().sample(2)
        >>> result = ts.solve(problem, ts.solvers.CuttingSet(tol=1e-2))
    """

    serves = {BoundedCSI: OverScenarios}
    improves_start = True

    tol: float | None = option(
        "the share of the value by which the worst case may fall short of the scenarios'.", positive
    )
    max_rounds: int | None = option("no instance takes more rounds.", at_least_one)
    starts: int | None = option("how many starts the first rounds try.", at_least_one)
    hold: Mapping[str, Any] | None = option(HOLD, held_values)

    @uncompiled
    def forward(self, problem: Problem, init: Any = None, *, progress: Callable[[int], None] | None = None) -> Result:
        return warn_of_misses(super().forward(problem, init, progress=progress))
