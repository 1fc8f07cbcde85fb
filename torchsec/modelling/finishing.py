"""What takes over where the fast search has not earned `CONVERGED`: above all a second-order method."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsec.algorithms.elastic_interior import InteriorPoint
from torchsec.core.status import FEASIBILITY_TOLERANCE, Status
from torchsec.core.tree import put, rows_of, take
from torchsec.kernels.sparse.newton_system import Pattern, TooDense
from torchsec.modelling.acceptance import accepted, is_improved, or_zero
from torchsec.modelling.caching import cached
from torchsec.modelling.compiling import Optimum
from torchsec.modelling.formulation import Formulation
from torchsec.modelling.scaled_program import Charts, ScaledProgram
from torchsec.modelling.smooth_form import SmoothForm
from torchsec.modelling.statement import Traced
from torchsec.modelling.torch_search import calibrated

# The multiplications that one step may take, which is about a second's work.
_MOST_WORK = 1e9
# The interior-point method keeps the scales of its start. It begins afresh after so many steps, up to so many times.
_STEPS, _RUNS = 150, 6
_RANDOM_STARTS = 2


@cached(lambda form: (form,))
def _pattern(form: SmoothForm) -> Pattern | None:
    try:
        return Pattern(form.terms, form.size, form.variables, form.rows, _MOST_WORK)
    except TooDense:
        return None


def _violations(formulation: Formulation, optimum: Optimum) -> Tensor:
    excess = formulation.constraints.relative_excess(optimum.used, optimum.limit).nan_to_num(torch.inf)
    return torch.nn.functional.pad(excess, (0, 1)).amax(1).where(optimum.value.isfinite(), torch.inf)


class Finisher:
    """Each of its attempts takes some of the instances and their optima so far, and gives new ones."""

    def __init__(self, search: Any, formulation: Formulation, traced: Traced, problem: Any) -> None:
        self.search, self.formulation, self.traced, self.problem = search, formulation, traced, problem
        has_room = search.compilation(formulation, problem).can_be_analysed
        self.pattern = _pattern(SmoothForm.of(formulation, problem)) if has_room else None

    def finish(self, optimum: Optimum, solution: Any, is_open: Tensor) -> tuple[Optimum, Any]:
        """The best of several attempts, for the instances that are open."""
        self.optimum, self.solution, self.is_open = optimum, solution, is_open.clone()
        if self.pattern and (ended := self._attempt(self._interior_point)):
            self.is_open[ended[0]] &= ~self._is_least_violation(take(optimum, ended[0]), ended[1])
        was_cut_short = (optimum.status == Status.MAX_STEPS) | (self.pattern is None)
        self._attempt(self._fast_search, was_cut_short | (self.optimum.status == Status.MAX_STEPS))
        for number in range(_RANDOM_STARTS * bool(self.pattern and self.search.starts_afresh)):
            self._attempt(partial(self._from_random_start, number))
        return self.optimum, self.solution

    def _is_least_violation(self, first: Optimum, second: Optimum) -> Tensor:
        """Both methods have stopped at about the same one, and not just where a floor's function is zero."""
        before, after = (_violations(self.formulation, x) for x in (first, second))
        is_stuck = (first.status == Status.NOT_FOUND) & (second.status == Status.NOT_FOUND)
        return is_stuck & ((after / before).log2().abs() < 1) & ((after - 1).abs() > FEASIBILITY_TOLERANCE)

    def _attempt(
        self, method: Callable[[Any, Optimum], Optimum], is_wanted: Tensor | bool = True
    ) -> tuple[Tensor, Optimum] | None:
        """Keeps what it gains. Returns the rows that it tried, and where the method ended."""
        formulation, traced, search = self.formulation, self.traced, self.search
        self.is_open &= (self.optimum.status > Status.FEASIBLE) & (self.optimum.iterations < search.max_steps)
        if not len(rows := rows_of(self.is_open & is_wanted)):
            return None
        part, before = self.problem[rows], take(self.optimum, rows)
        ended = method(part, before)
        violations = _violations(formulation, ended)
        # Wherever it has come to rest, the test of an optimum decides.
        status = ended.status.masked_fill(ended.status == Status.STALLED, Status.CONVERGED)
        rest = ended._replace(status=status.masked_fill(violations > FEASIBILITY_TOLERANCE, Status.NOT_FOUND))
        rest, moved = accepted(search.resumed(), formulation, traced, part, or_zero(formulation, traced, part, rest))
        is_nearer = (before.status == Status.NOT_FOUND) & (violations < _violations(formulation, before))
        better = rows_of(is_improved(part, rest, before, search.tol) | is_nearer)
        self.optimum, self.solution = put((self.optimum, self.solution), rows[better], take((rest, moved), better))
        return rows, ended

    @np.errstate(all="ignore")
    def _one_run(self, problem: Any, start: Optimum) -> Optimum:
        formulation, form = self.formulation, SmoothForm.of(self.formulation, problem)
        constants, answers = form.constants.of(self.traced, problem), []
        assert self.pattern is not None
        charts, left = (
            Charts.of(formulation, problem, start.coordinates, start.scales),
            self.search.max_steps - start.iterations,
        )
        for row, guess in enumerate(start.multipliers.nan_to_num(0.0).numpy()):
            program = ScaledProgram(form, self.pattern, constants[row], Charts(*(x[row] for x in charts)), guess)
            solution = InteriorPoint(program, self.search.tol).run(min(_STEPS, int(left[row])))
            answers.append((*program.answer(solution, formulation.kink_count), int(solution.status), solution.steps))
        points, multipliers, weights, status, steps = (
            torch.from_numpy(np.array(x)) for x in zip(*answers, strict=True)
        )
        pieces = formulation.pieces(problem, points[:, : sum(formulation.widths)])
        y = torch.cat([variable.flat(variable.coordinates_at(z)) for _, variable, z in pieces], 1)
        is_bounded = torch.tensor([x.is_bounded for _, x, _ in pieces], device=y.device)
        norms = formulation.norms(y)
        scales = start.scales.where(is_bounded | (norms < self.search.tol**0.25 * start.scales), norms)
        outputs = formulation.run(self.traced, problem, y)[:3]
        return Optimum(
            y, *outputs, multipliers, weights, scales, status, start.iterations + steps, start.screening_steps
        )

    def _interior_point(self, problem: Any, start: Optimum) -> Optimum:
        found, rows = start, torch.arange(len(problem), device=problem.device)
        for _ in range(_RUNS):
            before = take(found, rows)
            rest = self._one_run(problem[rows], before)
            found, missed = put(found, rows, rest), _violations(self.formulation, rest)
            # New scales help where the point has come a long way.
            is_far = (rest.value.abs() < 0.1 * before.value.abs()) | (
                missed < 0.1 * _violations(self.formulation, before)
            )
            is_open = torch.where(
                rest.status == Status.CONVERGED,
                missed > FEASIBILITY_TOLERANCE,
                is_far | (rest.status == Status.MAX_STEPS),
            )
            if not len(rows := rows[is_open & (rest.iterations < self.search.max_steps)]):
                break
        return found

    def _fast_search(self, problem: Any, start: Optimum) -> Optimum:
        """With the steps that it had left at the handover."""
        steps = max(self.search.max_steps - self.search.tuning.polishing_passes, 2 * self.search.max_steps // 3)
        further = self.search.resumed(hands_over=False, max_steps=steps)
        rest = further.searched(self.formulation, self.traced, problem, start.coordinates[:, None], True)[0]
        return rest._replace(
            iterations=(rest.iterations + start.iterations).clamp(max=self.search.max_steps),
            screening_steps=start.screening_steps,
        )

    def _from_random_start(self, number: int, problem: Any, start: Optimum) -> Optimum:
        data = calibrated(self.formulation, self.traced, problem)
        y = data.coordinates(data.draws(_RANDOM_STARTS, self.search.seed)[number])
        value, used, limit, _ = self.formulation.run(self.traced, problem, y)
        fresh = start._replace(coordinates=y, value=value, used=used, limit=limit, scales=data.sizes)
        return self._interior_point(problem, fresh)
