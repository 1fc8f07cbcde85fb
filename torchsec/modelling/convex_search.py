"""The default search, which also proves its answer wherever the statement is convex."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.core.method import Outcome
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import concatenate, detach, moved, put, rows_of, select, take
from torchsec.modelling.acceptance import accepted, is_improved
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.convexity import Convexity, convex_instances, may_be_convex
from torchsec.modelling.evaluation import unpacked
from torchsec.modelling.formulation import Formulation, full_ranks
from torchsec.modelling.optimality import allowance
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import Traced, by_statement, trace

# A step on semidefinite cones costs the cubes of their numbers of rows. Past the first sum of those, the cone solver
# gets only what nothing else has solved. Past the second, it gets nothing.
_CHEAP_WORK, _MOST_WORK = 3e7, 1e10


def _without_bound(problem: Any, outcome: Any) -> Outcome:
    return outcome._replace(bound=torch.full_like(outcome.value, -math.inf if problem.minimise else math.inf))


class ProvingSearch(ProgramSearch):
    """Its `bound` is infinite for an instance that is not proven convex."""

    def _may_prove(self, problem: Any) -> bool:
        """Whether a statement among these instances may be convex."""
        if not self._wants_kernel() or problem.device.type != "cpu":
            return False
        formulation = Formulation.of((traced := trace(problem)).statement, problem)
        return bool(traced.statement.pinned) or self._may_be_convex(formulation, traced, problem)

    def _may_be_convex(self, formulation: Formulation, traced: Traced, problem: Any) -> bool:
        return self.compilation(formulation, problem) is not None and may_be_convex(formulation, traced, problem)

    def has_more_to_do(self, formulation: Formulation, traced: Traced, problem: Any) -> bool:
        return super().has_more_to_do(formulation, traced, problem) or may_be_convex(formulation, traced, problem)

    def run(self, problem: Any, start: Any) -> Outcome:
        plain, host = ProgramSearch(**vars(self)), self._on_host(problem)
        if not self._may_prove(host):
            return plain.run(problem, start)

        def alike(traced: Traced, part: Any, first: Any) -> Outcome:
            formulation = Formulation.of(traced.statement, part)
            proofs = (
                convex_instances(formulation, traced, part) if self._may_be_convex(formulation, traced, part) else []
            )
            groups = [torch.from_numpy(rows) for _, rows in proofs]
            outcomes = [
                ConvexSearch(**vars(self) | {"convexity": convexity, "starts": 1 if first is None else None}).solve(
                    traced, part[rows], take(first, rows)
                )
                for (convexity, _), rows in zip(proofs, groups, strict=True)
            ]
            if len(rest := rows_of(~torch.isin(torch.arange(len(part)), torch.cat([*groups, torch.zeros(0)])))):
                outcomes.append(_without_bound(part, plain.run(part[rest], take(first, rest))))
            return take(concatenate(outcomes), torch.cat([*groups, rest]).argsort())

        return moved(by_statement(alike, host, moved(start, host.device)), problem.device)


class ConvexSearch(ProgramSearch):
    """For instances that share one proof of convexity."""

    convexity: Convexity
    finishes = False

    def bound(self, traced: Traced, problem: Any, optimum: Optimum, solution: Any) -> Tensor | None:
        from torchsec.modelling.tangent_bound import TangentBound

        least = TangentBound.of(self.convexity, problem).at(traced, problem, optimum, solution)
        return torch.from_numpy(least if problem.minimise else -least)

    def _is_proven(self, outcome: Any) -> Tensor:
        gap, is_feasible = (outcome.value.detach() - outcome.bound).abs(), outcome.status <= Status.STALLED
        return (is_feasible & (gap <= allowance(self.tol) * outcome.value.detach().abs())) | (
            outcome.status == Status.INFEASIBLE
        )

    def solve(self, traced: Traced, problem: Any, start: Any) -> Outcome:
        outcome: Any = self.search(problem, start)
        if (is_proven := self._is_proven(outcome)).all():
            return outcome._replace(status=outcome.status.masked_fill(is_proven, Status.CONVERGED))
        from torchsec.modelling.cone_form import ConeForm

        def by_cones(part: Any, before: Any) -> Outcome:
            return self._by_cones(traced, part, before)

        def by_newton(part: Any, before: Any) -> Outcome:
            return self.resumed(finishes=True).search(part, detach(before.solution))

        def is_open(outcome: Any) -> Tensor:
            return (outcome.status > Status.FEASIBLE) & ~self._is_proven(outcome)

        cones = ConeForm.of(self.convexity, problem, False).cones
        work = sum((size * (size + 1) / 2) ** 3 for size in cones.semidefinite)
        if work <= _CHEAP_WORK:
            outcome = self._retried(problem, outcome, ~is_proven, by_cones)
        outcome = self._retried(problem, outcome, is_open(outcome) & outcome.value.isfinite(), by_newton)
        if _CHEAP_WORK < work <= _MOST_WORK:
            outcome = self._retried(problem, outcome, is_open(outcome), by_cones)
        is_optimal = self._is_proven(outcome) & (outcome.status != Status.INFEASIBLE)
        return outcome._replace(status=outcome.status.masked_fill(is_optimal, Status.CONVERGED))

    def _retried(self, problem: Any, outcome: Any, is_chosen: Tensor, method: Callable[[Any, Any], Any]) -> Outcome:
        """The better answer and the tighter bound."""
        if not len(rows := rows_of(is_chosen)):
            return outcome
        rest = method(problem[rows], before := take(outcome, rows))
        rest = rest._replace(iterations=before.iterations, inner_iterations=before.inner_iterations)
        is_better = is_improved(problem, detach(rest), detach(before), self.tol) | (
            rest.status == Status.INFEASIBLE
        ) & (before.status > Status.STALLED)
        bound = (torch.fmax if problem.minimise else torch.fmin)(
            before.bound, rest.bound.where(is_better | (rest.status != Status.INFEASIBLE), math.nan)
        )
        return put(outcome, rows, select(is_better, rest, before)._replace(bound=bound))

    def _by_cones(self, traced: Traced, problem: Any, before: Any) -> Outcome:
        """Where there is no solution, the least violation may prove that nothing is feasible."""
        outcome: Any = self._solved(traced, problem, None)
        if len(rows := rows_of((outcome.status > Status.STALLED) & (before.status > Status.STALLED))):
            limits = before.constraints.limit[rows].abs()
            nearest: Any = self._solved(
                traced, problem[rows], limits.where((limits > 0) & limits.isfinite(), 1.0).numpy()
            )
            worst = math.inf if problem.minimise else -math.inf
            is_refuted = nearest.bound * math.copysign(1, worst) > FEASIBILITY_TOLERANCE
            nearest = nearest._replace(
                status=torch.full_like(rows, Status.INFEASIBLE), bound=torch.full_like(nearest.bound, worst)
            )
            outcome = put(outcome, rows[is_refuted], take(nearest, rows_of(is_refuted)))
        return outcome

    def _solved(self, traced: Traced, problem: Any, units: np.ndarray | None) -> Outcome:
        from torchsec.modelling.cone_form import ConeForm

        form = ConeForm.of(self.convexity, problem, units is not None)
        formulation = Formulation.of(traced.statement, problem, full_ranks(problem))
        with torch.no_grad():
            answers = [
                form.solve(traced, problem[rows], None if units is None else units[rows])
                for rows in form.map.chunks(len(problem))
            ]
            points, multipliers, weights, least = (np.concatenate(x) for x in zip(*answers, strict=True))
            variables, is_solved = formulation.variables(problem), torch.from_numpy(np.isfinite(points).all(1))
            parts = zip(variables.items(), unpacked(np.nan_to_num(points), list(variables.values())), strict=True)
            y = formulation.encode(problem, {name: x.project(torch.from_numpy(part)) for (name, x), part in parts})
            value, used, limit, _ = formulation.run(traced, problem, y)
            is_feasible = ~(formulation.constraints.relative_excess(used, limit) > FEASIBILITY_TOLERANCE).any(1)
            status = torch.where(is_solved & is_feasible & value.isfinite(), Status.CONVERGED, Status.NOT_FOUND)
            sizes = y.new_tensor([math.sqrt(x.width) * x.is_bounded for x in variables.values()])
            scales, duals = sizes.where(sizes > 0, formulation.norms(y)), map(torch.from_numpy, (multipliers, weights))
            optimum = Optimum(y, value, used, limit, *duals, scales, status, 0 * status, 0 * status)
            optimum, solution = accepted(self.resumed(), formulation, traced, problem, optimum)
        bound = torch.from_numpy(np.fmax(least, -np.inf)) * (1 if problem.minimise else -1)
        return self.reported(formulation, traced, problem, optimum, solution, None)._replace(bound=bound)
