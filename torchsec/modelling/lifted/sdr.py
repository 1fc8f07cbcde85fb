"""Semidefinite relaxation of any statement that lifts, in turns where its variables multiply."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsec.core.deadline import check_deadline
from torchsec.core.errors import InputError, collected_warnings
from torchsec.core.method import Method, Outcome
from torchsec.core.status import OpenGap, Status
from torchsec.core.tree import put, rows_of, select, take
from torchsec.modelling.choices import judged, merits, with_bound, without_gradients
from torchsec.modelling.default_search import DefaultSearch
from torchsec.modelling.lifted.host import on_host, one_instance
from torchsec.modelling.lifted.instances import instance_bytes, instances_of
from torchsec.modelling.lifted.optimum import lifted_optimum
from torchsec.modelling.lifted.roots import roots_of
from torchsec.modelling.lifted.rounding import lifted_point, rounded
from torchsec.modelling.lifted.turns import form_of, turns_of, with_only
from torchsec.modelling.statement import Traced, trace
from torchsec.modelling.surrogate.dca import first_solution
from torchsec.modelling.surrogate.instances import projected_where_violated

# The rounds end at a gain of this share. A value within the allowance of the second number counts as optimal.
_LEAST_GAIN, _TOL = 1e-3, 1e-6


def completed(problem: Any, parts: Mapping[str, Tensor]) -> Outcome:
    """With the held variables, and made feasible."""
    parts = {name: problem.variables[name].resolved(problem).project(x) for name, x in parts.items()}
    solution = problem.solution_type(**{k: problem.typed(k, x) for k, x in (problem.held() | parts).items()})
    with collected_warnings():
        return judged(problem, projected_where_violated(problem, solution))


def _first_point(problem: Any, seed: int) -> Any:
    """All is selected at first, or the beams would never give a reason to select anything else."""
    found = problem._project(first_solution(problem, seed))
    selections = [name for name, x in problem.free_variables().items() if x.is_selection]
    return found._replace(**{name: torch.ones_like(getattr(found, name)) for name in selections})


class SemidefiniteRelaxation(Method):
    draws = 200
    rounds = 20
    hold: Mapping[str, Any] | None = None
    calls_autograd = honours_held = has_slow_first_call = has_rounds = True

    def check(self, problem: Any) -> None:
        obstacles = [x for _, x in turns_of(one_instance(problem, "sdr"))]
        if all(obstacles):
            raise InputError(f"problem: sdr cannot lift any of its variables. {obstacles[0]}")

    def footprint(self, problem: Any) -> int:
        one = one_instance(problem, "sdr")
        forms = [form_of(with_only(one, names)) for names, obstacle in turns_of(one) if not obstacle]
        drawn = (
            self.draws * (len(x.sums) * (len(x.coordinates) + max(x.blocks.sizes, default=0)) + 16 * x.size)
            for x in forms
        )
        return 4 * problem.value_bytes() + max(map(instance_bytes, forms), default=0) + 8 * max(drawn, default=0)

    def run(self, problem: Any, start: Any) -> Outcome:
        outcome: Any = on_host(problem, self._in_turns, start)
        return without_gradients(problem, outcome)

    def _relaxed(self, problem: Any, start: Any, number: int = 0) -> Any:
        """One turn. Its bound holds only with the other variables where they are."""
        roots = roots_of(instances_of(form := form_of(problem), trace(problem), problem))
        lifted = lifted_optimum(roots, start and lifted_point(roots, start._asdict())[1])
        parts = rounded(roots, lifted, self.seed + number, self.draws)
        choice = {k: x.project(parts[k]) for k, x in form.variables.items() if x.is_selection and k not in form.lifted}
        if 0 < len(choice) < len(parts):
            found = self._relaxed(problem.holding(**choice), None)
        elif (is_refuted := torch.from_numpy(lifted.bound == -math.inf)).any():
            found = judged(problem, problem.solution_type(**problem.held(), **parts))
            if len(rows := rows_of(~is_refuted)):
                found = put(found, rows, completed(problem[rows], {k: x[rows] for k, x in parts.items()}))
        else:
            found = completed(problem, parts)
        bound = torch.from_numpy(-lifted.bound if problem.minimise else lifted.bound)
        return found._replace(bound=bound, inner_iterations=torch.from_numpy(lifted.programs))

    def _in_turns(self, traced: Traced, problem: Any, start: Any) -> Outcome:
        if len(turns := turns_of(problem)) == 1:
            outcome: Any = self._relaxed(problem, start)
            outcome = with_bound(problem, outcome._replace(iterations=1 + outcome.iterations), outcome.bound, _TOL)
            is_open = outcome.bound.isfinite() & (outcome.status != Status.CONVERGED)
            return outcome._replace(open_gap=is_open * int(OpenGap.NOT_TIGHT))
        best: Any = judged(problem, start or _first_point(problem, self.seed))
        rows, counts = torch.arange(len(problem), device=problem.device), 0 * best.status
        for number in range(self.rounds):
            part, own = problem[rows], take(best, rows)
            before = merits(part, own) if number or start else math.inf
            for names, obstacle in turns:
                check_deadline()
                held, first = with_only(part, names, own.solution), own.solution if number or start else None
                with collected_warnings():
                    search = DefaultSearch(seed=self.seed, sees_whole_batch=False, finishes=False)
                    found = search.run(held, own.solution) if obstacle else self._relaxed(held, first, number)
                found = judged(part, found.solution)
                is_first_choice = first is None and any(problem.variables[x].is_selection for x in names)
                own = select((merits(part, found) <= merits(part, own)) | is_first_choice, found, own)
            best, after, counts[rows] = put(best, rows, own), merits(part, own), number + 1
            if not len(rows := rows[rows_of(before - after > _LEAST_GAIN * after.abs())]):
                break
        return best._replace(iterations=counts)
