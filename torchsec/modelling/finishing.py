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
# New scales also help where the value or the violation has fallen to this share.
_FAR = 0.1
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
        self.compilation = search.compilation(formulation, problem)
        is_smooth = self.compilation.can_be_analysed and not formulation.has_top_sums()
        self.pattern = _pattern(SmoothForm.of(formulation, problem)) if is_smooth else None

    def finish(self, optimum: Optimum, solution: Any, is_open: Tensor) -> tuple[Optimum, Any]:
        """The best of several attempts, for the instances that are open. Each may take `max_steps` steps."""
        self.optimum, self.solution = optimum._replace(iterations=0 * optimum.iterations), solution
        self.is_open = is_open.clone()
        if self.pattern and (ended := self._attempt(self._interior_point)):
            self.is_open[ended[0]] &= ~self._is_least_violation(take(optimum, ended[0]), ended[1])
        if self.compilation.has_long_path:
            self._attempt(self._fast_search)
        for number in range(_RANDOM_STARTS * bool(self.pattern and self.search.starts_afresh)):
            self._attempt(partial(self._from_random_start, number))
        steps = (optimum.iterations + self.optimum.iterations).clamp(max=self.search.max_steps)
        return self.optimum._replace(iterations=steps), self.solution

    def _is_least_violation(self, first: Optimum, second: Optimum) -> Tensor:
        """Both methods have stopped at about the same one, and not just where a floor's function is zero."""
        before, after = (_violations(self.formulation, x) for x in (first, second))
        is_stuck = (first.status == Status.NOT_FOUND) & (second.status == Status.NOT_FOUND)
        return is_stuck & ((after / before).log2().abs() < 1) & ((after - 1).abs() > FEASIBILITY_TOLERANCE**0.5)

    def _attempt(self, method: Callable[[Any, Optimum], Optimum]) -> tuple[Tensor, Optimum] | None:
        """Keeps what it gains. Returns the rows that it tried, and where the method ended."""
        formulation, traced, search = self.formulation, self.traced, self.search
        self.is_open &= self.optimum.status > Status.FEASIBLE
        if not len(rows := rows_of(self.is_open)):
            return None
        part, before = self.problem[rows], take(self.optimum, rows)
        ended = method(part, before._replace(iterations=0 * before.iterations))
        violations = _violations(formulation, ended)
        # Wherever it has come to rest, the test of an optimum decides. That would pass a saddle at zero.
        is_at_rest = (ended.status == Status.STALLED) & (formulation.norms(ended.coordinates) > 0).all(1)
        status = ended.status.masked_fill(is_at_rest, Status.CONVERGED)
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
        charts = Charts.of(formulation, problem, start.coordinates, start.scales)
        for row, guess in enumerate(start.multipliers.nan_to_num(0.0).numpy()):
            program = ScaledProgram(form, self.pattern, constants[row], Charts(*(x[row] for x in charts)), guess)
            solution = InteriorPoint(program, self.search.tol).run(
                min(_STEPS, self.search.max_steps - int(start.iterations[row]))
            )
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
            is_far = rest.value.abs() < _FAR * before.value.abs()
            is_far |= missed < _FAR * _violations(self.formulation, before)
            is_open = is_far | (rest.status == Status.MAX_STEPS)
            is_open = is_open.where(rest.status != Status.CONVERGED, missed > FEASIBILITY_TOLERANCE)
            if not len(rows := rows[is_open & (rest.iterations < self.search.max_steps)]):
                break
        return found

    def _fast_search(self, problem: Any, start: Optimum) -> Optimum:
        further = self.search.resumed(hands_over=False)
        rest = further.searched(self.formulation, self.traced, problem, start.coordinates[:, None], True)[0]
        return rest._replace(screening_steps=start.screening_steps)

    def _from_random_start(self, number: int, problem: Any, start: Optimum) -> Optimum:
        data = calibrated(self.formulation, self.traced, problem)
        y = data.coordinates(data.draws(_RANDOM_STARTS, self.search.seed)[number])
        value, used, limit, _ = self.formulation.run(self.traced, problem, y)
        fresh = start._replace(coordinates=y, value=value, used=used, limit=limit, scales=data.sizes)
        return self._interior_point(problem, fresh)
