"""The default search, which also proves its answer wherever the statement is convex."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchsec.core.method import Outcome
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import concatenate, detach, moved, put, rows_of, select, take, tree_map
from torchsec.modelling import relations
from torchsec.modelling.acceptance import accepted, is_improved
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.evaluation import unpacked
from torchsec.modelling.formulation import Formulation, full_ranks
from torchsec.modelling.optimality import allowance
from torchsec.modelling.search import ProgramSearch
from torchsec.modelling.statement import Traced, by_statement, trace

if TYPE_CHECKING:
    from torchsec.modelling.convexity import Convexity

# Past the first `cone_work`, the cone solver gets only what nothing else has solved. Past the second, it gets nothing.
_CHEAP_WORK, _MOST_WORK = 3e7, 1e10
# Where the cone solver is cheap, it costs about as much as so many steps of the kernel.
_KERNEL_STEPS = 250


def _worst(problem: Any) -> float:
    return math.inf if problem.minimise else -math.inf


def _part(problem: Any, rows: Tensor) -> Any:
    return problem if len(rows) == len(problem) else problem[rows]


class ProvingSearch(ProgramSearch):
    """Its `bound` is infinite for an instance that is not proven convex."""

    def _may_be_convex(self, traced: Traced, problem: Any) -> bool:
        formulation = Formulation.of(traced.statement, problem)
        if self.compilation(formulation, problem) is None:
            return False
        from torchsec.modelling.convexity import may_be_convex

        return may_be_convex(formulation, traced, problem)

    def _proofs(self, traced: Traced, problem: Any) -> list[tuple["ConvexSearch", Tensor]]:
        """A search for each group of rows that one proof covers."""
        from torchsec.modelling.convexity import convex_instances

        found = convex_instances(Formulation.of(traced.statement, problem), traced, problem)
        return [(ConvexSearch(**vars(self) | {"convexity": x, "starts": 1}), rows) for x, rows in found]

    def run_plainly(self, problem: Any, progress: Callable[[int], None] | None, start: Any = None) -> Outcome | None:
        if not self._may_be_convex(traced := trace(problem), problem):
            return super().run_plainly(problem, progress, start)
        proofs = self._proofs(traced, flat := problem.flatten().in_double())
        return proofs[0][0].run_plainly(problem, progress, start) if proofs and len(proofs[0][1]) == len(flat) else None

    def run(self, problem: Any, start: Any) -> Outcome:
        plain, host = ProgramSearch(**vars(self)), self._on_host(problem)
        # Where the instances have graphs of their own, any of those may be convex.
        if not ((traced := trace(host)).statement.pinned or self._may_be_convex(traced, host)):
            return plain.run(problem, start)

        def alike(traced: Traced, part: Any, first: Any) -> Outcome:
            proofs = self._proofs(traced, part) if self._may_be_convex(traced, part) else []
            outcomes = [search.solve(traced, _part(part, rows), take(first, rows)) for search, rows in proofs]
            proven = torch.cat([torch.zeros(0, dtype=torch.long, device=part.device), *(rows for _, rows in proofs)])
            if len(rest := rows_of(proven.bincount(minlength=len(part)) == 0)):
                outcome: Any = plain.run(_part(part, rest), take(first, rest))
                outcomes.append(outcome._replace(bound=torch.full_like(outcome.value, -_worst(part))))
            return take(concatenate(outcomes), torch.cat([proven, rest]).argsort())

        return moved(by_statement(alike, host, moved(start, host.device)), problem.device)


class ConvexSearch(ProgramSearch):
    """For instances that share one proof of convexity. It ends once the gap is within the allowance of `CONVERGED`."""

    convexity: "Convexity"
    finishes = is_local = False

    def bound(self, traced: Traced, problem: Any, optimum: Optimum, solution: Any) -> Tensor | None:
        from torchsec.modelling.tangent_bound import TangentBound

        least = TangentBound.of(self.convexity, problem).at(traced, problem, optimum, solution)
        return torch.from_numpy(least if problem.minimise else -least).view(problem.batch_shape)

    def _is_optimal(self, outcome: Any) -> Tensor:
        value = outcome.value.detach()
        return (outcome.status <= Status.STALLED) & ((value - outcome.bound).abs() <= allowance(self.tol) * value.abs())

    def _is_unsolved(self, problem: Any, outcome: Any) -> Tensor:
        return (outcome.status > Status.FEASIBLE) & (outcome.bound != _worst(problem)) & ~self._is_optimal(outcome)

    def _briefly(self, **changes: Any) -> "ConvexSearch":
        steps = min(self.max_steps, _KERNEL_STEPS) if self.convexity.cone_work <= _CHEAP_WORK else self.max_steps
        return ConvexSearch(**vars(self) | {"max_steps": steps} | changes)

    def _begins_with_cones(self) -> bool:
        """Eigenvalues meet at an optimum, where the kernel needs many steps."""
        return self.convexity.formulation.has_top_sums() and self.convexity.cone_work <= _CHEAP_WORK

    def run_plainly(self, problem: Any, progress: Callable[[int], None] | None, start: Any = None) -> Outcome | None:
        if self._begins_with_cones():
            return None
        if (outcome := ProgramSearch.run_plainly(self._briefly(), problem, progress, start)) is not None:
            cast(Tensor, outcome.value).masked_fill_(~self._is_optimal(outcome), math.nan)
        return outcome

    def solve(self, traced: Traced, problem: Any, start: Any) -> Outcome:
        together, thoroughly = (partial(self._by_cones, traced, x) for x in (False, True))
        briefly = self._briefly(starts=1 if start is None else None)
        outcome: Any = together(problem, None) if self._begins_with_cones() else briefly.search(problem, start)
        if not self._is_optimal(outcome).all():
            work = self.convexity.cone_work
            if work <= _CHEAP_WORK:
                is_feasible = (outcome.status <= Status.STALLED) & (not self._begins_with_cones())
                outcome = self._retried(problem, outcome, is_feasible & ~self._is_optimal(outcome), together)
                outcome = self._retried(problem, outcome, ~self._is_optimal(outcome), thoroughly)
            outcome = self._retried(problem, outcome, self._is_unsolved(problem, outcome), self._by_newton)
            if _CHEAP_WORK < work <= _MOST_WORK:
                outcome = self._retried(problem, outcome, self._is_unsolved(problem, outcome), thoroughly)
        status = outcome.status.masked_fill(self._is_optimal(outcome), Status.CONVERGED)
        return outcome._replace(status=status.masked_fill(outcome.bound == _worst(problem), Status.INFEASIBLE))

    def _retried(self, problem: Any, outcome: Any, is_chosen: Tensor, method: Callable[[Any, Any], Any]) -> Outcome:
        """The better answer and the tighter bound."""
        if not len(rows := rows_of(is_chosen)):
            return outcome
        rest = method(problem[rows], before := take(outcome, rows))
        rest = rest._replace(iterations=before.iterations, inner_iterations=before.inner_iterations)
        kept = select(is_improved(problem, detach(rest), detach(before), self.tol), rest, before)
        # A point that is feasible within the tolerance counts for more than a proof that none is so exactly.
        is_void = (rest.bound == _worst(problem)) & (kept.status <= Status.STALLED)
        tighter = torch.fmax if problem.minimise else torch.fmin
        bound = tighter(before.bound, rest.bound.masked_fill(is_void, math.nan))
        return put(outcome, rows, kept._replace(bound=bound))

    def _by_newton(self, problem: Any, before: Any) -> Outcome:
        start = tree_map(Tensor.nan_to_num, detach(before.solution))
        return self.resumed(finishes=True).search(problem, start)

    def _by_cones(self, traced: Traced, is_thorough: bool, problem: Any, before: Any) -> Outcome:
        from torchsec.modelling.cone_form import ConeForm

        form = ConeForm.of(self.convexity, problem)
        formulation = Formulation.of(traced.statement, problem, full_ranks(problem))
        with torch.no_grad():
            answers = [form.solve(traced, problem[rows], is_thorough) for rows in form.map.chunks(len(problem))]
            points, multipliers, weights, least = (np.concatenate(x) for x in zip(*answers, strict=True))
            variables, is_solved = formulation.variables(problem), torch.from_numpy(np.isfinite(points).all(1))
            parts = zip(variables.items(), unpacked(np.nan_to_num(points), list(variables.values())), strict=True)
            y = formulation.encode(problem, {name: x.project(torch.from_numpy(part)) for (name, x), part in parts})
            value, used, limit, _ = formulation.run(traced, problem, y)
            is_feasible = ~(formulation.constraints.relative_excess(used, limit) > FEASIBILITY_TOLERANCE).any(1)
            status = torch.where(is_solved & is_feasible & value.isfinite(), Status.CONVERGED, Status.NOT_FOUND)
            sizes = y.new_tensor([math.sqrt(x.width) * x.is_bounded for x in variables.values()])
            scales, duals = sizes.where(sizes > 0, formulation.norms(y)), map(torch.from_numpy, (multipliers, weights))
            optimum = Optimum._make([y, value, used, limit, *duals, scales, status, 0 * status, 0 * status])
            optimum = relations.from_cones(formulation, traced, problem, optimum)
            optimum, solution = accepted(self.resumed(), formulation, traced, problem, optimum)
        bound = torch.from_numpy(np.fmax(least, -np.inf)) * (1 if problem.minimise else -1)
        return self.reported(formulation, traced, problem, optimum, solution, None)._replace(bound=bound)
